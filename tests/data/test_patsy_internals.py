"""If one of these fails, patsy has changed a private name: mend ``patsy_internals.py``."""

import subprocess
import sys

import numpy as np
import patsy
from patsy.builtins import C, Sum

from cateformula._data.formula import patsy_internals


def test_a_stateful_transform_still_names_its_class_and_a_spline_its_knots():
    assert patsy_internals.transform_class(np.log) is None
    kind = patsy_internals.transform_class(patsy.bs)
    assert kind is not None, "patsy no longer sets __patsy_stateful_transform__"
    spline = kind()
    spline.memorize_chunk(np.arange(2.0, 12), df=4)
    spline.memorize_finish()
    assert patsy_internals.outer_knots(spline) == (2, 11)


def test_c_still_keeps_its_arguments():
    assert patsy_internals.marked_categorical([1]) is None
    assert patsy_internals.marked_categorical(C([1], Sum, [1, 2])) == ([1], Sum, [1, 2])


def test_the_parser_still_gives_a_tree():
    assert patsy_internals.operator_tree("(a + f(b))**2") == ("~", ("**", ("+", "a", "f(b)"), "2"))


def test_the_package_imports_without_the_private_names():
    script = """
import patsy, patsy.splines, patsy.categorical
del patsy.splines.BS, patsy.categorical._CategoricalBox
del patsy.standardize.__patsy_stateful_transform__, patsy.bs.__patsy_stateful_transform__
from cateformula import *
"""
    subprocess.run([sys.executable, "-c", script], check=True)
