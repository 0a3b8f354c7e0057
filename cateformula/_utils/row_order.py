"""An order of the rows that depends on their content, not on how they were listed."""

from functools import cached_property

import numpy as np

from cateformula._utils.counts import Counts, count_rows
from cateformula._utils.linalg import blocks
from cateformula._utils.passes import once_a_fit, over_blocks, sum_over_blocks
from cateformula._utils.types import Floats, Ints

Part = tuple[Ints, Counts]  # rows, and the copies that are taken of each
CROWDED = 4  # rows in one of as many buckets as there are rows: by chance, one row in fifty


def _keys(covariates: Floats) -> np.ndarray:
    n = len(covariates)
    center = sum_over_blocks(lambda rows: covariates[rows].sum(axis=0), blocks(n)) / n
    squares = sum_over_blocks(
        lambda rows: ((covariates[rows] - center) ** 2).sum(axis=0), blocks(n)
    )
    varies = squares > 0
    units = 997.3 / np.sqrt(squares[varies, None] / n)

    def keys(rows: slice) -> np.ndarray:
        # Rounding keeps the last bits, which rescaling changes, out of the key.
        sizes = np.rint(np.abs((covariates[rows] - center).T[varies]) * units)
        return _scramble(sizes.astype(np.int64).view(np.uint64)).sum(axis=0, dtype=np.uint64)

    return np.concatenate(list(over_blocks(keys, blocks(n))))


def _repeats(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come before each."""
    order, position = np.argsort(keys, kind="stable"), np.arange(len(keys))
    starts_run, repeats = np.ones(len(keys), dtype=bool), np.empty_like(keys)
    starts_run[1:] = np.diff(keys[order]) != 0
    repeats[order] = position - np.maximum.accumulate(np.where(starts_run, position, 0))
    return repeats


def canonical_order(covariates: Floats) -> Ints:
    """A pseudo-random order, unchanged by reordering rows or columns, or by rescaling columns.

    Rows with the same covariates are spread through it, in the order in which they came.
    """
    keys = _keys(covariates)
    return np.argsort(_scramble(keys + _repeats(keys)))


def _places(covariates: Floats) -> np.ndarray:
    keys = _keys(covariates)
    buckets = (keys % np.uint64(len(keys))).astype(np.intp)
    tied = np.flatnonzero((np.bincount(buckets) > CROWDED)[buckets])
    del buckets
    keys[tied] += _repeats(keys[tied])
    return (_scramble(keys) >> np.uint64(32)).astype(np.uint32)


class Parts:
    """Nested pseudo-random parts of long data, as from the canonical order but with no sort."""

    def __init__(self, covariates: Floats, counts: Counts) -> None:
        self._x, self._counts = covariates, counts

    @cached_property
    def _places(self) -> np.ndarray:
        return once_a_fit(_places, self._x)

    def of(self, size: float) -> Part | None:
        """About this many rows, unless that is half of them."""
        n, counts = count_rows(self._counts, len(self._x)), self._counts
        if 2 * size >= n:
            return None
        if counts is None:
            return np.flatnonzero(self._places < np.uint32(size / n * 2**32)), None
        order = np.argsort(self._places, kind="stable")
        drawn = np.random.default_rng(0).binomial(counts[order], size / n)
        return order[drawn > 0], drawn[drawn > 0]


def canonical_ranks(covariates: Floats, clusters: Ints | None) -> Ints:
    """Each cluster's place in the canonical order, or each row's if there are no clusters."""
    order = canonical_order(covariates)
    first_seen = np.unique(order if clusters is None else clusters[order], return_index=True)[1]
    return np.argsort(np.argsort(first_seen))


def _scramble(keys: np.ndarray) -> np.ndarray:
    """A multiply-and-shift hash, one to one on 64-bit integers. It works in place."""
    for _ in range(2):
        keys += np.uint64(1)
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys
