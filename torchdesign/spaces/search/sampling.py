"""Random points from which a search starts."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..base import Space

# Support points sit at very different scales, so starts crowd to within 10^-this of each end.
_DECADES = 12
# Twin peaks lie between these powers of ten apart, in unit coordinates.
_TWIN_DISTANCE = (-1.3, -0.2)
#: Points that share one setting of the factors that are dear to change.
SHARED = 8


def scatter(
    space: Space, count: int, generator: np.random.Generator, dear: Sequence[int] = ()
) -> Tensor:
    """Return about `count` feasible points: half evenly spread, half on faces and near ends.

    Groups of them share one setting of the `dear` factors.
    """
    if dear:
        points = scatter(space, count, generator)
        leaders = points[::SHARED].repeat_interleave(SHARED, 0)[: len(points)]
        points[:, dear] = leaders[:, dear]
        return torch.where(space.contains(points)[:, None], points, leaders)
    if space.size is not None:
        return space.draw_points(count, generator)
    half, dim = count // 2, space.dim
    strata = generator.permuted(np.tile(np.arange(half)[:, None], dim), axis=0)
    even = space.in_bounding_box((strata + generator.random((half, dim))) / half)
    # In one dimension the ends are in the lattice; in more, edges and faces need points too.
    shape = (half, dim)
    kind = generator.random(shape)
    on_end = kind < generator.random((half, 1)) * (1 - 1 / dim)
    crowded = generator.random(shape) < max(1 / dim, 0.25)
    level = generator.random(shape)
    tiny = np.exp(-_DECADES * math.log(10) * level * np.sqrt(level))
    depth = np.where(crowded, tiny, generator.random(shape))
    reach = torch.from_numpy(np.where(on_end, 0.0, depth)) * (space.high - space.low)
    side = torch.from_numpy(generator.integers(5, size=shape))
    uneven = torch.where(side % 2 == 0, space.low + reach, space.high - reach)
    # Zero is a natural origin of scales as well, where a range spans it.
    around_zero = (side == 4) & (space.low < 0) & (space.high > 0)
    signs = torch.from_numpy(generator.choice([-0.5, 0.5], size=shape))
    uneven = torch.where(around_zero, reach * signs, uneven)
    targets = torch.cat([even, uneven])
    if space.fills_its_box:
        return space.project(targets)
    origins = space.draw_points(2 * half, generator)
    moved = space.slide_within(
        origins * space.discrete + targets * ~space.discrete, torch.zeros_like(targets)
    )
    moved = torch.where(space.contains(moved)[:, None], moved, origins)
    # Where the space is much smaller than its box, the projections all lie on its boundary.
    shifted = ((moved != targets) & ~space.discrete).any(1, keepdim=True)
    shifted[half:] = False
    return torch.where(shifted, origins, moved)


def perturb(space: Space, centres: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """Return `count` points near the `centres`, mostly on the same faces: twin peaks hide there."""
    origins = centres[
        torch.from_numpy(generator.permutation(max(count, len(centres)))[:count] % len(centres))
    ]
    inside = (origins > space.low.to(origins)) & (origins < space.high.to(origins))
    shape = tuple(origins.shape)
    steps = generator.normal(size=shape) * 10 ** generator.uniform(*_TWIN_DISTANCE, (count, 1))
    steps *= inside.cpu().numpy() | (generator.random(shape) < 1 / space.dim)
    return space.slide_within(
        origins, (torch.from_numpy(steps) * (space.high - space.low) / 2).to(origins)
    )


def on_lines(space: Space, centres: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """Return `count` points that each differ from one of the `centres` in a single factor."""
    origins = centres[torch.from_numpy(generator.integers(len(centres), size=count))]
    axis = generator.integers(space.dim, size=(count, 1)) == np.arange(space.dim)
    targets = space.in_bounding_box(generator.random((count, space.dim))).to(origins)
    return space.slide_within(origins, (targets - origins) * torch.from_numpy(axis).to(origins))
