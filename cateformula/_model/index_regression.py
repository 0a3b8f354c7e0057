"""The reduction on its own, as a multi-index regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from cateformula import _data
from cateformula._model.adjustment import with_separate_rows
from cateformula._model.options import check_dim, read_anchors, read_method
from cateformula._regression.base import Guidance
from cateformula._regression.select import reduce
from cateformula._results.index_results import IndexResults, whole_regression
from cateformula._utils.checks import keywords, refuse_unknown
from cateformula._utils.parallel import one_blas_thread


def index_regression(
    formula: str,
    data: Any,
    *,
    method: Literal["robust", "huang-yang"] = "robust",
    dim: int | None = None,
    max_dim: int = 3,
    anchor: str | Sequence[str] | None = None,
    shrink: bool | None = None,
    kernel: str | None = None,
    kernel_order: int | None = None,
    bandwidth: float | None = None,
    dim_penalty: float | None = None,
    subset: Any = None,
    missing: Literal["drop", "raise", "indicator"] = "drop",
    weights: Any = None,
    cluster: Any = None,
    freq_weights: Any = None,
    eval_env: Any = 0,
    **unknown: Any,
) -> IndexResults:
    """Regress an outcome on a few linear indices of the covariates, through a smooth link.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates"``, in patsy's notation.
    data, subset, missing, weights, cluster, freq_weights, eval_env
        The rows and how to read them, as for :func:`cate`.
    method, dim, max_dim, anchor, shrink, kernel, kernel_order, bandwidth, dim_penalty : optional
        How the indices are fitted, as for :func:`cate`.
    **unknown
        Any other option raises a ``TypeError`` that says what to use instead.

    Returns
    -------
    IndexResults

    Examples
    --------
    >>> from cateformula import datasets, index_regression
    >>> index_regression("effect ~ x1 + x2 + x3 + x4", datasets.simulate_m2()).dim
    2
    """
    refuse_unknown(unknown, keywords(index_regression), "index_regression")
    chosen = read_method(
        method, max_dim, shrink, 0, False,
        kernel=kernel, kernel_order=kernel_order, bandwidth=bandwidth, dim_penalty=dim_penalty,
    )  # fmt: skip
    model = _data.regression_from_formula(
        formula, data, eval_env=_data.capture_environment(eval_env, 1),
        subset=subset, missing=missing, weights=weights, cluster=cluster, freq_weights=freq_weights,
    )  # fmt: skip
    if chosen.name != "robust":
        model = with_separate_rows(model, f"method={method!r}")
    if dim is not None:
        dim = check_dim("dim", dim, model.sample.n_modifiers)
    anchors = read_anchors(anchor, dim, model)
    with one_blas_thread():
        reduction = reduce(chosen.search(whole_regression(model), Guidance(dim or 1)), dim, max_dim)
    results = IndexResults(model, replace(reduction, tried=()), chosen, anchors)
    results._warn_if_weak()
    return results
