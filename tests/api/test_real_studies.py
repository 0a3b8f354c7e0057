"""Observational studies whose answers are known from elsewhere."""

import pandas as pd
import pytest

from cateformula import cate
from cateformula.exceptions import OverlapWarning, SmallSampleWarning
from tests.support.studies import estimate, text

causaldata = pytest.importorskip("causaldata")
pytestmark = pytest.mark.filterwarnings("ignore::cateformula.exceptions.WeakAnchorWarning")
OTHERS = "black + hisp + marr + nodegree + re74 + re75"


@pytest.fixture(scope="module")
def training():
    """The National Supported Work experiment's treated, with controls from a survey."""
    trial, survey = (
        each.load_pandas().data for each in (causaldata.nsw_mixtape, causaldata.cps_mixtape)
    )
    return pd.concat([trial[trial.treat == 1], survey], ignore_index=True)


def test_survey_controls_recover_the_experiment(training):
    with pytest.warns(OverlapWarning):
        res = cate(f"re78 ~ treat | age + educ | {OTHERS}", training)
    on_treated, error = estimate(res.ate("treated"))
    assert on_treated == pytest.approx(1780, abs=200)  # the experiment gives 1,794
    assert 500 < error < 1000
    assert res.ate("overlap").params.iloc[0] == pytest.approx(965, abs=200)
    assert "cannot support an average over everyone" in text(res)
    assert res.ate().pvalues.iloc[0] > 0.05
    assert 0 < res.predict()[training.treat == 1].mean() < 3000


def test_groups_with_few_treated_rows_do_not_look_precise(training):
    with pytest.warns(OverlapWarning):
        res = cate(f"re78 ~ treat | age + educ + {OTHERS}", training)
    with pytest.warns(SmallSampleWarning):
        groups = res.gates()
    noise = training.re78[training.treat == 1].std()
    assert (groups.bse > noise / groups.counts["treated"].clip(lower=1) ** 0.5).all()


def test_quitting_smoking_raises_no_alarm():
    """An OverlapWarning fails the test. Hernan and Robins find a gain of 3.4 to 3.5 kg."""
    data = causaldata.nhefs_complete.load_pandas().data
    res = cate(
        "wt82_71 ~ qsmk | C(sex) + C(race) + age + C(education) + smokeintensity + smokeyrs"
        " + C(exercise) + C(active) + wt71",
        data,
    )
    assert res.ate().params.iloc[0] == pytest.approx(3.45, abs=0.3)
    assert "counterpart" not in text(res)
    assert res.overlap().extreme.empty
