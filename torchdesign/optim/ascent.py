"""The parts from which a step of steepest ascent is made."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..criteria.base import singular_error
from ..criteria.names import as_criterion
from ..criteria.objectives.problem import Particles
from ..criteria.objectives.protocol import Face, Objective
from ..criteria.objectives.regression import Regression
from ..designs.information import moments
from ..errors import InputError, unknown_name
from ..runtime.tensors import TINY, own_grad_mode
from ..spaces.base import Space
from .base import ParticleOptimizer
from .direction import Subproblem
from .fields import Field, features_and_jacobian
from .layer_solver import LayerSolver
from .step_rules import FixedStep, SafeguardedStep, StepRule
from .torch_solver import TorchSolver

SOLVERS: dict[str, type[LayerSolver | TorchSolver]] = {
    "cvxpylayers": LayerSolver,
    "torch": TorchSolver,
}

# Under noise a step is at most this over the curvature. At 2 it would stop contracting.
_STEADY = 1.8


class Standing(NamedTuple):
    """A design with its log information, under an objective that lists its worst cases."""

    design: Particles
    objective: Objective
    level: float

    @classmethod
    def of(cls, objective: Objective, design: Particles) -> "Standing":
        """Score a design."""
        objective = objective.sharpened(*design)
        return cls(design, objective, float(objective.score(objective.root(*design))))

    @property
    def slope(self) -> float:
        """The change of the textbook value for a unit change of log information."""
        power = self.objective.power
        return math.exp(power * self.level) if power else self.objective.multiple


class Ascent(ParticleOptimizer):
    """Base of the optimizers that take their own derivatives of a criterion."""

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
        criterion: Any,
        settings: dict[str, Any],
        solver: str,
        solver_options: Mapping[str, Any] | None,
    ) -> None:
        if solver not in SOLVERS:
            raise InputError(unknown_name(solver, SOLVERS, "solver"))
        super().__init__(params, space, settings)
        self._solver = SOLVERS[solver](solver_options or {})
        with own_grad_mode():
            device = self._particles()[0][1].device
            bound = isinstance(criterion, Objective)
            self._objective = (
                criterion
                if bound
                else as_criterion(criterion).bind_objective(Regression.of(model, space, device))
            )

    def _standing(self) -> Standing:
        given = torch.cat([positions for _, positions in self._particles()]).double()
        if not given.isfinite().all():
            raise InputError("a particle is NaN or infinite, so no step was taken")
        is_frozen = self._by_row([self._is_frozen(x) for _, x in self._particles()]) > 0
        points = torch.where(is_frozen, given, self.space.project(given))
        weights = self._weights(points)
        # Noise can push particles onto one corner, and no step leads away from a singular design.
        for tried in (*self._shaken(points), points):
            standing = Standing.of(self._objective, Particles(tried, weights))
            if standing.level > -math.inf:
                return standing
        raise singular_error()

    def _shaken(self, points: Tensor) -> list[Tensor]:
        """Return the points with the noise for a step as long as the last, or nothing if cold."""
        length = self._state().get("length", 0.0) / (self._largest_lr() or 1)
        parts = self._particles()
        noises = [self._noise(group, x, length * self._lr(group, x)) for group, x in parts]
        if all(noise is None for noise in noises):
            return []
        pairs = zip(noises, parts, strict=True)
        steps = [points.new_zeros(x.shape) if noise is None else noise for noise, (_, x) in pairs]
        return [self._shifted(points, torch.cat(steps))]

    def _weights(self, points: Tensor) -> Tensor:
        return Particles.equal(points).weights

    def _step_rule(self, here: Standing) -> StepRule:
        tolerance = self.param_groups[0].get("multiplicity_tolerance")
        if tolerance is not None:
            return FixedStep(self._largest_lr() * here.slope, tolerance)
        longest = min(self._largest_lr(), self._state().get("steady", math.inf))
        return SafeguardedStep(self._state(), longest, self._solver.pieces)

    def _lowest_field(self, here: Standing, rule: StepRule) -> Field:
        points, weights = here.design
        features, jacobian = features_and_jacobian(here.objective.features, points)
        face = here.objective.face(moments(features, weights))
        jacobian *= (self.space.scale.to(points) * self._gains())[:, None, :, None]
        return self._field(face.lowest(rule.multiplicity(face.levels)), features, jacobian, weights)

    def _field(self, face: Face, features: Tensor, jacobian: Tensor, weights: Tensor) -> Field:
        return Field.of(face, features, jacobian)

    def _subproblem(self, here: Standing, field: Field, rule: StepRule) -> Subproblem:
        return Subproblem(field, self.space, here.design.points, rule.rate, self._gains())

    def _last_support(self) -> Tensor | None:
        return self._state().get("support")

    def _solve(self, problem: Subproblem, support: Tensor | None) -> Tensor:
        field = problem.field
        if support is None or len(field.levels) == 1:
            start = field.project(-field.levels)
        else:
            start = field.recall(support.to(problem.points))
        return start if len(start) == 1 else self._solver(problem, start)

    def _moved(self, here: Standing, step: Tensor) -> Standing:
        points, weights = here.design
        return Standing.of(here.objective, Particles(self._shifted(points, step), weights))

    def _shifted(self, points: Tensor, step: Tensor) -> Tensor:
        return torch.where(self._rates() > 0, self.space.project(points + step), points)

    def _finish(
        self,
        start: Standing,
        end: Standing,
        rule: StepRule,
        field: Field,
        dual: Tensor,
        speed: float,
    ) -> None:
        """Write the result to the parameters, and keep what the next step needs."""
        self._write(end.design)
        first, support = self._particles()[0][1], field.support(dual)
        # Loading a checkpoint casts state to the parameter's dtype, so it is kept in that.
        self.state[first].update(rule.state(), length=rule.length, support=support.to(first))
        self._steady(start.design, field, dual)
        self.log_information = end.level
        self.value = float(end.objective.value(support.new_tensor(end.level)))
        self.relative_stationarity, self.multiplicity = speed, len(dual)
        self.stationarity = speed * start.slope

    def _steady(self, design: Particles, field: Field, dual: Tensor) -> None:
        """Under noise, limit the next step by the curvature that the last two forces show.

        A longer one may still ascend, but overshoots, and no cooling would calm the particles.
        """
        first, state = self._particles()[0][1], self._state()
        unit, force = state.pop("unit", None), state.pop("force", None)
        state.pop("steady", None)
        if any(group["temperature"] for group in self.param_groups):
            masses = (len(design.points) * design.weights[:, None]).sqrt()
            state["unit"] = (design.points / self.space.scale.to(masses)).to(first)
            state["force"] = (field(dual)[:, : self.space.dim] / masses.clamp_min(TINY)).to(first)
            if unit is not None:
                moved = float(((state["unit"] - unit) * masses).norm())
                turned = float(((state["force"] - force) * masses).norm())
                state["steady"] = _STEADY * moved / turned if moved and turned else math.inf

    def _write(self, design: Particles) -> None:
        parts = [positions for _, positions in self._particles()]
        for positions, moved in zip(parts, design.points.split(list(map(len, parts))), strict=True):
            if not self._is_frozen(positions):
                positions.copy_(moved)

    def _state(self) -> dict[str, Any]:
        return self.state.get(self._particles()[0][1], {})

    def _is_frozen(self, tensor: Tensor) -> bool:
        """Plain tensors need no gradient here, and move unless others beside them have one."""
        everything = (other for group in self.param_groups for other in group["params"])
        is_marked = isinstance(tensor, nn.Parameter) or any(t.requires_grad for t in everything)
        return is_marked and not tensor.requires_grad

    def _lr(self, group: dict[str, Any], tensor: Tensor) -> float:
        return 0.0 if self._is_frozen(tensor) else float(group["lr"])

    def _largest_lr(self) -> float:
        return max(self._lr(group, t) for group in self.param_groups for t in group["params"])

    def _by_row(self, values: list[float] | list[bool]) -> Tensor:
        """Return one value of each tensor of positions for each of its rows, as (n, 1)."""
        pairs = zip(self._particles(), values, strict=True)
        return torch.cat(
            [x.new_full((len(x), 1), value, dtype=torch.float64) for (_, x), value in pairs]
        )

    def _rates(self) -> Tensor:
        return self._by_row([self._lr(group, x) for group, x in self._particles()])

    def _gains(self) -> Tensor:
        """Groups with a smaller `lr` are heavier to move, and the subproblem knows it."""
        largest = self._largest_lr()
        return (self._rates() / largest if largest else self._rates() + 1).sqrt().clamp_min(1e-30)
