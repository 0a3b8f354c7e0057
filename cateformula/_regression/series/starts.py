"""Promising directions for one more index, found in the residuals of the fit without it."""

from __future__ import annotations

import numpy as np

from cateformula._regression.standardize import Standardized
from cateformula._tuning import (
    CLIP,
    DECAY_MEAN,
    MOST_OVERLAP,
    PROMISE_WAVES,
    ROWS_PER_COLUMN,
    SCREEN_RIDGE,
    SCREEN_WAVES,
    SHORTLIST,
    UNLIKE_STARTS,
    WARP,
)
from cateformula._utils.counts import Counts
from cateformula._utils.linalg import blocks, chebyshev, narrow_blocks, whitener
from cateformula._utils.passes import sum_over_blocks
from cateformula._utils.types import Floats, Ints


def residual_moments(data: Standardized, residuals: Floats) -> tuple[Floats, Floats]:
    """Means of the residual times each column, and times each product of two."""

    def moments(rows: slice) -> tuple[Floats, Floats]:
        z, scores = np.clip(data.z(rows), -CLIP, CLIP), data.weights[rows] * residuals[rows]
        return np.dot(z, scores) / data.n_rows, np.dot(z * scores, z.T) / data.n_rows

    return sum_over_blocks(moments, blocks(len(data.y)))


def screen(data: Standardized, residuals: Floats, held: Floats, candidates: Floats) -> Floats:
    """The share of the residuals' variance that each candidate's index explains.

    It may do so through a few waves of its own, or through its products with the held indices.
    """
    size = SCREEN_WAVES + 2 + len(held)

    def block_products(rows: slice) -> Floats:
        z, root_weights = data.z(rows), np.sqrt(data.weights[rows], dtype=np.float32)
        u = np.clip(candidates @ z, -1e6, 1e6).astype(np.float32)  # precise enough to rank them
        twice = 2 * u / np.sqrt(u * u + WARP**2)
        features = np.empty((size, *u.shape), np.float32)
        features[0] = root_weights
        np.multiply(twice, root_weights / 2, out=features[1])
        for k in range(2, SCREEN_WAVES + 1):
            np.multiply(twice, features[k - 1], out=features[k])
            features[k] -= features[k - 2]
        features[SCREEN_WAVES + 1 : -1] = (
            np.clip(held @ z, -CLIP, CLIP).astype(np.float32)[:, None] * features[1]
        )
        features[-1] = residuals[rows] * root_weights
        # Unequal operands take BLAS's general product, which is faster for so few features.
        return (features[:-1].transpose(1, 0, 2) @ features.transpose(1, 2, 0)).astype(float)

    products = sum_over_blocks(block_products, narrow_blocks(len(data.y), size * len(candidates)))
    # A ridge that grows with the frequency lets smooth shapes count for more.
    ridge = np.concatenate(
        [
            [1e-6],
            SCREEN_RIDGE * np.exp(DECAY_MEAN * np.arange(SCREEN_WAVES)),
            [SCREEN_RIDGE] * len(held),
        ]
    )
    cross = products[:, :, -1]
    solved = np.linalg.solve(products[:, :, :-1] + np.diag(ridge), cross[..., None])[..., 0]
    return (solved * cross).sum(axis=1) / max(data.weights @ residuals**2, 1e-300)


def interaction_strength(data: Standardized, residuals: Floats, held: Floats) -> float:
    """The most that a column explains with a slope that varies with the held indices.

    It is a chi-square less its degrees of freedom. `screen` sees only slopes that vary linearly.
    """
    first, second = np.triu_indices(len(held), 1)

    def moments(rows: slice) -> tuple[Floats, Floats]:
        z, weights = np.clip(data.z(rows), -CLIP, CLIP), data.weights[rows]
        u = held @ z
        waves = chebyshev(u / np.sqrt(u * u + WARP**2), PROMISE_WAVES)
        shapes = np.vstack([*waves[1:], waves[1, first] * waves[1, second], np.ones(len(weights))])
        scores = shapes * (weights * residuals[rows])
        return np.dot(scores, z.T), np.dot(shapes * weights, shapes.T)

    sums, gram = sum_over_blocks(moments, blocks(len(data.y)))
    white = whitener(gram)
    noise = max(data.weights @ residuals**2 / data.n_rows, 1e-300)
    return float(((white.T @ sums) ** 2).sum(axis=0).max() / noise - white.shape[1])


