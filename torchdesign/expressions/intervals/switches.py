"""Operations that jump. Each is a whole number that depends on a guard, and can be assumed."""

from collections.abc import Callable

import numpy as np

from ..operations import DECIMALS
from .arithmetic import Interval, magnitude

_EQUAL = 10.0**-DECIMALS
# Text shifts a number before its floor. The ends of an interval allow for a little less and more.
_FLOOR_SHIFT = _EQUAL * np.array([0.4, 0.6]).reshape(2, 1, 1)

FLOORS = ("floor", "Floor")
#: `Order(u, a, b)` is the sign of u = a - b, in which numbers that agree to 12 digits are equal.
SWITCHES = ("Sign", "Order", *FLOORS)


def tolerance(a: Interval, b: Interval) -> Interval:
    """Return the difference below which `a` and `b` count as equal."""
    return (magnitude(a) + magnitude(b)) * (_EQUAL * np.array([0.999, 1.001]).reshape(2, 1, 1))


def outcomes(
    operation: str, guard: Interval, *sides: Interval
) -> tuple[Interval, np.ndarray | float]:
    """Return the least and the greatest value of a switch, and how far a tie reaches."""
    if operation == "floor":
        return np.floor(guard + _FLOOR_SHIFT), _EQUAL
    if operation == "Floor":
        return np.floor(guard), 0.0
    least, most = tolerance(*sides) if sides else (0.0, 0.0)
    # Each comparison is false for NaN, which leaves both signs possible.
    low = (guard[0] > most).astype(guard.dtype) - ~(guard[0] >= -least)
    high = (~(guard[1] <= least)).astype(guard.dtype) - (guard[1] < -most)
    return np.array([low, high]), most


def guard_range(
    is_floor: np.ndarray, value: np.ndarray, tie: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return limits between which the guard lies, wherever its switch has this `value`."""
    low = np.where(is_floor, value - tie, np.where(value < 0, -np.inf, (value - 1) * tie))
    high = np.where(is_floor, value + 1, np.where(value > 0, np.inf, (value + 1) * tie))
    return low, high


def truth(a: Interval) -> Interval:
    """Return 1 where `a` is not zero."""
    return np.array([(a[0] > 0) | (a[1] < 0), ~((a[0] == 0) & (a[1] == 0))], dtype=a.dtype)


def choose(test: Interval, a: Interval, b: Interval) -> Interval:
    """Return `a` where the `test` is not zero, and else `b`."""
    is_sure, is_possible = truth(test) > 0
    either = np.array(np.broadcast_arrays(np.minimum(a[0], b[0]), np.maximum(a[1], b[1])))
    return np.where(is_sure, a, np.where(is_possible, either, b))


def larger(sign: Interval, a: Interval, b: Interval) -> Interval:
    """Return the larger of `a` and `b`, given the `sign` of their difference."""
    return np.where(sign[0] >= 0, a, np.where(sign[1] <= 0, b, np.maximum(a, b)))


LOGIC: dict[str, Callable[..., Interval]] = {
    "where": choose,
    "Larger": larger,
    "Absolute": lambda sign, a: np.where(
        sign[0] >= 0, a, np.where(sign[1] <= 0, -a[::-1], magnitude(a))
    ),
    "And": lambda a, b: np.minimum(truth(a), truth(b)),
    "Or": lambda a, b: np.maximum(truth(a), truth(b)),
    "Not": lambda a: 1 - truth(a)[::-1],
    "Above": lambda sign: (sign > 0).astype(sign.dtype),
    "Below": lambda sign: (sign[::-1] < 0).astype(sign.dtype),
}
