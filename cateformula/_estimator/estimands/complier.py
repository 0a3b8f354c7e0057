"""The effect on those whom an instrument moves: docs/instruments.md.

The sample's arms, or its dose, are the instrument's. With G_Y and G_A its scores on the outcome
and on the treatment, r(t) = G_Y - t G_A, and J is the first stage, the mean of G_A given the
modifiers. At a constant effect r has mean 0 however J varies, or is misjudged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cateformula._data.labels import mark, mark_level
from cateformula._data.model_data import Heading, ModelData
from cateformula._data.sample import Sample
from cateformula._estimator.compliance import Compliance
from cateformula._estimator.estimands.difference import Average, Difference, Remarks
from cateformula._estimator.scales import Bounded, Identity, Scale
from cateformula._estimator.scores import Scores
from cateformula._estimator.settings import (
    FirstStep,
    Given,
    Levels,
    Settings,
    Steps,
    require_doubly_robust,
)
from cateformula._estimator.stages import Imputed, Nuisances, Stages
from cateformula._estimator.step1_outcomes.arms import ArmModels
from cateformula._estimator.step1_outcomes.dose.models import DoseModels
from cateformula._estimator.step1_outcomes.propensity import model_propensities
from cateformula._estimator.step2_imputation.from_scores import from_scores, prognosis_of
from cateformula._regression.base import Regression
from cateformula._tuning import BOUND_KNEE, BOUND_START, EXTRAPOLATION_ERROR, POOR_OVERLAP_SHARE
from cateformula._utils.types import Floats
from cateformula._utils.wording import counted
from cateformula.exceptions import WeakInstrumentWarning

WEAK_F = 10.0  # the usual rule of thumb for a first stage
LEAST_VARIANCE = 0.1  # of the instrument given the covariates, as a share of the usual one
_NO_LEVELS = (
    "An instrument's fit estimates the compliers' effect, and not their outcomes with and without "
    "treatment. reduced_form() has those of each value of the instrument."
)


def on_treatment(sample: Sample) -> Sample:
    """The sample of the first stage."""
    return replace(sample, outcome=sample.extra["treatment"], extra={})


@dataclass(frozen=True)
class Stage:
    """Step 1 of the first stage or of the reduced form, taken from that of the instrument's fit."""

    sample: Sample
    nuisances: Nuisances

    @classmethod
    def of(cls, sample: Sample, both: Nuisances, is_first: bool) -> Stage:
        if is_first:
            return cls(on_treatment(sample), both.own[0])
        scores = replace(both.scores, first_stage=None)
        return cls(replace(sample, extra={}), replace(both, scores=scores, compliance=None, own=()))

    def contrast(self, sample: Sample, levels: Levels) -> tuple[Sample, Nuisances]:
        return sample, self.nuisances


@dataclass(frozen=True)
class _BothStages:
    outcome: FirstStep
    treatment: FirstStep

    def contrast(self, sample: Sample, levels: Levels) -> tuple[Sample, Nuisances]:
        taken, first = self.treatment.contrast(on_treatment(sample), levels)
        sample, reduced = self.outcome.contrast(sample, levels)
        x, scores = sample.effect_columns, first.row_scores
        moved = from_scores(taken, first, scores).response
        # For a treatment that half take, this is the allowance where an arm has no rows.
        spread = EXTRAPOLATION_ERROR * sample.deviation(sample.outcome)
        spread /= 2 * sample.deviation(taken.outcome)
        _, slopes = Compliance.of(
            Regression.on(sample, x, moved.effects, moved.even_weights), spread
        )
        # Nobody is moved where the instrument does not vary, either.
        variances = 1 / scores.weight_variance
        varies = variances > LEAST_VARIANCE * sample.mean(variances**2) / sample.mean(variances)
        compliance, _ = Compliance.of(Regression.on(sample, x, varies * scores.aipw), spread)
        return sample, replace(
            reduced,
            scores=replace(reduced.scores, first_stage=first.scores),
            compliance=compliance,
            own=(first, slopes),
        )


