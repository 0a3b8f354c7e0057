"""The patterns' covariance, against enumerating every pattern at every size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cateformula import cate
from cateformula._regression.combined import layers, weighing
from cateformula._regression.combined.evidence import Evidence
from cateformula._regression.combined.patterns import Pattern
from cateformula._tuning import LAYER_CHANCE, N_SIZES, PLAIN_SIZE, SMALLEST_SIZE
from tests.support.simulation import formula, simulate

# Four orthonormal features on 100 rows. The first two are the slopes, and the last is quiet.
ESTIMATES, ROBUST, LEFT = np.array([0.3, -0.2, 0.25, 0.1]), np.array([1.5, 2, 3, 0.2]), 0.8
PATTERNS = [
    Pattern(np.array([0, 1]), 0.5, np.array([1.0, 0.5])),
    Pattern(np.array([2]), 0.3, np.ones(1)),
    Pattern(np.array([3]), 0.2, np.ones(1)),
]
# A lone feature's is the log mean of the variances without and with it. None is below the pooled.
ERRORS = np.array([1.5, 2, 3 * (1 - LEFT) / -np.log(LEFT), 1]) / 100
SIZES = SMALLEST_SIZE * 4.0 ** np.arange(N_SIZES)


def prior_variances(pattern, size):
    variances = np.zeros(4)
    variances[pattern.features] = size * pattern.variances * ERRORS[pattern.features]
    return variances


def one_pattern(estimates, patterns=PATTERNS):
    """Given that one is there: its Bayes factor against none, its mean and its second moments."""
    odds, means, seconds = [], [], []
    for pattern in patterns:
        for size in SIZES:
            prior = prior_variances(pattern, size)
            present, absent = (
                stats.norm.pdf(estimates, 0, np.sqrt(ERRORS + v)) for v in (prior, 0)
            )
            share = pattern.probability / sum(each.probability for each in patterns)
            odds.append(share * size**-0.5 / np.sum(SIZES**-0.5) * np.prod(present / absent))
            kept = prior / (prior + ERRORS)
            means.append(kept * estimates)
            seconds.append(np.outer(means[-1], means[-1]) + np.diag(kept * ERRORS))
    return sum(odds), np.average(means, 0, odds), np.average(seconds, 0, odds)


@pytest.mark.parametrize("is_constant", [False, True])
def test_intervals_allow_for_the_posterior_and_for_one_pattern_more(monkeypatch, is_constant):
    monkeypatch.setattr(layers, "MOST_LAYERS", 1)  # the posterior of one layer is exact
    gram = 100 * np.eye(4)
    evidence = Evidence(gram, 100 * ESTIMATES, gram, gram * ROBUST, np.full(4, LEFT), 1, 100)
    found = layers.fit_layers(PATTERNS, evidence, is_constant)

    factor, mean, second = one_pattern(ESTIMATES)
    present = special.expit(np.log(factor) + special.logit(LAYER_CHANCE))
    mean, covariance = present * mean, present * second - present**2 * np.outer(mean, mean)
    assert_allclose(found.mean, mean)
    assert_allclose(found.covariance, covariance, atol=1e-12)
    left = 1 - mean / ESTIMATES  # the share of one more that the found patterns would not take up
    cautious = covariance + np.outer(left, left) * one_pattern(ESTIMATES - mean)[2]
    if is_constant:  # and for what shrinking took off the slopes, if there are any
        factor, plain = one_pattern(ESTIMATES, PATTERNS[:1])[0], SIZES[PLAIN_SIZE]
        prior = prior_variances(PATTERNS[0], plain) * np.array([1, 1, 0, 0])
        lost = (ESTIMATES - mean) * prior / (prior + ERRORS)
        cautious += factor / (1 + factor) * np.outer(lost, lost)
    assert_allclose(found.cautious, cautious, atol=1e-12)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_a_fit_gives_its_patterns_robust_variances_and_keeps_the_cautious_result(
    monkeypatch, cluster
):
    calls = []

    def recorded(patterns, evidence, is_constant):
        calls.append((evidence, is_constant, layers.fit_layers(patterns, evidence, is_constant)))
        return calls[-1][2]

    monkeypatch.setattr(weighing, "fit_layers", recorded)
    data = simulate(lambda d: 1.0, n=300, p=2).assign(g=np.arange(300) // 3)
    res = cate(formula(2), data, cluster=cluster)
    combination = res._fit.stages.smoothed.combination
    constant, weights = combination.members[0], res.imputation_weights.to_numpy()
    evidence, _, posterior = [call for call in calls if call[1]][-1]
    assert res.dim == 0 and constant.covariance is posterior.cautious

    columns = combination.patterns.columns(data[["x1", "x2"]].to_numpy()).T
    errors = (res.imputed_effects.to_numpy() - constant.fit.y_center) / constant.fit.y_scale
    scores = (columns - np.average(columns, 0, weights)) * (weights * errors)[:, None]
    scores = scores.reshape(100, 3, -1).sum(axis=1) if cluster else scores
    assert_allclose(evidence.raw_variance, scores.T @ scores, atol=1e-6)
