"""The one stepwise search: a model gains curves, products and cells while they beat chance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cateformula._regression.base import Regression
from cateformula._regression.terms.cells import CellSearch, as_steps, cut_price
from cateformula._regression.terms.dictionary import Terms, TermSum
from cateformula._regression.terms.glm import Design, Family, GlmFit, solve, stored, whole, working
from cateformula._tuning import (
    MOST_LEVERAGE,
    MOST_TERMS,
    ROWS_PER_TERM,
    TERM_CANDIDATES,
    TERM_MARGIN,
    TERM_RIDGE,
    TERM_ROUNDS,
)
from cateformula._utils.clusters import codes_in, run_starts
from cateformula._utils.counts import counts_in, per_copy
from cateformula._utils.fixed_effects import FixedEffects
from cateformula._utils.linalg import BLOCK_ROWS, blocks
from cateformula._utils.passes import by_blocks, for_blocks, sum_over_blocks
from cateformula._utils.types import Floats, Ints


@dataclass(frozen=True)
class TermModel:
    given: Floats  # the coefficients of the intercept and of the given rows
    added: TermSum
    fitted: Floats  # the linear predictor
    is_complete: bool  # False if the search met its limit while terms were still being found
    _design: Design
    _fit: GlmFit

    def optimism(self, family: Family, data: Regression) -> Floats:
        """How far each row's unit moved the row's linear predictor, to first order."""
        inverse, values = np.linalg.inv(self._fit.hessian), np.empty(len(data.y))

        def write(rows: slice | Ints) -> None:
            design, codes = self._design(rows), codes_in(data.clusters, rows)
            weights = per_copy(
                data.weights[rows], counts_in(data.counts, rows) if codes is None else None
            )
            scores, information = weights * working(family, data.y[rows], self.fitted[rows])
            moves = np.einsum("km,km->m", inverse @ design, _by_unit(design * scores, codes))
            # A unit's leverage is taken along its own score.
            curvature, length = _by_unit(np.array([information * moves, scores]) * moves, codes)
            values[rows] = moves / (1 - np.minimum(curvature / (length + 1e-300), MOST_LEVERAGE))

        for_blocks(write, data.unit_blocks())
        return values


def _by_unit(values: Floats, codes: Ints | None) -> Floats:
    """For each row of a block of whole units, its unit's total."""
    if codes is None:
        return values
    starts = run_starts(codes)
    sizes = np.diff(starts, append=len(codes))
    return np.repeat(np.add.reduceat(values, starts, axis=1), sizes, axis=1)


def _kept_if_short(design: Design, n: int) -> Design:
    return stored(whole(design, n)) if n <= BLOCK_ROWS else design


def _weighted_working(family: Family, data: Regression, eta: Floats) -> Floats:
    return by_blocks(
        lambda rows: data.weights[rows] * working(family, data.y[rows], eta[rows]), 2, len(eta)
    )


def _pick(
    design: Design, fit: GlmFit, trial: Design, data: Regression, scores: Floats,
    information: Floats, prices: Floats, least_inflation: float,
) -> Ints:  # fmt: skip
    """Greedily, the variables of ``trial`` whose robust score statistics pass their prices."""

    def products(rows: slice) -> tuple[Floats, Floats, Floats]:
        tried = trial(rows)
        weighted = tried * information[rows]
        return (
            np.dot(design(rows), weighted.T),
            np.dot(weighted, tried.T),
            np.dot(tried, scores[rows]),
        )

    def variances(rows: slice | Ints) -> tuple[Floats, Floats]:
        left = trial(rows) - slopes.T @ design(rows)
        return data.unit_squares(left * scores[rows], rows), np.dot(left**2, information[rows])

    cross, gram, sums = sum_over_blocks(products, blocks(len(scores)))
    slopes = np.linalg.solve(fit.hessian, cross)
    inner, least = gram - cross.T @ slopes, 1e-3 * gram.diagonal()
    robust, classical = sum_over_blocks(variances, data.unit_blocks())
    # Shrunken coefficients take their part of the noise out of the residuals.
    robust *= 1 + fit.penalty / (scores @ (scores / (information + 1e-300)) + 1e-300)
    inflation = np.maximum(robust / np.maximum(classical, 1e-300), least_inflation)
    picked: list[int] = []
    while True:
        fresh = inner.diagonal() > least
        statistics = np.where(fresh, sums**2 / np.where(fresh, inner.diagonal() * inflation, 1), 0)
        best = int((statistics - prices).argmax())
        if statistics[best] < prices[best]:
            return np.array(picked, dtype=np.intp)
        picked.append(best)
        share = inner[best] / inner[best, best]
        sums, inner = sums - share * sums[best], inner - np.outer(share, inner[best])


