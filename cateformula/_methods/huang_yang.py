"""The paper's method: docs/huang-yang.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

from cateformula._data.sample import Sample
from cateformula._estimator.scales import Identity
from cateformula._estimator.settings import Settings
from cateformula._estimator.stages import Imputed, Nuisances, Response, Smoothed, Stages
from cateformula._estimator.step2_imputation.from_outcome_models import from_outcome_models
from cateformula._estimator.step2_imputation.from_scores import from_scores
from cateformula._estimator.step4_smoothing.undersmoothing import undersmooth
from cateformula._inference.bootstrap.kernel import BootstrapErrors
from cateformula._inference.bootstrap.replicates import Plan, Replicate, kernel_replicates
from cateformula._inference.errors import Errors
from cateformula._regression.base import Guidance, Regression
from cateformula._regression.kernel.search import KernelFit, KernelSearch, KernelSettings
from cateformula._regression.select import Reduction
from cateformula._utils.types import Floats

REPLICATES = 400  # behind each standard error


@dataclass(frozen=True)
class HuangYang:
    max_dim: int
    kernel: KernelSettings
    seed: int

    name = "huang-yang"
    criterion_name = "Leave-one-out squared error"
    shrink = False
    least_outcome_dim = 0
    relinearises = False
    test_draws = 0

    def search(self, data: Regression, guidance: Guidance) -> KernelSearch:
        return KernelSearch(data, self.kernel)

    def prepared(self, sample: Sample) -> Sample:
        if sample.groups is not None:
            raise ValueError("absorb= is not in the paper. Use method='robust'.")
        return sample

    def imputation(self, asked: str | None, sample: Sample, needs_propensity: bool) -> str:
        if asked == "residual":
            raise ValueError("imputation='residual' is not in the paper. Use method='robust'.")
        return asked or ("aipw" if needs_propensity else "regression")

    def default_propensity(self, imputation: str | None) -> str:
        return "index" if imputation in ("ipw", "aipw") else "flexible"

    def impute(self, sample: Sample, settings: Settings, nuisances: Nuisances) -> Imputed:
        robust = from_scores(sample, nuisances, nuisances.row_scores)
        return from_outcome_models(str(settings.imputation), sample, nuisances, self.kernel, robust)

    def searched_response(self, imputed: Imputed, dim: int | None) -> Response:
        return imputed.response

    def smooth(self, sample: Sample, imputed: Imputed, effect: Reduction) -> Smoothed:
        final = undersmooth(effect.fit, self.kernel.undersmooth)
        return Smoothed(imputed, replace(effect, tried=()), final, Identity())

    def errors(self, sample: Sample, settings: Settings, stages: Stages) -> tuple[Errors, Floats]:
        (control, treated), final = stages.imputed.fits, stages.smoothed.predictor
        assert isinstance(control, KernelFit) and isinstance(treated, KernelFit)
        assert isinstance(final, KernelFit)
        errors = BootstrapErrors(
            sample, (control, treated), final, stages.imputed.formula, self.seed, REPLICATES
        )
        return errors, stages.effect.reported.basis_covariance(stages.smoothed.regression(sample))

    def fixes_bases(self, asked: bool | None) -> bool:
        if asked is False:
            raise ValueError("With method='huang-yang' the bases move only under refit=True.")
        return True

    def resample(
        self, plan: Plan, settings: Settings, errors: Errors, fix_bases: bool
    ) -> tuple[list[Replicate | None], list[str]]:
        assert isinstance(errors, BootstrapErrors)
        note = "The dimension, the smoothness and the propensity score are held fixed."
        matches = ["The matches are held fixed, which understates the errors."]
        return kernel_replicates(plan, errors), [note] + matches * (
            settings.imputation == "matching"
        )

    def notes(self, sample: Sample, stages: Stages) -> list[str]:
        return [
            "As in the paper, intervals for the effect hold the bases fixed, and those for the "
            "coefficients take the imputed effects as data. On noisy data both are too short, "
            "and the dimension can be too large."
        ]