def _moment_directions(
    slope: Floats, curvature: Floats, correlation: Floats, held: Floats, columns: np.ndarray
) -> list[Floats]:
    """Least squares, principal Hessian directions, and partners of the held indices."""
    block = np.ix_(columns, columns)
    white = whitener(correlation[block] + 1e-3 * np.eye(len(columns)))
    values, vectors = np.linalg.eigh(white.T @ curvature[block] @ white)
    leading = vectors[:, np.argsort(-np.abs(values))[:2]]
    targets = np.vstack([slope, held @ curvature])[:, columns]
    directions = np.zeros((len(targets) + leading.shape[1], len(slope)))
    directions[:, columns] = np.vstack([targets @ white, leading.T]) @ white.T
    return list(directions)


def _new_units(candidates: Floats, held: Floats, correlation: Floats) -> Floats:
    """The candidates that are not in the held subspace, as unit-variance indices."""
    variances = np.einsum("cp,cp->c", candidates @ correlation, candidates)
    overlap = candidates @ correlation @ held.T
    inside = (overlap @ np.linalg.inv(held @ correlation @ held.T) * overlap).sum(axis=1)
    kept = (inside < MOST_OVERLAP * variances) & (variances > 1e-9 * (candidates**2).sum(axis=1))
    return candidates[kept] / np.sqrt(variances[kept])[:, None]


def find_directions(
    data: Standardized,
    residuals: Floats,
    held: Floats,
    hints: Floats,
    few_rows: tuple[Ints, Counts] | None,
) -> tuple[Floats, float]:
    """Up to two unlike directions, best first, and the share of variance that the best explains.

    On long data the many sparse candidates are sifted on ``few_rows``. Moments and the final
    choice use every row, so that a faint index is not missed.
    """
    correlation, p = data.scaling.correlation, len(data.scaling.center)
    few, few_residuals = (
        (data, residuals) if few_rows is None else (data.take(*few_rows), residuals[few_rows[0]])
    )
    slope, curvature = residual_moments(data, residuals)
    variance = max(data.weights @ residuals**2 / data.n_rows, 1e-300)
    single = np.eye(p)
    importance = (slope**2 + (curvature**2).max(axis=1)) / variance + (held**2).sum(axis=0)
    importance += screen(few, few_residuals, held, single) * few.n_rows / data.n_rows
    importance[correlation.diagonal() == 0] = -1
    ranked = np.argsort(-importance, kind="stable")
    shortlist = single[ranked[:SHORTLIST]]
    first, second = np.triu_indices(len(shortlist), 1)
    # Equal sizes would leave it to rounding which column of a pair anchors it.
    partner = 0.99 * shortlist[second]
    sparse = np.vstack([shortlist, shortlist[first] + partner, shortlist[first] - partner])
    sparse = _new_units(sparse, held, correlation)
    if few_rows is not None and len(sparse) > 2:
        sparse = sparse[np.argsort(-screen(few, few_residuals, held, sparse))[:2]]
    dense = list(hints)
    for count in sorted({min(3, p), min(SHORTLIST, p), p}):
        if (few_rows is None or count == p) and (
            count <= SHORTLIST or ROWS_PER_COLUMN * p <= data.n_rows
        ):
            dense += _moment_directions(slope, curvature, correlation, held, ranked[:count])
    candidates = np.vstack([sparse, _new_units(np.array(dense), held, correlation)])
    if not len(candidates):
        # Only nearly collinear columns are left: take what the held indices leave out.
        white = whitener(correlation)
        candidates = np.linalg.svd(held @ correlation @ white)[2][-1:] @ white.T
    shares = screen(data, residuals, held, candidates)
    # Each coefficient that was fitted to these rows explains 1/n by chance.
    order = np.argsort(-(shares * data.n_rows - (candidates != 0).sum(axis=1)), kind="stable")
    ordered = orthogonal_parts(candidates[order], held, correlation)
    unlike = np.flatnonzero(np.abs(ordered @ correlation @ ordered[0]) < UNLIKE_STARTS)
    return candidates[order[[0, *unlike[:1]]]], float(shares[order[0]])


def orthogonal_parts(candidates: Floats, held: Floats, correlation: Floats) -> Floats:
    """Unit directions whose indices are uncorrelated with the held ones."""
    overlap = candidates @ correlation @ held.T
    parts = candidates - overlap @ np.linalg.solve(held @ correlation @ held.T, held)
    return parts / np.sqrt(np.einsum("cp,cp->c", parts @ correlation, parts))[:, None]
