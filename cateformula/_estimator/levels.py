"""The arms' own means given the modifiers, made to agree with the fitted effect."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cateformula._data.sample import Sample
from cateformula._estimator.scores import Scores
from cateformula._estimator.settings import Steps
from cateformula._regression.base import Guidance, IndexFit, Regression
from cateformula._regression.select import reduce
from cateformula._regression.terms.dictionary import Dictionary, Terms, TermSum
from cateformula._regression.terms.selection import select_terms
from cateformula._tuning import NUISANCE_MAX_DIM
from cateformula._utils.types import Floats


@dataclass(frozen=True)
class OutcomeLevel:
    """A mix of the two means, in the proportions that make it most precise."""

    fit: IndexFit
    terms: TermSum
    treated_share: float

    @classmethod
    def of(cls, sample: Sample, scores: Scores, method: Steps) -> OutcomeLevel:
        moments = scores.parts.moments
        variances = np.average(moments, axis=1, weights=sample.weights)
        share = float(np.clip((variances[0] - variances[1]) / (variances @ [1, -2, 1]), 0, 1))
        mix, weights = np.array([1 - share, share]), sample.weights
        if not sample.has_controls:  # weights that followed the controls would change the target
            weights = weights / (np.array([mix[0] ** 2, 2 * mix.prod(), share**2]) @ moments)
        x, weights = np.ascontiguousarray(sample.modifiers), sample.normalized(weights)
        data = Regression.on(sample, x, mix @ scores.arm_scores, weights)
        fit = reduce(
            method.search(data, Guidance(1, NUISANCE_MAX_DIM)), None, NUISANCE_MAX_DIM, 1
        ).fit
        left = replace(data, y=data.y - fit.leave_one_out(data))
        return cls(
            fit,
            select_terms("gaussian", left, Terms(Dictionary.of(x, weights, sample.counts))).added,
            share,
        )

    def predict(self, x: Floats) -> Floats:
        return self.fit.predict(x) + self.terms.predict(x)

    def split(self, level: Floats, effects: Floats, is_ratio: bool, is_risk: bool) -> Floats:
        """(m, 2). Bounds move the level, and never the effect."""
        share = self.treated_share
        if is_ratio:
            control = np.maximum(level, 1e-9) / (1 - share + share * effects)
            control = np.minimum(control, 1 / np.maximum(effects, 1)) if is_risk else control
            return np.column_stack([control, control * effects])
        control = level - share * effects
        if is_risk:
            control = np.clip(control, np.maximum(-effects, 0), 1 - np.maximum(effects, 0))
        return np.column_stack([control, control + effects])
