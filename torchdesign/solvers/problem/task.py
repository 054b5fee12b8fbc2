"""From a request to the one problem value that every solver takes."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.protocol import Objective
from ...criteria.objectives.units import OptionalRun, SharedSettings, Unit
from ...designs.blocks import Layout
from ...designs.design import Design
from ...errors import InputError, ModelError, NotEstimableError
from ...runtime import clock
from ..limits.posing import Limits, warn_if_unfinished
from ..limits.statements import Efficiency, Linear
from ..weights.optimum import solve
from ..weights.posing import pose
from ..weights.proving import with_proof
from ..weights.tuning import Goal
from .explanation import block_notes
from .request import Request
from .rules import Rules
from .sheet_problem import SheetProblem
from .structure import Structure

# Runs that may not repeat each have a place, which the search weighs against all others.
MAX_DISTINCT_RUNS = 2000
# The accuracy of a solve without blocks that shows where to look, and its share of the time.
_ROUGH, _LANDMARK_TIME = 1e-3, 0.2
# Each combination of ratios is a copy of every matrix.
_MAX_RATIO_CASES = 64


@dataclass(frozen=True)
class Task:
    """A `request`, bound to its model.

    `problem` takes the units as independent, and has no limits. It scores weights, and also sheets
    unless they have a `structure` of blocks or covariates.
    """

    request: Request
    problem: Problem
    structure: Structure | None = None
    limits: Limits | None = None

    @property
    def has_free_runs(self) -> bool:
        """Whether no rule says where single runs may lie."""
        rules = self.request.rules
        is_ruled = rules.steps is not None or rules.max_points is not None
        return rules.allow_repeats and not is_ruled and type(self.problem.unit) is Unit

    def for_sheets(self, problem: Problem) -> Problem:
        """Return the form of a problem that scores a whole sheet."""
        if self.structure is None:
            return problem
        return SheetProblem(problem, self.structure.correlation)

    @functools.cached_property
    def scoring(self) -> Problem:
        """The problem that scores a design by the criterion."""
        return self.for_sheets(self.problem)

    @functools.cached_property
    def floors(self) -> list[Problem]:
        """The problems that score a design for each floor on efficiency."""
        floors = [] if self.limits is None else self.limits.floors
        return [self.for_sheets(floor.problem) for floor in floors]

    def under(self, objective: Objective) -> "Task":
        """Return this task with more worst cases listed, or under a finer rule for its prior."""
        if objective is self.problem.objective:
            return self
        return replace(self, problem=self.problem.with_objective(objective))

    def with_floors_for(self, design: Particles) -> "Task":
        """Return the task in which `excess` is true for this design: itself, if it is here."""
        if self.limits is None or not self.limits.have_unlisted_cases:
            return self
        pairs = zip(self.limits.floors, self.floors, strict=True)
        floors = [floor.under(own.sharpened(design).objective) for floor, own in pairs]
        warn_if_unfinished()
        limits = self.limits.with_floors(floors)
        return self if limits is self.limits else replace(self, limits=limits)

    def new_runs(self, design: Particles) -> Particles:
        """Return the part of a design on which the limits lie."""
        if self.structure is None or self.structure.old == 0:
            return design
        return design.keep(self.structure.is_new)

    def excess(self, design: Particles) -> Tensor:
        """Return by how much a design breaks each limit."""
        if self.limits is None:
            return design.weights[:0]
        levels = [floor.score(design) for floor in self.floors]
        return self.limits.excess(self.new_runs(design), levels)


def pose_request(
    request: Request,
    prove: bool | None,
    best_for: Callable[[Request], Solution],
    scored: Tensor | None = None,
) -> Task:
    """Bind a request, refusing it at once if it is ill-posed.

    `best_for` solves the requests against whose optima floors are measured. `scored` holds the
    runs of designs that were made elsewhere.
    """
    if request.cheapest is not None:
        # The search behind the bound must know of the cheapest run.
        scored = _joined(scored, request.cheapest.point)
    problem, structure = _problem_of(request, prove, scored), None
    if (plan := request.plan) is not None:
        problem.notes = (*block_notes(problem, plan.layout), *plan.notes)
        given = [name in plan.layout.covariates for name in plan.space.names]
        structure = Structure(
            plan.tied_layout,
            problem.space.factors,
            len(plan.points),
            problem.anchors,
            plan.old,
            choices=None if plan.choices is None else plan.choices[:, given],
        )
    if not request.limits:
        return Task(request, problem, structure)
    floors = [
        (limit, best_for(_floor_request(request, limit)))
        for limit in request.limits
        if isinstance(limit, Efficiency)
    ]
    linear = [limit for limit in request.limits if isinstance(limit, Linear)]
    return Task(request, problem, structure, Limits(problem, linear, floors, request.runs))


def _floor_request(request: Request, floor: Efficiency) -> Request:
    model = request.model if floor.model is None else floor.model
    counts = tuple(
        limit for limit in request.limits if isinstance(limit, Linear) and not limit.is_stated
    )
    rules = Rules(request.unit.space)
    return replace(request, model=model, criterion=floor.criterion, limits=counts, rules=rules)


def _joined(first: Tensor | None, second: Tensor) -> Tensor | None:
    points = second if first is None else torch.cat([first, second])
    return points if len(points) else None


def _problem_of(request: Request, prove: bool | None, scored: Tensor | None) -> Problem:
    plan, existing = request.plan, request.existing
    if plan is not None and plan.old:
        existing = Design(plan.points[: plan.old], space=plan.space)
    posed = functools.partial(
        pose,
        request.model,
        request.space,
        request.criterion,
        existing=existing,
        runs=request.runs,
        prove=prove,
        precision=request.precision,
        unit=request.unit,
    )
    if plan is None:
        problem = posed(scored=scored, scouts=bool(request.limits))
        if isinstance(problem.unit, SharedSettings):
            problem.yardstick += " on shared settings"
        _check_groups(problem)
        return problem
    problem, layout = posed(scored=scored), plan.layout
    _check_blocks(problem, layout)
    landmarks = _landmarks(problem.of_runs(), prove).cpu()
    is_fixed, ratios = (
        any(stratum.is_fixed for stratum in layout.strata),
        _ratio_cases(plan.tied_layout),
    )
    if is_fixed or len(landmarks) or ratios:
        return posed(scored=_joined(scored, landmarks), fixed_blocks=is_fixed, ratios=ratios)
    return problem


def _ratio_cases(layout: Layout) -> list[tuple[float, ...]]:
    """Return each combination of the strata's variance ratios, if there are several."""
    count = math.prod(len(stratum.ratios) for stratum in layout.strata)
    if count > _MAX_RATIO_CASES:
        raise InputError(f"the ratios have {count} combinations; the limit is {_MAX_RATIO_CASES}")
    return list(itertools.product(*(s.ratios for s in layout.strata))) if count > 1 else []


