"""The deadline, Ctrl-C and the count of work of the solve that is running.

Every loop that can take long asks `should_stop`, whichever layer it is in. Outside a solve the
answer is always no.
"""

import contextlib
import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from ..errors import DesignWarning, InputError, OutOfTimeError
from .tensors import as_number

# After the deadline or Ctrl-C, the searches behind the value and the bound may go on for this many
# seconds, or this share of the limit if that is longer.
_GRACE, _GRACE_SHARE = 1.0, 0.1

# Set-up has no partial answer. It is given up so many seconds after the cutoff, or a fifth of the
# limit if that is longer.
_SET_UP = 2.0

# Work that the answer can do without gets this many seconds to end by itself.
_LAST_CALL = 0.2

Output = TypeVar("Output")


class Clock:
    """The time limit of one solve, which holds inside `with running(clock)`."""

    def __init__(self, time_limit: float | None = None) -> None:
        limit = math.inf if time_limit in (None, math.inf) else as_number(time_limit, "time_limit")
        if limit < 0:
            raise InputError(f"time_limit is in seconds, and cannot be {time_limit}")
        #: When improving the design ends, and when even the last searches do.
        self.deadline = time.time() + limit
        self.cutoff = self.deadline + max(_GRACE, _GRACE_SHARE * limit)
        #: Whether the limit has cut any work short, and whether Ctrl-C has.
        self.timed_out = self.interrupted = False
        #: Arithmetic so far, in rough nanoseconds. Unlike seconds, it is the same on any machine.
        self.work = 0.0
        #: The work at which an `allowance` is used up.
        self.most_work = math.inf
        self.warned: set[str] = set()

    def interrupt(self) -> None:
        """Move the deadline to now."""
        self.interrupted, now = True, time.time()
        self.deadline, self.cutoff = min(self.deadline, now), min(self.cutoff, now + _GRACE)

    def join(self, other: "Clock") -> None:
        """Take over what happened under a clock from `fork`."""
        self.timed_out |= other.timed_out
        if other.interrupted:
            self.interrupt()


class _Phase(NamedTuple):
    clock: Clock
    end: float = math.inf
    is_overtime: bool = False
    is_dispensable: bool = False
    is_set_up: bool = False

    @property
    def deadline(self) -> float:
        return min(self.end, self.clock.cutoff if self.is_overtime else self.clock.deadline)


_PHASE: ContextVar[_Phase | None] = ContextVar("phase", default=None)


def _phase() -> _Phase:
    return _PHASE.get() or _Phase(Clock())


@contextmanager
def _entered(phase: _Phase) -> Iterator[Clock]:
    token = _PHASE.set(phase)
    try:
        yield phase.clock
    finally:
        _PHASE.reset(token)


def running(clock: Clock) -> contextlib.AbstractContextManager[Clock]:
    """Put a block under `clock`."""
    return _entered(_Phase(clock))


@contextmanager
def solving(time_limit: float | None) -> Iterator[Clock]:
    """Put a block under a new clock. If it ends in an error after Ctrl-C, that Ctrl-C is raised."""
    with running(Clock(time_limit)) as clock:
        try:
            yield clock
        except InputError as error:
            if clock.interrupted:
                raise KeyboardInterrupt from error
            raise


def metered() -> contextlib.AbstractContextManager[Clock]:
    """Count a block's work: on the running clock or, outside a solve, on one of its own."""
    return _entered(_phase())


def current() -> Clock:
    """Return the running clock."""
    return _phase().clock


def fork() -> Clock:
    """Return a clock that ends with the present block, for work that may run in another process."""
    phase = _phase()
    twin = copy.copy(phase.clock)
    twin.deadline = phase.deadline
    return twin


def within(share: float) -> contextlib.AbstractContextManager[Clock]:
    """Give a block only this share of the time that is left."""
    phase, now = _phase(), time.time()
    return _entered(phase._replace(end=now + share * (phase.deadline - now)))


