"""Columns on a common scale that outliers do not set."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cateformula._regression.base import Regression
from cateformula._tuning import FENCE, TAIL, VARIANCE_CLIP
from cateformula._utils.clusters import unit_blocks, unit_squares
from cateformula._utils.counts import (
    Counts,
    at_ranks,
    count_rows,
    counts_in,
    reweighted,
)
from cateformula._utils.linalg import BLOCK_ROWS, blocks, take_rows
from cateformula._utils.passes import by_blocks, over_blocks, sum_over_blocks
from cateformula._utils.sampling import Sampling
from cateformula._utils.types import Floats, Ints


def _factors(x: Floats) -> tuple[Ints, ...]:
    """Runs of two or more 0/1 columns of which no row has two, and some row has none."""
    runs: list[list[int]] = []
    taken = None
    for j, column in enumerate(x.T):
        if not all(((part == 0) | (part == 1)).all() for part in (column[:16], column)):
            taken = None
        elif taken is None or column[taken].any():
            runs, taken = [*runs, [j]], column == 1
        elif column.any():
            runs[-1].append(j)
            taken |= column == 1
    return tuple(np.array(run) for run in runs if len(run) > 1 and not x[:, run].any(axis=1).all())


def _completed(x: Floats, factors: tuple[Ints, ...]) -> Floats:
    references = [1 - x[:, dummies].sum(axis=1) for dummies in factors]
    return np.vstack([x.T, *references]).T if factors else x


@dataclass(frozen=True)
class Scaling:
    """Weighted moments of the columns, after their far tails are pulled in.

    Each factor's dummies are completed by one for its reference level, after all the user's
    columns, so that no level is special.
    """

    center: Floats
    scale: Floats
    correlation: Floats  # zero in the row of a constant column
    factors: tuple[Ints, ...] = ()  # the user's columns that are each factor's dummies

    def completed(self, x: Floats) -> Floats:
        return x if x.shape[1] == len(self.center) else _completed(x, self.factors)

    @cached_property
    def to_columns(self) -> Floats:
        """The matrix that turns slopes on the standardised columns into those on the user's."""
        size = len(self.center) - len(self.factors)
        matrix = np.eye(size, len(self.center))
        for k, dummies in enumerate(self.factors):
            matrix[dummies, size + k] = -1
        return matrix / self.scale

    def directions(self, basis: Floats) -> Floats:
        """The (d, p) slopes on the standardised columns that give these indices."""
        slopes = np.pad(basis.T, ((0, 0), (0, len(self.factors))))
        for k, dummies in enumerate(self.factors, len(basis)):
            levels = np.append(dummies, k)
            slopes[:, levels] -= np.median(slopes[:, levels], axis=1, keepdims=True)
        return slopes * self.scale

    def apply(self, x: Floats) -> Floats:
        """Standardised columns as the rows of a (p, m) array."""
        if len(x) > BLOCK_ROWS:
            return by_blocks(lambda rows: self.apply(x[rows]), len(self.center), len(x))
        z = np.subtract(self.completed(x).T, self.center[:, None], order="C")
        z *= 1 / self.scale[:, None]
        return z


def _fences(column: Floats, counts: Counts) -> tuple[float, float]:
    """The tightest of the range, the central 98% and Tukey's far fences that leaves any spread."""
    n = count_rows(counts, len(column))
    last, cut, quarter = n - 1, int(TAIL * n), n // 4
    ranks = [0, cut, quarter, last - quarter, last - cut, last]
    least, low, lower, upper, high, most = at_ranks(column, ranks, counts)
    if lower < upper:
        return max(low, lower - FENCE * (upper - lower)), min(high, upper + FENCE * (upper - lower))
    return (low, high) if low < high else (least, most)


def robust_scaling(
    x: Floats, weights: Floats, counts: Counts = None, complete: bool = True
) -> Scaling:
    x = _completed(x, factors := _factors(x) if complete else ())
    low, high = np.array(list(over_blocks(lambda column: _fences(column, counts), x.T))).T
    shares = weights / weights.sum()

    def pulled_in(rows: slice) -> Floats:
        columns = np.maximum(x[rows].T, low[:, None], order="C")
        return np.minimum(columns, high[:, None], out=columns)

    def products(rows: slice) -> Floats:
        centred = pulled_in(rows) - center[:, None]
        return np.dot(centred * shares[rows], centred.T)

    means = sum_over_blocks(lambda rows: np.dot(pulled_in(rows), shares[rows]), blocks(len(x)))
    center = np.where(low < high, means, low)
    covariance = sum_over_blocks(products, blocks(len(x)))
    covariance = (covariance + covariance.T) / 2
    scale = np.where(low < high, np.sqrt(covariance.diagonal()), 1.0)
    return Scaling(center, scale, covariance / scale / scale[:, None], factors)


