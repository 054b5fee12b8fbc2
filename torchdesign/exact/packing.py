"""Fitting runs into a space at a minimum distance, where placing them one by one leaves gaps."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..runtime import clock
from ..spaces.base import Space
from ..spaces.quadrature import cartesian
from ..tensors import TINY, distinct
from .restrictions import Rules

# A grid of more points has room to spare, and needs no packing.
_MAX_GRID = 6000
# Runs repel each other from so many starts, in so many steps, to this multiple of the distance.
_STARTS, _STEPS, _AIM = 12, 600, 1.001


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
        if math.prod(map(len, axes)) <= _MAX_GRID:
            grid = cartesian([space.low.new_tensor(axis)[:, None] for axis in axes])
            points = space.draw_points(len(grid), generator)
            points[:, columns] = grid
            yield points.to(old)
    for _ in range(_STARTS * (space.size is None)):
        yield _repelled(
            space, rules.metric.to(old), space.draw_points(runs, generator).to(old), old
        )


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


def _repelled(space: Space, metric: Tensor, points: Tensor, old: Tensor) -> Tensor:
    """Push overlapping runs apart, with momentum, until none overlap."""
    reach, motion = torch.where(metric > 0, 1 / metric, 0.0), torch.zeros_like(points)
    for _ in range(_STEPS):
        here = points * metric
        others = torch.cat([here, old * metric])
        apart = torch.cdist(here, others, compute_mode="donot_use_mm_for_euclid_dist")
        apart.fill_diagonal_(torch.inf)
        if apart.min() >= 1 or clock.should_stop():
            break
        force = (_AIM - apart).clamp_min(0) / apart.clamp_min(TINY) * (apart > 0)
        push = here * force.sum(1, keepdim=True) - force @ others
        moved = space.slide_within(points, 0.9 * motion + 0.3 * push * reach)
        points, motion = moved, moved - points
    return points