def _check_blocks(problem: Problem, layout: Layout) -> None:
    is_correlated = any(stratum.ratio for stratum in layout.strata)
    if is_correlated and not all(basis.model.has_residuals for basis in problem.objective.bases):
        raise ModelError(
            "a Population has several variances, so a ratio does not say what blocks add to them. "
            "Use ratio=0 to hold factors, or put the blocks in the model as a covariate"
        )


def _check_groups(problem: Problem) -> None:
    is_shared = isinstance(problem.unit, SharedSettings)
    if is_shared and problem.score(Particles.equal(problem.anchors)) == -math.inf:
        raise NotEstimableError(
            "no shared settings were found at which these groups can estimate what the criterion "
            "asks for: give the groups more values"
        )


def _landmarks(problem: Problem, prove: bool | None) -> Tensor:
    """Return the optimal points without blocks, if a curve may have peaks that samples miss.

    That solve has a proof where one is cheap, which finds peaks however narrow.
    """
    bases, space = problem.objective.bases, problem.space
    is_polynomial = all(basis.model.polynomial_degree() is not None for basis in bases)
    if is_polynomial or space.size is not None or clock.should_stop():
        return problem.anchors[:0]
    goal, generator = Goal(_ROUGH, is_yardstick=True), np.random.default_rng(0)
    with clock.aside(), clock.interruptible(), clock.within(_LANDMARK_TIME):
        return with_proof(solve(problem, goal, generator), goal, prove, generator).design.points
    return problem.anchors[:0]


def check_runs(task: Task) -> None:
    """Refuse a number of runs, or of points, that can never do."""
    problem, rules, runs = task.problem, task.request.rules, task.request.runs
    count, noun = runs or math.inf, "runs"
    if (cheapest := task.request.cheapest) is not None and task.request.budget is not None:
        # The places allow for a run that is a little cheaper than any that was found.
        count = min(count, math.floor(task.request.budget.at_most / cheapest.cost * (1 + 1e-12)))
    if isinstance(problem.unit, SharedSettings):
        count, noun = 1, "shared settings"
    elif rules.max_points is not None and rules.max_points < count:
        count = rules.max_points
        noun = "groups" if problem.space.factors.sampling else "points"
    # With blocks or covariates, the search explains what the layout lacks.
    if task.structure is None:
        check_count(problem, count, noun)
    is_fixed = runs is not None and not isinstance(problem.unit, OptionalRun)
    if is_fixed and not rules.allow_repeats and (runs or 0) > MAX_DISTINCT_RUNS:
        raise InputError(f"without replicates, the limit is {MAX_DISTINCT_RUNS} runs")


def check_count(problem: Problem, count: float, noun: str) -> None:
    """Refuse too few independent units to estimate the model."""
    known, beyond = 0, ""
    if problem.base is not None:
        known = int(torch.linalg.matrix_rank(problem.base, rtol=1e-13).min())
        beyond = " beyond the " + ("prior" if problem.existing is None else "existing ones")
    needed = math.ceil((problem.size - known) / problem.responses)
    if count < needed and not problem.objective.allows_singular:
        few = f"{count} {noun} are" if count > 1 else f"1 {noun.removesuffix('s')} is"
        raise NotEstimableError(
            f"{few} too few: the model's {problem.size} parameters need at least {needed}{beyond}"
        )
