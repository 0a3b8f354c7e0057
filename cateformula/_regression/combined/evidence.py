"""What the rows say of the patterns beside each fit, gathered in one pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cateformula._regression.base import Regression
from cateformula._regression.combined.patterns import Patterns
from cateformula._regression.series.fit import SeriesFit
from cateformula._utils.linalg import blocks
from cateformula._utils.passes import sum_over_blocks
from cateformula._utils.types import Floats, Ints


@dataclass(frozen=True)
class Evidence:
    """Weighted cross-products of the features, net of the fit that they are added to."""

    gram: Floats
    scores: Floats  # with its residuals
    raw_gram: Floats  # net of their means alone
    raw_variance: Floats  # the robust one, of such features' scores
    unexplained: Floats  # the share of that which is left once the feature is fitted
    least_noise: float
    n_rows: int


def gather_evidence(
    data: Regression,
    patterns: Patterns,
    level: Floats,
    fits: list[SeriesFit],
    residuals: Floats,
    errors: Floats,
    some: slice | Ints,
) -> list[tuple[Evidence, Floats]]:
    """For each fit, the patterns' cross-products net of it, and their overlap with it.

    ``errors`` are the residuals that stand for the noise. ``some`` rows give the means.
    """
    x, levels, shares = data.x[some], level[some], data.weights[some] / data.weights[some].sum()
    centres = sum_over_blocks(
        lambda rows: np.dot(patterns.columns(x[rows], levels[rows]), shares[rows]), blocks(len(x))
    )

    def sums(rows: slice | Ints) -> tuple[Floats, ...]:
        x, root = data.x[rows], np.sqrt(data.weights[rows])
        columns, left = patterns.columns(x, level[rows]), residuals[:, rows] * root
        columns -= centres[:, None]
        columns *= root
        crosses = []
        for fit, own in zip(fits, left, strict=True):
            features = fit.features(x)
            features *= root
            # The last row is the fit's own score, which shrinkage leaves.
            crosses.append(np.vstack([np.dot(columns, features.T), np.dot(features, own)]))
        gram, scores = np.dot(columns, columns.T), np.dot(columns, left.T)
        # For a regression on each feature alone, the units' scores s and information i.
        s = data.in_units(columns * (noise := errors[rows] * root), rows)
        total = np.dot(columns, noise)
        i = data.in_units(np.square(columns, out=columns), rows)
        moments = [np.einsum("km,km->k", *pair) for pair in ((s, i), (i, i))]
        return gram, np.dot(s, s.T), scores, np.array([total, *moments]), *crosses

    gram, robust, scores, (total, si, ii), *crosses = sum_over_blocks(sums, data.unit_blocks())
    n, information, ss = data.n_rows, gram.diagonal(), robust.diagonal()
    slopes = total / (information + 1e-300)
    unexplained = np.clip(1 - slopes * (2 * si - slopes * ii) / (ss + 1e-300), 1e-6, 1 - 1e-9)
    noise = max(float(np.einsum("n,n,n->", errors, errors, data.weights)) / n, 1e-9)
    found = []
    for fit, cross, score in zip(fits, crosses, scores.T, strict=True):
        # Through the root, since the patterns may lie within the fit and leave only rounding.
        white = fit.whitened(cross.T)
        shared, overlap = white[:, :-1].T @ white, cross[:-1] @ fit.bread()
        overlap[:, 0] += centres  # the fit's constant takes them back
        net = gram - shared[:, :-1], score - shared[:, -1]
        found.append((Evidence(*net, gram, robust, unexplained, noise, n), overlap))
    return found
