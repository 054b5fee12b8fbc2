"""Turning users' numbers into tensors, and small helpers shared by every layer."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import InputError

CPU = torch.device("cpu")
EPSILON = torch.finfo(torch.float64).eps
# A floor for divisors: its square is still a normal float64.
TINY = 1e-150
# Entries in one temporary tensor (32 MB): enough for BLAS, and small beside any machine's memory.
CHUNK = 2**22


def as_tensor(values: Any, what: str) -> Tensor:
    """Return a finite float64 CPU copy of `values`; `what` names them in errors."""
    if isinstance(values, Tensor):
        tensor = values.detach().to(CPU, torch.float64).clone()
    else:
        try:
            if isinstance(values, list | tuple):
                values = [v.tolist() if isinstance(v, Tensor) else v for v in values]
            tensor = torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{what} must be numbers in a regular array ({error})") from None
    if not torch.isfinite(tensor).all():
        where = (~torch.isfinite(tensor)).nonzero()[0].tolist()
        raise InputError(f"{what} must be finite" + (f", but entry {where} is not" * bool(where)))
    return tensor


def as_number(value: Any, what: str) -> float:
    """Return `value` as one finite float."""
    tensor = as_tensor(value, what)
    if tensor.numel() != 1:
        raise InputError(f"{what} must be a single number, not {value!r}")
    return tensor.item()


def as_count(value: Any, what: str, least: int = 1) -> int:
    """Return `value` as an integer that is at least `least`."""
    number = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    whole = isinstance(number, numbers.Real) and math.isfinite(number) and number % 1 == 0
    if isinstance(number, bool) or not whole or number < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def as_weights(values: Any, count: int, what: str = "weights") -> Tensor:
    """Return `count` nonnegative weights scaled to sum to 1; `None` means equal weights."""
    weights = as_tensor([1.0] * count if values is None else values, what)
    if weights.shape != (count,):
        raise InputError(f"expected {count} {what}, but got shape {tuple(weights.shape)}")
    if (weights < 0).any() or weights.sum() <= 0:
        raise InputError(f"{what} must not be negative, nor all zero")
    return weights / weights.sum()


def identity(size: int, like: Tensor) -> Tensor:
    """Return the identity matrix with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def indices(count: int, like: Tensor) -> Tensor:
    """Return 0, ..., count - 1 on the device of `like`."""
    return torch.arange(count, device=like.device)


def row_sums(tensor: Tensor) -> Tensor:
    """Sum over the last axis. For a short one, a product is ten times faster than `sum`."""
    return tensor @ tensor.new_ones(tensor.shape[-1])


def in_chunks(
    function: Callable[[Tensor], Tensor], rows: Tensor, width: int, dim: int = 0
) -> Tensor:
    """Apply `function` to blocks of `rows`, each row costing `width` entries; join along `dim`."""
    size = max(1, CHUNK // max(width, 1))
    if len(rows) <= size:
        return function(rows)
    return torch.cat([function(block) for block in rows.split(size)], dim)


def distinct(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows in lexicographic order, and the index of each row among them."""
    array = rows.detach().cpu().numpy()
    order = np.lexsort(array.T[::-1])
    first = np.ones(len(array), dtype=bool)
    first[1:] = (array[order[1:]] != array[order[:-1]]).any(1)
    inverse = np.empty_like(order)
    inverse[order] = first.cumsum() - 1
    return rows[torch.from_numpy(order[first])], torch.from_numpy(inverse).to(rows.device)


def row_gradient(output: Tensor, points: Tensor, weights: Tensor | None = None) -> Tensor:
    """Differentiate rows that depend on one point each; undefined entries become zero.

    A derivative can be undefined where the function is not, as for x^h at x = 0.
    """
    if not output.requires_grad:
        return torch.zeros_like(points)
    weights = torch.ones_like(output) if weights is None else weights
    (gradient,) = torch.autograd.grad(output, points, weights, allow_unused=True)
    return torch.zeros_like(points) if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)


@contextmanager
def own_grad_mode() -> Iterator[None]:
    """Run with gradients off but available, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield
