"""Newton's equations for the weights and positions of particles."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...criteria.objectives.directions import Directions
from ...criteria.objectives.problem import Problem
from ...runtime import clock
from ...runtime.tensors import row_gradient
from ...spaces.search.stencil import Stencil, uphill
from .iterate import Iterate

# Rough nanoseconds for the overhead of one step, and for each operation in its large products.
_STEP_WORK, _FLOP_WORK = 5e6, 0.05
# Single precision halves the time to factor this many unknowns or more. Its rounding amounts to
# about this share of the diagonal.
_LARGE, _SINGLE_ROUNDING = 600, 3e-7
# The curvature is computed anew once a sensitivity has changed by this much.
_DRIFT = 0.02


class Moves(NamedTuple):
    """The q free directions of the particles, with the derivatives along them.

    `slopes`, `curvature` and `stiffness` are those of the sensitivity for the supporting `matrix`,
    whose gradient in the points is `gradient`.
    """

    stencil: Stencil
    derivatives: Tensor
    slopes: Tensor
    curvature: Tensor
    stiffness: Tensor
    matrix: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, problem: Problem, state: Iterate, earlier: "Moves | None") -> "Moves | None":
        """Return `None` if no particle can move. The `earlier` gradient says which faces bind."""
        space, points, matrix = problem.space, state.design.points, state.expansion.gradient

        def measure(where: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = where.detach().requires_grad_()
                features = problem.features(leaf)
                return features.detach(), row_gradient(problem.sensitivity(features, matrix), leaf)

        guess = measure(points)[1] if earlier is None else earlier.gradient
        stencil = Stencil.around(
            space, points, guess, math.sqrt(min(max(problem.noise, 1e-12), 1e-7))
        )
        if len(stencil.owner) == 0:
            return None
        # One batch for both ends, so that an adaptive model makes the same errors at each.
        both = torch.cat([points, stencil.probes])
        (features, gradient), count = measure(both), len(points)
        ascent, probed = uphill(space, both, gradient).tensor_split([count])
        owner, axis, curvature = stencil.owner, stencil.axis, stencil.curvature(ascent, probed)
        derivatives = (features[:, count:] - features[:, owner]) / stencil.lengths[:, None, None]
        blocks = torch.stack([curvature, stencil.stiffness(ascent, curvature)])
        curvature, stiffness = blocks[:, owner[:, None], axis[:, None], axis] * (
            owner[:, None] == owner
        )
        slopes = stencil.slopes(gradient[:count] * space.scale.to(points))
        return cls(stencil, derivatives, slopes, curvature, stiffness, matrix, gradient[:count])


class Duals(NamedTuple):
    """Estimates of the multipliers of the weights' bounds (if they may change) and of kinks."""

    bounds: Tensor | None
    kinks: Any = None


class RoughCurvature:
    """A smooth objective's curvature in many weights, kept in single precision while M stays near.

    The step is then a little off, and the line search judges it in double precision.
    """

    def __init__(self) -> None:
        self._form: Tensor | None = None
        self._room: Tensor | None = None
        self._sensitivity: Tensor | float = math.inf

    def factor(self, problem: Problem, state: Iterate, barrier: Tensor) -> Tensor | None:
        """Factor Newton's matrix, if it is large and its `barrier` terms outweigh the rounding."""
        if len(barrier) < _LARGE:
            return None
        if self._form is None or (state.sensitivity - self._sensitivity).abs().max() > _DRIFT:
            directions = Directions(state.features, state.features)
            scale = barrier.new_full((1,), problem.share**2)
            self._form = state.expansion.curvature(directions, scale, None).form.float()
            self._sensitivity = state.sensitivity
        diagonal = self._form.diagonal() + barrier
        if (barrier / diagonal).quantile(0.1) < _SINGLE_ROUNDING:
            return None
        # Fresh memory for each step would cost a third as much as the factoring.
        self._room = torch.empty_like(self._form) if self._room is None else self._room
        factor, failed = self._room.copy_(self._form).T, barrier.new_zeros((), dtype=torch.int32)
        factor.diagonal().copy_(diagonal * (1 + _SINGLE_ROUNDING))
        torch.linalg.cholesky_ex(factor, out=(factor, failed))
        return None if failed or not factor.diagonal().isfinite().all() else factor


