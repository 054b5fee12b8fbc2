"""Arrays over a field in which any two columns differ by each element equally often."""

import functools

import numpy as np

from .fields import field, prime_of
from .hadamard import hadamard

# A scheme is searched for among at most this many columns, in so many steps.
_MAX_COLUMNS, _MAX_STEPS = 3**11, 5000


@functools.cache
def difference_scheme(rows: int, order: int) -> np.ndarray:
    """Return the widest scheme that is known here. A single column always is one."""
    prime = prime_of(order)
    if rows % order:
        return np.zeros((rows, 1), int)
    if prime is None:
        return np.arange(rows)[:, None] * np.arange(2) % order
    if order == 2 and (signs := hadamard(rows)) is not None:
        return (signs < 0).astype(int)
    if prime_of(rows) == prime:
        # Dropping leading digits keeps differences even.
        return field(rows).times % order
    if rows == 2 * order and prime > 2:
        return _doubled(order)
    found = [_searched(rows, order)] if order ** (rows - 1) <= _MAX_COLUMNS else []
    for part in (p for p in range(order, rows) if rows % p == 0 and p % order == 0):
        first, second = difference_scheme(part, order), difference_scheme(rows // part, order)
        total = field(order).plus[first[:, None, :, None], second[None, :, None, :]]
        found.append(total.reshape(rows, -1))
    return max(found, key=lambda scheme: scheme.shape[1])


def _doubled(order: int) -> np.ndarray:
    """Return Jungnickel's square scheme of 2q rows, from four quadratic forms."""
    numbers, (x, y) = field(order), np.indices((order, order))
    plus, times, minus = numbers.plus, numbers.times, numbers.minus
    two, nonsquare = plus[1, 1], int(numbers.character.argmin())
    quarter = times[times[x, x], numbers.inverse(plus[two, two])]
    lower = minus[minus[times[x, y], times[y, y]], quarter]
    top = [plus[times[x, y], quarter], plus[times[x, y], times[nonsquare, quarter]]]
    return np.block([top, [lower, times[lower, numbers.inverse(nonsquare)]]])


def _searched(rows: int, order: int) -> np.ndarray:
    """Add columns by backtracking. The first two can be taken as given."""
    minus, steps = field(order).minus, iter(range(_MAX_STEPS))

    def fitting(columns: np.ndarray, column: np.ndarray) -> np.ndarray:
        differences = minus[columns, column]
        for element in range(1, order):
            is_even = (differences == element).sum(1) == rows // order
            columns, differences = columns[is_even], differences[is_even]
        return columns

    def extended(columns: np.ndarray, wanted: int) -> list[np.ndarray]:
        best: list[np.ndarray] = []
        for index, _ in zip(range(len(columns)), steps, strict=False):
            if len(best) >= min(wanted, len(columns) - index):
                break
            rest = extended(fitting(columns[index + 1 :], columns[index]), wanted - 1)
            best = max(best, [columns[index], *rest], key=len)
        return best

    given = [np.zeros(rows, int), np.arange(rows) * order // rows]
    everything = np.arange(order ** (rows - 1))[:, None] // order ** np.arange(rows)[::-1] % order
    return np.array(given + extended(functools.reduce(fitting, given, everything), rows - 2)).T