def _shortlist(
    data: Regression, held: Terms, scores: Floats, information: Floats, search: CellSearch | None
) -> tuple[Terms, Floats]:
    """The terms worth an exact test, and the chi-square that each must pass."""
    dictionary = held.dictionary
    price = 2 * np.log(dictionary.size)
    marginal = dictionary.z_statistics(data.x, scores, data.counts) ** 2
    marginal[held.numbers] = 0
    numbers = np.argsort(-marginal, kind="stable")[:TERM_CANDIDATES]
    numbers = numbers[marginal[numbers] > (price + TERM_MARGIN) / 2]
    # A line is one of far fewer.
    prices = np.where(np.isin(numbers, dictionary.lines), 2 * np.log(len(dictionary.lines)), price)
    paired = (held + Terms(dictionary, numbers[:1])).paired
    cells = [] if search is None else search.promising(scores, information, paired)
    prices = np.append(prices, [len(cell) * cut_price(len(dictionary.lines)) for cell in cells])
    return Terms(dictionary, numbers, as_steps(cells), held.indices), prices + TERM_MARGIN


def select_terms(
    family: Family,
    data: Regression,
    terms: Terms,
    given: Floats | Design | None = None,
    *,
    precision: float = TERM_RIDGE,
    rounds: int = TERM_ROUNDS,
    cells: bool = False,
    groups: Ints | None = None,
    offset: Floats | float = 0.0,
    start: TermModel | None = None,
) -> TermModel:
    """Fit an intercept, the ``given`` (k, n) rows, these ``terms`` and any more that beat chance.

    ``precision`` is the prior's for the given rows, and ``groups`` adds their fixed effects.
    ``start`` is that first fit, if it is at hand.
    """
    n = len(data.y)
    fixed = given if callable(given) else stored(np.empty((0, n)) if given is None else given)
    n_fixed, most = 1 + len(fixed(slice(1))), min(MOST_TERMS, data.n_rows // ROWS_PER_TERM)
    search = CellSearch(data, terms) if cells and rounds else None

    def of_terms(terms: Terms) -> Design:
        return _kept_if_short(lambda rows: terms.columns(data.x[rows]), n)

    def fitted_with(terms: Terms, start: Floats, eta: Floats) -> tuple[Design, GlmFit]:
        added = of_terms(terms)
        design = _kept_if_short(
            lambda rows: np.vstack([np.ones_like(data.y[rows], float), fixed(rows), added(rows)]), n
        )
        ridge = np.repeat([precision, TERM_RIDGE], [n_fixed - 1, len(terms)])
        return design, solve(family, design, data.y, data.weights, start, eta, groups, ridge)

    if start is None:
        design, fit = fitted_with(terms, np.zeros(n_fixed + len(terms)), np.zeros(n) + offset)
    else:
        design, fit = start._design, start._fit
    is_complete = not rounds
    for _ in range(rounds):
        scores, information = _weighted_working(family, data, fit.eta)
        candidates, prices = _shortlist(data, terms, scores, information, search)
        picked = np.empty(0, dtype=np.intp)
        if len(candidates):
            free, trial = design, of_terms(candidates)
            if groups is not None:
                effects = FixedEffects(groups, information)
                free, trial = (stored(effects.within(whole(each, n))) for each in (free, trial))
            # A cell with no treated rows has next to no robust variance, yet can arise by chance.
            least = 1.0 if family == "binomial" else 1e-300
            picked = _pick(free, fit, trial, data, scores, information, prices, least)
            del trial, free
        del scores, information
        if (is_complete := not len(picked)) or len(terms) >= most:
            break
        more = terms + candidates.take(picked)
        known = np.append(
            fit.coefficients[:n_fixed], more.padded(terms, fit.coefficients[n_fixed:])
        )
        (design, fit), terms = fitted_with(more, known, fit.eta), more
    added = TermSum(terms, fit.coefficients[n_fixed:])
    return TermModel(fit.coefficients[:n_fixed], added, fit.eta, is_complete, design, fit)
