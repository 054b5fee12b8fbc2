"""The optimal weights of any problem, with their certificate."""

import functools
from dataclasses import replace

import numpy as np
from torch import Tensor

from ...bounds.certificate import Certificate
from ...bounds.sensitivity import SensitivitySearch
from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.protocol import Objective
from ...criteria.objectives.units import Unit
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from ...spaces.search.maximizer import Method
from .caratheodory import reduce
from .case_exchange import CaseExchange
from .interior_point import InteriorPoint
from .point_generation import PointGeneration
from .prior_rule import with_adequate_rule
from .schedule import Schedule
from .support_reduction import essential
from .tidying import tidied
from .tuning import TUNING, Goal


def solve(
    problem: Problem,
    goal: Goal,
    generator: np.random.Generator,
    listener: Listener = ignore,
    *,
    start: Particles | None = None,
    tidy: bool = True,
) -> Solution:
    """Return the optimum, or the best design found when the clock stops the work."""
    is_plain = problem.base is None and type(problem.unit) is Unit
    equivalent = problem.objective.equivalent() if is_plain else None
    if equivalent is not None:
        return _through_equivalent(problem, *equivalent, goal, generator, start)
    schedule = Schedule()
    if problem.objective.has_unlisted_cases:
        return _over_all_cases(problem, goal, generator, listener, start, schedule, tidy)
    return _certified(problem, goal, generator, listener, start, schedule, tidy)


def solve_accurately(
    problem: Problem,
    goal: Goal,
    generator: np.random.Generator,
    listener: Listener = ignore,
    *,
    start: Particles | None = None,
    tidy: bool = True,
) -> Solution:
    """Solve, and solve again while the design shows that the rule for a prior is too coarse."""
    solution = solve(problem, goal, generator, listener, start=start, tidy=tidy)
    while (
        finer := with_adequate_rule(solution.problem, solution.design, goal.tolerance)
    ) is not solution.problem:
        refined = solve(finer, goal, generator, listener, start=solution.design, tidy=tidy)
        if refined.certificate.method is Method.CUT_SHORT:
            break
        solution = refined
    return solution


def against(
    optimum: Solution,
    design: Particles,
    goal: Goal,
    generator: np.random.Generator,
    inside: Tensor | None = None,
) -> Solution:
    """Score any design against the `optimum`. If it refutes that, solve again from there."""
    score = functools.partial(Solution.of, inside=inside)
    solution = clock.insist(score, optimum.problem, design, optimum.certificate)
    if (
        solution.certificate.upper <= optimum.certificate.upper + goal.tolerance
        or clock.should_stop()
    ):
        return solution
    start = optimum.design.blend(design if inside is None else design.keep(inside), 0.5)
    start = reduce(solution.problem, start)
    again = solve(solution.problem, goal, generator, start=start, tidy=False)
    if (
        again.certificate.method is Method.CUT_SHORT
        or again.certificate.upper >= solution.certificate.upper
    ):
        return solution
    return clock.insist(score, solution.problem, design, again.certificate)


def _certified(
    problem: Problem,
    goal: Goal,
    generator: np.random.Generator,
    listener: Listener,
    start: Particles | None,
    schedule: Schedule,
    tidy: bool,
    rounds: int = TUNING.refutations,
) -> Solution:
    """Generate columns, tidy and score the design; go on if that shows a missed peak or case."""
    best, search = None, None
    for _ in range(rounds):
        if search is None or search.problem is not problem:
            search = clock.insist(SensitivitySearch, problem, generator)
        solver = clock.insist(PointGeneration, search, goal, start, schedule, listener)
        with clock.interruptible():
            solver.run()
        certificate = clock.insist(_certificate, solver)
        start = solver.best.design
        with clock.interruptible():
            if tidy:
                # A yardstick is not shown, so its last digits do not matter.
                is_polished = solver.best.is_polished or goal.is_yardstick
                start = tidied(problem, start, _floor(solver, certificate), is_polished)
        found = clock.insist(
            functools.partial(Solution.of, thorough=not goal.is_yardstick),
            problem,
            start,
            certificate,
        )
        best = found if best is None else clock.insist(_better, best, found)
        stands = found.problem is problem and found.certificate is certificate
        if stands or best.efficiency_bound >= 1 - goal.tolerance or clock.should_stop():
            break
        problem, schedule.first_gap = found.problem, found.certificate.upper - found.level
    assert best is not None
    return best


