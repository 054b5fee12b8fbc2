"""Information matrices as users hold them: in their own units, and perhaps singular."""

from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..runtime.tensors import as_tensor, identity

# Asymmetry or a negative eigenvalue below this, in a matrix scaled to a unit diagonal, is rounding
# (of float32, in which users often build it).
_ROUNDING = 1e-6


def as_matrix(matrix: Any, size: int | None = None) -> Tensor:
    """Return `matrix` as a finite (..., m, m) tensor, keeping its graph."""
    if not (isinstance(matrix, Tensor) and matrix.is_floating_point()):
        matrix = as_tensor(matrix, "the information matrix")
    if (
        matrix.ndim < 2
        or matrix.shape[-1] != matrix.shape[-2]
        or size not in (None, matrix.shape[-1])
    ):
        raise InputError(
            f"expected a matrix of shape ({size or 'm'}, {size or 'm'}), not {tuple(matrix.shape)}"
        )
    if not matrix.isfinite().all():
        raise InputError("the information matrix is NaN or infinite")
    return matrix


def inverse_form(matrix: Tensor, targets: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return K^T M^- K, differentiable in M, and where it is undefined; K defaults to I."""
    eye = identity(matrix.shape[-1], matrix)
    targets = eye if targets is None else targets.to(matrix)
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    scales = torch.where(diagonal > 0, diagonal, 1.0).rsqrt()[..., None]
    scaled, targets = matrix * scales * scales.mT, targets * scales
    values, vectors = torch.linalg.eigh(scaled.detach())
    rounding = 2 * torch.finfo(matrix.dtype).eps
    null = vectors * (values <= rounding * values[..., -1:] * len(eye) ** 0.5)[..., None, :]
    missed = (null.mT @ targets).abs().amax(-2) > 10 * rounding**0.5 * targets.abs().amax(-2)
    return targets.mT @ torch.linalg.solve(scaled + null @ null.mT, targets), missed.any(-1)


def semidefinite_root(matrix: Tensor, what: str, square: bool = False) -> Tensor:
    """Return K with K K^T = `matrix`; unless it must be `square`, without columns of zeros."""
    diagonal = matrix.diagonal().abs()
    scales = torch.where(diagonal > 0, diagonal, diagonal.max() or 1.0).sqrt()[:, None]
    scaled = matrix / scales / scales.T
    values, vectors = torch.linalg.eigh(scaled)
    if (scaled - scaled.T).abs().max() > _ROUNDING:
        raise InputError(
            f"{what} must be symmetric and positive semidefinite, but is not symmetric"
        )
    if values[0] < -_ROUNDING or values[-1] <= 0:
        raise InputError(
            f"{what} must be positive semidefinite and not zero, but has the eigenvalue "
            f"{float(torch.linalg.eigvalsh(matrix)[0]):.3g}"
        )
    kept = values > max(-4 * float(values[0]), 1e-15 * float(values[-1]))
    root = scales * vectors * (values * kept).abs().sqrt()
    return root if square else root[:, kept]
