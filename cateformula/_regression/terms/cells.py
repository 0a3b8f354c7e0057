"""The search for cells such as x1 > a and x2 < b, which eligibility rules leave in data.

Cuts are placed between neighbouring rows, not on a grid, so that what they misplace shrinks faster
than a standard error does.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse
from scipy.special import expit

from cateformula._regression.base import Regression
from cateformula._regression.standardize import Scaling
from cateformula._regression.terms.dictionary import Terms
from cateformula._regression.terms.steps import Steps
from cateformula._tuning import (
    CELL_BEAM,
    CELL_DEPTH,
    CUT_BINS,
    CUTS_PER_COLUMN,
    SIGMOID_WIDTHS,
    START_ROWS,
)
from cateformula._utils.passes import over_blocks
from cateformula._utils.row_order import Part, Parts
from cateformula._utils.types import Bools, Floats, Ints


class _Cut(NamedTuple):
    column: int
    last_out: float  # the values on either side of it
    first_in: float


Cell = tuple[_Cut, ...]


def cut_price(n_columns: int) -> float:
    """The chi-square that the best of all single cuts reaches by chance."""
    return 2 * float(np.log(CUTS_PER_COLUMN * n_columns))


def _part(data: Regression) -> Part | None:
    """A cut's error is of the order of one row in this many, which falls faster than root n."""
    return Parts(data.x, data.counts).of(max(2 * START_ROWS, 8 * data.n_rows ** (2 / 3)))


def threshold_index(
    data: Regression, scaling: Scaling, residuals: Floats, slopes: Floats
) -> Floats:
    """The index near these slopes along which the residuals jump, as where a points score decides
    eligibility: (1, p), or (0, p) if they do not. A sigmoid is steepened until it is a step."""
    data = replace(data, y=residuals)
    data = data if (part := _part(data)) is None else data.take(*part)
    z, scores = scaling.apply(data.x), data.weights * (data.y - data.mean(data.y))
    scores /= np.sqrt(np.sum(data.per_copy(scores**2)) / 4) + 1e-300
    index = slopes @ z
    order = np.argsort(index)
    sums = np.cumsum(scores[order]) * (np.diff(index[order], append=-np.inf) > 0)
    # Each slope that is free to turn gains a little by chance.
    if sums[at := np.abs(sums).argmax()] ** 2 < cut_price(1) + 2 * len(z):
        return np.empty((0, len(z)))

    def cost(turned: Floats, width: float) -> tuple[float, Floats]:
        direction, spread = turned[1:], np.sqrt(turned[1:] @ scaling.correlation @ turned[1:])
        values = (direction @ z - turned[0]) / (spread * width)
        step = expit(values)
        pulls = scores * step * (1 - step) * np.sign(sums[at])
        gradient = np.append(-pulls.sum(), z @ pulls) / (spread * width)
        gradient[1:] -= pulls @ values * (scaling.correlation @ direction) / spread**2
        return scores @ step * np.sign(sums[at]), gradient

    turned = np.append(index[order[at]], slopes) / np.sqrt(slopes @ scaling.correlation @ slopes)
    for width in SIGMOID_WIDTHS:
        turned = scipy.optimize.minimize(cost, turned, (width,), "L-BFGS-B", True, tol=1e-6).x
    return turned[None, 1:]


def _gains(running: Floats, total: float, is_above: bool) -> Floats:
    """The chi-square on one side of each cut, from running sums of the scores and variances."""
    below = running[..., :-1]
    scores, variances = running[..., -1:] - below if is_above else below
    return np.square(scores) / (variances * (1 - variances / total) + 1e-9 * total)


