"""Weigh the fits at each dimension by their evidence: docs/method.md, step 4."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from scipy.special import expit, softmax

from cateformula._regression.base import Regression
from cateformula._regression.combined.combination import Combination, Member
from cateformula._regression.combined.evidence import gather_evidence
from cateformula._regression.combined.layers import Posterior, fit_layers
from cateformula._regression.combined.patterns import Catalogue
from cateformula._regression.combined.prognosis import Prognosis
from cateformula._regression.select import Reduction
from cateformula._regression.series.fit import SeriesFit
from cateformula._tuning import (
    BLEND,
    CONSTANT_ODDS,
    LEAST_MEMBER_WEIGHT,
    NOISE_DROP,
    PATTERN_ROUNDS,
    PLAIN_ROWS,
)
from cateformula._utils.linalg import blocks
from cateformula._utils.passes import by_blocks, sum_over_blocks
from cateformula._utils.row_order import Parts
from cateformula._utils.types import Floats


def _root(offset: float, spread: float) -> float:
    """Of offset + spread tanh(t / 2) + 2 t. From 0, Newton's steps approach it from one side."""
    t = 0.0
    for _ in range(100):
        bend = math.tanh(t / 2)
        t -= (step := (offset + spread * bend + 2 * t) / (spread * (1 - bend**2) / 2 + 2))
        if abs(step) < 1e-12 * (1 + abs(t)):
            break
    return t


def blended_weights(deviances: Floats, distances: Floats) -> Floats:
    """Q-aggregation: minimise w'deviances - BLEND w'distances w / 2 + 2 sum w log w.

    Bayes's weights stake all on a fit that leads by a margin which chance could give. The second
    term credits what a mean gains over fits that lie far apart. It is convex, and solved by
    moving weight between the two fits whose gradients differ most.
    """
    weights = np.full(len(deviances), 1 / len(deviances))
    for _ in range(100):
        gradient = deviances - BLEND * distances @ weights + 2 * np.log(weights)
        pair = [int(np.where(weights > 1e-9, gradient, -np.inf).argmax()), int(gradient.argmin())]
        if gradient[pair[0]] - gradient[pair[1]] < 1e-8:
            break
        mass, apart = weights[pair].sum(), BLEND * distances[pair[0], pair[1]]
        # The gap in gradients as a function of the log odds within the pair.
        fixed = gradient[pair] - 2 * np.log(weights[pair]) + apart * weights[pair[::-1]]
        odds = np.clip(_root(fixed[0] - fixed[1], apart * mass), -30, 30)
        weights[pair] = mass * expit([odds, -odds])
    return weights


def _member(fit: SeriesFit, overlap: Floats, posterior: Posterior, noise: float) -> Member:
    return Member(
        1.0, fit, overlap, posterior.mean, posterior.cautious, posterior.covariance / noise
    )


def _probabilities(deviances: Floats, no_pattern: list[float], criteria: Floats) -> Floats:
    """Patterns beside a fit count towards the dimensions that would best stand for them."""
    of_fits, probabilities = softmax(-deviances / 2), np.zeros(len(deviances))
    for dim, (chance, alone) in enumerate(zip_longest(of_fits, no_pattern, fillvalue=1.0)):
        probabilities[dim] += chance * alone * (1 if dim else CONSTANT_ODDS)
        if len(larger := criteria[max(dim, 1) : len(deviances)]):
            probabilities[max(dim, 1) :] += chance * (1 - alone) * softmax(-larger / 2)
    return probabilities / probabilities.sum() if len(deviances) > 1 else np.ones(1)


def _credit(data: Regression, level: Floats, own: Floats, residuals: Floats, noise: float) -> float:
    """The share of the prognosis's likelihood that is left once no row vouches for itself.

    Only its odds are cut. As a feature, a row's own part would be fitted to that row's noise.
    """
    centre = level @ data.weights / data.n_rows

    def sums(rows: slice) -> Floats:
        centred, weights = level[rows] - centre, data.weights[rows]
        return (
            np.array([centred * residuals[rows], own[rows] * residuals[rows], centred**2]) @ weights
        )

    score, flattery, spread = sum_over_blocks(sums, blocks(len(level)))
    scores = np.array([score, score - flattery])
    fitted, held_out = scores**2 / max(noise * spread, 1e-300)
    return float(np.exp(np.clip((held_out - fitted) / 2, -500, 0)))


