"""Find the copies of a row that are replicas of it, and not further draws.

In a collapsed table, copies with the same covariates still differ in treatment and outcome. Where
they do not, a model that took each for a new draw would fit every row exactly.
"""

from __future__ import annotations

import numpy as np

from cateformula._data.sample import Sample
from cateformula._tuning import LEAST_REPLICA_SHARE
from cateformula._utils.counts import tally
from cateformula._utils.passes import by_blocks, once_a_fit
from cateformula._utils.types import Floats, Ints


def _key(columns: Floats | list[np.ndarray]) -> Floats:
    """An arbitrary sum, which differs between distinct rows of these columns."""
    factors = [np.sqrt(k + np.pi) / (np.ptp(column) or 1) for k, column in enumerate(columns)]
    return by_blocks(
        lambda rows: np.sum(
            [column[rows] * f for column, f in zip(columns, factors, strict=True)], axis=0
        ),
        len(columns[0]),
    )


def _codes(keys: np.ndarray) -> Ints:
    return np.unique(keys, return_inverse=True)[1]


def _count_distinct(covariates: Floats) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(_key(covariates.T)))))


def replica_units(sample: Sample) -> Ints | None:
    """Equal rows as clusters, if copies agree in their responses far more often than by chance."""
    if sample.clusters is not None:
        return sample.clusters
    n = sample.n_rows
    if once_a_fit(_count_distinct, sample.covariates) > (1 - LEAST_REPLICA_SHARE) * n:
        return None
    treatment = sample.arms.argmax(axis=0) if sample.dose is None else sample.dose
    cells, responses = _codes(_key(sample.covariates.T)), _codes(_key([treatment, sample.outcome]))
    rows = _codes(cells * len(cells) + responses)
    copies, sizes = (1.0 * tally(codes, sample.counts) for codes in (rows, cells))
    cell_of = np.empty(len(copies), dtype=np.intp)
    cell_of[rows] = cells
    # The chance that two copies agree: within a cell of the covariates, and anywhere.
    pairs = np.bincount(cell_of, copies * (copies - 1))[sizes > 1]
    within = np.mean(pairs / (sizes * (sizes - 1))[sizes > 1])
    anywhere = np.sum((tally(responses, sample.counts) / n) ** 2)
    return rows if within > (1 + anywhere) / 2 else None
