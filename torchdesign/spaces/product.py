"""Every combination of a point from each of several spaces."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..expressions.factors import Factors, default_names
from ..runtime.tensors import distinct
from .arguments import takes_points
from .base import MAX_LISTED, Space, check_factors
from .quadrature import Chart, Rule, cartesian, product
from .region import Region


class Product(Space):
    """The space `first * second`. Factors that were all unnamed are numbered through."""

    def __init__(self, first: Space, second: Space) -> None:
        self.parts = (first, second)
        names = first.names + second.names
        check_factors(sum(1 if part._is_table else part.dim for part in self.parts))
        if all(p.names == default_names(p.dim) and not p.factors.labels for p in self.parts):
            self.factors = Factors(default_names(len(names)))
        else:
            labels = {**first.factors.labels, **second.factors.labels}
            levels = {**first.factors.levels, **second.factors.levels}
            self.factors = Factors(
                names,
                labels,
                levels,
                first.factors.booleans | second.factors.booleans,
                first.factors.sampling or second.factors.sampling,
            )
        self.low = torch.cat([first.low, second.low])
        self.high = torch.cat([first.high, second.high])
        self.scale = torch.cat([first.scale, second.scale])
        self.discrete = torch.cat([first.discrete, second.discrete])
        self.convex = first.convex and second.convex
        self.is_polytope = first.is_polytope and second.is_polytope
        self.size = first.size * second.size if first.size and second.size else None

    def _split(self, *tensors: Tensor) -> Iterator[tuple[Space, list[Tensor]]]:
        first, second = self.parts
        yield first, [tensor[..., : first.dim] for tensor in tensors]
        yield second, [tensor[..., first.dim :] for tensor in tensors]

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        return torch.cat([part.project(*own) for part, own in self._split(points)], -1)

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        first, second = (part.contains(*own) for part, own in self._split(points))
        return first & second

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        return torch.cat([part.tangent(*own) for part, own in self._split(points, velocity)], -1)

    def press_on_faces(self, ascent: Tensor, gradient: Tensor) -> Tensor:
        return torch.cat(
            [part.press_on_faces(*own) for part, own in self._split(ascent, gradient)], -1
        )

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        (left, near), (right, far) = (part.faces(*own) for part, own in self._split(points))
        normals = [pad(left, (0, right.shape[-1])), pad(right, (left.shape[-1], 0))]
        return torch.cat(normals, 1), torch.cat([near, far], 1)

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        return torch.cat([part.slide_within(*own) for part, own in self._split(points, step)], -1)

    def confine_step(self, points: Tensor, step: Tensor) -> Tensor:
        return torch.cat([part.confine_step(*own) for part, own in self._split(points, step)], -1)

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        return torch.cat([part.draw_points(count, generator) for part in self.parts], 1)

    def mixture_columns(self) -> tuple[int, ...]:
        first, second = self.parts
        return first.mixture_columns() or tuple(
            first.dim + column for column in second.mixture_columns()
        )

    def listed_points(self) -> Tensor | None:
        if self.size is None or self.size > 8 * MAX_LISTED:
            return None
        first, second = (part.listed_points() for part in self.parts)
        return None if first is None or second is None else cartesian([first, second])

    def lattice_size(self) -> int:
        return math.prod(part.lattice_size() for part in self.parts)

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        blocks = [part.lattice_points(most, generator) for part in self.parts]
        if math.prod(map(len, blocks)) <= most:
            return cartesian(blocks)
        picks = [b[torch.from_numpy(generator.integers(len(b), size=most))] for b in blocks]
        return distinct(torch.cat(picks, 1))[0]

    def corner_points(self, most: int) -> Tensor | None:
        first = self.parts[0].corner_points(most)
        second = None if first is None else self.parts[1].corner_points(most // max(len(first), 1))
        return None if first is None or second is None else cartesian([first, second])

    def face_centres(self, most: int) -> Iterator[Tensor]:
        for turn, (part, other) in zip((1, -1), (self.parts, self.parts[::-1]), strict=True):
            for block in part.face_centres(most // other.lattice_size()):
                marks = other.lattice_points(other.lattice_size(), np.random.default_rng(0))
                yield cartesian([block, marks][::turn])

    def region(self, names: Sequence[str]) -> Region:
        first, second = self.parts
        return first.region(names[: first.dim]).within(second.region(names[first.dim :]))

    @property
    def has_coordinates(self) -> bool:
        return all(part.has_coordinates for part in self.parts)

    def rounded(self) -> Space:
        first, second = (part.rounded() for part in self.parts)
        return self if (first, second) == self.parts else Product(first, second)

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        (first, (left,)), (second, (right,)) = self._split(points)
        (one, early), (two, late) = first.coordinate_jumps(left), second.coordinate_jumps(right)
        jumps = [torch.cat([one, right[early]], 1), torch.cat([left[late], two], 1)]
        return torch.cat(jumps), torch.cat([early, late])

    def cube_chart(self) -> Chart | None:
        first, second = (part.cube_chart() for part in self.parts)
        return first and second and first.times(second)

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        return product([part.quadrature_rule(order, most) for part in self.parts], most)

    def polynomial_rule(self, order: int, most: int) -> Rule | None:
        return product([part.polynomial_rule(order, most) for part in self.parts], most)


Space._product = Product
