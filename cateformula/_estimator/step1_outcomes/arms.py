"""Step 1 for two arms or more, shared by every contrast: docs/method.md, "The four steps"."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cateformula._data.sample import Sample
from cateformula._estimator.scores import Contrast, Scores
from cateformula._estimator.settings import Given, Levels, Settings, Steps
from cateformula._estimator.stages import Nuisances, Propensity
from cateformula._estimator.step1_outcomes.learners import default_share, learned_means
from cateformula._estimator.step1_outcomes.propensity import Propensities, model_propensities
from cateformula._estimator.step1_outcomes.reductions import model_outcomes
from cateformula._regression.base import IndexFit
from cateformula._regression.select import Reduction
from cateformula._regression.terms.dictionary import TermSum
from cateformula._tuning import EXTRAPOLATION_ERROR, PROPENSITY_BOUND, RARE_ARM_BOUND
from cateformula._utils.fixed_effects import with_all_arms
from cateformula._utils.passes import begin_stage
from cateformula._utils.types import Floats


def _extrapolation(sample: Sample, raw: Floats, used: Floats) -> Floats:
    """For each arm and row, the error that its outcome model may pass into an average.

    A clipped weight corrects only part of the model's error. For the rest nothing vouches, so it
    is taken to be as large as the arm's outcomes vary.
    """
    shortfall = np.maximum(1 - np.maximum(raw, 0) / used, 0)
    if sample.groups is not None:
        shortfall *= with_all_arms(sample.groups, sample.arms)
    spreads = [sample.among(arm).deviation(sample.outcome[arm]) for arm in sample.arms]
    return EXTRAPOLATION_ERROR * shortfall * np.array(spreads)[:, None]


@dataclass(frozen=True)
class ArmModels:
    """Arrays are (arms, n), and the reference comes first."""

    reductions: tuple[Reduction, ...]
    fits: tuple[IndexFit, ...]
    shared_terms: TermSum
    means: Floats  # each made without its row
    optimism: Floats  # (n,)
    propensities: Floats  # given each absorbed group's numbers in the arms
    known: Floats | None  # the chances as the user gave them, which are never clipped
    bounds: Floats  # (arms,): the least chance that a weight may use
    extrapolation: Floats | None
    reduced_outcome: Floats | None
    is_learned: bool
    default_share: float
    recalibrated: bool
    is_misfitted: bool  # both searches for terms met their limits

    @classmethod
    def of(
        cls,
        sample: Sample,
        method: Steps,
        settings: Settings,
        given: Given,
        found: Propensities | None = None,
    ) -> ArmModels:
        begin_stage(0.06)
        found = found or model_propensities(sample, method, settings.propensity, given)
        known = given.propensity if settings.propensity == "known" else None
        shares = sample.arms @ sample.weights / sample.weights.sum()
        bounds = np.minimum(PROPENSITY_BOUND, RARE_ARM_BOUND * shares)

        model = model_outcomes(sample, method, settings, found.terms, given.outcome_starts)
        net, means, blend = replace(sample, outcome=model.outcome), model.means, 0.0
        if given.regressor is not None:
            learned = learned_means(given.regressor, net, method.seed)
            blend = default_share(net, learned, means) if known is None else 0.0
            means = learned + blend * (means - learned)
        elif given.outcome_means is not None:
            means = given.outcome_means
        propensities, extrapolation = found.values, None
        if (known is None or sample.groups is not None) and (propensities < bounds[:, None]).any():
            extrapolation = _extrapolation(
                net, propensities, np.maximum(propensities, bounds[:, None])
            )
        return cls(
            model.reductions, model.fits, model.shared, means, model.optimism, propensities, known,
            bounds, extrapolation, model.reduced_outcome,
            given.regressor is not None or given.outcome_means is not None, blend,
            found.recalibrated, not (found.is_complete or model.is_complete),
        )  # fmt: skip

    def _scores(self, sample: Sample, pair: list[int]) -> Scores:
        used, arms = self.propensities[pair], sample.arms
        bounds = self.bounds[pair] * (self.known is None or sample.groups is not None)
        if len(arms) == 2:  # whose chances still add up to 1
            chance, contrast = np.clip(used[1], bounds[1], 1 - bounds[0]), None
        else:
            used = np.maximum(used, bounds[:, None])
            chance = used[1] / used.sum(axis=0)
            contrast = Contrast.of_arms((self.means * arms).sum(axis=0), arms[pair], used)
        extrapolation = None if self.extrapolation is None else self.extrapolation[pair]
        return Scores(
            sample.outcome, arms[pair[1]], self.means[pair[0]], self.means[pair[1]], chance,
            sample.weights, sample.clusters, sample.groups,
            extrapolation if extrapolation is not None and extrapolation.any() else None, None,
            sample.counts, contrast,
        )  # fmt: skip

    def contrast(self, sample: Sample, levels: Levels) -> tuple[Sample, Nuisances]:
        control, treated = pair = [int(level) for level in levels or (0, 1)]
        scores, low, high = self._scores(sample, pair), self.bounds[treated], self.bounds[control]
        reported, past = scores.propensity, (self.propensities < self.bounds[:, None])[pair]
        if self.known is not None:
            reported = self.known[treated] / self.known[pair].sum(axis=0)
            past = (self.known < self.bounds[:, None])[pair]
        if sample.groups is not None:  # a group that lacks an arm is left to its fixed effect
            past &= with_all_arms(sample.groups, sample.arms)
        n_high, n_low = map(sample.count, past)
        return replace(sample, treated=scores.treated), Nuisances(
            (self.reductions[control], self.reductions[treated]),
            (self.fits[control], self.fits[treated]),
            self.shared_terms,
            Propensity(reported, low, 1 - high, n_low, n_high, self.recalibrated, sample.counts),
            scores.absorbed(),
            scores.net_of_groups(),
            self.reduced_outcome,
            self.optimism if len(self.means) == 2 else self.optimism * scores.arms.any(axis=0),
            self.means[pair] if self.is_learned else None,
            self.default_share,
            self.is_misfitted and not self.is_learned,
        )
