"""Independent searches for one answer, under the clock of their solve."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from . import clock
from .clock import Clock
from .parallel import run_tasks
from .progress import Listener, ignore
from .tensors import own_grad_mode

Output = TypeVar("Output")


def run_restarts(
    search: Callable[[int, Listener], Output],
    count: int,
    n_jobs: int,
    listener: Listener,
    is_enough: Callable[[Output], bool] = lambda found: False,
) -> list[Output]:
    """Return `search(index, listener)` for at most `count` indices in order, and at least one.

    They end with the time, or at a result that `is_enough`. Which process runs each does not
    change the list.
    """
    listener, found = listener if n_jobs == 1 else ignore, {}
    tasks = [(search, index, listener, clock.fork()) for index in range(count)]
    with clock.interruptible(), contextlib.closing(run_tasks(_timed, tasks, n_jobs)) as results:
        for index, (output, timer) in results:
            clock.current().join(timer)
            found[index] = output
            if max(found) < len(found) < count and (is_enough(output) or clock.should_stop()):
                break
    outputs = [found[index] for index in sorted(found)]
    return outputs or [_timed(search, 0, listener, clock.fork())[0]]


def _timed(
    search: Callable[[int, Listener], Output], index: int, listener: Listener, timer: Clock
) -> tuple[Output, Clock]:
    with own_grad_mode(), clock.running(timer):
        return search(index, listener), timer
