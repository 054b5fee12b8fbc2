"""Derivatives of an expression's tree, as trees. They cost a fraction of a backward pass."""

import functools
import math
from collections.abc import Callable, Sequence

from .algebra import add, call, negative, over, square, subtract, times
from .operations import CONDITIONS, Call, Node


def _bell(a: Node, height: float, rate: float) -> Node:
    return times(height, call("exp", times(-rate, square(a))))


def _logistic_slope(a: Node, y: Node) -> Node:
    # The second factor is not 1 - y, which has no digits left in the upper tail.
    return times(y, call("sigmoid", negative(a)))


# The slope of each function of one argument, from that argument and the function's value.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "floor": lambda a, y: 0.0,
    "Floor": lambda a, y: 0.0,
    "Asinh": lambda a, y: over(1.0, call("cosh", y)),
    "UAdd": lambda a, y: 1.0,
    "exp": lambda a, y: y,
    "expm1": lambda a, y: call("exp", a),
    "log": lambda a, y: over(1.0, a),
    "ln": lambda a, y: over(1.0, a),
    "log1p": lambda a, y: over(1.0, add(1.0, a)),
    "log2": lambda a, y: over(1 / math.log(2), a),
    "log10": lambda a, y: over(1 / math.log(10), a),
    "sqrt": lambda a, y: over(0.5, y),
    "abs": lambda a, y: call("Sign", a),
    "sin": lambda a, y: call("cos", a),
    "cos": lambda a, y: negative(call("sin", a)),
    "tan": lambda a, y: add(1.0, square(y)),
    "asin": lambda a, y: over(1.0, call("sqrt", subtract(1.0, square(a)))),
    "acos": lambda a, y: over(-1.0, call("sqrt", subtract(1.0, square(a)))),
    "atan": lambda a, y: over(1.0, add(1.0, square(a))),
    "sinh": lambda a, y: call("cosh", a),
    "cosh": lambda a, y: call("sinh", a),
    "tanh": lambda a, y: times(4.0, _logistic_slope(times(2.0, a), call("sigmoid", times(2.0, a)))),
    "erf": lambda a, y: _bell(a, 2 / math.sqrt(math.pi), 1.0),
    "normal_cdf": lambda a, y: _bell(a, 1 / math.sqrt(2 * math.pi), 0.5),
    "sigmoid": _logistic_slope,
    "expit": _logistic_slope,
    "LogNormalCdf": lambda a, y: times(
        1 / math.sqrt(2 * math.pi), call("exp", subtract(times(-0.5, square(a)), y))
    ),
    "lgamma": lambda a, y: call("Digamma", a),
    "Digamma": lambda a, y: call("Trigamma", a),
    "Sign": lambda a, y: 0.0,
    "LogBase": lambda a, y: over(1.0, a),
    "logit": lambda a, y: over(1.0, times(a, subtract(1.0, a))),
}


def derivative(tree: Node, name: str) -> Node:
    """Return the derivative of `tree` in the variable `name`. At a kink it is the mean slope."""
    return derivatives([tree], name)[0]


def derivatives(trees: Sequence[Node], name: str) -> list[Node]:
    """Return the derivatives of trees that may share parts."""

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

    return [of(tree) for tree in trees]


def _chain(y: Call, da: Node, db: Node = 0.0) -> Node:
    a, b = y.arguments[0], y.arguments[-1]
    match y.operation:
        case "USub":
            return negative(da)
        case "Add":
            return add(da, db)
        case "Sub":
            return subtract(da, db)
        case "Mult" if a is b:
            return times(times(2.0, a), da)
        case "Mult":
            return add(times(da, b), times(a, db))
        case "Div":
            return over(subtract(da, times(y, db)), b)
        case "Pow" | "pow":
            lower = a if b == 2.0 else call("Pow", a, subtract(b, 1.0))
            through_exponent = 0.0 if db == 0.0 else times(times(y, call("LogBase", a)), db)
            return add(times(times(b, lower), da), through_exponent)
        case "Mod" | "mod":
            return subtract(da, times(call("floor", over(a, b)), db))
        case "Quotient":
            return 0.0
        case "Remainder":
            return subtract(da, times(call("Quotient", a, b), db))
        case "Hypot":
            return add(times(over(a, y), da), times(over(b, y), db))
        case "LogAddExp":
            first, second = call("sigmoid", subtract(a, b)), call("sigmoid", subtract(b, a))
            return add(times(first, da), times(second, db))
        case "min" | "max":
            # The share of the first argument is 1 where it is taken, and a half at a tie.
            side = call("Sign", subtract(a, b) if y.operation == "max" else subtract(b, a))
            share = times(0.5, add(1.0, side))
            return add(times(share, da), times(subtract(1.0, share), db))
    return times(_SLOPES[y.operation](a, y), da)
