"""The mean outcome at any dose: an index, plus curves that vary with a few summaries."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cateformula._data.sample import Sample
from cateformula._estimator.settings import Steps
from cateformula._estimator.step1_outcomes.dose.basis import DoseBasis, net_of
from cateformula._estimator.step1_outcomes.dose.propensities import DosePropensities
from cateformula._regression.base import Guidance, Regression
from cateformula._regression.select import Reduction, reduce
from cateformula._regression.terms.dictionary import Dictionary, TermSum
from cateformula._regression.terms.glm import weighted_gram
from cateformula._regression.terms.selection import select_terms
from cateformula._tuning import (
    CONSTANT_VARIANCE,
    DECAY_MEAN,
    FEWEST_KNOTS,
    LAYER_SWEEPS,
    MOST_KNOTS,
    MOST_LEVERAGE,
    NUISANCE_MAX_DIM,
    ROWS_PER_BIN,
    SPARE_KNOTS,
    START_CURVE_VARIANCE,
)
from cateformula._utils.linalg import away_from_zero, blocks, quadratic_forms
from cateformula._utils.passes import begin_stage
from cateformula._utils.ranks import standard
from cateformula._utils.types import Floats, Ints


@dataclass(frozen=True)
class DoseSurface:
    """At dose a, the rows' means are base + [1, shapes(a)]' coefficients summaries.

    Past its reach, a row's mean moves as the average row's does.
    """

    basis: DoseBasis
    base: Floats
    summaries: Floats  # (k, n)
    coefficients: Floats  # (1 + shapes, k)
    reach: Floats  # (2, n): a least and a greatest dose; all doses, except in files of format 2

    def features(self, doses: Floats) -> Floats:
        return np.vstack([np.ones(len(doses)), self.basis.shapes(doses)])

    def _own_part(self, doses: Floats, rows: slice | Ints) -> Floats:
        """What sets these rows' means apart from the average row's, each at its own dose."""
        bends = self.coefficients[:, 1:] @ self.summaries[1:, rows]
        return (self.features(doses) * bends).sum(axis=0)

    def at(self, levels: Floats, rows: slice | Ints = slice(None)) -> Floats:
        """(levels, rows)."""
        features, (low, high) = self.features(levels), self.reach[:, rows]
        own = features.T @ (self.coefficients[:, 1:] @ self.summaries[1:, rows])
        own = np.where(levels[:, None] < low, self._own_part(low, rows), own)
        own = np.where(levels[:, None] > high, self._own_part(high, rows), own)
        return self.base[rows] + own + (self.coefficients[:, 0] @ features)[:, None]


@dataclass(frozen=True)
class DoseOutcome:
    reductions: tuple[Reduction, Reduction]  # of the level, and of the slope in the dose
    shared_terms: TermSum
    optimism: Floats
    tilt: Floats  # each row's slope, less the average one
    surface: DoseSurface
    own_mean: Floats  # held out


def _reduced(method: Steps, data: Regression, least: int) -> tuple[Reduction, Floats]:
    begin_stage(0.4)
    most = max(method.max_dim, NUISANCE_MAX_DIM)
    reduction = reduce(method.search(data, Guidance(least, most)), None, most, least)
    return replace(reduction, tried=()), reduction.fit.leave_one_out(data)


def _chosen_basis(sample: Sample, dose: Floats, y: Floats, design: Floats) -> DoseBasis:
    """A few knots more than Hannan and Quinn's criterion asks for, which leaves little bias.

    Akaike's adds knots where noise bends the curve, and Schwarz's misses real bends. No standard
    error would show either.
    """
    weights, n, criteria = sample.weights, sample.n_rows, []
    sizes = range(FEWEST_KNOTS, int(np.clip(n // ROWS_PER_BIN, FEWEST_KNOTS, MOST_KNOTS)) + 1)
    for size in sizes:
        shapes = DoseBasis.of(dose, weights, size).shapes(dose)
        left = net_of(y[None], np.vstack([shapes, design]), weights, sample.groups)[0]
        criteria.append(
            n * np.log(weights @ left**2 + 1e-300) + 2 * np.log(np.log(n)) * len(shapes)
        )
    return DoseBasis.of(dose, weights, sizes[int(np.argmin(criteria))] + SPARE_KNOTS)


def _remainder(
    features: Floats, summaries: Floats, y: Floats, sample: Sample
) -> tuple[Floats, Floats]:
    """Ridge regression on their products, each summary's ridge by MacKay's fixed point.

    Also the residuals, each without its own row.
    """
    weights, shape = sample.weights, (len(features), len(summaries))
    scale = sample.deviation(y) or 1.0

    def products(rows: slice) -> Floats:
        return (features[:, None, rows] * summaries[:, rows]).reshape(shape[0] * shape[1], -1)

    gram = sum(weighted_gram(products(rows), weights[rows]) for rows in blocks(len(y)))
    cross = ((features * (weights * y / scale)) @ summaries.T).ravel()
    decay = np.exp(-DECAY_MEAN * np.arange(shape[0] - 1))[:, None]
    variances, levels = (
        np.full(shape, CONSTANT_VARIANCE),
        np.full(shape[1] - 1, START_CURVE_VARIANCE),
    )
    for _ in range(LAYER_SWEEPS):
        variances[1:, 1:] = decay * levels
        inverse = np.linalg.inv(gram + np.diag(1 / variances.ravel()))
        coefficients = (inverse @ cross).reshape(shape)
        degrees = (1 - inverse.diagonal().reshape(shape) / variances)[1:, 1:].sum(axis=0)
        levels = (coefficients[1:, 1:] ** 2 / decay).sum(axis=0) / (np.abs(degrees) + 1e-9) + 1e-9
    leverage = np.concatenate([quadratic_forms(products(rows), inverse) for rows in blocks(len(y))])
    kept = 1 - np.minimum(sample.per_copy(weights) * leverage, MOST_LEVERAGE)
    coefficients *= scale
    return coefficients, (y - ((coefficients @ summaries) * features).sum(axis=0)) / kept


def model_dose_outcome(
    sample: Sample,
    method: Steps,
    dictionary: Dictionary,
    propensities: DosePropensities,
    dose_residual: Floats,
    variance: Floats,
) -> DoseOutcome:
    """``dose_residual`` is the dose less its mean given the covariates, with that ``variance``."""
    assert sample.dose is not None
    x, y, dose, weights = sample.covariates, sample.outcome, sample.dose, sample.weights
    lines, shapes = (
        dictionary.scaling.apply(x),
        DoseBasis.of(dose, weights, FEWEST_KNOTS + SPARE_KNOTS).shapes(dose),
    )
    data, given = (
        Regression.on(sample, x, y, weights),
        np.vstack([shapes, lines]),
    )
    rough = select_terms("gaussian", data, propensities.confounders, given, groups=sample.groups)
    curve = rough.given[1 : 1 + len(shapes)] @ shapes
    absorbed = rough.fitted - rough.given[1:] @ given - rough.added.predict(x)
    data = replace(data, y=y - curve - absorbed)

    by_level, held_out = _reduced(method, data, 1)
    left = replace(data, y=data.y - held_out)
    missed = select_terms("gaussian", left, propensities.confounders, cells=True)
    level = absorbed + held_out + missed.fitted
    dose_residual = away_from_zero(dose_residual)
    slopes = replace(
        data,
        y=(left.y - missed.fitted) / dose_residual,
        weights=weights * dose_residual**2 / variance,
    )
    by_slope, tilt = _reduced(method, slopes, 0)
    if not by_slope.dim:
        tilt = np.zeros(len(y))

    begin_stage(1.0)
    basis = _chosen_basis(sample, dose, y - level - tilt * dose_residual, lines)
    # As regressors, held-out values would give away each row's own residual.
    fitted, usual = by_level.fit.predict(x), propensities.summaries[1]
    slope = standard(by_slope.fit.predict(x), weights)
    summaries = np.array([np.ones(len(y)), slope, usual, standard(slope * usual, weights)])
    features = np.vstack([np.ones(len(y)), basis.shapes(dose)])
    coefficients, residuals = _remainder(features, summaries, y - level, sample)
    reach = np.repeat([[dose.min()], [dose.max()]], len(y), axis=1)
    surface = DoseSurface(basis, level, summaries, coefficients, reach)
    # Where the common curve bends, slopes also differ because the rows' doses do.
    bent = propensities.covariance(sample, curve) / propensities.variance(sample)
    tilt = tilt + bent - sample.mean(bent)
    optimism, own_mean = fitted - held_out, y - residuals
    return DoseOutcome((by_level, by_slope), missed.added, optimism, tilt, surface, own_mean)
