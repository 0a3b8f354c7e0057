"""A test of a constant effect that needs no index, since under the null there is none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, ndtr

from cateformula._data.sample import Sample
from cateformula._estimator.scores import Scores
from cateformula._estimator.stages import Imputed, Response
from cateformula._regression.standardize import robust_scaling
from cateformula._regression.terms.dictionary import Dictionary
from cateformula._tuning import (
    LEAST_EXCEEDANCES,
    MOST_COLUMNS_FOR_ALL_PRODUCTS,
    RECHECKED,
    TEST_GROUPS,
)
from cateformula._utils.clusters import unit_blocks, unit_products, unit_totals
from cateformula._utils.counts import Counts, per_copy
from cateformula._utils.linalg import blocks, whitener
from cateformula._utils.passes import sum_over_blocks
from cateformula._utils.types import Floats, Ints

FEW_EVENTS = 10  # the usual rule for trusting a normal approximation to a count

Features = Callable[[slice | Ints], Floats]  # (k, m), at some of the rows


@dataclass(frozen=True)
class Component:
    name: str
    share: float  # of the level
    pvalue: float


def _skewed_floors(sample: Sample, scores: Floats, precisions: Floats) -> Floats:
    """A floor for the variance of scores that are skewed, as those of a few events are.

    Where events are missing by chance, such scores lean one way and barely vary, and flipping signs
    never shows that. The floor is the variance under the null, which each arm's rows share as their
    precisions say. N events have a squared skewness of 1 / N, and past FEW_EVENTS it fades as that.
    """
    squares, floors = sample.per_copy(scores**2), sample.per_copy(sample.weights * precisions)
    cubes, skewness = squares * sample.per_copy(scores), 0.0
    for arm in (sample.treated, ~sample.treated):
        floors[arm] *= (total := squares[arm].sum()) / (floors[arm].sum() or 1)
        skewness = max(skewness, abs(cubes[arm].sum()) / (total or 1) ** 1.5)
    return floors * min(FEW_EVENTS * skewness**2, 1)


def _null_scores(sample: Sample, effects: Response, is_legacy: bool) -> tuple[Floats, Floats]:
    """Each row's score, and the floor for its variance."""
    weights, values = effects.weights, effects.effects
    scores = weights * (values - np.average(values, weights=weights))
    floors = sample.per_copy(weights**2) * effects.least_variances
    return scores, floors if is_legacy else np.maximum(
        floors, _skewed_floors(sample, scores, weights)
    )


def _deal(sizes: Floats, clusters: Ints | None, counts: Counts) -> sparse.csr_array:
    """(groups, rows): each row's part in each group's score, when units are dealt out by size.

    That depends neither on the order of the rows nor on their signs. Units get their own signs,
    since equal ones, dealt evenly, would make the groups replicas with no variance.
    """
    n, rng = len(sizes), np.random.default_rng(0)
    if clusters is not None or counts is None:
        ranks = np.argsort(np.argsort(unit_totals(sizes, clusters), kind="stable"))
        signs, ranks = (
            rng.choice([-1.0, 1.0], len(ranks)),
            ranks if clusters is None else ranks[clusters],
        )
        return sparse.csr_array((signs[ranks], (ranks % TEST_GROUPS, np.arange(n))))
    order = np.argsort(sizes / counts, kind="stable")
    copies = counts[order]
    reached = np.minimum(copies, TEST_GROUPS)
    owner = np.repeat(np.arange(n), reached)
    turn = np.arange(len(owner)) - (np.cumsum(reached) - reached)[owner]
    groups = ((np.cumsum(copies) - copies)[owner] + turn) % TEST_GROUPS
    dealt = (copies[owner] - turn - 1) // TEST_GROUPS + 1
    signs = rng.choice([-1.0, 1.0], len(owner))
    return sparse.csr_array((signs * np.sqrt(dealt) / copies[owner], (groups, order[owner])))


