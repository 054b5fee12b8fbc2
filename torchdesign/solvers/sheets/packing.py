"""Fitting runs into a space at a minimum distance, where placing them one by one leaves gaps."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import TINY, distinct
from ...spaces.base import Space
from ...spaces.quadrature import cartesian
from ..problem.rules import Rules

# A grid of more points has room to spare, and is made coarser.
_MAX_GRID = 6000
# Up to so many runs repel each other, in batches of so many starts with so many pairs in all.
_MAX_REPELLED, _BATCHES, _STARTS, _PAIRS = 400, 4, 256, 2**15
# They take so many steps, aiming just beyond the distance, and are shaken loose so often.
_STEPS, _AIM, _SHAKE_EVERY = 900, 1.002, 100


def packed(
    space: Space, rules: Rules, runs: int, old: Tensor, generator: np.random.Generator
) -> Tensor | None:
    """Return at least `runs` points that keep their distance, also from the `old` runs."""
    if rules.metric is None:
        return None
    for points in _arrangements(space, rules, runs, old, generator):
        points = space.project(points)
        if rules.steps is not None:
            snapped, feasible = rules.snap(points, generator)
            points = snapped[feasible[:, 0], 0]
        points = distinct(points)[0] if len(points) else points
        points = points[~rules.clashes(points, old).any(1)]
        clashes, kept = rules.clashes(points, points).cpu().numpy(), np.zeros(len(points), bool)
        for index in range(len(points)):
            kept[index] = not (clashes[index] & kept).any()
        if kept.sum() >= runs:
            return points[torch.from_numpy(kept).to(points.device)]
        if clock.should_stop():
            break
    return None


def _arrangements(
    space: Space, rules: Rules, runs: int, old: Tensor, generator: np.random.Generator
) -> Iterator[Tensor]:
    """Yield grids from the lowest corner and around the old runs, then runs that have repelled."""
    assert rules.metric is not None
    columns = rules.metric.nonzero()[:, 0].tolist()
    for anchors in (old[:0], old)[: 1 + bool(len(old))]:
        axes = [_axis(space, rules, column, anchors[:, column].tolist()) for column in columns]
        while math.prod(map(len, axes)) > _MAX_GRID:
            longest = max(axes, key=len)
            del longest[len(longest) // 2]
        grid = cartesian([space.low.new_tensor(axis)[:, None] for axis in axes])
        points = space.draw_points(len(grid), generator)
        points[:, columns] = grid
        yield points.to(old)
    count = max(2, min(_STARTS, _PAIRS // runs**2))
    for _ in range(_BATCHES * (space.size is None and runs <= _MAX_REPELLED)):
        starts = space.draw_points(count * runs, generator).to(old).view(count, runs, -1)
        yield from _repelled(space, rules.metric.to(old), starts, old, generator)[:8]


def _axis(space: Space, rules: Rules, column: int, anchors: list[float]) -> list[float]:
    """Return a factor's settings, one minimum distance after its low end or after an anchor."""
    assert rules.metric is not None
    low, high = float(space.low[column]), float(space.high[column])
    gap = 1 / float(rules.metric[column])
    if rules.steps is not None and (step := float(rules.steps[column])):
        low, gap = (math.ceil(value / step - 1e-9) * step for value in (low, gap))
    if (levels := space.factors.levels.get(space.names[column])) is not None:
        found = [min(levels)]
        for level in sorted(levels):
            found += [level] * (level >= found[-1] + gap * (1 - 1e-12))
        return found
    counts = (min(math.floor((high - start) / gap + 1e-9), _MAX_GRID) for start in (low, *anchors))
    pairs = zip((low, *anchors), counts, strict=True)
    return [start + gap * index for start, count in pairs for index in range(count + 1)]


def _repelled(
    space: Space, metric: Tensor, points: Tensor, old: Tensor, generator: np.random.Generator
) -> Tensor:
    """Push the runs of (b, n, d) designs apart, with momentum; return the roomiest first."""
    reach, motion = torch.where(metric > 0, 1 / metric, 0.0), torch.zeros_like(points)
    for step in range(_STEPS + 1):
        here = points * metric
        others = torch.cat([here, (old * metric).expand(len(here), -1, -1)], 1)
        apart = torch.cdist(here, others, compute_mode="donot_use_mm_for_euclid_dist")
        apart.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        room = apart.amin((1, 2))
        if room.max() >= 1 or step == _STEPS or clock.should_stop():
            break
        force = (_AIM - apart).clamp_min(0) / apart.clamp_min(TINY) * (apart > 0)
        push = 0.9 * motion + 0.3 * (here * force.sum(2, keepdim=True) - force @ others) * reach
        if step % _SHAKE_EVERY == _SHAKE_EVERY - 1:
            push += 0.15 * reach * torch.from_numpy(generator.normal(size=push.shape)).to(push)
        moved = space.slide_within(points.flatten(0, 1), push.flatten(0, 1)).view_as(points)
        points, motion = moved, moved - points
    return points[room.argsort(descending=True, stable=True)]
