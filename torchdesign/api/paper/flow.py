"""The paper's particle flow as a ready loop."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...bounds.solution import Solution
from ...criteria.base import Criterion, singular_error
from ...criteria.names import as_criterion
from ...criteria.objectives.problem import Particles
from ...errors import InputError, unknown_name
from ...optim.base import check_convex
from ...report.result import Result
from ...report.status import Status, cut_off_status
from ...runtime import clock
from ...runtime.clock import Clock
from ...runtime.progress import Progress
from ...runtime.tensors import as_count, as_flag, own_grad_mode
from ...solvers.weights.posing import pose
from ...spaces.base import Space
from .particles import (
    check_particles,
    exchanged_runs,
    exchanged_weights,
    particle_result,
    yardstick,
)
from .stepping import Stepper

# The flow has arrived once its speed, relative to the information, is below this.
_STATIONARY = 1e-5
# Progress is judged over this many steps. Less than the first gain in log information calls for a
# relocation; less than the second, after the last relocation, ends the run.
_WINDOW, _SLOW, _LEVEL = 20, 2e-3, 2e-5
# Steps after which particles are relocated even though they still gain.
_LONGEST_STRETCH = 150
# A relocation that gains less than this is the last.
_WORTHWHILE = 1e-2
# A design this close to the optimum, in log information, needs no further round; and no step.
_CLOSE, _CONVERGED = 1e-4, 1e-6


class _Cooling(NamedTuple):
    """Annealing has several `rounds`, since one can freeze with a particle in the wrong basin.

    Each cools between two `temperatures` for a `hot` share of all steps, and then settles for at
    most a `cold` share. Sensitivities are 1 at the peaks, and particles stop crossing a dip at
    about a tenth of its depth.
    """

    rounds: int
    temperatures: tuple[float, float]
    hot: float
    cold: float


# At a kink H has low rank and the dips are deeper, so particles freeze sooner.
_SMOOTH, _KINKED = _Cooling(3, (0.05, 0.005), 0.23, 0.06), _Cooling(6, (0.055, 0.03), 0.115, 0.035)
# WGF's steps cost a fraction of the others', so in those rounds this many count as one.
_WGF_STRIDE = 3


def particle_flow(
    model: Any,
    space: Space,
    criterion: Any,
    *,
    particles: int = 100,
    steps: int = 1000,
    relocate: bool = True,
    anneal: bool = False,
    weights: bool = False,
    solver: str = "torch",
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Let particles flow from a uniform start: by WGF if the criterion is smooth, else by CWSA.

    Equal weights cannot flow between basins, so the flow alone gets trapped. There are three cures:

    - `anneal`: shake the particles and cool them, in a few rounds, and go on from the best.
    - `weights`: let their weights change too, by WFR. The design is then approximate.
    - `relocate`: whenever the flow slows, hand the particles to an exchange search.

    `solver` is that of CWSA and WFR.

    `model`, `space`, `criterion`, `seed`, `time_limit` and `progress` are as for `optimal_design`.
    It moves (`particles`, d) positions for at most `steps` steps.

    >>> result = td.particle_flow(td.ResponseSurface(2), td.Ball(2), "E", particles=20, steps=100)
    >>> round(result.value, 2)
    0.1
    """
    particles, seed = as_count(particles, "particles"), as_count(seed, "seed", 0)
    steps = as_count(steps, "steps", 0)
    relocate, anneal = as_flag(relocate, "relocate"), as_flag(anneal, "anneal")
    weights = as_flag(weights, "weights")
    if solver not in ("torch", "cvxpylayers"):
        raise InputError(unknown_name(solver, ("torch", "cvxpylayers"), "solver"))
    criterion, generator = as_criterion(criterion), np.random.default_rng(seed)
    with own_grad_mode(), clock.running(Clock(time_limit)), Progress(progress, steps) as watch:
        problem = clock.insist(pose, model, check_convex(space, "particle_flow"), criterion)
        check_particles(problem, particles, space.dim + weights)
        optimum = yardstick(problem, generator, watch)
        start = Particles.equal(problem.here(space.sample(particles, seed)))
        flow = clock.insist(_Flow, optimum, criterion, start, weights, solver, seed, watch)
        status = Status.INTERRUPTED
        with clock.interruptible():
            if anneal:
                flow.anneal(steps)
            status = flow.run(steps - flow.taken, relocate, may_converge=anneal or weights)
        runs = None if weights else particles
        return particle_result(flow.best, runs, optimum, criterion, status, generator, watch)