def combine(
    data: Regression, reduction: Reduction, prognosis: Prognosis, own: Floats
) -> tuple[Combination, Floats]:
    """Also each dimension's probability. ``own`` is each row's part in its prognosis."""
    data = replace(data, weights=data.normalized(data.weights))
    # Uneven weights, as with a scarce arm, leave a part less information by Kish's factor.
    part = Parts(data.x, data.counts).of(PLAIN_ROWS * data.mean(data.per_copy(data.weights)))
    some = slice(None) if part is None else part[0]
    best, behind = reduction.dim, reduction.criteria - reduction.criteria[reduction.dim]
    # One index more gets no patterns if the search left it too far behind to have any weight.
    fits = [
        fit
        for dim, fit in enumerate(reduction.tried)
        if isinstance(fit, SeriesFit)
        and (dim <= best or behind[dim] < -2 * np.log(LEAST_MEMBER_WEIGHT))
    ]
    y_scale, noise = fits[0].y_scale, fits[best].noise
    residuals = by_blocks(
        lambda rows: (data.y[rows] - [fit.predict(data.x[rows]) for fit in fits]) / y_scale,
        len(fits),
        len(data.y),
    )
    errors, level = residuals[best], prognosis.level(data.x)
    credit = _credit(data, level, own, residuals[0], noise)
    scaling = fits[0].scaling
    catalogue = Catalogue(replace(data, x=scaling.completed(data.x)), prognosis, credit, scaling)
    if best:  # What the indices explain is plain to see, and what they leave may be faint.
        catalogue.admit(residuals[0][some], part)
    # If they leave no term or step, only a cell can be faint, and their residuals will show it.
    searched = None if catalogue.admit(residuals[best]) > 0 else part
    for passes_left in reversed(range(PATTERN_ROUNDS)):
        patterns, prior = catalogue.patterns(y_scale)
        evidence, overlaps = zip(
            *gather_evidence(data, patterns, level, fits, residuals, errors, some), strict=True
        )
        # An index fit already rules no column out.
        first = fit_layers(prior, evidence[0], is_constant=True)
        if not passes_left or first.empty > LEAST_MEMBER_WEIGHT:
            break
        alone = Combination(patterns, (_member(fits[0], overlaps[0], first, noise),))
        rows = slice(None) if searched is None else some
        left = (data.y[rows] - alone.by_member(data.x[rows], level[rows])[0]) / y_scale
        strengths = first.mean**2 * evidence[0].gram.diagonal() / noise
        promise = max(
            catalogue.split(strengths, left if searched is None else residuals[best]),
            catalogue.sharpen(strengths, left, searched),
            catalogue.admit(left, searched),
        )
        # What the patterns explain beyond the best index fit was being counted as noise.
        drop = data.weights[rows] @ left**2 / (data.weights[rows] @ errors[rows] ** 2 + 1e-300)
        fall = min(drop, evidence[0].unexplained[strengths.argmax()])
        if searched is None and fall < NOISE_DROP:
            errors, noise = left, max(noise * drop, 1e-9)
        elif promise < 1:
            break
        searched = None
    posteriors = [
        first,
        *(fit_layers(prior, each, is_constant=False) for each in evidence[1:]),
    ]
    members = [_member(*parts, noise) for parts in zip(fits, overlaps, posteriors, strict=True)]
    # All are judged at one noise variance, but a fit that the search turned down stays behind.
    deviances = np.einsum("kn,kn,n->k", residuals, residuals, data.weights) / noise
    deviances += [fit.complexity for fit in fits]
    deviances[best:] = deviances[best] + behind[best : len(fits)]
    deviances += [p.deviance(e, noise) for p, e in zip(posteriors, evidence, strict=True)]
    ahead = Combination(patterns, tuple(members[: best + 1]))
    values = ahead.by_member(data.x[some], level[some]) / y_scale
    distances = np.array([(values - own) ** 2 @ data.weights[some] for own in values])
    distances *= data.n_rows / data.weights[some].sum() / noise
    # A fit that the search turned down lies far off by its noise alone, which earns it no credit.
    weights = softmax(-deviances / 2)
    weights[: best + 1] = weights[: best + 1].sum() * blended_weights(
        deviances[: best + 1], distances
    )
    # Weights fade to nothing, so that the prediction does not jump where a fit drops out.
    weights = np.maximum(weights - LEAST_MEMBER_WEIGHT, 0)
    kept = (
        replace(m, weight=w) for m, w in zip(members, weights / weights.sum(), strict=True) if w
    )
    deviances = np.append(deviances, deviances[best] + behind[len(fits) : len(reduction.tried)])
    probabilities = _probabilities(deviances, [p.empty for p in posteriors], reduction.criteria)
    return Combination(patterns, tuple(kept)), probabilities
