"""An interior-point method that reweighs a set of particles and can move them too.

It follows the maximiser of the smoothed objective plus (mu / n) times the sum of log weights, as
mu falls. Every iterate's gradient is a supporting matrix, so stopping early only loosens the bound.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import row_gradient
from ..criteria.directions import Directions
from ..criteria.objective import Expansion
from ..spaces.local import Stencil, uphill
from .monitor import Monitor
from .problem import Particles, Problem

# An iterate is central enough for mu to fall once Newton's step promises less than this times mu.
_CENTRAL = 0.1
# The share of the way to zero that a weight may go in one step.
_TO_BOUNDARY = 0.995
# Steps in one call; a healthy run takes about 25.
_MAX_STEPS = 120
# Backtracks of one step; the barrier is at most a few thousand times too flat.
_MAX_BACKTRACKS = 14
# The first damping of moves, against a sensitivity of 1 and in unit coordinates.
_DAMPING = 1e-2


class Iterate(NamedTuple):
    """Particles, the objective's expansion there, and each particle's sensitivity."""

    design: Particles
    features: Tensor
    matrix: Tensor
    expansion: Expansion
    sensitivity: Tensor

    @property
    def level(self) -> float:
        """The log information."""
        return float(self.expansion.exact)

    def gap(self, highest: Tensor | None = None) -> float:
        """Return the most that log information can rise, if no sensitivity is above `highest`."""
        top = self.sensitivity.max() if highest is None else highest
        return float(self.expansion.ceiling + top.log() - self.expansion.exact)


def iterate_at(
    problem: Problem, design: Particles, smoothing: float, features: Tensor | None = None
) -> Iterate:
    """Expand the objective at a design."""
    features = problem.features(design.points) if features is None else features
    matrix = problem.matrix(features, design.weights)
    expansion = problem.objective.expand(matrix, smoothing)
    return Iterate(
        design, features, matrix, expansion, problem.sensitivity(features, expansion.gradient)
    )


class Moves(NamedTuple):
    """The free directions of the particles, with the derivatives along them."""

    stencil: Stencil
    derivatives: Tensor
    slopes: Tensor
    stiffness: Tensor

    @classmethod
    def at(cls, problem: Problem, state: Iterate) -> "Moves | None":
        """Return `None` if no particle can move."""
        space, points = problem.space, state.design.points

        def measure(where: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = where.detach().requires_grad_()
                features = problem.features(leaf)
                values = problem.sensitivity(features, state.expansion.gradient)
                return features.detach(), row_gradient(values, leaf)

        gradient = measure(points)[1]
        stencil = Stencil.around(
            space, points, gradient, max(1e-7, math.sqrt(min(problem.noise, 1e-7)))
        )
        if len(stencil.owner) == 0:
            return None
        # One batch for both ends, so that an adaptive model makes the same errors at each.
        features, both = measure(torch.cat([points, stencil.probes]))
        count = len(points)
        ascent = uphill(space, points, both[:count])
        stiffness = stencil.stiffness(ascent, uphill(space, stencil.probes, both[count:]))
        derivatives = (features[:, count:] - features[:, stencil.owner]) / stencil.lengths[
            :, None, None
        ]
        same = stencil.owner[:, None] == stencil.owner
        blocks = stiffness[stencil.owner[:, None], stencil.axis[:, None], stencil.axis] * same
        return cls(stencil, derivatives, stencil.slopes(ascent), blocks)


class System:
    """Newton's equations at one iterate, factored once for several right-hand sides.

    The unknowns are n changes of weight, if weights may change, and then q moves. Taking weight
    times move as the variable makes the problem concave, so the two have no cross term of their own.
    """

    def __init__(
        self,
        problem: Problem,
        state: Iterate,
        duals: Tensor | None,
        moves: Moves | None,
        damping: float,
    ) -> None:
        weights, features = state.design.weights, state.features
        self.count = 0 if duals is None else len(weights)
        self.directions = Directions(features, features)
        slopes = [state.sensitivity[: self.count] - state.sensitivity @ weights]
        if moves is not None:
            mass = weights[moves.stencil.owner]
            left = torch.cat(
                [features[:, : self.count], 2 * mass[:, None, None] * moves.derivatives], 1
            )
            right = torch.cat([features[:, : self.count], features[:, moves.stencil.owner]], 1)
            self.directions = Directions(left, right)
            slopes.append(mass * moves.slopes)
        self.slopes = torch.cat(slopes)
        hessian = state.expansion.curvature(
            self.directions, weights.new_full((1,), problem.share**2)
        )
        if duals is not None:
            hessian.diagonal()[: self.count] += duals / weights
        if moves is not None:
            hessian[self.count :, self.count :] += mass[:, None] * moves.stiffness
            hessian.diagonal()[self.count :] += damping * problem.share * mass
        self._factor = _cholesky(hessian)
        self._ones = torch.zeros_like(self.slopes)
        self._ones[: self.count] = 1
        self._toward_ones = self._divide(self._ones) if self.count else None

    def _divide(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]

    def solve(self, slopes: Tensor) -> Tensor:
        """Return the step whose changes of weight sum to zero."""
        step = self._divide(slopes)
        if self._toward_ones is None:
            return step
        return step - self._toward_ones * (step @ self._ones / (self._toward_ones @ self._ones))


def _cholesky(hessian: Tensor) -> Tensor:
    """Factor a matrix that rounding may have left just short of definite."""
    diagonal = hessian.diagonal()
    size = diagonal.abs().clamp_min(1e-14 * diagonal.max())
    for boost in (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-3, 1.0):
        diagonal += boost * size
        factor, failed = torch.linalg.cholesky_ex(hessian)
        if not failed:
            return factor
    return size.nan_to_num(1.0).sqrt().diag()


class Ascent:
    """One run of the method. `move` lets particles move; `reweigh` lets their weights change."""

    def __init__(
        self, problem: Problem, monitor: Monitor, *, move: bool = False, reweigh: bool = True
    ) -> None:
        self._problem, self._monitor, self._move, self._reweigh = problem, monitor, move, reweigh
        self._smooth = problem.objective.is_smooth

    def run(
        self, design: Particles, start: float, target: float, steps: int = _MAX_STEPS
    ) -> Iterate:
        """Lower mu from `start` until no reweighing of the particles can gain `target`."""
        problem, final = self._problem, target / 3
        mu, damping, fall = max(start, final), _DAMPING, 0.02 if self._smooth else 0.1
        state = iterate_at(problem, design, mu)
        if state.level == -math.inf:
            return state
        duals = mu / len(design.weights) / design.weights if self._reweigh else None
        since_fall = 0
        for _ in range(steps):
            if mu <= final and not self._move and state.gap() <= target:
                break
            if self._monitor.should_stop():
                break
            moves = Moves.at(problem, state) if self._move else None
            if moves is None and duals is None:
                break
            system = System(problem, state, duals, moves, damping)
            slopes = system.slopes + self._barrier_slopes(state, system, mu)
            step = system.solve(slopes)
            promise, since_fall = float(step @ slopes), since_fall + 1
            last = mu <= final and (
                promise < 1e-15 or self._is_settled(state, moves, step, promise, target)
            )
            if mu > final and promise < _CENTRAL * mu * (100 if self._smooth else 1):
                fall = (
                    max(fall / 3, 0.01)
                    if since_fall <= 2
                    else min(fall * 2, 0.2)
                    if since_fall > 4
                    else fall
                )
                lower, since_fall = max(fall * mu, final), 0
                slopes = (
                    system.slopes
                    + self._barrier_slopes(state, system, lower)
                    + self._drift(state, system, mu, lower)
                )
                step, mu = system.solve(slopes), lower
                promise = float(step @ slopes)
                state = (
                    state if self._smooth else iterate_at(problem, state.design, mu, state.features)
                )
            reached, length = self._search(state, moves, step, promise, mu)
            if reached is None:
                if moves is None or damping > 1e3:
                    break
                damping = max(100 * damping, _DAMPING)
                continue
            damping = (
                max(damping / 10, 1e-9)
                if length == 1
                else min(10 * damping, 1e2)
                if length < 0.3
                else damping
            )
            if duals is not None:
                duals = _next_duals(duals, state.design.weights, reached.design.weights, step, mu)
            state = reached
            if last:
                break
        return state

    def _is_settled(
        self, state: Iterate, moves: Moves | None, step: Tensor, promise: float, target: float
    ) -> bool:
        """Light particles count for little in the promise, but their peaks set the bound."""
        if promise > 1e-2 * target or (self._reweigh and state.gap() > target):
            return False
        return (
            moves is None or float((moves.slopes * step[-len(moves.slopes) :]).abs().max()) < target
        )

    def _barrier_slopes(self, state: Iterate, system: System, mu: float) -> Tensor:
        weights = state.design.weights[: system.count]
        return torch.nn.functional.pad(
            mu / max(system.count, 1) / weights, (0, len(system.slopes) - system.count)
        )

    def _drift(self, state: Iterate, system: System, mu: float, lower: float) -> Tensor | float:
        """Return the change of the slopes from `mu` to `lower`, to first order.

        Stepping along the path's tangent lands near the next centre. The true slopes at `lower`,
        with the old curvature, would overshoot it by the ratio of the two.
        """
        if self._smooth:
            return 0.0
        nearby = self._problem.objective.expand(state.matrix, 0.999 * mu).gradient
        change = (nearby - state.expansion.gradient) * (
            1000 * (1 - lower / mu) * self._problem.share
        )
        return system.directions.pair(change).sum(0)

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
                trial = Particles(self._problem.space._slide(points, push), trial.weights)
                features = self._problem.features(trial.points)
            reached = iterate_at(self._problem, trial, mu, features)
            if self._merit(reached, mu) >= merit + 1e-4 * length * promise - rounding:
                return reached, length / longest
        return None, 0.0


def _next_duals(duals: Tensor, weights: Tensor, reached: Tensor, step: Tensor, mu: float) -> Tensor:
    """Update the multipliers of the weights' bounds, keeping them near their central values."""
    barrier = mu / len(weights)
    newton = (barrier - duals * step[: len(weights)]) / weights
    return newton.clamp_min(0.01 * duals).clamp(barrier / reached / 30, barrier / reached * 1e3)
