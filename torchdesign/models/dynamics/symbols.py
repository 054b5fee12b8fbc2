"""Trees as expressions of CasADi, which differentiates them and runs them without Python."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...expressions.operations import DECIMALS, FLOOR_SHIFT, Call, Node

Symbol = Any

# Stirling's series is exact to rounding once its argument has been raised by this much.
_SHIFT = 12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# Below this, 1 + erf loses digits, and a continued fraction of so many terms is exact to rounding.
_NORMAL_TAIL, _FRACTION_TERMS = -3, 60


def _power(base: Symbol, exponent: Symbol) -> Symbol:
    """Raise to a power, with finite derivatives at a base that is zero, or below it by an error."""
    if exponent.is_constant() and float(exponent) % 1 == 0:
        return base**exponent
    is_whole = exponent == ca.floor(exponent)
    sign = 1 - 2 * ca.fabs(ca.fmod(ca.floor(exponent), 2))
    at_zero = ca.if_else(exponent == 1, base, ca.if_else(exponent < 0, math.inf, exponent == 0))
    below = ca.if_else(ca.logic_and(is_whole, base < 0), sign * (-base) ** exponent, at_zero)
    return ca.if_else(base > 0, base**exponent, below)


def _equal(a: Symbol, b: Symbol) -> Symbol:
    return ca.logic_or(a == b, ca.fabs(a - b) < 10.0**-DECIMALS * (ca.fabs(a) + ca.fabs(b)))


def _floor(a: Symbol) -> Symbol:
    return ca.floor(a + FLOOR_SHIFT)


def _remainder(a: Symbol, b: Symbol) -> Symbol:
    rest = ca.fmod(a, b)
    return ca.if_else(ca.sign(rest) * ca.sign(b) < 0, rest + b, rest)


def _quotient(a: Symbol, b: Symbol) -> Symbol:
    """Return a // b. The floor of a / b can be one more, since that division is rounded."""
    return ca.floor((a - _remainder(a, b)) / b + 0.5)


def _log_add_exp(a: Symbol, b: Symbol) -> Symbol:
    larger, smaller = ca.if_else(a > b, a, b), ca.if_else(a > b, b, a)
    return larger + ca.log1p(ca.exp(smaller - larger))


def _sigmoid(a: Symbol) -> Symbol:
    return ca.if_else(a > 0, 1 / (1 + ca.exp(-a)), ca.exp(a) / (1 + ca.exp(a)))


def _tanh(a: Symbol) -> Symbol:
    """CasADi's own slope is 1 - tanh^2, which has no digits left in the tails."""
    small = ca.exp(-2 * ca.fabs(a))
    return ca.if_else(ca.fabs(a) < 1, ca.tanh(a), ca.sign(a) * (1 - 2 * small / (1 + small)))


def _log_normal_tail(a: Symbol) -> Symbol:
    """Return the logarithm of the normal distribution function, by Laplace's continued fraction."""
    fraction = functools.reduce(lambda rest, k: k / (rest - a), range(_FRACTION_TERMS, 0, -1), 0)
    return -(a**2) / 2 - ca.log(math.sqrt(2 * math.pi) * (fraction - a))


def _normal_cdf(a: Symbol) -> Symbol:
    middle = (1 + ca.erf(a / math.sqrt(2))) / 2
    return ca.if_else(a < _NORMAL_TAIL, ca.exp(_log_normal_tail(a)), middle)


def _log_normal_cdf(a: Symbol) -> Symbol:
    upper = ca.log1p(-_normal_cdf(-a))
    return ca.if_else(a < _NORMAL_TAIL, _log_normal_tail(a), upper)


def _log_gamma(a: Symbol) -> Symbol:
    """Return log |Gamma(a)|; below zero, by Euler's reflection formula."""
    positive = ca.if_else(a < 0, 1 - a, a)
    x = positive + _SHIFT
    series = sum(term * (1 / x) ** (2 * k + 1) for k, term in enumerate(_STIRLING))
    lowered = sum(ca.log(positive + k) for k in range(_SHIFT))
    value = (x - 0.5) * ca.log(x) - x + math.log(2 * math.pi) / 2 + series - lowered
    return ca.if_else(a < 0, ca.log(math.pi / ca.fabs(ca.sin(math.pi * a))) - value, value)