class CellSearch:
    """A beam search, one cut at a time, for the cells whose scores are furthest from zero.

    Cells grow on a histogram of each column's ranks. Those that show promise are placed exactly.
    """

    def __init__(self, data: Regression, terms: Terms) -> None:
        part = _part(data)
        self._rows = slice(None) if part is None else part[0]
        self._x = x = np.ascontiguousarray(terms.cut_columns(data.x[self._rows]).T)
        counts = data.counts if part is None else part[1]
        self._copies = np.ones(x.shape[1]) if counts is None else counts
        self._share = self._copies / (1 if data.counts is None else data.counts[self._rows])
        self._order = np.array(list(over_blocks(np.argsort, x)))
        self._sorted = np.take_along_axis(x, self._order, axis=1)
        self._can_cut = np.diff(self._sorted, axis=1) > 0
        self._below = np.array(list(over_blocks(self._rows_below_edges, range(len(x)))))
        sizes = np.diff(self._below, prepend=0, append=x.shape[1]).ravel()
        self._bins = sparse.csr_array(
            (np.ones(x.size), self._order.ravel(), np.append(0, np.cumsum(sizes))),
            shape=(len(sizes), x.shape[1]),
        ).tocsc()  # which reads the rows in their order

    def _rows_below_edges(self, column: int) -> Ints:
        """Bins narrow towards the tails, and equal values go by their middle rank."""
        ends = np.append(np.flatnonzero(self._can_cut[column]) + 1, self._x.shape[1])
        reached = np.cumsum(self._copies[self._order[column]])[ends - 1]
        middles = (reached - np.diff(reached, prepend=0) / 2) / reached[-1]
        edges = (1 - np.cos(np.pi * np.arange(1, CUT_BINS) / CUT_BINS)) / 2
        return np.append(0, ends)[np.searchsorted(middles, edges)]

    def _cut(self, column: int, rows_below: int, is_above: bool) -> _Cut:
        low, high = self._sorted[column, rows_below - 1 : rows_below + 1]
        return _Cut(column, low, high) if is_above else _Cut(column, high, low)

    def _inside(self, cell: Cell) -> Bools:
        inside = np.ones(self._x.shape[1], dtype=bool)
        for column, last_out, first_in in cell:
            inside &= (self._x[column] >= first_in) if first_in > last_out else (
                self._x[column] <= first_in
            )  # fmt: skip
        return inside

    def _binned(self, moments: Floats) -> Floats:
        return np.array([self._bins @ each for each in moments]).reshape(2, -1, CUT_BINS)

    def _grown(self, parents: list[Cell], moments: Floats, count: int) -> list[tuple[float, Cell]]:
        """The best distinct cells with one cut more than a parent, and their chi-squares."""
        m = moments.shape[1]
        sums = over_blocks(lambda parent: self._binned(moments * self._inside(parent)), parents)
        running, total = np.stack(list(sums), axis=1).cumsum(axis=-1), moments[1].sum()
        gains = np.array([_gains(running, total, side) for side in (False, True)])
        gains *= self._below % m > 0
        best = gains.max(axis=-1)
        found: dict[frozenset[tuple[int, bool]], tuple[float, Cell]] = {}
        for place in np.argsort(-best, axis=None, kind="stable"):
            is_above, parent, column = map(int, np.unravel_index(place, best.shape))
            if len(found) == count or not (gain := best.flat[place]) > 0:
                break
            rows_below = self._below[column, gains[is_above, parent, column].argmax()]
            cell = (*parents[parent], self._cut(column, rows_below, bool(is_above)))
            found.setdefault(frozenset((j, out < first) for j, out, first in cell), (gain, cell))
        return list(found.values())

    def _placed(self, cell: Cell, moments: Floats) -> Cell:
        """Each cut in turn goes between the best two rows, given the others."""
        for column, last_out, first_in in cell:
            is_above, within = bool(first_in > last_out), moments * self._inside(cell[1:])
            running = np.cumsum(within.take(self._order[column], axis=1), axis=1)
            gains = _gains(running, moments[1].sum(), is_above)
            rows_below = int(np.where(self._can_cut[column], gains, -1).argmax()) + 1
            cell = (*cell[1:], self._cut(column, rows_below, is_above))
        return cell

    def promising(self, scores: Floats, information: Floats, paired: Ints) -> list[Cell]:
        """``paired`` columns are in products, whose cells need show nothing in a single cut."""
        scores, information = (each[self._rows] * self._share for each in (scores, information))
        scores = scores - information * (scores.sum() / information.sum())
        # Half of each variance is the row's own square, so that outliers do not lead the search.
        squares = scores**2 / self._copies
        moments = np.array([scores, squares + information * squares.sum() / information.sum()])
        moments[1] = moments[1] / 2 + 1e-300
        price, kept = cut_price(len(self._x)), []
        halves = []
        for j in paired[self._can_cut[paired].any(axis=1)][:CELL_BEAM]:
            places = np.flatnonzero(self._can_cut[j]) + 1
            halves += [
                (self._cut(int(j), places[len(places) // 2], side),) for side in (True, False)
            ]
        beam: list[Cell] = [()]
        for depth in range(1, CELL_DEPTH + 1):
            grown = self._grown(beam, moments, CELL_BEAM * (2 if depth == 1 else 1))
            strong = [cell for gain, cell in grown if gain > depth * price / 2]
            placed = list(over_blocks(lambda cell: self._placed(cell, moments), strong))
            kept += placed
            beam = [*placed, *(cell for _, cell in grown[len(placed) :]), *halves * (depth == 1)]
            if not beam or (depth > 1 and not kept):
                break
        return kept


def as_steps(cells: list[Cell]) -> Steps:
    def ramps(cell: Cell) -> Steps:
        column, last_out, first_in = np.array(cell).T[:, None]
        return Steps(column.astype(np.intp), last_out, 1 / (first_in - last_out), 0 * column)

    return Steps.joined([ramps(cell) for cell in cells])
