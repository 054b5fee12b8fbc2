"""The history and the progress bar of one solve."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

# A solve that ends sooner than this, in seconds, shows no bar.
_QUIET = 2.0

#: Hears the criterion's value whenever a solver has a better design.
Listener = Callable[[float], None]


def ignore(value: float) -> None:
    """Listen to a solve that nobody watches."""


@dataclass
class History:
    """The criterion's `value` at each recorded `step`, and the `seconds` since the start.

    The last entry is that of the design returned.

    The three are lists of one length.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}))
    >>> result.history.value[-1] == result.value
    True
    """

    step: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    value: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.step)


class Progress:
    """Use as a context, which closes the bar. `shown` forces the bar on or off."""

    def __init__(self, shown: bool | None = False, total: int | None = None) -> None:
        self.history, self._start, self._total = History(), time.time(), total
        self._delay = 0.0 if shown else _QUIET if shown is None and _is_watched() else math.inf
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def record(self, value: float) -> None:
        """Add an entry to the history."""
        self.history.step.append(len(self.history))
        self.history.seconds.append(time.time() - self._start)
        self.history.value.append(value)
        self.show(value, steps=1)

    def show(self, value: float, steps: int = 0) -> None:
        """Update the bar, if it is time for one, and leave the history alone."""
        if self._bar is None and time.time() - self._start >= self._delay:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=self._total, initial=len(self.history) - steps, leave=False, unit="step"
            )
        if self._bar is not None:
            self._bar.set_postfix_str(f"value {value:.7g}", refresh=False)
            self._bar.update(steps)

    def conclude(self, value: float) -> History:
        """Return the history, ending on the value of the design returned."""
        self._delay = math.inf
        if not self.history.value or self.history.value[-1] != value:
            self.record(value)
        return self.history


def _is_watched() -> bool:
    """Say whether a person is likely to see standard error: in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
