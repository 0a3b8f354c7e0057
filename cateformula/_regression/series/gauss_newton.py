"""Move the indices and the link together, one pass over the rows a step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cateformula._regression.series.features import coarse_series
from cateformula._regression.series.index_prior import IndexPrior
from cateformula._regression.series.link import (
    LinkPosterior,
    LinkPrior,
    Moments,
    solve_link,
    update_prior,
)
from cateformula._regression.series.products import cross_products
from cateformula._regression.standardize import Standardized
from cateformula._tuning import (
    CAUTIOUS_DEGREES,
    CORRELATION_PRECISION,
    FAR_OFF,
    FRESH_ENOUGH,
    LEAST_EIGENVALUE,
    LEAST_RESIDUAL_SHARE,
    MOST_TUNINGS,
    PART_TOLERANCE,
    STALE_DEVIANCE,
    STALLED_LENGTH,
    STEP_SHARES,
    TOLERANCE,
)
from cateformula._utils.linalg import (
    cholesky,
    inverse_root,
    invert_triangle,
    solve_triangle,
)
from cateformula._utils.passes import by_blocks
from cateformula._utils.types import Floats


def unit_directions(directions: Floats, correlation: Floats) -> Floats | None:
    """Scaled to indices of unit variance; None if those are constant or nearly collinear."""
    variances = np.einsum("kp,kp->k", directions @ correlation, directions)
    if (variances <= 1e-12 * (directions**2).sum(axis=1)).any():
        return None
    unit = directions / np.sqrt(variances)[:, None]
    if len(unit) > 1 and np.linalg.eigvalsh(unit @ correlation @ unit.T)[0] < LEAST_EIGENVALUE:
        return None
    return unit


@dataclass(frozen=True)
class _Step:
    link: Floats
    origin: Floats  # the directions from which it moves
    move: Floats
    length: float
    variance: Floats  # of the directions
    log_determinant: float
    constraint_precision: Floats
    precision: Floats  # the posterior's


class Ascent:
    """A search for the posterior mode, which can be paused, moved to more rows, and resumed."""

    def __init__(
        self, data: Standardized, directions: Floats, design_effect: float, shrink: bool
    ) -> None:
        self.data, self.directions = data, directions
        self.design_effect, self.shrink = design_effect, shrink
        self.series = coarse_series(len(directions))
        self.link_prior = LinkPrior.diffuse(self.series)
        self.index_prior = (
            IndexPrior.around(directions, data.n_rows) if shrink else IndexPrior.flat(directions)
        )
        self.noise, self.index_degrees = 1.0, 0.0
        self.converged = False
        self.step: _Step | None = None
        self.restart()

    @property
    def scale(self) -> float:
        return self.noise * self.design_effect

    def restart(self) -> None:
        """Fit the link alone, as at the start or after the series has changed."""
        self.index_error_gram: Floats | float = 0.0
        self.moments = cross_products(self.data, self.series, self.directions, None)
        self.posterior = self._solve(self.moments)
        self.tune(2)
        self.step, self.converged = None, False

    def move_to(self, data: Standardized) -> None:
        if data is not self.data:
            self.data, self.index_error_gram, self.step = data, 0.0, None
        self._update_at(
            cross_products(data, self.series, self.directions, self.posterior.coefficients)
        )

    def replan(self) -> None:
        """Plan the next step again, after the design effect has changed."""
        self.step = None
        self._update_at(self.moments)

    def _solve(self, moments: Moments) -> LinkPosterior:
        return solve_link(
            moments, self.link_prior.variances(self.series), self.scale, self.index_error_gram
        )

    def tune(self, least: int = 1) -> None:
        """Learn the noise and the link's prior, until the noise settles."""
        n = self.data.n_rows
        for done in range(1, MOST_TUNINGS + 1):
            spent, before = self.posterior.degrees.sum() + self.index_degrees, self.noise
            self.noise = self.posterior.residual_sum / max(n - spent, n * LEAST_RESIDUAL_SHARE)
            if self.series.dim:
                self.link_prior = update_prior(self.series, self.link_prior, self.posterior)
            self.posterior = self._solve(self.moments)
            if done >= least and abs(self.noise / before - 1) < TOLERANCE:
                return

    def _update_at(self, moments: Moments, posterior: LinkPosterior | None = None) -> None:
        self.moments, self.posterior = moments, posterior or self._solve(moments)
        if self.step is None:
            self.tune()
        if self._staleness() > FAR_OFF:
            link = self.posterior.coefficients
            self.moments = cross_products(self.data, self.series, self.directions, link)
        self._learn_from(self.step or self._newton_step())
        self.tune()
        self.step = step = self._newton_step()
        informed = np.maximum(1 - step.variance / self.index_prior.variances, 0)
        self.index_degrees = max(float(informed.sum()) - self.series.dim, 0)
        self.converged = step.length < self.tolerance and self._is_fresh()

    def _learn_from(self, step: _Step) -> None:
        """Update the prior on the indices, and the allowance for their errors."""
        if self.shrink:
            self.index_prior = self.index_prior.updated(step.origin + step.move, step.variance)
        # The link is fitted to indices as uncertain as they are, or it would steepen to fit noise.
        (d, p), size = self.directions.shape, self.series.size
        given_link = inverse_root(step.precision[size:, size:]).reshape(d * p, d, p)
        spread = (given_link.reshape(-1, p) @ self.data.scaling.correlation).reshape(d * p, d, p)
        variances = self.data.n_rows * np.einsum("ikp,ikp->k", spread, given_link)
        self.index_error_gram = (variances @ self.series.steepness.reshape(d, -1)).reshape(size, -1)

    @property
    def tolerance(self) -> float:
        """A fit's own squared error, in standard errors, is about its degrees of freedom."""
        share = PART_TOLERANCE if self.data.is_part else TOLERANCE
        return share * (self.posterior.degrees.sum() + self.index_degrees)

    def _staleness(self) -> float:
        """How far the slopes in the cross-products are from the link's own, relatively."""
        link, steepness = self.posterior.coefficients, self.series.steepness.sum(axis=0)
        assert self.moments.linearized_at is not None
        gap = link - self.moments.linearized_at
        return float(np.sqrt(abs(gap @ steepness @ gap) / max(link @ steepness @ link, 1e-300)))

    def _is_fresh(self) -> bool:
        """Stale slopes misstate the indices' precision, and with it the deviance."""
        return self._staleness() < max(STALE_DEVIANCE / (self.index_degrees + 3), FRESH_ENOUGH)

    def _index_cost(self, directions: Floats) -> float:
        between = directions @ self.data.scaling.correlation @ directions.T
        np.fill_diagonal(between, 0)
        return float(
            (directions**2 / self.index_prior.variances).sum()
            + CORRELATION_PRECISION * (between**2).sum() / 2
        )

    def _newton_step(self) -> _Step:
        """The Gauss-Newton step for the link and the directions together.

        It solves (Z'WZ / s + P) change = Z'Wr / s - P parameters, where Z holds the fit's
        derivatives and P the prior precision. P is made nearly infinite along each index's own
        direction, which holds its variance at 1, and that part is taken out of the determinant.
        See docs/method.md, "The indices".
        """
        (d, p), size, link = self.directions.shape, self.series.size, self.posterior
        precision = 1 / np.concatenate([link.variances, self.index_prior.variances.ravel()])
        system = self.moments.gram / self.scale
        system.ravel()[:: len(system) + 1] += precision
        normals = self.directions @ self.data.scaling.correlation
        own_precision = 1e3 * system.diagonal()[size:].reshape(d, p).min(axis=1) + 1e8
        constraint_precision = np.zeros((d * p, d * p))
        for k in range(d):
            precisions = np.where(np.arange(d) == k, own_precision[k], CORRELATION_PRECISION)
            constraint_precision[k * p : (k + 1) * p, k * p : (k + 1) * p] = (
                normals.T * precisions
            ) @ normals
        system[size:, size:] += constraint_precision
        system[:size, :size] += self.index_error_gram / self.scale
        gradient = (
            self.moments.cross - self.moments.gram[:, :size] @ link.coefficients
        ) / self.scale
        gradient -= precision * np.concatenate([link.coefficients, self.directions.ravel()])
        gradient[:size] -= np.dot(self.index_error_gram, link.coefficients) / self.scale
        between = normals @ self.directions.T - np.eye(d)
        gradient[size:] -= CORRELATION_PRECISION * (between @ normals).ravel()
        factor = cholesky(system)
        half = solve_triangle(factor, gradient)
        change = solve_triangle(factor, half, transposed=True)
        root = invert_triangle(factor[size:, size:])
        prior_normals = (normals**2 * self.index_prior.variances).sum(axis=1)
        log_determinant = (
            2 * np.log(factor.diagonal()).sum()
            - np.log(precision).sum()
            - np.log1p(own_precision * prior_normals).sum()
        )
        return _Step(
            link.coefficients + change[:size],
            self.directions,
            change[size:].reshape(d, p),
            float(half @ half),
            np.einsum("ij,ij->j", root, root).reshape(d, p),
            float(log_determinant),
            constraint_precision,
            system,
        )

    def advance(self) -> None:
        """Take one step, halving it until the posterior density rises."""
        if self.step is None or self.step.length < self.tolerance:
            self.move_to(self.data)
            return
        link = self.posterior

        def cost(posterior: LinkPosterior, directions: Floats) -> float:
            misfit = (posterior.residual_sum + posterior.index_error_sum) / self.scale
            return misfit + posterior.roughness + self._index_cost(directions)

        current = cost(link, self.directions)
        for share in STEP_SHARES:
            moved = self.directions + share * self.step.move
            directions = unit_directions(moved, self.data.scaling.correlation)
            if directions is None:
                continue
            guess = link.coefficients + share * (self.step.link - link.coefficients)
            moments = cross_products(self.data, self.series, directions, guess)
            posterior = self._solve(moments)
            gain = current - cost(posterior, directions)
            if gain > 0:
                self.directions = directions
                self._update_at(moments, posterior)
                stalled = gain < self.tolerance / 2 and self.step.length < STALLED_LENGTH
                self.converged |= stalled and self._is_fresh()
                return
        if self._is_fresh():
            self.converged = True
        else:
            self.move_to(self.data)

    @property
    def misfit(self) -> float:
        """Minus twice the mean log likelihood."""
        mean_square = self.posterior.residual_sum / self.data.n_rows
        return float(np.log(self.noise) + mean_square / self.noise)

    @property
    def complexity(self) -> float:
        """What the marginal likelihood charges for the link and, once they move, the indices."""
        if self.step is None:
            return self.posterior.roughness + self.posterior.log_determinant
        return (
            self.posterior.roughness
            + self.step.log_determinant
            + self._index_cost(self.directions)
            + self.index_prior.selection_cost
            - self.series.dim
        )

    @property
    def deviance(self) -> float:
        """Minus twice the log marginal likelihood."""
        return self.data.n_rows / self.design_effect * self.misfit + self.complexity

    def cautious_variances(self) -> Floats:
        """The link's prior for intervals: as rough as the data allow, not as they suggest."""
        prior, posterior = self.link_prior, self.posterior
        for _ in range(4 if self.series.dim else 0):
            prior = update_prior(self.series, prior, posterior, CAUTIOUS_DEGREES)
            posterior = solve_link(self.moments, prior.variances(self.series), self.scale)
        return np.maximum(posterior.variances, self.posterior.variances)

    def correction(self) -> Floats:
        """The link fitted to this link's residuals."""
        link, size = self.posterior, self.series.size
        left = self.moments.cross - self.moments.gram[:, :size] @ link.coefficients
        moments = Moments(self.moments.gram, left, link.residual_sum, self.data.n_rows)
        return solve_link(moments, link.variances, self.scale).coefficients

    def residuals(self, data: Standardized) -> Floats:
        link = self.posterior.coefficients
        return by_blocks(
            lambda rows: data.y[rows] - self.series.evaluate(self.directions @ data.z(rows), link),
            len(data.y),
        )
