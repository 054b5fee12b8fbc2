"""The points of a region that are reached by moving only some factors."""

import torch
from torch import Tensor

from ..runtime import clock
from .base import Space
from .polyhedron import section_step
from .simplex import Simplex

# Relinearisations of a curved boundary. More are needed only where the section is a mere point.
_STEPS = 7
# Rough nanoseconds for one of them, and for each entry of its faces.
_CALL_WORK, _ENTRY_WORK = 6e5, 40


def onto_section(space: Space, targets: Tensor, movable: Tensor) -> tuple[Tensor, Tensor]:
    """Take Newton's steps from (n, d) `targets` into the space, in their `movable` factors alone.

    Also says which points arrived.
    """
    low, high, scale = (part.to(targets) for part in (space.low, space.high, space.scale))
    points, movable = targets.clone(), movable & ~space.discrete.to(movable.device)
    is_placed = space.contains(points)
    rows = (~is_placed & movable.any(1)).nonzero()[:, 0]
    if type(space) is Simplex and len(rows):
        points[rows] = space.project_section(points[rows], movable[rows]).where(
            movable[rows], points[rows]
        )
        return points, space.contains(points)
    for _ in range(_STEPS):
        if len(rows) == 0:
            break
        clock.checkpoint()
        here = points[rows]
        clock.spend(_CALL_WORK + _ENTRY_WORK * here.numel() * space.dim)
        # Faces that are found by probing are known only on the boundary.
        foot = space.project(here) if type(space).faces is Space.faces else here
        normals, slack = space.faces(foot)
        slack = slack - (normals @ ((here - foot) / scale)[..., None])[..., 0]
        step = section_step(torch.zeros_like(here), normals, slack, movable[rows]).nan_to_num(0.0)
        is_open = ((normals @ step[..., None])[..., 0] <= slack + 1e-9).all(1)
        rows, moved = rows[is_open], (here + step * scale)[is_open]
        points[rows] = moved.clamp(low, high).where(movable[rows], points[rows])
        if len(rows):
            is_placed[rows] = space.contains(points[rows])
        rows = rows[~is_placed[rows]]
    return points, is_placed