class Complier(Difference):
    refusals = {  # noqa: RUF012
        **dict.fromkeys(
            ("means", "predict_outcomes", "quantile_effects", "distribution_effects", "scale"),
            _NO_LEVELS,
        ),
        **dict.fromkeys(("outcome_models", "prognostic_difference"), _NO_LEVELS),
        "target": "An instrument identifies the effect on compliers alone, and not on the treated "
        "or the untreated. target='overlap' favours rows that could have had either value of it.",
        "policy": "An instrument does not say what treating those whom it does not move would do. "
        "For whom to offer the treatment to, use reduced_form().policy().",
        "rate": "Its curve would need the effect on everyone, and not only on compliers. Use "
        "gates(), or reduced_form().rate() for whom to offer the treatment to.",
        "sensitivity": "Its bounds are for a confounder of the treatment, which an instrument "
        "allows. For a confounder of the instrument, use reduced_form().sensitivity(): where that "
        "effect could be 0, so could this one.",
    }

    def heading(self, data: ModelData) -> Heading:
        name, *levels = data.extra_names["treatment"]
        return Heading(
            population="compliers", average="LATE", targets=("all", "overlap"),
            treatment=(mark(name), *(mark_level(name, level) for level in levels)),
        )  # fmt: skip

    def check(self, sample: Sample, method: Steps, settings: Settings) -> None:
        require_doubly_robust("instrument=", method, settings)
        if settings.scale == "ratio":
            raise ValueError(f"instrument= gives differences, not ratios. {_NO_LEVELS}")

    def first_step(
        self, sample: Sample, method: Steps, settings: Settings, given: Given
    ) -> tuple[Sample, FirstStep]:
        taken = on_treatment(sample)
        if sample.dose is not None:
            return sample, _BothStages(DoseModels.of(sample, method), DoseModels.of(taken, method))
        propensities = model_propensities(sample, method, settings.propensity, given)
        plain = Settings(settings.imputation, settings.propensity)
        for_treatment = replace(given, outcome_means=None, outcome_starts={})
        return sample, _BothStages(
            ArmModels.of(sample, method, settings, given, propensities),
            ArmModels.of(taken, method, plain, for_treatment, propensities),
        )

    def _impute_at(
        self, sample: Sample, settings: Settings, nuisances: Nuisances, trial: Floats
    ) -> Imputed:
        (first, slopes), at = nuisances.own, trial
        if isinstance(scale := self.scale(sample), Bounded):
            at = scale.inverse(trial := np.clip(trial, -BOUND_START, BOUND_START))
            slopes = slopes * scale.slope(at)
        scores = nuisances.row_scores.less(trial, first.row_scores)
        imputed = from_scores(sample, nuisances, scores, settings.imputation)
        prognosis, own = prognosis_of(sample, nuisances)
        return replace(
            imputed.linearised(at, 0 * at, slopes),
            prognosis=replace(prognosis, ratio=None), own_prognosis=own, trial=trial,
        )  # fmt: skip

    def impute(
        self, sample: Sample, method: Steps, settings: Settings, nuisances: Nuisances
    ) -> Imputed:
        """At two-stage least squares' constant, with the fitted first stage as the instrument."""
        (first, slopes), scores = nuisances.own, nuisances.row_scores
        weights = sample.weights * slopes / scores.weight_variance
        moved = max(weights @ first.row_scores.aipw, weights @ slopes / 2)
        trial = np.full(len(slopes), weights @ scores.aipw / moved)
        return self._impute_at(sample, settings, nuisances, trial)

    def impute_again(self, sample: Sample, settings: Settings, stages: Stages) -> Imputed | None:
        """An error in J biases the fit by that error times the trial effect's."""
        if not stages.effect.dim:
            return None
        trial = stages.smoothed.predict(sample.effect_columns)
        return self._impute_at(sample, settings, stages.nuisances, trial)

    def scale(self, sample: Sample) -> Scale:
        is_risk = sample.is_binary and on_treatment(sample).is_binary
        return Bounded(BOUND_KNEE) if is_risk else Identity()

    def row_scores(self, sample: Sample, scores: Scores) -> Floats:
        effect, moved = scores.average, scores.moved
        return effect + (scores.aipw - effect * moved) / scores.mean(moved)

    def remarks(self, data: ModelData, nuisances: Nuisances, average: Average) -> Remarks:
        sample, compliance = data.sample, nuisances.compliance
        assert compliance is not None
        moved, error = average(nuisances.own[0].scores)
        strength = (moved / error) ** 2 if error > 1e-6 * abs(moved) else np.inf
        instrument, treatment = mark(data.treatment_name), mark(data.extra_names["treatment"][0])
        facts = [("First stage", f"{moved:.3g} (std err {error:.2g}); F = {strength:,.1f}")]
        notes = [
            f"LATE is the average over compliers, the rows whose {treatment} is moved by "
            f"{instrument}, each counted by how far it moves. It is not the average over everyone. "
            f"It assumes that {instrument} is as good as random given the covariates, affects the "
            f"outcome only through {treatment}, and moves no one the opposite way. The intervals "
            "of averages are Anderson and Rubin's, which hold however weak the instrument."
        ]
        warnings = []
        doubted = compliance.doubt(sample.modifiers) > 0.5
        against = ~doubted & (compliance.predict(sample.modifiers) * moved < 0)
        if strength < WEAK_F:
            warnings.append(
                f"The instrument is weak: its first stage has F = {strength:.1f}, under "
                f"{WEAK_F:.0f}. The intervals of ate() and gate() still hold, and may be "
                "unbounded. Standard errors, projections and predictions cannot be trusted."
            )
        elif sample.count(doubted) > POOR_OVERLAP_SHARE * sample.n_rows:
            warnings.append(
                f"For {counted(sample.count(doubted))}, the instrument cannot be seen to move the "
                "treatment: at their values of the modifiers its first stage is too weak, or it "
                "hardly varies. Their predictions are borrowed from other rows, with wide "
                "intervals. See first_stage()."
            )
        if sample.count(against) > POOR_OVERLAP_SHARE * sample.n_rows:
            warnings.append(
                f"For {counted(sample.count(against))}, the instrument moves the treatment the "
                "opposite way. The average weighs them negatively, so it need be nobody's effect. "
                "See first_stage(), and report gate() for groups that it moves one way."
            )
        return Remarks(facts, notes, [(text, WeakInstrumentWarning) for text in warnings])
