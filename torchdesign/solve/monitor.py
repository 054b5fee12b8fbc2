"""The clock, the history and the progress bar of one solve."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .._tensors import as_number
from ..errors import InputError

# A solve that ends sooner than this, in seconds, shows no bar.
_QUIET = 2.0

Output = TypeVar("Output")


@dataclass
class History:
    """The criterion's `value` at each recorded `step`, and the `seconds` since the start.

    The last entry is that of the design returned.
    """

    step: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    value: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.step)


class Monitor:
    """Use as a context: it closes the bar, and turns Ctrl-C into `interrupted`."""

    def __init__(
        self,
        time_limit: float | None = None,
        progress: bool | None = False,
        total: int | None = None,
    ) -> None:
        limit = math.inf if time_limit in (None, math.inf) else as_number(time_limit, "time_limit")
        if limit < 0:
            raise InputError(f"time_limit is in seconds, and cannot be {time_limit}")
        self._start, self.limit = time.time(), limit
        self.history, self.interrupted = History(), False
        #: Whether any work was cut short by the limit.
        self.timed_out = False
        self._delay = (
            0.0 if progress else _QUIET if progress is None and _is_watched() else math.inf
        )
        self._total = total
        self._bar: Any = None

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        caught = kind is not None and issubclass(kind, KeyboardInterrupt)
        self.interrupted |= caught
        return caught

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.time() - self._start

    def insist(self, work: Callable[..., Output], *arguments: Any) -> Output:
        """Do work that no answer can go without: after Ctrl-C it starts over, once."""
        try:
            return work(*arguments)
        except KeyboardInterrupt:
            self.__exit__(KeyboardInterrupt)
            return work(*arguments)

    def for_bound(self) -> "Monitor":
        """Return a monitor for side work: the same clock and Ctrl-C, but its own history."""
        return _Aside(self)

    def for_worker(self) -> "Monitor":
        """Return a quiet monitor with the same deadline, for another process."""
        return Monitor(max(self.limit - self.seconds, 0))

    def should_stop(self) -> bool:
        """Say whether work must end now. Ask only when there is work left."""
        self.timed_out |= self.seconds > self.limit
        return self.timed_out or self.interrupted

    def record(self, value: float) -> None:
        """Add an entry to the history."""
        self.history.step.append(len(self.history))
        self.history.seconds.append(self.seconds)
        self.history.value.append(value)
        self.show(value, steps=1)

    def show(self, value: float, note: str = "", steps: int = 0) -> None:
        """Update the progress bar, if it is time for one."""
        if self._bar is None and self.seconds >= self._delay:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=self._total, initial=len(self.history) - steps, leave=False, unit="step"
            )
        if self._bar is not None:
            self._bar.set_postfix_str(f"value {value:.7g} {note}".strip(), refresh=False)
            self._bar.update(steps)

    def conclude(self, value: float) -> History:
        """Return the history, ending on the value of the design returned."""
        self._delay = math.inf
        if not self.history.value or self.history.value[-1] != value:
            self.record(value)
        return self.history


class _Aside(Monitor):
    def __init__(self, main: Monitor) -> None:
        super().__init__()
        self._main = main

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        caught = self._main.__exit__(kind)
        self.interrupted = self._main.interrupted
        return caught

    def should_stop(self) -> bool:
        stop = self._main.should_stop()
        self.timed_out, self.interrupted = self._main.timed_out, self._main.interrupted
        return stop

    def record(self, value: float) -> None:
        self.show(value)

    def show(self, value: float, note: str = "", steps: int = 0) -> None:
        self._main.show(value, note)


def _is_watched() -> bool:
    """Say whether a person is likely to see standard error: in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
