"""The variance of the scores in ``stacked.py``, for several fits of the effect at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cateformula._inference.stacked import Stack
from cateformula._regression.series.fit import SeriesFit
from cateformula._tuning import VARIANCE_UNITS
from cateformula._utils.clusters import (
    codes_in,
    count_units,
    unit_blocks,
    unit_totals,
)
from cateformula._utils.counts import counts_in
from cateformula._utils.linalg import blocks
from cateformula._utils.passes import sum_over_blocks
from cateformula._utils.types import Floats, Ints


def thinned(sizes: Floats, wanted: int) -> Floats:
    """How many units each one stands for, 0 if it is left out, when about ``wanted`` are drawn.

    A unit's chance follows its size, so the large ones are all kept. They are drawn at even steps
    in order of size, which does not depend on the order of the rows.
    """
    probabilities = (
        sizes / (sizes.mean() or 1) + 1
    )  # half are drawn evenly, as sizes are only a guess
    probabilities *= wanted / probabilities.sum()
    order = np.argsort(sizes)
    reached = np.cumsum(np.minimum(probabilities, 1, out=probabilities)[order])
    drawn = order[np.searchsorted(reached, np.arange(0.5, reached[-1]))]
    copies = np.zeros(len(sizes))
    copies[drawn] = 1 / probabilities[drawn]
    return copies


class Sandwich:
    def __init__(self, stack: Stack) -> None:
        """On long data its sums run over units drawn by their influence on the stack's fit."""
        self._stack, sample, n = stack, stack.sample, len(stack.sample.outcome)
        self._copies: Floats | None = None
        self._blocks: list[slice | Ints] = list(sample.unit_blocks())
        is_long, influence = count_units(sample.clusters, n) > 2 * VARIANCE_UNITS, np.empty(n)
        # The leverage that a row would have if the features were uncorrelated is guess enough.
        spreads = 1 / (stack.effect.gram + stack.effect.penalty()).diagonal()

        def score(rows: slice) -> Floats:
            own = stack.effect_equation(rows)
            by_row = own.weights * own.residuals
            if is_long:
                influence[rows] = by_row**2 * (spreads @ own.features**2)
            return np.dot(own.features, by_row)

        self.score: Floats = sum_over_blocks(score, blocks(n))  # of that fit, on every row
        if is_long:
            sizes = unit_totals(sample.per_copy(influence), sample.clusters)
            copies = thinned(sizes, VARIANCE_UNITS)
            self._copies = copies if sample.clusters is None else copies[sample.clusters]
            kept = np.flatnonzero(self._copies)
            parts = unit_blocks(codes_in(sample.clusters, kept), len(kept))
            self._blocks = [kept[rows] for rows in parts]

    def _copies_in(self, rows: slice | Ints) -> Floats | float:
        return 1.0 if self._copies is None else self._copies[rows]

    def _passes(self, fits: Sequence[SeriesFit]) -> list[list[Floats]]:
        """C inv(H), by fit and by outcome model."""
        stack, distinct = self._stack, {id(fit): fit for fit in fits}
        if not stack.outcomes:
            return [[] for _ in fits]

        def couplings(rows: slice | Ints) -> tuple[Floats, ...]:
            weights = stack.weights(rows) * self._copies_in(rows) * stack.effect.y_scale
            others = [stack.outcome_equation(arm, rows) for arm in (0, 1)]
            own = np.vstack([fit.features(stack.columns[rows]) for fit in distinct.values()])
            return tuple((own * (weights * each.sensitivity)) @ each.features.T for each in others)

        ends = np.cumsum([len(fit.gram) for fit in distinct.values()])[:-1]
        by_model = [
            dict(zip(distinct, np.split(total @ model.bread(), ends), strict=True))
            for total, model in zip(
                sum_over_blocks(couplings, self._blocks), stack.outcomes, strict=True
            )
        ]
        return [[each[id(fit)] / fit.y_scale for each in by_model] for fit in fits]

    def variances(
        self, fits: Sequence[SeriesFit], fitted: Callable[[Floats], Floats]
    ) -> list[Floats]:
        """Of each fit's score, with the outcome models' errors passed through.

        ``fitted`` gives each one's values, with any patterns.
        """
        stack, sample, passes = self._stack, self._stack.sample, self._passes(fits)

        def products(block: slice | Ints) -> tuple[Floats, ...]:
            rows = np.arange(block.start, block.stop) if isinstance(block, slice) else block
            x, weights = stack.columns[rows], stack.weights(rows)
            codes, counts = codes_in(sample.clusters, rows), counts_in(sample.counts, rows)
            effects, by_arm = stack.imputed.response.effects[rows] + stack.borrowed_noise(rows), []
            for arm, model in enumerate(stack.outcomes):
                inside = np.flatnonzero(sample.treated[rows] == bool(arm))
                other = stack.outcome_equation(arm, rows[inside])
                restored = model.deleveraged(
                    other.features, other.weights, other.residuals, codes_in(codes, inside), 0.5,
                    counts_in(counts, inside),
                )  # fmt: skip
                by_arm.append((inside, other.features * (other.weights * restored)))
                # The outcome model absorbed part of the row's noise, so put that back.
                absorbed = (restored - other.residuals) * model.y_scale
                effects[inside] += stack.imputed.formula.on_noise[rows[inside]] * absorbed
            found = []
            for fit, values, through in zip(fits, fitted(x), passes, strict=True):
                features, residuals = fit.features(x), (effects - values) / fit.y_scale
                residuals = fit.deleveraged(features, weights, residuals, codes, 0.5, counts)
                by_row = np.multiply(features.T, (weights * residuals)[:, None], order="C")
                for passed, (inside, scores) in zip(through, by_arm, strict=True):
                    by_row[inside] += scores.T @ passed.T
                scores = by_row.T * np.sqrt(self._copies_in(rows))
                found.append(sample.unit_products(scores, rows))
            return tuple(found)

        meats = list(sum_over_blocks(products, self._blocks))
        for meat, through in zip(meats, passes, strict=True):
            for model, passed in zip(stack.outcomes, through, strict=True):
                meat += (passed * (model.noise**2 / model.prior_variances)) @ passed.T  # their bias
        return meats
