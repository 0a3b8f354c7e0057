"""How much of the effect's variation each term carries, and whether it carries any.

A term's importance is the mean squared change in the effect's best fit when the term is left out
and the rest are fitted again. The fit is a weighted
regression of the doubly robust response on every column's line, and on the curves and products
that the data call for. It uses no fitted index, so the search for one affects no test.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from cateformula._data.sample import Sample
from cateformula._estimator.scores import Scores
from cateformula._estimator.stages import Response
from cateformula._regression.standardize import robust_scaling
from cateformula._regression.terms.dictionary import Dictionary
from cateformula._tuning import PLAIN_ROWS
from cateformula._utils.linalg import whitener
from cateformula._utils.row_order import Parts
from cateformula._utils.types import Bools, Floats, Ints

_DEGREE = 3  # of the curves that every test looks for, and allows the other terms
_UNITS_PER_FEATURE = 10
_ROWS_PER_COLUMN = 3  # in each arm, for the columns to be fitted together
_MOST_ENTRIES = 5e7  # of the features, past which curves enter only where they are seen
MOST_ADDED, FEW_ADDED = 30, 8  # terms, a pass over the rows each: for shares, and for a summary
_SCREEN_LEVEL = 0.1  # the chance that some curve or product enters by luck
_LEVEL_SHARES = (0.5, 0.25, 0.25)  # of a test, for lines, curves and products


@dataclass(frozen=True)
class Importances:
    """All (terms,). Each pair is (the term, all the others together), on the root scale."""

    shares: Floats
    pvalues: Floats
    roots: Floats  # (2, terms): square roots of the importances, less their bias
    variances: Floats  # (2, terms)
    covariances: Floats

    def bounds(self, critical: float, alpha: float) -> tuple[Floats, Floats]:
        """Fieller's interval: the shares s at which own^2 : rest^2 = s : 1 - s is not rejected."""
        grid = np.sin(np.linspace(0, np.pi / 2, 2001))[:, None] ** 2
        own, rest = np.sqrt(1 - grid), np.sqrt(grid)
        variance = own**2 * self.variances[0] + rest**2 * self.variances[1]
        variance -= 2 * own * rest * self.covariances
        held = (own * self.roots[0] - rest * self.roots[1]) ** 2 <= critical**2 * variance
        lower = np.minimum(np.where(held, grid, 1).min(axis=0), self.shares)
        upper = np.maximum(np.where(held, grid, 0).max(axis=0), self.shares)
        # The normal approximation fails at 0 and at 1, so there the tests decide.
        real = self.pvalues < alpha / max(len(self.pvalues) - 1, 1)
        return np.where(self.pvalues < alpha, lower, 0), np.where(real.sum() > real, upper, 1)


class Leader(NamedTuple):
    term: int
    pvalue: float  # Wald's, given the other terms
    variables: Bools  # of its strongest line, curve or product


def _inverse(gram: Floats) -> Floats:
    root = whitener(gram)
    return root @ root.T


class _Model:
    """Least squares on some of the dictionary's terms, after an intercept."""

    def __init__(self, dictionary: Dictionary, sample: Sample, response: Response, terms: Ints):
        self.terms, self.weights = terms, response.weights / response.weights.sum()
        columns = dictionary.columns(sample.effect_columns, terms)
        self.features = np.vstack([np.ones(len(self.weights)), columns])
        weighted = self.features * self.weights
        self.gram, self.moments = weighted @ self.features.T, weighted @ response.effects
        self.inverse = _inverse(self.gram)
        self.coefficients = self.inverse @ self.moments
        self.residuals = response.effects - self.coefficients @ self.features
        leverage = np.einsum("kn,kn->n", self.inverse @ self.features, weighted)
        self.growth = 1 / np.sqrt(1 - np.minimum(sample.per_copy(leverage), 0.9))

    def influence(self, sample: Sample) -> Floats:
        """(units, features): each unit's part in the coefficients."""
        scores = self.features * (self.weights * self.residuals * self.growth)
        return sample.unit_scores(scores.T) @ self.inverse


def _columns_of_terms(dictionary: Dictionary) -> tuple[Ints, Ints]:
    """The two columns that each of the dictionary's terms is made of; a shape's is given twice."""
    p = len(dictionary.shapes)
    shapes = np.repeat(np.arange(p), dictionary.degree)
    first, second = np.triu_indices(p)
    return np.append(shapes, first), np.append(shapes, second)


def has_room(scores: Scores, n_columns: int) -> bool:
    """Whether so many columns and an intercept can be fitted together."""
    fewest = min(scores.count(arm) for arm in scores.arms)
    return min(fewest / _ROWS_PER_COLUMN, scores.n_units - 1) >= n_columns + 1


