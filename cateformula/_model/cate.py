"""The model: data and formula, ready to be fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

from cateformula import _data
from cateformula._data.removed import Removed
from cateformula._model.inputs import MODEL_OPTIONS, Inputs, refuse_misplaced
from cateformula._model.known import known_propensity
from cateformula._model.plan import read_plan
from cateformula._results.effect_results import EffectResults
from cateformula._results.wording import SLOPE_SIDES
from cateformula._utils.checks import check_workers, keywords, options_of, refuse_unknown
from cateformula._utils.passes import fitting


class CATE(Inputs):
    """A model of how a binary treatment's effect varies with some modifiers.

    Parameters
    ----------
    endog, treatment : array_like
        The outcome, and a treatment with two values.
    exog : array_like or DataFrame
        The modifiers, which enter the effect's indices and adjust for confounding.
    controls : array_like or DataFrame, optional
        Columns that only adjust.
    subset, missing, treated, weights, cluster, absorb, freq_weights, instrument, event : optional
        The rows and the study's design, as for :func:`cate`.
    **unknown
        Any other option raises a ``TypeError`` that says what to use instead.
    """

    def fit(
        self,
        *,
        method: Literal["robust", "huang-yang"] = "robust",
        scale: Literal["difference", "ratio"] = "difference",
        quantile: float | None = None,
        horizon: float | None = None,
        measure: Literal["rmst", "survival"] | None = None,
        dim: int | None = None,
        outcome_dim: int | tuple[int | None, int | None] | None = None,
        max_dim: int = 3,
        anchor: str | Sequence[str] | None = None,
        imputation: str | None = None,
        propensity: Any = None,
        outcome_learner: Any = None,
        trim: float | None = None,
        outcome_basis: tuple[Any, Any] | None = None,
        shrink: bool | None = None,
        kernel: str | None = None,
        kernel_order: int | None = None,
        bandwidth: float | None = None,
        undersmooth: float | None = None,
        dim_penalty: float | None = None,
        labels: Mapping[str, str] | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> CATEResults:
        """Fit the model.

        Parameters
        ----------
        method, scale, quantile, horizon, measure : optional
            The estimator and what it estimates, as for :func:`cate`.
        dim, outcome_dim, max_dim, anchor, outcome_basis, shrink : optional
            The indices, as for :func:`cate`.
        imputation, propensity, outcome_learner, trim : optional
            The adjustment for confounding, as for :func:`cate`.
        kernel, kernel_order, bandwidth, undersmooth, dim_penalty : optional
            For the paper's method, as for :func:`cate`.
        labels, seed, n_jobs, progress : optional
            As for :func:`cate`.
        **unknown
            Any other option raises a ``TypeError`` that says what to use instead.

        Returns
        -------
        CATEResults

        Examples
        --------
        >>> from cateformula import CATE, datasets
        >>> data = datasets.simulate_m1()
        >>> CATE(data["y"], data["a"], data[["x1", "x2", "x3"]]).fit().dim
        1
        """
        refuse_misplaced(unknown, MODEL_OPTIONS, "CATE() or CATE.from_formula()")
        refuse_unknown(unknown, FIT_OPTIONS, "fit")
        check_workers(n_jobs, progress)
        sample = self._data.sample
        is_dose = sample.dose is not None and "treatment" not in sample.extra
        if sample.arm is not None or is_dose or "path" in sample.extra:
            raise TypeError(
                "This model is one contrast. To fit it again, call cate_arms or cate_dose, or "
                "for a panel cate_did."
            )
        environment = _data.capture_environment(0, 1)
        with fitting(len(self._data.sample.outcome), n_jobs, progress):
            plan = read_plan(
                self._data, environment, method=method, dim=dim, outcome_dim=outcome_dim,
                max_dim=max_dim, anchor=anchor, imputation=imputation, propensity=propensity,
                outcome_learner=outcome_learner, trim=trim, outcome_basis=outcome_basis,
                shrink=shrink, scale=scale, quantile=quantile, labels=labels, seed=seed,
                kernel=kernel, kernel_order=kernel_order, bandwidth=bandwidth,
                undersmooth=undersmooth, dim_penalty=dim_penalty, horizon=horizon, measure=measure,
            )  # fmt: skip
            data, shared = plan.first_step()
            fit = shared.contrast(shared.settings)
        if sample.dose is not None:
            data = data.with_contrast(fit.sample.treated, SLOPE_SIDES)
        results = CATEResults(data, fit, plan.anchors, n_jobs, progress)
        results._warn()
        return results

    def __repr__(self) -> str:
        if isinstance(self._data.sample, Removed):
            return f"<CATE: {self.formula or self.endog_names}; its rows were removed>"
        return super().__repr__()


FIT_OPTIONS = keywords(CATE.fit)


class CATEResults(EffectResults):
    """A fitted double dimension reduction. Made by :func:`cate`, ``CATE.fit`` or :meth:`load`."""

    @cached_property
    def model(self) -> CATE:
        """The model, which can be fitted again with other options."""
        return CATE._of(self._data.whole, list(self.params.index))


def cate(
    formula: str,
    data: Any,
    *,
    subset: Any = None,
    missing: Literal["drop", "raise", "indicator"] = "drop",
    treated: Any = None,
    weights: Any = None,
    cluster: Any = None,
    absorb: Any = None,
    freq_weights: Any = None,
    instrument: Any = None,
    event: Any = None,
    eval_env: Any = 0,
    method: Literal["robust", "huang-yang"] = "robust",
    scale: Literal["difference", "ratio"] = "difference",
    quantile: float | None = None,
    horizon: float | None = None,
    measure: Literal["rmst", "survival"] | None = None,
    dim: int | None = None,
    outcome_dim: int | tuple[int | None, int | None] | None = None,
    max_dim: int = 3,
    anchor: str | Sequence[str] | None = None,
    imputation: str | None = None,
    propensity: Any = None,
    outcome_learner: Any = None,
    trim: float | None = None,
    outcome_basis: tuple[Any, Any] | None = None,
    shrink: bool | None = None,
    kernel: str | None = None,
    kernel_order: int | None = None,
    bandwidth: float | None = None,
    undersmooth: float | None = None,
    dim_penalty: float | None = None,
    labels: Mapping[str, str] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> CATEResults:
    """Estimate a treatment's effect, and how it varies with some modifiers.

    The effect at modifiers ``x`` is ``E[Y(1) - Y(0) | x] = g(B'x)``, a smooth function of a few
    linear indices. It is causal if the modifiers and controls hold every confounder.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment | modifiers"``, or ``"outcome ~ treatment | modifiers | controls"``,
        in patsy's notation. Both parts adjust for confounding; only modifiers enter the indices.
    data : DataFrame or mapping
        A pandas or Polars frame, an Arrow table, or a dict of arrays.
    subset : str or array_like, optional
        The rows to use, as in ``"age >= 18"``.
    missing : {"drop", "raise", "indicator"}
        What to do with rows that have a missing value. "indicator" keeps those whose gaps are in
        modifiers or controls, and adds columns that mark the gaps.
    treated : scalar, optional
        The treatment's value in the treated arm, where that is not obvious.
    weights : str or array_like, optional
        Sampling weights.
    cluster : str or array_like, optional
        The groups within which rows may be dependent.
    absorb : str, array_like or a list of them, optional
        Fixed effects or randomisation strata, as in ``"school"`` or ``"state^year"``. Groups with
        only one arm are left out.
    freq_weights : str or array_like, optional
        The whole number of equal rows that each row stands for, as in a collapsed table.
    instrument : str or array_like, optional
        An instrument with two values, or a number. The effect is then that on compliers, the
        treatment may be a number too, and ``propensity`` and ``trim`` refer to the instrument.
    event : str or array_like, optional
        1 where the outcome is the time of an event, and 0 where that time is censored.
    eval_env : int, mapping or patsy.EvalEnvironment
        Where the formula's functions are looked up. A number counts frames above the call.
    method : {"robust", "huang-yang"}
        The default, or the kernel method of Huang and Yang's paper.
    scale : {"difference", "ratio"}
        How the arms' means are compared. A ratio needs an outcome that is never negative.
    quantile : float, optional
        Compare this quantile of the arms' outcomes given the modifiers, in place of the mean.
    horizon : float, optional
        With ``event``, the time up to which the arms are compared.
    measure : {"rmst", "survival"}, optional
        With ``event``: the mean time up to the horizon (the default), or the chance of passing it.
    dim : int, optional
        The effect's number of indices, from 0 to 5. By default it is chosen from the data.
    outcome_dim : int or (control, treated), optional
        The same for the outcome models.
    max_dim : int
        The largest dimension to try, up to 5. The outcome models may always have 3.
    anchor : str or list of str, optional
        The columns whose index coefficients are fixed at 1. By default, the strongest.
    imputation : {"residual", "aipw", "regression", "ipw", "matching", "unreduced"}, optional
        How each row's effect is imputed. The robust method chooses between the first two, which
        are doubly robust. The paper's method defaults to "regression".
    propensity : {"flexible", "logit", "index"}, float, str, array_like or classifier, optional
        A logit with curves and products where the data call for them (the default), a plain
        logit, a dimension reduction (the default of the paper's weighting estimators), or known
        values: a number, a column's name, an expression or an array. A classifier in
        scikit-learn's style is cross-fitted.
    outcome_learner : regressor, optional
        In scikit-learn's style. It is cross-fitted in each arm, as the model of the outcome.
    trim : float, optional
        Leave out rows whose propensity score is within this of 0 or 1.
    outcome_basis : (control, treated), optional
        Known bases for the outcome models: arrays with a row for each design column, frames
        or Series indexed by column name, or None to estimate one.
    shrink : bool, optional
        Whether the robust method shrinks small index coefficients. By default it does.
    kernel : {"biweight", "triweight", "epanechnikov"}, optional
        This and the next four are for the paper's method. By default, the biweight.
    kernel_order : int, optional
        An even number. By default, the least that the paper's theory allows.
    bandwidth : float, optional
        In standard deviations of an index. By default it is cross-validated.
    undersmooth : float, optional
        The last step multiplies the bandwidth by ``n ** -undersmooth``. By default 0.01.
    dim_penalty : float, optional
        Scales the charge for each index. By default 1; 0 gives the paper's plain comparison.
    labels : mapping, optional
        Names to print and draw for columns, terms and levels, as in
        ``{"bwt": "Birth weight (g)", "race=2": "Black"}``. See :attr:`CATEResults.labels`.
    seed : int
        For folds, learners, bootstraps, bands and the test of a constant effect.
    n_jobs : int, optional
        Threads for this fit, and joblib's workers for later refits; -1 for every core.
        The numbers do not depend on it.
    progress : bool, optional
        Show progress bars. By default, only for long work in a terminal or notebook.
    **unknown
        Any other option raises a ``TypeError`` that says what to use instead.

    Returns
    -------
    CATEResults
        Start with its ``summary()``, ``plot()`` and ``ate()``.

    Examples
    --------
    In this simulated sample, the true effect is ``x1 + x2 + x3``.

    >>> from cateformula import cate, datasets
    >>> res = cate("y ~ a | x1 + x2 + x3", datasets.simulate_m1())
    >>> res.dim
    1
    >>> res.predict({"x1": [0, 1], "x2": [1, 1], "x3": [0, 0]}).round(1).tolist()
    [1.0, 2.0]
    """
    refuse_unknown(unknown, keywords(cate), "cate")
    eval_env = _data.capture_environment(eval_env, 1)
    options = options_of(cate, locals())
    for_model = {name: options.pop(name) for name in MODEL_OPTIONS}
    model = CATE.from_formula(formula, data, **for_model)
    # Read here, where an expression can see the same variables as the formula.
    known = known_propensity(propensity, model._data, eval_env)
    if known is not None:
        options["propensity"] = known
    return model.fit(**options)


CATEResults.__module__ = "cateformula"  # which its pickles name, since this module is free to move
