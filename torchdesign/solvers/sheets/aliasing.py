"""How much a sheet confounds effects that its model leaves out."""

import torch

from ...criteria.objectives.problem import Particles
from ...spaces.base import Space

# Interactions of up to so many factors count, in sheets of up to so many distinct points.
_LONGEST, _MAX_POINTS = 6, 512


def aliasing(space: Space, design: Particles) -> tuple[float, ...]:
    """Return the generalised word-length pattern of Xu and Wu. A lower one is better.

    Entry j sums the squared means of the products of j contrasts, one from each of j factors.
    """
    points, weights = design
    if len(points) > _MAX_POINTS:
        return ()
    unit = (points - ((space.low + space.high) / 2).to(points)) / space.scale.to(points)
    sums = points.new_zeros(min(_LONGEST, space.dim) + 1, len(points), len(points))
    sums[0] = 1
    for name, column in zip(space.names, unit.T, strict=True):
        alike = torch.outer(column, column)
        if name in space.factors.labels:
            alike = len(space.factors.labels[name]) * (column[:, None] == column).to(alike) - 1
        sums[1:] += alike * sums[:-1]
    return tuple(round(total, 7) + 0.0 for total in (sums[1:] @ weights @ weights).tolist())
