"""A sum of layers, each of which is one of the patterns or nothing.

This is the sum of single effects of Wang, Sarkar, Carbonetto and Stephens, with patterns of
several features, a mixture of sizes, and a layer only as likely as the one before it. See
docs/method.md, step 4.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, rel_entr

from cateformula._regression.combined.evidence import Evidence
from cateformula._regression.combined.patterns import SLOPES, Pattern
from cateformula._tuning import (
    LAYER_CHANCE,
    LAYER_SWEEPS,
    LEAST_LAYER_CHANCE,
    MOST_LAYERS,
    N_SIZES,
    PLAIN_SIZE,
    SMALLEST_SIZE,
    TOLERANCE,
)
from cateformula._utils.linalg import quadratic_forms
from cateformula._utils.types import Floats


@dataclass(frozen=True)
class Posterior:
    mean: Floats
    covariance: Floats
    cautious: Floats  # the covariance for intervals
    divergence: float  # Kullback and Leibler's, from the prior
    empty: float  # the probability that there is no pattern

    def deviance(self, evidence: Evidence, noise: float) -> float:
        """What the patterns add to minus twice the log marginal likelihood, at most."""
        loss = np.sum(evidence.gram * (self.covariance + np.outer(self.mean, self.mean)))
        return float(loss - 2 * self.mean @ evidence.scores) / noise + 2 * self.divergence


@dataclass(frozen=True)
class _Layer:
    mean: Floats
    by_size: Floats  # (sizes, atoms): the posterior mean of each, were it the one
    scores: Floats
    probabilities: Floats  # (sizes, patterns)
    log_evidence: float


class _Atoms:
    """The patterns' features, turned so that those of one pattern are uncorrelated."""

    def __init__(self, patterns: list[Pattern], evidence: Evidence) -> None:
        counts = [len(pattern.features) for pattern in patterns]
        self.owner = np.repeat(np.arange(len(patterns)), counts)
        self.starts = np.cumsum([0, *counts[:-1]])
        self.loadings = np.zeros((len(evidence.gram), len(self.owner)))
        for start, pattern in zip(self.starts, patterns, strict=True):
            rows, root = pattern.features, np.sqrt(pattern.variances)
            if len(rows) > 1:
                turn = np.linalg.eigh(evidence.gram[rows][:, rows] * root * root[:, None])[1]
                self.loadings[rows, start : start + len(rows)] = root[:, None] * turn
            else:
                self.loadings[rows[0], start] = root[0]
        self.gram = self.loadings.T @ evidence.gram @ self.loadings
        self.scores = evidence.scores @ self.loadings
        # A score test counts a feature's own signal as noise, so k rows never show a chi-square
        # above k. The likelihood ratio takes the log mean of the variances without and with it.
        left = evidence.unexplained[[pattern.features[0] for pattern in patterns]]
        shares = np.where(np.equal(counts, 1), (left - 1) / np.log(left), 1)[self.owner]
        raw, robust = (
            quadratic_forms(self.loadings, matrix)
            for matrix in (evidence.raw_gram, evidence.raw_variance)
        )
        noise = robust / np.maximum(raw, 1e-9 * evidence.n_rows)
        self.noise = np.maximum(shares * noise, evidence.least_noise)

        ratios = SMALLEST_SIZE * 4.0 ** np.arange(N_SIZES)
        odds = 1 / np.sqrt(ratios)
        self.prior_variances = np.outer(ratios, self.noise / evidence.n_rows)
        centres = np.zeros(len(self.owner))
        for start, pattern in zip(self.starts, patterns, strict=True):
            if pattern.mean is not None:
                self.prior_variances[:, start] = 1
                centres[start] = pattern.mean / np.sqrt(pattern.variances[0])
        shares = np.array([pattern.probability for pattern in patterns])
        self.log_prior = np.log(np.outer(odds / odds.sum(), shares / shares.sum()))
        self.information = np.maximum(self.gram.diagonal(), 0) / self.noise
        self.variances = 1 / (1 / self.prior_variances + self.information)
        self._pulls = centres / self.prior_variances
        occam = np.log(self.variances / self.prior_variances) - centres * self._pulls
        self._log_odds = self.log_prior + np.add.reduceat(occam, self.starts, axis=1) / 2

    def layer(self, others: Floats, chance: float, only: int | None = None) -> _Layer:
        """The exact posterior of one layer, given the mean of the others."""
        scores = (self.scores - self.gram @ others) / self.noise
        means = self.variances * (pulls := scores + self._pulls)
        logs = self._log_odds + np.add.reduceat(means * pulls, self.starts, axis=1) / 2
        if only is not None:
            logs[:, np.arange(logs.shape[1]) != only] = -np.inf
        odds = np.exp(logs - (top := logs.max()))
        some = top + math.log(chance * (mass := odds.sum()))
        total = some if chance == 1 else np.logaddexp(some, math.log1p(-chance))
        odds *= math.exp(some - total) / mass
        mean = np.einsum("sa,sa->a", odds.take(self.owner, axis=1), means)
        return _Layer(mean, means, scores, odds, total)

    def divergence(self, layer: _Layer) -> float:
        means = layer.by_size
        gains = means * layer.scores - self.information * (means**2 + self.variances) / 2
        return float((layer.probabilities[:, self.owner] * gains).sum()) - layer.log_evidence

    def stepwise(self) -> list[Floats]:
        """A start for the layers, by adding and dropping single features exactly.

        One layer at a time cannot trade two poor stand-ins for the feature that they mimic.
        """
        alone = np.bincount(self.owner)[self.owner] == 1
        # Minus twice the log prior, and Occam's factor for a pattern that is plain to see.
        price = -2 * self.log_prior[0, self.owner] + np.log1p(
            self.information * self.prior_variances[PLAIN_SIZE]
        )
        ridge = self.noise / self.prior_variances[-1]
        chosen: list[int] = []
        for _ in range(3 * MOST_LAYERS):
            cross = self.gram[chosen]
            inverse = np.linalg.inv(cross[:, chosen] + np.diag(ridge[chosen]))
            slopes = inverse @ self.scores[chosen]
            left = (
                np.maximum(self.gram.diagonal() - (inverse @ cross * cross).sum(axis=0), 0) + ridge
            )
            gains = np.where(
                alone, (self.scores - slopes @ cross) ** 2 / (left * self.noise) - price, 0
            )
            gains[chosen] = 0
            worth = slopes**2 / (inverse.diagonal() * self.noise[chosen])
            if worth.size and (worth - price[chosen]).min() < 0:
                del chosen[int((worth - price[chosen]).argmin())]
            elif gains.max() > 0 and len(chosen) < MOST_LAYERS:
                chosen.append(int(gains.argmax()))
            else:
                unit = np.eye(len(self.owner))
                return [slopes[k] * unit[chosen[k]] for k in np.argsort(-worth)]
        return []

    def log_evidence(self, layers: list[_Layer]) -> float:
        """The variational lower bound."""
        means = np.array([layer.mean for layer in layers])
        shared = (means / self.noise) @ self.gram @ means.T
        return sum(layer.log_evidence for layer in layers) + (shared.sum() - shared.trace()) / 2

    def within(self, layers: list[_Layer]) -> Floats:
        """Each atom's variance given the layers' patterns, on average."""
        probabilities = np.sum([layer.probabilities for layer in layers], axis=0)
        return (probabilities[:, self.owner] * self.variances).sum(axis=0)

    def second_moments(self, layers: list[_Layer]) -> Floats:
        """Of each layer, summed."""
        rooted = np.vstack(
            [np.sqrt(layer.probabilities)[:, self.owner] * layer.by_size for layer in layers]
        )
        rooted *= np.abs(rooted) > 1e-100  # products that underflow are slow
        second = rooted.T @ rooted * (self.owner == self.owner[:, None])
        return second + np.diag(self.within(layers))


