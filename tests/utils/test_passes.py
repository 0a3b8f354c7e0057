"""Long data: threads change nothing, the bar moves, and the shortcuts lose nothing."""

import signal
import threading

import numpy as np
import pytest

from cateformula import cate, cate_arms, cate_dose, index_regression
from cateformula._inference import sandwich
from cateformula._tuning import START_ROWS
from cateformula._utils import passes
from cateformula._utils.counts import at_ranks
from cateformula._utils.progress import STEPS, Progress
from cateformula._utils.row_order import Parts
from tests.support.simulation import formula, simulate

N = 45_000


@pytest.fixture(scope="module")
def data():
    return simulate(lambda d: d.x1 + d.x3, n=N, p=3)


def answers(data, **options):
    res = cate(formula(3), data, **options)
    prediction = res.get_prediction(data.sort_index().head(50))
    return np.array([prediction.predicted_mean, prediction.se_mean])


@pytest.fixture(scope="module")
def serial(data):
    return answers(data)


def test_threads_give_identical_numbers(data, serial):
    np.testing.assert_array_equal(answers(data, n_jobs=2), serial)
    options = {"absorb": np.arange(N) % 300, "cluster": np.arange(N) % 900}
    np.testing.assert_array_equal(answers(data, n_jobs=3, **options), answers(data, **options))


def test_long_fits_do_not_depend_on_the_order_of_the_rows(data, serial):
    np.testing.assert_allclose(answers(data.sample(frac=1, random_state=0)), serial, rtol=1e-5)


def test_errors_from_some_units_are_those_from_all(data, serial, monkeypatch):
    monkeypatch.setattr(sandwich, "VARIANCE_UNITS", N)
    exact = answers(data)
    assert (exact[1] != serial[1]).any()
    np.testing.assert_allclose(serial, exact, rtol=0.05)


def test_thinning_keeps_large_units_and_the_total():
    sizes = np.random.default_rng(0).pareto(1.0, 50_000)
    copies = sandwich.thinned(sizes, 2000)
    assert (copies[np.argsort(sizes)[-10:]] == 1).all() and np.count_nonzero(copies) <= 2000
    assert copies @ sizes == pytest.approx(sizes.sum(), rel=0.01)


@pytest.mark.parametrize("faint", ["0.06 * (x2**2 - 1)", "0.06 * (x1**2 - 1) * x2"])
def test_a_faint_index_that_only_all_the_rows_show_is_found(data, faint):
    rng = np.random.default_rng(1)
    data = data.assign(**{name: rng.normal(size=N) for name in ("x1", "x2", "x3")})
    data["y"] = data.a * data.eval(f"x1 + {faint}") + rng.normal(size=N)
    assert cate(formula(3), data)._fit.stages.effect.criteria.argmin() == 2


def test_parts_spread_over_tied_rows():
    group = np.repeat([0.0, 1, 5], [30_000, 15_000, 5000])
    rows, _ = Parts(group[:, None], None).of(2500)
    sizes = np.unique(group[rows], return_counts=True)[1]
    np.testing.assert_allclose(sizes, [1500, 750, 250], rtol=0.2)


@pytest.mark.parametrize("kind", ["standard_normal", "standard_cauchy", "poisson"])
def test_order_statistics_are_exact(kind):
    values, ranks = 1.0 * getattr(np.random.default_rng(0), kind)(size=N), [N - 1, 0, 7, 9000]
    np.testing.assert_array_equal(at_ranks(values, ranks, None), np.sort(values)[ranks])


@pytest.mark.parametrize("fit", [cate, cate_arms, cate_dose])
def test_the_bar_moves_steadily(data, fit, monkeypatch):
    places, move = [], Progress._move_to
    monkeypatch.setattr(Progress, "_move_to", lambda *both: places.append(both[1]) or move(*both))
    more = {cate: 0, cate_arms: data.index % 3 == 0, cate_dose: np.sin(data.index)}[fit]
    fit(formula(3), data.assign(a=data.a + more))
    steps = np.diff([0, *places, 1])
    assert steps.min() >= 0 and steps.max() < 0.25
    assert len(np.unique(np.rint(STEPS * np.array(places)))) > 100


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_fit_and_its_threads(data, n_jobs, monkeypatch):
    blocks, alone = [], passes._alone

    def interrupting(function, block):
        blocks.append(block)
        if len(blocks) == 100:
            signal.raise_signal(signal.SIGINT)
        return alone(function, block)

    monkeypatch.setattr(passes, "_alone", interrupting)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cate(formula(3), data, n_jobs=n_jobs)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(blocks) < 110
    assert not any(thread.name.startswith("cateformula") for thread in threading.enumerate())


def test_work_on_the_same_columns_is_done_once_a_fit_and_never_outlives_them():
    calls = []

    def total(x):
        calls.append(x.shape)
        return x.sum()

    with passes.fitting(10, 1, False):
        for value in (1.0, 2.0):  # the second array may well take the first one's address
            x = np.full((10, 3), value, order="F")
            found = [passes.once_a_fit(total, each) for each in (x, x[:, :3], x[:, :2])]
            assert found == [30 * value, 30 * value, 20 * value]
            del x
    assert calls == [(10, 3), (10, 2)] * 2


def test_an_outcome_model_that_passes_over_a_dimension_ends_where_a_full_search_does():
    data = simulate(lambda d: 0.0, n=24_000, p=4, baseline=lambda d: (d.x1 + d.x3) * (d.x2 + 1))
    quick = cate(formula(4), data).outcome_models[1]
    full = index_regression("y ~ x1 + x2 + x3 + x4", data[data.a == 1])
    assert quick.dim == full.dim == 2
    inside = data[data.a == 1].head(500)
    assert np.sqrt(np.mean((quick.predict(inside) - full.predict(inside)) ** 2)) < 0.01


def test_an_outlier_among_the_few_rows_that_start_a_search_is_no_index():
    data = simulate(lambda d: 0.0, n=40_000, p=3, baseline=lambda d: 30 * d.x1)
    treated = data[data.a == 1]
    few = treated.iloc[Parts(treated[["x1", "x2", "x3"]].to_numpy(), None).of(START_ROWS)[0]]
    data.loc[few.x2.idxmax(), "y"] += 200
    model = cate(formula(3), data).outcome_models[1]
    full = index_regression("y ~ x1 + x2 + x3", data[data.a == 1])
    assert model.dim == full.dim == 1
    assert ((model.params - full.params).abs() < 0.2 * full.bse).all()


def test_rare_events_get_a_model_of_their_noise_on_long_data():
    data = simulate(lambda d: 0.0, n=N, p=3)
    data["y"] = 1.0 * (np.random.default_rng(1).random(N) < 0.001 * np.exp(data.x2))
    response = cate(formula(3), data)._fit.stages.imputed.response
    precision = response.weights / response.even_weights
    assert np.corrcoef(np.log(precision), data.x2)[0, 1] < -0.8
