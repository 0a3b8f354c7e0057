"""A script loads only what it uses, and the package still looks whole."""

import pickle
import subprocess
import sys

import pytest

import cateformula


def loaded_by(script):
    listing = f"{script}\nimport sys\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", listing], text=True).split())


def test_a_plain_fit_with_intervals_loads_no_slow_library():
    loaded = loaded_by(
        "from cateformula import cate, datasets\n"
        "cate('bwt ~ smoke | visits + educ + age', datasets.pennsylvania()).get_prediction()"
    )
    assert "scipy.special" in loaded
    assert not loaded & {"joblib", "scipy.optimize", "scipy.stats", "statsmodels", "matplotlib"}


def test_submodules_and_the_version_need_no_import_of_their_own():
    script = (
        "import cateformula as c; c.exceptions.DataError, c.datasets.simulate_m1, c.__version__"
    )
    assert "cateformula._model.cate" not in loaded_by(script)


def test_every_public_name_is_listed_and_no_other_is_invented():
    assert {*cateformula.__all__, "__version__"} <= set(dir(cateformula))
    with pytest.raises(AttributeError, match="no attribute 'cates'"):
        _ = cateformula.cates


@pytest.mark.parametrize("name", [each for each in cateformula.__all__ if "Results" in each])
def test_pickles_name_the_public_home_of_a_class(name):
    assert pickle.dumps(getattr(cateformula, name), 0).startswith(f"ccateformula\n{name}".encode())
