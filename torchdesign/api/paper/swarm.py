"""Particle swarm optimisation: the paper's baseline."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...criteria.names import as_criterion
from ...criteria.objectives.problem import Particles, Problem
from ...report.result import Result
from ...report.status import Status, cut_off_status
from ...runtime import clock
from ...runtime.clock import Clock
from ...runtime.progress import Progress
from ...runtime.tensors import as_count, own_grad_mode
from ...solvers.weights.posing import pose
from ...spaces.base import Space
from .particles import check_particles, particle_result, yardstick

# The paper's settings: the pull toward each best, the first and last inertia, and the top speed as
# a share of half the bounding box (its upper bound, for the paper's symmetric boxes).
_PULL, _INERTIA, _TOP_SPEED = 2.0, (0.9, 0.4), 0.2
# The swarm gets this share of a time limit, and its bound the rest.
_SWARM_TIME = 0.8


def particle_swarm(
    model: Any,
    space: Space,
    criterion: Any,
    *,
    particles: int = 100,
    swarm: int = 100,
    steps: int = 1000,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Run the paper's particle swarm, whose `swarm` members are each a design of `particles` runs.

    Members move in the bounding box, and are projected onto the space to be scored. It is here as
    a baseline: `optimal_design(..., runs=particles)` is faster and better.

    It takes `steps` steps. `model`, `space`, `criterion`, `seed`, `time_limit` and `progress` are
    as for `optimal_design`.

    >>> line = td.Box({"x": (-1, 1)})
    >>> result = td.particle_swarm("x", line, "D", particles=2, swarm=20, steps=30)
    >>> sorted(result.design.points.flatten().tolist())
    [-1.0, 1.0]
    """
    particles, swarm = as_count(particles, "particles"), as_count(swarm, "swarm")
    steps, seed = as_count(steps, "steps", 0), as_count(seed, "seed", 0)
    criterion, generator = as_criterion(criterion), np.random.default_rng(seed)
    with own_grad_mode(), clock.running(Clock(time_limit)), Progress(progress, steps) as watch:
        problem = clock.insist(pose, model, space, criterion)
        check_particles(problem, particles, 1, swarm)
        # A member is one long row, since arithmetic on many short ones is several times slower.
        low, high = (problem.here(end).repeat(particles) for end in (space.low, space.high))
        limit = _TOP_SPEED * (high - low) / 2

        def uniform() -> Tensor:
            return problem.here(torch.from_numpy(generator.random((swarm, len(low)))))

        position, velocity = torch.lerp(low, high, uniform()), limit * (2 * uniform() - 1)
        own_best, own_level = position.clone(), _levels(problem, position)
        watch.record(problem.value(float(own_level.max())))
        with clock.interruptible(), clock.within(_SWARM_TIME):
            for step in range(steps):
                inertia = np.interp(step, [0, max(steps - 1, 1)], _INERTIA)
                if clock.should_stop():
                    break
                velocity = velocity.mul_(inertia).addcmul_(
                    uniform(), own_best - position, value=_PULL
                )
                velocity = velocity.addcmul_(
                    uniform(), own_best[own_level.argmax()] - position, value=_PULL
                )
                position = position.add_(velocity.clamp_(-limit, limit)).clamp_(low, high)
                level = _levels(problem, position)
                better = (level > own_level).nonzero()[:, 0]
                own_best[better], own_level[better] = position[better], level[better]
                watch.record(problem.value(float(own_level.max())))
        status, best = (
            cut_off_status() or Status.STEP_LIMIT,
            space.project(own_best[own_level.argmax()].view(particles, -1)),
        )
        optimum = yardstick(problem, generator, watch)
        return particle_result(
            Particles.equal(best), len(best), optimum, criterion, status, generator, watch
        )


def _levels(problem: Problem, members: Tensor) -> Tensor:
    """Return the log information of each of the (swarm, n d) members."""
    points = problem.space.project(members.view(-1, problem.space.dim))
    features = problem.features(points).unflatten(1, (len(members), -1)).transpose(0, 1)
    weights = Particles.equal(points[: features.shape[2]]).weights
    return problem.objective.log_information(problem.matrix(features, weights))[:, 0]
