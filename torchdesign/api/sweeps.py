"""Many problems in one call."""

import contextlib
import inspect
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..errors import DesignWarning, InputError
from ..report.result import Result
from ..report.status import Status
from ..runtime.parallel import check_jobs, run_tasks
from ..runtime.thread_warnings import recorded
from ..tables.labelled import as_frame, is_path, is_table
from .optimal import optimal_design


def _solve_one(arguments: Mapping[str, Any]) -> tuple[Result, list[Warning]]:
    with recorded(DesignWarning) as caught:
        result = optimal_design(**{"progress": False, **arguments})
    return result, caught


def sweep(problems: Iterable[Mapping[str, Any]], *, n_jobs: int = 1) -> list[Result]:
    """Solve each mapping of `optimal_design` arguments, and return the results in order.

    Ctrl-C ends the whole sweep. The list then stops after the problems that had been begun, and the
    unfinished ones among them have the status `INTERRUPTED`.

    Tasks go through joblib, so `joblib.parallel_config(backend="dask")` sends them to a cluster.

    `problems` is any iterable of such mappings, and `n_jobs` the number of workers.

    >>> problems = [{"model": "x", "space": td.Box({"x": (-1, 1)}), "runs": n} for n in (2, 3)]
    >>> [round(result.efficiency_bound, 2) for result in td.sweep(problems)]
    [1.0, 0.94]
    """
    problems, done = _read_problems(problems), {}
    tasks = run_tasks(_solve_one, [(problem,) for problem in problems], check_jobs(n_jobs))
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(tasks):
        for position, outcome in tasks:
            done[position] = outcome
            if outcome[0].status is Status.INTERRUPTED:
                break
    begun = max(done, default=-1) + 1
    if all(result.status is not Status.INTERRUPTED for result, _ in done.values()):
        begun = min(max(begun, len(done) + 1), len(problems))
    results = []
    for position in range(begun):
        result, caught = done.get(position) or _unfinished(problems[position])
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        results.append(result)
    if begun < len(problems):
        message = (
            f"the sweep was interrupted after the first {begun} of its {len(problems)} problems"
        )
        warnings.warn(message, DesignWarning, stacklevel=2)
    return results


def _read_problems(problems: Any) -> list[Mapping[str, Any]]:
    """Refuse a misspelt argument now, and not after the problems before it have been solved."""
    if (
        is_table(problems)
        and not isinstance(problems, list | tuple | Mapping)
        and not is_path(problems)
    ):
        problems = as_frame(problems).to_dict("records")
    listed: list[Any] = (
        list(problems)
        if isinstance(problems, Iterable) and not isinstance(problems, Mapping)
        else [None]
    )
    for number, problem in enumerate(listed, 1):
        if not isinstance(problem, Mapping):
            raise InputError(
                "sweep takes a list of mappings, each with the arguments of optimal_design"
            )
        try:
            inspect.signature(optimal_design).bind(**problem)
        except TypeError as error:
            raise InputError(f"problem {number} of the sweep: {error}") from None
    return listed


def _unfinished(arguments: Mapping[str, Any]) -> tuple[Result, list[Warning]]:
    """Return the first design for a problem whose worker was stopped, to hold its place."""
    result = _solve_one({**arguments, "time_limit": 0, "n_jobs": 1})[0]
    status = Status.INTERRUPTED
    return replace(result, status=status), [DesignWarning(status.value)]
