"""Small dense solves, and the blocks in which long arrays are walked."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack

from cateformula._utils.types import Bools, Floats, Ints

# Small blocks stay in the processor's cache and the allocator's heap. Large ones make each
# operation long enough that threads seldom wait for the interpreter, which pays on very long data.
LEAST_BLOCK_ROWS, BLOCK_ROWS, LEAST_BLOCKS = 8192, 16_384, 32
NARROW_WIDTH = 32
SMALL_TRIANGLE = 48  # past this, matrix products invert a triangle faster than LAPACK does


def block_rows(n_rows: int) -> int:
    return BLOCK_ROWS if n_rows >= LEAST_BLOCKS * BLOCK_ROWS else LEAST_BLOCK_ROWS


def blocks(n_rows: int, size: int | None = None) -> Iterator[slice]:
    size = size or block_rows(n_rows)
    return (slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size))


def narrow_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """For passes that do little with each of many values in a row, and so wait on memory."""
    return blocks(n_rows, max(block_rows(n_rows) * NARROW_WIDTH // max(width, NARROW_WIDTH), 256))


def take_rows(x: Floats, rows: Ints | Bools) -> Floats:
    """``x[rows]``, stored by column."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    return x.T.take(rows, axis=1).T if x.flags.f_contiguous else np.asfortranarray(x[rows])


def cholesky(matrix: Floats) -> Floats:
    """Lower-triangular L with matrix = LL', for a positive definite matrix."""
    guarded = matrix.copy()
    guarded.ravel()[:: len(matrix) + 1] *= 1 + 1e-12  # exactly collinear features at tiny noise
    factor, failed = lapack.dpotrf(guarded.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("A penalised system is not positive definite.")
    return factor


def invert_triangle(lower: Floats) -> Floats:
    if len(lower) <= SMALL_TRIANGLE:
        return lapack.dtrtri(lower, lower=1)[0]
    half, inverse = len(lower) // 2, np.zeros(lower.shape, order="F")
    inverse[:half, :half] = first = invert_triangle(lower[:half, :half])
    inverse[half:, half:] = second = invert_triangle(lower[half:, half:])
    inverse[half:, :half] = -(second @ (lower[half:, :half] @ first))
    return inverse


def solve_triangle(lower: Floats, values: Floats, transposed: bool = False) -> Floats:
    return lapack.dtrtrs(lower, values, lower=1, trans=transposed)[0]


def inverse_root(matrix: Floats) -> Floats:
    """Lower-triangular R with inv(matrix) = R'R, for a positive definite matrix."""
    return invert_triangle(cholesky(matrix))


def chebyshev(cosines: Floats, degree: int) -> Floats:
    """The polynomials from degree 0, along a new first axis. Each step doubles their number."""
    table = np.empty((degree + 1, *cosines.shape))
    table[0], table[1:2], known = 1, cosines, 1
    while known < degree:
        count = min(known, degree - known)
        new = table[known + 1 : known + count + 1]
        np.multiply(2 * table[known], table[1 : count + 1], out=new)
        new -= table[known - count : known][::-1]
        known += count
    return table


def whitener(covariance: Floats) -> Floats:
    """W of shape (p, rank) with W' covariance W = I; the columns should be on one scale."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-9 * max(values[-1], 1e-300)
    return vectors[:, kept] / np.sqrt(values[kept])


def quadratic_forms(features: Floats, matrix: Floats) -> Floats:
    """f' matrix f for each column f of a (k, m) array."""
    return np.einsum("km,km->m", matrix @ features, features)


def away_from_zero(divisors: Floats) -> Floats:
    """For a ratio whose weight is the divisor's square, so that its size barely matters."""
    least = 1e-5 * np.sqrt(np.mean(divisors**2))
    return np.where(np.abs(divisors) < least, least, divisors)


def covariance_root(parts: Iterable[tuple[Floats, Floats]]) -> Floats:
    """R with R R' the sum of f' V f over pairs of features f, (k, m), and covariances V."""
    values, vectors = np.linalg.eigh(sum(rows.T @ moments @ rows for rows, moments in parts))
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])
