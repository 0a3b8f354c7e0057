"""Each arm's mean outcome: a reduction, terms that all arms share, and what pooling adds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cateformula._data.sample import Sample
from cateformula._estimator.settings import Settings, Steps
from cateformula._estimator.step1_outcomes.pooled import PooledModel, stacked
from cateformula._regression.base import Guidance, IndexFit, Regression
from cateformula._regression.select import Reduction, reduce
from cateformula._regression.terms.dictionary import Terms, TermSum
from cateformula._regression.terms.selection import select_terms
from cateformula._tuning import MISSED_SHARE, NUISANCE_MAX_DIM, POOLED_UNITS, ROWS_PER_COLUMN
from cateformula._utils.linalg import take_rows
from cateformula._utils.passes import begin_stage
from cateformula._utils.types import Floats


@dataclass(frozen=True)
class OutcomeModels:
    """The reference arm comes first."""

    reductions: tuple[Reduction, ...]  # the ones that users see
    fits: tuple[IndexFit, ...]  # the same, unless these are net of dummies
    shared: TermSum
    outcome: Floats  # net of any fixed effects
    reduced_outcome: Floats | None  # the same, where ``reductions`` are net of them too
    means: Floats  # (arms, n), each made without its row
    optimism: Floats  # how far each row moved its own arm's fit
    is_complete: bool  # whether the search for shared terms came to its end


def arm_regression(sample: Sample, arm: int) -> Regression:
    rows = sample.arms[arm]
    x = take_rows(sample.covariates, rows)
    return Regression.on(sample.among(rows), x, sample.outcome[rows])


def _reduce_arm(
    data: Regression, method: Steps, dim: int | None, basis: Floats | None, start: Floats | None
) -> Reduction:
    """A ``basis`` is held. A ``start`` is free to move, and keeps its dimension."""
    least, most = method.least_outcome_dim, max(method.max_dim, NUISANCE_MAX_DIM)
    kept = 0 if start is None else start.shape[1]
    search = method.search(data, Guidance(dim or kept or least, dim or kept or most, start=start))
    dim = min(kept, search.rank) if kept else dim
    if basis is not None:
        return Reduction(search.fit_basis(basis), None, np.empty(0), chosen_from_data=False)
    return replace(reduce(search, dim, most, least), tried=())


def _reduce_arms(
    sample: Sample,
    method: Steps,
    settings: Settings,
    bases: list[Floats | None],
    starts: Mapping[int, Floats],
) -> tuple[tuple[Reduction, ...], Floats]:
    """Also each row's fitted value, made without that row."""
    reductions, held_out = [], np.empty(len(sample.outcome))
    for arm, rows in enumerate(sample.arms):
        begin_stage(0.25 / len(sample.arms))
        data = arm_regression(sample, arm)
        dim = settings.outcome_dim[arm > 0]
        reductions.append(_reduce_arm(data, method, dim, bases[arm], starts.get(arm)))
        held_out[rows] = reductions[arm].fit.leave_one_out(data)
        del data  # before the next arm's rows are copied
    return tuple(reductions), held_out


def _net_of_groups(sample: Sample, terms: Terms) -> Sample:
    """Less the fixed effects of a pooled regression, since an arm may have one row in a group."""
    if sample.groups is None:
        return sample
    x, none = sample.covariates, Terms(terms.dictionary)
    given = np.vstack([sample.arms[1:], terms.dictionary.scaling.apply(x)])
    data = Regression.on(sample, x, sample.outcome)
    model = select_terms("gaussian", data, none, given, groups=sample.groups)
    effects = model.fitted - model.given[1:] @ given - model.added.predict(x)
    return replace(sample, outcome=sample.outcome - effects + sample.mean(effects))


def _crowded_arms(sample: Sample, method: Steps, settings: Settings) -> list[int]:
    """Those whose search, among nearly as many columns as rows, would fit the rows exactly."""
    least = ROWS_PER_COLUMN * sample.covariates.shape[1] * (method.name == "robust")
    return [
        arm
        for arm, rows in enumerate(sample.arms)
        if sample.count(rows) < least
        and settings.outcome_basis[arm > 0] is None
        and not settings.outcome_dim[arm > 0]
    ]


def model_outcomes(
    sample: Sample,
    method: Steps,
    settings: Settings,
    confounders: Terms,
    starts: Mapping[int, Floats],
) -> OutcomeModels:
    """``confounders`` predict the treatment, and so adjust every arm whatever their size."""
    x, net = sample.covariates, _net_of_groups(sample, confounders)
    bases = [settings.outcome_basis[arm > 0] for arm in range(len(sample.arms))]
    crowded = _crowded_arms(sample, method, settings)
    if pooled := PooledModel.of(net, confounders) if crowded else None:
        bases = [pooled.slopes[:, None] if k in crowded else own for k, own in enumerate(bases)]
    reductions, held_out = _reduce_arms(net, method, settings, bases, starts)
    begin_stage(0.1)
    fits, left = (
        tuple(each.fit for each in reductions),
        Regression.on(net, x, net.outcome - held_out),
    )
    missed = select_terms("gaussian", left, confounders, cells=True)
    # Large arms gain from pooling only where terms show that indices suit the outcome badly.
    is_misfit = net.deviation(missed.fitted) ** 2 > MISSED_SHARE * net.deviation(left.y) ** 2
    if is_misfit or min(sample.among(rows).n_units for rows in sample.arms) < POOLED_UNITS:
        pooled = pooled or PooledModel.of(net, confounders)
    shared = missed.added
    is_net = sample.groups is not None and sample.unlisted_controls
    if sample.groups is not None and not is_net:  # dummies are columns, which users see modelled
        reductions = _reduce_arms(sample, method, settings, bases, starts)[0]
    means = np.array([fit.predict(x) for fit in fits])
    optimism = (means * sample.arms).sum(axis=0) - held_out
    means = np.where(sample.arms, held_out, means) + shared.predict(x)
    if pooled is not None:
        for arm in crowded:
            rows, none = sample.arms[arm], Terms(confounders.dictionary)
            means[arm] = pooled.for_arm(arm_regression(net, arm), rows, x, none)
            optimism[rows] += pooled.optimism[rows] / sample.mean(rows)
        means = stacked(net, means, pooled.fitted - pooled.optimism)
    reduced = net.outcome if is_net else None
    return OutcomeModels(
        reductions, fits, shared, net.outcome, reduced, means, optimism, missed.is_complete
    )
