"""Torch's operations on single numbers, as trees. Arguments are in the order of torch's own."""

import functools
import math
from collections.abc import Callable

from ..text.algebra import add, call, exactly, negative, over, square, subtract, times, where
from ..text.operations import Node


def truncated(a: Node) -> Node:
    """Return `a` rounded toward zero."""
    return where(call("Lt", a, 0.0), _ceiling(a), call("floor", a))


def _ceiling(a: Node) -> Node:
    return negative(call("floor", negative(a)))


def _divided(a: Node, b: Node, rounding: str | None = None) -> Node:
    ratio = call("Div", a, b)
    return (
        ratio
        if rounding is None
        else call("floor", ratio)
        if rounding == "floor"
        else truncated(ratio)
    )


def _clamped(a: Node, low: Node | None = None, high: Node | None = None) -> Node:
    a = a if low is None else call("max", a, low)
    return a if high is None else call("min", a, high)


def _softplus(a: Node, beta: Node = 1.0, threshold: Node = math.inf) -> Node:
    smooth = over(call("log1p", call("exp", times(beta, a))), beta)
    return (
        smooth if threshold == math.inf else where(call("Gt", times(beta, a), threshold), a, smooth)
    )


def _elu(a: Node, alpha: Node, scale: Node = 1.0, inner: Node = 1.0) -> Node:
    return times(scale, where(call("Gt", a, 0.0), a, times(alpha, call("expm1", times(inner, a)))))


def _gelu(a: Node, approximate: str) -> Node:
    if approximate == "none":
        return times(a, call("normal_cdf", a))
    inner = times(math.sqrt(8 / math.pi), add(a, times(0.044715, call("Pow", a, 3.0))))
    return times(a, call("sigmoid", inner))


def _logit(a: Node, eps: Node | None) -> Node:
    return call("logit", a if eps is None else _clamped(a, eps, subtract(1.0, eps)))


_SAME = "exp expm1 log log1p log2 log10 sqrt abs sin cos tan asin acos atan sinh cosh tanh erf"
_RENAMED = {
    **{name: name for name in [*_SAME.split(), "sigmoid", "floor", "lgamma"]},
    **{"logical_and": "And", "logical_or": "Or", "logical_not": "Not"},
    **{"minimum": "min", "fmin": "min", "maximum": "max", "fmax": "max"},
    **{"pow": "Pow", "remainder": "Mod", "sign": "Sign", "sgn": "Sign"},
}

_TESTS = {"eq": "Eq", "ne": "NotEq", "lt": "Lt", "le": "LtE", "gt": "Gt", "ge": "GtE"}

ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(exactly, ours) for name, ours in _TESTS.items()},
    **{name: functools.partial(call, ours) for name, ours in _RENAMED.items()},
    "add": lambda a, b, alpha: add(a, times(alpha, b)),
    "sub": lambda a, b, alpha: subtract(a, times(alpha, b)),
    "rsub": lambda a, b, alpha: subtract(b, times(alpha, a)),
    "mul": times,
    "div": _divided,
    "neg": negative,
    "floor_divide": lambda a, b: _divided(a, b, "floor"),
    "fmod": lambda a, b: subtract(a, times(b, _divided(a, b, "trunc"))),
    "reciprocal": lambda a: over(1.0, a),
    "rsqrt": lambda a: over(1.0, call("sqrt", a)),
    "exp2": lambda a: call("Pow", 2.0, a),
    "erfc": lambda a: times(2.0, call("normal_cdf", times(-math.sqrt(2), a))),
    "special_log_ndtr": functools.partial(call, "LogNormalCdf"),
    "asinh": lambda a: call("log", add(a, call("sqrt", add(square(a), 1.0)))),
    "atanh": lambda a: times(0.5, subtract(call("log1p", a), call("log1p", negative(a)))),
    "hypot": lambda a, b: call("sqrt", add(square(a), square(b))),
    "xlogy": lambda a, b: times(a, call("log", where(call("Eq", a, 0.0), 1.0, b))),
    "logaddexp": lambda a, b: add(a, _softplus(subtract(b, a))),
    "logit": _logit,
    "lerp": lambda a, b, share: add(a, times(share, subtract(b, a))),
    "addcmul": lambda a, b, c, value: add(a, times(value, times(b, c))),
    "addcdiv": lambda a, b, c, value: add(a, times(value, over(b, c))),
    "ceil": _ceiling,
    "trunc": truncated,
    "frac": lambda a: subtract(a, truncated(a)),
    "clamp": _clamped,
    "clamp_min": _clamped,
    "clamp_max": lambda a, high: _clamped(a, None, high),
    "hardtanh": _clamped,
    "where": where,
    "masked_fill": lambda a, mask, value: where(mask, value, a),
    "fill": lambda a, value: value,
    "zero": lambda a: 0.0,
    "heaviside": lambda a, tie: where(call("Eq", a, 0.0), tie, call("Gt", a, 0.0)),
    "logical_xor": lambda a, b: call("NotEq", call("Not", a), call("Not", b)),
    "relu": lambda a: where(call("Gt", a, 0.0), a, 0.0),
    "leaky_relu": lambda a, slope: where(call("Gt", a, 0.0), a, times(slope, a)),
    "threshold": lambda a, edge, value: where(call("Gt", a, edge), a, value),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda a: call("log", call("sigmoid", a)),
    "elu": _elu,
    "gelu": _gelu,
    "silu": lambda a: times(a, call("sigmoid", a)),
    "mish": lambda a: times(a, call("tanh", _softplus(a))),
    "tanh_backward": lambda seed, y: times(seed, subtract(1.0, square(y))),
    "sigmoid_backward": lambda seed, y: times(seed, times(y, subtract(1.0, y))),
    "threshold_backward": lambda seed, a, edge: where(call("Gt", a, edge), seed, 0.0),
}
