"""Exact Euclidean projection onto many small polyhedra at once."""

import torch
from torch import Tensor

from ..runtime.tensors import TINY, in_chunks, indices

# Keeps the system solvable while dependent normals are active; refinement removes its bias.
_RIDGE = 1e-11
# A violation below this share of the vector's length is rounding.
_FEASIBLE = 1e-14
# Multipliers this many times that length are held up by the ridge alone: the polyhedron is empty.
_EMPTY = 1e8


def project_polyhedron(vectors: Tensor, normals: Tensor, limits: Tensor) -> Tensor:
    """Return the s nearest to each row of `vectors` (n, d) with normals s <= limits.

    `normals` (n, c, d) have length 1 or 0, and `limits` is (n, c). Where a polyhedron is empty
    the answer is infeasible, and the caller must check.
    """
    excess = (normals @ vectors[..., None])[..., 0] - limits
    outside = (excess > 0).any(-1).nonzero()[:, 0]
    if len(outside) == 0:
        return vectors

    def solve(rows: Tensor) -> Tensor:
        return _active_set(vectors[rows], normals[rows], excess[rows])

    return vectors.index_copy(0, outside, in_chunks(solve, outside, 4 * normals[0].numel()))


def section_step(wish: Tensor, normals: Tensor, slack: Tensor, movable: Tensor) -> Tensor:
    """Return the step in the `movable` factors that is nearest to `wish` and keeps to the faces."""
    normals = normals * movable[..., None, :]
    length = normals.norm(dim=-1)
    limits = slack / length.clamp_min(TINY) * (length > 0)
    return project_polyhedron(wish * movable, normals / length.clamp_min(TINY)[..., None], limits)


def onto_faces(normals: Tensor, limits: Tensor, held: Tensor) -> Tensor:
    """Return the shortest s with normals s = limits on the (n, c) `held` faces."""
    return -(_multipliers(normals, -limits.where(held, 0.0), held)[:, None] @ normals)[:, 0]


def _active_set(vectors: Tensor, normals: Tensor, excess: Tensor) -> Tensor:
    """Run the method of Lawson and Hanson on the dual, for all unfinished rows in step."""
    floor = _FEASIBLE * torch.maximum(vectors.norm(dim=-1), excess.amax(-1))[:, None]
    # Its first step has a closed form, and is often the last.
    worst, index = excess.max(-1, keepdim=True)
    multipliers = torch.zeros_like(excess).scatter_(1, index, worst)
    active, settled = multipliers > 0, torch.ones_like(index, dtype=torch.bool)
    result, rows = vectors.clone(), indices(len(vectors), vectors)
    for _ in range(4 * normals.shape[1] + 8):
        push = multipliers[:, None] @ normals
        result[rows] = vectors[rows] - push[:, 0]
        worst, index = (
            (excess - (normals * push).sum(-1)).masked_fill(active, 0.0).max(-1, keepdim=True)
        )
        entering = settled & (worst > floor)
        is_empty = multipliers.amax(-1, keepdim=True) > _EMPTY * floor / _FEASIBLE
        live = ((entering | ~settled) & ~is_empty)[:, 0].nonzero()[:, 0]
        if len(live) == 0:
            break
        active = active.scatter(1, index, entering | active.gather(1, index))
        if len(live) < len(rows):
            rows, normals, excess, floor, active, multipliers = (
                t[live] for t in (rows, normals, excess, floor, active, multipliers)
            )
        target = _multipliers(normals, excess, active)
        blocked = active & (target < 0)
        reach = torch.where(blocked, multipliers / (multipliers - target).clamp_min(TINY), 1.0)
        step = reach.amin(-1, keepdim=True)
        active = active & ~(blocked & (reach <= step))
        multipliers = torch.lerp(multipliers, target, step) * active
        settled = ~blocked.any(-1, keepdim=True)
    return result


def _multipliers(normals: Tensor, excess: Tensor, active: Tensor) -> Tensor:
    """Return the multipliers that put each row on all of its `active` faces."""
    used, chosen = active.to(excess).topk(int(active.sum(1).max()))
    faces = normals.take_along_dim(chosen[..., None], 1) * used[..., None]
    factor = torch.linalg.lu_factor_ex(faces @ faces.mT + (1 + _RIDGE - used).diag_embed())[:2]
    target = torch.linalg.lu_solve(*factor, (excess.gather(1, chosen) * used)[..., None])
    target = target + _RIDGE * torch.linalg.lu_solve(*factor, target)
    return torch.zeros_like(excess).scatter_(1, chosen, target[..., 0])


def project_simplex(vectors: Tensor) -> Tensor:
    """Project the last axis onto the nonnegative vectors that sum to 1."""
    ordered = vectors.sort(-1, descending=True).values
    counts = torch.ones_like(ordered).cumsum(-1)
    return (vectors - ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)).clamp_min(0)
