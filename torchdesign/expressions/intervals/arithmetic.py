"""The operations of text on intervals: arrays whose first axis holds the low and the high end.

Each result holds every value that the operation takes where it is defined. NaN stands for an end
that is unknown. Zero stays exact, since rounding is relative. Call with numpy's warnings off.
"""

import math
from collections.abc import Callable

import numpy as np

from ...runtime.tensors import EPSILON

Interval = np.ndarray

#: The relative errors assumed of numpy's elementary functions, and of scipy's special ones.
ELEMENTARY, SPECIAL = 8 * EPSILON, 1e-12
_DOWN_UP = np.array([-1.0, 1.0]).reshape(2, 1, 1)
_ROUNDING = EPSILON * _DOWN_UP
# Where the gamma function is least, and its logarithm there, rounded down.
_GAMMA_TURN, _GAMMA_LEAST = 1.4616321449683623, -0.12148629053585


def point(values: np.ndarray | float) -> Interval:
    """Return the intervals, (2, k, n), that hold exactly these numbers."""
    values = np.atleast_2d(values)
    return np.array([values, values])


def outward(ends: Interval, error: float = 0.0) -> Interval:
    """Widen freshly computed `ends` in place, by their rounding or by a relative `error`."""
    sizes = np.abs(ends)
    sizes *= error * _DOWN_UP if error else _ROUNDING
    ends += sizes
    return ends


def add(a: Interval, b: Interval) -> Interval:
    """Return a + b."""
    return outward(a + b)


def subtract(a: Interval, b: Interval) -> Interval:
    """Return a - b."""
    return outward(a - b[::-1])


def negative(a: Interval) -> Interval:
    """Return -a."""
    return -a[::-1]


def _hull(first: Interval, second: Interval) -> Interval:
    low, high = np.minimum(first, second), np.maximum(first, second)
    np.minimum(low[0], low[1], out=low[0])
    np.maximum(high[0], high[1], out=low[1])
    return low


def multiply(a: Interval, b: Interval) -> Interval:
    """Return a b."""
    for one, other in ((a, b), (b, a)):
        if one.size == 2 and (number := one.item(0)) == one.item(1):
            return outward(number * (other if number >= 0 else other[::-1]))
    return outward(_hull(a * b[0], a * b[1]))


def inverse(b: Interval) -> Interval:
    """Return 1 / b; an end at zero is approached from inside."""
    inverses = -_DOWN_UP / (0.0 - _DOWN_UP * b)
    is_void = (b[0] < 0) & (b[1] > 0) | (b[0] == b[1]) & (b[0] == 0)
    return outward(np.where(is_void, np.nan, inverses[::-1]))


def magnitude(a: Interval) -> Interval:
    """Return |a|."""
    low = np.maximum(np.maximum(a[0], -a[1]), 0)
    return np.array([low, np.maximum(-a[0], a[1])])


def square(a: Interval) -> Interval:
    """Return a^2."""
    return outward(np.square(magnitude(a)))


def _widened(ends: Interval, error: float = ELEMENTARY) -> Interval:
    """Round the values of a library's function, and keep an end that has overflowed a bound."""
    most = np.finfo(ends.dtype).max / 2
    np.minimum(ends[0], most, out=ends[0])
    np.maximum(ends[1], -most, out=ends[1])
    return outward(ends, error)


def whole_power(a: Interval, exponent: int) -> Interval:
    """Return a to a whole power."""
    if exponent < 0:
        return inverse(whole_power(a, -exponent))
    if exponent == 2:
        return square(a)
    return _widened((a if exponent % 2 else magnitude(a)) ** exponent)


def power(a: Interval, b: Interval) -> Interval:
    """Return a^b. A negative base counts where the exponent may be whole."""
    if a.min(initial=0) >= 0 and b.min(initial=1) > 0:
        # It then rises with the base, and with the exponent where the base is above 1.
        return _widened(np.abs(a) ** np.where(a < 1, b[::-1], b))
    is_signed = (a[0] < 0) & ~(np.floor(b[1]) < b[0])
    base = np.where(is_signed, magnitude(a), np.maximum(a, 0)) + 0.0
    ends = _widened(_hull(base ** b[0], base ** b[1]))
    if is_signed.any():
        is_whole = b[0] == b[1]
        is_odd = is_signed & is_whole & (b[0] % 2 == 1) & (b[0] > 0)
        ends[0] = np.where(is_signed & ~(is_whole & (b[0] % 2 == 0)), -ends[1], ends[0])
        ends = np.where(is_odd, _widened(a ** b[0]), ends)
    # numpy takes 1 to any power, and anything to the power 0, as 1 even if it is NaN.
    return ends + np.where(
        np.isnan(a[0]) | np.isnan(a[1]) | np.isnan(b[0]) | np.isnan(b[1]), np.nan, 0
    )


def _rising(
    function: Callable[[np.ndarray], np.ndarray], low: float = -np.inf, high: float = np.inf
) -> Callable[[Interval], Interval]:
    is_whole = low == -np.inf
    return lambda a: _widened(function(a if is_whole else np.clip(a, low, high)))


