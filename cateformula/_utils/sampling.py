"""The one owner of weights, counts and clusters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cateformula._utils import clusters as by_cluster
from cateformula._utils import counts as by_count
from cateformula._utils.counts import Counts
from cateformula._utils.ranks import weighted_quantiles
from cateformula._utils.types import Bools, Floats, Ints


class Sampling:
    """How the rows were sampled. Samples, regressions and scores all inherit it.

    A row with a count stands for that many equal rows, its copies. A unit is whatever is
    independent: a cluster where there are clusters, and otherwise a copy.
    """

    weights: Floats  # (n,) positive, with the counts in them
    clusters: Ints | None  # (n,) codes 0, ..., G - 1
    counts: Counts  # (n,), or None for one copy of each row

    def __init__(
        self, weights: Floats, clusters: Ints | None = None, counts: Counts = None
    ) -> None:
        self.weights, self.clusters, self.counts = weights, clusters, counts

    def among(self, rows: Ints | Bools) -> Sampling:
        """That of some of the rows, with their weights as they are."""
        clusters = by_cluster.recode(self.clusters, rows)
        return Sampling(self.weights[rows], clusters, by_count.counts_in(self.counts, rows))

    @property
    def n_rows(self) -> int:
        return by_count.count_rows(self.counts, len(self.weights))

    @property
    def n_units(self) -> int:
        return by_cluster.count_units(self.clusters, self.n_rows)

    @property
    def degrees_of_freedom(self) -> float:
        """Of Student's t for a mean over all the units."""
        return math.inf if self.clusters is None else self.n_units - 1.0

    def count(self, rows: Bools) -> int:
        return by_count.count_where(rows, self.counts)

    def mean(self, values: Floats | Bools) -> float:
        return float(np.average(values, weights=self.weights))

    def quantiles(self, values: Floats, levels: Sequence[float]) -> Floats:
        return weighted_quantiles(values, self.weights, list(levels))

    def deviation(self, values: Floats) -> float:
        """The standard deviation over the copies, without the sampling weights."""
        return by_count.deviation_of(values, self.counts)

    def per_copy(self, weighted: Floats) -> Floats:
        """One copy's part of (n,) or (k, n) values; of a squared score, the copies' total."""
        return by_count.per_copy(weighted, self.counts)

    def mean_per_copy(self, weighted: Floats) -> float:
        return by_count.mean_per_copy(weighted, self.counts)

    def normalized(self, weights: Floats) -> Floats:
        """With a mean of 1 over the copies."""
        return by_count.normalized(weights, self.counts)

    def unit_blocks(self) -> Iterator[slice | Ints]:
        """The rows in blocks of whole units."""
        return by_cluster.unit_blocks(self.clusters, len(self.weights))

    def unit_scores(self, values: Floats) -> Floats:
        """From (n,) or (n, k) scores, rows whose squares and products sum to the units'."""
        return by_cluster.unit_scores(values, self.clusters, self.counts)

    def in_units(self, scores: Floats, rows: slice | Ints) -> Floats:
        """As `unit_scores`, for (k, m) scores in one of `unit_blocks`."""
        return by_cluster.in_units(scores, rows, self.clusters, self.counts)

    def unit_products(self, scores: Floats, rows: slice | Ints) -> Floats:
        """The summed outer products of the units' scores, (k, m), in one of `unit_blocks`."""
        return by_cluster.unit_products(scores, rows, self.clusters, self.counts)

    def unit_squares(self, scores: Floats, rows: slice | Ints) -> Floats:
        """The diagonal of `unit_products`."""
        return by_cluster.unit_squares(scores, rows, self.clusters, self.counts)
