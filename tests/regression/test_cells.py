"""Cells grow on a histogram, yet their cuts fall between the right two rows."""

import numpy as np
import pytest

from cateformula._regression.base import Regression
from cateformula._regression.terms.cells import CellSearch, as_steps
from cateformula._regression.terms.dictionary import Dictionary, Terms

N = 3000


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: x[0] > 0.123,
        lambda x: x[1] < -2.6,  # about a dozen rows
        lambda x: (x[0] > 0.123) & (x[1] < 0.456) & (x[2] >= 1),
        lambda x: x[3] == 0,  # the rare value of a dummy
        lambda x: (x[3] == 0) & (x[0] > 0),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_cell_is_recovered_row_for_row(rule, sign):
    rng = np.random.default_rng(0)
    x = np.array([*rng.normal(size=(2, N)), rng.poisson(1, N), rng.random(N) > 0.01])
    y, ones = rule(x) + 0.01 * rng.normal(size=N), np.ones(N)
    data = Regression(sign * x.T, y, ones)
    search = CellSearch(data, Terms(Dictionary.of(data.x, ones)))
    found = as_steps(search.promising(y - y.mean(), ones, np.empty(0, int))).columns(data.x) > 0.5
    assert any((inside == rule(x)).all() or (inside != rule(x)).all() for inside in found)