def overtime() -> contextlib.AbstractContextManager[Clock]:
    """Let a block run until the cutoff or, if it has only a share of the time, halfway there."""
    phase = _phase()
    end = (phase.end + phase.clock.cutoff) / 2
    return _entered(phase._replace(end=end, is_overtime=True, is_dispensable=False))


def should_stop(ahead: float = 0.0) -> bool:
    """Say whether work must end now, or within `ahead` seconds. Ask only if there is work left."""
    phase = _PHASE.get()
    if phase is None or time.time() + ahead < phase.deadline:
        return False
    phase.clock.timed_out |= not phase.clock.interrupted
    return True


class Pace:
    """Times the steps of a loop, which may be too long to start just before the deadline."""

    def __init__(self) -> None:
        self._asked = time.time()

    def should_stop(self) -> bool:
        """Say whether a step as long as the time since the last call would end too late."""
        before, self._asked = self._asked, time.time()
        return should_stop(self._asked - before)


def time_left() -> float:
    """Return the seconds until work must end, for a library that cannot ask `should_stop`."""
    return _phase().deadline - time.time()


@contextmanager
def aside() -> Iterator[None]:
    """Run a block whose work is not counted, and whose end at the deadline cuts no result short."""
    outer, inner = current(), fork()
    try:
        with running(inner):
            yield
    finally:
        if inner.interrupted:
            outer.interrupt()


def spend(nanoseconds: float) -> None:
    """Count arithmetic toward the budgets of work."""
    clock = current()
    clock.work += nanoseconds
    if clock.work > clock.most_work:
        raise _UsedUp


class _UsedUp(BaseException):
    """It passes even the blocks that must finish, since nothing of their work is wanted."""


@contextmanager
def allowance(work: float) -> Iterator[None]:
    """Run a block `aside`, and leave it wherever it is once it has spent this much `work`."""
    with contextlib.suppress(_UsedUp), aside():
        current().most_work = current().work + work
        yield


def warn_once(message: str) -> None:
    """Warn, unless this solve has done so in the same words."""
    if message not in current().warned:
        current().warned.add(message)
        warnings.warn(message, DesignWarning, stacklevel=2)


class _Abandoned(BaseException):
    """Like Ctrl-C, it passes every handler of errors on its way out."""


@contextmanager
def dispensable() -> Iterator[None]:
    """Run a block that the answer can do without, and that `checkpoint` may therefore end."""
    with contextlib.suppress(_Abandoned), _entered(_phase()._replace(is_dispensable=True)):
        yield


def checkpoint() -> None:
    """Leave a dispensable block, or the set-up, if its time is up."""
    if (phase := _PHASE.get()) is None:
        return
    if phase.is_dispensable and should_stop(-_LAST_CALL):
        raise _Abandoned
    clock = phase.clock
    if phase.is_set_up and time.time() > clock.cutoff + _SET_UP * max(
        1.0, clock.cutoff - clock.deadline
    ):
        raise OutOfTimeError(
            "the time ran out while the problem was being set up, before there was any design. "
            "Raise time_limit"
        )


@contextmanager
def _until_interrupt() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if current().interrupted:
            raise
        current().interrupt()


@contextmanager
def interruptible() -> Iterator[None]:
    """End a dispensable block at Ctrl-C too, and go on after it. A second Ctrl-C is raised."""
    with _until_interrupt(), dispensable():
        yield


def insist(work: Callable[..., Output], *arguments: Any) -> Output:
    """Do work that no answer can go without: in overtime, and after Ctrl-C once more."""
    with overtime():
        with _until_interrupt():
            return work(*arguments)
        return work(*arguments)


def set_up(work: Callable[..., Output], *arguments: Any) -> Output:
    """Insist on work that comes before any design, but give up if it takes far too long."""
    with _entered(_phase()._replace(is_set_up=True)):
        return insist(work, *arguments)
