"""Exact Euclidean projection onto many small polyhedra at once."""

import torch
from torch import Tensor

from .._tensors import TINY, identity, in_chunks

# Keeps the system solvable while dependent normals are active; refinement removes its bias.
_RIDGE = 1e-11
# A violation below this share of the vector's length is rounding.
_FEASIBLE = 1e-14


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

    return vectors.index_copy(0, outside, in_chunks(solve, outside, 4 * normals.shape[1] ** 2))


def _active_set(vectors: Tensor, normals: Tensor, excess: Tensor) -> Tensor:
    """Run the method of Lawson and Hanson on the dual, for all rows in step."""
    gram = normals @ normals.mT
    eye = identity(gram.shape[-1], gram)
    floor = _FEASIBLE * torch.maximum(vectors.norm(dim=-1), excess.amax(-1))[:, None]
    multipliers = torch.zeros_like(excess)
    active = torch.zeros_like(excess, dtype=torch.bool)
    settled = torch.ones_like(active[:, :1])
    for _ in range(4 * gram.shape[-1] + 8):
        violation = (excess - (gram @ multipliers[..., None])[..., 0]).masked_fill(active, 0.0)
        worst, index = violation.max(-1, keepdim=True)
        entering = settled & (worst > floor)
        if not (entering | ~settled).any():
            break
        active = active.scatter(1, index, entering | active.gather(1, index))
        system = torch.where(active[:, :, None] & active[:, None], gram, eye)
        factor, pivots, _ = torch.linalg.lu_factor_ex(system + _RIDGE * eye)
        target = torch.linalg.lu_solve(factor, pivots, (excess * active)[..., None])
        target = (target + _RIDGE * torch.linalg.lu_solve(factor, pivots, target))[..., 0]
        blocked = active & (target < 0)
        reach = torch.where(blocked, multipliers / (multipliers - target).clamp_min(TINY), 1.0)
        step = reach.amin(-1, keepdim=True)
        active = active & ~(blocked & (reach <= step))
        multipliers = torch.lerp(multipliers, target, step) * active
        settled = ~blocked.any(-1, keepdim=True)
    return vectors - (multipliers[:, None] @ normals)[:, 0]


def project_simplex(vectors: Tensor) -> Tensor:
    """Project the last axis onto the nonnegative vectors that sum to 1."""
    ordered = vectors.sort(-1, descending=True).values
    counts = torch.ones_like(ordered).cumsum(-1)
    return (vectors - ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)).clamp_min(0)