def _special(name: str, *arguments: int) -> Callable[[Interval], Interval]:
    """Return a rising function of scipy, which computes in double precision."""

    def enclose(a: Interval) -> Interval:
        from scipy import special

        ends = a if a.dtype == np.float64 else outward(a.astype(np.float64), 2 * EPSILON)
        return _widened(getattr(special, name)(*arguments, ends), SPECIAL).astype(a.dtype)

    return enclose


def _sigmoid(a: np.ndarray) -> np.ndarray:
    small = np.exp(-np.abs(a))
    return np.where(a > 0, 1, small) / (1 + small)


def _reaches(a: Interval, phase: float, period: float) -> np.ndarray:
    """Say where `a` may hold `phase` plus a multiple of `period`."""
    turns = (a - phase) / period
    turns += (np.abs(turns) + 1) * 8 * _ROUNDING
    return ~(np.floor(turns[1]) < turns[0])


def _wave(
    function: Callable[[np.ndarray], np.ndarray], top: float
) -> Callable[[Interval], Interval]:
    def enclose(a: Interval) -> Interval:
        values = function(a)
        ends = outward(np.array([np.minimum(*values), np.maximum(*values)]), ELEMENTARY)
        turns = [_reaches(a, phase, 2 * math.pi) for phase in (top + math.pi, top)]
        return np.where(turns, _DOWN_UP, ends)

    return enclose


def _positive(a: Interval) -> Interval:
    return np.where(a[0] > 0, a, np.nan)


def _log_gamma(a: Interval) -> Interval:
    from scipy import special

    a = outward(_positive(a).astype(np.float64), 2 * EPSILON)
    values = special.gammaln(a)
    low = np.where((a[0] < _GAMMA_TURN) & (a[1] > _GAMMA_TURN), _GAMMA_LEAST, np.minimum(*values))
    return outward(np.array([low, np.maximum(*values)]), SPECIAL) + SPECIAL * _DOWN_UP


def _log_of_base(a: Interval) -> Interval:
    """Return the logarithm, which is taken as 0 at 0."""
    ends = log(a)
    if a.min(initial=1) > 0:
        return ends
    ends[1] = np.where(a[0] <= 0, np.maximum(ends[1], 0), ends[1])
    return np.where((a[0] == 0) & (a[1] == 0), 0, ends)


def _power_log(a: Interval, b: Interval, powers: Interval, logs: Interval) -> Interval:
    """Return a^b log a, given both factors. It falls from 0 at a = 0 until b log a = -1."""
    ends = multiply(powers, logs)
    if not (a[0] <= 0).any():
        return ends
    top = np.log(a[1])
    lowest = powers[1] * top * (1 + 2 * ELEMENTARY)
    is_falling = (a[0] <= 0) & (a[1] > 0) & (b[0] > 0) & (b[0] * top < -2)
    return np.where(is_falling & ~np.isnan(b[1]), np.array([lowest, np.zeros_like(lowest)]), ends)


def _hypot(a: Interval, b: Interval) -> Interval:
    return _widened(np.hypot(magnitude(a), magnitude(b)))


def _log_add_exp(a: Interval, b: Interval) -> Interval:
    """Return log(e^a + e^b). It rises with both, so each end comes from the same ends of those."""
    larger = np.maximum(a, b)
    gap = outward(np.minimum(a, b) - larger)
    return add(larger, _widened(np.log1p(exp(gap))))


exp, log = _rising(np.exp), _rising(np.log, 0)
_RISING = {"expm1": np.expm1, "sinh": np.sinh, "tanh": np.tanh, "atan": np.arctan}

#: The operations that have no jumps and no kinks.
SMOOTH: dict[str, Callable[..., Interval]] = {
    "Add": add,
    "Sub": subtract,
    "USub": negative,
    "Mult": multiply,
    "Inverse": inverse,
    "Pow": power,
    "exp": exp,
    "log": log,
    "LogBase": _log_of_base,
    "PowerLog": _power_log,
    "lgamma": _log_gamma,
    "Asinh": _rising(np.arcsinh),
    "Hypot": _hypot,
    "LogAddExp": _log_add_exp,
    **{name: _rising(function) for name, function in _RISING.items()},
    "sigmoid": lambda a: outward(_sigmoid(a), 2 * ELEMENTARY),
    "sqrt": _rising(np.sqrt, 0),
    "log1p": _rising(np.log1p, -1),
    "log2": _rising(np.log2, 0),
    "log10": _rising(np.log10, 0),
    "asin": _rising(np.arcsin, -1, 1),
    "acos": lambda a: _widened(np.arccos(np.clip(a[::-1], -1, 1))),
    "cosh": lambda a: _widened(np.cosh(magnitude(a))),
    "sin": _wave(np.sin, math.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": lambda a: np.where(_reaches(a, math.pi / 2, math.pi), np.nan, _widened(np.tan(a))),
    "logit": lambda a: subtract(log(a), _rising(np.log1p, -1)(negative(a))),
    "erf": _special("erf"),
    "normal_cdf": _special("ndtr"),
    "LogNormalCdf": _special("log_ndtr"),
    "Digamma": lambda a: _special("digamma")(_positive(a)) + SPECIAL * _DOWN_UP,
    "Trigamma": lambda a: _special("polygamma", 1)(_positive(a)[::-1].astype(np.float64)),
}
