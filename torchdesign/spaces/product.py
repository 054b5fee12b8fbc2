"""Every combination of a point from each of several spaces."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import distinct
from ..factors import Factors, default_names
from .base import MAX_LISTED, Space
from .quadrature import Rule, cartesian, product


class Product(Space):
    """The space `first * second`. Factors that were all unnamed are numbered through."""

    def __init__(self, first: Space, second: Space) -> None:
        self.parts = (first, second)
        names = first.names + second.names
        if all(p.names == default_names(p.dim) and not p.factors.labels for p in self.parts):
            self.factors = Factors(default_names(len(names)))
        else:
            labels = {**first.factors.labels, **second.factors.labels}
            self.factors = Factors(names, labels, {**first.factors.levels, **second.factors.levels})
        self.low = torch.cat([first.low, second.low])
        self.high = torch.cat([first.high, second.high])
        self.scale = torch.cat([first.scale, second.scale])
        self.discrete = torch.cat([first.discrete, second.discrete])
        self.convex = first.convex and second.convex
        self.size = first.size * second.size if first.size and second.size else None

    def _split(self, *tensors: Tensor) -> Iterator[tuple[Space, list[Tensor]]]:
        first, second = self.parts
        yield first, [tensor[..., : first.dim] for tensor in tensors]
        yield second, [tensor[..., first.dim :] for tensor in tensors]

    def project(self, points: Tensor) -> Tensor:
        return torch.cat([part.project(*own) for part, own in self._split(points)], -1)

    def contains(self, points: Tensor) -> Tensor:
        first, second = (part.contains(*own) for part, own in self._split(points))
        return first & second

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        return torch.cat([part.tangent(*own) for part, own in self._split(points, velocity)], -1)

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        (left, near), (right, far) = (part.faces(*own) for part, own in self._split(points))
        normals = [pad(left, (0, right.shape[-1])), pad(right, (left.shape[-1], 0))]
        return torch.cat(normals, 1), torch.cat([near, far], 1)

    def _slide(self, points: Tensor, step: Tensor) -> Tensor:
        return torch.cat([part._slide(*own) for part, own in self._split(points, step)], -1)

    def _confine(self, points: Tensor, step: Tensor) -> Tensor:
        return torch.cat([part._confine(*own) for part, own in self._split(points, step)], -1)

    def _draw(self, count: int, generator: np.random.Generator) -> Tensor:
        return torch.cat([part._draw(count, generator) for part in self.parts], 1)

    def _components(self) -> tuple[int, ...]:
        first, second = self.parts
        return first._components() or tuple(first.dim + column for column in second._components())

    def _listed(self) -> Tensor | None:
        if self.size is None or self.size > 8 * MAX_LISTED:
            return None
        first, second = (part._listed() for part in self.parts)
        return None if first is None or second is None else cartesian([first, second])

    def _lattice_size(self) -> int:
        return math.prod(part._lattice_size() for part in self.parts)

    def _lattice(self, most: int, generator: np.random.Generator) -> Tensor:
        blocks = [part._lattice(most, generator) for part in self.parts]
        if math.prod(map(len, blocks)) <= most:
            return cartesian(blocks)
        picks = [b[torch.from_numpy(generator.integers(len(b), size=most))] for b in blocks]
        return distinct(torch.cat(picks, 1))[0]

    def _jumps(self, points: Tensor) -> Tensor:
        (first, (left,)), (second, (right,)) = self._split(points)
        one, two = first._jumps(left), second._jumps(right)
        one = torch.cat([one, right[:, None].expand(-1, one.shape[1], -1)], -1)
        two = torch.cat([left[:, None].expand(-1, two.shape[1], -1), two], -1)
        return torch.cat([one, two], 1)

    def _rule(self, order: int, most: int) -> Rule | None:
        return product([part._rule(order, most) for part in self.parts], most)