def _sweep(atoms: _Atoms, previous: list[Floats], tolerance: float) -> list[_Layer]:
    """Given that there is a pattern, fit each layer to what the others leave until they settle."""
    total = sum(previous, np.zeros(len(atoms.owner)))
    for _ in range(LAYER_SWEEPS):
        before, chance = total, 1.0
        layers: list[_Layer] = []
        while len(layers) < max(len(previous), MOST_LAYERS * (chance > LEAST_LAYER_CHANCE)):
            others = total - (previous[len(layers)] if len(layers) < len(previous) else 0)
            layers.append(atoms.layer(others, chance))
            total = others + layers[-1].mean
            chance = max(LAYER_CHANCE * layers[-1].probabilities.sum(), 1e-12)
        previous = [layer.mean for layer in layers]
        if (total - before) @ atoms.gram @ (total - before) < tolerance:
            break
    return layers


def _shrunken_slopes(atoms: _Atoms, mean: Floats) -> Floats:
    """The square of what shrinking took off the slopes, as far as the data point to slopes.

    It is what intervals at the extremes of a faint index would miss.
    """
    prior, others = np.logaddexp.reduce(atoms.log_prior[:, SLOPES]), mean * (atoms.owner != SLOPES)
    suspected = expit(atoms.layer(others, 1.0, only=SLOPES).log_evidence - prior)
    precision = atoms.gram.diagonal() + atoms.noise / atoms.prior_variances[PLAIN_SIZE]
    left = (atoms.owner == SLOPES) * (atoms.scores - atoms.gram @ mean) / precision
    return suspected * np.outer(left, left)


def fit_layers(patterns: list[Pattern], evidence: Evidence, is_constant: bool) -> Posterior:
    """Intervals allow for one pattern more than was found, wherever the data most suspect it."""
    atoms = _Atoms(patterns, evidence)
    singles, tolerance = atoms.stepwise(), TOLERANCE / 2 * evidence.least_noise
    # Several single features may be standing in for one pattern, which only a fresh start finds.
    starts = [singles, []] if len(singles) > 1 else [singles]
    layers = max((_sweep(atoms, start, tolerance) for start in starts), key=atoms.log_evidence)
    means = np.array([layer.mean for layer in layers])
    mean, divergence = means.sum(axis=0), sum(map(atoms.divergence, layers))
    # Layers that overlap understate the evidence, which is at least that of one alone.
    joint, alone = atoms.log_evidence(layers), atoms.layer(0 * mean, 1.0).log_evidence
    active = float(expit(max(joint, alone) + logit(LAYER_CHANCE)))
    divergence = (
        active * divergence + rel_entr([active, 1 - active], [LAYER_CHANCE, 1 - LAYER_CHANCE]).sum()
    )
    turn, spread = atoms.loadings, atoms.second_moments(layers) - means.T @ means
    covariance = active * (spread + (1 - active) * np.outer(mean, mean))
    more = atoms.layer(active * mean, 1.0)
    # The patterns that were found give way to it, so that none is counted twice.
    found = active * atoms.within(layers) / atoms.noise
    net = np.eye(len(mean)) - found[:, None] * atoms.gram
    cautious = covariance + net @ atoms.second_moments([more]) @ net.T
    if is_constant:  # an index fit carries its own shrinkage
        cautious += _shrunken_slopes(atoms, active * mean)
    covariance, cautious = (turn @ each @ turn.T for each in (covariance, cautious))
    return Posterior(active * turn @ mean, covariance, cautious, divergence, 1 - active)
