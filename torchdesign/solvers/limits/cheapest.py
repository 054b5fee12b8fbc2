"""The cheapest run of a space, and whether it is sure that none is cheaper."""

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...bounds.proof.boxes import Boxes, Cover
from ...errors import UntraceableError
from ...expressions.algebra import substituted
from ...expressions.intervals.program import IntervalProgram
from ...expressions.program import Program
from ...expressions.trees import variables
from ...spaces.base import Space
from ...spaces.search.maximizer import Maximizer
from ...spaces.search.peaks import Peaks
from ...spaces.search.terrain import Terrain
from .quantities import Quantity

#: A run counts as cheaper than another if it saves this share. Less would take endless boxes.
SAVING = 0.02
# Points that the search starts from, and those of them that are also moved onto the jumps.
_STARTS, _JUMPING = 1024, 128
# Boxes that are kept open, and the cuts of each factor: enough to isolate a dip of 1e-7 in width.
_MOST_BOXES, _CUTS = 4096, 24
# The lowest boxes of each round have their centres tried as runs.
_TRIED = 8


class Cheapest(NamedTuple):
    """A (1, d) `point` with its `cost`. If that `is_sure`, no run saves `SAVING` of it."""

    point: Tensor
    cost: float
    is_sure: bool


def cheapest_run(cost: Quantity, space: Space) -> Cheapest:
    """Search for the cheapest run, and then let interval arithmetic confirm or improve it."""
    if (listed := space.listed_points()) is not None:
        return least_among(cost, listed)._replace(is_sure=True)
    best = _searched(cost, space)
    with contextlib.suppress(UntraceableError), np.errstate(all="ignore"):
        return _by_intervals(cost, space, best)
    return best


def least_among(cost: Quantity, points: Tensor) -> Cheapest:
    """Return the cheapest of (n, d) points."""
    least, row = cost(points).min(0)
    return Cheapest(points[row][None], float(least), False)


def _with_jumps(cost: Quantity, space: Space, points: Tensor) -> Tensor:
    beside = cost.beside_jumps(points[:: 1 + len(points) // _JUMPING])[0]
    return torch.cat([points, beside[space.contains(beside)] if len(beside) else beside])


def _searched(cost: Quantity, space: Space) -> Cheapest:
    generator = np.random.default_rng(0)
    points = torch.cat([space.lattice_points(_STARTS, generator), space.sample(_STARTS)])
    points = _with_jumps(cost, space, points)
    unit = float(cost(points).abs().median()) or 1.0

    def cheapness(where: Tensor) -> Tensor:
        return 2 - cost(where) / unit

    known = Peaks(points, cheapness(points))
    search = Maximizer(space, points, generator, Terrain(256.0, cost.is_plain))
    peaks = search(cheapness, known, known.highest(4).points, 1e-6).peaks
    return least_among(cost, torch.cat([peaks.points[:1], points]))


def _by_intervals(cost: Quantity, space: Space, best: Cheapest) -> Cheapest:
    """Halve the boxes that may hold a cheaper run, until none is left or there are too many."""
    if cost.tree is None:
        return best
    cover = Cover(space)
    trees = substituted([cost.tree, *cover.region.limits], cover.region.solved)
    # Cutting a factor that neither cost nor space depends on would only multiply the boxes.
    matters = [any(name in variables(tree) for tree in trees) for name in cover.names]
    program = IntervalProgram(trees, cover.names, {}, differentiate=False)
    boxes, is_whole = cover.start(), True
    for _ in range(_CUTS * len(cover.names)):
        memory = program(np.stack([boxes.low.T, boxes.high.T])).memory
        lowest, *limits = (
            np.broadcast_to(memory[place][0, 0], len(boxes.low)) for place in program.values
        )
        # An undefined end must keep its box open.
        is_open = ~(lowest >= (1 - SAVING) * best.cost)
        for limit in limits:
            is_open &= ~(limit > 0)
        order = np.flatnonzero(is_open)[np.argsort(lowest[is_open], kind="stable")]
        if len(order) == 0 or best.cost <= 0:
            return best._replace(is_sure=is_whole)
        is_whole &= len(order) <= _MOST_BOXES
        boxes = boxes.take(order[:_MOST_BOXES])
        centres = _centres(cover, boxes.take(slice(_TRIED)))
        best = least_among(cost, torch.cat([best.point, _with_jumps(cost, space, centres)]))
        widths = (boxes.high - boxes.low) / cover.widths * matters
        boxes = cover.halved(boxes, widths.argmax(1))
    return best


def _centres(cover: Cover, boxes: Boxes) -> Tensor:
    """Return the points of the space that are nearest to the centres of some boxes."""
    middles = torch.from_numpy((boxes.low + boxes.high) / 2)
    columns = dict(zip(cover.names, middles.T, strict=True))
    solved = cover.region.solved
    columns |= zip(solved, Program([*solved.values()])(columns), strict=True)
    return cover.space.project(torch.stack([columns[name] for name in cover.space.names], 1))
