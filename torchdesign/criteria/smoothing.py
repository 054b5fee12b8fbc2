"""The barrier that rounds off a minimum."""

from typing import NamedTuple

import torch
from torch import Tensor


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
    stiffness: Tensor

    @classmethod
    def of(cls, pieces: Tensor, smoothing: float) -> "SoftMinimum":
        """Round off the minimum over the last axis, losing at most `smoothing`."""
        barrier = smoothing / pieces.shape[-1]
        lowest = pieces.amin(-1, keepdim=True)
        gaps = (pieces - lowest).nan_to_num(0.0, 1e6)
        shift = unit_root(barrier, gaps)
        shares = barrier / (gaps + shift)
        value = (lowest - shift)[..., 0] + barrier * (gaps + shift).log().sum(-1)
        return cls(value, shares / shares.sum(-1, keepdim=True), shares.square() / barrier)

    def centred(self, slopes: Tensor) -> Tensor:
        """Remove from (..., j, q) slopes of the pieces the part that a change of t absorbs."""
        weights = self.stiffness / self.stiffness.sum(-1, keepdim=True)
        return slopes - weights[..., None, :] @ slopes