def _certificate(solver: PointGeneration) -> Certificate:
    # The search for the worst case comes next, and needs its share of any overtime.
    with clock.within(0.5 if solver.problem.objective.has_unlisted_cases else 1.0):
        return solver.best.certificate(solver.allowance)


def _floor(solver: PointGeneration, certificate: Certificate) -> float:
    """Return the log information that tidying must keep: the goal, or most of what was reached."""
    upper, level = certificate.upper, solver.best.level
    return min(upper - 1.96 * solver.target, level - 0.1 * (upper - level))


def _better(first: Solution, second: Solution) -> Solution:
    """Return the better design with the lower bound, preferring searches that were finished.

    Leaving worst cases out only raises the optimum, so either bound holds for the whole problem.
    """
    design = max(second, first, key=lambda s: (not s.is_provisional, s.level))
    certificates = [
        first.certificate.tested_at(second.design.points),
        second.certificate.tested_at(first.design.points),
    ]
    lowest = min(certificates, key=lambda c: (c.method is Method.CUT_SHORT, c.upper))
    return replace(design, certificate=lowest)


def _over_all_cases(
    problem: Problem,
    goal: Goal,
    generator: np.random.Generator,
    listener: Listener,
    start: Particles | None,
    schedule: Schedule,
    tidy: bool,
) -> Solution:
    """List the worst cases, and certify the optimum over them; or keep a better design met."""
    cases = CaseExchange(problem, goal, start, schedule)
    cases.run(generator, listener)
    aim, rounds = goal, TUNING.refutations
    if cases.has_stalled:
        # This solve gives the bound. Its values over the listed cases would flatter the history.
        aim, rounds, listener = replace(goal, fine=max(goal.fine, TUNING.rough_gap)), 1, ignore
    found = _certified(cases.problem, aim, generator, listener, cases.start, schedule, tidy, rounds)
    if cases.best is None or found.meets(goal.tolerance) or found.level >= cases.level:
        return found
    score = functools.partial(Solution.of, thorough=not goal.is_yardstick)
    return max(found, clock.insist(score, *cases.best, found.certificate), key=lambda s: s.level)


def _through_equivalent(
    problem: Problem,
    simpler: Objective,
    optimum: float,
    goal: Goal,
    generator: np.random.Generator,
    start: Particles | None,
) -> Solution:
    """Solve a simpler objective with the same optima, whose H serves with `optimum` as ceiling."""
    stand_in, tight = problem.with_objective(simpler), replace(goal, fine=goal.fine / 4)
    with clock.within(TUNING.case_time):
        found = _certified(stand_in, tight, generator, ignore, start, Schedule(), tidy=False)
    certificate, best = replace(found.certificate, ceiling=optimum), None

    def balanced() -> Particles:
        short = reduce(stand_in, essential(stand_in, found.design, tight.tolerance**2 / 10))
        return InteriorPoint(stand_in).run(short, tight.tolerance, tight.tolerance / 100).design

    # A change of M that the simpler objective hardly feels can cost the real one its bound, so
    # the second try keeps M while it shortens the design, and then evens out the sensitivities.
    for shorten in (
        lambda: tidied(stand_in, found.design, found.level - tight.tolerance, False),
        balanced,
    ):
        solution = clock.insist(Solution.of, problem, clock.insist(shorten), certificate)
        best = max(best or solution, solution, key=lambda s: (not s.is_provisional, s.level))
        if best.meets(goal.tolerance) or clock.should_stop():
            break
    assert best is not None
    return best
