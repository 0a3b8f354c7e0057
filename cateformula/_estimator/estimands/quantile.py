"""An outcome whose mean in each arm is a conditional quantile: docs/extensions.md, "Quantiles".

This is the response of Kallus and Oprescu. A first fit q becomes q + (level - 1{Y <= q}) / density,
whose mean errs only to second order, and the four steps take that as their outcome. A heap has no
density, so q is fitted on a scale where each heap is an interval, and then mapped back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtri

from cateformula._data.limits import MIN_ARM_ROWS
from cateformula._data.model_data import ModelData
from cateformula._data.sample import Sample
from cateformula._estimator.estimands.difference import Average, Difference, Remarks
from cateformula._estimator.settings import FirstStep, Given, Settings, Steps
from cateformula._estimator.stages import Imputed, Nuisances, Response
from cateformula._estimator.step1_outcomes.arms import ArmModels
from cateformula._estimator.step1_outcomes.propensity import model_propensities
from cateformula._estimator.step1_outcomes.reductions import arm_regression, model_outcomes
from cateformula._estimator.step2_imputation.precision import (
    default_imputation,
    precision_weights,
    relative_variance,
)
from cateformula._regression.base import Regression
from cateformula._regression.terms.dictionary import Dictionary, Terms
from cateformula._regression.terms.glm import weighted_gram
from cateformula._regression.terms.selection import TermModel, select_terms
from cateformula._tuning import (
    CLIP,
    FEWEST_OUTCOMES,
    LEAST_VARIANCE_RATIO,
    MOST_VARIANCE_RATIO,
    PROPENSITY_BOUND,
    TAIL,
    TERM_RIDGE,
)
from cateformula._utils.linalg import quadratic_forms
from cateformula._utils.ranks import standard, weighted_quantiles
from cateformula._utils.types import Bools, Floats
from cateformula._utils.wording import counted
from cateformula.exceptions import DataError


@dataclass(frozen=True)
class _Latent:
    """The outcome in interquartile ranges, with each heap opened to the other values' density.

    Ties are taken for rounding, and spread halfway to their neighbours. A heap is the least or
    greatest value, or one with more rows than its two neighbours together.
    """

    intervals: Floats  # (2, n): those that the rows' outcomes become
    knots: Floats  # the intervals' ends, in order
    outcomes: Floats  # at the knots

    @classmethod
    def of(cls, sample: Sample) -> _Latent:
        distinct, codes = np.unique(sample.outcome, return_inverse=True)
        sizes, mass = np.bincount(codes, sample.counts), np.bincount(codes, sample.weights)
        is_heap = np.r_[True, sizes[1:-1] > sizes[:-2] + sizes[2:], True]
        middles = np.r_[distinct[0], (distinct[1:] + distinct[:-1]) / 2, distinct[-1]]
        outcomes = np.where(is_heap, distinct, [middles[:-1], middles[1:]])
        low, high = (_quantile(outcomes, mass * ~is_heap, level) for level in (0.25, 0.75))
        widths = 2 * mass * is_heap / (mass @ ~is_heap)
        intervals = (outcomes - low) / (high - low) + np.cumsum(widths) - [widths, 0 * widths]
        return cls(intervals[:, codes], intervals.T.ravel(), outcomes.T.ravel())

    def outcome(self, latent: Floats) -> Floats:
        return np.interp(latent, self.knots, self.outcomes)


def _below(intervals: Floats, q: Floats | float) -> Floats:
    """The part of each row's interval that lies below its q."""
    low, high = intervals
    return np.clip((q - low) / np.where(high > low, high - low, 1e-100), 0, 1)


def _quantile(intervals: Floats, weights: Floats, level: float) -> float:
    """Of rows that are each spread evenly over an interval."""
    low, high = (weighted_quantiles(ends, weights, [level])[0] for ends in intervals)

    def excess(share: float) -> float:
        return np.average(_below(intervals, low + share * (high - low)), weights=weights) - level

    return (
        low + (high - low) * scipy.optimize.brentq(excess, 0, 1)
        if excess(0) < 0 < excess(1)
        else high
    )


