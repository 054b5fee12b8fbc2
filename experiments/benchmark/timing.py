"""A row of the benchmark, and how calls are timed."""

import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torchdesign as td

Outcome = TypeVar("Outcome")
#: For each side, the seconds and the loss of efficiency of every design.
Curves = dict[str, list[tuple[float, float]]]


class Line(NamedTuple):
    """One comparison, in seconds. An infinite `peer` never arrived; `None` means no peer."""

    problem: str
    ours: float
    peer: float | None = None
    note: str = ""
    #: The case that the line belongs to, with its curves, if they are to be drawn.
    figure: tuple[str, Curves] | None = None

    def __str__(self) -> str:
        cells = ["" if self.peer is None else "not reached", ""]
        if self.ratio < math.inf:
            cells = [f"{self.peer:.3g}", f"{float(f'{self.ratio:.2g}'):g}"]
        return "| " + " | ".join([self.problem, f"{self.ours:.3g}", *cells, self.note]) + " |"

    @property
    def ratio(self) -> float:
        """The peer's time over ours."""
        return math.nan if self.peer is None else self.peer / self.ours


def timed(function: Callable[[int], Outcome], repeats: int) -> tuple[float, list[Outcome]]:
    """Return the median seconds over seeds, and the results."""
    times, results = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(function(seed))
        times.append(time.perf_counter() - start)
    return statistics.median(times), results


def time_to(results: list[td.Result], value: float, sign: int) -> float:
    """Return the median seconds after which the `results` first held a design of this `value`."""

    def first(history: td.History) -> float:
        pairs = zip(history.seconds, history.value, strict=True)
        return next((s for s, reached in pairs if sign * (reached - value) >= -1e-9), math.inf)

    return statistics.median(first(result.history) for result in results)
