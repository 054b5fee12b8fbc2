"""The approximate optimum of any problem, including those whose objective is known only in part."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..criteria import Criterion
from ..criteria.names import as_criterion
from ..criteria.objective import Objective
from ..criteria.setting import LocalOptimum, Setting
from ..design import Design
from ..spaces.base import Space, check_space
from .approximate import ParticleSolver
from .finish import finish
from .monitor import Monitor
from .pool import Certificate
from .problem import Particles, Problem, with_anchors
from .tidy import merge, reduce

# Rounds of adding worst cases; each cuts the remaining error several times.
_MAX_ROUNDS = 40
# Times that a solve goes on after its own design has shown a peak that the search missed.
_MAX_REFUTATIONS = 4
# Two rules of integration that agree to this, in log information, are fine enough.
INTEGRAL_TOLERANCE = 1e-6
# Accuracy of the local optima that standardize a criterion.
_LOCAL_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Solution:
    """A design, its true log information, and a bound on that of every design."""

    problem: Problem
    design: Particles
    level: float
    upper: float
    certificate: Certificate

    @property
    def efficiency_bound(self) -> float:
        """A lower bound on the design's efficiency."""
        return math.exp(min(self.level - self.upper, 0.0) - self.problem.objective.margin)

    def of(self, design: Particles, problem: Problem | None = None) -> "Solution":
        """Return the same bound on the optimum, beside another design."""
        problem = (problem or self.problem).sharpened(design)
        return replace(self, problem=problem, design=design, level=problem.score(design))

    @functools.cached_property
    def integration_error(self) -> float:
        """Return the change of log information under a finer rule for the prior."""
        finer = self.problem.objective.finer(self.problem.all_runs(self.design).points)
        if finer is None or self.level == -math.inf:
            return 0.0
        return abs(self.problem.with_objective(finer).score(self.design) - self.level)


@dataclass(frozen=True)
class _LocalSolver:
    """Solves a problem at one parameter value, for the criteria that compare with that optimum."""

    existing: Design | None
    share: float
    monitor: Monitor

    def __call__(self, setting: Setting, criterion: Criterion, values: Tensor) -> LocalOptimum:
        objective = criterion._objective(setting.basis(values[None]))
        problem = Problem(setting, criterion, objective, self.existing, self.share)
        solver = ParticleSolver(problem, self.monitor.for_worker(), np.random.default_rng(0))
        solver.run(_LOCAL_TOLERANCE)
        upper = solver.confirm().upper
        return LocalOptimum(
            *problem.all_runs(solver.design), solver.level, max(upper, solver.level)
        )


def pose(
    model: Any,
    space: Space,
    criterion: Any,
    existing: Design | None = None,
    runs: int | None = None,
    monitor: Monitor | None = None,
) -> Problem:
    """Bind a user's problem, refusing it at once if it is ill-posed."""
    criterion, setting, share = as_criterion(criterion), Setting.of(model, check_space(space)), 1.0
    if existing is not None:
        assert existing.runs is not None and runs is not None
        setting, share = with_anchors(setting, existing.points), runs / (runs + existing.runs)
    setting = replace(
        setting, optimum=_LocalSolver(existing, share, (monitor or Monitor()).for_worker())
    )
    return Problem(setting, criterion, criterion._bind(setting), existing, share)


def solve(
    problem: Problem, tolerance: float, monitor: Monitor, seed: int, *, tidy: bool = True
) -> Solution:
    """Return the optimum to `tolerance`, or the best found when the monitor stops the work."""
    generator = np.random.default_rng(seed)
    equivalent = problem.objective.equivalent() if problem.existing is None else None
    if equivalent is not None:
        return _solve_equivalent(problem, *equivalent, tolerance, monitor, generator)
    solution = _solve_cases(problem, tolerance, monitor, generator, None, tidy)
    with monitor:
        while solution.integration_error > max(tolerance, INTEGRAL_TOLERANCE):
            finer = solution.problem.objective.finer()
            if finer is None or monitor.should_stop():
                break
            solution = _solve_cases(
                problem.with_objective(finer), tolerance, monitor, generator, solution.design, tidy
            )
    return solution


def _solve_equivalent(
    problem: Problem,
    simpler: Objective,
    upper: float,
    tolerance: float,
    monitor: Monitor,
    generator: np.random.Generator,
) -> Solution:
    """Solve a simpler objective with the same optima, and score its design under the real one."""
    stand_in = problem.with_objective(simpler)
    found = _solve_listed(stand_in, tolerance / 2, monitor, generator, None, True)
    solution = monitor.insist(replace(found, upper=upper).of, found.design, problem)
    if solution.efficiency_bound >= 1 - tolerance or monitor.should_stop():
        return solution
    # A change of M that the simpler objective hardly feels can cost the real one its bound, so
    # this time the design is shortened in a way that keeps M.
    found = _solve_listed(stand_in, tolerance / 20, monitor, generator, None, False)
    weights = found.design.weights
    design = found.design.keep(weights * len(weights) > 10 * tolerance)
    design = monitor.insist(
        reduce, stand_in, merge(stand_in, design, tolerance**0.5 / 10), monitor.should_stop
    )
    again = monitor.insist(replace(found, upper=upper).of, design, problem)
    return max(solution, again, key=lambda candidate: candidate.level)


def _solve_cases(
    problem: Problem,
    tolerance: float,
    monitor: Monitor,
    generator: np.random.Generator,
    start: Particles | None,
    tidy: bool,
) -> Solution:
    """Solve over the listed worst cases, add those of the answer, and repeat.

    Leaving cases out only raises the optimum, so every round's bound holds for the whole problem.
    """
    best, accuracy = (
        None,
        max(tolerance, 1e-3) if problem.objective.has_unlisted_cases else tolerance,
    )
    for _ in range(_MAX_ROUNDS):
        listed = _solve_listed(problem, accuracy, monitor, generator, start, tidy)
        if not problem.objective.has_unlisted_cases:
            return listed
        solution = monitor.insist(listed.of, listed.design)
        problem, start, missed = solution.problem, solution.design, listed.level - solution.level
        if best is not None:
            lowest = min(best, solution, key=lambda s: s.upper)
            highest = max(solution, best, key=lambda s: s.level)
            solution = replace(highest, upper=lowest.upper, certificate=lowest.certificate)
        best, is_last = solution, problem is listed.problem and accuracy <= tolerance
        if is_last or best.efficiency_bound >= 1 - tolerance or monitor.should_stop():
            break
        # While the cases are far from right, a rough design finds the next ones as well.
        accuracy = max(min(accuracy, 0.01 * missed), tolerance / 2)
    assert best is not None
    return best


def _solve_listed(
    problem: Problem,
    tolerance: float,
    monitor: Monitor,
    generator: np.random.Generator,
    start: Particles | None,
    tidy: bool,
) -> Solution:
    allowed = max(tolerance - problem.objective.margin, problem.objective.margin)
    solver = monitor.insist(ParticleSolver, problem, monitor, generator, start)
    for _ in range(_MAX_REFUTATIONS):
        with monitor:
            solver.run(allowed / 2)
        upper, design = monitor.insist(solver.confirm).upper, solver.design
        if tidy:
            floor = min(upper - 0.98 * allowed, solver.level - 0.1 * (upper - solver.level))
            with monitor:
                design = finish(problem, design, floor, monitor, solver.is_polished)
        if not monitor.insist(solver.is_refuted_by, design):
            break
    certificate, level = monitor.insist(solver.confirm), monitor.insist(problem.score, design)
    return Solution(problem, design, level, certificate.upper, certificate)
