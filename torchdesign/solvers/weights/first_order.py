"""Weights for tens of thousands of points, by a method whose steps cost one pass over them.

Where the optimum is far from unique, as for polynomials on cubes and balls, this converges in a few
dozen passes, long before Newton's method could factor its first matrix.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from .caratheodory import MAX_REDUCED, reduce
from .interior_point import MAX_PARTICLES
from .iterate import Iterate, iterate_at

# Steps that L-BFGS remembers, and those after which a level of smoothing counts as too hard for it.
_MEMORY, _STEPS = 10, 20
# No log weight rises by more than this in one step.
_LONGEST_STEP = 2.0
# Rounds of replacing the light points of a sampled lattice by neighbours of the heavy ones.
_RENEWALS = 16
# Neighbours that are scored in one of them, for each point of the sample.
_CHILDREN = 8


def reweigh(
    problem: Problem,
    state: Iterate,
    smoothing: float,
    target: float,
    steps: int = _STEPS,
) -> Iterate:
    """Run L-BFGS on the log weights, in the Fisher metric, until the gap is below `target`."""
    points, logits = state.design.points, state.design.weights.clamp_min(1e-300).log()
    state = iterate_at(problem, state.design, smoothing, state.features)
    moves: list[Tensor] = []
    turns: list[Tensor] = []
    rate = 1.0 if problem.objective.is_smooth else min(1.0, 10 * smoothing)
    for _ in range(steps):
        if state.gap() <= target or clock.should_stop():
            break
        weights, slopes = state.design.weights, _slopes(state)
        direction = _direction(slopes, weights, moves, turns) if moves else rate * slopes
        promise = float((direction * weights) @ slopes)
        if not promise > 0:
            moves, turns = [], []
            continue
        length = min(1.0, _LONGEST_STEP / max(float(direction.max()), 1e-300))
        for _ in range(12):
            shifted = logits + length * direction
            reached = iterate_at(
                problem, Particles(points, shifted.softmax(0)), smoothing, state.features
            )
            if (
                float(reached.expansion.smooth - state.expansion.smooth)
                >= 1e-4 * length * promise - 1e-15
            ):
                break
            length *= 0.3
        else:
            break
        moves, turns = (
            [*moves[-_MEMORY:], length * direction],
            [*turns[-_MEMORY:], slopes - _slopes(reached)],
        )
        logits, state = shifted, reached
    return state


def _slopes(state: Iterate) -> Tensor:
    return state.sensitivity - state.sensitivity @ state.design.weights


def _direction(slopes: Tensor, weights: Tensor, moves: list[Tensor], turns: list[Tensor]) -> Tensor:
    """Return the quasi-Newton direction in the compact form of Byrd, Nocedal and Schnabel."""
    steps, changes = torch.stack(moves), torch.stack(turns)
    weighted = changes * weights
    bends, sizes = steps @ weighted.T, changes @ weighted.T
    usable = bends.diagonal() > 1e-12 * sizes.diagonal()
    if not usable.any():
        return slopes
    bends, sizes = bends[usable][:, usable], sizes[usable][:, usable]
    rate = bends[-1, -1] / sizes[-1, -1]
    first = torch.linalg.solve_triangular(
        bends.triu(), (steps @ (weights * slopes))[usable, None], upper=True
    )
    inner = bends.diagonal()[:, None] * first + rate * (
        sizes @ first - (weighted @ slopes)[usable, None]
    )
    second = torch.linalg.solve_triangular(bends.triu().T, inner, upper=False)
    both = weights.new_zeros(2, len(moves))
    both[:, usable] = torch.cat([second, -rate * first], 1).T
    return rate * slopes + both[0] @ steps + both[1] @ changes


def weigh_lattice(
    problem: Problem,
    start: Iterate,
    is_sample: bool,
    target: float,
    generator: np.random.Generator,
) -> Iterate:
    """Weigh the points of a `start` as closely to `target` as comes cheaply; renew a sample."""
    smooth = problem.objective.is_smooth
    smoothing = target / 3 if smooth else 0.3
    state, count = start, len(start.design.points)
    # Newton's method, which comes next, is a better judge of points unless it is too slow.
    rough, excess = (
        max(target, 1e-2 if smooth else 0.3) if problem.size <= MAX_REDUCED else target,
        1.0,
    )
    for _ in range(_RENEWALS * is_sample):
        state = reweigh(problem, state, min(smoothing, 0.1), max(rough, excess / 5))
        if clock.should_stop():
            break
        renewed, excess = _renew(problem, state, count, generator)
        if excess <= 1.5 * rough or clock.should_stop():
            break
        state = iterate_at(problem, renewed, smoothing)
    while True:
        state = reweigh(
            problem, state, smoothing, max(3 * smoothing, target), _STEPS * (1 + smooth)
        )
        if state.gap() <= target or state.gap() > 3 * smoothing or clock.should_stop():
            return state
        smoothing = max(smoothing / 10, target / 3)


def _renew(
    problem: Problem, state: Iterate, count: int, generator: np.random.Generator
) -> tuple[Particles, float]:
    """Swap light points for the best neighbours of heavy ones; also return the gap those show."""
    points, weights = state.design
    parents = generator.choice(
        len(points), max(16, count // (2 * problem.space.dim)), p=weights.cpu().numpy()
    )
    children = problem.space.coordinate_jumps(points[torch.from_numpy(np.unique(parents))])[0]
    # A schedule of many samples has thousands of neighbours for each point.
    children = children[:: 1 + len(children) // (_CHILDREN * count)]
    values = problem.sensitivity_at(children, state.expansion.gradient)
    born = children[values.topk(min(len(values) // 3, count // 3)).indices]
    kept = state.design.keep(weights.topk(min(len(points), count - len(born))).indices)
    excess = state.gap(values.max())
    return kept.blend(Particles.equal(born), min(max(3 * excess, 0.0), 0.3)), excess


def thin(problem: Problem, state: Iterate, target: float) -> Particles:
    """Return a design small enough for Newton's method, with nearly the same M."""
    short, entries = state.design, problem.size * (problem.size + 1) // 2
    if problem.scenarios == 1 and problem.size <= MAX_REDUCED:
        weights = state.design.weights
        used = state.design.keep(weights * len(weights) > 1e-3 * min(state.gap(), 1))
        short = reduce(problem, used)
        if len(short.points) <= entries:
            return short
    if clock.should_stop():
        return _sampled(problem, short, min(entries * problem.scenarios, MAX_PARTICLES))
    most = min(max(entries, 128), MAX_PARTICLES)
    smoothing = target / 3 if problem.objective.is_smooth else max(state.gap(), target) / 3
    while len(state.design.points) > most:
        kept = state.design.weights.topk(
            max(most, math.ceil(0.7 * len(state.design.points)))
        ).indices
        state = state._replace(design=state.design.keep(kept), features=state.features[:, kept])
        state = reweigh(
            problem, state, smoothing, target, _STEPS if len(kept) > most else 4 * _STEPS
        )
    return state.design


def _sampled(problem: Problem, design: Particles, count: int) -> Particles:
    """Return a systematic sample of a design, or the design itself if that sample is singular.

    Sampling keeps M on average. The heaviest points of an unfinished solve may lie on one face.
    """
    counts = (design.weights.cumsum(0) * count + 0.5).floor()
    counts = counts.diff(prepend=counts.new_zeros(1))
    sample = Particles(design.points, counts).keep(counts > 0)
    return sample if problem.score(sample) > -math.inf else design
