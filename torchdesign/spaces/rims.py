"""Keeping a step on the rim where a curved face meets others.

The shortest way back to a curved face lifts a point off the others. A search would then creep along
the crack, and take it for a peak.
"""

import torch
from torch import Tensor

from ..runtime.tensors import indices
from .base import Space
from .polyhedron import onto_faces

# A step that leaves a face by less than this share of its length runs along it.
_ALONG = 1e-7
# Newton's steps, the share to which each must cut the distance from the faces, and its goal.
_STEPS, _PROGRESS, _MET = 8, 0.5, 1e-12


def along_rim(space: Space, base: Space, points: Tensor, step: Tensor) -> Tensor:
    """Step within the `base` of a space, and return to each face that the step meets or follows.

    Where those faces have no point in common nearby, the step stands as it is.
    """
    scale, landed = space.scale.to(points), base.slide_within(points, step)
    (normals, slack), unit = space.faces(points), step / scale
    follows = (normals @ unit[..., None])[..., 0] >= -_ALONG * unit.norm(dim=1, keepdim=True)
    held = follows & space.touches_face(points, slack)
    result, rows, current = landed.clone(), indices(len(points), points), landed
    last = torch.full_like(points[:, 0], torch.inf)
    for _ in range(_STEPS):
        normals, slack = space.faces(current)
        held = held | space.touches_face(current, slack)
        distance = slack.abs().where(held, 0.0)
        arrived, error = space.touches_face(current, distance).all(1), distance.amax(1)
        result[rows[arrived]] = current[arrived]
        going = ((error > _MET) & (error < _PROGRESS * last)).nonzero()[:, 0]
        if len(going) == 0:
            break
        rows, held, last = rows[going], held[going], error[going]
        back = onto_faces(normals[going], slack[going], held).nan_to_num(0.0).clamp(-4, 4)
        current = base.slide_within(current[going], back * scale)
    return result
