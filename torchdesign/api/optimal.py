"""`optimal_design`, which checks its arguments and then calls down."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..bounds.solution import Solution
from ..criteria.compound import parts_of
from ..criteria.names import as_criterion
from ..criteria.objectives.problem import Problem
from ..criteria.prediction import GOptimality
from ..designs.design import MAX_RUNS, Design
from ..errors import DesignWarning, InputError
from ..models.pooled import Groups
from ..report.claims import efficiency_sentence
from ..report.reading import read_design
from ..report.result import Result, design_of, make_result, with_layout
from ..report.status import Status, cut_off_status
from ..runtime import clock
from ..runtime.clock import Clock
from ..runtime.parallel import check_jobs
from ..runtime.progress import Progress
from ..runtime.tensors import as_count, as_flag, as_number, own_grad_mode
from ..solvers.blocked.arguments import LayoutRules, has_layout, plan_sheet
from ..solvers.blocked.explanation import with_idle_covariates
from ..solvers.blocked.solving import best_blocked_sheet, pose_plan
from ..solvers.limits.solving import Request, best_limited
from ..solvers.limits.statements import LIMITS_APART, Budget, as_limits
from ..solvers.limits.uses import Use
from ..solvers.sheets.restarts import Effort, best_sheet, check_runs
from ..solvers.sheets.restrictions import Rules
from ..solvers.sheets.round_settings import advice
from ..solvers.weights.optimum import solve_accurately
from ..solvers.weights.posing import pose
from ..solvers.weights.prior_rule import check_integral
from ..solvers.weights.proving import with_proof
from ..solvers.weights.tuning import Goal
from ..spaces.base import Space, check_space

# Under a limit on points, the free weights get this share of the time.
_FREE_TIME = 0.6
# Each restart takes a second or so, and all are listed before the first begins.
_MAX_RESTARTS = 100_000


def optimal_design(
    model: Any,
    space: Space,
    criterion: Any = "D",
    *,
    runs: int | Budget | None = None,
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
    blocks: Any = None,
    covariates: Any = None,
    max_points: int | None = None,
    groups: Any = None,
    subject_to: Any = None,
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
    - `blocks`: a `Blocks`, or a list of them, for runs that come in days, batches or plots.
    - `covariates`: a table with a row for each run, whose columns are given and not chosen.

    `max_points` limits the distinct points, which on a `Schedule` are groups of subjects. `groups`
    is a table of given groups, with their sizes, which share all the factors that it leaves out.

    `subject_to` lists limits on all the new runs together: `Average`, `Total` and `Efficiency`.
    With a `Budget` as `runs`, their number follows from what each costs.

    After `time_limit` seconds, or Ctrl-C, the best design so far is returned. `progress` forces
    the progress bar on or off.

    The bound is proved where that is cheap. `prove=True` goes on until it is, or time is up, and
    `prove=False` skips the proof.

    `criterion` is a letter, such as "D" or "I", or a `Criterion`. The same `seed` gives the same
    design. Its points are (n, d), in the order of the space's factors.

    >>> space = td.Box({"heat": (20, 80)})
    >>> td.optimal_design("heat + heat^2", space, runs=6).to_frame().heat.tolist()
    [20.0, 20.0, 50.0, 50.0, 80.0, 80.0]
    """
    tolerance, seed = as_number(tolerance, "tolerance"), as_count(seed, "seed", 0)
    restarts, n_jobs = as_count(restarts, "restarts", most=_MAX_RESTARTS), check_jobs(n_jobs)
    if not 1e-12 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 1e-12 and below 1, not {tolerance}")
    limits, budget = as_limits(subject_to), runs if isinstance(runs, Budget) else None
    runs = None if runs is None or budget else as_count(runs, "runs", most=MAX_RUNS)
    if (limits or budget) and (groups is not None or has_layout(None, blocks, covariates)):
        raise InputError(LIMITS_APART)
    space, criterion, plan, pool = check_space(space), as_criterion(criterion), None, None
    if groups is not None:
        if any(option is not None for option in (existing, blocks, covariates, max_points)):
            raise InputError("groups cannot go with existing, blocks, covariates or max_points")
        if any(isinstance(part, GOptimality) for part in parts_of(criterion)):
            raise InputError(
                "G does not work with groups: it would take the mean over the groups, and not "
                "the worst of them. Use I"
            )
        pool = Groups(groups, space, runs)
        model, space, runs, max_points = pool.pooled(model), pool.shared, pool.runs, 1
    elif has_layout(None, blocks, covariates):
        plan = plan_sheet(space, runs, blocks, covariates, design_of(existing))
        space, runs = plan.space, len(plan.points)
    elif blocks is None and has_layout(design_of(existing), None, None):
        raise InputError(
            "the existing runs have blocks or covariates: give those of the new runs too, or "
            "blocks=[] to treat all runs as independent"
        )
    if not (runs or budget) and not (
        replicates and all(o is None for o in (existing, min_distance, snap))
    ):
        raise InputError(
            "existing, replicates, min_distance and snap need runs=, the number of new runs"
        )
    if not (runs or budget) and prior_precision is not None:
        raise InputError("prior_precision needs runs=, since a prior counts for less beside more")
    if restarts > 1 and not (runs or budget or max_points):
        message = "restarts is ignored without runs= or max_points=: the best weights need none"
        warnings.warn(message, DesignWarning, stacklevel=2)
    progress = progress if progress is None else as_flag(progress, "progress")
    effort = Effort(
        tolerance, seed, restarts, n_jobs, prove if prove is None else as_flag(prove, "prove")
    )
    with own_grad_mode(), clock.running(Clock(time_limit)), Progress(progress) as watch:
        rules = (Rules if plan is None else LayoutRules)(
            space, replicates, min_distance, snap, max_points
        )
        uses: list[Use] = []
        old = _read_existing(existing if plan is None else None, space)
        if limits or budget:
            request = Request(model, space, criterion, limits, budget or runs, old, prior_precision)
            solution, runs, uses = best_limited(request, rules, effort, watch)
        elif plan is None:
            options = {
                "existing": old,
                "runs": runs,
                "prove": effort.prove,
                "precision": prior_precision,
            }
            problem = clock.insist(lambda: pose(model, space, criterion, **options))
            problem.yardstick += " on shared settings" * (pool is not None)
            solution = _best_design(problem, runs, rules, effort, watch)
        else:
            old_runs = plan.points[: plan.old]
            sheet = clock.insist(
                pose_plan, model, plan, criterion, prior_precision, old_runs, effort.prove
            )
            solution = best_blocked_sheet(sheet, plan, rules, effort, watch.record)
            layout = clock.insist(with_idle_covariates, sheet, solution.design.points)
        solution = clock.insist(check_integral, solution)
        hint = ""
        if plan is None and runs is not None and not uses:
            with clock.aside(), clock.interruptible():
                hint = advice(solution, rules)
        limit = rules.max_points if len(solution.design.points) == rules.max_points else None
        status = _status(solution, tolerance, is_search=bool(runs or limit))
        result = clock.insist(make_result, solution, criterion, status, watch, runs, plan is None)
        # Making the result calls the model, so Ctrl-C can still have come.
        if clock.current().interrupted:
            result = replace(result, status=Status.INTERRUPTED)
    result = replace(result, advice=hint, _uses=tuple(uses), _max_points=limit)
    if plan is not None:
        result = with_layout(result, layout, plan.old)
    if pool is not None:
        result = replace(result, design=pool.design(result.design), _space=pool.space)
    if result.status not in (Status.CONVERGED, Status.FINISHED):
        message = f"{result.status.value} {efficiency_sentence(solution, None)}"
        warnings.warn(message, DesignWarning, stacklevel=2)
    return result


def _best_design(
    problem: Problem, runs: int | None, rules: Rules, effort: Effort, watch: Progress
) -> Solution:
    """Return the best weights, those on few points, or the best sheet of independent runs."""
    if runs is not None or rules.max_points is not None:
        check_runs(problem, runs, rules)
    if runs is not None:
        return best_sheet(problem, runs, rules, effort, watch)
    goal, generator = Goal(effort.tolerance), np.random.default_rng(effort.seed)
    listener = watch.record if rules.max_points is None else watch.show
    with clock.within(1.0 if rules.max_points is None else _FREE_TIME):
        solution = solve_accurately(problem, goal, generator, listener)
        solution = with_proof(solution, goal, effort.prove, generator, listener)
    if rules.max_points is None or len(solution.design.points) <= rules.max_points:
        return solution
    return best_sheet(solution.problem, None, rules, effort, watch, solution)


def _status(solution: Solution, tolerance: float, is_search: bool) -> Status:
    if solution.meets(tolerance) and not clock.current().interrupted:
        return Status.CONVERGED
    is_finished = is_search and solution.level > -math.inf
    return cut_off_status() or (Status.FINISHED if is_finished else Status.STALLED)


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
