"""Constrained Wasserstein steepest ascent: the paper's Algorithm 1."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..criteria.base import singular_error
from ..criteria.names import as_criterion
from ..errors import InputError, unknown_name
from ..information import moment_root, moments
from ..objectives.protocol import Objective
from ..objectives.regression import Regression
from ..spaces.base import Space
from ..tensors import as_number, own_grad_mode
from .base import ParticleOptimizer, root_mean_square
from .direction import Subproblem
from .fields import Field, features_and_jacobian
from .layer_solver import LayerSolver
from .torch_solver import TorchSolver

_SOLVERS: dict[str, type[LayerSolver | TorchSolver]] = {
    "cvxpylayers": LayerSolver,
    "torch": TorchSolver,
}
# The safeguarded form offers the subproblem every piece within this share of the lowest, and at
# most this many; a piece that it missed is caught when the step is checked.
_WINDOW, _MAX_PIECES = 0.5, 64
# A piece this many step sizes above the lowest cannot matter, and would spoil the scaling.
_REACH = 1e3
# Its first step size, the smallest, and the tries that one call may take.
_FIRST_RATE, _LEAST_RATE, _TRIES = 0.01, 1e-12, 8
# A loss of log information this small is rounding.
_ROUNDING = 1e-14


class _Step(NamedTuple):
    points: Tensor
    speed: float
    multiplicity: int
    state: dict[str, Any]


class CWSA(ParticleOptimizer):
    """Move equal-weight particles along the steepest feasible ascent of any criterion.

    It takes its own derivatives, so no backward pass is needed. By default the step is
    safeguarded: its size adapts, up to `lr`, it never lowers the criterion, and nearly equal
    eigenvalues need no tolerance. Giving `multiplicity_tolerance` selects the published form: a
    fixed step `lr`, with eigenvalues within that share of the smallest counted as equal.

    `solver` is "cvxpylayers" or the faster "torch"; `solver_options` go to it.
    """

    #: The criterion's value after the last step.
    value = math.nan
    #: The same as log phi(M), in which differences are log efficiencies.
    log_information = math.nan
    #: `stationarity` as a share of the criterion's information, which is free of all units.
    relative_stationarity = math.inf
    #: How many eigenvalues, or pieces, the last subproblem had.
    multiplicity = 0

    def __init__(
        self,
        params: Iterable[Any],
        space: Space,
        model: Any,
        criterion: Any = "E",
        lr: float = 1.0,
        *,
        multiplicity_tolerance: float | None = None,
        solver: str = "cvxpylayers",
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        if (
            multiplicity_tolerance is not None
            and as_number(multiplicity_tolerance, "multiplicity_tolerance") < 0
        ):
            raise InputError("multiplicity_tolerance must not be negative")
        if solver not in _SOLVERS:
            raise InputError(unknown_name(solver, _SOLVERS, "solver"))
        super().__init__(
            params, space, {"lr": lr, "multiplicity_tolerance": multiplicity_tolerance}
        )
        self._solver = _SOLVERS[solver](solver_options or {})
        with own_grad_mode():
            device = self._particles()[0][1].device
            bound = isinstance(criterion, Objective)
            self._objective = (
                criterion
                if bound
                else as_criterion(criterion).bind_objective(Regression.of(model, space, device))
            )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Returns the closure's loss, which the step itself does not use."""
        loss = self._run(closure)
        with own_grad_mode():
            parts = [positions for _, positions in self._particles()]
            given = torch.cat(parts).double()
            if not given.isfinite().all():
                raise InputError("a particle is NaN or infinite, so no step was taken")
            points = self.space.project(given)
            objective, level = self._assess(self._objective, points)
            if level == -math.inf:
                raise singular_error()
            published = self.param_groups[0]["multiplicity_tolerance"] is not None
            step, reached = (self._fixed_step if published else self._safe_step)(
                objective, points, level
            )

            for positions, moved in zip(
                parts, step.points.split([len(p) for p in parts]), strict=True
            ):
                positions.copy_(moved)
            # Loading a checkpoint casts state to the parameter's dtype, so it is kept in that.
            self.state[parts[0]].update(step.state, support=step.state["support"].to(parts[0]))
            self.log_information, self.value = (
                reached,
                float(objective.value(points.new_tensor(reached))),
            )
            self.relative_stationarity, self.multiplicity = step.speed, step.multiplicity
            self.stationarity = step.speed * _slope(objective, level)
        return loss

    def _fixed_step(
        self, objective: Objective, points: Tensor, level: float
    ) -> tuple[_Step, float]:
        """Algorithm 1 as published."""
        tolerance = self.param_groups[0]["multiplicity_tolerance"]
        field = self._lowest_field(
            objective, points, lambda levels: int((levels <= tolerance).sum())
        )
        problem = Subproblem(field, self.space, points, 0.0, self._gains())
        dual = self._solve(problem, self._state().get("support"))
        velocity = problem.velocity(dual)
        rate = self._largest_lr() * _slope(objective, level)
        moved = self.space.project(points + rate * velocity * problem.reach)
        step = _Step(moved, root_mean_square(velocity), len(dual), {"support": field.support(dual)})
        return step, self._assess(objective, moved)[1]

    def _safe_step(self, objective: Objective, points: Tensor, level: float) -> tuple[_Step, float]:
        """The proximal form: halve the step if the criterion fell, grow it if it rose well."""

        rate, support = self._state().get("rate", _FIRST_RATE), self._state().get("support")
        reach = _REACH * max(min(rate, self._largest_lr()), _LEAST_RATE)

        def count(levels: Tensor) -> int:
            wanted = min(int((levels <= min(_WINDOW, reach)).sum()), _MAX_PIECES)
            padded = self._solver.pieces(wanted) if wanted > 1 else 1
            return max(wanted, min(padded, int((levels <= reach).sum())))

        field = self._lowest_field(objective, points, count)
        for _ in range(_TRIES):
            rate = max(min(rate, self._largest_lr()), _LEAST_RATE)
            problem = Subproblem(field, self.space, points, rate, self._gains())
            dual = self._solve(problem, support)
            velocity, support = problem.velocity(dual), field.support(dual)
            speed = root_mean_square(velocity)
            moved = torch.where(
                self._rates() > 0, self.space.project(points + velocity * problem.reach), points
            )
            sharper, reached = self._assess(objective, moved)
            if reached >= level - _ROUNDING:
                rate *= 1.5 if reached - level > 0.4 * rate * speed**2 else 0.9
                break
            if sharper is not objective:
                objective, field = sharper, self._lowest_field(sharper, points, count)
            rate, moved, reached = rate / 2, points, level
        return _Step(moved, speed, len(dual), {"rate": rate, "support": support}), reached

    def _lowest_field(
        self, objective: Objective, points: Tensor, count: Callable[[Tensor], int]
    ) -> Field:
        features, jacobian = features_and_jacobian(objective.features, points)
        face = objective.face(moments(features, _equal_weights(points)))
        jacobian *= (self.space.scale.to(points) * self._gains())[:, None, :, None]
        return Field.of(face.lowest(count(face.levels)), features, jacobian)

    def _solve(self, problem: Subproblem, support: Tensor | None) -> Tensor:
        field = problem.field
        if support is None or len(field.levels) == 1:
            start = field.project(-field.levels)
        else:
            start = field.recall(support.to(problem.points))
        return start if len(start) == 1 else self._solver(problem, start)

    @staticmethod
    def _assess(objective: Objective, points: Tensor) -> tuple[Objective, float]:
        weights = _equal_weights(points)
        objective = objective.sharpened(points, weights)
        return objective, float(objective.score(moment_root(objective.features(points), weights)))

    def _state(self) -> dict[str, Any]:
        return self.state.get(self._particles()[0][1], {})

    def _largest_lr(self) -> float:
        return max(float(group["lr"]) for group in self.param_groups)

    def _rates(self) -> Tensor:
        rates = [
            x.new_full((len(x), 1), float(g["lr"]), dtype=torch.float64)
            for g, x in self._particles()
        ]
        return torch.cat(rates)

    def _gains(self) -> Tensor:
        """Groups with a smaller `lr` are heavier to move, and the subproblem knows it."""
        largest = self._largest_lr()
        return (self._rates() / largest if largest else self._rates() + 1).sqrt().clamp_min(1e-30)


def _equal_weights(points: Tensor) -> Tensor:
    return points.new_full((len(points),), 1 / len(points))


def _slope(objective: Objective, level: float) -> float:
    """Return the change of the textbook value for a unit change of log information."""
    return math.exp(objective.power * level) if objective.power else objective.multiple
