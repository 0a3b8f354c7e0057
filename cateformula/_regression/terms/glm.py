"""The one solver of penalised generalised linear models.

statsmodels' logit has no ridge to survive separated arms, and copies the design at each step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit

from cateformula._tuning import (
    TERM_RIDGE,
)
from cateformula._utils.fixed_effects import FixedEffects
from cateformula._utils.linalg import blocks
from cateformula._utils.passes import by_blocks, sum_over_blocks
from cateformula._utils.types import Bools, Floats, Ints

Family = Literal["binomial", "gaussian", "gamma", "poisson"]
# Some variables at a block of rows, (k, m). Long data have no room for them at every row.
Design = Callable[[slice | Ints], Floats]


def working(family: Family, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """Each row's score and information. Links are canonical, but gamma's is the log."""
    if family == "binomial":
        chance = expit(eta)
        return y - chance, chance * (1 - chance)
    if family == "poisson":
        mean = np.exp(eta)
        return y - mean, mean
    return (y - eta if family == "gaussian" else y * np.exp(-eta) - 1), np.ones(len(y))


def _loss(family: Family, y: Floats, eta: Floats) -> Floats:
    if family == "binomial":
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta
    if family == "poisson":
        return np.exp(np.minimum(eta, 50)) - y * eta
    return (y - eta) ** 2 / 2 if family == "gaussian" else y * np.exp(np.minimum(-eta, 50)) + eta


def weighted_gram(design: Floats, weights: Floats) -> Floats:
    return sum_over_blocks(
        lambda rows: np.dot(design[:, rows] * weights[rows], design[:, rows].T),
        blocks(len(weights)),
    )


def stored(values: Floats) -> Design:
    return lambda rows: values[:, rows]


def whole(design: Design, n: int) -> Floats:
    return by_blocks(design, len(design(slice(1))), n)


@dataclass(frozen=True)
class GlmFit:
    coefficients: Floats
    eta: Floats  # the linear predictor, which alone holds any fixed effects
    hessian: Floats  # penalised, and net of those
    ridge: Floats

    @property
    def penalty(self) -> float:
        return float(self.ridge @ self.coefficients**2)


def solve(
    family: Family, design: Design, y: Floats, weights: Floats, start: Floats, eta: Floats,
    groups: Ints | None, precision: Floats | float = TERM_RIDGE,
) -> GlmFit:  # fmt: skip
    """Fisher scoring from ``start`` and its linear predictor."""
    n, ridge = len(y), np.concatenate([[1e-8], np.broadcast_to(precision, len(start) - 1)])
    held = None if groups is None else whole(design, n)

    def cost(coefficients: Floats, eta: Floats) -> float:
        loss = sum_over_blocks(
            lambda rows: weights[rows] @ _loss(family, y[rows], eta[rows]), blocks(n)
        )
        return loss + ridge @ coefficients**2 / 2

    def scoring_step(coefficients: Floats, eta: Floats) -> tuple[Floats, Floats, Floats, float]:
        """The changes in the coefficients and the linear predictor, the Hessian, and the gain."""
        free, level, gain, least = design, np.zeros(1), 0.0, 0.0
        if groups is not None and held is not None:
            least = 1e-4  # keeps a group with one arm from running off
            score, information = working(family, y, eta)
            information = np.maximum(information, least)
            effects = FixedEffects(groups, weights * information)
            free, level = stored(effects.within(held)), effects.fitted(score / information)
            gain = float(np.average(score * level, weights=weights)) * 10

        def moments(rows: slice) -> tuple[Floats, Floats]:
            values, (score, information) = free(rows), working(family, y[rows], eta[rows])
            weighted = values * (weights[rows] * np.maximum(information, least))
            return np.dot(values, weights[rows] * score), np.dot(weighted, values.T)

        gradient, gram = sum_over_blocks(moments, blocks(n))
        gradient -= ridge * coefficients
        step = np.linalg.solve(hessian := gram + np.diag(ridge), gradient)
        change = by_blocks(lambda rows: step @ free(rows), n)
        change += level
        return step, change, hessian, step @ gradient + gain

    coefficients, current = start, None
    for _ in range(50):
        step, change, hessian, gain = scoring_step(coefficients, eta)
        if gain < 1e-3 or family == "gaussian":  # for which one step is exact
            return GlmFit(coefficients + step, eta + change, hessian, ridge)
        current = cost(coefficients, eta) if current is None else current
        for share in 0.5 ** np.arange(30):
            if (
                trial := cost(coefficients + share * step, moved := eta + share * change)
            ) <= current:
                break
        coefficients, eta, current = coefficients + share * step, moved, trial
    return GlmFit(coefficients, eta, hessian, ridge)


def fit_glm(
    family: Family, design: Floats, y: Floats, weights: Floats, start: Floats,
    precision: Floats | float = TERM_RIDGE,
) -> Floats:  # fmt: skip
    """The coefficients of a (k, n) design whose first row is the intercept."""
    fit = solve(family, stored(design), y, weights, start, start @ design, None, precision)
    return fit.coefficients


def _log_total(etas: Floats, without: int | None = None) -> Floats:
    """The log of the sum of the classes' odds."""
    kept = np.arange(len(etas)) != without

    def total(rows: slice) -> Floats:
        logs = etas[kept, rows]
        top = logs.max(axis=0)
        return top + np.log(np.exp(logs - top).sum(axis=0))

    return by_blocks(total, etas.shape[1])


def multinomial_logit(
    design: Floats,
    classes: Bools,
    weights: Floats,
    groups: Ints | None,
    start: Floats | None = None,
    precision: Floats | float = TERM_RIDGE,
) -> Floats:
    """Log chances of (k, n) classes. Each class in turn is a logit against the rest as they are."""
    design = np.vstack([np.ones(len(weights)), design])
    etas = np.zeros(classes.shape) if start is None else start.copy()
    coefficients = np.zeros((len(classes), len(design)))
    probabilities = np.exp(etas - _log_total(etas))
    for _ in range(50):
        for k, rows in enumerate(classes):
            rest = _log_total(etas, without=k)
            fit = solve(
                "binomial", stored(design), 1.0 * rows, weights, coefficients[k], etas[k] - rest,
                groups, precision,
            )  # fmt: skip
            coefficients[k], etas[k] = fit.coefficients, fit.eta + rest
        # A shift in all classes changes no chance, and this is the one that the prior favours.
        coefficients -= (common := coefficients.mean(axis=0))
        etas -= common @ design
        before, probabilities = probabilities, np.exp(etas - _log_total(etas))
        if np.max((probabilities - before) ** 2 @ weights) < 1e-4:
            break
    return etas - _log_total(etas)
