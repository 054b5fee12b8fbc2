"""The three things that are asked of a task: its best weights, its best sheet, and a score."""

import contextlib
import copy
import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..bounds.solution import Solution
from ..criteria.objectives.problem import Particles
from ..criteria.objectives.units import Unit
from ..errors import InputError
from ..runtime import clock
from ..runtime.progress import Listener, Progress, ignore
from ..spaces.search.maximizer import Method
from .limits.posing import limited_of
from .limits.weights import best_weights
from .problem.request import Effort
from .problem.task import Task
from .sheets.algebraic_starts import algebraic_optimum
from .sheets.bound import sheet_certificates
from .sheets.compiled.scope import needs_guide
from .sheets.record import Found
from .sheets.restarts import best_sheet
from .sheets.round_settings import without_lookalikes
from .sheets.search import SheetSearch
from .sheets.tuning import TUNING
from .weights.optimum import against, solve, solve_accurately
from .weights.prior_rule import rescored, with_adequate_rule
from .weights.proving import with_proof
from .weights.tuning import Goal

# Weights that only guide a search and bound it get this much work, which is a second or two.
_GUIDE_WORK = 1e9
# Weights that are found after the search start at this accuracy, and go on to a small share of the
# sheet's loss, which is all that a reader of the bound can notice.
_FIRST_YARDSTICK = 1e-3
# The search leaves time for what must follow it: worst cases, or a bound on whole sheets.
_BEFORE_CASES, _BEFORE_BOUND = 0.85, 0.7
# A sheet is polished under a finer rule for its prior while a point has at most so many entries.
_WIDEST_RULE = 2048
# A bound that may be this much too low, in log information, is worth a remark.
_LOOSE = 2e-2


def optimal_weights(
    task: Task,
    goal: Goal,
    effort: Effort,
    listener: Listener = ignore,
    start: Particles | None = None,
    tidy: bool = True,
) -> Solution:
    """Return the best weights on independent units. Their problem includes any limits."""
    generator, problem = np.random.default_rng(effort.seed), task.problem
    if task.limits is not None:
        solution = best_weights(task.limits, problem, goal, generator, listener, start)
    elif goal.work < math.inf:
        # The sheet that follows will show how fine a rule the prior needs.
        solution = solve(problem, goal, generator, listener, start=start, tidy=tidy)
    else:
        solution = solve_accurately(problem, goal, generator, listener, start=start, tidy=tidy)
    prove = effort.prove if task.structure is None else False
    return with_proof(solution, goal, prove, generator, listener, tidy=tidy)


def guide_for(
    task: Task, effort: Effort, listener: Listener = ignore, start: Particles | None = None
) -> Solution | None:
    """Return rough weights to guide the search for a sheet, if they say much of it."""
    runs = task.request.runs
    if task.structure is not None and task.limits is None:
        return None
    if start is None and runs and type(task.problem.unit) is Unit:
        start = algebraic_optimum(task.problem, runs)
    if start is None and not needs_guide(task):
        return None
    return optimal_weights(task, _rough_goal(effort), effort, listener, start, tidy=start is None)


def _yardstick_for(found: Found, effort: Effort, listener: Listener) -> Solution:
    """Return weights that bound a sheet, as accurately as its own loss makes worth while."""
    goal, task = replace(_rough_goal(effort), may_spread=True), found.task
    rough = replace(goal, fine=max(goal.fine, _FIRST_YARDSTICK))
    weights = optimal_weights(task, rough, effort._replace(prove=False), listener, tidy=False)
    loss = weights.certificate.upper - found.level
    goal = replace(goal, fine=max(goal.fine, TUNING.share_of_loss * loss))
    if goal.tolerance < 1 - weights.efficiency_bound and not clock.should_stop():
        return optimal_weights(task, goal, effort, listener, tidy=False)
    return with_proof(weights, rough, effort.prove, np.random.default_rng(effort.seed), tidy=False)


def _rough_goal(effort: Effort) -> Goal:
    return Goal(effort.tolerance, clock.current().work + _GUIDE_WORK, is_yardstick=True)


def following(task: Task, weights: Solution | None) -> Task:
    """Return the task with the worst cases, the rule and the peaks that its `weights` have met."""
    if weights is None:
        return task
    problem, objective = weights.problem, weights.problem.objective
    if task.limits is not None:
        task, objective = (
            replace(task, limits=task.limits.following(problem)),
            limited_of(problem).main,
        )
    return replace(task, problem=task.problem.with_objective(objective).with_missed(problem.missed))


