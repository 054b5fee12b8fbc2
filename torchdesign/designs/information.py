"""The information matrix of a design."""

import functools
import itertools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError, ModelError
from ..expressions.factors import Factors, default_names
from ..runtime.tensors import as_tensor, as_weights, row_sums
from ..tables.labelled import is_pandas, is_table
from .design import Design, as_design

# A block of features has so many entries (1 MB), but enough points to keep its products efficient.
_BLOCK_ENTRIES, _BLOCK_POINTS = 2**17, 1024


def information_matrix(
    model: Callable[[Tensor], Tensor], points: Any, weights: Any = None
) -> Tensor:
    """Return M = sum of w_i f(x_i) f(x_i)^T, (m, m), differentiable in the points and weights.

    `points` is (n, d), a table or a `Design`. The weights, equal by default, are scaled to sum 1.
    The result has the dtype and device of a floating-point tensor of points, and else is float64.

    `model` maps (n, d) points to (n, m), and `weights` is (n,).

    >>> td.information_matrix(td.ResponseSurface(1), [[-1], [1]]).tolist()
    [[1.0, 0.0, 1.0], [0.0, 1.0, 0.0], [1.0, 0.0, 1.0]]
    """
    if not callable(model):
        raise ModelError("the model must be callable; for text, use Formula(text, space)")
    factors = getattr(model, "factors", None)
    if isinstance(factors, Factors) and _is_named(points, factors):
        points = as_design(points, SimpleNamespace(factors=factors))
    if isinstance(points, Design):
        points, weights = points.points, points.weights if weights is None else weights
    if not (isinstance(points, Tensor) and points.is_floating_point()):
        points = as_tensor(points, "the points")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or len(points) == 0:
        raise InputError(f"points must have shape (n, d), not {tuple(points.shape)}")
    shares = as_weights(weights, len(points))
    if isinstance(weights, Tensor) and weights.requires_grad:
        shares = weights / weights.sum()
    features = as_features(_call_in_dtype(model, points), points)
    check_finite(features, points, Factors(default_names(points.shape[1])))
    return moments(features, shares.to(features))


def _is_named(points: Any, factors: Factors) -> bool:
    """Say whether `points` have names to match with a model's, which may be mere placeholders."""
    if isinstance(points, Design):
        return set(points.factors.names) == set(factors.names)
    if is_pandas(points, "DataFrame") and factors.names == default_names(len(factors.names)):
        return bool(set(points.columns) & set(factors.names))
    return is_table(points)


def _call_in_dtype(model: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Call `model`, lending a module's parameters the dtype of the points for this call only."""
    if isinstance(model, nn.Module) and any(p.dtype != points.dtype for p in model.parameters()):
        tensors = {**dict(model.named_parameters()), **dict(model.named_buffers())}
        cast = {k: t.to(points.dtype) for k, t in tensors.items() if t.is_floating_point()}
        return torch.func.functional_call(model, cast, (points,))
    return model(points)


def as_features(output: Any, points: Tensor) -> Tensor:
    """Check a model's output for (n, d) `points`, and return it as (n, r, m)."""
    if isinstance(output, np.ndarray):
        output = torch.from_numpy(output.astype(np.float64)).to(points.device)
    if not isinstance(output, Tensor):
        raise ModelError(f"the model must return a tensor, not {type(output).__name__}")
    if output.ndim not in (2, 3) or len(output) != len(points) or 0 in output.shape[1:]:
        raise ModelError(
            f"for points of shape {tuple(points.shape)} the model returned shape "
            f"{tuple(output.shape)}; it must return (n, m), or (n, r, m) for r responses"
        )
    return (output[:, None] if output.ndim == 2 else output).to(points.dtype)


def check_finite(features: Tensor, points: Tensor, factors: Factors, context: str = "") -> None:
    """Refuse (n, r, m) `features` that are not finite, saying where."""
    if not features.isfinite().all():
        row = int((~torch.isfinite(features)).flatten(1).any(1).long().argmax())
        kind = "NaN" if features[row].isnan().any() else "infinite"
        raise ModelError(
            f"the model is {kind} at {factors.describe(points[row].tolist())}{context}. Keep the "
            "space away from there, or change the model"
            + ". A limit, as of 0/0, can be given with where(...)"
            * (kind == "NaN")
        )


def moments(features: Tensor, weights: Tensor) -> Tensor:
    """Return M, (..., m, m), from features (..., n, r, m) and weights (..., n)."""
    if weights.shape[-1] > (step := _block_of(features)):
        blocks = zip(features.split(step, -3), weights.split(step, -1), strict=True)
        return functools.reduce(torch.add, itertools.starmap(moments, blocks))
    return (features * weights[..., None, None]).flatten(-3, -2).mT @ features.flatten(-3, -2)


def _block_of(features: Tensor) -> int:
    """Return the points whose temporaries stay in the cache, which halves the time of a pass."""
    return max(
        _BLOCK_POINTS, _BLOCK_ENTRIES // max(1, features.numel() // max(1, features.shape[-3]))
    )


def moment_root(features: Tensor, weights: Tensor, extra: Tensor | None = None) -> Tensor:
    """Return the triangular R with R^T R = M. It keeps the digits that forming M would lose.

    `extra` holds more features, each of weight 1.
    """
    rows = (features * weights.sqrt()[..., None, None]).flatten(-3, -2)
    if extra is not None and extra.numel():
        rows = torch.cat([rows, extra.flatten(-3, -2)], -2)
    missing = max(0, rows.shape[-1] - rows.shape[-2])
    return torch.linalg.qr(nn.functional.pad(rows, (0, 0, 0, missing)), mode="r").R


def sensitivity(features: Tensor, matrix: Tensor) -> Tensor:
    """Return psi = f^T H f, (n,), summed over the k scenarios of (k, n, r, m) and (k, m, m)."""
    if features.shape[1] > (step := _block_of(features)):
        return torch.cat([sensitivity(block, matrix) for block in features.split(step, 1)])
    rows = features.flatten(1, 2)
    terms = (rows @ matrix).mul_(rows)
    terms = terms[0] if len(terms) == 1 else terms.sum(0)
    return row_sums(terms.view(features.shape[1], math.prod(features.shape[2:])))
