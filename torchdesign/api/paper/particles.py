"""What the flow and the swarm share: the limits on their particles, and their bound."""

import numpy as np
import torch

from ...bounds.solution import Solution
from ...criteria.base import Criterion
from ...criteria.objectives.problem import Particles, Problem
from ...errors import InputError
from ...report.result import Result, make_result
from ...report.status import Status
from ...runtime import clock
from ...runtime.progress import Progress
from ...solvers.problem.request import Request
from ...solvers.problem.rules import Rules
from ...solvers.problem.task import Task, check_count
from ...solvers.sheets.search import SheetSearch
from ...solvers.weights.caratheodory import reduce
from ...solvers.weights.optimum import against, solve, solve_accurately
from ...solvers.weights.tuning import Goal

# Particles times the entries of their Jacobians: the limit keeps a step under 4 GB.
MAX_ENTRIES = 2**26
# The optimum behind the bound is found to this, in at most this share of the time.
_GOAL, _OPTIMUM_TIME = Goal(1e-6, is_yardstick=True), 0.5


def check_particles(problem: Problem, particles: int, copies: int, swarm: int = 1) -> None:
    """Refuse too few particles for the model, or too many for memory."""
    check_count(problem, particles, "particles")
    most = MAX_ENTRIES // (problem.width * copies)
    if particles > most:
        raise InputError(f"{particles} particles are too many here: the limit is {most}")
    if particles * swarm > most:
        raise InputError(
            f"a swarm of {swarm} is too large here: with {particles} particles each, the limit is "
            f"{most // particles}"
        )


def yardstick(problem: Problem, generator: np.random.Generator, progress: Progress) -> Solution:
    """Return the optimum that the particles are compared with."""
    with clock.within(_OPTIMUM_TIME):
        return solve_accurately(problem, _GOAL, generator, progress.show, tidy=False)


def exchanged_weights(
    problem: Problem, design: Particles, generator: np.random.Generator
) -> tuple[Particles, float]:
    """Return as many weighted particles after column generation from `design`, and their level."""
    count = len(design.points)
    found = solve(problem, _GOAL, generator, start=reduce(problem, design)).design
    found = found.keep(found.weights.topk(min(count, len(found.points))).indices)
    owners = torch.arange(count, device=found.points.device) % len(found.points)
    shared = Particles(found.points[owners], (found.weights / owners.bincount())[owners])
    levels = [problem.sharpened(d).score(d) for d in (design, shared)]
    return (shared, levels[1]) if levels[1] > levels[0] else (design, levels[0])


def exchanged_runs(
    optimum: Solution,
    criterion: Criterion,
    design: Particles,
    generator: np.random.Generator,
    progress: Progress,
) -> tuple[Particles, float]:
    """Return as many equal particles after the search for sheets from `design`, and their level."""
    problem, count = optimum.problem, len(design.points)
    model, space = problem.regression.model, problem.space
    request = Request(model, space, criterion, problem.unit, Rules(space), count)
    search = SheetSearch(Task(request, problem), optimum, generator, progress.show)
    search.begin_at(design)
    search.run()
    if (found := search.record.best) is None:
        return design, problem.score(design)
    return Particles.equal(found.design.as_runs(count)), found.level


def particle_result(
    design: Particles,
    runs: int | None,
    optimum: Solution,
    criterion: Criterion,
    status: Status,
    generator: np.random.Generator,
    progress: Progress,
) -> Result:
    """Return the result for a design whose points keep their order, as so many `runs` if any."""
    solution = against(optimum, design, _GOAL, generator)
    return make_result(solution, criterion, status, progress, runs, merge=False)