class TermModel:
    """The response's fit on every line, if ``jointly``, and then on the strongest other term for
    as long as that is plainly there.

    ``uses`` is (columns, variables), and ``terms`` (terms, variables): what each is made of.
    """

    def __init__(
        self, sample: Sample, response: Response, uses: Bools, terms: Bools, jointly: bool,
        most_added: int,
    ) -> None:  # fmt: skip
        self.sample, self.response, self.uses, self.terms = sample, response, uses, terms
        self.jointly = jointly
        weights = sample.normalized(response.weights)
        # Least squares needs no reference level: a factor's dummies enter together.
        scaling = robust_scaling(x := sample.effect_columns, weights, sample.counts, complete=False)
        self.dictionary = dictionary = Dictionary.of(x, weights, sample.counts, scaling)
        self._first, self._second = first, second = _columns_of_terms(dictionary)
        number = np.arange(dictionary.size)
        self.degree = np.where(number < dictionary.n_shapes, 1 + number % dictionary.degree, 0)
        # Columns of the same variables, such as a spline's or a factor's, span their own curves.
        kinds = np.unique(uses, axis=0, return_inverse=True)[1].ravel()
        self.curves = (self.degree > 1) & (np.bincount(kinds)[kinds] <= 2)[first]
        self.curves[: dictionary.n_shapes] &= dictionary.shapes.any(axis=2).ravel()
        products = (self.degree == 0) & (kinds[first] != kinds[second])
        lines = (self.degree == 1) & (not jointly)
        open_to = lines | self.curves | products
        start = dictionary.lines if jointly else dictionary.lines[:0]
        # On long data, the plain terms are found on a part, which saves a pass for each.
        is_plain = sample.counts is None and sample.groups is None
        if is_plain and (some := Parts(sample.modifiers, None).of(PLAIN_ROWS)):
            rows = some[0]
            part = Response(*(np.asarray(each)[rows] for each in vars(response).values()))
            start = self._screened(sample.take(rows), part, start, open_to, most_added).terms
        left = most_added - len(start) + len(dictionary.lines) * jointly
        self.fit = self._screened(sample, response, start, open_to, left)

    def _screened(
        self, sample: Sample, response: Response, start: Ints, open_to: Bools, most_added: int
    ) -> _Model:
        dictionary, x = self.dictionary, sample.effect_columns
        model = _Model(dictionary, sample, response, start)
        threshold = -ndtri(_SCREEN_LEVEL / 2 / max(open_to.sum(), 1))
        for _ in range(min(most_added, sample.n_units // _UNITS_PER_FEATURE)):
            scores = model.weights * model.residuals
            z = open_to * np.abs(dictionary.z_statistics(x, scores, sample.counts))
            best = np.argmax(z, keepdims=True)
            own = dictionary.columns(x, best)[0] * scores
            clustered = own.sum() ** 2 < threshold**2 * np.sum(sample.unit_scores(own) ** 2)
            if z.max() < threshold or clustered:
                break
            model = _Model(dictionary, sample, response, np.append(model.terms, best))
        return model

    def made_of(self, model: _Model) -> Bools:
        """(features, variables), with none for the intercept."""
        variables = self.uses[self._first[model.terms]] | self.uses[self._second[model.terms]]
        return np.pad(variables, [(1, 0), (0, 0)])

    def involved(self, model: _Model) -> Bools:
        """(terms, features). A term takes with it whatever holds all its variables."""
        return 1.0 * self.terms @ self.made_of(model).T == self.terms.sum(axis=1)[:, None]

    def leaders(self) -> list[Leader]:
        """The terms in the fit, those that carry the most variation first."""
        model = self.fit
        if not len(model.terms):  # no column is plainly there, so the strongest stands in
            scores, lines = model.weights * model.residuals, self.dictionary.lines
            z = self.dictionary.z_statistics(self.sample.effect_columns, scores, self.sample.counts)
            variables = self.uses[np.abs(z[lines]).argmax()]
            return [Leader(int((self.terms == variables).all(axis=1).argmax()), 1.0, variables)]
        influence, made_of = model.influence(self.sample), self.made_of(model)
        beta, covariance, found = model.coefficients, influence.T @ influence, []
        sizes = np.abs(beta) / np.sqrt(covariance.diagonal() + 1e-300)
        mass = self.sample.weights / self.sample.weights.sum()
        inverse = _inverse((model.features * mass) @ model.features.T)
        for term, own in enumerate(self.involved(model)):
            if own.any():
                block = np.ix_(own, own)
                z, form = beta[own] @ whitener(covariance[block]), _inverse(inverse[block])
                loss = beta[own] @ form @ beta[own] - np.sum(form * covariance[block])
                pvalue = float(chdtrc(max(len(z), 1), z @ z))
                found.append((-loss, Leader(term, pvalue, made_of[(own * sizes).argmax()])))
        return [leader for _, leader in sorted(found, key=lambda pair: pair[0])]


def _chi_square(
    features: Floats, scores: Floats, noise: Floats, floors: Floats, sample: Sample
) -> float:
    """The robust score test of some features, which are net of those in the null model."""
    totals, pvalue = features @ scores, 0.0
    by_unit = sample.unit_scores((features * noise).T)
    for variance in (by_unit.T @ by_unit, (features * floors) @ features.T):
        if variance.any():
            z = totals @ whitener(variance)
            pvalue = max(pvalue, float(chdtrc(len(z), z @ z)))
    return pvalue


def _pvalue(
    model: _Model, sample: Sample, response: Response, dropped: Bools, kinds: list[Floats],
    products: list[Floats],
) -> float:  # fmt: skip
    """Of the null model without ``dropped``, against each kind of feature and against products."""
    kept = ~dropped
    inverse, features = _inverse(model.gram[np.ix_(kept, kept)]), model.features[kept]
    scores = model.weights * (response.effects - model.moments[kept] @ inverse @ features)
    noise, floors = (
        scores * model.growth,
        sample.per_copy(model.weights**2) * response.least_variances,
    )
    parts = []
    for kind, share in zip(kinds, _LEVEL_SHARES, strict=False):
        own = kind - (kind * model.weights) @ features.T @ inverse @ features
        own = own[own**2 @ model.weights > 1e-8 * (kind**2 @ model.weights)]
        if len(own):
            parts.append((share, _chi_square(own, scores, noise, floors, sample)))
    # Products are too many to be made net of the null model, which only overstates their variance.
    sizes: list[float] = []
    lines, partners = products
    for line in lines:
        variances = (sample.unit_scores((partners * (line * noise)).T) ** 2).sum(axis=0)
        variances = np.maximum(variances, partners**2 @ (line**2 * floors)) + 1e-300
        sizes.extend(np.abs(partners @ (line * scores)) / np.sqrt(variances))
    if sizes:
        parts.append((_LEVEL_SHARES[-1], 2 * len(sizes) * ndtr(-max(sizes))))
    total = sum(share for share, _ in parts)
    return float(min([1.0, *(pvalue * total / share for share, pvalue in parts)]))


def _shares(model: _Model, sample: Sample, dropped: Bools, pvalues: Floats) -> Importances:
    """``dropped`` is (terms, features). Squares are averaged under the sampling weights."""
    mass, features, beta = sample.weights / sample.weights.sum(), model.features, model.coefficients
    gram = (features * mass) @ features.T
    influence = model.influence(sample)
    covariance, forms, totals = influence.T @ influence, [], []
    for own in dropped:
        change = np.diag(1.0 * own)  # takes the coefficients to what the fit loses
        change[np.ix_(~own, own)] = -_inverse(gram[np.ix_(~own, ~own)]) @ gram[np.ix_(~own, own)]
        form = change.T @ gram @ change
        squares = (change @ beta @ features) ** 2
        by_rows = sample.unit_scores(mass * (squares - mass @ squares))
        forms.append(form)
        totals.append(2 * influence @ (form @ beta) + by_rows)
    all_forms, all_totals = sum(forms), sum(totals)
    roots, variances = np.zeros((2, 2, len(forms)))
    covariances = np.zeros(len(forms))
    for j, (form, total) in enumerate(zip(forms, totals, strict=True)):
        slopes = []
        for side, (matrix, errors) in enumerate(
            [(form, total), (all_forms - form, all_totals - total)]
        ):
            plain, spread = max(beta @ matrix @ beta, 0.0), matrix @ covariance
            size, noise = max(plain - np.trace(spread), 0.0), max(np.sum(spread * spread.T), 0.0)
            slopes.append(errors / (2 * np.sqrt(plain) or np.inf))
            # Near zero, the square of the coefficients' errors matters as much as their product.
            second_order = noise / (2 * max(size, np.sqrt(2 * noise)) or np.inf)
            roots[side, j], variances[side, j] = (
                np.sqrt(size),
                slopes[-1] @ slopes[-1] + second_order,
            )
        covariances[j] = slopes[0] @ slopes[1]
    shares = roots[0] ** 2 / ((roots[0] ** 2).sum() or 1)
    return Importances(shares, pvalues, roots, variances, covariances)


def importances(model: TermModel) -> Importances:
    sample, response, dictionary, uses = model.sample, model.response, model.dictionary, model.uses
    x, sparse, degree = sample.effect_columns, model.fit, model.degree
    wanted = np.union1d(sparse.terms, np.flatnonzero(model.curves & (degree <= _DEGREE)))
    most = min(sample.n_units / _UNITS_PER_FEATURE, _MOST_ENTRIES / len(x))
    roomy = model.jointly and len(wanted) <= most
    rich = _Model(dictionary, sample, response, wanted) if roomy else sparse
    degrees, lines = np.append(0, degree[rich.terms]), dictionary.columns(x, dictionary.lines)
    pvalues = []
    for term, dropped in zip(model.terms, model.involved(rich), strict=True):
        # Only features that were fixed in advance are tested, and not those that were screened in.
        own, curved = lines[(uses == term).all(axis=1)], (degrees > 1) & (degrees <= _DEGREE)
        kinds = [
            rich.features[dropped & (degrees == 1)] if model.jointly else own,
            rich.features[dropped & curved & roomy],
        ]
        products = [own, lines[~(uses & term).any(axis=1)]]
        pvalues.append(_pvalue(rich, sample, response, dropped, kinds, products))
    return _shares(sparse, sample, model.involved(sparse), np.array(pvalues))
