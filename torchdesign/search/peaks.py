"""Points with the values of a function there, and the choice of starts among them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..spaces.base import Space
from ..tensors import distinct, in_chunks, indices

# Neighbours on a line whose values differ by less are one point, since rounding makes false peaks.
_FLAT = 1e-13
# A grid that tells seeds apart has this many cells for each seed that is wanted.
_CELLS_PER_SEED = 64


class Peaks(NamedTuple):
    """Points (n, d) with their values (n,)."""

    points: Tensor
    values: Tensor

    @classmethod
    def ranked(cls, points: Tensor, values: Tensor) -> "Peaks":
        """Sort with the highest first, and drop exact repeats."""
        points, inverse = distinct(points)
        values = values.new_empty(len(points)).scatter_reduce_(
            0, inverse, values, "amax", include_self=False
        )
        order = values.argsort(descending=True, stable=True)
        return cls(points[order], values[order])

    @classmethod
    def joined(cls, *parts: "Peaks") -> "Peaks":
        """Return all of `parts` in a row, unsorted."""
        return cls(torch.cat([p.points for p in parts]), torch.cat([p.values for p in parts]))

    @classmethod
    def merged(cls, *parts: "Peaks") -> "Peaks":
        """Return all of `parts`, ranked."""
        return cls.ranked(*cls.joined(*parts))

    def take(self, which: Tensor | slice) -> "Peaks":
        """Select points."""
        return Peaks(self.points[which], self.values[which])

    def highest(self, count: int) -> "Peaks":
        """Return at most `count` points, highest first."""
        return self.take(self.values.topk(min(count, len(self.values))).indices)


def spread_out(
    points: Tensor, values: Tensor, count: int, space: Space, peaks_only: bool = False
) -> Tensor:
    """Return the indices of the highest points overall and the highest in each of `count` cells."""
    if len(points) <= 2 * count:
        return indices(len(points), points)
    if space.dim == 1 and peaks_only:
        # On a line the neighbours are known, so the starts can be the local maxima themselves.
        # numpy sorts several times faster, and equal points need no order.
        order = torch.from_numpy(points[:, 0].cpu().numpy().argsort()).to(points.device)
        order = order[values[order].diff(prepend=values.new_full((1,), torch.inf)).abs() > _FLAT]
        line = torch.nn.functional.pad(values[order], (1, 1), value=-torch.inf)
        tops = order[(line[1:-1] > line[:-2]) & (line[1:-1] >= line[2:])]
        return tops[values[tops].topk(min(len(tops), 4 * count)).indices]
    unit = (points - space.low.to(points)) / space.scale.to(points)
    centres = unit[:: len(unit) // count][:count]
    squares = centres.square().sum(1)
    cell = in_chunks(
        lambda rows: torch.addmm(squares, rows, centres.T, alpha=-2).min(1).indices, unit, count
    )
    leaders = values.topk(max(count // 4, 1)).indices
    return torch.cat([best_of_each(values, cell, count), leaders]).unique()


def unlike(seeds: Peaks, space: Space, count: int, taken: Tensor | None = None) -> Tensor:
    """Return the indices of the `count` highest seeds that lead a cell with no `taken` point.

    Seeds of one cell mostly climb to one peak. The ends of a range are cells of their own.
    """
    taken = seeds.points[:0] if taken is None else taken
    points = torch.cat([taken, seeds.points])
    values = torch.cat([torch.full_like(taken[:, 0], torch.inf), seeds.values])
    side = math.ceil((_CELLS_PER_SEED * count) ** (1 / space.dim) / 2)
    unit = (points - space.low.to(points)) / (2 * space.scale.to(points)) * side
    cells, cell = distinct(
        torch.where(space.discrete.to(points.device), points, unit.floor() + unit.ceil())
    )
    leaders = best_of_each(values, cell, len(cells))
    leaders = leaders[leaders >= len(taken)]
    return leaders[values[leaders].topk(min(count, len(leaders))).indices] - len(taken)


def best_of_each(values: Tensor, group: Tensor, count: int) -> Tensor:
    """Return the index of the first highest value in each of the `count` groups that has any."""
    top = values.new_full((count,), -torch.inf).scatter_reduce_(0, group, values, "amax")
    winners = (values == top[group]).nonzero()[:, 0]
    first = group.new_full((count,), len(values)).scatter_reduce_(
        0, group[winners], winners, "amin"
    )
    return first[first < len(values)]
