"""Errors of an estimate of the mean of g g^T, relative to that mean in every direction."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# A direction this much weaker than the strongest counts as that weak.
_FLOOR = 1e-13
# An anchor where the integrand is this many times higher than at any node around it marks a
# feature between the nodes. Such a feature is taken to fill the room of so many nodes.
UNFELT, HIDDEN_NODES = 4.0, 3.0


class MeanMoments(NamedTuple):
    """The (k, m, m) estimate, and its relative error."""

    matrix: Tensor
    error: float


def whitener_of(matrix: Tensor) -> Tensor:
    """Return the (k, m, m) transform under which `matrix` is the identity."""
    values, vectors = torch.linalg.eigh(matrix)
    return (
        vectors * torch.maximum(values, _FLOOR * values[:, -1:]).clamp_min(1e-300).rsqrt()[:, None]
    )


def relative_error(change: Tensor, whitener: Tensor) -> Tensor:
    """Return the root mean square relative error in (..., k, m, m), in the worst scenario."""
    sizes = (whitener.mT @ change @ whitener).norm(dim=(-2, -1)).nan_to_num(torch.inf)
    return sizes.amax(-1) / math.sqrt(change.shape[-1])


def integrand(vectors: Tensor, whitener: Tensor) -> Tensor:
    """Return the (k, n) integrand of (k, n, r, m) vectors, scaled so that its mean is 1."""
    whitened = (vectors.flatten(1, 2) @ whitener).view(vectors.shape)
    return whitened.square().mean(3).sum(2)
