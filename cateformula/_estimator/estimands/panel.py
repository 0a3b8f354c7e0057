"""The effect on a panel's treated units, given the modifiers: docs/panels.md, "The method".

A unit has a total N of its terms in the cohort-by-period effects, as treated and as a comparison,
and k treated periods. So r(t) = N - k t, and J is the mean of k given the modifiers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
from scipy.special import expit

from cateformula._data.labels import mark
from cateformula._data.limits import MIN_ARM_CLUSTERS, MIN_ARM_ROWS
from cateformula._data.model_data import Heading, ModelData
from cateformula._data.sample import Sample
from cateformula._estimator.estimands.difference import Average, Difference, Remarks
from cateformula._estimator.scales import Identity, Scale
from cateformula._estimator.scores import Contrast, Scores, contrast_scores
from cateformula._estimator.settings import FirstStep, Given, Levels, Settings, Steps
from cateformula._estimator.stages import (
    Imputation,
    Imputed,
    Nuisances,
    Propensity,
    Response,
    Stages,
)
from cateformula._estimator.step1_outcomes.cohorts import Cell, fit_cells
from cateformula._estimator.step2_imputation.precision import relative_variance
from cateformula._regression.base import Guidance, Regression
from cateformula._regression.combined.prognosis import Prognosis
from cateformula._regression.select import Reduction, reduce
from cateformula._regression.terms.dictionary import Dictionary, Terms, TermSum
from cateformula._regression.terms.selection import select_terms
from cateformula._utils.types import Floats
from cateformula._utils.wording import counted
from cateformula.exceptions import DataError

# A contrast weighs each unit by its treated periods, so every question describes the treated. A
# comparison unit gets this trace of weight, and its score is divided by the same: it then adds its
# term to every total, and nothing to any population.
_TRACE = 1e-13


def _as_sampled(sample: Sample) -> Sample:
    """With the sampling weights alone."""
    periods = np.maximum(sample.extra.get("treated_periods", 1.0), _TRACE)
    return replace(sample, weights=sample.normalized(sample.weights / periods))


def _growth(cells: Sequence[Cell], effects: Floats, sizes: Floats) -> Floats:
    """Each cell's part from its event time, in a fit of cohort plus event time. It has mean 0.

    This compares a cohort with itself, so who is in the early cohorts does not enter.
    """
    keys = np.array([(cell.cohort, cell.event_time) for cell in cells])
    cohorts, times = (key[:, None] == np.unique(key) for key in keys.T)
    design = np.hstack([cohorts, times[:, 1:]]) * np.sqrt(sizes)[:, None]
    slopes = np.linalg.lstsq(design, effects * np.sqrt(sizes), rcond=None)[0]
    growth = times[:, 1:] @ slopes[cohorts.shape[1] :]
    return growth - np.average(growth, weights=sizes)


def _totals(sample: Sample, cells: Sequence[Cell]) -> tuple[Floats, Floats, Floats]:
    """By unit: N, net of growth; k; and the variance of N if each change had a variance of 1."""
    weights, (n, n_periods) = sample.weights, sample.extra["path"].shape
    totals, periods, on_outcomes = np.zeros(n), np.zeros(n), np.zeros((n_periods, n))
    members, sums = [], []
    for cell in cells:
        found = cell.compared(sample)
        rows = np.concatenate([found.treated, found.others])
        loadings = np.concatenate([np.ones(len(found.treated)), -found.loadings])
        totals[rows] += (terms := loadings * np.concatenate([found.own, found.residuals]))
        on_outcomes[cell.period, rows] += loadings
        on_outcomes[cell.base, rows] -= loadings
        members.append(found.treated)
        sums.append((weights[rows] @ terms, weights[found.treated].sum()))
    effects, sizes = np.transpose(sums)
    for rows, growth in zip(members, _growth(cells, effects / sizes, sizes), strict=True):
        totals[rows] -= growth
        periods[rows] += 1
    return totals, periods, np.maximum((on_outcomes**2).sum(axis=0) / 2, periods + _TRACE**2)


def _scores(sample: Sample, totals: Floats, periods: Floats, variances: Floats) -> Scores:
    """Each is the average plus r(average) / k. A residual is on the scale of one change."""
    tilt, arms, ones = np.maximum(periods, _TRACE), sample.arms, np.ones(len(periods))
    average = sample.mean(totals / tilt)
    on_residual = arms * np.sqrt(variances) / tilt
    residuals = np.where(sample.treated, 1, -1) * (totals - periods * average) / np.sqrt(variances)
    moments = np.insert(on_residual**2, 1, 0, axis=0)
    contrast = Contrast(
        sample.outcome - residuals, on_residual, moments, arms[0], np.array([ones] * 2)
    )
    means, share = np.outer([0, average], ones), ones * sample.treated.mean()
    return contrast_scores(sample, means, share, contrast, np.zeros(0))


def _require_enough_treated(sample: Sample) -> None:
    treated = sample.among(sample.treated)
    if treated.n_rows < MIN_ARM_ROWS or treated.n_units < MIN_ARM_CLUSTERS:
        where = f" in {counted(treated.n_units, 'cluster')}" * (sample.clusters is not None)
        raise DataError(
            f"A contrast needs at least {MIN_ARM_ROWS} treated units, in {MIN_ARM_CLUSTERS} "
            f"clusters if there are any, and this has {treated.n_rows:,}{where}. ate(), cohorts() "
            "and event_study() work with fewer."
        )


@dataclass(frozen=True)
class PanelModels:
    cells: tuple[Cell, ...]
    level: Reduction | None  # of the outcome before treatment, which effects often follow
    residuals: Floats  # from that, each made without its unit
    optimism: Floats

    @classmethod
    def of(cls, sample: Sample, method: Steps, cells: tuple[Cell, ...], lead: int) -> PanelModels:
        if not sample.n_modifiers:
            return cls(cells, None, np.zeros(0), np.zeros(0))
        path, start = sample.extra["path"], sample.extra["start"]
        untreated = np.ma.masked_invalid(path)
        untreated[np.arange(path.shape[1]) >= start[:, None] - lead] = np.ma.masked
        levels = (untreated - untreated.mean(axis=0)).mean(axis=1).filled(0.0)
        data = Regression.on(sample, sample.covariates, levels)
        level = replace(reduce(method.search(data, Guidance(1)), None, 1, 1), tried=())
        held_out = level.fit.leave_one_out(data)
        return cls(cells, level, levels - held_out, level.fit.predict(data.x) - held_out)

    def contrast(self, sample: Sample, levels: Levels) -> tuple[Sample, Nuisances]:
        assert self.level is not None
        totals, periods, variances = _totals(sample, self.cells)
        sample = replace(
            sample, treated=periods > 0, extra=sample.extra | {"treated_periods": periods},
            weights=sample.normalized(sample.weights * np.maximum(periods, _TRACE)),
        )  # fmt: skip
        _require_enough_treated(sample)
        scores, fit = _scores(sample, totals, periods, variances), self.level.fit
        return sample, Nuisances(
            (self.level, self.level), (fit, fit),
            TermSum(Terms(self.cells[0].terms.dictionary), np.zeros(0)),
            Propensity(scores.propensity, 0.0, 1.0, 0, 0), scores, scores,
            optimism=self.optimism, own=(totals, variances, self.residuals),
        )  # fmt: skip


def _on_modifiers(sample: Sample) -> tuple[Sample, Dictionary]:
    """Weights that followed the controls would change the target."""
    sample = replace(sample, covariates=sample.modifiers)
    return sample, Dictionary.of(sample.covariates, sample.weights)


def _precision(sample: Sample, periods: Floats, variances: Floats) -> Floats:
    """J / V, which is the mean of k over that of the variance, given the modifiers."""
    plain, dictionary = _on_modifiers(sample)
    weights, lines = (
        plain.normalized(plain.weights * variances),
        dictionary.scaling.apply(plain.covariates),
    )
    data = Regression.on(plain, plain.covariates, periods / variances, weights)
    return expit(
        select_terms("binomial", data, Terms(dictionary), lines, precision=len(lines)).fitted
    )


def _impute_at(sample: Sample, nuisances: Nuisances, trial: Floats) -> Imputed:
    """A unit's own variance times J / V has the mean J. As the divisor of r it leaves every
    weighted residual equally noisy, and with two periods it gives the residual imputation."""
    (totals, variances, level_residuals), periods = nuisances.own, sample.extra["treated_periods"]
    sample, residuals = _as_sampled(sample), totals - periods * trial
    precision, noise = _precision(sample, periods, variances), np.ones(len(trial))
    plain, dictionary = _on_modifiers(sample.take(used := variances > _TRACE))
    noise[used] = relative_variance(plain, (residuals / np.sqrt(variances))[used], dictionary)
    slopes = precision * variances
    effects, even = trial + residuals / slopes, sample.weights * precision * slopes
    response = Response(effects, even / noise, even, np.zeros(len(trial)))
    # The one fit stands for both arms', so each unit has a part in both halves.
    halves = replace(sample, treated=np.arange(len(trial)) % 2 == 0)
    assert nuisances.shared_terms is not None and nuisances.optimism is not None
    prognosis, own = Prognosis.of(
        halves, nuisances.fits, nuisances.shared_terms, level_residuals, 2 * nuisances.optimism
    )
    return Imputed(
        "aipw", Imputation.fixed(effects, np.sqrt(variances) / slopes), nuisances.fits, response,
        response, replace(prognosis, ratio=None), own, trial,
    )  # fmt: skip


_NEED_LEVELS = (
    "means predict_outcomes quantile_effects distribution_effects outcome_models "
    "prognostic_difference scale"
)
_REFUSALS = {
    **dict.fromkeys(
        _NEED_LEVELS.split(),
        "A panel's contrast holds differences in mean changes over time, and neither arm's own "
        "outcomes. For relative effects, take the outcome's log.",
    ),
    **dict.fromkeys(
        ("overlap", "propensity"),
        "A panel has a propensity score for each cohort in each period, and a unit may be treated "
        "in one and a comparison in another. Its summary() counts units with no like comparison.",
    ),
    "sensitivity": "A panel rests on parallel trends: see its pretrend_test() and event_study().",
    "target": "Parallel trends identify the effect on the treated alone.",
}


@dataclass(frozen=True)
class Panel(Difference):
    unit: str
    time: str
    periods: Sequence[str]
    comparison: str
    anticipation: int
    event_times: Sequence[int] | None = None  # a contrast's; None also fits those before treatment

    refusals = MappingProxyType(_REFUSALS)

    @property
    def facts(self) -> list[tuple[str, str]]:
        first, *_, last = self.periods
        span = f"{len(self.periods):,} of {mark(self.time)}, from {first} to {last}"
        others = "never treated" if self.comparison == "never" else "not yet treated"
        facts = [("Unit", mark(self.unit)), ("Periods", span), ("Comparison", others)]
        return facts + [("Anticipation", counted(self.anticipation, "period"))] * (
            self.anticipation > 0
        )

    def heading(self, data: ModelData) -> Heading:
        first, *later = self.event_times or (0,)
        times = f"{first} to {later[-1]}, net of growth" if later else str(first)
        facts = (
            ("Unit", f"{mark(self.unit)}, with one row each"),
            *self.facts[1:],
            ("Event time", times),
        )
        return Heading(
            population="the treated", facts=facts, average="ATT", targets=("all", "treated")
        )

    def remarks(self, data: ModelData, nuisances: Nuisances, average: Average) -> Remarks:
        method = "robust; doubly robust changes by cohort and period"
        return Remarks(facts=[("Method", method), ("Outcome indices", "")])

    def row_scores(self, sample: Sample, scores: Scores) -> Floats:
        """Scaled so that the sampling weights alone average them."""
        tilt = sample.weights / _as_sampled(sample).weights
        return scores.treated_mean + tilt * scores.inverse_weights * scores.residuals

    def first_step(
        self, sample: Sample, method: Steps, settings: Settings, given: Given
    ) -> tuple[Sample, FirstStep]:
        sample = _as_sampled(sample)
        cells = fit_cells(sample, self.comparison, self.anticipation, self.event_times)
        if not any(cell.event_time >= 0 for cell in cells):
            never = int(np.isinf(sample.extra["start"]).sum())
            raise DataError(
                "No treated period has comparison units left. One needs a treated unit, and more "
                "comparison units than their trend has coefficients, in two clusters or more, all "
                f"seen in it and just before treatment. Units never treated: {never:,}."
                + " Try comparison='not_yet'."
                * (self.comparison == "never")
            )
        return sample, PanelModels.of(sample, method, cells, self.anticipation)

    def impute(
        self, sample: Sample, method: Steps, settings: Settings, nuisances: Nuisances
    ) -> Imputed:
        """At the average, so that the test of a constant effect does not depend on J's model."""
        return _impute_at(sample, nuisances, nuisances.scores.treated_mean)

    def impute_again(self, sample: Sample, settings: Settings, stages: Stages) -> Imputed | None:
        if not stages.effect.dim:
            return None
        return _impute_at(sample, stages.nuisances, stages.smoothed.predict(sample.modifiers))

    def scale(self, sample: Sample) -> Scale:
        return Identity()
