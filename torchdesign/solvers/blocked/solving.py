"""From a plan to its best sheet, or to the score of a given one."""

import copy
import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.base import Criterion
from ...criteria.compound import parts_of
from ...criteria.objectives.problem import Particles, Problem
from ...designs.blocks import plural
from ...errors import InputError, ModelError, listing
from ...runtime import clock
from ...runtime.progress import Listener
from ...runtime.restarts import run_restarts
from ..sheets.restarts import WIDEST_RULE, Effort
from ..sheets.restrictions import Rules
from ..weights.optimum import solve
from ..weights.posing import pose
from ..weights.prior_rule import with_adequate_rule
from ..weights.proving import with_proof
from ..weights.tuning import Goal
from .arguments import Plan
from .bound import certify
from .explanation import absorption_notes, obstacle
from .problem import SheetProblem
from .search import BlockSearch
from .structure import Structure

# The search leaves this share of the time to the bound.
_BOUND_TIME = 0.3
# The accuracy of a solve without blocks that shows where to look, and its share of the time.
_ROUGH, _LANDMARK_TIME = 1e-3, 0.2
# A later search must be better by so much, in log information.
_BETTER = 1e-7
# A bound that may be this much too low is worth a remark.
_LOOSE = 2e-2


def pose_plan(
    model: Any, plan: Plan, criterion: Criterion, precision: Any, scored: Tensor, prove: bool | None
) -> SheetProblem:
    """Bind a problem with blocks or covariates. The runs in `scored` are settled already."""
    layout, runs = plan.layout, len(plan.points)
    _refuse_worst_cases(criterion)
    posed = functools.partial(pose, model, plan.space, criterion, runs=runs, precision=precision)
    problem = posed(scored=scored if len(scored) else None)
    is_correlated = any(stratum.ratio for stratum in layout.strata)
    if is_correlated and any(basis.model.is_weighted() for basis in problem.objective.bases):
        raise ModelError(
            "blocks need the same noise in every run, which a GLM or a model with a varying noise "
            "does not have: its information with block effects has no exact form. Put the blocks "
            "in the model as a covariate, or use ratio=0 to hold factors without a block effect"
        )
    landmarks = _landmarks(problem, prove).cpu()
    scored = torch.cat([scored, landmarks])
    is_fixed = any(stratum.is_fixed for stratum in layout.strata)
    if is_fixed or len(landmarks):
        problem = posed(scored=scored if len(scored) else None, fixed_blocks=is_fixed)
    like = problem.regression.anchors
    sheet = SheetProblem(problem, Structure(layout, plan.space.factors, runs, plan.old, runs, like))
    sheet.notes = (*absorption_notes(sheet), *plan.notes)
    return sheet


def _landmarks(problem: Problem, prove: bool | None) -> Tensor:
    """Return the optimal points without blocks, if a curve may have peaks that samples miss.

    That solve has a proof where one is cheap, which finds peaks however narrow.
    """
    bases, space = problem.objective.bases, problem.space
    is_polynomial = all(basis.model.polynomial_degree() is not None for basis in bases)
    if is_polynomial or space.size is not None or clock.should_stop():
        return problem.regression.anchors[:0]
    goal, generator = Goal(_ROUGH, is_yardstick=True), np.random.default_rng(0)
    with clock.aside(), clock.interruptible(), clock.within(_LANDMARK_TIME):
        return with_proof(solve(problem, goal, generator), goal, prove, generator).design.points
    return problem.regression.anchors[:0]


def _refuse_worst_cases(criterion: Criterion) -> None:
    if worst := [part.name for part in parts_of(criterion) if part.takes_worst_case]:
        raise InputError(
            f"the {worst[0]} criterion does not work with blocks or covariates, since the "
            "bound cannot follow a worst case there. Use I in place of G, and Bayesian in place "
            "of Maximin"
        )


def best_blocked_sheet(
    problem: SheetProblem,
    plan: Plan,
    rules: Rules,
    effort: Effort,
    listener: Listener,
) -> Solution:
    """Return the best sheet of several searches, with its bound."""
    tolerance, seed, restarts, n_jobs, prove = effort
    template = problem.here(plan.points)
    with clock.within(1 - _BOUND_TIME):
        search = functools.partial(_search, problem, rules, template, seed)
        best, *others = run_restarts(search, restarts, n_jobs, listener)
    for other in others:
        best = other if problem.level_of(other) > problem.level_of(best) + _BETTER else best
    generator = np.random.default_rng(seed)
    if problem.level_of(best) == -torch.inf:
        drawn = clock.insist(BlockSearch(problem, rules, template, generator).random_sheets)
        raise obstacle(problem, drawn)
    if (finer := _with_adequate_rule(problem, best, tolerance)) is not problem:
        with clock.interruptible(), clock.within(1 - _BOUND_TIME):
            best = BlockSearch(finer, rules, template, generator).polished(best)
    if plan.old == 0:
        best = best[plan.layout.in_order(best.cpu().numpy()).tolist()]
    return without_proof(_certified(finer, best, tolerance, generator), prove)


def _search(
    problem: SheetProblem, rules: Rules, template: Tensor, seed: int, index: int, listener: Listener
) -> Tensor:
    generator = np.random.default_rng((seed, index))
    search = clock.insist(BlockSearch, problem, rules, template, generator, listener)
    clock.insist(search.begin)
    with clock.interruptible():
        search.run()
    return search.best


def _with_adequate_rule(problem: SheetProblem, points: Tensor, tolerance: float) -> SheetProblem:
    """Return the problem under a rule for its prior that is fine enough for this sheet."""
    finer = with_adequate_rule(problem, Particles.equal(points), tolerance, WIDEST_RULE)
    assert isinstance(finer, SheetProblem)
    return finer


def scored_sheet(
    problem: SheetProblem, plan: Plan, tolerance: float, generator: np.random.Generator
) -> tuple[Solution, list[str]]:
    """Score the plan's own runs. Also says what is wrong with them."""
    points = problem.here(plan.points)
    broken = []
    for stratum in plan.layout.strata:
        first = np.unique(stratum.codes, return_index=True)[1][stratum.codes]
        varies = (points != points[first.tolist()]).any(0)
        if names := [name for name in stratum.hold if varies[plan.space.factors.index(name)]]:
            broken.append(
                f"It changes {listing(names)} inside some {plural(stratum.name)}; the bound is "
                "against sheets that do not."
            )
    problem = _with_adequate_rule(problem, points, tolerance)
    solution = _certified(problem, points, tolerance, generator)
    strays = bool(broken) or not plan.space.contains(points).all()
    return replace(solution, strays=strays), broken


def _certified(
    problem: SheetProblem, points: Tensor, tolerance: float, generator: np.random.Generator
) -> Solution:
    certificate, slack = certify(problem, points, tolerance, generator)
    if slack > _LOOSE:
        problem = copy.copy(problem)
        problem.notes += (
            "The best weights were not pinned down, so the true efficiency may be up to "
            f"{math.exp(slack):.2f} times the bound.",
        )
    return Solution(problem, Particles.equal(points), problem.level_of(points), certificate)


def without_proof(solution: Solution, prove: bool | None) -> Solution:
    """Say why there is no proof, if one was wanted."""
    reason = "with blocks or covariates the bound rests on a search" * (prove is not False)
    return replace(solution, certificate=replace(solution.certificate, unproved=reason))
