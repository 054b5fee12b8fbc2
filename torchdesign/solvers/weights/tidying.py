"""From the solver's particles to a design that a person can read, at no cost to its bound."""

import math

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from .caratheodory import MAX_REDUCED, reduce
from .interior_point import InteriorPoint
from .iterate import iterate_at
from .semidefinite import pencil_of, weigher
from .support_reduction import SHORTENINGS, merge, snap
from .tuning import TUNING

# Designs up to this many points times factors get a last Newton polish of their positions.
_MAX_POLISHED = 160
# The gap to which weights are polished. A singular design needs it: its points must make the
# target estimable, and they miss by about the smoothing.
_POLISH = 1e-10
# The same at a kink, where Newton's method has fewer digits.
_ROUGH_POLISH = 3e-8


def tidied(problem: Problem, design: Particles, floor: float, is_polished: bool) -> Particles:
    """Return the shortest design tried whose log information reaches `floor`, or else the best."""
    short = _shorten(problem, design, floor, is_polished)
    snapped = snap(problem, short)
    return (
        snapped
        if snapped is short or problem.score(snapped) >= min(floor, problem.score(short))
        else short
    )


def _shorten(problem: Problem, design: Particles, floor: float, is_polished: bool) -> Particles:
    best, best_level = design, -math.inf
    for radius, negligible in SHORTENINGS[1:]:
        if best_level > -math.inf and clock.should_stop():
            return design
        trial = design.keep(design.weights * len(design.weights) > negligible)
        if _is_unbalanced(problem, design, trial, floor):
            continue
        trial = merge(problem, trial, radius)
        is_whole = len(trial.points) == len(design.points)
        trial = reduce(problem, trial) if problem.size <= MAX_REDUCED else trial
        if is_polished and is_whole and problem.objective.is_smooth:
            # Reducing keeps M, and so the polish.
            if len(trial.points) == len(design.points):
                return design
            if problem.score(trial) >= floor:
                return trial
        trial, level = _polish(problem, trial, floor, radius, negligible)
        if level >= floor:
            return trial
        if level > best_level:
            best, best_level = trial, level
    return design if problem.score(design) > best_level else best


def _is_unbalanced(problem: Problem, design: Particles, rest: Particles, floor: float) -> bool:
    """Say whether a large design, which gets no polish, needs the points that `rest` lacks.

    Their loss hardly changes its value, but shows in a check by the equivalence theorem.
    """
    objective = problem.objective
    if (
        rest.points.numel() <= _MAX_POLISHED
        or len(rest.points) == len(design.points)
        or not objective.is_smooth
        or objective.allows_singular
        or clock.should_stop()
    ):
        return False
    before, after = (iterate_at(problem, d, _POLISH) for d in (design, rest))
    return after.gap() > before.gap() + before.level - floor


def _polish(
    problem: Problem,
    design: Particles,
    floor: float,
    radius: float,
    negligible: float,
) -> tuple[Particles, float]:
    objective, level = problem.objective, problem.score(design)
    small = design.points.numel() <= _MAX_POLISHED
    if (
        level >= floor and not (small and (objective.is_smooth or objective.allows_singular))
    ) or clock.should_stop():
        return design, level
    if level == -math.inf and not objective.allows_singular:
        return design, level
    if pencil_of(problem) is not None:
        # New weights are far cheaper than new positions, and often enough.
        weighed = weigher(problem).run(design, floor - level, _ROUGH_POLISH).design
        heavy = _without_light(weighed, negligible)
        if (reached := problem.score(heavy)) >= floor:
            return heavy, reached
        if len(heavy.points) < len(weighed.points) and problem.score(weighed) >= floor:
            return _polish(problem, heavy, floor, radius, negligible)
    move = problem.space.size is None and (
        small or (level < floor and design.points.numel() <= 4 * _MAX_POLISHED)
    )
    # Among many worst cases, a point that moves slips between those that are listed.
    move &= not objective.has_unlisted_cases or len(design.points) <= TUNING.moving_under_cases
    start = 1e-5 if level == -math.inf else min(max(floor - level, 1e-8), 1e-2)
    target = _POLISH if objective.is_smooth or objective.allows_singular else _ROUGH_POLISH
    polished = InteriorPoint(problem, move=move).run(design, start, target, steps=30).design
    polished = merge(problem, _without_light(polished, negligible), radius)
    heavy = polished.keep(polished.weights * len(polished.weights) > negligible)
    if small and len(heavy.points) < len(polished.points):
        # Only new weights tell a listed point from its neighbour, which then keeps a trace.
        shorter, reached = _polish(problem, heavy, floor, radius, negligible)
        if reached >= floor:
            return shorter, reached
    reached = problem.score(polished)
    # A singular design that scores a little higher only because it is not quite estimable loses.
    return (polished, reached) if reached >= min(level - 1e-12, floor) else (design, level)


def _without_light(design: Particles, negligible: float) -> Particles:
    return design.keep(design.weights > 1e-2 * negligible * design.weights.max())