_SAME = "exp expm1 log log1p log10 sqrt sin cos tan asin acos atan sinh cosh erf"
_OPERATIONS: dict[str, Callable[..., Symbol]] = {
    **{name: getattr(ca, name) for name in _SAME.split()},
    **{"Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv},
    **{"USub": operator.neg, "UAdd": lambda a: a, "Pow": _power, "pow": _power, "ln": ca.log},
    **{"abs": ca.fabs, "Sign": ca.sign, "min": ca.fmin, "max": ca.fmax, "floor": _floor},
    **{"sigmoid": _sigmoid, "expit": _sigmoid, "normal_cdf": _normal_cdf, "lgamma": _log_gamma},
    **dict.fromkeys(["Mod", "mod"], lambda a, b: a - b * _floor(a / b)),
    "log2": lambda a: ca.log(a) / math.log(2),
    "tanh": _tanh,
    "Floor": ca.floor,
    "Quotient": _quotient,
    "Remainder": _remainder,
    "Asinh": ca.asinh,
    "Hypot": ca.hypot,
    "LogAddExp": _log_add_exp,
    "LogNormalCdf": _log_normal_cdf,
    "LogBase": lambda a: ca.if_else(a > 0, ca.log(a), 0),
    "Digamma": lambda a: ca.substitute(ca.jacobian(_log_gamma(x := ca.SX.sym("x")), x), x, a),
    "logit": lambda a: ca.log(a / (1 - a)),
    "where": lambda test, a, b: ca.if_else(test != 0, a, b),
    "Gate": lambda test, a: a,
    "Eq": _equal,
    "NotEq": lambda a, b: ca.logic_not(_equal(a, b)),
    "Lt": lambda a, b: ca.logic_and(a < b, ca.logic_not(_equal(a, b))),
    "LtE": lambda a, b: ca.logic_or(a < b, _equal(a, b)),
    "Gt": lambda a, b: ca.logic_and(a > b, ca.logic_not(_equal(a, b))),
    "GtE": lambda a, b: ca.logic_or(a > b, _equal(a, b)),
    "And": lambda a, b: ca.logic_and(a != 0, b != 0),
    "Or": lambda a, b: ca.logic_or(a != 0, b != 0),
    "Not": lambda a: a == 0,
}


def translator(symbols: Mapping[str, Symbol]) -> Callable[[Sequence[Node]], Symbol]:
    """Return the function from trees in these `symbols` to a column of expressions."""

    @functools.cache
    def of(node: Node) -> Symbol:
        if isinstance(node, Call):
            return _OPERATIONS[node.operation](*map(of, node.arguments))
        return symbols[node] if isinstance(node, str) else ca.SX(node)

    return lambda trees: ca.vertcat(ca.SX(0, 1), *map(of, trees))


class Compiled:
    """A function of fixed arrays: fill `arguments`, `run`, and read the flat `result`.

    An ordinary call of CasADi takes twenty times as long.
    """

    def __init__(self, arguments: Sequence[Symbol], result: Symbol, count: int = 1) -> None:
        """With `count`, the first argument and the result have that many rows."""
        function = ca.Function("f", list(arguments), [ca.densify(ca.vec(ca.cse(result)))])
        if count > 1:
            function = function.map("rows", "serial", count, list(range(1, len(arguments))), [])
        self.arguments = [np.zeros(function.nnz_in(i)) for i in range(len(arguments))]
        self.result = np.zeros(function.nnz_out(0))
        self._buffer, self.run = function.buffer()
        for position, array in enumerate(self.arguments):
            self._buffer.set_arg(position, array.data)
        self._buffer.set_res(0, self.result.data)

    def __call__(self, *values: Any) -> np.ndarray:
        """Return a copy of the result for these arguments."""
        for array, value in zip(self.arguments, values, strict=True):
            array[:] = value
        self.run()
        return self.result.copy()