@dataclass(frozen=True)
class Standardized(Sampling):
    """A Regression with standardised columns and response, and weights of mean 1."""

    x: Floats  # as given: a standardised copy of long data would double their memory
    y: Floats
    weights: Floats
    clusters: Ints | None
    scaling: Scaling
    y_center: float
    y_scale: float
    counts: Counts = None
    is_part: bool = False  # of longer data, on which a fit will be finished

    @classmethod
    def of(cls, data: Regression) -> Standardized:
        weights = data.normalized(data.weights)
        scaling = robust_scaling(data.x, weights, data.counts)
        center = float(np.average(data.y, weights=weights))
        scale = float(np.sqrt(np.average((data.y - center) ** 2, weights=weights)))
        constant = scale <= 1e-13 * abs(center)
        y = np.zeros(len(data.y)) if constant else (data.y - center) / scale
        if constant:
            scale = 1e-13 * abs(center) or 1e-100  # its fit adds no error, in any units
        return cls(data.x, y, weights, data.clusters, scaling, center, scale, data.counts)

    @cached_property
    def n_rows(self) -> int:
        return count_rows(self.counts, len(self.y))

    @cached_property
    def _whole(self) -> Floats:
        return self.scaling.apply(self.x)

    def z(self, rows: slice | Ints) -> Floats:
        """The standardised columns at some rows, (p, m)."""
        return (
            self._whole[:, rows] if len(self.y) <= BLOCK_ROWS else self.scaling.apply(self.x[rows])
        )

    @cached_property
    def is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    @cached_property
    def _unit_blocks(self) -> list[slice | Ints]:
        return list(unit_blocks(self.clusters, len(self.y)))

    def take(self, rows: Ints, counts: Counts) -> Standardized:
        return replace(
            self,
            x=take_rows(self.x, rows),
            y=self.y[rows],
            weights=reweighted(self.weights[rows], counts_in(self.counts, rows), counts),
            clusters=None,
            counts=counts,
            is_part=True,
        )

    def design_effect(self, residuals: Floats) -> float:
        """How far weights, clusters and unequal variances raise the variance of a slope.

        The ratio is averaged over the intercept and the columns, the largest counting most.
        """

        def variances(rows: slice | Ints) -> tuple[Floats, Floats, Floats]:
            weights, left = self.weights[rows], residuals[rows]
            columns = np.ones((len(self.scaling.center) + 1, len(left)))
            np.clip(self.z(rows), -VARIANCE_CLIP, VARIANCE_CLIP, out=columns[1:])
            robust = unit_squares(columns * (weights * left), rows, self.clusters, self.counts)
            return robust, np.dot(np.square(columns, out=columns), weights), weights @ left**2

        robust, spread, noise = sum_over_blocks(variances, self._unit_blocks)
        expected = noise / self.n_rows * spread
        ratios = robust[expected > 0] / expected[expected > 0]
        if not ratios.any():
            return 1.0
        return max(float(np.dot(ratios, ratios) / np.sum(ratios)), 1.0)

    def design_effect_of_change(self, before: Floats, after: Floats) -> float:
        """The same along the change between two fits, which have these residuals.

        It is large where the change rests on a few rows that both fits miss. Rows that agree with
        each other are fitted by the second, and the harmonic mean follows the smaller variance.
        """

        def variances(rows: slice | Ints) -> tuple[Floats, Floats, Floats]:
            both, weights = np.array([before[rows], after[rows]]), self.weights[rows]
            pulls = weights * (change := both[0] - both[1])
            return self.unit_squares(both * pulls, rows), both**2 @ weights, pulls @ change

        robust, noise, spread = sum_over_blocks(variances, self._unit_blocks)
        classical = noise * spread / self.n_rows
        return float(1 / np.mean((classical + 1e-100) / (robust + 1e-100)))
