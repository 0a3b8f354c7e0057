"""Passes over the rows, in fixed blocks that threads share.

Blocks never depend on the number of threads, and their results are taken in order, so neither do
the numbers. NumPy releases the interpreter's lock while it works on a block. But ``@`` keeps the
lock if its result has 500 entries or fewer, so sums over a block's rows use ``np.dot``.
"""

from __future__ import annotations

import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from cateformula._utils.linalg import BLOCK_ROWS, block_rows, blocks
from cateformula._utils.parallel import limit_blas, one_blas_thread
from cateformula._utils.progress import Progress
from cateformula._utils.types import Floats

Block = TypeVar("Block")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Work:
    pool: ThreadPoolExecutor
    threads: int
    progress: Progress
    found: dict[Hashable, Any] = field(default_factory=dict)


_work: ContextVar[_Work | None] = ContextVar("work", default=None)


def _count_threads(n_jobs: int) -> int:
    if n_jobs > 0:
        return n_jobs
    from joblib import cpu_count

    # Not joblib's effective count, which describes whichever cluster is configured for the refits.
    return max(cpu_count() + 1 + n_jobs, 1)


@contextmanager
def fitting(n_rows: int, n_jobs: int | None, progress: bool | None) -> Iterator[None]:
    """Within this, passes use ``n_jobs`` threads and move one bar. An inner call adds nothing."""
    if _work.get() is not None:
        yield
        return
    threads = _count_threads(n_jobs or 1)
    with one_blas_thread(), Progress.shown(max(n_rows / block_rows(n_rows), 1), progress) as bar:
        pool = ThreadPoolExecutor(threads, "cateformula", limit_blas)
        token = _work.set(work := _Work(pool, threads if n_rows > BLOCK_ROWS else 1, bar))
        try:
            yield
        finally:
            _work.reset(token)
            work.found.clear()
            pool.shutdown(cancel_futures=True)  # after Ctrl-C, each thread ends with its block


def begin_part(share: float) -> None:
    """What follows, such as one contrast, takes this share of the work that is left."""
    if (work := _work.get()) is not None:
        work.progress.begin_part(share)


def begin_stage(share: float) -> None:
    """What follows takes this share of what is left of the part."""
    if (work := _work.get()) is not None:
        work.progress.begin_stage(share)


def once_a_fit(function: Callable[[Floats], Result], x: Floats) -> Result:
    """``function(x)``, kept until the fit ends or those columns are freed."""
    if (work := _work.get()) is None:
        return function(x)
    key, found = (function, x.ctypes.data, x.shape, x.strides), work.found
    if key not in found:
        owner = x.base if isinstance(x.base, np.ndarray) else x
        found[key] = function(x), weakref.ref(owner, lambda _: found.pop(key, None))
    return found[key][0]


def _alone(function: Callable[[Block], Result], block: Block) -> Result:
    """A pass within a block stays in its thread, where it cannot wait for a busy pool."""
    _work.set(None)
    return function(block)


def over_blocks(function: Callable[[Block], Result], parts: Iterable[Block]) -> Iterator[Result]:
    """The function's results, in order."""
    work, parts = _work.get(), list(parts)
    if work is None:
        yield from map(function, parts)
        return
    waiting: deque[Future[Result]] = deque()
    for part in parts:
        if work.threads == 1 or len(parts) == 1:
            yield copy_context().run(_alone, function, part)
        else:
            waiting.append(work.pool.submit(copy_context().run, _alone, function, part))
            if len(waiting) > 2 * work.threads:  # results that wait their turn take memory
                yield waiting.popleft().result()
        work.progress.tick()
    while waiting:
        yield waiting.popleft().result()


def for_blocks(function: Callable[[Block], None], parts: Iterable[Block]) -> None:
    deque(over_blocks(function, parts), maxlen=0)


def sum_over_blocks(function: Callable[[Block], Any], parts: Iterable[Block]) -> Any:
    """The sum of the function's arrays, or of each place in its tuples of them."""
    results = over_blocks(function, parts)
    total = next(results)
    for result in results:
        if isinstance(total, tuple):
            total = tuple(old + new for old, new in zip(total, result, strict=True))
        else:
            total = total + result
    return total


def by_blocks(function: Callable[[slice], Floats], *shape: int) -> Floats:
    """An array of this shape, whose last axis the function gives for a block of rows."""
    if 0 < shape[-1] <= BLOCK_ROWS:
        return function(slice(0, shape[-1]))
    values = np.empty(shape)

    def write(rows: slice) -> None:
        values[..., rows] = function(rows)

    for_blocks(write, blocks(shape[-1] if values.size else 0))
    return values
