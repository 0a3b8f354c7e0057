"""The arrays that the estimator works on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cateformula._tuning import LEAST_MIXING, SLIGHT_MIXING
from cateformula._utils.clusters import recode
from cateformula._utils.counts import Counts, counts_in, reweighted
from cateformula._utils.fixed_effects import FixedEffects
from cateformula._utils.linalg import take_rows
from cateformula._utils.sampling import Sampling
from cateformula._utils.types import Bools, Floats, Ints


def recode_groups(groups: Ints | None, rows: Ints | Bools) -> Ints | None:
    return None if groups is None else np.array([recode(codes, rows) for codes in groups])


@dataclass(frozen=True)
class Sample(Sampling):
    """Finite float64 arrays, with no intercept column."""

    outcome: Floats  # (n,)
    treated: Bools  # (n,)
    covariates: Floats  # (n, p + q): the modifiers, then the controls
    n_modifiers: int
    weights: Floats  # (n,) positive sampling weights times counts; they sum to n_rows
    clusters: Ints | None = None  # (n,) codes 0, ..., G - 1
    groups: Ints | None = None  # (factors, n) codes of the fixed effects
    # Treatment depends on something that is no column: absorbed groups, or a known propensity.
    unlisted_controls: bool = False
    counts: Counts = None  # (n,) the rows that each stands for, all of them in its cluster
    # With several arms or a dose, ``treated`` marks one side of whichever contrast is fitted.
    arm: Ints | None = None  # (n,) codes of three or more arms, from 0 for the reference
    dose: Floats | None = None
    observed: Floats | None = None  # the outcome as recorded, where an estimand transformed it
    extra: dict[str, Floats] = field(default_factory=dict)  # columns that only an estimand reads

    @cached_property
    def arms(self) -> Bools:
        """(arms, n), with the controls first."""
        if self.arm is None:
            return np.array([~self.treated, self.treated])
        return self.arm == np.arange(self.arm.max() + 1)[:, None]

    def transformed(self, outcome: Floats) -> Sample:
        return replace(self, outcome=outcome, observed=self.outcome)

    @property
    def as_observed(self) -> Sample:
        return (
            self if self.observed is None else replace(self, outcome=self.observed, observed=None)
        )

    @property
    def modifiers(self) -> Floats:
        return self.covariates[:, : self.n_modifiers]

    @property
    def has_controls(self) -> bool:
        return self.unlisted_controls or self.covariates.shape[1] > self.n_modifiers

    @property
    def is_binary(self) -> bool:
        return bool(((self.outcome == 0) | (self.outcome == 1)).all())

    @cached_property
    def fixed_effects(self) -> FixedEffects | None:
        return None if self.groups is None else FixedEffects(self.groups, self.weights, self.counts)

    @cached_property
    def _mixing(self) -> Floats | None:
        if self.fixed_effects is None:
            return None
        leverage = np.minimum(self.fixed_effects.leverage(), 0.5)
        return (
            leverage / (1 - leverage)
            if np.average(leverage, weights=self.counts) > LEAST_MIXING
            else None
        )

    def mixed(self, values: Floats) -> Floats:
        """A row's imputed effect is partly its group's: wholly so in a pair. This mixes values of
        shape (n,) or (k, n) in the same proportions."""
        if self.fixed_effects is None or self._mixing is None:
            return values
        return values - self._mixing * self.fixed_effects.within(values)

    @cached_property
    def effect_columns(self) -> Floats:
        """The modifiers that the imputed effects belong to."""
        if self._mixing is None:
            return self.modifiers
        mixed = self.mixed(self.modifiers.T).T
        # A column that is constant within groups must keep its ties.
        unmoved = np.abs(mixed - self.modifiers) <= 1e-8 * self.modifiers.std(axis=0)
        if np.average(self._mixing, weights=self.counts) < SLIGHT_MIXING:
            # So must a dummy in large groups, or its zeros would tell the groups apart.
            low, high = self.modifiers.min(axis=0), self.modifiers.max(axis=0)
            unmoved |= ((self.modifiers == low) | (self.modifiers == high)).all(axis=0)
        return np.where(unmoved, self.modifiers, mixed)

    def take(self, rows: Ints | Bools) -> Sample:
        return self.split(rows, counts_in(self.counts, rows))

    def split(self, rows: Ints | Bools, counts: Counts) -> Sample:
        """So many copies of each of these rows, which may repeat."""
        return replace(
            self,
            outcome=self.outcome[rows],
            treated=self.treated[rows],
            covariates=take_rows(self.covariates, rows),
            weights=reweighted(self.weights[rows], counts_in(self.counts, rows), counts),
            clusters=recode(self.clusters, rows),
            groups=recode_groups(self.groups, rows),
            counts=counts,
            arm=None if self.arm is None else self.arm[rows],
            dose=None if self.dose is None else self.dose[rows],
            observed=None if self.observed is None else self.observed[rows],
            extra={name: values[rows] for name, values in self.extra.items()},
        )
