"""Steps in single columns and their products, for what changes at a threshold or in a cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cateformula._tuning import STEP_KNOTS
from cateformula._utils.counts import Counts, at_ranks, count_rows, counts_in, per_copy
from cateformula._utils.linalg import narrow_blocks
from cateformula._utils.passes import over_blocks, sum_over_blocks
from cateformula._utils.types import Floats, Ints


def knots(values: Floats, counts: Counts = None) -> Floats:
    """Distinct values at even ranks, the same from either end, and the neighbours of any heap."""
    values, last = np.ascontiguousarray(values), count_rows(counts, len(values)) - 1
    lower = np.arange(1, STEP_KNOTS // 2 + 1) * last // (STEP_KNOTS + 1)
    at = at_ranks(values, np.concatenate([lower, last - lower]), counts)
    found, repeats = np.unique(at, return_counts=True)
    beside = [
        nearest(side)
        for heap in found[repeats > 1]
        for nearest, side in ((np.max, values[values < heap]), (np.min, values[values > heap]))
        if len(side)
    ]
    return np.union1d(found, beside)


@dataclass(frozen=True)
class Steps:
    """Products of a few ramps, each from 0 to 1. Arrays are (k, depth).

    A ramp is ``clip(base + slope * (x - start), 0, 1)``. An absent one has no slope.
    """

    column: Ints
    start: Floats
    slope: Floats
    base: Floats

    @classmethod
    def between(cls, column: Ints, start: Floats, end: Floats) -> Steps:
        slope = 1 / (end - start)
        return cls(column[:, None], start[:, None], slope[:, None], np.zeros((len(column), 1)))

    @classmethod
    def none(cls) -> Steps:
        return cls.between(np.empty(0, dtype=np.intp), np.empty(0), np.empty(0))

    @classmethod
    def of(cls, x: Floats, counts: Counts = None) -> Steps:
        """One rise between each two neighbouring knots of each column."""
        by_column = over_blocks(lambda column: knots(column, counts), x.T)
        found = [(j, *pair) for j, at in enumerate(by_column) for pair in pairwise(at)]
        column, start, end = np.array(found).reshape(-1, 3).T
        return cls.between(column.astype(np.intp), start, end)

    def __len__(self) -> int:
        return len(self.column)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.column, self.start, self.slope, self.base

    def take(self, kept: Ints) -> Steps:
        return Steps(*(array[kept] for array in self._arrays))

    def flipped(self) -> Steps:
        """With the last ramp of each falling where it rose."""
        last = np.arange(self.column.shape[1]) == (self.slope != 0).sum(axis=1)[:, None] - 1
        return Steps(
            self.column, self.start, np.where(last, -self.slope, self.slope),
            np.where(last, 1 - self.base, self.base),
        )  # fmt: skip

    def sharpened(self, parts: int) -> Steps:
        """Of one product: each ramp in turn, shortened and set at every place near its own."""
        found = []
        for level in np.flatnonzero(self.slope[0]):
            copies = self.take(np.zeros(3 * parts, dtype=np.intp))
            copies.slope[:, level] *= parts
            copies.base[:, level] = parts * (self.base[0, level] + 1) - np.arange(3 * parts)
            found.append(copies)
        return Steps.joined(found)

    def times(self, other: Steps) -> Steps:
        """Row by row, with absent ramps moved last."""
        arrays = [np.hstack(pair) for pair in zip(self._arrays, other._arrays, strict=True)]
        present = arrays[2] != 0
        order = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(axis=1).max(initial=1)]
        return Steps(*(np.take_along_axis(array, order, axis=1) for array in arrays))

    @classmethod
    def joined(cls, parts: Sequence[Steps]) -> Steps:
        shape = sum(map(len, parts)), max((part.column.shape[1] for part in parts), default=1)
        whole = cls(np.zeros(shape, np.intp), np.zeros(shape), np.zeros(shape), np.ones(shape))
        first = 0
        for part in parts:
            for target, array in zip(whole._arrays, part._arrays, strict=True):
                target[first : first + len(part), : array.shape[1]] = array
            first += len(part)
        return whole

    def __add__(self, other: Steps) -> Steps:
        return Steps.joined([self, other])

    def columns(self, x: Floats) -> Floats:
        """(k, m), for a block of rows."""
        by_column, values = np.ascontiguousarray(x.T), np.empty((0, len(x)))
        for level, (column, start, slope, base) in enumerate(
            zip(*(a.T for a in self._arrays), strict=True)
        ):
            used = np.flatnonzero(slope)
            ramps = by_column[column[used]]
            ramps -= start[used, None]
            ramps *= slope[used, None]
            if base[used].any():
                ramps += base[used, None]
            np.clip(ramps, 0, 1, out=ramps)
            if level == 0:
                values = ramps
            else:
                values[used] *= ramps
        return values

    def z_statistics(
        self, x: Floats, scores: Floats, weights: Floats, within: Steps | None, counts: Counts
    ) -> Floats:
        """Each step's robust score statistic, (j, k): among all rows, or within each of j cells."""

        def moments(rows: slice) -> tuple[Floats, Floats, Floats]:
            inside = np.ones((1, 1)) if within is None else within.columns(x[rows])
            own = inside * scores[rows]
            squared = per_copy(own**2, counts_in(counts, rows))
            by_row, values = np.array([inside * weights[rows], own, squared]), self.columns(x[rows])
            flat = np.dot(values, by_row.reshape(-1, by_row.shape[2]).T).T
            return (
                by_row.sum(axis=2, keepdims=True),
                flat.reshape(*by_row.shape[:2], len(self)),
                np.dot(by_row[2], np.square(values, out=values).T),
            )

        totals, sums, squares = sum_over_blocks(moments, narrow_blocks(len(x), len(self)))
        mean = sums[0] / np.maximum(totals[0], 1e-300)
        spread = squares - 2 * mean * sums[2] + mean**2 * totals[2]
        return (sums[1] - mean * totals[1]) / np.sqrt(np.maximum(spread, 1e-9 * totals[2] + 1e-300))
