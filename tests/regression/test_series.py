"""The default smoother against an all-pairs Gaussian process, and against brute force."""

import itertools

import numpy as np
import pytest
from scipy import stats

from cateformula._regression.base import Guidance, Regression
from cateformula._regression.series.features import coarse_series
from cateformula._regression.series.link import LinkPrior, Moments, solve_link, update_prior
from cateformula._regression.series.search import SeriesSearch
from cateformula._utils.row_order import canonical_order


def features_of(series, u):
    out = np.empty((series.size, u.shape[1]))
    series.fill(u, out)
    return out


def all_pairs_kernel(u, v, level, decay, waves, reach):
    """The prior covariance of the link, written from docs/method.md with plain cosines."""

    def wave(k, w):
        return np.cos(k * (np.pi / 2 - np.arctan(w / 2.5)))

    d, scale = len(u), np.exp(level)
    kernel = 1e3 + scale[0] * u.T @ v + scale[1] * (u.T @ v) ** 2 / 2
    for axis, k in itertools.product(range(d), range(1, waves + 1)):
        weight = scale[2 + axis] * np.exp(-decay[2 + axis] * (k - 1))
        kernel += weight * np.outer(wave(k, u[axis]), wave(k, v[axis]))
    for ks in itertools.product(range(reach + 1), repeat=d):
        if np.count_nonzero(ks) > 1 and np.linalg.norm(ks) <= reach:
            weight = scale[-1] * np.exp(-decay[-1] * (np.linalg.norm(ks) - np.sqrt(2)))
            left, right = (np.prod([wave(k, w[j]) for j, k in enumerate(ks)], 0) for w in (u, v))
            kernel += weight * np.outer(left, right)
    return kernel


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_link_is_the_all_pairs_gaussian_process(dim):
    rng, series, noise = np.random.default_rng(dim), coarse_series(dim), 0.3
    u, new = rng.normal(size=(dim, 200)), rng.normal(size=(dim, 9))
    y, weights = np.sin(u.sum(axis=0)) + rng.normal(size=200), rng.uniform(0.5, 1.5, 200)
    prior = LinkPrior(rng.normal(-1, 1, series.n_groups), rng.uniform(0.2, 1, series.n_groups))
    features = features_of(series, u)
    moments = Moments(
        (features * weights) @ features.T, features @ (weights * y), weights @ y**2, 200
    )
    link = solve_link(moments, prior.variances(series), noise)

    settings = prior.level, prior.decay, series.waves, series.reach
    marginal = all_pairs_kernel(u, u, *settings) + np.diag(noise / weights)
    expected = all_pairs_kernel(new, u, *settings) @ np.linalg.solve(marginal, y)
    np.testing.assert_allclose(link.coefficients @ features_of(series, new), expected, atol=1e-6)
    deviance = link.residual_sum / noise + link.roughness + link.log_determinant
    deviance += np.log(2 * np.pi * noise / weights).sum()
    assert deviance == pytest.approx(-2 * stats.multivariate_normal(cov=marginal).logpdf(y))


def test_tuning_raises_the_marginal_likelihood():
    rng, series = np.random.default_rng(0), coarse_series(1)
    u = rng.normal(size=(1, 500))
    y = np.sin(3 * u[0]) + 0.3 * rng.normal(size=500)
    features = features_of(series, u)
    moments = Moments(features @ features.T, features @ y, y @ y, 500)
    prior, deviances = LinkPrior.diffuse(series), []
    for _ in range(8):
        link = solve_link(moments, prior.variances(series), 0.09)
        deviances.append(link.residual_sum / 0.09 + link.roughness + link.log_determinant)
        prior = update_prior(series, prior, link)
    assert deviances[-1] < deviances[0] - 50
    assert np.std(link.coefficients @ features - np.sin(3 * u[0])) < 0.07


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5])
def test_gradient_matches_finite_differences_far_into_the_tails(dim):
    rng, series = np.random.default_rng(dim), coarse_series(dim)
    u, coefficients = 4 * rng.normal(size=(dim, 40)), rng.normal(size=series.size)
    gradient = series.fill(u, np.empty((series.size, 40)), coefficients)
    for axis, nudge in enumerate(1e-6 * np.eye(dim)[..., None]):
        change = features_of(series, u + nudge) - features_of(series, u - nudge)
        np.testing.assert_allclose(gradient[axis], coefficients @ change / 2e-6, atol=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_steepness_is_the_mean_squared_slope(dim):
    rng, series = np.random.default_rng(dim), coarse_series(dim)
    u, coefficients = rng.normal(size=(dim, 40_000)), rng.normal(size=series.size)
    gradient = series.fill(u, np.empty((series.size, 40_000)), coefficients)
    expected = (gradient**2).mean(axis=1)
    np.testing.assert_allclose(series.steepness @ coefficients @ coefficients, expected, rtol=0.05)


@pytest.mark.parametrize(("size", "tolerance"), [(1, 1e-6), (5, 0.25)])
def test_leave_one_out_matches_solving_without_the_row_or_cluster(size, tolerance):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(150, 3)), rng.uniform(0.5, 2, 150)
    units = np.arange(150) % (150 // size)
    y = np.sin(x[:, 0] + x[:, 1]) + 0.2 * rng.normal(size=150)[units]
    data = Regression(x, y, weights, units if size > 1 else None)
    search = SeriesSearch(data, Guidance())
    fit = [search.fit(dim) for dim in (0, 1)][1]
    features, residuals = fit.features(x), data.y - fit.predict(x)
    shortcut, weights = fit.leave_one_out(data), weights / weights.mean()
    expected = fit.predict(x)
    for row in range(150):
        kept = units != units[row]
        system = (features[:, kept] * weights[kept]) @ features[:, kept].T + fit.penalty()
        move = np.linalg.solve(system, -features[:, ~kept] @ (weights * residuals)[~kept])
        expected[row] += move @ features[:, row]
    assert np.std(shortcut - expected) < tolerance * np.std(fit.predict(x) - expected)


def test_canonical_order_depends_on_content_alone():
    rng = np.random.default_rng(0)
    x, shuffle = rng.normal(size=(500, 4)), rng.permutation(500)
    changed = (x * [3, -1e6, 0.01, 1] + 7)[shuffle][:, ::-1]
    np.testing.assert_array_equal(shuffle[canonical_order(changed)], canonical_order(x))


def test_canonical_order_spreads_tied_rows():
    group = np.repeat([0.0, 1, 5], [3000, 1500, 500])
    first = group[canonical_order(group[:, None])[:1000]]
    np.testing.assert_allclose([np.mean(first == k) for k in (0, 1, 5)], [0.6, 0.3, 0.1], atol=0.04)
