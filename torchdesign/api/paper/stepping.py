"""One step of the optimizer that suits a problem."""

import torch

from ...criteria.objectives.problem import Particles, Problem
from ...optim.ascent import Ascent
from ...optim.cwsa import CWSA
from ...optim.wfr import WFR
from ...optim.wgf import WGF
from ...runtime.tensors import weighted_total


class Stepper:
    """Moves a copy of `start`: by WFR if `weighted`, else by WGF if smooth, else by CWSA."""

    def __init__(
        self, problem: Problem, start: Particles, weighted: bool, solver: str, seed: int
    ) -> None:
        self._problem, self._equal = problem, Particles.equal(start.points).weights
        self._positions = torch.nn.Parameter(start.points.clone())
        self._logits = torch.nn.Parameter(start.weights.log()) if weighted else None
        space, objective = problem.space, problem.objective
        self.optimizer: Ascent | WGF
        if self._logits is not None:
            tensors = [self._positions, self._logits]
            self.optimizer = WFR(tensors, space, None, objective, solver=solver, seed=seed)
        elif objective.is_smooth:
            self.optimizer = WGF([self._positions], space, seed=seed)
            self._measure()
        else:
            self.optimizer = CWSA(
                [self._positions], space, None, objective, solver=solver, seed=seed
            )

    @property
    def design(self) -> Particles:
        """A copy of the particles as they stand."""
        weights = self._equal if self._logits is None else self._logits.detach().softmax(0)
        return Particles(self._positions.detach().clone(), weights)

    def step(self, temperature: float = 0.0) -> tuple[float, float]:
        """Return the log information reached, and the speed before the step."""
        self.optimizer.param_groups[0]["temperature"] = temperature
        self.optimizer.step()
        if isinstance(self.optimizer, WGF):
            return self._measure(), self.optimizer.stationarity
        return self.optimizer.log_information, self.optimizer.relative_stationarity

    def _measure(self) -> float:
        """Return the log information, and leave its gradient for WGF."""
        problem = self._problem
        with torch.enable_grad():
            matrix = problem.matrix(problem.features(self._positions), self._equal)
        expansion = problem.objective.expand(matrix, 0.0)
        (gradient,) = torch.autograd.grad(
            weighted_total(matrix, -expansion.gradient), self._positions
        )
        self._positions.grad = gradient.nan_to_num(0.0, 0.0, 0.0)
        return float(expansion.exact)
