"""The outcome that a row can expect, which its effect often follows.

It pools the arms, so it is known far better than any other index, and its errors are nearly
unrelated to those of the imputed effects. Controls are held at their means.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from cateformula._data.sample import Sample
from cateformula._regression.base import IndexFit
from cateformula._regression.series.fit import SeriesFit
from cateformula._regression.standardize import Scaling
from cateformula._regression.terms.dictionary import TermSum
from cateformula._regression.terms.glm import Family, fit_glm
from cateformula._regression.terms.steps import knots
from cateformula._tuning import (
    CLIP,
    LEAST_SKEWNESS,
    MOST_PROGNOSIS_NOISE,
    PLAIN_ROWS,
    PROGNOSIS_WAVES,
    RATIO_MODEL_PRECISION,
    TERM_RIDGE,
)
from cateformula._utils.counts import deviation_of, mean_per_copy, per_copy, variance_of
from cateformula._utils.linalg import blocks, chebyshev
from cateformula._utils.passes import by_blocks, sum_over_blocks
from cateformula._utils.row_order import Parts
from cateformula._utils.types import Floats


@dataclass(frozen=True)
class ConstantRatio:
    """The effects implied by one odds ratio for a 0/1 outcome, or one ratio of means."""

    family: Family
    scaling: Scaling
    clip: float
    intercept: float
    log_ratio: float
    slopes: Floats
    unit: float

    @classmethod
    def of(cls, sample: Sample, scaling: Scaling) -> ConstantRatio | None:
        """None unless the outcome has two values, or is skewed away from a floor.

        It is measured from that floor, so that its origin and its sign do not matter.
        """
        weights, counts = sample.weights, sample.counts
        centred = sample.outcome - np.average(sample.outcome, weights=counts)
        if not np.ptp(centred):
            return None
        skewness = np.average(centred**2 * centred, weights=counts)
        skewness /= deviation_of(centred, counts) ** 3
        sign = -1.0 if skewness < 0 else 1.0
        y = sign * centred - np.min(sign * centred)
        two_valued = bool(((y == 0) | (y == y.max())).all())
        if not two_valued and abs(skewness) < LEAST_SKEWNESS:
            return None
        family: Family = "binomial" if two_valued else "poisson"
        # In these units a skewed outcome's variance equals its mean, as a count's does.
        unit = float(
            y.max() if two_valued else variance_of(y, counts) / np.average(y, weights=counts)
        )
        z, y = np.clip(scaling.apply(sample.covariates), -CLIP, CLIP), y / unit
        design = np.vstack([np.ones(len(y)), sample.treated, z])
        start = np.zeros(len(design))
        mean = np.average(y, weights=counts)
        start[0] = np.log(mean / (1 - two_valued * mean))
        precision = np.array([TERM_RIDGE, *[RATIO_MODEL_PRECISION * len(z)] * len(z)])
        fitted = fit_glm(family, design, y, weights, start, precision)
        return cls(family, scaling, CLIP, fitted[0], fitted[1], fitted[2:], sign * unit)

    def predict(self, x: Floats) -> Floats:
        eta = self.intercept + self.slopes @ np.clip(self.scaling.apply(x), -self.clip, self.clip)
        mean = expit if self.family == "binomial" else np.exp
        return self.unit * (mean(eta + self.log_ratio) - mean(eta))


@dataclass(frozen=True)
class Prognosis:
    fits: tuple[IndexFit, IndexFit]
    shared: TermSum
    term_variance: float  # of each of the shared terms' coefficients
    treated_share: float
    controls: Floats
    ratio: ConstantRatio | None
    center: float = 0.0
    scale: float = 1.0
    knots: Floats | None = None
    waves: int = 0
    mean_features: tuple[Floats, ...] = ()  # of each fit; an error that all rows share cancels

    @classmethod
    def of(
        cls, sample: Sample, fits: tuple[IndexFit, IndexFit], shared: TermSum, residuals: Floats,
        optimism: Floats,
    ) -> tuple[Prognosis, Floats]:  # fmt: skip
        """Also each row's own part in its level, from its ``optimism`` in its arm's fit."""
        scaling, share = (
            shared.terms.dictionary.scaling,
            sample.mean(sample.treated),
        )
        controls, ratio = (
            scaling.center[sample.n_modifiers : sample.covariates.shape[1]],
            ConstantRatio.of(sample, scaling),
        )
        counts = sample.counts
        term_variance = mean_per_copy(per_copy((sample.weights * residuals) ** 2, counts), counts)
        term_variance /= sample.n_rows
        raw = cls(fits, shared, term_variance, float(share), controls, ratio)
        values, own = (
            raw.level(sample.modifiers),
            np.where(sample.treated, share, 1 - share) * optimism,
        )
        center, scale = float(np.average(values, weights=counts)), deviation_of(values, counts)
        # A level that is mostly noise would match the noise in the imputed effects.
        noise = mean_per_copy(sample.weights * own * residuals, counts)
        if scale <= 1e-9 * sample.outcome.std() or noise > MOST_PROGNOSIS_NOISE * scale**2:
            return replace(raw, center=center, scale=np.inf, knots=np.zeros(1)), 0 * own
        # Rounding keeps rows that are alike from becoming separate knots.
        values -= center
        values /= scale
        at = knots(np.round(values, 9, out=values), counts)
        kept = replace(raw, center=center, scale=scale, knots=at, waves=PROGNOSIS_WAVES)
        return replace(
            kept, mean_features=tuple(raw._mean_features(f, sample) for f in fits)
        ), own / scale

    def _mean_features(self, fit: IndexFit, sample: Sample) -> Floats:
        assert isinstance(fit, SeriesFit)
        part = Parts(sample.covariates, sample.counts).of(PLAIN_ROWS)
        rows = slice(None) if part is None else part[0]
        x, shares = sample.modifiers[rows], sample.weights[rows] / sample.weights[rows].sum()
        return sum_over_blocks(
            lambda rows: fit.features(self._with_controls(x[rows])) @ shares[rows], blocks(len(x))
        )

    def _with_controls(self, modifiers: Floats) -> Floats:
        if not len(self.controls):
            return modifiers
        return np.hstack([modifiers, np.tile(self.controls, (len(modifiers), 1))])

    def level(self, modifiers: Floats) -> Floats:
        """The expected outcome, standardised."""
        control, treated = self.fits

        def pooled(rows: slice) -> Floats:
            x = self._with_controls(modifiers[rows])
            values = (1 - self.treated_share) * control.predict(x)
            values += self.treated_share * treated.predict(x) + self.shared.predict(x)
            return (values - self.center) / self.scale

        return by_blocks(pooled, len(modifiers))

    def _curves(self, level: Floats) -> Floats:
        assert self.knots is not None
        rank = np.interp(level, self.knots, np.linspace(0, np.pi, len(self.knots)))
        curves = chebyshev(np.cos(rank), self.waves)
        curves[0] = level
        return curves

    def columns(self, modifiers: Floats, own: Floats | float = 0.0) -> Floats:
        """``own`` is taken off the level, so that a fitted row does not vouch for itself."""
        return self.columns_at(modifiers, self.level(modifiers) - own)

    def columns_at(self, modifiers: Floats, level: Floats) -> Floats:
        """The level, waves in its rank, and last the effects of a constant ratio, or zeros."""
        x = self._with_controls(modifiers)
        ratio = np.zeros(len(x)) if self.ratio is None else self.ratio.predict(x)
        return np.vstack([self._curves(level), ratio])

    def variance_terms(
        self, modifiers: Floats, coefficients: Floats
    ) -> list[tuple[Floats, Floats]]:
        """What the level's own errors add to a sum of its curves: f' V f over these pairs."""
        level, x = self.level(modifiers), self._with_controls(modifiers)
        # A secant, since the rank's slope jumps at each knot.
        rise = coefficients @ (self._curves(level + 0.25) - self._curves(level - 0.25))
        slope, terms = 2 * rise / self.scale, self.shared.terms
        parts = [
            (
                slope * terms.columns(x),
                self.term_variance * np.eye(len(terms)),
            )
        ]
        shares = 1 - self.treated_share, self.treated_share
        for fit, share, mean in zip(self.fits, shares, self.mean_features, strict=False):
            assert isinstance(fit, SeriesFit)
            features = fit.features(x) - mean[:, None]
            parts.append((slope * share * fit.y_scale * features, fit.noise * fit.bread()))
        return parts

    def shapes(self, modifiers: Floats, own: Floats) -> Floats:
        """The level and the effects of a constant ratio alone, free of the outcome's units."""
        level, *_, ratio = self.columns(modifiers, own)
        return np.array([level, ratio / (1 if self.ratio is None else self.ratio.unit)])
