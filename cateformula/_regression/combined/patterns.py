"""The simple patterns that an effect may have beyond its indices, and their prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cateformula._regression.base import Regression
from cateformula._regression.combined.prognosis import Prognosis
from cateformula._regression.standardize import Scaling
from cateformula._regression.terms.dictionary import Dictionary
from cateformula._regression.terms.steps import Steps
from cateformula._tuning import (
    DECAY_MEAN,
    MOST_PARENTS,
    PARENT_STRENGTH,
    PATTERN_CANDIDATES,
    PATTERN_SHARES,
    RATIO_SD,
    STEP_KNOTS,
    STEP_PARTS,
)
from cateformula._utils.linalg import blocks
from cateformula._utils.passes import sum_over_blocks
from cateformula._utils.row_order import Part
from cateformula._utils.types import Floats, Ints

SLOPES = 0  # the position of the pattern that has every column's line


@dataclass(frozen=True)
class Patterns:
    """Features, in order: terms of the dictionary, steps, and the prognosis's."""

    dictionary: Dictionary
    terms: Ints
    scales: Floats  # of the terms
    steps: Steps
    prognosis: Prognosis

    def columns(self, x: Floats, level: Floats | None = None) -> Floats:
        """(k, m), for a block of rows. ``level`` is their prognosis, if that is at hand."""
        every = self.dictionary.scaling.completed(x)
        level = self.prognosis.level(x) if level is None else level
        last = self.prognosis.columns_at(x, level)
        values = np.empty((len(self.terms) + len(self.steps) + len(last), len(x)))
        terms, steps, rest = np.split(values, [len(self.terms), -len(last)])
        np.multiply(self.dictionary.columns(every, self.terms), self.scales[:, None], out=terms)
        np.multiply(self.steps.columns(every), 2, out=steps)  # as tall as a line
        rest[:] = last
        return values


@dataclass(frozen=True)
class Pattern:
    """Some features whose coefficients are independent and normal."""

    features: Ints
    probability: float
    variances: Floats  # relative ones, which the prior's sizes multiply
    mean: float | None = None  # if given, the coefficient is near this, and ``variances`` exact


