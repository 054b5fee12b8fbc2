"""Derivatives of an expression's tree, as trees. They cost a fraction of a backward pass."""

import functools
import math
from collections.abc import Callable

import torch

from ..tensors import CPU
from .operations import CONDITIONS, OPERATIONS, Call, Node


def _call(operation: str, *arguments: Node) -> Node:
    if all(isinstance(argument, float) for argument in arguments):
        numbers = (torch.tensor(a, dtype=torch.float64, device=CPU) for a in arguments)
        return float(OPERATIONS[operation](*numbers))
    return Call(operation, arguments)


def _add(a: Node, b: Node) -> Node:
    return b if a == 0.0 else a if b == 0.0 else _call("Add", a, b)


def _negative(a: Node) -> Node:
    return a.arguments[0] if isinstance(a, Call) and a.operation == "USub" else _call("USub", a)


def _subtract(a: Node, b: Node) -> Node:
    return a if b == 0.0 else _negative(b) if a == 0.0 else _call("Sub", a, b)


def _times(a: Node, b: Node) -> Node:
    if a == 0.0 or b == 0.0:
        return 0.0
    return b if a == 1.0 else a if b == 1.0 else _call("Mult", a, b)


def _over(a: Node, b: Node) -> Node:
    return 0.0 if a == 0.0 else _call("Div", a, b)


def _square(a: Node) -> Node:
    return _call("Mult", a, a)


def _bell(a: Node, height: float, rate: float) -> Node:
    return _times(height, _call("exp", _times(-rate, _square(a))))


def _logistic_slope(a: Node, y: Node) -> Node:
    # The second factor is not 1 - y, which has no digits left in the upper tail.
    return _times(y, _call("sigmoid", _negative(a)))


# The slope of each function of one argument, from that argument and the function's value.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "floor": lambda a, y: 0.0,
    "UAdd": lambda a, y: 1.0,
    "exp": lambda a, y: y,
    "expm1": lambda a, y: _call("exp", a),
    "log": lambda a, y: _over(1.0, a),
    "ln": lambda a, y: _over(1.0, a),
    "log1p": lambda a, y: _over(1.0, _add(1.0, a)),
    "log2": lambda a, y: _over(1 / math.log(2), a),
    "log10": lambda a, y: _over(1 / math.log(10), a),
    "sqrt": lambda a, y: _over(0.5, y),
    "abs": lambda a, y: _call("Sign", a),
    "sin": lambda a, y: _call("cos", a),
    "cos": lambda a, y: _negative(_call("sin", a)),
    "tan": lambda a, y: _add(1.0, _square(y)),
    "asin": lambda a, y: _over(1.0, _call("sqrt", _subtract(1.0, _square(a)))),
    "acos": lambda a, y: _over(-1.0, _call("sqrt", _subtract(1.0, _square(a)))),
    "atan": lambda a, y: _over(1.0, _add(1.0, _square(a))),
    "sinh": lambda a, y: _call("cosh", a),
    "cosh": lambda a, y: _call("sinh", a),
    "tanh": lambda a, y: _times(
        4.0, _logistic_slope(_times(2.0, a), _call("sigmoid", _times(2.0, a)))
    ),
    "erf": lambda a, y: _bell(a, 2 / math.sqrt(math.pi), 1.0),
    "normal_cdf": lambda a, y: _bell(a, 1 / math.sqrt(2 * math.pi), 0.5),
    "sigmoid": _logistic_slope,
    "expit": _logistic_slope,
    "logit": lambda a, y: _over(1.0, _times(a, _subtract(1.0, a))),
}


def derivative(tree: Node, name: str) -> Node:
    """Return the derivative of `tree` in the variable `name`. At a kink it is the mean slope."""

    @functools.cache
    def of(node: Node) -> Node:
        if not isinstance(node, Call):
            return float(node == name)
        if node.operation in CONDITIONS:
            return 0.0
        if node.operation in ("where", "Gate"):
            test, *branches = node.arguments
            slopes = [of(branch) for branch in branches]
            return slopes[0] if slopes[0] == slopes[-1] else Call("where", (test, *slopes))
        inner = [of(argument) for argument in node.arguments]
        return 0.0 if all(slope == 0.0 for slope in inner) else _chain(node, *inner)

    return of(tree)


def _chain(y: Call, da: Node, db: Node = 0.0) -> Node:
    a, b = y.arguments[0], y.arguments[-1]
    match y.operation:
        case "USub":
            return _negative(da)
        case "Add":
            return _add(da, db)
        case "Sub":
            return _subtract(da, db)
        case "Mult":
            return _add(_times(da, b), _times(a, db))
        case "Div":
            return _over(_subtract(da, _times(y, db)), b)
        case "Pow" | "pow":
            lower = a if b == 2.0 else _call("Pow", a, _subtract(b, 1.0))
            through_exponent = 0.0 if db == 0.0 else _times(_times(y, _call("LogBase", a)), db)
            return _add(_times(_times(b, lower), da), through_exponent)
        case "Mod" | "mod":
            return _subtract(da, _times(_call("floor", _over(a, b)), db))
        case "min" | "max":
            # The share of the first argument is 1 where it is taken, and a half at a tie.
            side = _call("Sign", _subtract(a, b) if y.operation == "max" else _subtract(b, a))
            share = _times(0.5, _add(1.0, side))
            return _add(_times(share, da), _times(_subtract(1.0, share), db))
    return _times(_SLOPES[y.operation](a, y), da)
