"""A dictionary of curves and products of columns, searched for what a model has missed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from cateformula._regression.standardize import Scaling, robust_scaling
from cateformula._regression.terms.steps import Steps
from cateformula._tuning import CLIP, DEGREE, WARP
from cateformula._utils.counts import Counts, count_rows, counts_in, per_copy
from cateformula._utils.linalg import blocks, narrow_blocks
from cateformula._utils.passes import by_blocks, sum_over_blocks
from cateformula._utils.types import Floats, Ints

_pairs = cache(np.triu_indices)


def _powers(z: Floats, degree: int, warp: float, clip: float) -> Floats:
    """(p, degree + 1, m): the constant, the column, and powers of its bounded warp."""
    squares = z * z
    spread = squares + warp**2
    table = np.empty((len(z), degree + 1, z.shape[1]))
    table[:, 0] = 1
    np.clip(z, -clip, clip, out=table[:, 1])
    np.divide(squares, spread, out=table[:, 2])
    warped = np.divide(z, np.sqrt(spread, out=spread), out=spread)
    for k in range(3, degree + 1):
        np.multiply(table[:, k - 1], warped, out=table[:, k])
    return table


@dataclass(frozen=True)
class Dictionary:
    """Terms are numbered: ``degree`` orthonormal shapes of each column, the first of them a line,
    and then the products of two columns, squares included."""

    scaling: Scaling
    shapes: Floats  # (p, degree, degree + 1); zero where a column has too few values
    product_means: Floats  # (p, p)
    warp: float
    clip: float

    @classmethod
    def of(
        cls, x: Floats, weights: Floats, counts: Counts = None, scaling: Scaling | None = None
    ) -> Dictionary:
        scaling = scaling or robust_scaling(x, weights, counts)
        n, p = len(x), len(scaling.center)
        total = count_rows(counts, n)

        def moments(rows: slice) -> tuple[Floats, Floats]:
            table = _powers(scaling.apply(x[rows]), DEGREE, WARP, CLIP)
            weighted = table * (weights[rows] / total)
            grams = [np.dot(left, right.T) for left, right in zip(weighted, table, strict=True)]
            return np.array(grams), np.dot(weighted[:, 1], table[:, 1].T)

        gram, means = sum_over_blocks(moments, narrow_blocks(n, p * DEGREE))
        shapes = np.tile(np.eye(DEGREE + 1), (p, 1, 1))
        for k in range(DEGREE + 1):  # Gram-Schmidt, for every column at once
            inner = np.einsum("pij,pj->pi", shapes @ gram, shapes[:, k])
            usable = inner[:, k] > 1e-7 * gram[:, k, k]
            norm = np.where(usable, 1 / np.sqrt(np.where(usable, inner[:, k], 1)), 0)[:, None]
            shapes[:, k] *= norm
            shapes[:, k + 1 :] -= (inner[:, k + 1 :] * norm)[:, :, None] * shapes[:, None, k]
        return cls(scaling, shapes[:, 1:], means, WARP, CLIP)

    @property
    def degree(self) -> int:
        return self.shapes.shape[1]

    def _powers(self, z: Floats) -> Floats:
        return _powers(z, self.degree, self.warp, self.clip)

    @property
    def n_shapes(self) -> int:
        return len(self.shapes) * self.degree

    @property
    def size(self) -> int:
        p = len(self.shapes)
        return self.n_shapes + p * (p + 1) // 2

    @property
    def lines(self) -> Ints:
        return np.arange(0, self.n_shapes, self.degree)

    def columns(self, x: Floats, terms: Ints) -> Floats:
        """Some terms at every row of x, as a (k, m) array."""
        if not len(terms):
            return np.empty((0, len(x)))
        is_shape = terms < self.n_shapes
        column, degree = np.divmod(terms[is_shape], self.degree)
        # A line needs no powers, and many columns have no other term.
        is_line, places = degree == 0, np.flatnonzero(is_shape)
        lines, curved = self.shapes[column[is_line], 0], np.unique(column[~is_line])
        taken = np.searchsorted(curved, column[~is_line]), degree[~is_line]
        first, second = (
            side[terms[~is_shape] - self.n_shapes] for side in _pairs(len(self.shapes))
        )

        def block(rows: slice) -> Floats:
            z = self.scaling.apply(x[rows])
            values = np.empty((len(terms), z.shape[1]))
            if len(curved):
                values[places[~is_line]] = (self.shapes[curved] @ self._powers(z[curved]))[taken]
            np.clip(z, -self.clip, self.clip, out=z)
            values[places[is_line]] = lines[:, :1] + lines[:, 1:2] * z[column[is_line]]
            products = z[first]
            products *= z[second]
            products -= self.product_means[first, second, None]
            values[~is_shape] = products
            return values

        return by_blocks(block, len(terms), len(x))

    def sums(self, x: Floats, scores: Floats) -> Floats:
        """Each term's sum against the rows' scores."""
        p = len(self.shapes)
        powers, products = np.zeros((p, self.degree + 1)), -self.product_means * scores.sum()
        for rows in blocks(len(x)):
            table = self._powers(self.scaling.apply(x[rows]))
            powers += table @ scores[rows]
            products += (table[:, 1] * scores[rows]) @ table[:, 1].T
        return np.append(self.shapes @ powers[:, :, None], products[_pairs(p)])

    def z_statistics(
        self, x: Floats, scores: Floats, counts: Counts, variances: Floats | None = None
    ) -> Floats:
        """Each term's sum against the rows' scores, over its standard deviation.

        The scores' ``variances`` are by default their squares.
        """
        p = len(self.shapes)

        def moments(rows: slice) -> tuple[Floats, ...]:
            table, own = self._powers(self.scaling.apply(x[rows])), scores[rows]
            spread = (
                per_copy(own**2, counts_in(counts, rows)) if variances is None else variances[rows]
            )
            shapes, z = (self.shapes @ table).reshape(self.n_shapes, -1), table[:, 1].copy()
            weighted = z * spread
            return (
                np.dot(shapes, own),
                np.dot(np.square(shapes, out=shapes), spread),
                np.dot(z * own, z.T),
                np.dot(weighted, z.T),
                np.dot(weighted * z, (z * z).T),
                spread.sum(),
            )

        shape_sums, shape_variances, sums, first_moments, second_moments, total = sum_over_blocks(
            moments, narrow_blocks(len(x), self.n_shapes)
        )
        means = self.product_means
        sums -= means * scores.sum()
        spreads = second_moments - 2 * means * first_moments + means**2 * total
        upper = _pairs(p)
        numerators = np.concatenate([shape_sums.ravel(), sums[upper]])
        denominators = np.concatenate([shape_variances.ravel(), spreads[upper]])
        usable = denominators > 1e-10 * total
        return np.where(usable, numerators / np.sqrt(np.where(usable, denominators, 1)), 0)


@dataclass(frozen=True)
class Terms:
    """Some of a dictionary's terms, by number, and then some cells."""

    dictionary: Dictionary
    numbers: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    cells: Steps = field(default_factory=Steps.none)
    indices: Floats | None = None  # (k, p): of the standardised columns, which cells may cut too

    def __len__(self) -> int:
        return len(self.numbers) + len(self.cells)

    def __add__(self, other: Terms) -> Terms:
        numbers = np.concatenate([self.numbers, other.numbers])
        return replace(self, numbers=numbers, cells=self.cells + other.cells)

    def take(self, places: Ints) -> Terms:
        size = len(self.numbers)
        cells = self.cells.take(places[places >= size] - size)
        return replace(self, numbers=self.numbers[places[places < size]], cells=cells)

    def padded(self, earlier: Terms, coefficients: Floats) -> Floats:
        """The coefficients of terms that these were added to, with zeros for the additions."""
        size, padded = len(earlier.numbers), np.zeros(len(self))
        padded[:size] = coefficients[:size]
        padded[len(self.numbers) :][: len(earlier.cells)] = coefficients[size:]
        return padded

    def columns(self, x: Floats) -> Floats:
        """(k, m)."""
        values = self.dictionary.columns(x, self.numbers)
        if not len(self.cells):
            return values
        return np.vstack([values, self.cells.columns(self.cut_columns(x))])

    def cut_columns(self, x: Floats) -> Floats:
        scaling = self.dictionary.scaling
        if self.indices is None or not len(self.indices):
            return scaling.completed(x)
        return np.vstack([scaling.completed(x).T, self.indices @ scaling.apply(x)]).T

    @property
    def paired(self) -> Ints:
        """The columns in its products of two."""
        dictionary = self.dictionary
        products = self.numbers[self.numbers >= dictionary.n_shapes] - dictionary.n_shapes
        first, second = (side[products] for side in _pairs(len(dictionary.shapes)))
        return np.unique([first[first != second], second[first != second]])


@dataclass(frozen=True)
class TermSum:
    terms: Terms
    coefficients: Floats

    @property
    def line_coefficients(self) -> Floats:
        dictionary, numbers = self.terms.dictionary, self.terms.numbers
        return (dictionary.lines[:, None] == numbers) @ self.coefficients[: len(numbers)]

    def predict(self, x: Floats) -> Floats:
        return by_blocks(lambda rows: self.coefficients @ self.terms.columns(x[rows]), len(x))
