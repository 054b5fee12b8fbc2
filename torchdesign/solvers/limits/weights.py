"""The best weights that meet the limits."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...bounds.certificate import Certificate
from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles, Problem
from ...errors import NotEstimableError, OutOfTimeError, listing
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from ...spaces.search.maximizer import Method
from ..weights.optimum import solve, solve_accurately
from ..weights.tuning import Goal
from .feasibility import MET, clash, feasible_design, repaired
from .posing import Limits, limited_of, warn_if_unfinished

# Penalties are raised by this factor where a multiplier reaches this share of them, at most so
# often. They are tried at a rough tolerance first.
_RAISE, _SATURATED, _RAISES, _ROUGH = 6.0, 0.6, 8, 1e-2
# Anchors that the first design spreads a share of its weight over, so that it estimates all.
_SPREAD, _SPREAD_SHARE = 96, 0.5
# Rounds of repairing a design and seeking the worst cases of its floors.
_REPAIRS = 12
# A limit binds if the best weights leave less than this share of its size unused.
_BINDING = 1e-3


def best_weights(
    limits: Limits,
    plain: Problem,
    goal: Goal,
    generator: np.random.Generator,
    listener: Listener = ignore,
    start: Particles | None = None,
) -> Solution:
    """Return weights that meet the limits, and a certificate against all others that do."""
    problem = limits.problem(like=plain)
    fallback = clock.insist(feasible_design, problem, limits.loads, limits.sites, generator)
    sites = limits.sites[:: 1 + len(limits.sites) // _SPREAD]
    spare = torch.cat([fallback.points, *(floor.best.points for floor in limits.floors)])
    is_rough = start is None or bool((limits.excess(start) > MET).any())
    if start is None or is_rough:
        start = fallback.blend(Particles.equal(torch.cat([sites, spare])), _SPREAD_SHARE)
    for left in reversed(range(_RAISES + 1)):
        if is_rough:
            found = solve(
                problem, Goal(_ROUGH, is_yardstick=True), generator, start=start, tidy=False
            )
        else:
            found = solve_accurately(problem, goal, generator, listener, start=start)
        penalties, start = limited_of(problem).penalties, found.design
        limits = limits.following(found.problem)
        prices = multipliers(found.certificate).abs()
        is_costly = limits.excess(start) * penalties > (2 * _ROUGH if is_rough else goal.fine / 4)
        is_short = (prices > _SATURATED * penalties) & is_costly
        # A sensitivity that is negative throughout shows that no design meets the limits.
        is_hopeless = found.certificate.highest < limited_of(problem).lift(
            found.certificate.gradient
        )
        if not left or is_hopeless or clock.should_stop() or not (is_rough or is_short.any()):
            break
        is_rough = bool(is_short.any()) and is_rough and left > 1
        problem = limits.problem(penalties * torch.where(is_short, _RAISE, 1.0), found.problem)
    problem, design = clock.insist(_within_limits, limits, found.problem, start, spare)
    if design is None and clock.should_stop():
        raise OutOfTimeError("the time ran out before a design was found that meets the limits")
    binding = [
        name for name, price in zip(limits.names, prices, strict=True) if price > prices.max() / 1e3
    ]
    if design is None:
        raise clash(binding, is_hopeless and found.certificate.method is Method.ENUMERATED)
    solution = clock.insist(Solution.of, problem, design, without_lift(found.certificate))
    if solution.level == -math.inf and clock.should_stop():
        raise OutOfTimeError(
            "the time ran out before a design met the limits and estimated the model"
        )
    if solution.level == -math.inf:
        raise NotEstimableError(
            f"no design was found that meets {listing(binding)} and can estimate what the "
            "criterion asks for"
        )
    return solution


def _within_limits(
    limits: Limits, problem: Problem, design: Particles, spare: Tensor
) -> tuple[Problem, Particles | None]:
    """Repair a design until it meets the limits in all cases. Return the problem that lists them.

    A repair can bring new worst cases of a floor to light, so each aims further above the floors.
    """
    margin = 0.0
    for _ in range(_REPAIRS):
        raised = [floor._replace(level=floor.level + margin) for floor in limits.floors]
        if (found := repaired(design, limits.loads, raised, spare)) is None:
            break
        if limits.have_unlisted_cases:
            problem = problem.sharpened(found)
            limits = limits.following(problem)
            warn_if_unfinished()
        if (excess := float(limits.excess(found).max())) <= MET:
            return problem, found
        design, margin = found, 2 * (margin + excess)
    return problem, None


def multipliers(certificate: Certificate) -> Tensor:
    """Return what a unit more of each limit's load would buy, in log information."""
    return limited_of(certificate.problem).multipliers(certificate.matrix, certificate.gradient)


def prices_at(limits: Limits, optimum: Solution) -> Tensor:
    """Return the multipliers of the best weights, as prices.

    The barrier leaves a trace of one on a limit that does not bind. A limit that allows no room at
    all is supported by any large multiplier, but only the least is its price.
    """
    certificate = optimum.certificate
    prices, loads = multipliers(certificate), limits.loads(limits.sites)
    heights = certificate.sensitivity(limits.sites) - certificate.highest
    for row in ((loads >= 0).all(0) & (loads > 0).any(0)).nonzero()[:, 0].tolist():
        own = loads[:, row]
        prices[row] = (prices[row] + (heights / own)[own > 0].max()).clamp_min(0)
    return prices.where(limits.excess(optimum.design) > -_BINDING, 0.0)


def without_lift(certificate: Certificate) -> Certificate:
    """Make up for a certificate's H having been taken at a design that broke some limit.

    Its sensitivity was lifted, and its ceiling lowered. Both are undone here.
    """
    objective, gradient = limited_of(certificate.problem), certificate.gradient
    top = max(certificate.highest - objective.lift(gradient), 1e-300) / certificate.highest
    ceiling = certificate.ceiling + objective.lowered(gradient) + math.log(top)
    return replace(certificate, ceiling=ceiling)
