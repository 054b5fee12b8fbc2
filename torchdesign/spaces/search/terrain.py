"""What is known of a function before it is searched, and how a search makes use of that."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import indices
from ..base import Space
from .coordinate_ascent import Neighbourhood
from .local_ascent import Function
from .peaks import best_of_each

# Points of a dear function that are scored between two looks at the clock.
_BLOCK = 64
# A point this near a break, in unit coordinates, moves onto it if that is higher.
_CAPTURE = 0.03
# Starts this close, in unit coordinates, climb to one peak.
_SAME_START = 0.02


class Terrain(NamedTuple):
    """`cost` is the work for one point, in entries of regression vectors."""

    cost: float
    #: A polynomial has no narrow peaks.
    is_polynomial: bool = False
    #: The factors whose change makes a point that dear.
    dear_columns: Sequence[int] = ()
    #: From points to others beside the function's jumps and kinks. Its gradient follows those.
    breaks: Neighbourhood | None = None

    def settled(self, function: Function, points: Tensor, space: Space) -> Tensor:
        """Return each point, or a higher one on a break beside it."""
        if self.breaks is None or space.dim == 1 or clock.should_stop():
            return points
        beside, owner = self.breaks(points)
        distance = ((beside - points[owner]) / space.scale.to(points)).norm(dim=1)
        near = (distance < _CAPTURE).nonzero()[:, 0]
        if len(near) == 0:
            return points
        near = near[space.contains(beside[near])]
        trials, owner = (
            torch.cat([points, beside[near]]),
            torch.cat([indices(len(points), points), owner[near]]),
        )
        with torch.no_grad():
            return trials[best_of_each(function(trials), owner, len(points))]

    def thinned(self, starts: Tensor, space: Space) -> Tensor:
        """Drop the starts of a dear function that nearly repeat an earlier one."""
        if not self.dear_columns:
            return starts
        unit = (starts - space.low.to(starts)) / space.scale.to(starts)
        # A cheap factor is a time, whose features crowd toward its beginning.
        reach = _SAME_START * unit
        reach[:, self.dear_columns] = _SAME_START
        return starts[~((unit[:, None] - unit).abs() <= reach).all(2).tril(-1).any(1)]

    def climbable(self, function: Function, space: Space) -> Function:
        """Return the function at the `settled` points, on which no ascent zigzags along a ridge.

        A dear one gives up on all but its first points when the clock stops.
        """

        def lifted(points: Tensor) -> Tensor:
            here = points.detach()
            return function(self.settled(function, here, space) + (points - here))

        def hurried(points: Tensor) -> Tensor:
            first, *rest = points.split(_BLOCK)
            later = [0 * part[:, 0] if clock.should_stop() else inner(part) for part in rest]
            return torch.cat([inner(first), *later])

        inner = function if self.breaks is None else lifted
        return hurried if self.dear_columns else inner
