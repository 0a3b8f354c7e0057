"""Undo what pandas' readers leave of SAS's and Stata's ways of writing 0 and a missing value.

This is applied to what users pass in and never to a term's result, so a saved design is rebuilt
without it.
"""

import numpy as np
import pandas as pd

from cateformula._data.frames.columns import clean, is_categorical

_XPORT_ZERO = 16.0**-65  # read_sas gives this for the zero of IBM's floating point


def _marks_a_gap(value: object) -> bool:
    if isinstance(value, bytes):
        return not value.strip()
    return type(value).__name__ == "StataMissingValue"


def clean_input(column: pd.Series, label: str) -> pd.Series:
    if is_categorical(column):
        levels = column.cat.categories
        if gaps := [level for level in levels if _marks_a_gap(level)]:
            column = column.cat.set_categories(levels.drop(gaps))
    elif column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        column = column.mask(np.fromiter(map(_marks_a_gap, column), bool, len(column)))
    cleaned = clean(column, label)
    if cleaned.dtype.kind == "f" and (zeros := np.abs(cleaned.to_numpy()) == _XPORT_ZERO).any():
        return cleaned.mask(zeros, 0.0)
    return cleaned
