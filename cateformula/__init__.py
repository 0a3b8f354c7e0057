"""Conditional average treatment effects from a formula, by double dimension reduction."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from cateformula import datasets, exceptions
    from cateformula._model.cate import CATE, CATEResults, cate
    from cateformula._model.index_regression import index_regression
    from cateformula._model.panel import DiDResults, cate_did
    from cateformula._model.several import ArmsResults, DoseResults, cate_arms, cate_dose
    from cateformula._results.comparison import table
    from cateformula._results.index_results import IndexResults

    __version__: str

__all__ = [
    "CATE",
    "ArmsResults",
    "CATEResults",
    "DiDResults",
    "DoseResults",
    "IndexResults",
    "cate",
    "cate_arms",
    "cate_did",
    "cate_dose",
    "datasets",
    "exceptions",
    "index_regression",
    "table",
]

# Each is loaded when it is first used, so that a script waits only for what it needs.
_HOMES = {
    "_model.cate": ("CATE", "CATEResults", "cate"),
    "_model.index_regression": ("index_regression",),
    "_model.panel": ("DiDResults", "cate_did"),
    "_model.several": ("ArmsResults", "DoseResults", "cate_arms", "cate_dose"),
    "_results.comparison": ("table",),
    "_results.index_results": ("IndexResults",),
}


def _load(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version(__name__)
    if name in ("datasets", "exceptions"):
        return _import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


if not _TYPE_CHECKING:  # a type checker would then accept any name
    __getattr__ = _load
