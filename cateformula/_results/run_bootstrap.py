"""From a request for a bootstrap to its labelled draws."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cateformula._data.labels import mark
from cateformula._inference.bootstrap.linear import MOST_GROUPS, deal_groups
from cateformula._inference.bootstrap.multipliers import (
    draw_multipliers,
    multiplier_scale,
    row_multipliers,
)
from cateformula._inference.bootstrap.replicates import (
    Plan,
    Replicate,
    refit_replicates,
)
from cateformula._methods.fit import Fit
from cateformula._regression.anchors import largest_angle
from cateformula._results.bootstrap import SLOPE, BootstrapResults
from cateformula._results.coefficient_page import needs_slopes, quiet_slopes
from cateformula._results.questions import Questions
from cateformula._results.tables.slopes import slope_influence
from cateformula._utils.clusters import unit_totals
from cateformula._utils.messages import warn
from cateformula._utils.types import Floats
from cateformula.exceptions import ConvergenceWarning, DataError


def _draw(
    fit: Fit, plan: Plan, refit: bool, fix_bases: bool
) -> tuple[list[Replicate | None], str, list[str]]:
    """The replicates, what was estimated again in them, and notes."""
    if refit:
        note = (
            "A resample holds about half the sample's information, so refits shrink more and "
            "choose a faint index less often than fits to new samples would."
        )
        return refit_replicates(plan, fit.resume), "the whole fit", [note]
    replicates, notes = fit.method.resample(plan, fit.settings, fit.errors, fix_bases)
    return replicates, "links, with the bases fixed" if fix_bases else "links and bases", notes


def _coefficients(res: Questions, basis: Floats | None) -> Floats:
    if basis is None or basis.shape[1] != res.dim:
        return np.full(len(res.params), np.nan)
    return res._anchored.entries_of(basis, res._moments[1])


def _slope_draws(
    res: Questions, plan: Plan, numbers: list[int], pooled: bool
) -> tuple[pd.DataFrame, Floats]:
    """The slopes on the modifiers, and their draws to first order."""
    slopes, sample, scores = quiet_slopes(res, "all"), plan.sample, res._effect_scores
    frame = slopes.summary_frame().drop("Intercept", errors="ignore")
    influence, counts = slope_influence(res._data, scores, slopes), None
    if pooled and len(influence) > MOST_GROUPS:
        groups = deal_groups(sample, MOST_GROUPS)
        if sample.clusters is not None:
            groups = groups[np.unique(sample.clusters, return_index=True)[1]]
        elif sample.counts is not None:  # scaled unequally, the rows' parts no longer sum to 0
            influence *= np.random.default_rng(0).choice([-1.0, 1.0], (len(influence), 1))
        influence = unit_totals(influence, groups)
    elif sample.clusters is None and (counts := sample.counts) is not None:
        influence *= np.sqrt(counts)[:, None]

    def move(number: int) -> Floats:
        if counts is None:
            drawn = draw_multipliers(plan.multipliers, len(influence), number, plan.seed)
        else:
            drawn = row_multipliers(plan.multipliers, counts, number, plan.seed)
        return (drawn / np.average(drawn, weights=counts) - 1) @ influence

    return frame.rename(index=SLOPE.format), frame["coef"].to_numpy() + np.array(
        [*map(move, numbers)]
    )


def run_bootstrap(
    res: Questions, plan: Plan, labels: list[str], refit: bool, fix_bases: bool
) -> BootstrapResults:
    sample = plan.sample
    scale = multiplier_scale(plan.multipliers, sample.n_units, plan.seed)
    replicates, repeated, notes = _draw(res._fit, plan, refit, fix_bases)
    kept = {
        number: replicate
        for number, replicate in enumerate(replicates)
        if replicate is not None and np.isfinite(replicate.effects).all()
    }
    if len(kept) < plan.reps:
        failure = f"{plan.reps - len(kept):,} of {plan.reps:,} bootstrap replicates failed"
        if len(kept) < 2:
            raise DataError(f"{failure}. Try multipliers='exponential', which keeps every row.")
        warn(f"{failure}, as when a resample leaves an arm too few rows.", ConvergenceWarning)

    if res._is_ratio:
        notes.append(
            "The ATE is a difference. The effects are ratios, with normal intervals from logs."
        )
    average, effects = (
        res.ate(scale="difference"),
        res._predict_at(plan.points, pd.Index(labels)).summary_frame(),
    )
    estimates, errors = [average.params, effects["mean"]], [average.bse, effects["mean_se"]]
    draws = np.array([[replicate.average, *replicate.effects] for replicate in kept.values()])
    indexed = False
    if res.dim and len(res.params) and not fix_bases:
        coefficients = [_coefficients(res, replicate.basis) for replicate in kept.values()]
        usable = int(np.isfinite(coefficients).all(axis=1).sum())
        if usable < len(kept):
            notes.append(f"Only the {usable:,} refits of dimension {res.dim} have coefficients.")
        if indexed := usable > 2:
            draws = np.hstack([draws, coefficients])
            estimates, errors = [*estimates, res.params], [*errors, res.bse]
    anchors = ", ".join(map(mark, res.anchors))
    if indexed and res._is_distrusted(0.05):
        notes.append(
            f"The anchor ({anchors}) is weak, so neither standard error of an index coefficient "
            "gives a valid interval. Use those of the fit's own summary. Each draw is relative to "
            "the fitted anchor's size and not to its own, which can be near 0."
        )
    if not indexed or needs_slopes(res, 0.05):
        is_table = not (isinstance(plan.multipliers, str) or callable(plan.multipliers))
        slopes, moved = _slope_draws(res, plan, list(kept), not (refit or is_table))
        draws = np.hstack([draws, moved])
        estimates, errors = [*estimates, slopes["coef"]], [*errors, slopes["std_err"]]
        notes.append(
            f"The slopes are those of the {'log ratio' if res._is_ratio else 'effect'} on the "
            "modifiers. Their draws weight the fit's own scores, to first order."
        )
    analytic = pd.DataFrame({"estimate": pd.concat(estimates).to_numpy()})
    analytic = analytic.assign(se=pd.concat(errors).to_numpy()).set_axis(pd.concat(errors).index)
    numbers, refits = pd.Index(list(kept), name="replicate"), None
    if refit:
        bases = [replicate.basis for replicate in kept.values() if replicate.basis is not None]
        angles = [largest_angle(res._anchored.basis, basis, res._moments[1]) for basis in bases]
        refits = pd.DataFrame({"dim": [b.shape[1] for b in bases], "angle": angles}, numbers)
    kind = (
        plan.multipliers if isinstance(plan.multipliers, str) else f"given, mu/sigma = {scale:.3g}"
    )
    facts = [
        ("Weights", f"{kind}, by {'row' if sample.clusters is None else 'cluster'}"),
        ("Estimated again", repeated),
        *[("Anchor", f"{anchors}, with a coefficient of 1")] * indexed,
    ]
    return BootstrapResults(
        pd.DataFrame(draws, numbers, analytic.index),
        analytic,
        reps=plan.reps,
        scale=scale,
        df=res._df,
        facts=facts,
        notes=notes,
        refits=refits,
        labels=res._data.labels,
        ratios=range(1, 1 + len(labels) * res._is_ratio),
    )
