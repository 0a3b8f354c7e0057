"""Weights that favour the rows whose imputed effects are least noisy."""

from dataclasses import replace

import numpy as np

from cateformula._data.sample import Sample
from cateformula._estimator.scores import Scores
from cateformula._regression.base import Regression
from cateformula._regression.standardize import robust_scaling
from cateformula._regression.terms.dictionary import Dictionary, Terms
from cateformula._regression.terms.glm import fit_glm
from cateformula._regression.terms.selection import select_terms
from cateformula._tuning import LEAST_VARIANCE_RATIO, MOST_VARIANCE_RATIO, PLAIN_ROWS, VARIANCE_CLIP
from cateformula._utils.clusters import recode
from cateformula._utils.linalg import away_from_zero
from cateformula._utils.row_order import Parts
from cateformula._utils.types import Floats, Ints


def relative_variance(sample: Sample, residuals: Floats, dictionary: Dictionary) -> Floats:
    """A log-linear model of the noise variance; constant unless the data show otherwise."""
    # Absolute residuals are far steadier than squares under heavy tails.
    sizes = np.abs(residuals)
    typical = sample.mean(sizes)
    if typical == 0:
        return np.ones(len(sizes))
    data = Regression.on(sample, sample.covariates, sizes / typical + 1e-3)
    arms = sample.arms[1:] - np.average(sample.arms[1:], 1, sample.counts)[:, None]
    rows: slice | Ints = slice(None)
    # Differences in noise that a part cannot show are too small to gain any precision. It must be
    # the larger the more the sizes vary, as they do with rare events.
    needed = PLAIN_ROWS * max(sample.mean((data.y - 1) ** 2), 1)
    if (part := Parts(data.x, data.counts).of(needed)) is not None:
        data, rows = data.take(*part), part[0]
        data, arms = replace(data, clusters=recode(sample.clusters, rows)), arms[:, rows]
    terms = select_terms("gamma", data, Terms(dictionary), arms).added
    if not len(terms.terms):
        return np.ones(len(sizes))
    logs = terms.predict(sample.covariates)
    logs -= sample.mean(logs)
    # The variance is the square of a scale, but in proportion to it for rare events and spikes.
    design = np.vstack([np.ones(len(data.y)), arms, logs[rows]])
    squares = (sizes[rows] / typical) ** 2 + 1e-6
    start = np.log(np.average(squares, weights=data.counts)) * np.eye(len(design))[0]
    power = np.clip(fit_glm("gamma", design, squares, data.weights, start)[-1], 0, 2)
    return np.exp(np.clip(power * logs, np.log(LEAST_VARIANCE_RATIO), np.log(MOST_VARIANCE_RATIO)))


def default_imputation(sample: Sample, scores: Scores) -> str:
    """Residual weights follow the controls, which changes the target to the rows that overlap.
    That is still better than a target for which the data have no rows."""
    return "aipw" if sample.has_controls and not scores.extrapolated else "residual"


def precision_weights(
    kind: str, sample: Sample, scores: Scores, variance: Floats
) -> tuple[Floats, Floats]:
    """With this model of the noise, and without. Both include the sampling weights.

    Their mean given the covariates depends on the modifiers alone, which keeps the target.
    """

    def precision(noise: Floats) -> Floats:
        if kind == "residual":
            return away_from_zero(scores.treatment_residual) ** 2 / noise
        if kind in ("aipw", "ipw"):
            noise = noise * scores.weight_variance
        if not sample.has_controls:
            return 1 / noise
        z = robust_scaling(sample.modifiers, sample.weights, sample.counts).apply(sample.modifiers)
        design = np.vstack([np.ones(len(noise)), np.clip(z, -VARIANCE_CLIP, VARIANCE_CLIP)])
        scaled, start = noise / np.average(noise, weights=sample.counts), np.zeros(len(design))
        return np.exp(-fit_glm("gamma", design, scaled, sample.weights, start, len(z)) @ design)

    even = sample.weights * precision(np.ones(len(variance)))
    return even if (variance == 1).all() else sample.weights * precision(variance), even