def _sparsity(intervals: Floats, weights: Floats, level: float, n: int) -> float:
    """The inverse density at that quantile, as a difference across Bofinger's window."""
    z = ndtri(level)
    half = (4.5 * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi)) ** 4 / (2 * z * z + 1) ** 2 / n) ** 0.2
    half = min(half, 0.9 * level, 0.9 * (1 - level))
    low, high = (_quantile(intervals, weights, level + side * half) for side in (-1, 1))
    return (high - low) / (2 * half)


def _quantile_regression(
    design: Floats, intervals: Floats, weights: Floats, level: float
) -> Floats:
    """The coefficients that minimise the check loss, averaged over each row's interval.

    That loss is convex and piecewise quadratic, so Newton's method ends at its minimum.
    """
    low, width = intervals[0], intervals[1] - intervals[0]

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        below = _below(intervals, q := coefficients @ design)
        losses = (below - level) * (q - low) - below**2 * width / 2
        ridge = TERM_RIDGE * coefficients
        return weights @ losses + ridge @ coefficients / 2, design @ (
            weights * (below - level)
        ) + ridge

    def hessian(coefficients: Floats) -> Floats:
        below = _below(intervals, coefficients @ design)
        densities = ((below > 0) & (below < 1)) / width
        return weighted_gram(design, weights * densities) + TERM_RIDGE * np.eye(len(design))

    return scipy.optimize.minimize(
        loss, np.zeros(len(design)), jac=True, hess=hessian, method="trust-exact"
    ).x


def _spread(data: Regression, terms: Terms, given: Floats, x: Floats, rows: Bools) -> Floats:
    """At every row of x, the mean size of the residuals ``data.y`` of these ``rows``."""
    typical, given = data.mean(np.abs(data.y)) or 1.0, np.clip(given, -CLIP, CLIP)
    sizes = replace(data, y=np.abs(data.y) / typical + 1e-3)
    model = select_terms("gamma", sizes, terms, given[:, rows])
    logs = model.given[0] + model.given[1:] @ given + model.added.predict(x)
    return typical * np.clip(np.exp(logs), LEAST_VARIANCE_RATIO, np.sqrt(MOST_VARIANCE_RATIO))


class _InArm(NamedTuple):
    """On the outcome's scale."""

    quantiles: Floats  # at every row of the sample
    sparsities: Floats  # likewise: the inverse densities there, and zero well inside a heap
    residuals: Floats  # level - 1{Y <= q}, at the arm's own rows


