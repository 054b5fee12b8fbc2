"""The subproblem that picks the direction of steepest ascent."""

import torch
from torch import Tensor

from ..spaces.base import Space
from .fields import Field


class Subproblem:
    """Minimise over S: <S, levels> / rate + mean of (<a, v> - |v|^2 / 2).

    Here a = field(S), and v is the velocity nearest to a with which a step of length `rate` stays
    in the space. With `rate` 0 this is the paper's problem: v is the projection of a onto the
    tangent cone, and the objective is half its mean square. Velocities are in unit coordinates.
    `gains` (n, 1) is each particle's share of the step, which the field already carries once.
    """

    def __init__(
        self, field: Field, space: Space, points: Tensor, rate: float, gains: Tensor
    ) -> None:
        self.field, self.space, self.points, self.rate, self.gains = (
            field,
            space,
            points,
            rate,
            gains,
        )
        self.reach = space.scale.to(points) * gains * (rate or 1.0)
        self.cost = field.levels / rate if rate else torch.zeros_like(field.levels)

    def velocity(self, dual: Tensor) -> Tensor:
        """Return v, (n, d)."""
        restrict = self.space.confine_step if self.rate else self.space.tangent
        return restrict(self.points, self.field(dual) * self.reach) / self.reach

    def gradient(self, velocity: Tensor) -> Tensor:
        """Return the objective's gradient in S, at the S that has this `velocity`."""
        return self.field.adjoint(velocity).add_(self.cost)

    def bounds(self, dual: Tensor, velocity: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective at S, and the Frank-Wolfe gap, which caps its excess."""
        linear = (dual * gradient).sum()
        return linear - velocity.square().sum() / (2 * len(velocity)), linear - self.field.least(
            gradient
        )

    def faces(self) -> tuple[Tensor, Tensor]:
        """Return normals (n, c, d) and limits (n, c), with normals v <= limits for feasible v."""
        normals, slack = self.space.faces(self.points)
        if self.rate:
            return normals, slack.clamp_min(0) / (self.rate * self.gains)
        return normals, torch.zeros_like(slack).masked_fill(
            ~self.space.touches_face(self.points, slack), torch.inf
        )
