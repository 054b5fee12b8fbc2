"""Independent tasks through joblib, so that any of its back ends can run them."""

import numbers
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

from ..errors import InputError
from .thread_warnings import silenced

Output = TypeVar("Output")


def check_jobs(n_jobs: Any) -> int:
    """Return `n_jobs` if joblib would understand it."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}")
    return int(n_jobs)


def run_tasks(
    function: Callable[..., Output], tasks: Iterable[tuple[Any, ...]], n_jobs: int
) -> Generator[tuple[int, Output], None, None]:
    """Yield each task's position and `function(*task)`, as the tasks finish.

    With one job they run here, one by one. Closing the generator ends those that are left.
    """
    if n_jobs == 1:
        yield from enumerate(function(*task) for task in tasks)
        return
    import joblib

    # No back end is named, so that `joblib.parallel_config` can choose one. A batch of tasks would
    # hold back finished results, which Ctrl-C must not lose.
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(
        n_jobs=n_jobs, batch_size=1, return_as="generator_unordered" if streams else "list"
    )
    results = iter(
        parallel(joblib.delayed(_numbered)(function, *pair) for pair in enumerate(tasks))
    )
    try:
        for result in results:  # noqa: UP028 (`yield from` would close `results` unguarded)
            yield result
    finally:
        # joblib warns of the tasks that it cancels, which is what was asked for.
        with silenced(UserWarning):
            getattr(results, "close", bool)()


def _numbered(
    function: Callable[..., Output], position: int, task: tuple[Any, ...]
) -> tuple[int, Output]:
    return position, function(*task)
