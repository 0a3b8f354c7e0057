"""The default method: docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

from cateformula._data.sample import Sample
from cateformula._estimator.settings import DOUBLY_ROBUST, Settings
from cateformula._estimator.stages import Imputed, Nuisances, Response, Smoothed, Stages
from cateformula._estimator.step2_imputation.from_outcome_models import (
    from_outcome_models,
    shared_outcome,
)
from cateformula._estimator.step2_imputation.from_scores import from_scores, prognosis_of
from cateformula._estimator.step2_imputation.precision import precision_weights, relative_variance
from cateformula._estimator.step4_smoothing.default import for_dimension, smooth
from cateformula._estimator.strata import with_strata
from cateformula._inference.analytic import analytic_errors
from cateformula._inference.bootstrap.replicates import Plan, Replicate, linear_replicates
from cateformula._inference.errors import Errors
from cateformula._regression.base import Guidance, Regression
from cateformula._regression.kernel.search import KernelSettings
from cateformula._regression.select import Reduction
from cateformula._regression.series.search import SeriesSearch
from cateformula._tuning import TEST_DRAWS
from cateformula._utils.clusters import count_units
from cateformula._utils.fixed_effects import with_all_arms
from cateformula._utils.types import Floats
from cateformula._utils.wording import counted


@dataclass(frozen=True)
class Robust:
    max_dim: int
    shrink: bool
    kernel: KernelSettings  # for imputation="unreduced"
    seed: int

    name = "robust"
    criterion_name = "Deviance, relative to a constant"
    # A confounder that is missed costs more than an index that is shrunk to nearly nothing.
    least_outcome_dim = 1
    relinearises = True
    test_draws = TEST_DRAWS

    def search(self, data: Regression, guidance: Guidance) -> SeriesSearch:
        return SeriesSearch(data, guidance, self.shrink)

    def prepared(self, sample: Sample) -> Sample:
        return with_strata(sample)

    def imputation(self, asked: str | None, sample: Sample, needs_propensity: bool) -> str | None:
        if asked == "residual" and sample.has_controls:
            raise ValueError(
                "imputation='residual' weighs rows by their propensity score, which here depends "
                "on more than the modifiers, so it would not estimate the effect given those "
                "alone. Use 'aipw', the default with controls."
            )
        return asked

    def default_propensity(self, imputation: str | None) -> str:
        return "flexible"

    def impute(self, sample: Sample, settings: Settings, nuisances: Nuisances) -> Imputed:
        kind, scores = settings.imputation, nuisances.row_scores
        imputed = from_scores(sample, nuisances, scores, kind if kind in DOUBLY_ROBUST else None)
        prognosis, own = prognosis_of(sample, nuisances)
        imputed = replace(imputed, prognosis=prognosis, own_prognosis=own)
        if kind is None or kind in DOUBLY_ROBUST:
            return imputed
        shared = shared_outcome(sample, nuisances)
        imputed = from_outcome_models(kind, sample, nuisances, self.kernel, imputed, shared)
        variance = relative_variance(sample, scores.residuals, nuisances.dictionary)
        weights, even = precision_weights(kind, sample, scores, variance)
        return replace(
            imputed, response=replace(imputed.response, weights=weights, even_weights=even)
        )

    def searched_response(self, imputed: Imputed, dim: int | None) -> Response:
        """The dimension is chosen on the doubly robust effects, since other imputations pass the
        outcome models' errors off as heterogeneity."""
        return imputed.doubly_robust if dim is None else for_dimension(imputed.response, dim)

    def smooth(self, sample: Sample, imputed: Imputed, effect: Reduction) -> Smoothed:
        return smooth(sample, imputed, effect, self.max_dim)

    def errors(self, sample: Sample, settings: Settings, stages: Stages) -> tuple[Errors, Floats]:
        return analytic_errors(sample, stages)

    def fixes_bases(self, asked: bool | None) -> bool:
        return bool(asked)

    def resample(
        self, plan: Plan, settings: Settings, errors: Errors, fix_bases: bool
    ) -> tuple[list[Replicate | None], list[str]]:
        replicates, sums = linear_replicates(plan, fix_bases)
        notes = [
            "The dimension, the smoothness and the propensity score are held fixed. The analytic "
            "errors also allow for bias and for the choice of dimension."
        ]
        if len(sums.sums[0]) < count_units(plan.sample.clusters, len(plan.sample.outcome)):
            notes.append(f"Weights were drawn for {len(sums.sums[0]):,} random groups of rows.")
        if sums.first_order:
            notes.append("With this many columns, replicates are first-order and show no bias.")
        return replicates, notes

    def notes(self, sample: Sample, stages: Stages) -> list[str]:
        notes = []
        if (
            sample.groups is not None
            and sample.dose is None
            and (idle := ~with_all_arms(sample.groups, sample.arms)).any()
        ):
            notes.append(
                f"{counted(sample.count(idle))} lie in levels of a factor that lack "
                "an arm. Averages describe the levels that can compare the arms."
            )
        if stages.imputed.name == "residual" and sample.has_controls:
            notes.append(
                "Since overlap is so poor, the predictions describe the rows that overlap: at "
                "each value of the modifiers, they favour controls' values that both arms have."
            )
        if stages.smoothed.is_constant:
            notes.append(
                "The constant gives most weight to the rows with the best overlap, so it can "
                "differ from the average effect. Report the average effect."
            )
        if stages.imputed.name not in DOUBLY_ROBUST:
            notes.append(
                f"imputation={stages.imputed.name!r} is not doubly robust, and the intervals do "
                "not allow for its bias when the model that it relies on fits badly."
            )
        return notes
