"""Weights on rows of a table, by Newton's method with an active set.

Each step maximises the quadratic model of a smooth objective over all weights that are not negative
and sum to 1. Rows that are not needed get exactly zero, so the systems stay small, and a few steps
do what takes a barrier twenty.
"""

import math

import torch
from torch import Tensor

from ...criteria.objectives.directions import Directions
from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from .interior_point import InteriorPoint
from .iterate import Iterate, iterate_at
from .newton_system import newton_work

# A healthy run takes about five steps, each with fewer than ten changes of the active set.
_MAX_STEPS, _MAX_PIVOTS = 25, 20
# Where the best weights are not unique the curvature is singular. This share of its diagonal, times
# the gap, makes the step the shortest of those that are equally good.
_DAMPING, _LEAST_DAMPING = 1e-2, 1e-11
# The largest share of the rows that may be on the wrong side when a step is taken.
_NEARLY_RIGHT = 0.05
# The shares of a step that are tried.
_LENGTHS = (1.0, 0.5, 0.1)


def suits_active_set(problem: Problem) -> bool:
    """Say whether the objective is smooth, on rows whose best weights are few and unique.

    On a grid, many points share the weight, and a first-order method is sooner done.
    """
    space = problem.space
    with_levels = len(space.factors.levels) + len(space.factors.labels)
    is_table = space.listed_points() is not None and with_levels < space.dim
    return is_table and problem.objective.is_smooth and not problem.objective.limits


class ActiveSet:
    """Reweighs designs as `InteriorPoint` does, and leaves to that whatever it cannot finish."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def run(self, design: Particles, start: float, target: float) -> Iterate:
        """Reweigh a design that is about `start` from the best, until at most `target` is left."""
        state = iterate_at(self._problem, design, 0.0)
        # Rows that were just added, and those that had no weight, share the least weight.
        is_free = design.weights > 1.01 * design.weights.min()
        is_free |= state.sensitivity > state.sensitivity.median()
        for _ in range(_MAX_STEPS):
            if state.level == -math.inf or state.gap() <= target or clock.should_stop():
                return state
            weights = self._best_of_model(state, is_free)
            if weights is None or (reached := self._toward(state, weights)) is None:
                break
            state, is_free = reached, weights > 0
        # A barrier cannot start from weights of zero.
        weights = design.weights.lerp(Particles.equal(design.points).weights, min(start, 1.0))
        return InteriorPoint(self._problem).run(Particles(design.points, weights), start, target)

    def _best_of_model(self, state: Iterate, is_free: Tensor) -> Tensor | None:
        """Solve the quadratic programme by block pivoting, from a guess at the positive weights."""
        weights, directions = state.design.weights, Directions(state.features, state.features)
        scale = weights.new_full((1,), self._problem.share**2)
        form = state.expansion.curvature(directions, scale, None).form
        gap = min(state.gap(), 1.0)
        form.diagonal().mul_(1 + max(_DAMPING * gap, _LEAST_DAMPING))
        slopes = state.sensitivity + form @ weights
        clock.spend(newton_work(len(form) ** 3))
        for _ in range(_MAX_PIVOTS):
            rows = is_free.nonzero()[:, 0]
            root, failed = torch.linalg.cholesky_ex(
                form.index_select(0, rows).index_select(1, rows)
            )
            if failed or len(rows) == 0 or clock.should_stop():
                return None
            sides = torch.stack([slopes[rows], torch.ones_like(slopes[rows])], 1)
            half = torch.linalg.solve_triangular(root, sides, upper=False)
            own, even = torch.linalg.solve_triangular(root.T, half, upper=True).unbind(1)
            price = (own.sum() - 1) / even.sum()
            found = torch.zeros_like(weights).index_copy_(0, rows, own - price * even)
            is_wrong = torch.where(is_free, found < 0, slopes - form @ found > price + 1e-13)
            # Far from the optimum, the model is less accurate than a nearly right set of rows.
            if is_wrong.sum() <= min(_NEARLY_RIGHT, gap) * len(rows):
                return found.clamp_min_(0) / found.sum()
            is_free = is_free ^ is_wrong
        return None

    def _toward(self, state: Iterate, weights: Tensor) -> Iterate | None:
        for length in _LENGTHS:
            design = Particles(state.design.points, state.design.weights.lerp(weights, length))
            reached = iterate_at(self._problem, design, 0.0, state.features)
            # At the very end, the gap still falls where the level has no more digits to rise.
            is_level = reached.level > state.level - 1e-14 * (1 + abs(state.level))
            if reached.level > state.level or (is_level and reached.gap() < state.gap()):
                return reached
        return None
