"""From a request to its design, whatever kind it is."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..bounds.solution import Solution
from ..criteria.objectives.problem import Particles, Problem
from ..criteria.objectives.units import OptionalRun, SharedSettings, Unit
from ..runtime import clock
from ..runtime.progress import Progress
from .limits.cheapest import SAVING, Cheapest, least_among
from .limits.feasibility import MET
from .limits.quantities import Quantity
from .limits.weights import prices_at
from .problem.request import Effort, Request
from .problem.rules import Rules
from .problem.task import Task, check_runs, pose_request
from .problem.uses import Use, uses_of
from .solving import following, guide_for, optimal_sheet, optimal_weights
from .weights.tuning import Goal

# Weights that a search follows get this share of the time.
_WEIGHTS_TIME = 0.5
# The optimum behind a floor is found to this, in such a share of the time.
_FLOOR_ACCURACY, _FLOOR_TIME = 2e-8, 0.3


class Answer(NamedTuple):
    """A `solution`, its `uses` of the limits, and the `request` with just the runs that it has."""

    request: Request
    solution: Solution
    uses: list[Use]


def posed(request: Request, effort: Effort, scored: Tensor | None = None) -> Task:
    """Bind a request. Its floors are measured against the best weights without limits."""

    def best_for(floor: Request) -> Solution:
        own = Effort(effort.tolerance, effort.seed)
        task = pose_request(floor, effort.prove, best_for, scored)
        with clock.within(_FLOOR_TIME):
            if task.structure is None:
                is_dear = task.problem.objective.has_unlisted_cases
                accuracy = effort.tolerance if is_dear else _FLOOR_ACCURACY
                return optimal_weights(task, Goal(accuracy, is_yardstick=True), own)
            return optimal_sheet(task, guide_for(task, own), own, Progress())

    return pose_request(request, effort.prove, best_for, scored)


def answer(request: Request, effort: Effort, progress: Progress) -> Answer:
    """Return the best design that is found for a request."""
    task = clock.set_up(posed, request, effort)
    check_runs(task)
    weights = _weights(task, effort, progress)
    if (cheaper := _cheaper_run(request, weights)) is not None:
        # The number of places must never be what holds the best weights back.
        return answer(request.with_places_for(cheaper), effort, progress)
    if weights is not None and _will_do(request, weights.design):
        problem = following(task, weights).problem
        solution = replace(weights, problem=problem, level=problem.score(weights.design))
    else:
        solution = optimal_sheet(task, weights, effort, progress)
    uses = []
    if task.limits is not None and weights is not None:
        uses = uses_of(task, solution.design, prices_at(task.limits, weights), MET)
    if isinstance(request.unit, OptionalRun):
        request, solution = clock.insist(_as_taken, request, solution, effort)
    return Answer(request, solution, uses)


def _weights(task: Task, effort: Effort, progress: Progress) -> Solution | None:
    request, goal = task.request, Goal(effort.tolerance)
    if request.runs is None and request.rules.max_points is None:
        return optimal_weights(task, goal, effort, progress.record)
    with clock.within(_WEIGHTS_TIME):
        if request.runs is None and not isinstance(request.unit, SharedSettings):
            return optimal_weights(task, goal, effort, progress.show)
        return guide_for(task, effort, progress.show)


def _will_do(request: Request, weights: Particles) -> bool:
    """Say whether the best weights are themselves a design of the kind that is asked for."""
    if request.runs is not None or isinstance(request.unit, SharedSettings):
        return False
    most = request.rules.max_points or math.inf
    return request.rules.steps is None and len(weights.points) <= most


def _cheaper_run(request: Request, weights: Solution | None) -> Cheapest | None:
    """Return a point of the weights that costs clearly less than the cheapest run known."""
    if request.cheapest is None or request.budget is None or weights is None:
        return None
    cost = Quantity(request.budget.quantity, request.space, request.budget.overhead)
    used = least_among(cost, request.unit.runs(weights.design.points)[:, 0].cpu())
    return used if used.cost < (1 - SAVING) * request.cheapest.cost else None


def _as_taken(request: Request, solution: Solution, effort: Effort) -> tuple[Request, Solution]:
    """Drop the places that are left empty. M is then the mean over the runs that are taken."""
    assert request.runs is not None
    (points, weights), plan = solution.design, request.plan
    is_taken, old = points[:, -1] == 1, 0
    if plan is not None:
        old, plan = (
            plan.old,
            plan.take(is_taken.nonzero()[:, 0].tolist(), points[is_taken, :-1].cpu()),
        )
    places = request.runs + old
    runs = round(float(weights[is_taken].sum()) * places) - old
    if plan is None and request.existing is not None:
        old = request.existing.runs or 0
    design = Particles(points[:, :-1], weights).keep(is_taken)
    taken = Request(
        request.model,
        request.space,
        request.criterion,
        Unit(request.space),
        Rules(request.space),
        runs,
        existing=request.existing,
        precision=request.precision,
        plan=plan,
    )
    problem = posed(taken, effort._replace(prove=False), design.points.cpu()).scoring
    problem = _like(problem, solution.problem, design).sharpened(design)
    problem.notes = (*solution.problem.notes, *_budget_notes(request))
    level, shift = problem.score(design), math.log((request.runs + old) / (runs + old))
    # Where the two problems differ in a rule or a worst case, the bound follows the lower value.
    ceiling = solution.certificate.ceiling + shift + max(0.0, level - shift - solution.level)
    certificate = replace(solution.certificate, ceiling=ceiling)
    if request.budget is not None and plan is None and certificate.caps is None:
        certificate.problem.yardstick = "the best weights within the budget"
    proved = solution.proved_bound
    return taken, replace(
        solution,
        problem=problem,
        design=design,
        level=level,
        certificate=certificate,
        proved_before=proved,
    )


def _budget_notes(request: Request) -> list[str]:
    if request.cheapest is None or request.cheapest.is_sure:
        return []
    return [
        f"The cheapest run that was found costs {request.cheapest.cost:.6g}. If the search missed "
        "a cheaper one, the bound may be too high."
    ]


def _like(problem: Problem, other: Problem, design: Particles) -> Problem:
    """Return a problem with as fine a rule for its prior as the `other` has."""
    light, points = problem, problem.all_runs(design).points
    while light.scenarios < other.scenarios and (finer := light.objective.finer(points)):
        light = light.with_objective(finer)
    return problem if light is problem else problem.with_objective(light.objective.in_full())
