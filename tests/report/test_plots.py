import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cateformula._report.diagnostic_plots import plot_dimensions, plot_draws
from cateformula._report.plots import plot_surface
from tests.support.post_host import Host, simulate

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

HOST = Host(simulate())
DRAWS = pd.DataFrame(np.random.default_rng(0).standard_t(2, (500, 2)), columns=["$a_$", "b"])


@pytest.fixture
def ax():
    pyplot.close("all")  # other tests may have left figures
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("draw", "label"),
    [
        (lambda ax: HOST.ate().plot(ax=ax), "Effect of d on y"),
        (lambda ax: HOST.gate("k").plot(ax=ax), "k"),
        (lambda ax: HOST.gates().plot(ax=ax), "Quantile"),
        (lambda ax: HOST.projection("a + C(k)").plot("a", ax=ax), "a (at k = 2)"),
        (lambda ax: HOST.projection("C(k)").plot(ax=ax), "k"),
        (lambda ax: HOST.projection("a + b").plot(ax=ax), "Effect of d on y"),
        (lambda ax: HOST.rate().plot(ax=ax), "Share treated"),
        (lambda ax: HOST.policy().plot(ax=ax), "Rise in y"),
        (lambda ax: HOST.overlap().plot(ax=ax), "Propensity score: chance that d = 1"),
        (lambda ax: HOST.overlap().plot("balance", ax=ax), "Standardised"),
        (lambda ax: plot_dimensions(pd.Series([3, 1, 2]), 1, ylabel="CV", ax=ax), "Number"),
    ],
)
def test_plots_use_the_given_axes_and_leave_settings_alone(draw, label, ax):
    settings = dict(matplotlib.rcParams)
    assert draw(ax) is ax
    ax.figure.canvas.draw()
    assert ax.get_xlabel().startswith(label)
    assert dict(matplotlib.rcParams) == settings
    assert len(pyplot.get_fignums()) == 1


def test_the_drawn_curve_is_the_projection(ax):
    projection = HOST.projection("bs(a, df=4)")
    x, y = projection.plot(ax=ax).lines[0].get_data()
    assert_allclose(y, projection.predict({"a": x}))


def test_surface_takes_the_first_index_along_rows(ax):
    first, second = np.linspace(0, 1, 5), np.linspace(2, 3, 7)
    effects = np.add.outer(first, second)
    effects[0, 0] = np.nan
    plot_surface(first, second, effects, np.ones((3, 2)), labels="uv", effect_label="e", ax=ax)
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_xlabel()) == ((0, 1), (2, 3), "u")


def test_draws_fill_a_grid_or_one_panel(ax):
    figure = plot_draws(DRAWS, DRAWS.median(), DRAWS.std())
    figure.canvas.draw()
    assert len(figure.axes) == 2
    assert "draws out of view" in figure.axes[0].get_xlabel()
    assert plot_draws(DRAWS[["b"]], DRAWS.median(), DRAWS.std(), ax=ax) is ax
    with pytest.raises(ValueError, match="one panel"):
        plot_draws(DRAWS, DRAWS.median(), DRAWS.std(), ax=ax)


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"cateformula\[plot\]"):
        HOST.ate().plot()


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys; from cateformula import *; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
