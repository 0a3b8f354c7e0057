"""Independent tasks through joblib, with the same numbers for any number of workers."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def limit_blas() -> Any:
    return _controller().limit(limits=1, user_api="blas")


def _in_another_thread(function: Callable[[], Result]) -> Result:
    """Not by an executor, which refuses work once the main thread has ended."""
    outcome: Future[Result] = Future()

    def call() -> None:
        try:
            outcome.set_result(function())
        except Exception as error:
            outcome.set_exception(error)

    (thread := threading.Thread(target=call)).start()
    thread.join()
    return outcome.result()


class _SharedLimit:
    """Most libraries keep one count for the process, which only the last user may restore.

    It is set from a passing thread, so as to miss those that keep a count for each thread.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                is_threaded = any(each.num_threads > 1 for each in _controller().lib_controllers)
                self._limit = _in_another_thread(limit_blas) if is_threaded else None
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._limit is not None:
                _in_another_thread(self._limit.restore_original_limits)


_shared_limit = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded BLAS is slower on our small matrices, and its sums depend on the thread count."""
    with _shared_limit, limit_blas():
        yield


def _run(function: Callable[[Task], Result], task: Task) -> Result:
    with one_blas_thread():
        return function(task)


def _someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(total: int, label: str, progress: bool | None, **style: Any) -> Any:
    """Shown always, never, or (None) after two seconds in a terminal or notebook."""
    from tqdm import tqdm

    shown = _someone_is_watching() if progress is None else progress
    return tqdm(
        total=total, desc=label, disable=not shown, delay=0 if progress else 2, leave=False, **style
    )


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> list[Result]:
    """Results in the order of the tasks. ``n_jobs=None`` defers to ``joblib.parallel_config``."""
    import joblib  # slow to import, and a plain fit has no use for it

    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this backend gives its results only at the end
        parallel = joblib.Parallel(n_jobs=n_jobs)
    results = []
    with one_blas_thread(), progress_bar(len(tasks), label, progress) as bar:
        for result in parallel(joblib.delayed(_run)(function, task) for task in tasks):
            results.append(result)
            bar.update()
    return results