def optimal_sheet(
    task: Task, guide: Solution | None, effort: Effort, progress: Progress
) -> Solution:
    """Return the best sheet that the search finds, or weights on few points, with a bound."""
    first, task = task, following(task, guide)
    share = _BEFORE_CASES if task.problem.objective.has_unlisted_cases else 1.0
    if guide is None or task.structure is not None or not task.request.rules.allow_repeats:
        share = _BEFORE_BOUND
    # The value of a sheet with empty places is not yet scaled to one run.
    listener = progress.record if task.request.taken == task.request.runs else ignore
    with clock.within(share):
        found = best_sheet(task, guide, effort, ignore if task.request.cheapest else listener)
        found, guide = _under_adequate_rule(found, guide, effort)
    if guide is None and task.structure is None:
        guide = _yardstick_for(found, effort, progress.show)
    design = _in_order(found.task, without_lookalikes(found.task, found.design))
    solution = assess(found.task, design, guide, _rough_goal(effort), effort)
    if guide is not None and task.structure is None:
        solution = rescored(solution, guide.design, effort.tolerance)
    guarded = first.problem.objective
    if solution.level == -math.inf and not clock.should_stop():
        # Around a threshold, a run can serve the outermost node of a rule and nothing beyond it.
        with contextlib.suppress(InputError), clock.interruptible():
            guarded = guarded.guarded()
    if guarded is first.problem.objective:
        return solution
    task = first.under(guarded)
    return optimal_sheet(task, guide_for(task, effort), effort, progress)


def with_rule_for(task: Task, design: Particles, tolerance: float) -> Task:
    """Return the task under a rule for its prior that is fine enough for a sheet."""
    return task.under(with_adequate_rule(task.scoring, design, tolerance, _WIDEST_RULE).objective)


def _under_adequate_rule(
    found: Found, guide: Solution | None, effort: Effort
) -> tuple[Found, Solution | None]:
    """Polish a sheet, and find its guide again, if the prior needs a finer rule."""
    task = with_rule_for(found.task, found.design, effort.tolerance)
    if task is found.task:
        return found, guide
    finer = guide and guide_for(task, effort, start=guide.design)
    if finer is not None and finer.certificate.method is Method.CUT_SHORT:
        return found, guide
    task = following(task, finer)
    found = Found(task, found.design, task.scoring.score(found.design))
    with clock.interruptible():
        search = SheetSearch(task, finer, np.random.default_rng(effort.seed))
        search.begin_at(found.design)
        search.polish()
        found = search.record.best or found
    return found, finer


def _in_order(task: Task, design: Particles) -> Particles:
    """Sort the runs in each block, and the blocks, where their places are alike."""
    plan = task.request.plan
    if plan is None or plan.old or plan.ties:
        return design
    order = plan.layout.in_order(design.points.cpu().numpy())
    return design._replace(points=design.points[order.tolist()])


def assess(
    task: Task,
    design: Particles,
    weights: Solution | None,
    goal: Goal,
    effort: Effort,
    inside: Tensor | None = None,
) -> Solution:
    """Score a design, and bound it: by the best `weights`, or by the best on whole sheets.

    Only the points that are `inside` the space can refute a bound.
    """
    generator, solution = np.random.default_rng(effort.seed), None
    if task.structure is None:
        assert weights is not None
        if task.limits is None:
            solution = against(
                replace(weights, problem=task.problem), design, goal, generator, inside
            )
        else:
            certificate = weights.certificate
            solution = clock.insist(
                lambda: Solution.of(task.problem, design, certificate, inside=inside)
            )
        if solution.efficiency_bound >= 1 - goal.fine:
            return solution
        sharp = solution.problem
    else:
        sharp = clock.insist(task.scoring.sharpened, design)
    task, limited = task.under(sharp.objective), None if weights is None else weights.problem
    found = list(sheet_certificates(task, design, limited, goal.fine, generator))
    if not found:
        assert solution is not None
        return solution
    certificate, slack = min(found, key=lambda f: (f[0].method is Method.CUT_SHORT, f[0].upper))
    if solution is not None and certificate.upper >= solution.certificate.upper:
        return solution
    if solution is None:
        if effort.prove is not False:
            reason = "with blocks or covariates the bound rests on a search"
            certificate = replace(certificate, unproved=reason)
        is_unsure = sharp.objective.has_searched_cases and (
            clock.should_stop() or sharp.objective.is_unsure
        )
        strays = inside is not None and not inside.all()
        level = sharp.score(design)
        solution = Solution(sharp, design, level, certificate, strays, is_provisional=is_unsure)
    else:
        solution = with_proof(
            replace(solution, certificate=certificate), goal, effort.prove, generator
        )
    return _with_note_on(solution, slack)


def _with_note_on(solution: Solution, slack: float) -> Solution:
    if not slack > _LOOSE:
        return solution
    problem = copy.copy(solution.problem)
    problem.notes += (
        "The best weights were not pinned down, so the true efficiency may be up to "
        f"{math.exp(slack):.2f} times the bound.",
    )
    return replace(solution, problem=problem)