class NewtonSystem:
    """Newton's equations at one iterate, for n changes of weight and then q moves.

    Taking weight times move as the variable makes the problem concave, so the two have no cross
    term of their own.
    """

    def __init__(
        self,
        problem: Problem,
        state: Iterate,
        duals: Duals,
        moves: Moves | None,
        damping: float,
        rough: RoughCurvature,
    ) -> None:
        weights, features = state.design.weights, state.features
        self._share, self._weights, self._bounds = problem.share, weights, duals.bounds
        count = self._count = 0 if duals.bounds is None else len(weights)
        self._directions = Directions(features, features)
        self._slopes = state.sensitivity[:count] - state.sensitivity @ weights
        if moves is not None:
            owner = moves.stencil.owner
            left = torch.cat(
                [features[:, :count], 2 * weights[owner, None, None] * moves.derivatives], 1
            )
            self._directions = Directions(
                left, torch.cat([features[:, :count], features[:, owner]], 1)
            )
            self._slopes = torch.cat([self._slopes, weights[owner] * moves.slopes])
            if moves.matrix is not state.expansion.gradient:
                difference = problem.share * (state.expansion.gradient - moves.matrix)
                self._slopes[count:] += self._directions.pair(difference).sum(0)[count:]
        single = None
        if moves is None and duals.bounds is not None and problem.objective.is_smooth:
            single = rough.factor(problem, state, duals.bounds / weights)
        self._factor = (
            self._exact(problem, state, duals, moves, damping) if single is None else single
        )
        unknowns = len(self._factor)
        clock.spend(newton_work(unknowns**2 * (unknowns / 3 + 4 * problem.width)))

    def _exact(
        self, problem: Problem, state: Iterate, duals: Duals, moves: Moves | None, damping: float
    ) -> Tensor:
        weights, count = self._weights, self._count
        scale = weights.new_full((1,), problem.share**2)
        hessian, self._advance = state.expansion.curvature(self._directions, scale, duals.kinks)
        if duals.bounds is not None:
            hessian.diagonal()[:count] += duals.bounds / weights
        if moves is not None:
            owned = weights[moves.stencil.owner]
            hessian.diagonal()[count:] += damping * problem.share * owned
            if duals.bounds is None:
                # Runs of fixed weight need not sit at peaks, so only the whole need be definite.
                factor, failed = torch.linalg.cholesky_ex(
                    hessian + owned[:, None] * moves.curvature
                )
                if not failed:
                    return factor
            hessian[count:, count:] += owned[:, None] * moves.stiffness
        return factorize(hessian)

    def solve(
        self, mu: float, rates: Tensor | None = None, values: Tensor | None = None
    ) -> tuple[Tensor, float]:
        """Return the step whose changes of weight sum to zero, and the gain that it promises.

        With (q, j) `rates`, the moves also satisfy moves @ rates = values.
        """
        count, extra = self._count, 0 if values is None else len(values)
        sides = self._slopes.new_zeros(len(self._slopes), 1 + bool(count) + extra)
        sides[:, 0], sides[:count, 1:2] = self._slopes, 1
        wanted = sides.new_zeros(sides.shape[1] - 1)
        if count:
            sides[:count, 0] += mu / count / self._weights - mu
        if rates is not None and values is not None:
            sides[count:, -extra:], wanted[-extra:] = rates, values
        half = torch.linalg.solve_triangular(self._factor, sides.to(self._factor), upper=False)
        half = half.to(sides)
        inner = half[:, 1:].T @ half
        system, residual = inner[:, 1:], wanted[:, None] - inner[:, :1]
        multipliers = (
            residual / system
            if len(system) == 1
            else torch.linalg.solve_ex(system, residual).result
        )
        combined = torch.addmm(half[:, :1], half[:, 1:], multipliers)
        step = torch.linalg.solve_triangular(self._factor.T, combined.to(self._factor), upper=True)
        step = step[:, 0].to(sides)
        return step, float(step @ sides[:, 0])

    def duals_after(self, step: Tensor, weights: Tensor, mu: float, smooth: bool) -> Duals:
        """Return the new estimates, those of the bounds kept near their central values."""
        kinks = None if smooth else self._advance(self._share * self._directions.combination(step))
        if self._bounds is None:
            return Duals(None, kinks)
        barrier = mu / self._count
        bounds = (barrier - self._bounds * step[: self._count]) / self._weights
        return Duals(
            bounds.clamp_min(0.01 * self._bounds).clamp(
                barrier / weights / 30, barrier / weights * 1e3
            ),
            kinks,
        )


def newton_work(operations: float) -> float:
    """Return the rough nanoseconds of a Newton step that takes so much arithmetic."""
    return _STEP_WORK + _FLOP_WORK * operations


def factorize(hessian: Tensor) -> Tensor:
    """Factor a matrix that rounding may have left just short of definite."""
    diagonal = hessian.diagonal()
    size = diagonal.abs().clamp_min(1e-14 * diagonal.max())
    for boost in (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-3, 1.0):
        diagonal += boost * size
        factor, failed = torch.linalg.cholesky_ex(hessian)
        if not failed:
            return factor
    return size.nan_to_num(1.0).sqrt().diag()
