"""Local ascent from many starts at once."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import TINY, identity, indices, row_gradient
from ..base import Space
from ..box import Box
from .stencil import Stencil, uphill

#: From a batch of starts to one value for each, differentiable by autograd.
Function = Callable[[Tensor], Tensor]

# The first step and the longest, in unit coordinates.
_FIRST_STEP, _LONGEST_STEP = 0.02, 2.0
# A new highest value must beat the last by so many tolerances.
_RECORD = 1e4
# Spacing of the differences of gradients that give a Hessian.
_SPACING = 1e-6
# A Newton step that promises less than this share of the way to the best value leads nowhere.
_HOPELESS = 1e-3
# Shares of a Newton step that are tried at once, where the whole step fails.
_BACKTRACKS = [0.25**power for power in range(1, 5)]


def value_and_gradient(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the function's values at a batch of starts, and each start's own gradient."""
    with torch.enable_grad():
        leaf = points.detach().requires_grad_()
        values = function(leaf)
        return values.detach(), row_gradient(values, leaf)


def by_differences(function: Function, box: Box, spacing: float) -> Function:
    """Give a function on a box, which autograd cannot follow, a gradient by differences."""

    def differentiable(points: Tensor) -> Tensor:
        here, wanted = points.detach(), points.requires_grad
        with torch.no_grad():
            if not wanted:
                return function(here)
            steps = spacing * identity(box.dim, here)
            ahead, behind = box.project(here[:, None] + steps), box.project(here[:, None] - steps)
            stencil = torch.cat([here[:, None], ahead, behind], 1)
            values = function(stencil.flatten(0, 1)).view(stencil.shape[:2])
            after, before = values[:, 1:].chunk(2, 1)
        return values[:, 0] + ((after - before) / (ahead - behind).sum(-1) * (points - here)).sum(1)

    return differentiable


def climb(
    function: Callable[..., Tensor],
    starts: Tensor,
    space: Space,
    *,
    tolerance: float,
    steps: int,
    patience: float = math.inf,
    context: Sequence[Tensor] = (),
) -> tuple[Tensor, Tensor, Tensor]:
    """Run a projected gradient ascent with a Barzilai-Borwein step size for each start.

    `starts` is (b, d), or (b, n, d) for sets of points. A start stops once a step promises less
    than `tolerance`, and all stop once the highest value has stood for `patience` steps. Returns
    the points, their values, and which starts were still climbing at the end.

    Each tensor of a `context` has a row for each start. The function gets them after the points.
    """
    scale, live = space.scale.to(starts), indices(len(starts), starts)

    def measure(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = [part[live] for part in context]
        values, gradient = value_and_gradient(lambda leaf: function(leaf, *rows), points)
        gradient = gradient.flatten(0, -2)
        flat = uphill(space, points.flatten(0, -2), gradient)
        heading = space.press_on_faces(flat, gradient * scale)
        return values, flat.view(len(points), -1), heading.view(len(points), -1)

    points = starts.clone()
    values, ascent, heading = measure(points)
    rate = _FIRST_STEP / ascent.abs().amax(1).clamp_min(TINY)
    here, height, record, since = points, values, -math.inf, 0
    for _ in range(steps):
        top = float(values.max())
        record, since = (top, 0) if top > record + _RECORD * tolerance else (record, since + 1)
        rate = torch.minimum(rate, _LONGEST_STEP / ascent.abs().amax(1).clamp_min(TINY))
        going = (rate * ascent.square().sum(1) > tolerance).nonzero()[:, 0]
        if len(going) < len(live):
            live, here, height, ascent, heading, rate = (
                t[going] for t in (live, here, height, ascent, heading, rate)
            )
        if len(live) == 0 or since >= patience or clock.should_stop():
            break
        push = (rate[:, None] * heading).view_as(here) * scale
        trial = space.slide_within(here.flatten(0, -2), push.flatten(0, -2)).view_as(here)
        reached, slope, onward_heading = measure(trial)
        step = ((trial - here) / scale).flatten(1)
        promised, better = (step * ascent).sum(1), reached > height
        bend = promised - (step * slope).sum(1)
        onward = torch.where(bend > 0, step.square().sum(1) / bend, 4 * rate)
        # After a failure, aim at the top of the parabola through what was seen.
        back = (promised / (2 * (promised + height - reached))).nan_to_num(0.0).clamp(0.02, 0.5)
        rate = torch.where(better, onward, back * rate)
        here = torch.where(better.view(-1, *[1] * (here.ndim - 1)), trial, here)
        height, ascent = torch.fmax(reached, height), torch.where(better[:, None], slope, ascent)
        heading = torch.where(better[:, None], onward_heading, heading)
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
    promised = torch.zeros_like(values)
    fractions = points.new_tensor(_BACKTRACKS)
    for _ in range(steps):
        if clock.should_stop():
            break
        here = points[live]
        stencil = Stencil.around(space, here, gradient, _SPACING)
        if len(stencil.owner) == 0:
            break
        ascent = uphill(space, here, gradient)
        probed = uphill(space, stencil.probes, value_and_gradient(function, stencil.probes)[1])
        system = stencil.stiffness(ascent, stencil.curvature(ascent, probed))
        floor = 1e-13 * system.abs().amax((1, 2), keepdim=True) + TINY
        slopes = stencil.spread(stencil.slopes(ascent))
        move = torch.linalg.solve_ex(system + floor * identity(space.dim, here), slopes).result
        move = move.nan_to_num(0.0, 0.0, 0.0)
        # A start far below the best need not be finished, unless it is gathering speed.
        promise, deficit = (move * slopes).sum(1), values.max() - values[live]
        going = (promise > tolerance) & (
            (promise > _HOPELESS * deficit) | (promise > promised[live])
        )
        promised[live] = promise
        if not going.any():
            break
        components = move[stencil.owner, stencil.axis]
        push = (stencil.displacement(components) * scale)[going]
        live, here = live[going], here[going]
        trials = space.slide_within(here, push)
        reached, gradient = value_and_gradient(function, trials)
        failed = (~(reached > values[live])).nonzero()[:, 0]
        if len(failed):
            # Beyond a face that is very near, every longer step is bent off its course.
            room = stencil.room(components)[going][None, failed]
            shares = torch.cat([fractions[:, None].expand(-1, len(failed)), room])
            pushes = (shares[..., None] * push[failed]).flatten(0, 1)
            shorter = space.slide_within(here[failed].repeat(len(shares), 1), pushes)
            heights, slopes = value_and_gradient(function, shorter)
            choice = heights.view(len(shares), -1).argmax(0) * len(failed) + indices(
                len(failed), live
            )
            trials[failed], reached[failed], gradient[failed] = (
                shorter[choice],
                heights[choice],
                slopes[choice],
            )
        better = reached > values[live]
        live, gradient = live[better], gradient[better]
        points[live], values[live] = trials[better], reached[better]
        if len(live) == 0:
            break
    return points, values