def _raised(variance: Floats, floor: Floats) -> Floats:
    if not floor.any():
        return variance
    white = whitener(variance + floor)
    shortfalls, directions = np.linalg.eigh(white.T @ (floor - variance) @ white)
    back = (variance + floor) @ white @ directions
    return variance + (back * np.maximum(shortfalls, 0)) @ back.T


def _chi_square(totals: Floats, variance: Floats) -> Floats:
    """P-values of the rows of totals, each against this covariance."""
    scores = totals @ whitener(variance)
    return chdtrc(max(scores.shape[1], 1), (scores**2).sum(axis=1))


def _sum_of_squares(totals: Floats, variance: Floats) -> Floats:
    """Of the sum of squared z statistics, against a chi-square of the same skewness."""
    spread = np.sqrt(variance.diagonal())
    correlation = variance / spread / spread[:, None]
    second, third = (correlation**2).sum(), (correlation @ correlation * correlation).sum()
    excess, degrees = ((totals / spread) ** 2).sum(axis=1) - len(spread), second**3 / third**2
    return chdtrc(degrees, np.maximum(degrees + excess * np.sqrt(degrees / second), 0))


def _largest_z(totals: Floats, variance: Floats) -> Floats:
    return _bonferroni(np.abs(totals / np.sqrt(variance.diagonal())).max(axis=1), len(variance))


def _bonferroni(largest: Floats, count: int) -> Floats:
    return np.minimum(2 * count * ndtr(-largest), 1)


class _ScoreTests:
    """Each test gives its p-value, and those of the draws in which groups' signs are flipped.

    Draws take no floor, since that stands for a bias which flipping would cancel.
    """

    def __init__(
        self, sample: Sample, effects: Response, draws: int, seed: int, is_legacy: bool
    ) -> None:
        self._x, self._clusters, self._weights = (
            sample.effect_columns,
            sample.clusters,
            effects.weights,
        )
        self._counts = counts = sample.counts
        weights = sample.normalized(effects.weights)
        scaling = robust_scaling(self._x, weights, counts, complete=not is_legacy)
        self.dictionary = Dictionary.of(self._x, weights, counts, scaling)
        self._scores, self._floors = scores, floors = _null_scores(sample, effects, is_legacy)
        self._squares = per_copy(scores**2, counts)
        self._sizes = np.abs(self.dictionary.z_statistics(self._x, scores, counts))
        if floors.any():
            at_floor = np.abs(self.dictionary.z_statistics(self._x, scores, counts, floors))
            self._sizes = np.minimum(self._sizes, at_floor)
        self._groups = _deal(np.abs(scores), self._clusters, counts).tocsc()
        self._signs = np.random.default_rng(seed).choice(
            [-1.0, 1.0], (draws, self._groups.shape[0])
        )

    def jointly(self, features: Features, test: Callable[[Floats, Floats], Floats]) -> Floats:
        """The features must have weighted means of zero."""
        scores, floors = self._scores, self._floors

        def sums(rows: slice | Ints) -> tuple[Floats, ...]:
            values = features(rows)
            by_row, size = values * scores[rows], len(values)
            return (
                unit_products(by_row, rows, self._clusters, self._counts),
                values @ scores[rows],
                self._groups[:, rows] @ by_row.T,
                (values * floors[rows]) @ values.T
                if floors[rows].any()
                else np.zeros((size, size)),
            )

        plain, total, by_group, floor = sum_over_blocks(
            sums, unit_blocks(self._clusters, len(scores))
        )
        raised = _raised(plain, floor)
        kept = np.flatnonzero(raised.diagonal() > 1e-10 * self._squares.sum())
        if not len(kept):
            return np.ones(1 + len(self._signs))
        by_group, block = by_group[:, kept], np.ix_(kept, kept)
        drawn = test(self._signs @ by_group, plain[block] + 1e-12 * raised[block])
        return np.concatenate([test(total[None, kept], raised[block]), drawn])

    def centred(self, columns: Features) -> Features:
        shares = self._weights / self._weights.sum()
        mean = sum_over_blocks(lambda rows: columns(rows) @ shares[rows], blocks(len(shares)))
        return lambda rows: columns(rows) - mean[:, None]

    @cached_property
    def _term_groups(self) -> Floats:
        """(groups, terms): each group's part in each term's z statistic."""
        groups = self._groups.tocsr()
        members = (np.split(each, groups.indptr[1:-1]) for each in (groups.indices, groups.data))
        sums = np.array(
            [
                self.dictionary.sums(self._x[rows], shares * self._scores[rows])
                for rows, shares in zip(*members, strict=True)
            ]
        )
        return sums / np.sqrt(np.maximum((sums**2).sum(axis=0), 1e-300))

    def largest(self, terms: Ints) -> Floats:
        """By Bonferroni's rule, for the largest of some terms' statistics."""
        terms, pvalues = terms[self._sizes[terms] != 0], np.ones(1 + len(self._signs))
        if not len(terms):
            return pvalues
        top = terms[np.argsort(-self._sizes[terms])[:RECHECKED]]
        sizes = self._sizes[top]
        if self._clusters is not None:
            totals = unit_totals(
                (self.dictionary.columns(self._x, top) * self._scores).T, self._clusters
            )
            spread = np.sqrt(np.maximum((totals**2).sum(axis=0), 1e-300))
            sizes = np.minimum(sizes, np.abs(totals.sum(axis=0)) / spread)
        largest = np.zeros(len(self._signs))
        for some in blocks(len(terms) if len(largest) else 0, 2048):
            drawn = self._signs @ self._term_groups[:, terms[some]]
            largest = np.maximum(largest, np.abs(drawn).max(axis=1))
        return _bonferroni(np.append(sizes.max(), largest), len(terms))


