"""Choosing a rule of integration over a prior that is fine enough for a design."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

from ...bounds.solution import Score, Solution
from ...criteria.objectives.problem import Particles, Problem
from ...errors import DesignWarning
from ...runtime import clock

# Two rules of integration that agree to this, in log information, are fine enough.
_INTEGRAL_TOLERANCE = 1e-6
# An integral over a prior that is still this uncertain, in log information, is worth a warning.
_ROUGH_INTEGRAL = 1e-4
# The cost of one point under the finest rule that is solved with: 128 solutions of an ODE.
_DEAREST = 2**22

Scored = TypeVar("Scored", bound=Score)


def with_adequate_rule(
    coarse: Problem, design: Particles, tolerance: float, widest: float = math.inf
) -> Problem:
    """Return the problem under the first rule that a finer one confirms at this design.

    A point's features may have up to `widest` entries.
    """
    problem = coarse
    with clock.interruptible():
        finest = coarse
        for light in _finer_rules(coarse, design, tolerance):
            if light.width > widest or light.cost > _DEAREST:
                break
            finest = light
        if not clock.should_stop():
            problem = coarse.with_objective(finest.objective.in_full())
    return coarse if clock.should_stop() else problem


def rescored(solution: Solution, optimum: Particles, tolerance: float) -> Solution:
    """Score a design under an adequate rule, where solving again under it would take too long.

    The bound stays that of the coarse rule, less the errors that the rule makes on this design and
    on its `optimum`.
    """
    coarse = fine = solution.problem
    with clock.interruptible():
        for fine in _finer_rules(coarse, solution.design, tolerance):  # noqa: B007
            pass
        if fine is not coarse:
            level = fine.score(solution.design)
            error = abs(level - solution.level) + abs(fine.score(optimum) - coarse.score(optimum))
            certificate = replace(
                solution.certificate, ceiling=solution.certificate.ceiling + error
            )
            return replace(solution, problem=fine, level=level, certificate=certificate)
    return solution


def adequate_score(problem: Problem, design: Particles, tolerance: float) -> Score:
    """Score a design under the first rule for a prior that a finer one confirms."""
    with clock.interruptible():
        for problem in _finer_rules(problem, design, tolerance):  # noqa: B007, B020
            pass
    return clock.insist(Score.found, problem, design)


def check_integral(solution: Scored) -> Scored:
    """Warn if a finer rule for the prior gives the design another value, and note that on it."""
    error = math.nan
    with clock.dispensable():
        error = solution.problem.integration_error(solution.design)
    if math.isnan(error):
        message = "the time ran out before the mean over the prior was checked under a finer rule"
        warnings.warn(message, DesignWarning, stacklevel=4)
    elif error > _ROUGH_INTEGRAL:
        warnings.warn(
            f"the mean over the prior changes by {error:.1e} in relative terms under a finer rule, "
            "so the value is only that accurate; a large table of draws fixes the rule yourself",
            DesignWarning,
            stacklevel=4,
        )
    return solution if error <= _ROUGH_INTEGRAL else replace(solution, integration_error=error)


def _finer_rules(problem: Problem, design: Particles, tolerance: float) -> Iterator[Problem]:
    """Yield the problem under ever finer rules, for scoring alone, until one is confirmed."""
    level = problem.score(design)
    while level > -math.inf and (finer := problem.finer(design)) and not clock.should_stop():
        problem, before, level = finer, level, finer.score(design)
        if abs(level - before) <= max(tolerance, _INTEGRAL_TOLERANCE):
            return
        yield problem
