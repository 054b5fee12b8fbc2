"""The barrier that rounds off a minimum."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .directions import add_outer

# A dual estimate is kept above this share of the barrier's own, so that the curvature is positive.
DUAL_FLOOR = 0.05


def unit_root(numerators: Tensor | float, gaps: Tensor) -> Tensor:
    """Return the s > 0, (..., 1), with sum of numerators / (gaps + s) = 1; the least gap is 0.

    The reciprocal of the sum is concave and nearly linear in s, so Newton's method on it rises
    to the root in a few steps.
    """
    shift = (numerators - gaps).amax(-1, keepdim=True)
    for count in range(40):
        slack = gaps + shift
        terms = numerators / slack
        total = terms.sum(-1, keepdim=True)
        excess = total - 1
        shift = torch.addcdiv(shift, total * excess, (terms / slack).sum(-1, keepdim=True))
        if count >= 2 and not (excess > 1e-7).any():
            break
    return shift


class SoftMinimum(NamedTuple):
    """max over t of t + mu sum log(piece - t), with its first and second derivatives."""

    value: Tensor
    shares: Tensor
    slack: Tensor

    @classmethod
    def of(cls, pieces: Tensor, smoothing: float) -> "SoftMinimum":
        """Round off the minimum over the last axis, losing at most `smoothing`."""
        barrier = smoothing / pieces.shape[-1]
        lowest = pieces.amin(-1, keepdim=True)
        gaps = (pieces - lowest).nan_to_num(0.0, 1e6)
        shift = unit_root(barrier, gaps)
        shares = barrier / (gaps + shift)
        value = (lowest - shift)[..., 0] + barrier * (gaps + shift).log().sum(-1)
        return cls(value, shares / shares.sum(-1, keepdim=True), gaps + shift)

    def mixture(self, dual: Tensor) -> Tensor:
        """Return the shares that a dual estimate stands for."""
        shares = torch.maximum(dual, DUAL_FLOOR * self.shares)
        return shares / shares.sum(-1, keepdim=True)

    def bend(
        self, form: Tensor, slopes: Tensor, weights: Tensor, dual: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        """Add the minimum's own curvature to `form`, given the pieces' (k, j, q) `slopes`.

        Returns the function from the pieces' (k, j) changes to the next estimate of the shares.
        """
        estimate = self.shares if dual is None else self.mixture(dual)
        stiffness = estimate / self.slack
        absorbed = (stiffness / stiffness.sum(-1, keepdim=True))[:, None]
        add_outer(
            form,
            (slopes - absorbed @ slopes).flatten(0, 1),
            (weights[:, None] * stiffness).flatten(),
        )
        return lambda change: (
            self.shares - stiffness * (change - (absorbed @ change[..., None])[..., 0])
        )
