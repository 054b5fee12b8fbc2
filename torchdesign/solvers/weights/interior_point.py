"""An interior-point method that reweighs a set of particles and can move them too.

It follows the maximiser of the smoothed objective plus (mu / n) times the sum of log weights, as
mu falls. Every iterate's gradient is a supporting matrix, so stopping early only loosens the bound.
"""

import math

import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from .iterate import Iterate, iterate_at
from .newton_system import Duals, Moves, NewtonSystem, RoughCurvature

# Newton's matrix for this many particles takes 0.3 GB, and a second to factor.
MAX_PARTICLES = 6000
# An iterate is central enough for mu to fall once Newton's step promises less than this times mu.
_CENTRAL = 3.0
# The share to which mu then falls, and the share where steps go as predicted.
_FALL, _FAST_FALL = 0.05, 0.015
# The share of the way to zero that a weight may go in one step.
_TO_BOUNDARY = 0.995
# Steps in one call; a healthy run takes about 25.
_MAX_STEPS = 120
# Backtracks of one step; the barrier is at most a few thousand times too flat.
_MAX_BACKTRACKS = 14
# The first and the largest damping of moves, against a sensitivity of 1 and in unit coordinates.
_DAMPING, _MAX_DAMPING = 1e-2, 1e4


class InteriorPoint:
    """One run of the method. `move` lets particles move; `reweigh` lets their weights change."""

    def __init__(self, problem: Problem, *, move: bool = False, reweigh: bool = True) -> None:
        self._problem, self._move, self._reweigh = problem, move, reweigh
        self._smooth = problem.objective.is_smooth

    def run(
        self, design: Particles, start: float, target: float, steps: int = _MAX_STEPS
    ) -> Iterate:
        """Lower mu from `start` until no reweighing of the particles can gain `target`."""
        problem, final = self._problem, target / 3
        mu, damping, moves, rough = max(start, final), _DAMPING, None, RoughCurvature()
        state = witness = iterate_at(problem, design, mu)
        duals = Duals(mu / len(design.weights) / design.weights if self._reweigh else None)
        pace = clock.Pace()
        for _ in range(steps if state.level > -math.inf else 0):
            if (not self._move and witness.gap() <= target) or pace.should_stop():
                break
            moves = Moves.at(problem, witness, moves) if self._move else None
            if moves is None and not self._reweigh:
                break
            system = NewtonSystem(problem, state, duals, moves, damping, rough)
            step, promise = system.solve(mu)
            if self._smooth and promise < _CENTRAL * mu and mu > final:
                # Without kinks mu is not in the Hessian, so this step can aim lower already.
                mu = max(min(_FAST_FALL * mu, promise), final, min(mu, 0.3 * (state.gap() - mu)))
                step, promise = system.solve(mu)
            if moves is not None:
                step, promise = self._stop_at_faces(system, moves, step, promise, mu)
            reached, length = self._search(state, moves, step, promise, mu)
            damping = _next_damping(damping, length)
            if reached is None:
                if moves is None or damping >= _MAX_DAMPING:
                    break
                continue
            state, duals = (
                reached,
                system.duals_after(step, reached.design.weights, mu, self._smooth),
            )
            witness = state.backed_by(problem, duals.kinks) if self._move or mu <= final else state
            if mu <= final and (
                promise < 1e-15 or self._is_settled(witness, moves, step, promise, target)
            ):
                break
            if not self._smooth and mu > final and promise < _CENTRAL * mu and length >= 0.5:
                mu = max((_FALL if length < 1 or self._move else _FAST_FALL) * mu, final)
                state = iterate_at(problem, state.design, mu, state.features)
        return min(witness, state.backed_by(problem, duals.kinks), state, key=Iterate.gap)

    def _stop_at_faces(
        self, system: NewtonSystem, moves: Moves, step: Tensor, promise: float, mu: float
    ) -> tuple[Tensor, float]:
        """Hold the moves that would cross a face at that face, and solve again for the rest.

        Merely clipping them would break the balance that the other unknowns were chosen for.
        """
        rates, distances = step.new_zeros(len(moves.slopes), 0), step[:0]
        for _ in range(4):
            more, room = moves.stencil.first_faces(step[-len(moves.slopes) :])
            if len(room) == 0:
                break
            rates, distances = torch.cat([rates, more], 1), torch.cat([distances, room])
            trial, gain = system.solve(mu, rates, distances)
            if not gain > 0:
                break
            step, promise = trial, gain
        return step, promise

    def _is_settled(
        self, state: Iterate, moves: Moves | None, step: Tensor, promise: float, target: float
    ) -> bool:
        """Light particles count for little in the promise, but their peaks set the bound."""
        if promise > 0.1 * target or (self._reweigh and state.gap() > target):
            return False
        return (
            moves is None or float((moves.slopes * step[-len(moves.slopes) :]).abs().max()) < target
        )

    def _merit(self, state: Iterate, mu: float) -> float:
        barrier = mu * state.design.weights.log().mean() if self._reweigh else 0.0
        return float(state.expansion.smooth + barrier)

    def _search(
        self, state: Iterate, moves: Moves | None, step: Tensor, promise: float, mu: float
    ) -> tuple[Iterate | None, float]:
        """Backtrack until the merit rises; return the iterate and the share of the step taken."""
        points, weights = state.design
        change = step[: len(weights)] if self._reweigh else torch.zeros_like(weights)
        longest = min(1.0, _TO_BOUNDARY / max(float((-change / weights).max()), 1e-300))
        merit = self._merit(state, mu)
        rounding = 1e-14 * (1 + abs(merit)) + (self._problem.noise if moves else 0.0)
        for count in range(_MAX_BACKTRACKS):
            length = longest * 0.5**count
            shifted = weights + length * change
            trial, features = Particles(points, shifted / shifted.sum()), state.features
            if moves is not None:
                push = moves.stencil.displacement(
                    step[-len(moves.slopes) :]
                ) * self._problem.space.scale.to(points)
                push = push * (length * (weights / shifted).clamp_max(2))[:, None]
                trial = Particles(self._problem.space.slide_within(points, push), trial.weights)
                features = self._problem.features(trial.points)
            reached = iterate_at(self._problem, trial, mu, features)
            if self._merit(reached, mu) >= merit + 1e-4 * length * promise - rounding:
                return reached, length / longest
        return None, 0.0


def _next_damping(damping: float, length: float) -> float:
    """Trust the moves more after a full step, and less after a short one or none."""
    if length == 1:
        return max(damping / 10, 1e-9)
    if length == 0:
        return max(100 * damping, _DAMPING)
    return min(10 * damping, _MAX_DAMPING / 100) if length < 0.3 else damping
