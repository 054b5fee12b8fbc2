"""A design with the objective's expansion at it."""

from typing import Any, NamedTuple

from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.protocol import Expansion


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

    def backed_by(self, problem: Problem, dual: Any) -> "Iterate":
        """Return this iterate with the supporting matrix of a `dual` estimate as its gradient."""
        return self if dual is None else self.with_support(problem, *self.expansion.supported(dual))

    def with_support(self, problem: Problem, gradient: Tensor, ceiling: Tensor) -> "Iterate":
        """Return this iterate with another supporting matrix, and its `ceiling`."""
        expansion = self.expansion._replace(gradient=gradient, ceiling=ceiling)
        return self._replace(
            expansion=expansion, sensitivity=problem.sensitivity(self.features, gradient)
        )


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
