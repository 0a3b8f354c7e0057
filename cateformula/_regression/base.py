"""What every search for indices is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from cateformula._utils.counts import Counts, counts_in, reweighted
from cateformula._utils.linalg import take_rows
from cateformula._utils.sampling import Sampling
from cateformula._utils.types import Floats, Ints


@dataclass(frozen=True)
class Regression(Sampling):
    """A response to explain by a few indices. Columns may be constant or collinear."""

    x: Floats  # (n, p) in the columns' own units
    y: Floats  # (n,)
    weights: Floats  # (n,) positive, on any scale
    clusters: Ints | None = None  # (n,) codes 0, ..., G - 1
    counts: Counts = None  # (n,) the rows that each stands for; the weights include them

    @classmethod
    def on(cls, rows: Sampling, x: Floats, y: Floats, weights: Floats | None = None) -> Regression:
        """With the clusters and counts of these rows, and by default their weights."""
        return cls(x, y, rows.weights if weights is None else weights, rows.clusters, rows.counts)

    def take(self, rows: Ints, counts: Counts) -> Regression:
        """So many copies of these rows, without their clusters."""
        weights = reweighted(self.weights[rows], counts_in(self.counts, rows), counts)
        return Regression(take_rows(self.x, rows), self.y[rows], weights, None, counts)


@dataclass(frozen=True)
class Guidance:
    """What a search is told beyond its data. It may ignore any of this."""

    needed: int = 0  # these dimensions are fitted in full, however poorly
    passing: int = 0  # below this dimension, a fit matters only if it is the chosen one
    hints: Floats | None = None  # (p, k): directions worth trying
    start: Floats | None = None  # (p, d): the indices that nearly the same rows gave


class Predictor(Protocol):
    def predict(self, x: Floats) -> Floats: ...


class IndexFit(Predictor, Protocol):
    """A fitted model y = g(x @ basis), with a basis of zero or more columns."""

    @property
    def basis(self) -> Floats:
        """Shape (p, d), in the columns' own units, in any normalisation."""

    @property
    def criterion(self) -> float:
        """Comparable between the dimensions of one search; smaller is better."""

    @property
    def converged(self) -> bool: ...

    def leave_one_out(self, data: Regression) -> Floats:
        """Fitted values on the training data, each without its own row or cluster."""

    def basis_covariance(self, data: Regression) -> Floats:
        """Sandwich covariance of ``basis.ravel()``, of shape (p d, p d); it may be singular."""


class Search(Protocol):
    """A way to fit one Regression, one dimension at a time."""

    @property
    def rank(self) -> int:
        """The largest dimension that the columns allow."""

    def fit(self, dim: int) -> IndexFit:
        """Called with 0, 1, 2, ... in turn, so that each fit can start from the last."""

    def is_exhausted(self) -> bool:
        """Whether it is plain, without a fit, that no further index would be justified."""

    def fit_basis(self, basis: Floats) -> IndexFit:
        """Fit only the link, on a given basis."""

    def improves(self, larger: IndexFit, smaller: IndexFit) -> bool:
        """Whether the data justify the larger of two dimensions."""