class Catalogue:
    """Every term and step, from which those that the residuals favour are taken.

    The weights must have a mean of 1.
    """

    def __init__(
        self, data: Regression, prognosis: Prognosis, credit: float, scaling: Scaling
    ) -> None:
        self._data, self._prognosis, self._credit = data, prognosis, credit
        self._dictionary = dictionary = Dictionary.of(data.x, data.weights, data.counts, scaling)
        self._range = data.x.min(axis=0), data.x.max(axis=0)
        self._single = self._steps = Steps.of(data.x, data.counts)

        def shares(kind: str, weights: Floats) -> Floats:
            return PATTERN_SHARES[kind] * weights.ravel() / (weights.sum() or 1)

        usable = np.count_nonzero(dictionary.shapes, axis=2) > 0
        first, second = np.triu_indices(len(usable))
        lines = usable * (np.arange(dictionary.degree) == 0)
        curves = (usable & ~lines) * np.exp(-DECAY_MEAN * np.arange(dictionary.degree))
        products = usable[first, 0] * usable[second, 0] * (first != second)
        self._step_shares = 1 / np.bincount(self._single.column[:, 0])[self._single.column[:, 0]]
        steps = shares("step", self._step_shares)

        shapes = shares("line", lines) + shares("bend", curves)
        is_line = ~usable[self._single.column[:, 0], 1]  # as a dummy's step is
        shapes[self._single.column[is_line, 0] * dictionary.degree] += steps[is_line]
        self._prior = np.concatenate([shapes, shares("product", products), steps * ~is_line])
        self._n_curved = max(usable[:, 1].sum(), 1)
        self._kept = self._lines = dictionary.lines

    def _on(self, part: Part | None) -> Regression:
        return self._data if part is None else self._data.take(*part)

    def admit(self, residuals: Floats, part: Part | None = None) -> float:
        """Keep the terms and steps that best explain the residuals of these rows, or of all.

        Returns the best one's log odds, roughly.
        """
        data = self._on(part)
        x, weights, counts, scores = data.x, data.weights, data.counts, data.weights * residuals
        z = np.concatenate(
            [
                self._dictionary.z_statistics(x, scores, counts),
                self._single.z_statistics(x, scores, weights, None, counts)[0],
            ]
        )
        fresh = np.setdiff1d(np.flatnonzero(self._prior[: len(z)]), self._kept)
        promise = np.log(self._prior[fresh]) + z[fresh] ** 2 / 2
        best = np.argsort(-promise, kind="stable")[:PATTERN_CANDIDATES]
        curved = np.unique(
            fresh[best][fresh[best] < self._dictionary.n_shapes] // self._dictionary.degree
        )
        whole = self._lines[curved, None] + np.arange(self._dictionary.degree)
        self._kept = np.union1d(self._kept, np.append(fresh[best], whole[self._prior[whole] > 0]))
        return float(promise.max(initial=-np.inf))

    def _as_steps(self, numbers: Ints) -> Steps:
        """The ramps that these candidates are made of. A curve or a line is one long ramp."""
        dictionary, x = self._dictionary, self._data.x
        first, second = np.triu_indices(x.shape[1])
        products = (
            numbers[(numbers >= dictionary.n_shapes) & (numbers < dictionary.size)]
            - dictionary.n_shapes
        )
        shapes = numbers[numbers < dictionary.n_shapes] // dictionary.degree
        column = np.unique(np.concatenate([shapes, first[products], second[products]]))
        center, reach = (
            dictionary.scaling.center[column],
            dictionary.clip * dictionary.scaling.scale[column],
        )
        low, high = self._range[0][column], self._range[1][column]
        two_valued = ~dictionary.shapes[column, 1].any(axis=1)
        low = np.where(two_valued, low, np.maximum(low, center - reach))
        high = np.where(two_valued, high, np.minimum(high, center + reach))
        steps = self._steps.take(numbers[numbers >= dictionary.size] - dictionary.size)
        return Steps.between(column, low, high) + steps

    def split(self, strengths: Floats, residuals: Floats) -> float:
        """As ``admit``, for steps within the candidates that are in use, as a tree would grow.

        ``strengths`` are the kept candidates' chi-squares.
        """
        order = np.argsort(-strengths[: len(self._kept)], kind="stable")[:MOST_PARENTS]
        parents = self._as_steps(self._kept[order[strengths[order] > PARENT_STRENGTH]])
        if not len(parents) or not len(self._single):
            return -np.inf
        parents = parents + parents.flipped()
        data = self._data
        scores = data.weights * residuals
        z = self._single.z_statistics(data.x, scores, data.weights, parents, data.counts)
        shares = self._step_shares / self._step_shares.sum()
        prior = np.tile(PATTERN_SHARES["cell"] * shares / (2 * len(parents)), len(parents))
        promise = np.log(prior) + z.ravel() ** 2 / 2
        best = np.argsort(-promise, kind="stable")[: PATTERN_CANDIDATES // 2]
        parent, step = np.divmod(best, len(self._single))
        cells = parents.take(parent).times(self._single.take(step))
        self._add(cells + cells.flipped(), np.tile(prior[best], 2))
        return float(promise.max())

    def sharpen(self, strengths: Floats, residuals: Floats, part: Part | None) -> float:
        """As ``admit``, for sharper versions of the steps in use, at every place near their own.

        The layers' doubt among them is the doubt about where a step lies.
        """
        data, size, best = self._on(part), self._dictionary.size, -np.inf
        kept = self._kept[: len(strengths) - self._prognosis.waves - 2]
        in_use = strengths[: len(kept)] * (kept >= size)
        order = np.argsort(-in_use, kind="stable")[:MOST_PARENTS]
        for number in self._kept[order[in_use[order] > PARENT_STRENGTH]]:
            parent = self._steps.take(np.array([number - size]))
            sharper = parent.sharpened(STEP_PARTS)

            def moments(rows: slice, both: Steps = parent + sharper) -> Floats:
                values = both.columns(data.x[rows])
                changes, weights = values[1:] - values[0], data.weights[rows]
                return np.array([changes @ (weights * residuals[rows]), changes**2 @ weights])

            scores, information = sum_over_blocks(moments, blocks(len(residuals)))
            squares = scores**2 / (information * data.mean(residuals**2) + 1e-300)
            if (promise := squares.max() / 2 - np.log(len(sharper))) > 0:
                best = max(best, promise)
                self._add(sharper, np.full(len(sharper), self._prior[number] / STEP_PARTS))
        return best

    def _add(self, steps: Steps, prior: Floats) -> None:
        self._kept = np.concatenate([self._kept, len(self._prior) + np.arange(len(steps))])
        self._steps += steps
        self._prior = np.concatenate([self._prior, prior])

    def patterns(self, y_scale: float) -> tuple[Patterns, list[Pattern]]:
        kept, size, prognosis = self._kept, self._dictionary.size, self._prognosis
        steps = self._steps.take(kept[kept >= size] - size)
        one, level = np.ones(1), len(kept)
        found = [
            Pattern(np.array([k]), self._prior[term] + 1e-300, one) for k, term in enumerate(kept)
        ]
        lines, share = (
            np.searchsorted(kept, self._lines),
            self._credit * PATTERN_SHARES["prognosis"],
        )
        # Slopes on p columns can first be told from noise when their squares sum to root p.
        spread = np.full(len(lines), max(len(lines), 1) ** -0.5)
        found.insert(SLOPES, Pattern(lines, PATTERN_SHARES["slopes"], spread))
        scaling = self._dictionary.scaling
        for k, dummies in enumerate(scaling.factors, len(lines) - len(scaling.factors)):
            # The levels' effects share one variance, in the effect's own units.
            variances = scaling.scale[levels := np.append(dummies, k)] ** 2
            variances *= np.sqrt(len(levels)) / variances.sum()
            odds = PATTERN_SHARES["levels"] * len(levels) / len(lines)
            found.append(Pattern(lines[levels], odds, variances))
        for line in self._lines:
            shapes = np.flatnonzero((kept >= line) & (kept < line + self._dictionary.degree))
            if len(shapes) > 1:
                decay = np.exp(-DECAY_MEAN * (kept[shapes] - line))
                found.append(Pattern(shapes, PATTERN_SHARES["curve"] / self._n_curved, decay))
        smooth = np.concatenate([one, np.exp(-DECAY_MEAN * np.arange(prognosis.waves))])
        if prognosis.waves:  # one that was dropped as noise must not dilute the others' odds
            found.append(Pattern(np.array([level]), share / 2, one))
            found.append(Pattern(level + np.arange(len(smooth)), share / 2, smooth))
        if prognosis.ratio is not None:
            near = one * (RATIO_SD / y_scale) ** 2
            last = np.array([level + len(smooth)])
            found.append(Pattern(last, PATTERN_SHARES["ratio"], near, 1 / y_scale))
        terms = kept[kept < size]
        return Patterns(self._dictionary, terms, self._scales(terms), steps, prognosis), found

    def _scales(self, terms: Ints) -> Floats:
        """At variance 1, a shape that few rows have would be vast there, and its prior too."""
        dictionary = self._dictionary
        grid = np.linspace(*self._range, 2 * STEP_KNOTS)
        largest = np.abs(dictionary.columns(grid, terms)).max(axis=1)
        limit = np.where(np.isin(terms, self._lines), dictionary.clip, dictionary.clip**2 / 2)
        return np.where(terms < dictionary.n_shapes, limit / np.maximum(largest, limit), 1)
