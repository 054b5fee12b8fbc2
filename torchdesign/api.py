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
from .blocked.arguments import LayoutRules, Plan, plan_sheet, read_sheet
from .blocked.explanation import with_idle_covariates
from .blocked.solving import best_blocked_sheet, pose_plan, scored_sheet, without_proof
from .blocks import Layout
from .certify.solution import Solution
from .criteria.names import as_criterion
from .design import MAX_RUNS, Design
from .errors import DesignWarning, InputError
from .exact.restarts import Effort, best_sheet, check_runs
from .exact.restrictions import Rules
from .exact.round_settings import advice
from .models.pooled import Groups
from .objectives.problem import Particles, Problem
from .report.claims import efficiency_sentence
from .report.evaluation import Evaluation, make_evaluation, read_design
from .report.result import Result, make_result, with_layout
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
# Under a limit on points, the free weights get this share of the time.
_FREE_TIME = 0.6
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
    blocks: Any = None,
    covariates: Any = None,
    max_points: int | None = None,
    groups: Any = None,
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

    After `time_limit` seconds, or Ctrl-C, the best design so far is returned. `progress` forces
    the progress bar on or off.

    The bound is proved where that is cheap. `prove=True` goes on until it is, or time is up, and
    `prove=False` skips the proof.
    """
    tolerance, seed = as_number(tolerance, "tolerance"), as_count(seed, "seed", 0)
    restarts, n_jobs = as_count(restarts, "restarts", most=_MAX_RESTARTS), check_jobs(n_jobs)
    if not 1e-12 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 1e-12 and below 1, not {tolerance}")
    runs = None if runs is None else as_count(runs, "runs", most=MAX_RUNS)
    space, criterion, plan, pool = check_space(space), as_criterion(criterion), None, None
    if groups is not None:
        if any(option is not None for option in (existing, blocks, covariates, max_points)):
            raise InputError("groups cannot go with existing, blocks, covariates or max_points")
        pool = Groups(groups, space, runs)
        model, space, runs, max_points = pool.pooled(model), pool.shared, pool.runs, 1
    elif _has_layout(None, blocks, covariates):
        plan = plan_sheet(space, runs, blocks, covariates, _design_of(existing))
        space, runs = plan.space, len(plan.points)
    elif blocks is None and _has_layout(_design_of(existing), None, None):
        raise InputError(
            "the existing runs have blocks or covariates: give those of the new runs too, or "
            "blocks=[] to treat all runs as independent"
        )
    if runs is None and not (replicates and all(o is None for o in (existing, min_distance, snap))):
        raise InputError(
            "existing, replicates, min_distance and snap need runs=, the number of new runs"
        )
    if runs is None and prior_precision is not None:
        raise InputError("prior_precision needs runs=, since a prior counts for less beside more")
    progress = progress if progress is None else as_flag(progress, "progress")
    effort = Effort(
        tolerance, seed, restarts, n_jobs, prove if prove is None else as_flag(prove, "prove")
    )
    with own_grad_mode(), clock.running(Clock(time_limit)), Progress(progress) as watch:
        rules = (Rules if plan is None else LayoutRules)(
            space, replicates, min_distance, snap, max_points
        )
        if plan is None:
            old = _read_existing(existing, space)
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
        clock.insist(_check_integral, solution)
        hint = ""
        if plan is None and runs is not None:
            with clock.aside(), clock.interruptible():
                hint = advice(solution, rules)
        limit = rules.max_points if len(solution.design.points) == rules.max_points else None
        status = _status(solution, tolerance, is_search=bool(runs or limit))
        result = clock.insist(make_result, solution, criterion, status, watch, runs, plan is None)
    result = replace(result, advice=hint, _max_points=limit)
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


def _design_of(source: Any) -> Any:
    return source.combined if isinstance(source, Result) else source


def _has_layout(source: Any, blocks: Any, covariates: Any) -> bool:
    """Say whether the arguments give blocks or covariates, or else the design does."""
    own = source.layout if isinstance(source, Design) else Layout()
    is_empty = isinstance(blocks, list | tuple) and not blocks
    has_blocks = bool(own.strata) if blocks is None else not is_empty
    return has_blocks or covariates is not None or bool(own.covariates)


def _status(solution: Solution, tolerance: float, is_search: bool) -> Status:
    if solution.meets(tolerance) and not clock.current().interrupted:
        return Status.CONVERGED
    return cut_off_status() or (Status.FINISHED if is_search else Status.STALLED)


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


def _blocked_evaluation(
    plan: Plan,
    model: Any,
    criterion: Any,
    seed: int,
    noise: float = 1.0,
    prove: bool | None = None,
    precision: Any = None,
) -> Evaluation:
    """Score a sheet against the best weights for its own layout."""
    criterion, generator = as_criterion(criterion), np.random.default_rng(as_count(seed, "seed", 0))
    problem = clock.insist(pose_plan, model, plan, criterion, precision, plan.points, prove)
    solution, flaws = scored_sheet(problem, plan, _YARDSTICK.fine, generator)
    _check_integral(solution)
    if solution.is_cut_short:
        warnings.warn(efficiency_sentence(solution, None), DesignWarning, stacklevel=3)
    design = Design(plan.points, space=plan.space).laid_out(plan.layout)
    return make_evaluation(design, without_proof(solution, prove), criterion, noise, flaws)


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
    blocks: Any = None,
    covariates: Any = None,
) -> Evaluation:
    """Score a `Design`, `Result`, data frame, file or array of runs, made here or elsewhere.

    The bound comes from solving for the optimum, so it is the true efficiency to about 1e-6.
    `noise` is the standard deviation of one run, for the standard errors and power. The arguments
    from `prove` on are as for `optimal_design`. Each `Blocks` is read from the sheet's column of
    its name, if there is one. A `Result` or `Design` keeps its own blocks, unless `blocks=[]`.
    """
    prove = prove if prove is None else as_flag(prove, "prove")
    if (noise := as_number(noise, "noise")) <= 0:
        raise InputError(f"noise is a standard deviation, and must be positive, not {noise}")
    with own_grad_mode(), clock.running(Clock(time_limit)):
        if _has_layout(design := _design_of(design), blocks, covariates):
            plan = read_sheet(design, check_space(space), blocks, covariates)
            return _blocked_evaluation(plan, model, criterion, seed, noise, prove, prior_precision)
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
    blocks: Any = None,
    covariates: Any = None,
) -> "pd.DataFrame":
    """Return a table of efficiency bounds: a row for each design, a column for each criterion.

    Both are lists, or mappings from the labels to show. `time_limit` is for each criterion.
    `blocks` and `covariates` are as for `evaluate`.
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
    table: dict[Any, list[float]] = {}
    with own_grad_mode():
        read = [
            read_sheet(design, check_space(space), blocks, covariates)
            if _has_layout(design, blocks, covariates)
            else read_design(design, space)
            for design in map(_design_of, designs.values())
        ]
        plain = [design for design in read if isinstance(design, Design)]
        for label, criterion in criteria.items():
            with clock.running(Clock(time_limit)) as timer:
                scored = iter(_evaluations(plain, model, space, criterion, seed) if plain else ())
                table[label] = []
                for name, design in zip(designs, read, strict=True):
                    is_blocked = isinstance(design, Plan)
                    report = (
                        _blocked_evaluation(design, model, criterion, seed)
                        if isinstance(design, Plan)
                        else next(scored)
                    )
                    table[label].append(report.efficiency_bound)
                    if is_blocked and report.efficiency_bound and report.explanation:
                        clock.warn_once(f"{name}: {report.explanation}")
            if timer.interrupted:
                warnings.warn(
                    f"the comparison was interrupted during {label}", DesignWarning, stacklevel=2
                )
                break
    return pd.DataFrame(table, index=list(designs))
