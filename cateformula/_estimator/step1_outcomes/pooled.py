"""One regression for all arms, and how far each arm's own model gives way to it.

Pooling has every row behind each coefficient, so it stands where an arm's own indices cannot: in
a scarce arm, in wide data, and in small samples of a sum of curves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cateformula._data.sample import Sample
from cateformula._regression.base import Regression
from cateformula._regression.terms.dictionary import Terms
from cateformula._regression.terms.glm import weighted_gram
from cateformula._regression.terms.selection import select_terms
from cateformula._tuning import TERM_RIDGE
from cateformula._utils.types import Floats


def _best_ridge(gram: Floats, cross: Floats, total: float, n_units: int) -> float:
    """By marginal likelihood, among those that leave half of the degrees of freedom unspent."""
    values, vectors = np.linalg.eigh(gram)
    values, ridges = np.maximum(values, 0), TERM_RIDGE * 2.0 ** np.arange(24)[:, None]
    left = total - ((cross @ vectors) ** 2 / (values + ridges)).sum(axis=1)
    deviances = n_units * np.log(np.maximum(left, 1e-12 * total + 1e-300))
    deviances += np.log1p(values / ridges).sum(axis=1)
    is_spent = (values / (values + ridges)).sum(axis=1) > n_units / 2
    return float(ridges[np.where(is_spent, np.inf, deviances).argmin(), 0])


@dataclass(frozen=True)
class PooledModel:
    """The outcome less its arm's mean, on shrunken lines and on terms that beat chance."""

    slopes: Floats  # of its lines, in the columns' units
    fitted: Floats
    optimism: Floats  # how far each row moved its own fitted value

    @classmethod
    def of(cls, sample: Sample, confounders: Terms) -> PooledModel:
        x, scaling = sample.covariates, confounders.dictionary.scaling
        lines, arms = scaling.apply(x), 1.0 * sample.arms
        # Far larger than the lines, the arms' indicators are not shrunk with them.
        given = np.vstack([1e3 * (arms.T - arms @ sample.weights / sample.weights.sum()).T, lines])
        gram, data = weighted_gram(lines, sample.weights), Regression.on(sample, x, sample.outcome)
        left = (
            sample.outcome - [sample.among(a).mean(sample.outcome[a]) for a in sample.arms] @ arms
        )
        terms, last = confounders, np.inf
        for _ in range(3):  # the terms that are found leave less to the lines
            scores = sample.weights * left
            ridge = _best_ridge(gram, lines @ scores, float(scores @ left), sample.n_units)
            if last / 2 <= ridge <= 2 * last:
                break
            model = select_terms(
                "gaussian", data, terms, given, precision=ridge, cells=np.isinf(last)
            )
            slopes = model.given[1 + len(arms) :]
            terms, last, left = model.added.terms, ridge, data.y - model.fitted + slopes @ lines
        fitted = slopes @ lines + model.added.predict(x)
        slopes = scaling.to_columns @ (slopes + model.added.line_coefficients)
        return cls(slopes, fitted, model.optimism("gaussian", data))

    def for_arm(self, data: Regression, rows: np.ndarray, x: Floats, none: Terms) -> Floats:
        """An arm's means at x: these, plus the terms by which its own rows differ."""
        means = self.fitted - self.optimism
        left = replace(data, y=data.y - means[rows])
        model = select_terms("gaussian", left, none)
        means = means + model.given[0] + model.added.predict(x)
        means[rows] -= model.optimism("gaussian", left)
        return means


def _best_shares(products: Floats) -> Floats:
    """Those that sum to 1 and minimise s' products s. Each choice of the ones in use is tried."""
    size = len(products)
    products = products / (products.trace() or 1) + 1e-12 * np.eye(size)
    found = []
    for used in map(np.flatnonzero, list(product([False, True], repeat=size))[1:]):
        shares = np.zeros(size)
        shares[used] = np.linalg.solve(products[used][:, used], np.ones(len(used)))
        if (shares >= 0).all():
            found.append(shares / shares.sum())
    return min(found, key=lambda shares: shares @ products @ shares)


def stacked(sample: Sample, means: Floats, pooled: Floats) -> Floats:
    """Each arm's means, mixed with the other arms' and the pooled ones, each less a constant.

    The shares are those that best predict its held-out outcomes.
    """
    sizes, mixed = sample.arms @ sample.weights, means.copy()
    for arm, rows in enumerate(sample.arms):
        if np.ptp(sample.outcome[rows > 0]) == 0:  # as with no events: nothing is left to predict
            continue
        others, weights = sizes * (np.arange(len(sizes)) != arm), sample.weights * rows
        gaps = np.array([others @ means / others.sum(), pooled]) - means[arm]
        gaps -= (gaps @ weights / sizes[arm])[:, None]
        errors = sample.outcome - means[arm] - np.insert(gaps, 0, 0, axis=0)
        mixed[arm] += _best_shares(weighted_gram(errors, weights))[1:] @ gaps
    return mixed
