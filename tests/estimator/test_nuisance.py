"""Propensity scores, selected terms and imputed effects."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.special import expit

from cateformula import cate
from cateformula._data.sample import Sample
from cateformula._estimator.step1_outcomes.pooled import _best_shares
from cateformula._estimator.step2_imputation.from_outcome_models import formula_of
from cateformula._regression.terms.dictionary import Dictionary
from cateformula._regression.terms.glm import fit_glm
from cateformula.exceptions import OverlapWarning
from tests.support.simulation import formula, simulate


@pytest.mark.parametrize("family", ["binomial", "gaussian", "gamma"])
def test_glm_matches_statsmodels(family):
    rng = np.random.default_rng(0)
    design, weights = sm.add_constant(rng.normal(size=(4000, 3))), rng.uniform(0.5, 1.5, 4000)
    eta = design @ [0.2, 0.7, -0.4, 0]
    y, reference = {
        "binomial": ((rng.random(4000) < expit(eta)) * 1.0, sm.families.Binomial()),
        "gaussian": (eta + rng.normal(size=4000), sm.families.Gaussian()),
        "gamma": (rng.exponential(np.exp(eta)), sm.families.Gamma(sm.families.links.Log())),
    }[family]
    expected = sm.GLM(y, design, reference, var_weights=weights).fit().params
    np.testing.assert_allclose(
        fit_glm(family, design.T, y, weights, np.zeros(4)), expected, atol=2e-4
    )


def test_z_statistics_match_the_terms_written_out():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.lognormal(size=3000), rng.integers(0, 3, 3000), rng.normal(size=3000)])
    dictionary, scores = Dictionary.of(x, np.ones(3000)), rng.normal(size=3000)
    terms = dictionary.columns(x, np.arange(dictionary.size))
    used = terms.any(axis=1)
    assert used[6:12].tolist() == [True, True, False, False, False, False]  # three values
    np.testing.assert_allclose(terms[:6] @ terms[:6].T / 3000, np.eye(6), atol=1e-6)
    expected = terms[used] @ scores / np.sqrt(terms[used] ** 2 @ scores**2)
    np.testing.assert_allclose(dictionary.z_statistics(x, scores, None)[used], expected)


def test_imputations_match_their_formulas():
    rng = np.random.default_rng(0)
    y, mu0, mu1 = rng.normal(size=(3, 50))
    a, pi = rng.random(50) < 0.5, rng.uniform(0.1, 0.9, 50)
    sample = Sample(y, a, np.zeros((50, 1)), 1, np.ones(50))
    expected = {
        "regression": np.where(a, y - mu0, mu1 - y),
        "aipw": (a - pi) * (y - (1 - pi) * mu1 - pi * mu0) / (pi * (1 - pi)),
        "ipw": (a - pi) * y / (pi * (1 - pi)),
    }
    for kind, values in expected.items():
        np.testing.assert_allclose(formula_of(kind, sample, pi, 0.0).effects(mu0, mu1), values)


def curved_assignment(baseline):
    rng = np.random.default_rng(1)
    data = simulate(lambda d: 1.0, n=4000)
    chance = expit(0.8 * np.minimum(data.x1**2, 3) - 0.8 + 0.4 * data.x2)
    a = (rng.random(4000) < chance) * 1
    return data.assign(a=a, y=baseline(data) + a + rng.normal(size=4000)), chance


def test_propensity_follows_a_curved_confounder():
    data, chance = curved_assignment(lambda d: d.x1**2)
    assert np.std(cate(formula(), data).propensity - chance) < 0.04
    assert np.std(cate(formula(), data, propensity="logit").propensity - chance) > 0.15


def test_a_plain_logit_is_that_of_statsmodels():
    data, _ = curved_assignment(lambda d: d.x2)
    logit = sm.Logit(data.a, sm.add_constant(data.filter(like="x"))).fit(disp=0).predict()
    np.testing.assert_allclose(
        cate(formula(), data, propensity="logit").propensity, logit, atol=1e-3
    )


@pytest.mark.parametrize("rule", [lambda d: d.x3 > 0, lambda d: d.x3.abs() > 0.7])
def test_separated_arms_warn_with_counts(rule):
    data = simulate(lambda d: 1.0)
    with pytest.warns(OverlapWarning, match=r"Of 1,000 rows, \d+ have a propensity score below"):
        res = cate(formula(), data.assign(a=rule(data)))
    assert np.isfinite(res.get_prediction().se_mean).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_shares_of_the_outcome_models_are_the_best_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(3, 4)) + 2 * rng.normal(size=4)
    products = errors @ errors.T
    best = optimize.minimize(
        lambda s: s @ products @ s, np.full(3, 1 / 3), bounds=[(0, 1)] * 3, tol=1e-12,
        constraints={"type": "eq", "fun": lambda s: s.sum() - 1},
    )  # fmt: skip
    np.testing.assert_allclose(_best_shares(products), best.x, atol=1e-4)
