"""The optimum at each value of the parameters, against which a criterion is standardized."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...runtime import clock
from ...spaces.quadrature import sobol
from .parameter_box import ParameterBox
from .regression import LocalOptimum, ObjectiveMaker, Regression
from .splines import Spline

# Cases that are solved before any is interpolated: for one parameter, and for more.
_FIRST_CASES = (9, 32)
# Of two solved cases this close in the unit box, only the later is a node of the splines. Closer
# nodes would turn the solver's error into false slopes.
_CLOSE = 2e-3
# Spacing of the differences that give the slope of an optimum.
_SPACING = 1e-4
# The splines' distance from each other only estimates their error. It is multiplied by the highest
# ratio of the two that a solve has shown, within these limits. Errors below the floor are noise.
_CAUTION, _ERROR_FLOOR = (4.0, 64.0), 1e-5


class Estimate(NamedTuple):
    """The optimal log information at k cases, and the most that it may be off."""

    value: Tensor
    doubt: Tensor
    #: Rises from 0 beside a solved case to 1 away from all.
    distance: Tensor


class LocalOptima:
    """Solves for the optimum at the cases that it is told to, and interpolates between them."""

    def __init__(self, inner: ObjectiveMaker, regression: Regression, box: ParameterBox) -> None:
        if regression.optimum is None:
            raise InputError(
                "a standardized criterion needs local optima, so use it with optimal_design, "
                "evaluate or particle_flow"
            )
        self._inner, self._regression, self._box = inner, regression, box
        self._solved: dict[tuple[float, ...], LocalOptimum] = {}
        self._gradients: dict[tuple[float, ...], Tensor] = {}
        self._splines: tuple[Spline, Spline, np.ndarray] | None = None
        self._caution, dim = _CAUTION[0], box.unit.dim
        self._grid = box.grid(_FIRST_CASES[dim > 1])
        # A quintic spline needs enough nodes to fix a quadratic.
        least = sobol((dim + 1) * (dim + 2) // 2, dim, 0) if dim > 3 else box.grid(3**dim)
        for case in least:
            self._solve(case, False)

    @property
    def has_grid(self) -> bool:
        """Whether `solve_grid` has nothing left to do."""
        return bool(self.are_solved(self._grid, False).all())

    def solve_grid(self) -> None:
        """Solve at a grid of cases, while time remains."""
        self.solve(self._grid, False)

    def solve(self, cases: Tensor, thorough: bool) -> None:
        """Solve at `cases`, while time remains; if `thorough`, with a certificate."""
        for case in cases[~self.are_solved(cases, thorough)]:
            if not clock.should_stop():
                guess = self(case[None])
                error = abs(self._solve(case, thorough).lower - float(guess.value))
                shortfall = error / (float(guess.doubt) + _ERROR_FLOOR)
                self._caution = min(self._caution * max(shortfall, 1), _CAUTION[1])

    def are_solved(self, cases: Tensor, thorough: bool) -> Tensor:
        """Say for which cases `solve` has nothing left to do."""
        known = (self._solved.get(tuple(case)) for case in cases.tolist())
        return cases.new_tensor(
            [k is not None and (k.is_certified or not thorough) for k in known]
        ).bool()

    def _solve(self, case: Tensor, thorough: bool) -> LocalOptimum:
        key, regression = tuple(case.tolist()), self._regression
        assert regression.optimum is not None
        nearest = min(self._solved, key=lambda other: math.dist(key, other), default=key)
        objective = self._inner(regression.basis(self._box.vectors(case[None])))
        found = regression.optimum(regression, objective, self._solved.get(nearest), thorough)
        # At a kink, or at a singular optimum, the slope would need the dual too.
        has_slopes = objective.is_smooth and regression.model.rounding_error < _SPACING**3
        slopes = self._slopes(case, found) if has_slopes else case * math.nan
        self._solved[key], self._gradients[key], self._splines = found, slopes, None
        return found

    def _slopes(self, case: Tensor, optimum: LocalOptimum) -> Tensor:
        """An optimum's value changes, to first order, as if its design stayed put."""
        steps = torch.where(case < 0.5, _SPACING, -_SPACING * torch.ones_like(case))
        cases = torch.cat([case[None], case + steps.diag(), case + 2 * steps.diag()])
        basis = self._regression.scoring_basis(self._box.vectors(cases), optimum.points)
        objective = self._inner(basis)
        levels = objective.score(objective.root(optimum.points, optimum.weights)).to(case)
        near, far = (levels[1:] - levels[0]).chunk(2)
        return (4 * near - far) / (2 * steps)

    def __call__(self, cases: Tensor) -> Estimate:
        """Interpolate by a quintic spline, whose distance from a cubic one sets the doubt."""
        fine, coarse, nodes = self._splines = self._splines or self._fitted()
        where, mode = cases.numpy(), "donot_use_mm_for_euclid_dist"
        distances = torch.cdist(cases, torch.from_numpy(nodes), compute_mode=mode).numpy()
        value, distance = fine(where, distances), distances.min(1)
        away = (distance / _CLOSE - 1).clip(0, 1)
        doubt = np.abs(value - coarse(where, distances)) * self._caution**away
        for row in np.flatnonzero(distance < 2 * _CLOSE):
            if known := self._solved.get(tuple(where[row].tolist())):
                value[row], doubt[row] = known.lower, known.upper - known.lower
        return Estimate(*map(torch.from_numpy, (value, doubt, away)))

    def _fitted(self) -> tuple[Spline, Spline, np.ndarray]:
        nodes = np.array(list(self._solved))[::-1]
        values = np.array([optimum.lower for optimum in self._solved.values()])[::-1]
        slopes = torch.stack(list(self._gradients.values())).numpy()[::-1]
        kept = ~np.tril(np.linalg.norm(nodes[:, None] - nodes, axis=2) < _CLOSE, -1).any(1)
        fine, coarse = (Spline(nodes[kept], values[kept], slopes[kept], power) for power in (5, 3))
        return fine, coarse, nodes[kept]