class _Flow:
    """Keeps the `best` design that any step has reached, and the count of steps `taken`."""

    def __init__(
        self,
        optimum: Solution,
        criterion: Criterion,
        start: Particles,
        weighted: bool,
        solver: str,
        seed: int,
        progress: Progress,
    ) -> None:
        self._optimum, self._problem, self._progress = optimum, optimum.problem, progress
        self._weighted, self._generator = weighted, np.random.default_rng(seed)
        self._criterion = criterion
        self._start = functools.partial(
            Stepper, self._problem, weighted=weighted, solver=solver, seed=seed
        )
        self.best, self._highest = start, self._problem.sharpened(start).score(start)
        if self._highest == -math.inf:
            raise singular_error()
        self.taken, self._records = 0, [self._highest]
        progress.record(self._problem.value(self._highest))

    def anneal(self, steps: int) -> None:
        """Heat, cool and settle in rounds, which leave some of the `steps` over."""
        is_smooth = self._problem.objective.is_smooth
        stride = _WGF_STRIDE if is_smooth and not self._weighted else 1
        plan = _SMOOTH if is_smooth else _KINKED
        cooling = np.geomspace(*plan.temperatures, stride * int(plan.hot * steps))
        # Weights that were free under noise would gather on a few particles, and let the rest
        # leave the basins where mass is wanted.
        hot = self._start(self.best, weighted=False)
        for _ in range(plan.rounds):
            for temperatures in cooling.reshape(-1, stride).tolist():
                if clock.should_stop():
                    return
                self._step(hot, temperatures)
            cold = self._start(hot.design) if self._weighted else hot
            for _ in range(int(plan.cold * steps)):
                if clock.should_stop() or self._step(cold, [0.0] * stride) < _STATIONARY:
                    break
            if self._highest > self._optimum.level - _CLOSE:
                return

    def run(self, steps: int, relocate: bool, may_converge: bool) -> Status:
        """Flow from the best design, without noise."""
        relocating, stepper, stretch = relocate, self._start(self.best), 0
        for count in range(steps):
            if clock.should_stop():
                return cut_off_status() or Status.TIME_LIMIT
            if may_converge and self._highest > self._optimum.certificate.upper - _CONVERGED:
                return Status.CONVERGED
            speed = self._step(stepper, [0.0])
            stretch += 1
            gain = self._highest - self._records[-_WINDOW - 1] if stretch > _WINDOW else math.inf
            if relocating and count < steps - 1:
                if (
                    speed < _STATIONARY
                    or gain < _SLOW
                    or stretch >= min(_LONGEST_STRETCH, steps // 2)
                ):
                    design, level = self._relocated()
                    relocating = level - self._highest > _WORTHWHILE
                    stepper, stretch = self._start(design), 0
            elif speed < _STATIONARY:
                return Status.STATIONARY
            elif relocate and gain < _LEVEL:
                return Status.FINISHED
        return Status.STEP_LIMIT

    def _step(self, stepper: Stepper, temperatures: list[float]) -> float:
        """Step at each temperature, and take note of that as one step; return the last speed."""
        level, speed = [stepper.step(temperature) for temperature in temperatures][-1]
        if level > self._highest:
            self.best, self._highest = stepper.design, level
        self.taken += 1
        self._records.append(self._highest)
        self._progress.record(self._problem.value(level))
        return speed

    def _relocated(self) -> tuple[Particles, float]:
        """Return the best design that exchanges find for these particles, and its level."""
        if self._weighted:
            return exchanged_weights(self._problem, self.best, self._generator)
        return exchanged_runs(
            self._optimum, self._criterion, self.best, self._generator, self._progress
        )