def _in_arm(sample: Sample, arm: int, location: Floats, latent: _Latent, level: float) -> _InArm:
    """``location`` is the arm's mean on the latent scale, at every row."""
    x, rows, data = sample.covariates, sample.arms[arm], arm_regression(sample, arm)
    data = replace(data, weights=data.normalized(data.weights))
    weights, n, intervals = data.weights, data.n_rows, latent.intervals[:, rows]
    none, noise = Terms(Dictionary.of(data.x, weights, data.counts)), level * (1 - level)

    def missed(q: Floats, given: Floats | None = None) -> TermModel:
        residuals = level - _below(intervals, q[rows])
        residuals /= np.sqrt(data.mean(residuals**2))
        return select_terms("gaussian", replace(data, y=residuals), none, given, cells=True)

    def standardised(q: Floats, unit: Floats) -> Floats:
        return (intervals - q[rows]) / unit[rows]

    # A model that the data do not ask for would lift a few extreme rows off a heap by chance.
    q, price = np.full(len(x), _quantile(intervals, weights, level)), 2 * np.log(n)
    varies = weights @ missed(q).fitted ** 2 > price
    design, scale = np.ones((1, len(x))), np.ones(len(x))
    if varies:
        center = standard(location, sample.weights * rows, np.inf)
        bends = np.unique(data.quantiles(center[rows], [1 / 3, 2 / 3]))
        given = np.vstack([center, np.maximum(center - bends[:, None], 0)])
        scale = _spread(replace(data, y=data.y - location[rows]), none, given, x, rows)
        design = np.vstack([design, given, scale / data.mean(scale[rows])])
        q = location + scale * _quantile(standardised(location, scale), weights, level)
    sparsity = scale * _sparsity(standardised(q, scale), weights, level, n)
    precision = data.mean(scale[rows]) / scale
    # The smoothing of He, Pan, Tan and Zhou, whose bias is of second order.
    window = np.array([[-1], [1]]) * np.sqrt(noise) * (len(design) / n) ** 0.4

    def refitted(design: Floats, q: Floats) -> Floats:
        scaled, smoothed = design * precision, standardised(q, sparsity) + window
        return q + sparsity * (
            _quantile_regression(scaled[:, rows], smoothed, weights, level) @ scaled
        )

    q = refitted(design, q)
    if varies and len(terms := missed(q, design[1:, rows]).added.terms):
        q = refitted(design := np.vstack([design, terms.columns(x)]), q)
    gram = weighted_gram((design * precision)[:, rows], weights) + TERM_RIDGE * np.eye(len(design))
    leverage = quadratic_forms(design * precision, np.asarray(np.linalg.inv(gram), dtype=float))
    own = (level - _below(standardised(q, sparsity) + window, 0.0)) * sparsity[rows]
    q[rows] -= np.minimum(data.per_copy(weights) * leverage[rows], 0.5) * own  # without its own row

    # The map back has corners, so its slope is taken across the error that q may have.
    # A constant may be wrong by twice the largest standard deviation that would go unseen.
    error = sparsity * np.sqrt(noise * (leverage if varies else 4 * price / n))
    slopes = (latent.outcome(q + error) - latent.outcome(q - error)) / (2 * error)
    off_heaps = weights * ((slopes[rows] > 0) + 1e-3)
    sparsity = scale * _sparsity(standardised(q, scale), off_heaps, level, n)
    return _InArm(latent.outcome(q), slopes * sparsity, level - _below(intervals, q[rows]))


def _quantiles(sample: Sample, method: Steps, level: float, propensities: Floats) -> list[_InArm]:
    """They are given the modifiers alone. ``propensities``, (arms, n), balance any controls."""
    weights, latent = sample.weights, _Latent.of(sample)
    if sample.has_controls:
        weights = weights / np.maximum((propensities * sample.arms).sum(axis=0), PROPENSITY_BOUND)
        weights = sample.normalized(weights)
    # Far outliers would set the first fit, although they do not move the quantile.
    tails, y = [min(TAIL, level / 4), 1 - min(TAIL, (1 - level) / 4)], latent.intervals.mean(axis=0)
    x, y = (
        np.ascontiguousarray(sample.modifiers),
        np.clip(y, *weighted_quantiles(y, weights, tails)),
    )
    plain = replace(sample, outcome=y, covariates=x, weights=weights, groups=None)
    none = Terms(Dictionary.of(x, weights, sample.counts))
    means = model_outcomes(plain, method, Settings(None, "known"), none, {})
    # As a regressor, a held-out mean would give away its row's own residual.
    locations = (fit.predict(x) + means.shared.predict(x) for fit in means.fits)
    return [_in_arm(plain, arm, each, latent, level) for arm, each in enumerate(locations)]


def _on_heap(sample: Sample) -> Bools:
    """Elsewhere a quantile plus noise is never a value that was observed."""
    return np.isin(sample.outcome, sample.as_observed.outcome)


