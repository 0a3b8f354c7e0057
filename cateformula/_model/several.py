"""Several arms and doses: what users call, and the results that they get back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from cateformula._data import ModelData
from cateformula._data.assemble import from_formula
from cateformula._data.formula.environment import capture_environment
from cateformula._data.several import read_arms, read_dose
from cateformula._data.treatment import Reader
from cateformula._estimator.estimands import estimand_of
from cateformula._estimator.settings import DOUBLY_ROBUST
from cateformula._methods.fit import Fit
from cateformula._model.cate import CATEResults
from cateformula._model.inputs import MODEL_OPTIONS
from cateformula._model.options import read_scale
from cateformula._model.plan import read_plan
from cateformula._results.arms import ArmsFamily
from cateformula._results.dose import DoseFamily
from cateformula._results.family import Family, Results
from cateformula._utils.checks import check_workers, keywords, options_of, refuse_unknown
from cateformula._utils.passes import begin_part, fitting

_DOSE_REASONS = {
    "propensity": "A dose's chances are always estimated.",
    "outcome_learner": "A dose's outcome model is always the default one.",
    "trim": "Choose doses that most rows could have had instead: see overlap().",
    "scale": "Pass it to contrast().",
    "quantile": "Quantiles compare arms: cut the dose into arms for cate_arms.",
    **dict.fromkeys(
        ("event", "horizon", "measure"),
        "Censored times are compared between arms: cut the dose into arms for cate_arms.",
    ),
}
_REASONS = {
    "method": "The paper's method has two arms only.",
    "treated": "Name the arm to compare with: reference= in cate_arms, or in contrast().",
    "instrument": "Pass it to cate, whose treatment may then have two values or be a number.",
}


class _OfCATEResults(Family):
    def _results_of(self, data: ModelData, fit: Fit) -> CATEResults:
        return CATEResults(data, fit, self._anchors, self._n_jobs, self._progress)


class ArmsResults(_OfCATEResults, ArmsFamily):
    """The effects of several arms. Made by :func:`cate_arms` or :meth:`load`."""

    def contrast(self, level: Any, reference: Any = None) -> CATEResults:
        """How the effect of one arm against another varies, in the whole sample's population.

        Parameters
        ----------
        level : scalar
            The arm.
        reference : scalar, optional
            The arm to compare it with. By default, the fit's reference.

        Returns
        -------
        CATEResults

        Examples
        --------
        >>> from cateformula import cate_arms, datasets
        >>> arms = cate_arms("bwt ~ cigarettes | age", datasets.pennsylvania(cigarettes=True))
        >>> arms.contrast("11+", "1-5").nobs
        3754
        """
        return self._for_user(self._pair(level, reference))


class DoseResults(_OfCATEResults, DoseFamily):
    """The effects of a dose. Made by :func:`cate_dose` or :meth:`load`."""

    def contrast(self, level: float, reference: float, *, scale: str = "difference") -> CATEResults:
        """How the effect of one dose against another varies.

        Parameters
        ----------
        level, reference : float
            The dose, and the dose to compare it with.
        scale : {"difference", "ratio"}
            How their mean outcomes are compared.

        Returns
        -------
        CATEResults

        Examples
        --------
        >>> from cateformula import cate_dose, datasets
        >>> dose = cate_dose("bwt ~ visits | age", datasets.pennsylvania())
        >>> list(dose.contrast(12, 8).ate().params.index)
        ['ATE']
        """
        shared, levels = self._shared, self._pair(level, reference)
        settings = replace(shared.settings, scale=read_scale(scale), levels=levels)
        estimand_of(shared.sample, settings).check(shared.sample, shared.method, settings)
        return self._for_user(levels, scale)

    def slope(self) -> CATEResults:
        """How the effect of one more unit varies.

        It is the least-squares slope of the outcome in the dose among rows with like covariates:
        where the curve bends, a mean of its derivative over the doses that such rows get.

        Returns
        -------
        CATEResults

        Examples
        --------
        >>> from cateformula import cate_dose, datasets
        >>> dose = cate_dose("bwt ~ visits | age", datasets.pennsylvania())
        >>> len(dose.slope().gate("married").params)
        2
        """
        return self._for_user(None)


def _family(
    cls: type[Results],
    called: Callable[..., Results],
    arguments: dict[str, Any],
    reader: Reader,
    refused: dict[str, str],
) -> Results:
    options = options_of(called, arguments)
    for name in options.keys() & refused.keys():
        if (name, options.pop(name)) != ("method", "robust"):
            raise TypeError(f"{cls._kind}() has no option {name!r}. {refused[name]}")
    refuse_unknown(options, keywords(called), cls._kind)
    options.pop("reference", None)  # the reader has it
    for_model = {name: options.pop(name) for name in MODEL_OPTIONS if name in options}
    n_jobs, progress = options.pop("n_jobs", None), options.pop("progress", None)
    check_workers(n_jobs, progress)
    model = from_formula(arguments["formula"], arguments["data"], reader=reader, **for_model)
    is_plain = model.sample.arm is None and model.sample.dose is None
    if not is_plain and options.get("imputation") not in (None, *DOUBLY_ROBUST):
        raise ValueError(
            f"{cls._kind}() takes only the doubly robust imputations, 'residual' and 'aipw'."
        )
    if (
        not is_plain
        and isinstance(options.get("propensity"), str)
        and options["propensity"] == "index"
    ):
        raise ValueError("propensity='index' has two arms only. Use 'flexible' or 'logit'.")
    with fitting(len(model.sample.outcome), n_jobs, progress):
        plan = read_plan(model, for_model["eval_env"], **options)
        # A dose's contrasts are fitted when they are asked for.
        contrasts = len(model.sample.arms) - 1 if model.sample.dose is None else 0
        begin_part(1 / (1 + contrasts))
        results = cls(*plan.first_step(), plan.anchors, (), n_jobs, progress)
        for arm in range(contrasts):
            begin_part(1 / (contrasts - arm))
            results._own((0, arm + 1))
    return results


def cate_arms(
    formula: str,
    data: Any,
    *,
    reference: Any = None,
    subset: Any = None,
    missing: Literal["drop", "raise", "indicator"] = "drop",
    weights: Any = None,
    cluster: Any = None,
    absorb: Any = None,
    freq_weights: Any = None,
    event: Any = None,
    eval_env: Any = 0,
    scale: Literal["difference", "ratio"] = "difference",
    quantile: float | None = None,
    horizon: float | None = None,
    measure: Literal["rmst", "survival"] | None = None,
    dim: int | None = None,
    max_dim: int = 3,
    anchor: str | Sequence[str] | None = None,
    imputation: str | None = None,
    propensity: Any = None,
    outcome_learner: Any = None,
    trim: float | None = None,
    shrink: bool | None = None,
    labels: Mapping[str, str] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> ArmsResults:
    """Estimate the effects of a treatment with several arms, and how each varies.

    Parameters
    ----------
    formula, data
        As for :func:`cate`. The treatment has 2 to 20 values.
    reference : scalar, optional
        The arm to compare with. By default 0, the lowest number, or one named as a control.
    subset, missing, weights, cluster, absorb, freq_weights, eval_env : optional
        The rows and how to read them, as for :func:`cate`.
    scale, quantile, event, horizon, measure : optional
        What is compared between the arms, as for :func:`cate`.
    dim, max_dim, anchor, shrink : optional
        The indices of each contrast, as for :func:`cate`.
    imputation : {"residual", "aipw"}, optional
        As for :func:`cate`.
    propensity : {"flexible", "logit"}, mapping or classifier, optional
        As for :func:`cate`. Known values are a mapping from each arm to its probabilities.
    outcome_learner : regressor, optional
        As for :func:`cate`.
    trim : float, optional
        Leave out rows whose probability of any arm is below this.
    labels, seed, n_jobs, progress : optional
        As for :func:`cate`.
    **unknown
        Any other option raises a ``TypeError`` that says what to use instead.

    Returns
    -------
    ArmsResults
        Its ``contrast()`` gives any pair of arms as a ``CATEResults``.

    Examples
    --------
    >>> from cateformula import cate_arms, datasets
    >>> arms = cate_arms("bwt ~ cigarettes | age", datasets.pennsylvania(cigarettes=True))
    >>> arms.arms
    ['none', '1-5', '6-10', '11+']
    """
    eval_env = capture_environment(eval_env, 1)
    return _family(
        ArmsResults, cate_arms, locals(), partial(read_arms, reference=reference), _REASONS
    )


def cate_dose(
    formula: str,
    data: Any,
    *,
    subset: Any = None,
    missing: Literal["drop", "raise", "indicator"] = "drop",
    weights: Any = None,
    cluster: Any = None,
    absorb: Any = None,
    freq_weights: Any = None,
    eval_env: Any = 0,
    dim: int | None = None,
    max_dim: int = 3,
    anchor: str | Sequence[str] | None = None,
    imputation: str | None = None,
    shrink: bool | None = None,
    labels: Mapping[str, str] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> DoseResults:
    """Estimate the dose-response curve of a continuous treatment, and how its effects vary.

    Parameters
    ----------
    formula, data
        As for :func:`cate`. The dose may be skewed, heaped or often zero.
    subset, missing, weights, cluster, absorb, freq_weights, eval_env : optional
        The rows and how to read them, as for :func:`cate`.
    dim, max_dim, anchor, shrink : optional
        The indices of each contrast, as for :func:`cate`.
    imputation : {"residual", "aipw"}, optional
        As for :func:`cate`.
    labels, seed, n_jobs, progress : optional
        As for :func:`cate`.
    **unknown
        Any other option raises a ``TypeError`` that says what to use instead.

    Returns
    -------
    DoseResults
        Its ``slope()`` and ``contrast()`` are each a ``CATEResults``.

    Examples
    --------
    >>> from cateformula import cate_dose, datasets
    >>> dose = cate_dose("bwt ~ visits | age", datasets.pennsylvania())
    >>> len(dose.dose_response([8, 10, 12]))
    3
    """
    eval_env = capture_environment(eval_env, 1)
    return _family(DoseResults, cate_dose, locals(), read_dose, _REASONS | _DOSE_REASONS)


ArmsResults.__module__ = "cateformula"  # which its pickles name, since this module is free to move


DoseResults.__module__ = "cateformula"  # which its pickles name, since this module is free to move