def _calibrated(bound: float, draws: Floats) -> float:
    """The share of draws with a smaller bound. Where few have, it falls in proportion."""
    if not len(draws):
        return bound
    ordered = np.sort(draws)[LEAST_EXCEEDANCES - 1 :]
    shares = np.arange(LEAST_EXCEEDANCES, len(draws) + 1) / len(draws)
    return min(bound, float(np.interp(bound, np.append(0, ordered), np.append(0, shares))))


def constant_effect_test(
    sample: Sample, imputed: Imputed, draws: int, seed: int, scores: Scores | None = None
) -> tuple[list[Component], float]:
    """Score tests against several kinds of heterogeneity, and their combined p-value."""
    is_legacy = scores is not None and scores.is_legacy
    run = _ScoreTests(sample, imputed.doubly_robust, draws, seed, is_legacy)
    dictionary, prognosis = run.dictionary, imputed.prognosis
    p = len(dictionary.shapes)  # one for each scaled column, and these may be collinear
    x, own = sample.effect_columns, imputed.own_prognosis
    tests = [
        (
            "linear, all columns",
            2.0,
            run.jointly(run.centred(lambda rows: dictionary.scaling.apply(x[rows])), _chi_square),
        )
    ]
    if p > 1:
        tests.append(("linear, strongest column", 1.0, run.largest(dictionary.lines)))
    if p > 1 or dictionary.shapes[0, 1].any():
        curved = np.setdiff1d(np.arange(dictionary.size), dictionary.lines)
        tests.append(("strongest curve or product", 1.0, run.largest(curved)))
    if 1 < p <= MOST_COLUMNS_FOR_ALL_PRODUCTS:
        terms = np.arange(dictionary.n_shapes, dictionary.size)
        pvalues = run.jointly(lambda rows: dictionary.columns(x[rows], terms), _sum_of_squares)
        tests.append(("all squares and products", 1.0, pvalues))
    if p > 1 and prognosis is not None and own is not None:
        pvalues = run.jointly(
            run.centred(lambda rows: prognosis.shapes(x[rows], own[rows])), _largest_z
        )
        tests.append(("the expected outcome", 1.0, pvalues))
    total = sum(share for _, share, _ in tests)
    bounds = np.min([pvalues * total / share for _, share, pvalues in tests], axis=0)
    combined = bounds[0] if len(tests) == 1 else _calibrated(bounds[0], bounds[1:])
    components = [Component(name, share / total, float(ps[0])) for name, share, ps in tests]
    return components, min(float(combined), 1.0)
