"""Torch's operations along axes, on arrays of trees. Arguments are in the order of torch's own."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..algebra import add, call, exactly, fold, over, square, subtract, times, where
from ..operations import Node

Join = Callable[[Node, Node], Node]


def each(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    """Apply `function` to the entries of arrays, or single values, that broadcast."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _reduced(join: Join, a: np.ndarray, axes: Any = None, *_: Any) -> np.ndarray:
    """Join along `axes`, which stay with length 1. The caller knows the final shape."""
    chosen = range(a.ndim) if axes is None or np.size(axes) == 0 else np.atleast_1d(axes)
    for axis in chosen if a.ndim else ():
        parts: list[Any] = np.split(a, a.shape[int(axis)], int(axis))
        a = fold(functools.partial(each, join), parts)  # type: ignore[arg-type, assignment]
    return a


_sum = functools.partial(_reduced, add)


def _mean(a: np.ndarray, axes: Any = None, *_: Any) -> np.ndarray:
    total = _sum(a, axes)
    return each(over, total, a.size / total.size)


def _norm(a: np.ndarray, order: float, axes: Any, *_: Any) -> np.ndarray:
    if order == 2:
        return each(call, "sqrt", _sum(each(square, a), axes))
    if order == 0:
        return _sum(each(call, "NotEq", a, 0.0), axes)
    if abs(order) == np.inf:
        extreme = functools.partial(call, "max" if order > 0 else "min")
        return _reduced(extreme, each(call, "abs", a), axes)
    powers = each(call, "Pow", each(call, "abs", a), order)
    return each(call, "Pow", _sum(powers, axes), 1 / order)


_log_sum = functools.partial(_reduced, functools.partial(call, "LogAddExp"))


def _log_softmax(a: np.ndarray, axis: float, *_: Any) -> np.ndarray:
    return each(subtract, a, _log_sum(a, axis))


def _running(join: Join, a: np.ndarray, axis: float, *_: Any) -> np.ndarray:
    return np.frompyfunc(join, 2, 1).accumulate(np.atleast_1d(a), int(axis))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = np.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    return _sum(each(times, a[..., None], b[..., None, :, :]), -2)[..., 0, :]


def _affine(c: np.ndarray, a: np.ndarray, b: np.ndarray, beta: float, alpha: float) -> np.ndarray:
    product = _product(a, b)[..., 0] if b.ndim == 1 else _product(a, b)
    return each(add, each(times, beta, c), each(times, alpha, product))


def _rank(
    edges: np.ndarray, a: np.ndarray, _: Any, right: float, side: Any = None, *__: Any
) -> np.ndarray:
    """Count the sorted `edges` that lie below each entry. Each row may have edges of its own."""
    edges = edges[..., None, :] if edges.ndim > 1 else edges
    return _sum(each(exactly, "GtE" if right or side == "right" else "Gt", a[..., None], edges), -1)


def looked_up(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return `table[index]`, for indices that are trees themselves."""
    index = each(lambda i: where(call("Lt", i, 0.0), add(i, float(len(table))), i), index)
    index = index.reshape(index.shape + (1,) * (table.ndim - 1))

    def among(first: int, last: int) -> np.ndarray:
        if first == last:
            return table[first, ...]
        middle = (first + last) // 2
        is_early = each(call, "Lt", index, middle + 0.5)
        return each(where, is_early, among(first, middle), among(middle + 1, last))

    return each(lambda _, entry: entry, index, among(0, len(table) - 1))


_JOINS = {"amax": "max", "max": "max", "amin": "min", "min": "min", "any": "Or", "all": "And"}

REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{k: functools.partial(_reduced, functools.partial(call, v)) for k, v in _JOINS.items()},
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _product),
    **dict.fromkeys(["addmm", "addmv", "baddbmm"], _affine),
    "sum": _sum,
    "mean": _mean,
    "prod": functools.partial(_reduced, times),
    "cumsum": functools.partial(_running, add),
    "cumprod": functools.partial(_running, times),
    "linalg_vector_norm": _norm,
    "logsumexp": _log_sum,
    "_softmax": lambda *arguments: each(call, "exp", _log_softmax(*arguments)),
    "_log_softmax": _log_softmax,
    "searchsorted": _rank,
    "bucketize": lambda a, edges, *options: _rank(edges, a, *options),
}
