"""Finite fields, whose q elements are the numbers below q, read as digits in a prime base."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

#: The tables of a larger field would take megabytes, for arrays that no model here can use.
MAX_ORDER = 256


class Field(NamedTuple):
    """The (q, q) tables of sums and products."""

    plus: np.ndarray
    times: np.ndarray

    @property
    def minus(self) -> np.ndarray:
        """The table of differences."""
        return self.plus[:, self.plus.argmin(1)]

    def inverse(self, element: int) -> int:
        """Return the reciprocal of an element that is not zero."""
        return int((self.times[element] == 1).argmax())

    @property
    def character(self) -> np.ndarray:
        """For each element: 1 if it is a square, -1 if not, and 0 for zero."""
        signs = np.where(np.isin(np.arange(len(self.plus)), self.times.diagonal()), 1, -1)
        signs[0] = 0
        return signs


def prime_of(order: int) -> int | None:
    """Return the prime of which `order` is a power, if there is a field of that order here."""
    if not 2 <= order <= MAX_ORDER:
        return None
    prime = next(p for p in range(2, order + 1) if order % p == 0)
    return prime if prime**order % order == 0 else None


@functools.cache
def field(order: int) -> Field:
    """Return the field of polynomials modulo the first one whose root generates all the rest."""
    prime = prime_of(order)
    assert prime is not None
    places = prime ** np.arange(round(np.log(order) / np.log(prime)))
    digits = np.arange(order)[:, None] // places % prime
    for tail in itertools.count(1):
        powers = [1]
        for _ in range(order - 2):
            last = digits[powers[-1]]
            powers.append(int((np.r_[0, last[:-1]] + last[-1] * digits[tail]) % prime @ places))
        if tail % prime and len({0, *powers}) == order:
            break
    logs = np.zeros(order, int)
    logs[powers] = np.arange(order - 1)
    times = np.array(powers)[(logs[:, None] + logs) % (order - 1)]
    times[0], times[:, 0] = 0, 0
    return Field((digits[:, None] + digits) % prime @ places, times)
