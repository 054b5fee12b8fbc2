"""Turning users' numbers into tensors, and small helpers shared by every layer."""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError

CPU = torch.device("cpu")
EPSILON = torch.finfo(torch.float64).eps
# A floor for divisors: its square is still a normal float64.
TINY = 1e-150
# Entries in one temporary tensor (32 MB): enough for BLAS, and small beside any machine's memory.
CHUNK = 2**22
# An odd number with well mixed bits, for hashing.
_MIXER = 0x2545F4914F6CDD1D


def as_tensor(values: Any, what: str) -> Tensor:
    """Return a finite float64 CPU copy of `values`; `what` names them in errors."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        if values.is_complex():
            raise InputError(f"{what} must be real, not complex")
        tensor = values.to(torch.float64).clone()
    else:
        if getattr(getattr(values, "dtype", None), "kind", "f") in "cmM" or np.ma.is_masked(values):
            raise InputError(
                f"{what} must be real numbers: not complex, dates, durations or masked"
            )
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
    if tensor.numel() != 1 or isinstance(value, bool):
        raise InputError(f"{what} must be a single number, not {value!r}")
    return tensor.item()


def as_count(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an integer from `least` to `most`."""
    number: Any = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    is_real: bool = isinstance(number, numbers.Real)
    whole = is_real and abs(number) < math.inf and number % 1 == 0
    if isinstance(number, bool) or not whole or number < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    if number > most:
        raise InputError(f"{what} is {int(number):,}; the limit is {most:,}")
    return int(number)


def as_flag(value: Any, what: str) -> bool:
    """Return `value` as True or False. Text is refused, since "False" would count as true."""
    is_array = isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) != 1
    if is_array or isinstance(value, str) or value not in (None, 0, 1):
        raise InputError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def as_weights(values: Any, count: int, what: str = "weights") -> Tensor:
    """Return `count` nonnegative weights scaled to sum to 1; `None` means equal weights."""
    weights = as_tensor([1.0] * count if values is None else values, what)
    if weights.shape != (count,):
        raise InputError(f"expected {count} {what}, but got shape {tuple(weights.shape)}")
    if (weights < 0).any() or weights.sum() <= 0:
        raise InputError(f"{what} must not be negative, nor all zero")
    # Weights that were scaled before stay as they are, so that a saved design reads back exactly.
    return weights if abs(weights.sum() - 1) <= 8 * EPSILON else weights / weights.sum()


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


def row_keys(rows: Tensor) -> Tensor:
    """Hash the bits of each of (..., d) rows. Equal rows get equal keys, in any batch."""
    bits = (rows.detach() + 0.0).contiguous().view(torch.int64) + indices(rows.shape[-1], rows)
    for _ in range(2):
        bits = (bits ^ (bits >> 31)) * _MIXER
    return bits.sum(-1)


def weighted_total(output: Tensor, weights: Tensor | None) -> Tensor:
    """Return the sum to differentiate. Given weights, autograd would load sympy for a second."""
    with torch.enable_grad():
        return (output if weights is None else output * weights).sum()


def row_gradient(output: Tensor, points: Tensor, weights: Tensor | None = None) -> Tensor:
    """Differentiate rows that depend on one point each; undefined entries become zero.

    A derivative can be undefined where the function is not, as for x^h at x = 0.
    """
    if not output.requires_grad:
        return torch.zeros_like(points)
    (gradient,) = torch.autograd.grad(weighted_total(output, weights), points, allow_unused=True)
    return torch.zeros_like(points) if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)


def row_jacobian(output: Tensor, columns: Sequence[Tensor], keep_graph: bool) -> Tensor:
    """Return the (n, r, m) derivatives of (n, r) values in m `columns`, each row in its own."""
    live = [column for column in columns if column.requires_grad and output.requires_grad]
    rows = []
    for entry in output.unbind(1):
        found = iter(
            torch.autograd.grad(
                entry.sum(),
                live,
                retain_graph=True,
                create_graph=keep_graph,
                materialize_grads=True,
            )
            if live
            else ()
        )
        rows.append(
            torch.stack(
                [next(found) if live and c.requires_grad else torch.zeros_like(c) for c in columns],
                1,
            )
        )
    return torch.stack(rows, 1)


@contextmanager
def own_grad_mode() -> Iterator[None]:
    """Run with gradients off but available, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def outside_inference(cls: type) -> None:
    """Let a class's constructor make ordinary tensors under `torch.inference_mode` too.

    Autograd refuses tensors that were made in that mode, wherever they are used later.
    """
    construct = vars(cls).get("__init__")
    if construct is not None:

        @functools.wraps(construct)
        def ordinary(*arguments: Any, **keywords: Any) -> None:
            with own_grad_mode() if torch.is_inference_mode_enabled() else contextlib.nullcontext():
                construct(*arguments, **keywords)

        cls.__init__ = ordinary  # type: ignore[misc]


def require_float64(device: torch.device) -> torch.device:
    """Return `device`, if it can compute in double precision."""
    try:
        torch.zeros((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"the device {device} has no float64, which a bound on efficiency needs: keep the "
            "model and the points on the CPU"
        ) from error
    return device
