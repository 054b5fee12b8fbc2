"""Local ascent from many starts at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import TINY, identity, indices, row_gradient
from .base import Space
from .local import Stencil, uphill

#: From a batch of starts to one value for each, differentiable by autograd.
Function = Callable[[Tensor], Tensor]

# The first step and the longest, in unit coordinates.
_FIRST_STEP, _LONGEST_STEP = 0.02, 2.0
# Spacing of the differences of gradients that give a Hessian.
_SPACING = 1e-6


def value_and_gradient(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the function's values at a batch of starts, and each start's own gradient."""
    with torch.enable_grad():
        leaf = points.detach().requires_grad_()
        values = function(leaf)
        return values.detach(), row_gradient(values, leaf)


def climb(
    function: Function,
    starts: Tensor,
    space: Space,
    *,
    tolerance: float,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run a projected gradient ascent with a Barzilai-Borwein step size for each start.

    `starts` is (b, d), or (b, n, d) for sets of points. A start stops once a step promises less
    than `tolerance`. Returns the points, their values, and which
    starts were still climbing at the end.
    """
    scale = space.scale.to(starts)

    def measure(points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = value_and_gradient(function, points)
        flat = uphill(space, points.flatten(0, -2), gradient.flatten(0, -2))
        return values, flat.view(len(points), -1)

    points = starts.clone()
    values, ascent = measure(points)
    rate = _FIRST_STEP / ascent.abs().amax(1).clamp_min(TINY)
    live = indices(len(points), points)
    here, height = points, values
    for _ in range(steps):
        rate = torch.minimum(rate, _LONGEST_STEP / ascent.abs().amax(1).clamp_min(TINY))
        going = (rate * ascent.square().sum(1) > tolerance).nonzero()[:, 0]
        if len(going) < len(live):
            live, here, height, ascent, rate = (
                t[going] for t in (live, here, height, ascent, rate)
            )
        if len(live) == 0:
            break
        push = (rate[:, None] * ascent).view_as(here) * scale
        trial = space._slide(here.flatten(0, -2), push.flatten(0, -2)).view_as(here)
        reached, slope = measure(trial)
        step = ((trial - here) / scale).flatten(1)
        promised, better = (step * ascent).sum(1), reached > height
        bend = promised - (step * slope).sum(1)
        onward = torch.where(bend > 0, step.square().sum(1) / bend, 4 * rate)
        # After a failure, aim at the top of the parabola through what was seen.
        back = (promised / (2 * (promised + height - reached))).nan_to_num(0.0).clamp(0.02, 0.5)
        rate = torch.where(better, onward, back * rate)
        here = torch.where(better.view(-1, *[1] * (here.ndim - 1)), trial, here)
        height, ascent = torch.fmax(reached, height), torch.where(better[:, None], slope, ascent)
        points[live], values[live] = here, height
    return points, values, torch.zeros_like(values, dtype=torch.bool).index_fill_(0, live, True)


def newton_climb(
    function: Function, starts: Tensor, space: Space, *, tolerance: float, steps: int
) -> tuple[Tensor, Tensor]:
    """Finish (b, d) `starts` with Newton steps, which ridges and mixed scales do not slow."""
    scale = space.scale.to(starts)
    points = starts.clone()
    values, gradient = value_and_gradient(function, points)
    live = indices(len(points), points)
    fractions = 0.25 ** indices(5, points).to(points)
    for _ in range(steps):
        here = points[live]
        stencil = Stencil.around(space, here, gradient, _SPACING)
        if len(stencil.owner) == 0:
            break
        ascent = uphill(space, here, gradient)
        probed = uphill(space, stencil.probes, value_and_gradient(function, stencil.probes)[1])
        system = stencil.stiffness(ascent, probed)
        floor = 1e-13 * system.abs().amax((1, 2), keepdim=True) + TINY
        slopes = stencil.spread(stencil.slopes(ascent))
        move = torch.linalg.solve_ex(system + floor * identity(space.dim, here), slopes).result
        move = move.nan_to_num(0.0, 0.0, 0.0)
        going = (move * slopes).sum(1) > tolerance
        if not going.any():
            break
        push = (stencil.displacement(move[stencil.owner, stencil.axis]) * scale)[going]
        live, here = live[going], here[going]
        pushes = (fractions[:, None, None] * push).flatten(0, 1)
        trials = space._slide(here.repeat(len(fractions), 1), pushes)
        reached, slope = value_and_gradient(function, trials)
        best, choice = reached.view(len(fractions), -1).max(0)
        choice, better = choice * len(live) + indices(len(live), live), best > values[live]
        live, choice = live[better], choice[better]
        points[live], values[live], gradient = trials[choice], reached[choice], slope[choice]
        if len(live) == 0:
            break
    return points, values
