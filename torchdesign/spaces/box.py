"""Independent ranges."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..runtime.tensors import identity
from .arguments import takes_points
from .base import ON_FACE, Space
from .quadrature import Rule, beta_rule, product, sparse_grid
from .region import Region

# Finding the nodes of a longer rule takes longer than the rest of a solve.
_MAX_ORDER = 2048
# A sparse grid takes longer to build and loses a digit, so it must be this many times smaller.
_SPARSE_GAIN = 10


class Box(Space):
    """A range for each factor: `Box({"dose": (0, 150)})`, or `Box([(-1, 1)] * 2)` for x1, x2.

    `ranges` is a mapping from name to (low, high), or (d, 2) bounds.

    >>> td.Box({"dose": (0, 150), "hours": (1, 8)}).sample(5).shape
    torch.Size([5, 2])
    """

    is_polytope = fills_its_box = True

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        return points.clamp(self.low.to(points), self.high.to(points))

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        room = torch.where(
            velocity > 0, self.high.to(points) - points, points - self.low.to(points)
        )
        return velocity * (room > 0)

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return box_faces(self, points)

    def touches_face(self, points: Tensor, slack: Tensor) -> Tensor:
        # Clamping is exact, and a support point can lie 1e-12 from the end of its range.
        return slack <= ON_FACE**2

    def confine_step(self, points: Tensor, step: Tensor) -> Tensor:
        return step.clamp(self.low.to(points) - points, self.high.to(points) - points)

    def region(self, names: Sequence[str]) -> Region:
        return Region()

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        return self.in_bounding_box(generator.random((count, self.dim)))

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        rule = product([beta_rule(order)] * self.dim, most) if order <= _MAX_ORDER else None
        return rule and Rule(self.in_bounding_box(rule.nodes), rule.weights)

    def polynomial_rule(self, order: int, most: int) -> Rule | None:
        # A sparse grid has about so many nodes, where the full one has order^dim.
        nodes = math.comb(2 * self.dim + order - 1, order - 1)
        if _SPARSE_GAIN * nodes > order**self.dim or nodes > most:
            return self.quadrature_rule(order, most)
        rule = sparse_grid(order, self.dim)
        return Rule(self.in_bounding_box(rule.nodes), rule.weights)


def box_faces(space: Space, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the faces of the bounding box of `space`."""
    axes = identity(space.dim, points)
    room = torch.cat([space.high.to(points) - points, points - space.low.to(points)], 1)
    normals = torch.cat([axes, -axes]).expand(len(points), -1, -1)
    return normals, room / space.scale.to(points).repeat(2)
