"""The user's own learners, in scikit-learn's style."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cateformula import cate
from cateformula.exceptions import DataError, DoubtfulInputWarning, StorageError
from tests.support.studies import assert_covers, blocked, confounded, estimate, reloaded, text

DATA, FORMULA = confounded(600), "y ~ t | x + z"


class Line:
    """Least squares, which needs no scikit-learn. Its copies report to the same log."""

    def __init__(self):
        log = self.log = []
        self.report = lambda *entry: log.append(entry)

    def fit(self, x, y, sample_weight=None):
        root = np.sqrt(np.ones(len(y)) if sample_weight is None else sample_weight)
        design = np.column_stack([np.ones(len(x)), x]) * root[:, None]
        self.slopes, self.seen = (
            np.linalg.lstsq(design, y * root, rcond=None)[0],
            (x, sample_weight),
        )
        return self

    def predict(self, x):
        values = self.slopes[0] + x @ self.slopes[1:]
        self.report(*self.seen, x, values)
        return values


class Chance(Line):
    def predict_proba(self, x):
        values = np.clip(self.predict(x), 0.05, 0.95)
        return np.column_stack([1 - values, values])


class Constant:
    def __init__(self, value):
        self.value = value

    def fit(self, x, y):
        return self

    def predict(self, x):
        return np.full(len(x), self.value)


def rows_of(x, data=DATA):
    return data.set_index("x").loc[x[:, 0]]


def test_scores_are_those_of_the_learners_held_out_predictions():
    learner = Line()
    res = cate(FORMULA, DATA, outcome_learner=learner, propensity="p")
    means = np.full((2, len(DATA)), np.nan)
    for train, _, test, values in learner.log:
        (arm,) = set(rows_of(train).t)
        assert not set(train[:, 0]) & set(test[:, 0])
        means[arm, DATA.set_index("x").index.get_indexer(test[:, 0])] = values
    y, t, p = DATA.y, DATA.t, DATA.p
    scores = means[1] - means[0] + t * (y - means[1]) / p - (1 - t) * (y - means[0]) / (1 - p)
    assert_allclose(res.scores(), scores)
    assert_allclose(estimate(res.ate()), [scores.mean(), scores.sem()])
    assert not hasattr(learner, "slopes")


def test_clusters_stay_whole_and_weights_are_passed_on():
    data, learners = DATA.assign(g=DATA.index % 50), (Line(), Chance())
    cate(
        FORMULA, data, cluster="g", weights="w", outcome_learner=learners[0], propensity=learners[1]
    )
    assert [len(learner.log) for learner in learners] == [10, 5]
    for train, weights, test, _ in learners[0].log + learners[1].log:
        assert not set(rows_of(train, data).g) & set(rows_of(test, data).g)
        assert_allclose(weights, rows_of(train).w / data.w.mean())


def test_a_pipeline_takes_the_weights_at_its_last_step():
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    piped, plain = (
        cate(FORMULA, DATA, weights="w", propensity="p", outcome_learner=learner).scores()
        for learner in (make_pipeline(StandardScaler(), LinearRegression()), Line())
    )
    assert_allclose(piped, plain, atol=1e-8)


@pytest.mark.parametrize("wrapper", ["search", "searched pipeline", "piped search", "vote"])
def test_wrappers_pass_the_weights_on(wrapper):
    pytest.importorskip("sklearn")
    from sklearn.ensemble import VotingRegressor
    from sklearn.linear_model import LinearRegression
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline

    learner = {
        "search": GridSearchCV(LinearRegression(), {}, cv=2),
        "searched pipeline": GridSearchCV(make_pipeline(LinearRegression()), {}, cv=2),
        "piped search": make_pipeline(GridSearchCV(LinearRegression(), {}, cv=2)),
        "vote": VotingRegressor([("line", LinearRegression())]),
    }[wrapper]
    wrapped, plain = (
        cate(FORMULA, DATA, weights="w", propensity="p", outcome_learner=each).scores()
        for each in (learner, Line())
    )
    assert_allclose(wrapped, plain, atol=1e-8)


def test_stacks_are_judged_by_what_they_can_do_once_fitted():
    pytest.importorskip("sklearn")
    from sklearn.ensemble import StackingClassifier, StackingRegressor
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.neighbors import KNeighborsRegressor
    from sklearn.svm import SVC

    stack = StackingRegressor([("ridge", Ridge()), ("near", KNeighborsRegressor())], cv=2)
    chance = StackingClassifier([("logit", LogisticRegression())], cv=2)
    with pytest.warns(DoubtfulInputWarning, match=r"outcome_learner, or a part.*unweighted"):
        res = cate(FORMULA, DATA, weights="w", outcome_learner=stack, propensity=chance)
    assert_covers(res.ate(), 1 + np.average(DATA.x, weights=DATA.w))
    with pytest.raises(TypeError, match="predict_proba"):
        cate(FORMULA, DATA, propensity=StackingClassifier(chance.estimators, SVC(), cv=2))


def test_a_learner_of_counts_is_told_what_absorbing_does():
    learner = pytest.importorskip("sklearn.linear_model").PoissonRegressor()
    data = blocked().assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(d.x)))
    with pytest.raises(DataError, match=r"absorb=.*may be negative"):
        cate("y ~ t | x", data, absorb="block", outcome_learner=learner)


def test_a_learner_that_takes_no_weights_warns():
    with pytest.warns(DoubtfulInputWarning, match="fitted unweighted"):
        cate(FORMULA, DATA, weights="w", outcome_learner=Constant(0.0))


def test_random_learners_follow_the_seed():
    trees = pytest.importorskip("sklearn.ensemble")
    regressor = trees.RandomForestRegressor(5, min_samples_leaf=10)
    classifier = trees.RandomForestClassifier(5, min_samples_leaf=60)
    first, again, other = (
        cate(FORMULA, DATA, outcome_learner=regressor, propensity=classifier, seed=seed)
        for seed in (1, 1, 2)
    )
    assert_array_equal(first.scores(), again.scores())
    assert_array_equal(first.predict(), again.predict())
    assert not np.allclose(first.scores(), other.scores())
    assert regressor.random_state is None
    assert_covers(first.ate(), 1 + DATA.x.mean())


def test_a_learner_that_plainly_misses_is_blended_with_the_default():
    blind, right = (cate(FORMULA, DATA, outcome_learner=each) for each in (Constant(0.0), Line()))
    assert "so the two are blended" in text(blind)
    assert "blended" not in text(right)
    value, error = estimate(right.ate())
    assert_allclose(estimate(blind.ate()), [value, error], atol=error / 2)


def test_learners_work_with_absorbed_effects():
    res = cate("y ~ t | x", blocked(), absorb="block", outcome_learner=Line(), propensity=Chance())
    assert_covers(res.ate(), 1)
    assert res.ate().bse.iloc[0] < 0.15


class Failing(Line):
    def fit(self, x, y):
        raise ValueError("too few leaves")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"outcome_learner": Line}, TypeError, r"write Line\(\)"),
        ({"outcome_learner": "forest"}, TypeError, "fit and predict"),
        ({"propensity": Line()}, TypeError, "fit and predict_proba"),
        ({"outcome_learner": Chance()}, ValueError, "needs a 0/1 outcome"),
        ({"outcome_learner": Failing()}, DataError, "failed on a fold.*too few leaves"),
        ({"outcome_learner": Constant(np.nan)}, DataError, "missing or infinite"),
        ({"outcome_learner": Line(), "method": "huang-yang"}, ValueError, "not in the paper"),
        ({"outcome_learner": Line(), "imputation": "regression"}, ValueError, "doubly robust"),
    ],
)
def test_unusable_learners_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        cate(FORMULA, DATA, **options)


def test_a_saved_fit_keeps_the_predictions_but_not_the_learners(tmp_path):
    res = cate(FORMULA, DATA, outcome_learner=Line(), propensity=Chance())
    loaded = reloaded(res, tmp_path)
    # Its refits lean on the learners' predictions, where a live fit's train the learners again.
    live = res.rate(folds=2)
    assert ((loaded.rate(folds=2).params - live.params).abs() < live.bse / 2).all()
    assert_allclose(loaded.ate().params, res.ate().params)
    assert res.sensitivity(benchmarks="z").benchmarks.loc["z", "cf_y"] > 0.5
    with pytest.raises(StorageError, match="refit the learners"):
        loaded.sensitivity(benchmarks="z")


def test_the_package_never_imports_scikit_learn():
    script = """
import sys
from cateformula import cate
from tests.support.studies import confounded

class Zero:
    def fit(self, x, y): pass
    def predict(self, x): return 0 * x[:, 0]
    def get_params(self): return {}

cate("y ~ t | x", confounded(200), outcome_learner=Zero()).summary()
assert "sklearn" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
