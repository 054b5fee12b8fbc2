"""Settings that must not be rounded: beside a jump, or in a singular design."""

import contextlib
import math

import torch

from ..bounds.solution import Solution
from ..criteria.objectives.problem import Particles
from ..errors import InputError
from ..runtime import clock

# Digits that a printed design shows, and the points of one that is shown whole.
_DIGITS, _POINTS = 6, 31
# Rounding that changes a point's vector by this share, or takes it so far outside, crosses a jump.
_JUMP = 1e-2
# Digits that an experimenter may keep, of a setting and of its range.
_KEPT = 3


def jump_notes(solution: Solution) -> list[str]:
    """Name the settings at which the model, or a limit, changes if they are rounded."""
    points, problem = solution.design.points, solution.certificate.problem
    problem = (
        problem
        if problem.space.dim == points.shape[1] and problem.objective.limits
        else solution.problem
    )
    space = problem.space
    is_polynomial = all(b.model.polynomial_degree() is not None for b in problem.objective.bases)
    if space.size is not None or len(points) > _POINTS or (is_polynomial and space.convex):
        return []
    rounded = points.new_tensor(
        [[float(f"{v:.{_DIGITS}g}") for v in row] for row in points.tolist()]
    )
    rounded = rounded.masked_fill(points.abs() < 10.0**-_DIGITS * space.scale.to(points), 0.0)
    # A factor far from zero is printed with more digits, and rounding it is no small change.
    is_near = (rounded - points).abs() < 1e-5 * space.scale.to(points)
    row, column = (
        ((rounded != points) & is_near & ~space.discrete.to(points.device)).nonzero().unbind(1)
    )
    if len(row) == 0:
        return []
    moved = points[row].scatter(1, column[:, None], rounded[row, column, None])
    moved = moved.clamp(space.low.to(points), space.high.to(points))
    try:
        features = problem.features(torch.cat([points[row], moved]))
    except InputError:
        # Rounding has left the space, where the model need not be defined.
        return []
    before, after = features.transpose(0, 1).flatten(1).chunk(2)
    jumps = (after - before).norm(dim=1) > _JUMP * before.norm(dim=1)
    jumps |= space.faces(moved)[1].amin(1) < -_JUMP
    notes = (
        f"{space.names[c]} = {_apart(float(points[r, c]), float(rounded[r, c]))} must not be "
        f"rounded to {float(rounded[r, c]):g}: the model or a limit changes sharply there."
        for r, c in zip(row[jumps].tolist(), column[jumps].tolist(), strict=True)
    )
    return list(dict.fromkeys(notes))


def singular_notes(solution: Solution) -> list[str]:
    """Warn of a design that estimates its target at its very settings, and not beside them."""
    problem, (points, weights) = solution.problem, solution.design
    space = problem.space
    if not problem.objective.allows_singular or space.size is not None:
        return []
    sizes = points.abs().minimum(2 * space.scale.to(points)).clamp_min(1e-100)
    units = 10 ** (sizes.log10().floor() + 1 - _KEPT)
    steps = ((points / units).round() * units - points) * ~space.discrete.to(points.device)
    moved = Particles(space.slide_within(points, steps), weights)
    with contextlib.suppress(InputError), clock.dispensable():
        if solution.level > -math.inf and problem.score(moved) == -math.inf:
            return [
                "The design is singular: with rounded settings it cannot estimate the target. "
                "For one that can, give D a small weight in a Compound."
            ]
    return []


def _apart(value: float, rounded: float) -> str:
    """Write a value with the digits that tell it from its rounding."""
    texts = (f"{value:.{digits}g}" for digits in range(_DIGITS + 2, 18))
    return next(text for text in texts if float(text) != rounded)
