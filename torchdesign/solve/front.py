"""The one call from a problem to its optimal design, and many such calls at once."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from .._tensors import as_count, as_number, own_grad_mode
from ..design import Design, as_design
from ..errors import DesignWarning, InputError
from ..spaces.base import Space, check_space
from .exact import best_runs, check_runs
from .monitor import Monitor
from .optimum import Solution, pose, solve
from .parallel import check_jobs, run_tasks
from .result import Result
from .rules import Rules
from .status import Status

# An integral over a prior that is still this uncertain, in log information, is worth a warning.
_ROUGH_INTEGRAL = 1e-4


def optimal_design(
    model: Any,
    space: Space,
    criterion: Any = "D",
    *,
    runs: int | None = None,
    existing: Any = None,
    replicates: bool = True,
    min_distance: float | Mapping[str, float] | None = None,
    snap: float | Mapping[str, float] | None = None,
    restarts: int = 1,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Result:
    """Find the best design for `model` on `space`, with a lower bound on its efficiency.

    Without `runs` the design has weights, and the bound reaches 1 - `tolerance`. With `runs` it
    is the best run sheet of `restarts` searches, which `n_jobs` workers share. These need `runs`:

    - `existing`: runs already made, as a data frame, array or `Design`.
    - `replicates=False`: use each point, or row of a table, at most once.
    - `min_distance`: keep runs this far apart, overall or as a mapping from factor to distance.
    - `snap`: set factors only to multiples of this, overall or as a mapping from factor to step.

    After `time_limit` seconds, or Ctrl-C, the best design so far is returned. `progress` forces
    the progress bar on or off.
    """
    tolerance, seed = as_number(tolerance, "tolerance"), as_count(seed, "seed", 0)
    restarts, n_jobs = as_count(restarts, "restarts"), check_jobs(n_jobs)
    if not 1e-12 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 1e-12 and below 1, not {tolerance}")
    if runs is None and not (replicates and all(o is None for o in (existing, min_distance, snap))):
        raise InputError(
            "existing, replicates, min_distance and snap need runs=, the number of new runs"
        )
    runs = None if runs is None else as_count(runs, "runs")
    monitor = Monitor(time_limit, progress)
    with own_grad_mode():
        rules = Rules(check_space(space), replicates, min_distance, snap)
        problem = pose(model, space, criterion, read_existing(existing, space), runs, monitor)
        if runs is None:
            solution = solve(problem, tolerance, monitor, seed)
        else:
            check_runs(problem, runs, rules)
            optimum = solve(problem, tolerance, monitor.for_bound(), seed)
            solution = best_runs(optimum, runs, rules, monitor, seed, restarts, n_jobs)
        monitor.insist(check_integral, solution, 4)
        result = monitor.insist(
            lambda: Result._of(solution, _status(solution, tolerance, monitor, runs), monitor, runs)
        )
        if result.status not in (Status.CONVERGED, Status.FINISHED):
            bound = math.floor(result.efficiency_bound * 1e9) / 1e9
            message = f"{result.status.value} Its efficiency is at least {bound:.9f}."
            warnings.warn(message, DesignWarning, stacklevel=2)
    return result


def _status(solution: Solution, tolerance: float, monitor: Monitor, runs: int | None) -> Status:
    if monitor.interrupted:
        return Status.INTERRUPTED
    if solution.efficiency_bound >= 1 - tolerance:
        return Status.CONVERGED
    if monitor.timed_out:
        return Status.TIME_LIMIT
    return Status.STALLED if runs is None else Status.FINISHED


def check_integral(solution: Solution, stacklevel: int = 3) -> None:
    """Warn if a finer rule for the prior gives the design another value."""
    error = solution.integration_error
    if error > _ROUGH_INTEGRAL:
        warnings.warn(
            f"the mean over the prior changes by {error:.1e} in relative terms under a finer rule, "
            "so the value is only that accurate; a large table of draws fixes the rule yourself",
            DesignWarning,
            stacklevel=stacklevel,
        )


def read_existing(existing: Any, space: Space) -> Design | None:
    """Return the runs already made as an exact design."""
    if existing is None:
        return None
    design = as_design(existing.combined if isinstance(existing, Result) else existing, space)
    if design.runs is None:
        raise InputError(
            "existing runs must be whole runs, not weights: use design.round(runs), "
            "or drop the weight column"
        )
    return design


def _solve_one(arguments: Mapping[str, Any]) -> tuple[Result, list[Warning]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DesignWarning)
        result = optimal_design(**{"progress": False, **arguments})
    return result, [w.message for w in caught if isinstance(w.message, Warning)]


def sweep(problems: Iterable[Mapping[str, Any]], *, n_jobs: int = 1) -> list[Result]:
    """Solve each mapping of `optimal_design` arguments, and return the results in order.

    Tasks go through joblib, so `joblib.parallel_config(backend="dask")` sends them to a cluster.
    """
    results = []
    for result, caught in run_tasks(_solve_one, [(p,) for p in problems], check_jobs(n_jobs)):
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        results.append(result)
    return results
