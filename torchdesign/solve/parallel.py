"""Independent tasks through joblib, so that any of its back ends can run them."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from ..errors import InputError

Output = TypeVar("Output")


def check_jobs(n_jobs: Any) -> int:
    """Return `n_jobs` if joblib would understand it."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}")
    return n_jobs


def run_tasks(
    function: Callable[..., Output], tasks: Iterable[tuple[Any, ...]], n_jobs: int
) -> Iterable[Output]:
    """Return `function(*task)` for each task, in order. With one job they run here, one by one."""
    if n_jobs == 1:
        return (function(*task) for task in tasks)
    import joblib

    # No back end is named, so that `joblib.parallel_config` can choose one.
    return joblib.Parallel(n_jobs=n_jobs)(joblib.delayed(function)(*task) for task in tasks)
