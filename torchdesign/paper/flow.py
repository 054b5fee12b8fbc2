"""The paper's particle flow as a ready loop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..approximate.posing import pose
from ..certify.solution import Solution
from ..criteria.base import singular_error
from ..criteria.names import as_criterion
from ..errors import InputError, unknown_name
from ..exact.restrictions import Rules
from ..exact.sheet_search import SheetSearch
from ..objectives.problem import Particles
from ..optim.base import check_convex
from ..optim.cwsa import CWSA
from ..optim.wgf import WGF
from ..report.result import Result
from ..report.status import Status, cut_off_status
from ..runtime import clock
from ..runtime.clock import Clock
from ..runtime.progress import Progress
from ..spaces.base import Space
from ..tensors import as_count, as_flag, own_grad_mode
from .particles import check_particles, particle_result, yardstick

# The flow has arrived once its speed, relative to the information, is below this.
_STATIONARY = 1e-5
# Progress is judged over this many steps. Less than the first gain in log information calls for a
# relocation; less than the second, after the last relocation, ends the run.
_WINDOW, _SLOW, _LEVEL = 20, 2e-3, 2e-5
# Steps after which particles are relocated even though they still gain.
_LONGEST_STRETCH = 150
# A relocation that gains less than this is the last.
_WORTHWHILE = 1e-2


def particle_flow(
    model: Any,
    space: Space,
    criterion: Any,
    *,
    particles: int = 100,
    steps: int = 1000,
    relocate: bool = True,
    solver: str = "torch",
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Let equal-weight particles flow from a uniform start: by WGF if smooth, else by CWSA.

    Mass cannot flow between basins, so the flow alone gets trapped. With `relocate`, particles
    are exchanged for better points whenever it slows, and the move is kept if it helped.
    `solver` is CWSA's.
    """
    particles, steps, seed = (
        as_count(particles, "particles"),
        as_count(steps, "steps", 0),
        as_count(seed, "seed", 0),
    )
    if solver not in ("torch", "cvxpylayers"):
        raise InputError(unknown_name(solver, ("torch", "cvxpylayers"), "solver"))
    criterion, generator = as_criterion(criterion), np.random.default_rng(seed)
    with own_grad_mode(), clock.running(Clock(time_limit)), Progress(progress, steps) as watch:
        problem = clock.insist(pose, model, check_convex(space, "particle_flow"), criterion)
        check_particles(problem, particles, space.dim)
        optimum = yardstick(problem, generator, watch)
        flow = clock.insist(
            _Flow, optimum, problem.here(space.sample(particles, seed)), solver, watch
        )
        status = Status.INTERRUPTED
        with clock.interruptible():
            status = flow.run(
                steps, np.random.default_rng(seed) if as_flag(relocate, "relocate") else None
            )
        return particle_result(flow.best, optimum, criterion, status, generator, watch)


class _Flow:
    def __init__(self, optimum: Solution, start: Tensor, solver: str, progress: Progress) -> None:
        self._optimum, self._problem, self._solver, self._progress = (
            optimum,
            optimum.problem,
            solver,
            progress,
        )
        self._positions = torch.nn.Parameter(start)
        design = Particles.equal(start)
        self.best, self._levels = start.clone(), [self._problem.sharpened(design).score(design)]
        if self._levels[0] == -math.inf:
            raise singular_error()
        self._highest = self._levels[0]
        progress.record(self._problem.value(self._highest))

    def run(self, steps: int, generator: np.random.Generator | None) -> Status:
        relocating, step, stretch = generator is not None, self._stepper(), 0
        for count in range(steps):
            if clock.should_stop():
                return cut_off_status() or Status.TIME_LIMIT
            level, speed = step()
            self._note(level)
            stretch += 1
            gain = self._highest - max(self._levels[:-_WINDOW]) if stretch > _WINDOW else math.inf
            if generator is not None and relocating and count < steps - 1:
                if (
                    speed < _STATIONARY
                    or gain < _SLOW
                    or stretch >= min(_LONGEST_STRETCH, steps // 2)
                ):
                    relocating = self._relocate(generator) > _WORTHWHILE
                    step, stretch = self._stepper(), 0
            elif speed < _STATIONARY:
                return Status.STATIONARY
            elif generator is not None and gain < _LEVEL:
                return Status.FINISHED
        return Status.STEP_LIMIT

    def _note(self, level: float) -> None:
        self._levels.append(level)
        if level > self._highest:
            self.best, self._highest = self._positions.detach().clone(), level
        self._progress.record(self._problem.value(level))

    def _stepper(self) -> Callable[[], tuple[float, float]]:
        """Return a function that takes one step, and returns the level reached and the speed."""
        problem, positions = self._problem, self._positions
        objective, weights = problem.objective, Particles.equal(positions.detach()).weights
        if not objective.is_smooth:
            ascent = CWSA([positions], problem.space, None, objective, solver=self._solver)

            def steepest_step() -> tuple[float, float]:
                ascent.step()
                return ascent.log_information, ascent.relative_stationarity

            return steepest_step
        descent = WGF([positions], problem.space)

        def measure() -> float:
            with torch.enable_grad():
                matrix = problem.matrix(problem.features(positions), weights)
            expansion = objective.expand(matrix, 0.0)
            positions.grad = torch.autograd.grad(matrix, positions, -expansion.gradient)[
                0
            ].nan_to_num(0.0, 0.0, 0.0)
            return float(expansion.exact)

        def gradient_step() -> tuple[float, float]:
            descent.step()
            return measure(), descent.stationarity

        measure()
        return gradient_step

    def _relocate(self, generator: np.random.Generator) -> float:
        """Move the particles to the best design that exchanges find; return the gain."""
        count, before = len(self.best), self._highest
        search = SheetSearch(
            self._optimum, count, Rules(self._problem.space), generator, self._progress.show
        )
        found = search.search(Particles.equal(self.best), fresh=False)
        self._positions.copy_(found.design.as_runs(count))
        return found.level - before
