"""What every estimand must do, under every kind of sampling."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cateformula import CATEResults
from tests.support.estimands import ESTIMANDS, NOT_TAKEN, SAMPLINGS, study

pytestmark = pytest.mark.filterwarnings("ignore::cateformula.exceptions.CateFormulaWarning")
DATA = study()
NEW = DATA.head(12)
QUESTIONS = {
    "summary": lambda res: res.summary().tables[0].select_dtypes("number").iloc[:, :2],
    "treated": lambda res: res.ate("treated").bse,
    "overlap": lambda res: res.ate("overlap").bse,
    "gate": lambda res: res.gate("kind").bse,
    "subgroups": lambda res: res.subgroups(["kind"]).bse,
    "projection": lambda res: res.projection().bse,
    "spread": lambda res: res.spread().conf_int(),
    "importance": lambda res: res.importance().pvalues,
    "means": lambda res: res.means().bse,
    "outcomes": lambda res: res.predict_outcomes(NEW),
    "quantiles": lambda res: res.quantile_effects([0.5]).bse,
    "balance": lambda res: res.overlap().balance,
    "sensitivity": lambda res: res.sensitivity().bounds,
    "curve": lambda res: res.curve(points=5),
    "bootstrap": lambda res: res.bootstrap(5).draws.iloc[:, :2],
    "gates": lambda res: res.gates(2, folds=2).bse,
    "rate": lambda res: res.rate(folds=2).bse,
    "policy": lambda res: res.policy(folds=2).bse,
}


@cache
def fitted(estimand, sampling):
    return ESTIMANDS[estimand](DATA, False, **SAMPLINGS[sampling])


def crossed(turn):
    """Each estimand meets each sampling. A plain run takes one sampling for each, which rotates
    from estimand to estimand and from test to test; ``-m exhaustive`` takes the rest."""
    cases = []
    for k, estimand in enumerate(ESTIMANDS):
        taken = [each for each in SAMPLINGS if (estimand, each) not in NOT_TAKEN]
        for j, sampling in enumerate(taken):
            marks = () if j == (k + turn) % len(taken) else pytest.mark.exhaustive
            cases.append(pytest.param(estimand, sampling, marks=marks))
    return pytest.mark.parametrize(("estimand", "sampling"), cases)


def is_ratio(res):
    return "ratio" in res.ate().summary().as_text().lower()


def effects(res, new=NEW):
    """The predictions and then the average, each with its standard error, a ratio's as logs."""
    prediction, average = res.get_prediction(new), res.ate()
    values = np.append(prediction.predicted_mean, average.params)
    errors = np.append(prediction.se_mean, average.bse)
    return np.array([np.log(values), errors / values] if is_ratio(res) else [values, errors])


def assert_close(found, expected, share):
    """Within this share of a standard error."""
    assert np.abs((found - expected) / expected[1]).max() < share


@crossed(0)
def test_swapping_rescaling_and_reordering_change_nothing(estimand, sampling):
    def changed(data):
        kind = data.kind.map({"p": "s", "q": "q", "r": "r"})  # so the reference level is another
        return data.assign(y=10 * data.y, x=3 - 2 * data.x, kind=kind)

    res, shuffled = fitted(estimand, sampling), changed(DATA).sample(frac=1, random_state=0)
    other = ESTIMANDS[estimand](shuffled, True, **SAMPLINGS[sampling])
    unit = 1 if is_ratio(res) else 10
    assert_close(effects(other, changed(NEW)) / [[-unit], [unit]], effects(res), 0.05)


@pytest.mark.parametrize("estimand", [e for e in ESTIMANDS if (e, "counts") not in NOT_TAKEN])
def test_counts_equal_copies(estimand):
    copied = ESTIMANDS[estimand](DATA.loc[DATA.index.repeat(DATA.copies)], False)
    assert copied.nobs == fitted(estimand, "counts").nobs
    assert_close(effects(copied), effects(fitted(estimand, "counts")), 0.15)


@crossed(1)
def test_rows_left_out_cannot_move_a_refit(estimand, sampling, monkeypatch):
    """The bootstrap is made to refit as rankings do, since it lets the test choose the rows."""
    res, options = fitted(estimand, sampling), SAMPLINGS[sampling]
    monkeypatch.setattr(type(res._fit), "resume", type(res._fit).rerun)
    left_out = DATA.village >= 45
    kept = {"clusters": np.arange(60) < 45, "counts": ~left_out.repeat(DATA.copies)}
    multipliers = np.tile(1.0 * kept.get(sampling, ~left_out), (2, 1))
    moved = DATA.assign(y=DATA.y + 3 * left_out * DATA.a * (4 + DATA.z))
    other = ESTIMANDS[estimand](moved, False, **options)
    first, second = (
        each.bootstrap(2, at=NEW, refit=True, multipliers=multipliers).draws
        for each in (res, other)
    )
    shared = [name for name in first if name.startswith(("effect at", "AT"))]
    assert_allclose(first[shared], second[shared], rtol=1e-6)
    assert not np.allclose(effects(other), effects(res), rtol=0.01)


def answers(res):
    found = {}
    for name, ask in QUESTIONS.items():
        try:
            found[name] = np.asarray(ask(res), dtype=float)
        except ValueError as refusal:
            found[name] = str(refusal)
    return found


@crossed(2)
def test_questions_answer_or_give_their_reason_and_a_saved_fit_agrees(estimand, sampling, tmp_path):
    res = fitted(estimand, sampling)
    res.save(tmp_path / "fit")
    loaded = CATEResults.load(tmp_path / "fit")
    assert_allclose(effects(loaded), effects(res))
    assert str(loaded.summary()) == str(res.summary())
    found = answers(loaded)
    refused = {name: text for name, text in found.items() if isinstance(text, str)}
    assert not refused.keys() & {"summary", "gate", "subgroups", "projection", "spread", "curve"}
    for name, answer in found.items():
        # The package's reasons are whole sentences, which NumPy's errors are not.
        assert answer.endswith(".") if name in refused else np.isfinite(answer).all(), (
            name,
            answer,
        )
    assert_allclose(found["gate"], QUESTIONS["gate"](res))
