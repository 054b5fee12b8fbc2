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
# Of a large batch of points, only the best one in so many is tried on the breaks beside it.
_LIFTED = 8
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
        trials, owner = self._with_breaks(points, space)
        if len(trials) == len(points):
            return points
        with torch.no_grad():
            return trials[best_of_each(function(trials), owner, len(points))]

    def _with_breaks(self, points: Tensor, space: Space) -> tuple[Tensor, Tensor]:
        """Return the points and then those on breaks beside them, with the row that each is for."""
        rows = indices(len(points), points)
        if self.breaks is None or space.dim == 1 or clock.should_stop():
            return points, rows
        beside, owner = self.breaks(points)
        distance = ((beside - points[owner]) / space.scale.to(points)).norm(dim=1)
        near = ((distance < _CAPTURE) & (distance > 0)).nonzero()[:, 0]
        near = near[space.contains(beside[near])] if len(near) else near
        return torch.cat([points, beside[near]]), torch.cat([rows, owner[near]])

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
            if points.requires_grad:
                return function(self.settled(function, here, space) + (points - here))
            # A large batch is searched for its best points, and a break lifts few from far below.
            values = function(here)
            rows = values.topk(min(len(here), max(_BLOCK, len(here) // _LIFTED))).indices
            trials, owner = (part[len(rows) :] for part in self._with_breaks(here[rows], space))
            if len(trials) == 0:
                return values
            return values.scatter_reduce(0, rows[owner], function(trials), "amax")

        def hurried(points: Tensor) -> Tensor:
            first, *rest = points.split(_BLOCK)
            later = [0 * part[:, 0] if clock.should_stop() else inner(part) for part in rest]
            return torch.cat([inner(first), *later])

        inner = function if self.breaks is None else lifted
        return hurried if self.dear_columns else inner
