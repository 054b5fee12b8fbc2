"""From stated limits to the best design that meets them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch.nn.functional import pad

from ...bounds.solution import Solution
from ...criteria.base import Criterion
from ...criteria.compound import parts_of
from ...criteria.objectives.problem import Particles, Problem
from ...designs.design import Design
from ...errors import InputError, NotEstimableError, OutOfTimeError, listing
from ...runtime import clock
from ...runtime.progress import Listener, Progress, ignore
from ...runtime.restarts import run_restarts
from ...spaces.base import Space
from ...spaces.search.maximizer import Method
from ..sheets.few_points import FewPoints
from ..sheets.restarts import Effort, check_runs
from ..sheets.restrictions import Rules
from ..weights.posing import pose
from ..weights.tuning import Goal
from .budget import Flagged, flagged_runs, flagged_space, most_runs
from .cheapest import SAVING, Cheapest, cheapest_run, least_among
from .feasibility import MET, repaired
from .posing import Limits, without_limits
from .quantities import Quantity
from .sheets import LimitedSheets
from .statements import Budget, Efficiency, Linear, Total
from .uses import Use, uses_of
from .weights import best_weights

# The best weights get this share of the time if a search follows, and that much work until a rough
# tolerance will do.
_WEIGHTS_TIME, _WEIGHTS_WORK = 0.5, 2e9
# A design that was typed or saved may miss a limit by this share of its size.
_TYPED = 1e-7


class Request(NamedTuple):
    """The arguments of `optimal_design` that pose a problem with limits."""

    model: Any
    space: Space
    criterion: Criterion
    limits: Sequence[Linear | Efficiency]
    runs: int | Budget | None
    existing: Design | None
    precision: Any


def best_limited(
    request: Request,
    rules: Rules,
    effort: Effort,
    watch: Progress,
    cheapest: Cheapest | None = None,
) -> tuple[Solution, int | None, list[Use]]:
    """Return the best design that meets the limits, its number of runs, and its use of each."""
    if isinstance(request.runs, Budget):
        cost = Quantity(request.runs.cost, request.space)
        cheapest = cheapest or clock.insist(cheapest_run, cost, request.space)
    limits = clock.insist(_posed, request, cheapest)
    given_rules, rules = rules, rules.on(limits.plain.space)
    if rules.metric is not None:
        raise InputError(
            "min_distance does not work with limits or a budget: use snap and replicates=False"
        )
    if request.runs is not None or rules.max_points is not None:
        if isinstance(request.runs, Budget) and rules.max_points is not None:
            raise InputError(
                "max_points does not work with a budget: give runs and a Total instead"
            )
        check_runs(
            limits.plain, limits.runs, rules if rules.replicates else Rules(limits.plain.space)
        )
    generator, is_final = (
        np.random.default_rng(effort.seed),
        limits.runs is None and rules.max_points is None,
    )
    work = math.inf if limits.runs is None else clock.current().work + _WEIGHTS_WORK
    with clock.within(1.0 if is_final else _WEIGHTS_TIME):
        goal = Goal(effort.tolerance, work)
        best = optimum = best_weights(
            limits, goal, generator, watch.record if is_final else watch.show
        )
    if cheapest is not None:
        # The number of runs must never be what holds the best weights back.
        used = least_among(cost, optimum.design.points[:, :-1].cpu())
        if used.cost < (1 - SAVING) * cheapest.cost:
            return best_limited(request, given_rules, effort, watch, used)
    listener = ignore if isinstance(request.runs, Budget) else watch.record
    if limits.runs is not None:
        sheet = _best_sheet(optimum, limits, rules, effort, listener)
        if sheet is None:
            raise _nothing_found(
                limits, "within the budget" if limits.loads.have_flag else f"of {limits.runs} runs"
            )
        best = sheet
    if rules.max_points is not None and len(best.design.points) > rules.max_points:
        found = [_on_few_points(optimum, limits, rules, generator)]
        if limits.runs is not None:
            found.append(_best_sheet(optimum, limits, rules, effort, ignore, rules.max_points))
        if not any(found):
            raise _nothing_found(limits, f"of at most {rules.max_points} points")
        best = max(filter(None, found), key=lambda solution: solution.level)
    best = clock.insist(Solution.of, best.problem, best.design, optimum.certificate)
    uses = uses_of(limits, best.design, optimum, MET)
    best = _unpenalised(best, effort.prove)
    if not isinstance(request.runs, Budget):
        return best, limits.runs, uses
    best, runs = clock.insist(_as_taken, best, limits, request)
    if cheapest is not None and not cheapest.is_sure:
        best.problem.notes += (
            f"The cheapest run that was found costs {cheapest.cost:.6g}. If the search missed a "
            "cheaper one, the bound may be too high.",
        )
    return best, runs, uses


def _posed(request: Request, cheapest: Cheapest | None = None) -> Limits:
    model, space, criterion, stated, runs, existing, precision = request
    outer = space
    if isinstance(runs, Budget):
        assert cheapest is not None
        _check_budget(request)
        stated, outer = [Total(runs.cost, at_most=runs.total), *stated], flagged_space(space)
        model, runs, existing = (
            Flagged(model, space),
            most_runs(runs, cheapest, space),
            flagged_runs(existing, outer),
        )
    options = {"existing": existing, "precision": precision}
    # The search behind the bound must know of the cheapest run.
    known = None if cheapest is None else pad(cheapest.point, (0, 1), value=1.0)
    plain = pose(model, outer, criterion, runs=runs, scored=known, scouts=True, **options)
    return Limits(stated, plain, space, runs, {"model": model, **options})


def _check_budget(request: Request) -> None:
    parts = parts_of(request.criterion)
    if any(isinstance(limit, Efficiency) for limit in request.limits) or any(
        getattr(part, "standardized", False) for part in parts
    ):
        raise InputError(
            "an efficiency compares designs of one size, so Efficiency and a standardized Maximin "
            "do not work with a budget: give runs and a Total instead"
        )
    if any(model is not None for part in parts for model in getattr(part, "models", ())):
        raise InputError("rival models do not work with a budget: give runs and a Total instead")


def _best_sheet(
    optimum: Solution,
    limits: Limits,
    rules: Rules,
    effort: Effort,
    listener: Listener,
    most: float = math.inf,
) -> Solution | None:
    best, search = None, functools.partial(_search, optimum, limits, rules, most, effort.seed)
    for sheet in run_restarts(search, effort.restarts, effort.n_jobs, listener):
        if sheet is not None and (best is None or sheet.level > best.level + 1e-7):
            best = sheet
    return best


def _search(
    optimum: Solution,
    limits: Limits,
    rules: Rules,
    most: float,
    seed: int,
    index: int,
    listener: Listener,
) -> Solution | None:
    generator = np.random.default_rng((seed, index))
    search = clock.insist(LimitedSheets, optimum, limits, rules, generator, listener, most)
    clock.insist(search.begin)
    with clock.interruptible():
        search.run()
    if search.best is None and clock.should_stop():
        clock.insist(search.run)
    return search.best


def _nothing_found(limits: Limits, size: str) -> InputError:
    if clock.should_stop():
        return OutOfTimeError(f"the time ran out before a design {size} met the limits")
    return NotEstimableError(
        f"weights can meet the limits, but no design {size} was found that meets "
        f"{listing(limits.names, 30)} and estimates the model. Whole runs or few points may be "
        "unable to, as when a share is no whole number of runs"
    )


def _on_few_points(
    optimum: Solution, limits: Limits, rules: Rules, generator: np.random.Generator
) -> Solution | None:
    assert rules.max_points is not None
    problem = limits.stiffened(optimum.problem)
    setup = (
        replace(optimum, problem=problem),
        rules.max_points,
        limits.runs,
        rules,
        generator,
        ignore,
    )
    search = clock.insist(FewPoints, *setup)
    with clock.interruptible():
        search.from_scratch()
    found = search.best
    if found is not None:
        design = found.design
        if limits.runs is None:
            design = (
                clock.insist(repaired, design, limits.loads, limits.floors, design.points[:0])
                or design
            )
        if (limits.excess(design) <= MET).all() and found.problem.score(design) > -math.inf:
            return replace(found, design=design)
    return None


def _unpenalised(solution: Solution, prove: bool | None) -> Solution:
    """Score a design by its criterion alone, against the certificate of the limits."""
    problem = without_limits(solution.problem)
    is_listed = solution.certificate.method is Method.ENUMERATED
    reason = "under limits the bound rests on a search" * (prove is not False and not is_listed)
    certificate = replace(solution.certificate, unproved=reason)
    return replace(
        solution, problem=problem, level=problem.score(solution.design), certificate=certificate
    )


def _as_taken(solution: Solution, limits: Limits, request: Request) -> tuple[Solution, int]:
    """Drop the runs that are not taken. M is then the mean over the others."""
    assert limits.runs is not None
    taken = solution.design.points[:, -1] == 1
    runs = round(float(solution.design.weights[taken].sum()) * limits.runs)
    points, weights = solution.design.keep(taken)
    design, old = (
        Particles(points[:, :-1], weights),
        request.existing.runs or 0 if request.existing else 0,
    )
    options = {"existing": request.existing, "runs": runs, "precision": request.precision}
    problem = pose(request.model, request.space, request.criterion, scored=design.points, **options)
    problem = _like(problem, solution.problem, design).sharpened(design)
    shift = math.log((limits.runs + old) / (runs + old))
    # Where the two problems differ in a rule or a worst case, the bound follows the lower value.
    level = problem.score(design)
    ceiling = solution.certificate.ceiling + shift + max(0.0, level - shift - solution.level)
    certificate = replace(solution.certificate, ceiling=ceiling)
    certificate.problem.yardstick = "the best weights within the budget"
    return replace(
        solution, problem=problem, design=design, level=level, certificate=certificate
    ), runs


def _like(problem: Problem, other: Problem, design: Particles) -> Problem:
    """Return a problem with as fine a rule for its prior as the `other` has."""
    light, points = problem, problem.all_runs(design).points
    while light.scenarios < other.scenarios and (finer := light.objective.finer(points)):
        light = light.with_objective(finer)
    return problem if light is problem else problem.with_objective(light.objective.in_full())


def scored_limited(
    request: Request,
    design: Particles,
    goal: Goal,
    generator: np.random.Generator,
    prove: bool | None,
) -> tuple[Solution, list[Use]]:
    """Score any design against the best weights that meet the limits."""
    limits = clock.insist(_posed, request)
    optimum = best_weights(limits, goal, generator)
    design = Particles(*map(optimum.problem.here, design))
    inside, uses = request.space.contains(design.points), uses_of(limits, design, optimum, _TYPED)
    solution = clock.insist(
        lambda: Solution.of(optimum.problem, design, optimum.certificate, inside=inside)
    )
    strays = solution.strays or not all(use.is_met for use in uses)
    return replace(_unpenalised(solution, prove), strays=strays), uses
