"""The default search: indices, link and dimension, all by marginal likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cateformula._regression.anchors import best_anchors
from cateformula._regression.base import Guidance, IndexFit, Regression
from cateformula._regression.series.fit import SeriesFit
from cateformula._regression.series.gauss_newton import Ascent, unit_directions
from cateformula._regression.series.starts import (
    find_directions,
    interaction_strength,
    orthogonal_parts,
    screen,
)
from cateformula._regression.standardize import Standardized
from cateformula._tuning import (
    INDEX_CHARGE,
    LATE_GAIN,
    LEAST_PROMISE,
    LEVEL_PAST,
    MIDDLE_PARTS,
    MOST_LEVERAGE,
    MOST_STEPS,
    MOST_TUNINGS,
    SETTLED_RATIO,
    STALLED_LENGTH,
    START_ROWS,
    START_ROWS_PER_COLUMN,
    START_SIGNAL,
    THOROUGH_PARTS,
    TRIAL_STEPS,
)
from cateformula._utils.linalg import blocks, whitener
from cateformula._utils.passes import over_blocks
from cateformula._utils.row_order import Parts
from cateformula._utils.types import Floats
from cateformula.exceptions import DataError


def index_charge(n_rows: int) -> float:
    """The prior odds against one more index, in deviance."""
    return INDEX_CHARGE * float(np.log(n_rows))


def _reachable(ascent: Ascent, taken: int) -> float:
    """The most deviance that it may yet gain, after so many steps."""
    return np.inf if ascent.step is None else 2 * ascent.step.length + LATE_GAIN / taken


class _Lead(NamedTuple):
    """Where one more index might lie."""

    directions: Floats  # the best first
    share: float  # of the residual variance, which the best explains
    is_promising: bool


class SeriesSearch:
    def __init__(self, data: Regression, guidance: Guidance, shrink: bool = True) -> None:
        self._parts, self._data = Parts(data.x, data.counts), Standardized.of(data)
        self._shrink, self._needed, self._passing = shrink, guidance.needed, guidance.passing
        scaling, p = self._data.scaling, data.x.shape[1]
        self._hints, self._start = (
            scaling.directions(np.empty((p, 0)) if basis is None else basis)
            for basis in (guidance.hints, guidance.start)
        )
        self._least_rows = max(START_ROWS, START_ROWS_PER_COLUMN * p)
        self._few = self._parts.of(self._least_rows)
        self._last: Ascent | None = None
        self._residuals, self._criterion = self._data.y, 0.0
        self._next: _Lead | None = None
        self.rank = whitener(scaling.correlation).shape[1]

    def _plain_lead(self, last: Ascent) -> _Lead | None:
        """One that a few rows of long data are enough to show."""
        if self._few is None:
            return None
        part = self._data.take(*self._few)
        residuals = last.residuals(part)
        found, share = find_directions(part, residuals, last.directions, self._hints, None)
        if share * part.n_rows / last.design_effect - np.count_nonzero(found[0]) < START_SIGNAL:
            return None
        # One outlier can be all that so few rows show.
        overall = screen(self._data, last.residuals(self._data), last.directions, found[:1])[0]
        return _Lead(found, share, True) if overall > share / 2 else None

    def _lead(self, last: Ascent) -> _Lead:
        self._next = self._next or self._plain_lead(last)
        if self._next is None:
            data, held, residuals = self._data, last.directions, self._residuals
            sifting = self._parts.of(START_ROWS)
            found, share = find_directions(data, residuals, held, self._hints, sifting)
            least = LEAST_PROMISE * index_charge(data.n_rows) * last.design_effect
            is_promising = (
                not len(held)  # the first index is always reported
                or share * data.n_rows - np.count_nonzero(found[0]) * last.design_effect >= least
                or interaction_strength(data, residuals, held) >= least
            )
            self._next = _Lead(found, share, bool(is_promising))
        return self._next

    def is_exhausted(self) -> bool:
        """An index must first show promise, unless its fit is cheap and reported in any case."""
        if self._last is None or (self._data.n_rows <= 2 * START_ROWS and not self._passing):
            return False
        return not self._lead(self._last).is_promising

    def improves(self, larger: IndexFit, smaller: IndexFit) -> bool:
        return larger.criterion < smaller.criterion

    def fit(self, dim: int) -> SeriesFit:
        data, last = self._data, self._last
        if dim == 0 or last is None:
            ascent = Ascent(data, self._hints[:0], data.design_effect(data.y), False)
            self._last = ascent
            return self._package(ascent, 0.0)
        n = data.n_rows

        def shortfall(ascent: Ascent, least: float = 1.0) -> float:
            """Both dimensions are judged with the larger design effect, as in a score test."""
            n_effective = n / max(last.design_effect, ascent.design_effect, least)
            gain = n_effective * (last.misfit - ascent.misfit)
            return ascent.complexity - last.complexity + index_charge(n) - gain

        resumed, before, least = self._resumed(dim, last), self._residuals, 1.0
        ascent, is_passing = resumed or self._best_start(last), dim < min(self._passing, self.rank)
        self._next = self._plain_lead(ascent) if is_passing and not resumed else None
        if self._next is not None or (is_passing and resumed):
            ascent.move_to(data)  # one more index is plainly needed, so this fit is left unfinished
            self._residuals = ascent.residuals(data)
        elif self._finish(self._on_all_rows(ascent), None if dim <= self._needed else shortfall):
            self._settle(ascent)
            least = data.design_effect_of_change(before, self._residuals)
        self._last, self._criterion = ascent, self._criterion + shortfall(ascent, least)
        return self._package(ascent, self._criterion)

    def fit_basis(self, basis: Floats) -> SeriesFit:
        data = self._data
        directions = data.scaling.directions(basis)
        correlation = data.scaling.correlation
        unit = unit_directions(directions, correlation) if len(directions) else directions
        if unit is None:
            raise DataError("The given basis makes indices that are constant or collinear.")
        ascent = Ascent(data, unit, 1.0, False)
        ascent.design_effect = data.design_effect(ascent.residuals(data))
        ascent.tune(MOST_TUNINGS)
        while len(unit) and self._refine(ascent):
            pass
        return self._package(ascent, 0.0)

    def _resumed(self, dim: int, last: Ascent) -> Ascent | None:
        if dim > len(self._start):
            return None
        unit = unit_directions(self._start[:dim], self._data.scaling.correlation)
        return None if unit is None else Ascent(self._data, unit, last.design_effect, self._shrink)

    def _best_start(self, last: Ascent) -> Ascent:
        """On as few rows as show its index plainly."""
        data, held, design_effect = self._data, last.directions, last.design_effect
        correlation = data.scaling.correlation
        found, share, is_promising = self._lead(last)
        signal = max(share / design_effect, 1e-12)
        rows = self._parts.of(max(self._least_rows, START_SIGNAL / signal))
        part = data if rows is None else data.take(*rows)
        starts = []
        # Many rows are needed only for a faint index, whose best start the moments have found.
        is_short = part.n_rows <= THOROUGH_PARTS * self._least_rows
        thorough = is_short and (is_promising or len(held) < self._needed)
        for direction in orthogonal_parts(found if thorough else found[:1], held, correlation):
            stacked = np.vstack([held, direction])
            starts.append(stacked)
            if len(held) and thorough:
                # Effects are often sums of shapes in separate columns, so try those axes too.
                on_columns = np.linalg.solve(stacked[:, best_anchors(stacked.T)], stacked)
                starts.append(on_columns)
        units = [unit_directions(start, correlation) for start in starts]
        usable = [unit for unit in units if unit is not None] or starts[:1]
        ascents = [Ascent(part, start, design_effect, self._shrink) for start in usable]
        ascents = sorted(ascents, key=lambda ascent: ascent.deviance)[:2]
        for taken in range(1, TRIAL_STEPS * (len(ascents) > 1) + 1):
            for ascent in ascents:
                if not ascent.converged:
                    ascent.advance()
            first, second = sorted(ascents, key=lambda ascent: ascent.deviance)
            if second.deviance - first.deviance > _reachable(second, taken):
                break
        best = min(ascents, key=lambda ascent: ascent.deviance)
        if part is not data:
            self._finish(best)
        return best

    def _on_all_rows(self, ascent: Ascent) -> Ascent:
        """By way of a part from which one step nearly reaches the top."""
        data = self._data
        if ascent.data is not data:
            if (size := data.n_rows / MIDDLE_PARTS) > 2 * ascent.data.n_rows and (
                rows := self._parts.of(size)
            ):
                ascent.move_to(data.take(*rows))
                self._finish(ascent)
            ascent.move_to(data)
        return ascent

    def _finish(self, ascent: Ascent, shortfall: Callable[[Ascent], float] | None = None) -> bool:
        """Ascend to the top and say so, unless it is plainly behind the smaller dimension."""
        for taken in range(MOST_STEPS):
            if ascent.converged and not self._refine(ascent):
                break
            if shortfall is not None and taken and shortfall(ascent) > _reachable(ascent, taken):
                return False
            ascent.advance()
        if ascent.step is None:
            ascent.advance()
        return True

    def _refine(self, ascent: Ascent) -> bool:
        finer = ascent.series.finer(ascent.posterior.degrees, ascent.data.n_rows)
        if finer is ascent.series:
            return False
        ascent.series = finer
        ascent.restart()
        return True

    def _settle(self, ascent: Ascent) -> None:
        """Take the design effect from the fit's own residuals, and go on if that matters."""
        for share in (1.0, 0.5, 0.5, 0.0):
            self._residuals = ascent.residuals(self._data)
            ratio = self._data.design_effect(self._residuals) / ascent.design_effect
            if abs(np.log(ratio)) < SETTLED_RATIO or not share:
                return
            ascent.design_effect *= ratio**share
            ascent.replan()
            self._finish(ascent)

    def _package(self, ascent: Ascent, criterion: float) -> SeriesFit:
        data, link, prior = self._data, ascent.posterior, ascent.index_prior
        size, gram, guess = ascent.series.size, ascent.moments.gram, ascent.moments.linearized_at
        if ascent.step is None:
            # Directions that did not move are known: a prior of no width holds them.
            free = ascent.directions.size
            gram, constraint_precision = (
                np.pad(gram[:size, :size], (0, free)),
                np.zeros((free, free)),
            )
            for_intervals = for_table = np.full(free, 1e-30)
        else:
            constraint_precision = ascent.step.constraint_precision
            for_intervals, for_table = prior.interval_variances, prior.table_variances
        link_variances = ascent.cautious_variances()

        def ends(rows: slice) -> Floats:
            u = ascent.directions @ data.z(rows)
            return np.array([u.min(axis=1), u.max(axis=1)])

        reached = np.vstack(list(over_blocks(ends, blocks(len(data.y)))))
        low, high = reached.min(axis=0)[:, None], reached.max(axis=0)[:, None]
        return SeriesFit(
            scaling=data.scaling,
            directions=ascent.directions,
            limits=np.array([low - LEVEL_PAST * (high - low), high + LEVEL_PAST * (high - low)]),
            waves=ascent.series.waves,
            reach=ascent.series.reach,
            warp=ascent.series.warp,
            bend_limit=ascent.series.bend_limit,
            most_leverage=MOST_LEVERAGE,
            coefficients=link.coefficients,
            correction=ascent.correction(),
            y_center=data.y_center,
            y_scale=data.y_scale,
            gram=gram,
            linearized_at=link.coefficients if guess is None else guess,
            noise=ascent.scale,
            prior_variances=np.concatenate([link_variances, for_intervals.ravel()]),
            table_variances=np.concatenate([link_variances, for_table.ravel()]),
            constraint_precision=constraint_precision,
            complexity=ascent.complexity + ascent.series.dim * index_charge(data.n_rows),
            criterion=float(criterion),
            converged=ascent.step is None
            or ascent.converged
            or ascent.step.length < STALLED_LENGTH,
        )
