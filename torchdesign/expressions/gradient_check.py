"""Autograd against differences, which shows where a user's function has cut the gradient."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ModelError
from ..runtime.tensors import TINY, row_jacobian
from ..runtime.thread_warnings import silenced

# Slopes agree if they differ by less than this share.
_AGREE = 1e-3
# Lengths of the differences, in steps. With no common measure, rounded values never line up.
_LENGTHS = (1.0, 2.31, 5.17)
# Points of a space at which a function is tried.
TRIED = 12
CURE = (
    "Compute it with torch operations: math, numpy, float(), .item() and .detach() cut the gradient"
)


def lost_slopes(
    function: Callable[[Tensor], Tensor],
    inputs: Tensor,
    steps: Tensor,
    slopes: Tensor,
    rounding: float,
) -> list[int]:
    """Return the columns of (n, d) `inputs` in which autograd's (n, q, d) `slopes` are wrong.

    `function` maps inputs to (n, q) values, each row on its own. The (n, d) `steps` are signed, and
    zero where a column cannot move. A slope is wrong only where differences of three lengths agree
    with each other, so that neither a kink nor rounding is blamed.
    """
    lengths = inputs.new_tensor([0, *_LENGTHS])[:, None, None, None]
    moved = inputs[:, None] + lengths * steps.diag_embed()
    values = function(moved.flatten(0, 2)).unflatten(0, moved.shape[:3]).mT
    ratios = (values[1:] - values[0]) / (lengths[1:] * steps[:, None])
    # Extrapolating each pair to a length of zero cancels the curvature.
    near, far = ratios[:-1] - lengths[1:-1] * ratios.diff(dim=0) / lengths[1:].diff(dim=0)
    noise = 100 * rounding * values.abs().amax(0) / steps[:, None].abs()
    is_sure = (near - far).abs() < _AGREE / 10 * near.abs()
    is_wrong = is_sure & ((near - slopes).abs() > _AGREE * near.abs() + noise)
    return is_wrong.any(0).any(0).nonzero()[:, 0].tolist()


def lost_parameters(
    function: Callable[[Sequence[Tensor]], Tensor], guess: Tensor, count: int, rounding: float
) -> list[int]:
    """Return the parameters that autograd cannot follow, near their (m,) `guess`.

    `function` maps m columns to (n, q) values. Its row i is for case i % `count`.
    """
    # At the guess itself, a slope can be zero or at a kink by design.
    sizes, offsets = (
        torch.where(guess == 0, 1.0, guess),
        np.random.default_rng(0).uniform(0.005, 0.01, len(guess)),
    )
    inputs = (guess + sizes * torch.from_numpy(offsets).to(guess)).expand(count, -1)

    def slopes(chosen: Sequence[int]) -> Tensor:
        # Torch warns of some of the conversions that this check is about to name.
        with torch.inference_mode(False), torch.enable_grad(), silenced(UserWarning):
            columns = [c.clone().requires_grad_(i in chosen) for i, c in enumerate(inputs.T)]
            return row_jacobian(function(columns), columns, False)

    def values(rows: Tensor) -> Tensor:
        # `lost_slopes` repeats each case for every parameter, but here cases must alternate.
        turned = rows.view(-1, count, len(guess), len(guess)).transpose(1, 2)
        return (
            function(turned.flatten(0, 2).unbind(1))
            .unflatten(0, turned.shape[:3])
            .transpose(1, 2)
            .flatten(0, 2)
        )

    with torch.no_grad():
        try:
            found = slopes(range(len(guess)))
        except ModelError:
            # numpy refuses a tensor that has a gradient. If that is the cause, this call succeeds.
            function(inputs.unbind(1))
            return [i for i in range(len(guess)) if _fails(functools.partial(slopes, [i]))]
        return lost_slopes(
            values, inputs, (rounding ** (1 / 3) * sizes).expand_as(inputs), found, rounding
        )


def _fails(attempt: Callable[[], Any]) -> bool:
    try:
        attempt()
    except ModelError:
        return True
    return False


def lost_factors(
    function: Callable[[Tensor], Tensor], points: Tensor, reach: Tensor, rounding: float
) -> list[int]:
    """Return the factors in which autograd cannot follow a `function` of (n, d) points.

    Each point may move by a small share of its (n, d) `reach`.
    """
    with torch.inference_mode(False), torch.enable_grad():
        leaf = points.detach().clone().requires_grad_()
        output = function(leaf).reshape(len(points), -1)
        # One random mixture of the entries, each scaled to its size, tests them all in one pass.
        mixture = torch.from_numpy(np.random.default_rng(0).uniform(1, 2, output.shape[1])).to(
            output
        )
        mixture = mixture / output.detach().abs().amax(0).clamp_min(TINY)
        slopes = torch.zeros_like(leaf)
        if output.requires_grad:
            (slopes,) = torch.autograd.grad((output @ mixture).sum(), leaf, materialize_grads=True)
    with torch.no_grad():
        return lost_slopes(
            lambda rows: function(rows).reshape(len(rows), -1) @ mixture[:, None],
            points.detach(),
            rounding ** (1 / 3) * reach,
            slopes[:, None],
            rounding * len(mixture),
        )
