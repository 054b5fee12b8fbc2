"""Ascent without derivatives, by changing as few factors at a time as the space allows."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import indices
from ..base import Space
from .local_ascent import Function
from .peaks import Peaks, best_of_each

#: From (n, d) points to their neighbours, (q, d), and the row that each belongs to, (q,).
Neighbourhood = Callable[[Tensor], tuple[Tensor, Tensor]]

# Steps of the compass search, in unit coordinates. The shortest suits a peak 1e-7 wide.
_COMPASS_STEPS = [4.0**-power for power in range(1, 19)]


def hill_climb(
    function: Function, starts: Peaks, neighbours: Neighbourhood, gain: float | Tensor, steps: int
) -> Peaks:
    """Move each start to its best neighbour, for as long as that gains more than `gain`."""
    points, values = starts.points.clone(), starts.values.clone()
    live, gains = indices(len(points), points), torch.zeros_like(values) + gain
    for _ in range(steps):
        trials, owner = neighbours(points[live])
        if len(trials) == 0 or clock.should_stop():
            break
        reached = function(trials)
        winners = best_of_each(reached, owner, len(live))
        winners = winners[reached[winners] > (values + gains)[live[owner[winners]]]]
        live = live[owner[winners]]
        if len(live) == 0:
            break
        points[live], values[live] = trials[winners], reached[winners]
    return Peaks(points, values)


def compass(space: Space) -> Neighbourhood:
    """Return the neighbourhood of steps of many lengths along each continuous factor.

    It finishes a peak whose gradient is undefined, cut off or misleading, as at a kink.
    """

    def neighbours(points: Tensor) -> tuple[Tensor, Tensor]:
        axes = ((space.high - space.low) / 2).diag()[~space.discrete].to(points)
        steps = torch.cat([axes, -axes]) * points.new_tensor(_COMPASS_STEPS)[:, None, None]
        steps = steps.flatten(0, 1)
        owner = indices(len(points), points).repeat_interleave(len(steps))
        trials = space.slide_within(points[owner], steps.repeat(len(points), 1))
        moved = (trials != points[owner]).any(1)
        return trials[moved], owner[moved]

    return neighbours
