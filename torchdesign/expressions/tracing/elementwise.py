"""Torch's operations on single numbers, as trees. Arguments are in the order of torch's own."""

import functools
import math
from collections.abc import Callable

from ..algebra import add, call, exactly, negative, over, square, subtract, times, where
from ..operations import Node


def truncated(a: Node) -> Node:
    """Return `a` rounded toward zero."""
    return where(call("Lt", a, 0.0), _ceiling(a), call("Floor", a))


def _ceiling(a: Node) -> Node:
    return negative(call("Floor", negative(a)))


def _divided(a: Node, b: Node, rounding: str | None = None) -> Node:
    if rounding == "floor":
        return call("Quotient", a, b)
    return truncated(call("Div", a, b)) if rounding == "trunc" else call("Div", a, b)


def _fmod(a: Node, b: Node) -> Node:
    """Return what is left of `a` after division, with the sign of `a`."""
    size = call("abs", b)
    below, above = negative(call("Remainder", negative(a), size)), call("Remainder", a, size)
    return where(call("Lt", a, 0.0), below, above)


def _xlogy(a: Node, b: Node) -> Node:
    """Return a log b, which is 0 at a = 0 even where the logarithm is undefined."""
    is_void = call("And", call("Eq", a, 0.0), call("LtE", b, 0.0))
    return times(a, call("log", where(is_void, 1.0, b)))


def _clamped(a: Node, low: Node | None = None, high: Node | None = None) -> Node:
    """At a limit itself torch gives `a` its whole slope, which min and max would halve."""
    a = a if low is None else where(exactly("Lt", a, low), low, a)
    return a if high is None else where(exactly("Gt", a, high), high, a)


def _hardtanh(a: Node, low: Node, high: Node) -> Node:
    return where(exactly("LtE", a, low), low, where(exactly("GtE", a, high), high, a))


def _softplus(a: Node, beta: Node = 1.0, threshold: Node = math.inf) -> Node:
    smooth = over(call("LogAddExp", times(beta, a), 0.0), beta)
    if threshold == math.inf:
        return smooth
    return where(exactly("Gt", times(beta, a), threshold), a, smooth)


def _lerp(a: Node, b: Node, share: Node) -> Node:
    """Unlike a + share (b - a), this keeps a small `b` beside a large `a` at a share of 1."""
    return add(times(subtract(1.0, share), a), times(share, b))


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
    **{name: name for name in [*_SAME.split(), "sigmoid", "lgamma"]},
    **{"logical_and": "And", "logical_or": "Or", "logical_not": "Not"},
    **{"minimum": "min", "maximum": "max", "floor": "Floor", "asinh": "Asinh"},
    **{"pow": "Pow", "hypot": "Hypot", "logaddexp": "LogAddExp", "sign": "Sign", "sgn": "Sign"},
}

COMPARISONS = {"eq": "Eq", "ne": "NotEq", "lt": "Lt", "le": "LtE", "gt": "Gt", "ge": "GtE"}

ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(exactly, ours) for name, ours in COMPARISONS.items()},
    **{name: functools.partial(call, ours) for name, ours in _RENAMED.items()},
    "add": lambda a, b, alpha: add(a, times(alpha, b)),
    "sub": lambda a, b, alpha: subtract(a, times(alpha, b)),
    "rsub": lambda a, b, alpha: subtract(b, times(alpha, a)),
    "mul": times,
    "div": _divided,
    "neg": negative,
    "floor_divide": lambda a, b: _divided(a, b, "floor"),
    "remainder": functools.partial(call, "Remainder"),
    "fmod": _fmod,
    "reciprocal": lambda a: over(1.0, a),
    "rsqrt": lambda a: over(1.0, call("sqrt", a)),
    "exp2": lambda a: call("Pow", 2.0, a),
    "erfc": lambda a: times(2.0, call("normal_cdf", times(-math.sqrt(2), a))),
    "special_log_ndtr": functools.partial(call, "LogNormalCdf"),
    "atanh": lambda a: times(0.5, subtract(call("log1p", a), call("log1p", negative(a)))),
    "xlogy": _xlogy,
    "logit": _logit,
    "lerp": _lerp,
    "addcmul": lambda a, b, c, value: add(a, times(value, times(b, c))),
    "addcdiv": lambda a, b, c, value: add(a, times(value, over(b, c))),
    "ceil": _ceiling,
    "trunc": truncated,
    "frac": lambda a: subtract(a, truncated(a)),
    "clamp": _clamped,
    "clamp_min": _clamped,
    "clamp_max": lambda a, high: _clamped(a, None, high),
    "hardtanh": _hardtanh,
    "where": where,
    "masked_fill": lambda a, mask, value: where(mask, value, a),
    "fill": lambda a, value: value,
    "zero": lambda a: 0.0,
    "heaviside": lambda a, tie: where(call("Eq", a, 0.0), tie, call("Gt", a, 0.0)),
    "logical_xor": lambda a, b: call("NotEq", call("Not", a), call("Not", b)),
    "relu": lambda a: where(call("Gt", a, 0.0), a, 0.0),
    "leaky_relu": lambda a, slope: where(call("Gt", a, 0.0), a, times(slope, a)),
    "threshold": lambda a, edge, value: where(exactly("Gt", a, edge), a, value),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda a: negative(_softplus(negative(a))),
    "elu": _elu,
    "gelu": _gelu,
    "silu": lambda a: times(a, call("sigmoid", a)),
    "mish": lambda a: times(a, call("tanh", _softplus(a))),
    "tanh_backward": lambda seed, y: times(seed, subtract(1.0, square(y))),
    "sigmoid_backward": lambda seed, y: times(seed, times(y, subtract(1.0, y))),
    "threshold_backward": lambda seed, a, edge: where(exactly("Gt", a, edge), seed, 0.0),
}
