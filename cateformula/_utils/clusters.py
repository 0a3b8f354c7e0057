"""Sums over independent units: clusters where there are any, rows otherwise."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cateformula._utils.counts import Counts
from cateformula._utils.linalg import block_rows, blocks
from cateformula._utils.types import Bools, Floats, Ints


def recode(clusters: Ints | None, rows: Ints | Bools) -> Ints | None:
    """The clusters of some rows, numbered again from 0 without gaps."""
    return None if clusters is None else np.unique(clusters[rows], return_inverse=True)[1]


def count_units(clusters: Ints | None, n_rows: int) -> int:
    return n_rows if clusters is None else int(clusters.max()) + 1


def unit_totals(values: Floats, clusters: Ints | None) -> Floats:
    """Sum the rows of an (n,) or (n, k) array within each cluster."""
    if clusters is None:
        return values
    n = len(clusters)
    return sparse.csr_array((np.ones(n), (clusters, np.arange(n)))) @ values


def unit_scores(values: Floats, clusters: Ints | None, counts: Counts) -> Floats:
    """As `unit_totals`, for sums of squares and products alone: each copy is a unit of its own."""
    if clusters is None and counts is not None:
        return (values.T / np.sqrt(counts)).T
    return unit_totals(values, clusters)


def unit_blocks(clusters: Ints | None, n_rows: int) -> Iterator[slice | Ints]:
    """The rows in blocks of whole clusters, each cluster's rows next to each other."""
    if clusters is None:
        return blocks(n_rows)
    order = np.argsort(clusters, kind="stable")
    ends = np.cumsum(np.bincount(clusters))[:-1]
    return filter(len, np.split(order, ends[np.diff(ends // block_rows(n_rows), prepend=0) > 0]))


def codes_in(clusters: Ints | None, rows: slice | Ints) -> Ints | None:
    return None if clusters is None else clusters[rows]


def run_starts(codes: Ints) -> Ints:
    return np.flatnonzero(np.diff(codes, prepend=-1))


def in_units(scores: Floats, rows: slice | Ints, clusters: Ints | None, counts: Counts) -> Floats:
    """As `unit_scores`, for (k, m) scores in one of `unit_blocks`."""
    if clusters is not None:
        return np.add.reduceat(scores, run_starts(clusters[rows]), axis=1)
    return scores if counts is None else scores / np.sqrt(counts[rows])


def unit_products(
    scores: Floats, rows: slice | Ints, clusters: Ints | None, counts: Counts
) -> Floats:
    """The sum of the outer products of the units' total scores, (k, m), in one of `unit_blocks`."""
    totals = in_units(scores, rows, clusters, counts)
    return np.dot(totals, totals.T)


def unit_squares(
    scores: Floats, rows: slice | Ints, clusters: Ints | None, counts: Counts
) -> Floats:
    """The diagonal of `unit_products`."""
    totals = in_units(scores, rows, clusters, counts)
    return np.einsum("km,km->k", totals, totals)
