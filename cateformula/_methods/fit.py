"""A finished fit on arrays, and the same fit again on other rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cateformula._data.sample import Sample
from cateformula._estimator.estimands import Difference, estimand_of
from cateformula._estimator.pipeline import first_step, fit_contrast
from cateformula._estimator.scores import Scores
from cateformula._estimator.settings import DOUBLY_ROBUST, NO_LEARNERS, Given, Learners, Settings
from cateformula._estimator.stages import Nuisances, Stages
from cateformula._inference.errors import Errors
from cateformula._methods.base import Method
from cateformula._utils.parallel import one_blas_thread
from cateformula._utils.types import Floats, Ints


@dataclass(frozen=True)
class Fit:
    sample: Sample
    method: Method
    settings: Settings
    stages: Stages
    basis_covariance: Floats  # of the reported basis, ravelled
    errors: Errors
    outside_drift: float
    test_draws: int
    learners: Learners = NO_LEARNERS  # a file does not hold them

    @property
    def estimand(self) -> Difference:
        return estimand_of(self.sample, self.settings)

    @cached_property
    def effect_scores(self) -> Scores:
        """Those of the effect on the scale where it is smoothed."""
        with one_blas_thread():
            return self.estimand.effect_scores(self.sample, self.stages)

    @property
    def _pair(self) -> list[int]:
        levels = (0, 1) if len(self.sample.arms) == 2 else self.settings.levels or ()
        return [int(level) for level in levels]

    def _given(self, rows: Ints | slice) -> Given:
        """Known propensities, and the learners. A loaded fit has only their predictions.

        Arms outside the contrast count for nothing in it, so any values will do for them.
        """
        nuisances, (classifier, regressor) = self.stages.nuisances, self.learners
        n_arms, parts = len(self.sample.arms), nuisances.scores.parts
        pair = self._pair
        propensities = means = None
        if self.settings.propensity in ("known", "learner") and classifier is None:
            treated = nuisances.propensity.values
            own = np.array([1 - treated, treated] if n_arms == 2 else parts.propensities)[:, rows]
            propensities = np.tile(
                np.maximum(1 - own.sum(axis=0), 1e-9) / max(n_arms - 2, 1), (n_arms, 1)
            )
            propensities[pair] = own
        if nuisances.learned is not None and regressor is None:
            means = np.tile(parts.own_mean[rows], (n_arms, 1))
            means[pair] = nuisances.learned[:, rows]
        return Given(propensities, means, classifier, regressor)

    def first_step_on(
        self, sample: Sample, rows: Ints | slice, starts: Mapping[int, Floats] | None = None
    ) -> tuple[Sample, Nuisances]:
        """Step 1 again, on a sample made of some of these rows."""
        settings, given = self.settings, replace(self._given(rows), outcome_starts=starts or {})
        sample, models = first_step(sample.as_observed, self.method, settings, given)
        # A sample of two arms already has them in the contrast's order.
        is_ordered = sample.arm is None and sample.dose is None
        return models.contrast(sample, None if is_ordered else settings.levels)

    def rerun(
        self, train: Sample, rows: Ints, starts: Mapping[int, Floats] | None = None
    ) -> Stages:
        """The whole fit again, on a sample made of some of these rows."""
        train, nuisances = self.first_step_on(train, rows, starts)
        return fit_contrast(train, self.method, self.settings, nuisances)

    def resume(self, resample: Sample, rows: Ints) -> Stages:
        """As `rerun`, but outcome models that have no first-order effect start from this fit's.

        It is for the bootstrap alone. On held-out rows, those starts would leak.
        """
        if self.stages.imputed.name not in DOUBLY_ROBUST or self.method.name != "robust":
            return self.rerun(resample, rows)
        bases = (fit.basis for fit in self.stages.nuisances.fits)
        return self.rerun(resample, rows, dict(zip(self._pair, bases, strict=False)))

    def refit(self, train: Sample, rows: Ints, x: Floats) -> tuple[Floats, Floats]:
        """Effects, and a ranking that is never constant, at x from a whole fit on other rows."""
        stages, modifiers = self.rerun(train, rows), x[:, : train.n_modifiers]
        ranking = effects = stages.smoothed.predict(modifiers)
        if self.settings.scale == "ratio":
            ranking = effects = np.log(effects)
        if stages.smoothed.is_constant:
            ranking = stages.effect.reported.predict(modifiers)
        return effects, ranking
