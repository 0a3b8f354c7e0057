"""The default fit recovers known effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from cateformula import CATE, cate, datasets
from cateformula._methods.fit import Fit
from cateformula._methods.robust import Robust
from cateformula._regression.series import search as series_search
from cateformula.exceptions import ExtrapolationWarning
from tests.support.simulation import coverage, formula, rmse, simulate

THREE = "bwt ~ smoke | visits + educ + age"
SEVEN = THREE + " + first_baby + alcohol + first_trimester + prior_death"


@pytest.mark.parametrize("model", [THREE, SEVEN])
def test_pennsylvania_average_effect(model):
    """The effect barely varies, so least squares agrees to a third of a standard error."""
    data = datasets.pennsylvania()
    res, ols = cate(model, data), smf.ols(model.replace("|", "+"), data).fit()
    assert res.nobs == 3754
    assert res.ate().params["ATE"] == pytest.approx(ols.params["smoke"], abs=9)
    assert res.ate().bse["ATE"] == pytest.approx(27, abs=3)


@pytest.mark.parametrize("order", [range(1, 11), range(10, 0, -1)])
@pytest.mark.parametrize(
    ("simulator", "indices"),
    [(datasets.simulate_m1, [[1, 1, 1]]), (datasets.simulate_m2, [[1, 0, 1], [0, 1, 0]])],
)
def test_the_papers_subspaces_are_recovered(simulator, indices, order):
    res = cate("y ~ a | " + " + ".join(f"x{j}" for j in order), simulator(500, seed=1))
    truth = np.pad(np.array(indices, float).T, ((0, 7), (0, 0)))
    basis = res.basis.loc[[f"x{j}" for j in range(1, 11)]].to_numpy()
    assert res.dim == len(indices)
    assert np.sum((basis @ np.linalg.pinv(basis) - truth @ np.linalg.pinv(truth)) ** 2) < 1e-4


def test_a_constant_effect_has_dimension_zero_and_the_summary_says_so():
    data = simulate(lambda d: 1.0, baseline=lambda d: d.x1 + (d.x2 + d.x3) ** 2)
    res = cate(formula(), data)
    text = " ".join(res.summary().as_text().split())
    assert res.dim == 0 and res.basis.shape == (5, 1) and res.predict().std() < 0.05
    assert "No evidence that it does" in text and "not supported by the data" in text
    assert rmse(res, data) < 0.15


def test_a_given_dimension_predicts_from_its_indices_alone():
    data = simulate(lambda d: (d.x1 + d.x3) * (d.x2 + 1))
    res = cate(formula(), data, dim=2)
    rows = data[res.basis.index].head(20)
    moved = rows + np.linalg.svd(res.basis.T)[2][res.dim :].sum(axis=0)
    assert res.dim == 2
    np.testing.assert_array_equal(res.basis.loc[res.anchors], np.eye(2))
    np.testing.assert_allclose(res.indices(rows), rows @ res.basis)
    np.testing.assert_allclose(res.predict(moved), res.predict(rows), atol=1e-9)
    for name, value in res.params.items():
        index, column = name.split(".")
        assert res.basis.loc[column, index] == value


def test_four_indices_on_request_and_honest_intervals_without():
    data = simulate(
        lambda d: d.x1**2 + np.abs(2 * d.x2) + np.cos(2 * d.x3) + np.sin(2 * d.x4), 2000
    )
    capped, free = cate(formula(), data), cate(formula(), data, max_dim=5)
    assert (capped.dim, free.dim) == (3, 4)
    assert "max_dim=3" in str(capped.summary())
    assert rmse(capped, data) < 0.6 * rmse(cate(formula(), data, dim=3), data)
    assert coverage(capped, data) > 0.9


def test_a_few_columns_are_found_among_sixty():
    data = simulate(lambda d: d.x7 - d.x41, p=60)
    res = cate(formula(60), data)
    assert set(res.basis.index1.abs().nlargest(2).index) == {"x7", "x41"}
    assert rmse(res, data) < 0.6 * rmse(cate(formula(60), data, shrink=False, dim=1), data)


def test_intervals_cover_over_repeated_samples():
    samples = [simulate(lambda d: np.abs(d.x1 + d.x3), n=600, seed=seed) for seed in range(10)]
    assert 0.9 < np.mean([coverage(cate(formula(), data), data) for data in samples]) < 0.99


def test_heavy_tailed_noise_is_not_taken_for_heterogeneity():
    dims = []
    for seed in range(10):
        data = simulate(lambda d: 1.0, seed=seed, noise=0)
        noise = np.random.default_rng(seed + 99).standard_t(2.5, 1000) * np.exp(0.7 * data.x3)
        dims.append(cate(formula(), data.assign(y=data.y + noise)).dim)
    assert sum(dims) <= 1


def test_one_binary_modifier_gives_the_two_group_effects():
    data = simulate(lambda d: 1.0 + (d.x3 > 0), n=2000, baseline=lambda d: 0).eval("g = x3 > 0")
    prediction = cate("y ~ a | g", data).get_prediction({"g": [False, True]})
    cells = data.groupby(["a", "g"]).y
    errors = np.hypot(cells.sem()[0], cells.sem()[1])
    np.testing.assert_allclose(
        prediction.predicted_mean, cells.mean()[1] - cells.mean()[0], atol=0.01
    )
    # Doubts about the dimension and the patterns add a little, even where two cells are all.
    assert (prediction.se_mean / errors).between(0.95, 1.1).all()


def test_controls_are_averaged_out_whatever_they_do_to_the_propensity():
    rng, data = np.random.default_rng(0), simulate(lambda d: d.x1, n=8000)
    a = rng.random(8000) < expit(-1 - data.x5.clip(-2, 2))
    data = data.assign(a=a, y=data.x5 + a * (data.x1 + data.x5) + rng.normal(size=8000))
    res = cate("y ~ a | x1 + x2 | x5", data)
    assert list(res.basis.index) == ["x1", "x2"]
    assert rmse(res, data) < 0.1  # overlap weights would be off by 0.35


def test_sampling_weights_recover_the_population():
    rng, data = np.random.default_rng(0), simulate(lambda d: d.x1, n=6000)
    gain = rng.normal(size=6000)
    data = data.assign(y=data.y + data.a * gain, w=np.where(gain > 0, 1, 4))
    data = data[rng.random(6000) < 1 / data.w]
    weighted = cate(formula(), data, weights="w")
    assert rmse(weighted, data) < 0.2 < 0.4 < rmse(cate(formula(), data), data)
    np.testing.assert_allclose(cate(formula(), data, weights=data.w * 50).bse, weighted.bse, 1e-6)


def test_copies_of_a_row_add_nothing_once_they_are_clustered():
    data = simulate(lambda d: d.x1 + d.x3, n=600).rename_axis("person").reset_index()
    once, copies = cate(formula(), data), pd.concat([data] * 4, ignore_index=True)
    clustered = cate(formula(), copies, cluster="person")
    ratio = clustered.get_prediction(data).se_mean.mean() / once.get_prediction().se_mean.mean()
    assert clustered.dim == 1 and 0.85 < ratio < 1.15
    np.testing.assert_allclose(clustered.ate().bse, once.ate().bse, rtol=0.05)
    np.testing.assert_allclose(clustered.bootstrap().bse[:6], once.bootstrap().bse[:6], rtol=0.25)


def test_starting_on_a_subsample_reaches_the_same_fit(monkeypatch):
    data = simulate(lambda d: np.sin(d.x1 + d.x3), n=12_000)
    quick = cate(formula(), data).get_prediction()
    monkeypatch.setattr(series_search, "START_ROWS", 10**9)
    difference = quick.predicted_mean - cate(formula(), data).predict()
    assert 0 < np.sqrt(np.mean((difference / quick.se_mean) ** 2)) < 0.2


def test_an_index_too_faint_for_a_subsample_is_found():
    res = cate(formula(), simulate(lambda d: 0.04 * (d.x2 + d.x4), n=60_000))
    assert res.dim == 1 and set(res.basis.index1.abs().nlargest(2).index) == {"x2", "x4"}


def test_one_wild_covariate_value_does_not_spoil_the_rest():
    data = simulate(lambda d: 2 * np.tanh(d.x3 + d.x4), n=2000)
    data.loc[0, "x3"] = 1e4
    res = cate(formula(), data)
    assert np.sqrt(np.mean((res.predict() - data.tau).iloc[1:] ** 2)) < 0.3
    assert res.ate().bse.iloc[0] < 0.1


@pytest.mark.parametrize("effect", [lambda d: 1.0, lambda d: d.x1])
def test_extrapolation_warns_and_widens_the_interval(effect):
    data = simulate(effect)
    res = cate(formula(), data)
    with pytest.warns(ExtrapolationWarning, match="1 of 2 rows"):
        errors = res.get_prediction(data.head(2).assign(x1=[0, 12])).se_mean
    assert errors[1] > 5 * errors[0]


@pytest.mark.parametrize("imputation", ["regression", "aipw", "ipw", "matching", "unreduced"])
def test_every_imputation_works_with_the_default_smoother(imputation):
    data = simulate(lambda d: 2 * d.x3, p=3)
    res = cate(formula(3), data, imputation=imputation)
    assert res.dim == 1 and rmse(res, data) < 0.5 and coverage(res, data) > 0.7


def test_arrays_give_the_same_fit_as_a_formula():
    data = simulate(lambda d: d.x1 + d.x3)
    res = CATE(data.y.to_numpy(), data.a.to_numpy(), data.filter(like="x").to_numpy()).fit()
    pd.testing.assert_series_equal(res.params, cate(formula(), data).params)


def test_a_rare_outcome_does_not_pull_the_effect_toward_low_risk_rows():
    rng, data = np.random.default_rng(0), simulate(lambda d: expit(d.x3 - 4.5), n=10_000)
    res = cate(formula(), data.assign(y=rng.random(10_000) < (1 + data.a) * data.tau))
    assert res.predict().mean() == pytest.approx(data.tau.mean(), rel=0.4)
    assert coverage(res, data) > 0.85


@pytest.mark.parametrize("imputation", [None, "regression"])
def test_bootstrap_refits_draw_what_cold_ones_would(imputation, monkeypatch):
    data = simulate(lambda d: d.x1 + d.x3, baseline=lambda d: d.x2 * (d.x4 + 1))
    res = cate(formula(), data, imputation=imputation)
    warm = res.bootstrap(4, refit=True)
    monkeypatch.setattr(Fit, "resume", Fit.rerun)
    gaps = (warm.draws - res.bootstrap(4, refit=True).draws).iloc[:, :6] / warm.bse.iloc[:6]
    # Only outcome models that have no first-order effect start from the fit's.
    assert gaps.to_numpy().any() == (imputation is None)
    assert np.sqrt(np.mean(gaps.to_numpy() ** 2)) < 0.2


def test_held_out_refits_take_no_start_from_the_fit(monkeypatch):
    res = cate(formula(), simulate(lambda d: d.x1 + d.x3))
    starts, search = [], Robust.search

    def spy(self, data, guidance):
        starts.append(guidance.start is not None)
        return search(self, data, guidance)

    monkeypatch.setattr(Robust, "search", spy)
    res.rate(folds=2)
    assert starts and not any(starts)
    res.bootstrap(2, refit=True)
    assert starts[-3:] == [True, True, False]  # both arms, and never the effect
