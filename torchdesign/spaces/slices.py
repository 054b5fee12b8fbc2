"""A space without some of its factors, where no constraint ties those to the rest."""

import functools
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ..runtime.tensors import distinct
from .arguments import takes_points
from .base import MAX_LISTED, Space
from .box import Box
from .product import Product
from .quadrature import Chart

# Points that show whether factors can be set independently.
_PROBES = 512


def is_separable(space: Space, names: Collection[str], values: Tensor | None = None) -> bool:
    """Say whether any point stays feasible with these factors at any of the (j, c) `values`.

    By default those are the values of other points.
    """
    columns, generator = [space.factors.index(name) for name in names], np.random.default_rng(0)
    points = torch.cat([space.sample(_PROBES), space.lattice_points(_PROBES, generator)])
    values = points[:, columns] if values is None else values
    points[:, columns] = values[generator.integers(len(values), size=len(points)).tolist()]
    return bool(space.contains(points).all())


def without(space: Space, names: Collection[str]) -> Space | None:
    """Return the space of the other factors, if there are any. They must be separable."""
    space = getattr(space, "whole", space)
    kept = [column for column, name in enumerate(space.names) if name not in names]
    if len(kept) in (0, space.dim):
        return space if kept else None
    if type(space) is Product:
        first, second = (without(part, names) for part in space.parts)
        whole = first * second if first and second else first or second
        if whole and whole.names == tuple(space.names[column] for column in kept):
            return whole
    if type(space) is Box:
        return Box({space.names[c]: (float(space.low[c]), float(space.high[c])) for c in kept})
    return Slice(space, kept)


class Slice(Space):
    """The `kept` columns of a space, whose other factors rest at some feasible values."""

    def __init__(self, space: Space, kept: list[int]) -> None:
        self._space, self._kept, self._rest = space, kept, space.sample(1)
        self.factors = space.factors.only([space.names[column] for column in kept])
        self.low, self.high, self.scale, self.discrete = (
            part[kept] for part in (space.low, space.high, space.scale, space.discrete)
        )
        self.convex, self.is_polytope = space.convex, space.is_polytope
        if self.discrete.all():
            self.size = (
                (space.size or space.lattice_size()) if self._rows is None else len(self._rows)
            )

    @functools.cached_property
    def _rows(self) -> Tensor | None:
        rows = self._space.listed_points()
        if rows is None and self.discrete.all() and self._space.size is None:
            lattice = self._space.lattice_points(MAX_LISTED, np.random.default_rng(0))
            rows = torch.cat([lattice, self._space.sample(16 * _PROBES)])
        return None if rows is None else distinct(rows[:, self._kept])[0]

    def _whole(self, points: Tensor, rest: float = 1.0) -> Tensor:
        whole = self._rest.to(points).repeat(len(points), 1) * rest
        whole[:, self._kept] = points
        return whole

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        return self._space.project(self._whole(points))[:, self._kept]

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        return self._space.contains(self._whole(points))

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        normals, slack = self._space.faces(self._whole(points))
        return normals[..., self._kept], slack

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        return self._space.slide_within(self._whole(points), self._whole(step, 0.0))[:, self._kept]

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        return self._space.draw_points(count, generator)[:, self._kept]

    def listed_points(self) -> Tensor | None:
        return self._rows

    def lattice_size(self) -> int:
        return self._space.lattice_size() if self._rows is None else len(self._rows)

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        return distinct(self._space.lattice_points(most, generator)[:, self._kept])[0]

    def corner_points(self, most: int) -> Tensor | None:
        return None

    def cube_chart(self) -> Chart | None:
        return None if self._rows is None else super().cube_chart()

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        jumps, owner = self._space.coordinate_jumps(self._whole(points))
        is_new = (jumps[:, self._kept] != points[owner]).any(1)
        return jumps[is_new][:, self._kept], owner[is_new]

    @property
    def has_coordinates(self) -> bool:
        return self._space.has_coordinates
