"""The global maximum of a function over a space."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import distinct, in_chunks, indices
from .base import Space
from .climb import Function, climb, newton_climb

# Support points sit at very different scales, so starts crowd to within 10^-this of each end.
_DECADES = 12
# Gradient steps before a start is handed to Newton's method, and Newton steps after that.
_GRADIENT_STEPS, _NEWTON_STEPS, _QUICK_STEPS = 12, 25, 3


class Peaks(NamedTuple):
    """Local maxima (n, d) with their values (n,), highest first."""

    points: Tensor
    values: Tensor

    @classmethod
    def ranked(cls, points: Tensor, values: Tensor) -> "Peaks":
        """Sort by value, and drop exact repeats."""
        points, inverse = distinct(points)
        values = values.new_empty(len(points)).scatter_reduce_(
            0, inverse, values, "amax", include_self=False
        )
        order = values.argsort(descending=True, stable=True)
        return cls(points[order], values[order])


def scatter(space: Space, count: int, generator: np.random.Generator) -> Tensor:
    """Return about `count` feasible points: half evenly spread, half on faces and near ends."""
    if space.size is not None:
        return space._draw(count, generator)
    half, dim = count // 2, space.dim
    strata = generator.permuted(np.tile(np.arange(half)[:, None], dim), axis=0)
    even = space._in_box((strata + generator.random((half, dim))) / half)
    # In one dimension the ends are in the lattice; in more, edges and faces need points too.
    shape = (half, dim)
    kind = generator.random(shape)
    on_end = kind < generator.random((half, 1)) * (1 - 1 / dim)
    crowded = generator.random(shape) < max(1 / dim, 0.25)
    depth = np.where(
        crowded, 10 ** -(_DECADES * generator.random(shape) ** 1.5), generator.random(shape)
    )
    reach = torch.from_numpy(np.where(on_end, 0.0, depth)) * (space.high - space.low)
    side = torch.from_numpy(generator.integers(5, size=shape))
    uneven = torch.where(side % 2 == 0, space.low + reach, space.high - reach)
    # Zero is a natural origin of scales as well, where a range spans it.
    around_zero = (side == 4) & (space.low < 0) & (space.high > 0)
    signs = torch.from_numpy(generator.choice([-0.5, 0.5], size=shape))
    uneven = torch.where(around_zero, reach * signs, uneven)
    targets, origins = torch.cat([even, uneven]), space._draw(2 * half, generator)
    moved = space._slide(
        origins * space.discrete + targets * ~space.discrete, torch.zeros_like(targets)
    )
    moved = torch.where(space.contains(moved)[:, None], moved, origins)
    # Where the space is much smaller than its box, the projections all lie on its boundary.
    shifted = ((moved != targets) & ~space.discrete).any(1, keepdim=True)
    shifted[half:] = False
    return torch.where(shifted, origins, moved)


def spread_out(
    points: Tensor, values: Tensor, count: int, space: Space, peaks_only: bool = False
) -> Tensor:
    """Return the indices of the highest points overall and the highest in each of `count` cells."""
    if len(points) <= 2 * count:
        return indices(len(points), points)
    if space.dim == 1 and peaks_only:
        # On a line the neighbours are known, so the starts can be the local maxima themselves.
        order = points[:, 0].argsort(stable=True)
        line = torch.nn.functional.pad(values[order], (1, 1), value=-torch.inf)
        tops = order[(line[1:-1] > line[:-2]) & (line[1:-1] >= line[2:])]
        return tops[values[tops].topk(min(len(tops), 4 * count)).indices]
    unit = (points - space.low.to(points)) / space.scale.to(points)
    centres = unit[:: len(unit) // count][:count]
    squares = centres.square().sum(1)
    cell = in_chunks(
        lambda rows: torch.addmm(squares, rows, centres.T, alpha=-2).min(1).indices, unit, count
    )
    top = values.new_full((count,), -torch.inf).scatter_reduce_(0, cell, values, "amax")
    winners = (values == top[cell]).nonzero()[:, 0]
    first = cell.new_full((count,), len(points) - 1).scatter_reduce_(
        0, cell[winners], winners, "amin"
    )
    return torch.cat([first, values.topk(max(count // 4, 1)).indices]).unique()


def hop(function: Function, starts: Tensor, values: Tensor, space: Space, gain: float) -> Peaks:
    """Set one factor at a time to one of its marks, for as long as that gains more than `gain`."""
    points, values = starts.clone(), values.clone()
    live = indices(len(points), points)
    for _ in range(2 * space.dim + 2):
        jumps = space._jumps(points[live])
        best, choice = function(jumps.flatten(0, 1)).view(jumps.shape[:2]).max(1)
        better = best > values[live] + gain
        live = live[better]
        if len(live) == 0:
            break
        points[live], values[live] = jumps[better, choice[better]], best[better]
    return Peaks.ranked(points, values)


def find_peaks(
    function: Function, starts: Tensor, space: Space, accuracy: float, quick: bool = False
) -> Peaks:
    """Climb and hop from (b, d) `starts` until no move gains more than `accuracy`.

    The function's highest values should be near 1. A `quick` search leaves slow climbs unfinished.
    """
    if space.size is not None:
        return hop(function, starts, function(starts), space, 0.0)
    finishing = _QUICK_STEPS if quick else _NEWTON_STEPS
    if space.dim == 1:
        return Peaks.ranked(
            *newton_climb(function, starts, space, tolerance=accuracy / 10, steps=finishing)
        )
    found = []
    for _ in range(2 if quick else 4):
        points, values, unfinished = climb(
            function, starts, space, tolerance=accuracy / 10, steps=_GRADIENT_STEPS
        )
        # A small gradient step can mean a ridge as well as a peak, so check the leaders too.
        unfinished[values.topk(min(len(values), 16)).indices] = True
        points[unfinished], values[unfinished] = newton_climb(
            function, points[unfinished], space, tolerance=accuracy / 10, steps=finishing
        )
        found.append(Peaks.ranked(points, values))
        points, values = (column[: 16 + len(values) // 4] for column in found[-1])
        jumps = space._jumps(points)
        best, choice = function(jumps.flatten(0, 1)).view(jumps.shape[:2]).max(1)
        better = best > values + accuracy
        if not better.any():
            break
        found.append(hop(function, jumps[better, choice[better]], best[better], space, accuracy))
        starts = found[-1].points
    return Peaks.ranked(*(torch.cat(column) for column in zip(*found, strict=True)))