class Quantile(Difference):
    is_doubly_robust = False

    def __init__(self, level: float) -> None:
        self._level = level

    def check(self, sample: Sample, method: Steps, settings: Settings) -> None:
        if settings.scale == "ratio":
            raise ValueError(
                "quantile= gives differences. For a ratio of quantiles, take the outcome's log: "
                "the exponential of the effect is then that ratio."
            )
        if any(basis is not None for basis in settings.outcome_basis):
            raise ValueError("outcome_basis describes means, so it cannot go with quantile=.")
        if len(np.unique(sample.outcome)) < FEWEST_OUTCOMES:
            raise DataError(
                f"quantile= needs an outcome with at least {FEWEST_OUTCOMES} distinct values. For "
                "this one, fit a share, as in I(y > 0), or use distribution_effects()."
            )
        beyond = min(self._level, 1 - self._level) * min(map(sample.count, sample.arms))
        if beyond < MIN_ARM_ROWS:
            raise DataError(
                f"quantile={self._level:g} leaves about {beyond:.0f} rows of an arm beyond it, and "
                f"needs {MIN_ARM_ROWS}. Ask for a quantile nearer the median, or use more rows."
            )

    def first_step(
        self, sample: Sample, method: Steps, settings: Settings, given: Given
    ) -> tuple[Sample, FirstStep]:
        propensities = model_propensities(sample, method, settings.propensity, given)
        fits = _quantiles(sample, method, self._level, propensities.values)
        outcome = np.empty(len(sample.outcome))
        for rows, fit in zip(sample.arms, fits, strict=True):
            outcome[rows] = fit.quantiles[rows] + fit.sparsities[rows] * fit.residuals
        sample = sample.transformed(outcome)
        models = ArmModels.of(sample, method, settings, given, propensities)
        if sample.groups is not None:  # whose means are net of the fixed effects
            return sample, models
        # On a heap that outcome has no noise, so its mean needs no model.
        means = [
            np.where(fit.sparsities > 0, mean, fit.quantiles)
            for fit, mean in zip(fits, models.means, strict=True)
        ]
        return sample, replace(models, means=np.array(means))

    def impute(
        self, sample: Sample, method: Steps, settings: Settings, nuisances: Nuisances
    ) -> Imputed:
        """A row on a heap has no noise, but a smooth fit is no nearer its effect than the others'.
        So it is weighted as if it had the usual noise, lest such rows outweigh the rest."""
        imputed, scores = method.impute(sample, settings, nuisances), nuisances.row_scores
        noisy, dictionary = ~_on_heap(sample), nuisances.dictionary
        if noisy.all() or not noisy.any() or method.name != "robust":
            return imputed
        usual = sample.among(noisy).mean(np.abs(scores.residuals[noisy]))
        variance = relative_variance(sample, np.where(noisy, scores.residuals, usual), dictionary)

        def weighted(response: Response, kind: str) -> Response:
            weights = precision_weights(kind, sample, scores, variance)[0]
            return replace(response, weights=weights)

        robust = response = weighted(imputed.response, imputed.name)
        if imputed.doubly_robust is not imputed.response:
            robust = weighted(imputed.doubly_robust, default_imputation(sample, nuisances.scores))
        return replace(imputed, response=response, doubly_robust=robust)

    def remarks(self, data: ModelData, nuisances: Nuisances, average: Average) -> Remarks:
        sample = data.sample
        if sample.count(on_heap := _on_heap(sample)) < MIN_ARM_ROWS:
            return Remarks()
        heaps = " or ".join(f"{value:g}" for value in np.unique(sample.outcome[on_heap])[:3])
        note = (
            f"For {counted(sample.count(on_heap))}, the {self._level:g} quantile of their arm lies "
            f"inside a heap of outcomes equal to {heaps}. Where both arms' quantiles lie in one "
            "heap, the effect is exactly 0 whatever the treatment does to other outcomes. "
            "Predictions smooth over a heap's edge. See distribution_effects(), or try another "
            "quantile."
        )
        return Remarks(notes=[note])
