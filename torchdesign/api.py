"""The calls that users make: each checks its arguments, and then calls down."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .approximate.optimum import assess, solve_accurately
from .approximate.posing import pose
from .approximate.proving import with_proof
from .approximate.tuning import Goal
from .certify.solution import Solution
from .criteria.names import as_criterion
from .design import MAX_RUNS, Design
from .errors import DesignWarning, InputError
from .exact.restarts import best_sheet, check_runs
from .exact.restrictions import Rules
from .exact.round_settings import advice
from .objectives.problem import Particles
from .report.claims import efficiency_sentence
from .report.evaluation import Evaluation, make_evaluation, read_design
from .report.result import Result, make_result
from .report.status import Status, cut_off_status
from .runtime import clock
from .runtime.clock import Clock
from .runtime.parallel import check_jobs
from .runtime.progress import Progress
from .spaces.base import Space, check_space
from .tables.labelled import is_table
from .tensors import as_count, as_flag, as_number, distinct, own_grad_mode

if TYPE_CHECKING:
    import pandas as pd

# An integral over a prior that is still this uncertain, in log information, is worth a warning.
_ROUGH_INTEGRAL = 1e-4
# The optimum that a design is compared with is found to this, so that the bound is as tight. One
# that is known less well than the second figure is worth a warning.
_YARDSTICK = Goal(2e-7, is_yardstick=True)
_LOOSE_YARDSTICK = 1e-4
# Its share of the time, if the worst cases of the designs must be searched for afterwards.
_YARDSTICK_TIME = 0.4
# Each restart takes a second or so, and all are listed before the first begins.
_MAX_RESTARTS = 100_000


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
    prove: bool | None = None,
    prior_precision: Any = None,
) -> Result:
    """Find the best design for `model` on `space`, with a lower bound on its efficiency.

    Without `runs` the design has weights, and the bound reaches 1 - `tolerance`. With `runs` it
    is the best run sheet of `restarts` searches, which `n_jobs` workers share. These need `runs`:

    - `existing`: runs already made, as a data frame, file, array or `Design`.
    - `replicates=False`: use each point, or row of a table, at most once.
    - `min_distance`: keep runs this far apart, overall or as a mapping from factor to distance.
    - `snap`: set factors only to multiples of this, overall or as a mapping from factor to step.
    - `prior_precision`: added to the runs' total information. A number for all parameters but the
      intercept, a mapping by name, or a matrix.

    After `time_limit` seconds, or Ctrl-C, the best design so far is returned. `progress` forces
    the progress bar on or off.

    The bound is proved where that is cheap. `prove=True` goes on until it is, or time is up, and
    `prove=False` skips the proof.
    """
    tolerance, seed = as_number(tolerance, "tolerance"), as_count(seed, "seed", 0)
    restarts, n_jobs = as_count(restarts, "restarts", most=_MAX_RESTARTS), check_jobs(n_jobs)
    if not 1e-12 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 1e-12 and below 1, not {tolerance}")
    if runs is None and not (replicates and all(o is None for o in (existing, min_distance, snap))):
        raise InputError(
            "existing, replicates, min_distance and snap need runs=, the number of new runs"
        )
    if runs is None and prior_precision is not None:
        raise InputError("prior_precision needs runs=, since a prior counts for less beside more")
    runs = None if runs is None else as_count(runs, "runs", most=MAX_RUNS)
    criterion, progress = (
        as_criterion(criterion),
        progress if progress is None else as_flag(progress, "progress"),
    )
    prove = prove if prove is None else as_flag(prove, "prove")
    with own_grad_mode(), clock.running(Clock(time_limit)), Progress(progress) as watch:
        rules = Rules(check_space(space), replicates, min_distance, snap)
        old = _read_existing(existing, space)
        problem = clock.insist(
            lambda: pose(
                model,
                space,
                criterion,
                existing=old,
                runs=runs,
                prove=prove,
                precision=prior_precision,
            )
        )
        if runs is None:
            goal, generator = Goal(tolerance), np.random.default_rng(seed)
            solution = solve_accurately(problem, goal, generator, watch.record)
            solution = with_proof(solution, goal, prove, generator, watch.record)
        else:
            check_runs(problem, runs, rules)
            solution = best_sheet(
                problem, runs, rules, tolerance, seed, restarts, n_jobs, watch, prove
            )
        clock.insist(_check_integral, solution)
        result = clock.insist(
            lambda: make_result(
                solution, criterion, _status(solution, tolerance, runs), watch, runs
            )
        )
        if runs is not None:
            with clock.aside(), clock.interruptible():
                result = replace(result, advice=advice(solution, rules))
    if result.status not in (Status.CONVERGED, Status.FINISHED):
        message = f"{result.status.value} {efficiency_sentence(solution, None)}"
        warnings.warn(message, DesignWarning, stacklevel=2)
    return result


def _status(solution: Solution, tolerance: float, runs: int | None) -> Status:
    if solution.meets(tolerance) and not clock.current().interrupted:
        return Status.CONVERGED
    return cut_off_status() or (Status.STALLED if runs is None else Status.FINISHED)


def _check_integral(solution: Solution) -> None:
    """Warn if a finer rule for the prior gives the design another value."""
    error = solution.integration_error
    if error > _ROUGH_INTEGRAL:
        warnings.warn(
            f"the mean over the prior changes by {error:.1e} in relative terms under a finer rule, "
            "so the value is only that accurate; a large table of draws fixes the rule yourself",
            DesignWarning,
            stacklevel=4,
        )


def _read_existing(existing: Any, space: Space) -> Design | None:
    """Return the runs already made as an exact design."""
    if existing is None:
        return None
    design = read_design(existing, space)
    if design.runs is None:
        raise InputError(
            "existing runs must be whole runs, not weights: use design.round(runs), "
            "or drop the weight column"
        )
    return design


def _evaluations(
    designs: list[Design],
    model: Any,
    space: Space,
    criterion: Any,
    seed: int,
    noise: float = 1.0,
    prove: bool | None = None,
    precision: Any = None,
) -> list[Evaluation]:
    """Solve for the optimum once, and score each design against it."""
    criterion, generator = as_criterion(criterion), np.random.default_rng(as_count(seed, "seed", 0))
    used = [Particles(d.points, d.weights).keep(d.weights > 0) for d in designs]
    scored = distinct(torch.cat([space.low[None][:0], *(d.points.cpu() for d in used)]))[0]
    problem = clock.insist(
        lambda: pose(
            model,
            space,
            criterion,
            runs=designs[0].runs,
            scored=scored,
            prove=prove,
            precision=precision,
        )
    )
    share = _YARDSTICK_TIME if problem.objective.has_searched_cases else 1.0
    with Progress(None) as watch, clock.within(share):
        optimum = solve_accurately(problem, _YARDSTICK, generator, watch.show, tidy=False)
        optimum = with_proof(optimum, _YARDSTICK, prove, generator, watch.show, tidy=False)
    evaluations = []
    for design, particles in zip(designs, used, strict=True):
        particles = Particles(*map(problem.here, particles))
        solution = assess(
            particles, optimum, _YARDSTICK, generator, space.contains(particles.points)
        )
        evaluations.append(make_evaluation(design, solution, criterion, noise))
        _check_integral(solution)
        if solution.is_cut_short:
            warnings.warn(efficiency_sentence(solution, None), DesignWarning, stacklevel=3)
    if optimum.efficiency_bound < 1 - _LOOSE_YARDSTICK:
        warnings.warn(
            "the optimum was not pinned down, so the efficiency bound may be too low by a factor "
            f"of {optimum.efficiency_bound:.4f}",
            DesignWarning,
            stacklevel=3,
        )
    return evaluations


def evaluate(
    design: Any,
    model: Any,
    space: Space,
    criterion: Any = "D",
    *,
    noise: float = 1.0,
    time_limit: float | None = None,
    seed: int = 0,
    prove: bool | None = None,
    prior_precision: Any = None,
) -> Evaluation:
    """Score a `Design`, `Result`, data frame, file or array of runs, made here or elsewhere.

    The bound comes from solving for the optimum, so it is the true efficiency to about 1e-6.
    `noise` is the standard deviation of one run, for the standard errors and power. `prove` and
    `prior_precision` are as for `optimal_design`.
    """
    prove = prove if prove is None else as_flag(prove, "prove")
    if (noise := as_number(noise, "noise")) <= 0:
        raise InputError(f"noise is a standard deviation, and must be positive, not {noise}")
    with own_grad_mode(), clock.running(Clock(time_limit)):
        design = read_design(design, space)
        if prior_precision is not None and design.runs is None:
            raise InputError("prior_precision needs a number of runs: evaluate design.round(runs)")
        return _evaluations([design], model, space, criterion, seed, noise, prove, prior_precision)[
            0
        ]


def compare(
    designs: Any,
    model: Any,
    space: Space,
    criteria: Any = ("D", "A", "E", "I"),
    *,
    time_limit: float | None = None,
    seed: int = 0,
) -> "pd.DataFrame":
    """Return a table of efficiency bounds: a row for each design, a column for each criterion.

    Both are lists, or mappings from the labels to show. `time_limit` is for each criterion.
    """
    import pandas as pd

    if isinstance(designs, Design | Result) or (
        is_table(designs) and not isinstance(designs, Mapping | list | tuple)
    ):
        designs = [designs]
    if not isinstance(designs, Mapping):
        designs = {f"design {number}": design for number, design in enumerate(designs, 1)}
    if not isinstance(criteria, Mapping):
        listed = [
            as_criterion(c)
            for c in (criteria if isinstance(criteria, list | tuple) else [criteria])
        ]
        names = [criterion.name for criterion in listed]
        criteria = {
            name if names.count(name) == 1 else f"{name} ({i + 1})": listed[i]
            for i, name in enumerate(names)
        }
    table = {}
    with own_grad_mode():
        read = [read_design(design, space) for design in designs.values()]
        for label, criterion in criteria.items():
            with clock.running(Clock(time_limit)) as timer:
                table[label] = [
                    e.efficiency_bound for e in _evaluations(read, model, space, criterion, seed)
                ]
            if timer.interrupted:
                warnings.warn(
                    f"the comparison was interrupted during {label}", DesignWarning, stacklevel=2
                )
                break
    return pd.DataFrame(table, index=list(designs))
