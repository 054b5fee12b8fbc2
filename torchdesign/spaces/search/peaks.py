"""Points with the values of a function there, and the choice of starts among them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import distinct, in_chunks, indices
from ..base import Space
from .local_ascent import Function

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


def along_line(function: Function, seeds: Peaks, count: int, space: Space) -> Peaks:
    """Return the `count` highest local maxima among seeds in one factor.

    Each moves to the top of the parabola through its neighbours, if the function is higher there.
    """
    where, values = (t.detach().cpu().numpy() for t in (seeds.points[:, 0], seeds.values))
    order = where.argsort()
    with np.errstate(all="ignore"):
        order = order[np.abs(np.diff(values[order], prepend=np.inf)) > _FLAT]
        line = np.concatenate([[-np.inf], values[order], [-np.inf]])
        tops = np.flatnonzero((line[1:-1] > line[:-2]) & (line[1:-1] >= line[2:]))
        tops = tops[np.argsort(-line[tops + 1], kind="stable")[:count]]
        own, beside = order[tops], order.take([tops - 1, tops + 1], mode="clip")
        offsets = where[beside] - where[own]
        left, right = (values[beside] - values[own]) / offsets
        steps = np.nan_to_num((left * offsets[1] - right * offsets[0]) / (left - right) / 2)
    best = seeds.take(torch.from_numpy(own).to(seeds.points.device))
    if not steps.any() or clock.should_stop():
        return best
    moved = space.slide_within(best.points, best.points.new_tensor(steps)[:, None])
    reached = function(moved)
    return Peaks(
        moved.where((reached > best.values)[:, None], best.points), reached.fmax(best.values)
    )


def spread_out(points: Tensor, values: Tensor, count: int, space: Space) -> Tensor:
    """Return the indices of the highest points overall and the highest in each of `count` cells."""
    if len(points) <= 2 * count:
        return indices(len(points), points)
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
