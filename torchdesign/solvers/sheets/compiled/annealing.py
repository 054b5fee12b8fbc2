"""Annealing: several chains cool together, and the weakest give way to copies of the best.

The number of chains and their work depend on the problem alone. Threads only share them out, so a
seed gives the same sheet on any number of cores.
"""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from ....runtime import clock
from ..information import Sheets
from ..tuning import ANNEALING
from .chains import Runner
from .encoding import Encoded

# Chains whose best levels are this close hold equally good sheets, as far as updates can tell.
_SAME_LEVEL = 1e-7


class Annealing:
    """Anneals sheets of one `problem`, for `effort` times the usual work."""

    def __init__(self, problem: Encoded, generator: np.random.Generator, effort: float) -> None:
        self._problem, self._generator = problem, generator
        self._pilot = Runner(problem, generator)
        sweep = self._pilot.sweep_work
        work = min(max(ANNEALING.sweeps * sweep, ANNEALING.least_work), ANNEALING.most_work)
        self._pilot_work = min(ANNEALING.pilot_sweeps * sweep, work / 12)
        self._work = effort * work
        affordable = self._work / (ANNEALING.least_sweeps * sweep)
        self._count = min(ANNEALING.chains, 2 ** max(1, int(math.log2(max(affordable, 1)))))

    def load(self) -> bool:
        """Get the kernel, and say whether there was time for that."""
        from .loading import kernel_for

        self._kernel: Any = kernel_for(self._pilot.arguments(0, 0.0, 0.0))
        return self._kernel is not None

    def sheets(self) -> Iterator[Sheets]:
        """Yield a first sheet soon, and then the best of each chain, also if the clock stops."""
        with clock.interruptible():
            temperature = self._calibrated()
        yield self._quenched([self._pilot])
        if clock.should_stop():
            return
        runners = [Runner(self._problem, self._generator) for _ in range(self._count)]
        with clock.interruptible():
            self._cool(runners, temperature)
        yield self._quenched(runners)

    def _calibrated(self) -> float:
        """Return the temperature at which runs turn as fast as they should, and cool the pilot.

        Gains differ by orders of magnitude between problems. How fast a sheet changes, just above
        the temperature at which it freezes, hardly does.
        """
        pilot, steps = self._pilot, ANNEALING.stages
        temperature, tried = ANNEALING.first_temperature / pilot.sweep, []
        for _ in range(steps):
            turning = pilot.run(
                self._kernel, self._pilot_work / steps, temperature, 1.0, clock.should_stop
            )
            ratio = ANNEALING.turning / max(turning, ANNEALING.turning / 100)
            # Turning grows with about the cube of the temperature.
            temperature *= max(ratio, 1 / 100) ** (1 / 3)
            tried.append(math.log(temperature))
        temperature = math.exp(np.mean(tried[steps // 2 :]))
        for progress in np.linspace(ANNEALING.warm_share / 2, 1, steps):
            work = 2 * self._pilot_work / steps
            pilot.run(self._kernel, work, temperature * _cooling(progress), 0.0, clock.should_stop)
        return temperature

    def _cool(self, runners: list[Runner], temperature: float) -> None:
        stages, seconds = ANNEALING.stages, 0.0
        work = self._work / len(runners) / stages
        for stage in range(stages):
            if clock.should_stop(seconds * (stages - stage)):
                # Where time is short, stages are left out, so that the last ones are still cold.
                continue
            progress, start = stage / (stages - 1), time.time()
            now, leniency = temperature * _cooling(progress), 1 - progress
            self._on_threads(
                runners, lambda r, t=now, x=leniency: r.run(self._kernel, work, t, x, self._is_over)
            )
            seconds = time.time() - start
            if _agree(runners):
                return
            if progress > ANNEALING.culling_from:
                ranked = sorted(runners, key=lambda runner: round(runner.level / _SAME_LEVEL))
                ranked[0].follow(ranked[-1])

    def _quenched(self, runners: list[Runner]) -> Sheets:
        def quench(runner: Runner) -> None:
            runner.quench(self._kernel, self._is_over)

        clock.insist(self._on_threads, runners, quench)
        return self._problem.sheets(np.stack([runner.best_options for runner in runners]))

    def _on_threads(self, runners: list[Runner], work: Callable[..., Any]) -> None:
        threads = min(torch.get_num_threads(), len(runners))
        self._stop, self._end = threading.Event(), clock.fork()
        if threads == 1:
            for runner in runners:
                work(runner)
            return
        # After each product, the idle threads of numpy's BLAS would spin on the chains' cores.
        with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(work, runners))
            finally:
                self._stop.set()

    def _is_over(self) -> bool:
        """Say, on any thread, whether Ctrl-C or the deadline has come."""
        with clock.running(self._end):
            return self._stop.is_set() or clock.should_stop()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _cooling(progress: float) -> float:
    """Return the temperature, as a share of the first, once this share of the work is done."""
    shares = (0, ANNEALING.warm_share, 1)
    return math.exp(np.interp(progress, shares, np.log(ANNEALING.temperatures)))


def _agree(runners: list[Runner]) -> bool:
    """Say whether half the chains, and at least three, have met the best sheet independently."""
    top = max(runner.best_level for runner in runners)
    finders = {r.ancestor for r in runners if r.best_level > top - _SAME_LEVEL}
    return len(finders) >= max(3, len(runners) // 2)
