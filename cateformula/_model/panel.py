"""Difference in differences: what users call, and the results that they get back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from cateformula._data import ModelData, capture_environment
from cateformula._data.panel import read_panel
from cateformula._methods.fit import Fit
from cateformula._methods.shared import SharedFit
from cateformula._model.cate import CATEResults
from cateformula._model.plan import read_plan
from cateformula._results.panel import PanelFamily
from cateformula._utils.checks import check_count, check_workers, keywords, refuse_unknown
from cateformula._utils.messages import check_choice
from cateformula._utils.passes import fitting

_OWN_MODELS = "Each cohort and period has its own models, which are always the default ones."
_REASONS = {
    "absorb": "Comparing changes takes out the effects of units and periods. For a trend in each "
    "group, name the groups as controls, after a second |.",
    "freq_weights": "Each unit needs rows of its own. To weigh units, use weights=.",
    "method": "The paper's method has no panels.",
    "scale": "Trends are parallel on one scale. For relative effects, take the outcome's log.",
    "quantile": "Parallel trends identify effects on the mean alone.",
    "trim": "Leave units out with subset=.",
    **dict.fromkeys(("propensity", "outcome_learner", "imputation"), _OWN_MODELS),
}


class DiDResults(PanelFamily):
    """The effects on a panel's treated units. Made by :func:`cate_did` or :meth:`load`."""

    def _results_of(self, data: ModelData, fit: Fit) -> CATEResults:
        return CATEResults(data, fit, self._anchors, self._n_jobs, self._progress)

    def contrast(self, event_time: int | None = None) -> CATEResults:
        """How the effect varies between treated units, given the modifiers.

        Parameters
        ----------
        event_time : int, optional
            The number of periods since treatment began, from 0. By default all treated periods
            are pooled, less the effect's growth with event time, so that units which have been
            treated for longer do not seem to gain more.

        Returns
        -------
        CATEResults
            With a row for each unit. Its averages, groups and rules describe the treated units.

        Examples
        --------
        >>> from causaldata import castle
        >>> from cateformula import cate_did
        >>> states = castle.load_pandas().data
        >>> did = cate_did("l_homicide ~ post | poverty", states, unit="sid", time="year")
        >>> len(did.contrast(event_time=0).predict({"poverty": [10, 15]}))
        2
        """
        return self._over(event_time)


def cate_did(
    formula: str,
    data: Any,
    *,
    unit: Any,
    time: Any,
    comparison: Literal["not_yet", "never"] = "not_yet",
    anticipation: int = 0,
    subset: Any = None,
    missing: Literal["drop", "raise", "indicator"] = "drop",
    treated: Any = None,
    weights: Any = None,
    cluster: Any = None,
    eval_env: Any = 0,
    dim: int | None = None,
    max_dim: int = 3,
    anchor: str | Sequence[str] | None = None,
    shrink: bool | None = None,
    labels: Mapping[str, str] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> DiDResults:
    """Estimate a treatment's effects from a panel, by doubly robust differences in differences.

    Without treatment, units with the same covariates are assumed to have had parallel trends.

    Parameters
    ----------
    formula : str
        ``"outcome ~ on | modifiers | controls"``, where ``on`` is 1 from a unit's first treated
        period. Each covariate is taken at its first known value before treatment. The controls may
        be left out, and so may the modifiers if no contrast is wanted.
    data : DataFrame or mapping
        With a row for each unit in each period in which it is seen.
    unit, time : str or array_like
        The units' identifiers, and the periods: numbers, dates or an ordered categorical.
    comparison : {"not_yet", "never"}
        Compare with all units that are not yet treated, or only with those that never are.
    anticipation : int
        The number of periods before treatment in which units may already respond to it.
    subset, missing, treated, eval_env : optional
        The rows and how to read them, as for :func:`cate`.
    weights : str or array_like, optional
        Sampling weights, taken for each unit as its covariates are.
    cluster : str or array_like, optional
        Groups of units that may be dependent. By default, errors are clustered by unit.
    dim, max_dim, anchor, shrink : optional
        The indices of each contrast, as for :func:`cate`.
    labels, seed, n_jobs, progress : optional
        As for :func:`cate`.
    **unknown
        Any other option raises a ``TypeError`` that says what to use instead.

    Returns
    -------
    DiDResults

    Examples
    --------
    >>> from causaldata import castle
    >>> from cateformula import cate_did
    >>> did = cate_did("l_homicide ~ post", castle.load_pandas().data, unit="sid", time="year")
    >>> round(float(did.ate().params.iloc[0]), 2)
    0.02
    """
    for name in sorted(unknown.keys() & _REASONS.keys()):
        raise TypeError(f"cate_did() has no option {name!r}. {_REASONS[name]}")
    refuse_unknown(unknown, keywords(cate_did), "cate_did")
    check_choice("comparison", comparison, ("not_yet", "never"))
    check_count("anticipation", anticipation, 0)
    check_workers(n_jobs, progress)
    environment = capture_environment(eval_env, 1)
    model, names = read_panel(
        formula, data, unit, time, anticipation, eval_env=environment,
        subset=subset, missing=missing, treated=treated, weights=weights, cluster=cluster,
    )  # fmt: skip
    with fitting(model.sample.extra["path"].size, n_jobs, progress):
        plan = read_plan(
            model, environment,
            dim=dim, max_dim=max_dim, anchor=anchor, shrink=shrink, labels=labels, seed=seed,
        )  # fmt: skip
        design = names | {"comparison": comparison, "anticipation": int(anticipation)}
        settings = replace(
            plan.settings, propensity="flexible", design="panel", design_options=design
        )
        shared = SharedFit.of(model.sample, plan.method, settings, plan.given)
        results = DiDResults(plan.data, shared, plan.anchors, (), n_jobs, progress)
        results._warn()
    return results


DiDResults.__module__ = "cateformula"  # which its pickles name, since this module is free to move
