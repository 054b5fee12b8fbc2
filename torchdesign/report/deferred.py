"""A bound that is computed when it is first asked for."""

from collections.abc import Callable

from ..bounds.solution import Solution
from ..runtime import clock
from ..runtime.tensors import own_grad_mode

# The work that printing may spend on a bound, which is a second or two.
_PRINTING_WORK = 1e9


class DeferredBound:
    """Holds a `Solution`, or the means to `find` it."""

    def __init__(self, find: Solution | Callable[[], Solution]) -> None:
        self._found, self._is_expensive = find, False

    def solution(self) -> Solution:
        """Return the solution, whatever it costs."""
        if isinstance(self._found, Solution):
            return self._found
        with own_grad_mode(), clock.solving(None) as timer:
            found = self._found()
        if timer.interrupted:
            # What an unfinished search has found must not pass for the bound later on.
            raise KeyboardInterrupt
        self._found = found
        return found

    def if_cheap(self) -> Solution | None:
        """Return the solution if it is known, or takes little work. It is the same either way."""
        if not (isinstance(self._found, Solution) or self._is_expensive):
            with own_grad_mode(), clock.allowance(_PRINTING_WORK):
                found = self._found()
                if clock.current().interrupted:
                    raise KeyboardInterrupt
                self._found = found
            self._is_expensive = True
        return self._found if isinstance(self._found, Solution) else None
