"""The Euclidean ball."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError
from ..expressions.algebra import add, fold, over, square, subtract
from ..expressions.factors import default_names
from ..expressions.names import in_order
from ..runtime.tensors import TINY, as_count, as_number, as_tensor
from ..tables.labelled import as_labelled
from .arguments import takes_points
from .base import Space, check_factors
from .quadrature import Chart, Rule, ball_rule, nested_heights
from .region import Region


class Ball(Space):
    """The points within `radius` of `center`. `d` is the number of factors, or their names.

    `center` is one number, (d,) numbers, or a mapping by name.

    >>> td.Ball(["a", "b"], radius=2).project([[6, 8]]).tolist()
    [[1.2, 1.6]]
    """

    def __init__(self, d: int | Sequence[str], *, radius: float = 1, center: Any = 0) -> None:
        is_named = isinstance(d, Iterable) and not isinstance(d, str | Tensor)
        names = tuple(d) if is_named else default_names(check_factors(as_count(d, "d")))  # type: ignore[arg-type]
        if (named := as_labelled(center)) is not None:
            center = in_order(named, names, "factor")
        self.radius = as_number(radius, "radius")
        middle = as_tensor(center, "center").flatten()
        if self.radius <= 0 or len(middle) not in (1, len(names)) or len(set(names)) < len(names):
            raise SpaceError(
                f"a ball needs distinct names, a positive radius and a centre of {len(names)}"
            )
        self.center = middle.expand(len(names))
        pairs = zip(names, self.center.tolist(), strict=True)
        super().__init__({name: (c - self.radius, c + self.radius) for name, c in pairs})

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        offset = points - self.center.to(points)
        length = offset.norm(dim=-1, keepdim=True) / self.radius
        return torch.where(
            length > 1, self.center.to(points) + offset / length.clamp_min(1), points
        )

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        normals, slack = self.faces(points)
        outward = (normals[:, 0] * velocity).sum(-1, keepdim=True).clamp_min(0)
        return velocity - normals[:, 0] * (outward * self.touches_face(points, slack))

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        offset = (points - self.center.to(points)) / self.radius
        length = offset.norm(dim=-1, keepdim=True)
        return (offset / length.clamp_min(TINY))[:, None], 1 - length

    def confine_step(self, points: Tensor, step: Tensor) -> Tensor:
        normals, slack = self.faces(points)
        excess = (normals[:, 0] * step).sum(-1, keepdim=True) - self.radius * slack.clamp_min(0)
        return step - normals[:, 0] * excess.clamp_min(0)

    def region(self, names: Sequence[str]) -> Region:
        pairs = zip(names, self.center.tolist(), strict=True)
        squares = [square(over(subtract(name, centre), self.radius)) for name, centre in pairs]
        return Region((subtract(fold(add, squares), 1.0),))

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        # Dropping two coordinates of a uniform point on a sphere leaves a uniform point in a ball.
        normal = torch.from_numpy(generator.standard_normal((count, self.dim + 2)))
        return self.center + self.radius * normal[:, 2:] / normal.norm(dim=1, keepdim=True)

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        rule = ball_rule(order, self.dim, most) if order**2 <= most else None
        return rule and Rule(self.center + self.radius * rule.nodes, rule.weights)

    def cube_chart(self) -> Chart:
        def place(_: Tensor, unit: Tensor) -> Rule:
            angles = math.pi * unit
            density = angles.sin().cumprod(1).prod(1)
            return Rule(self.center + self.radius * nested_heights(angles.cos()), density)

        return Chart(1, self.dim, place)
