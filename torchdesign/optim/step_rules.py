"""How long a step of steepest ascent is, which pieces it heeds, and whether it is kept."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

# The safeguarded form offers the subproblem every piece within this share of the lowest, and at
# most this many; a piece that it missed is caught when the step is checked.
_WINDOW, _MAX_PIECES = 0.5, 64
# A piece this many step sizes above the lowest cannot matter, and would spoil the scaling.
_REACH = 1e3
# Its first step size, the smallest, and the tries that one call may take.
_FIRST_RATE, _LEAST_RATE, _TRIES = 0.01, 1e-12, 8
# A loss of log information this small is rounding.
_ROUNDING = 1e-14
# The gain of a step this short is lost in it.
_FROZEN = 1e-9


class FixedStep:
    """The published rule: pieces within `tolerance` count as equal, and every step is kept."""

    #: The step that the subproblem plans for. At 0 it looks at the tangent cones alone.
    rate = 0.0
    is_searching = True
    is_kept = True

    def __init__(self, length: float, tolerance: float) -> None:
        #: The step on log information, and the multiple of the subproblem's own that it is.
        self.length = self.multiple = length
        self._tolerance = tolerance

    def multiplicity(self, levels: Tensor) -> int:
        """Return how many of the lowest pieces, at these heights, enter the subproblem."""
        return int((levels <= self._tolerance).sum())

    def judge(self, gain: float, speed: float) -> None:
        """Take note of what a try has gained in log information."""
        self.is_searching = False

    def state(self) -> dict[str, Any]:
        """Return what the next step needs."""
        return {}


class SafeguardedStep:
    """The proximal rule: halve the step if the criterion fell, and grow it if it rose well.

    `padded` rounds a number of pieces up to one that the solver prefers.
    """

    multiple = 1.0

    def __init__(self, state: dict[str, Any], longest: float, padded: Callable[[int], int]) -> None:
        self._longest, self._padded, self._tries = longest, padded, _TRIES
        self._next = state.get("rate", _FIRST_RATE)
        self.length = self.rate = max(min(self._next, longest), _LEAST_RATE)
        self._reach, self.is_searching, self.is_kept = _REACH * self.rate, True, False

    def multiplicity(self, levels: Tensor) -> int:
        """Return how many of the lowest pieces, at these heights, enter the subproblem."""
        wanted = min(int((levels <= min(_WINDOW, self._reach)).sum()), _MAX_PIECES)
        padded = self._padded(wanted) if wanted > 1 else 1
        return max(wanted, min(padded, int((levels <= self._reach).sum())))

    def judge(self, gain: float, speed: float) -> None:
        """Take note of what a try has gained in log information."""
        self.is_kept, self._tries = gain >= -_ROUNDING, self._tries - 1
        self.is_searching = not self.is_kept and self._tries > 0
        if self.is_kept:
            is_good = gain > 0.4 * self.rate * speed**2
            # A step that `lr` has cut short says nothing against a longer one.
            if self._next <= 2 * self._longest or not (is_good or self._longest < _FROZEN):
                self._next = self.rate * (1.5 if is_good else 0.9)
        else:
            self._next = self.rate / 2
            self.length = self.rate = max(min(self._next, self._longest), _LEAST_RATE)

    def state(self) -> dict[str, Any]:
        """Return what the next step needs."""
        return {"rate": self._next}


StepRule = FixedStep | SafeguardedStep
