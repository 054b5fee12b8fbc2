"""Mixtures: components that add up to a total."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import EPSILON, TINY, as_count, as_number, distinct
from ..errors import SpaceError
from .base import Space
from .box import box_faces
from .polytope import Polytope
from .quadrature import Rule, simplex_rule


class Simplex(Space):
    """Components that sum to `total`.

    `ranges` is the number of components, their names, or (low, high) bounds as for a `Box`.
    """

    def __init__(self, ranges: int | Mapping[str, Any] | Sequence[Any], total: float = 1) -> None:
        self.total = as_number(total, "total")
        if not isinstance(ranges, Mapping | Sequence | np.ndarray | Tensor):
            ranges = [(0, self.total)] * as_count(ranges, "the number of components", 2)
        elif not isinstance(ranges, Mapping) and all(isinstance(name, str) for name in ranges):
            ranges = dict.fromkeys(ranges, (0, self.total))
        super().__init__(ranges)
        least, most = float(self.low.sum()), float(self.high.sum())
        rounding = 4 * self.dim * EPSILON * abs(self.total)
        if self.dim < 2 or not least - rounding <= self.total <= most + rounding:
            raise SpaceError(
                f"the mixture is empty or has one component: the lower bounds sum to {least:g} and "
                f"the upper bounds to {most:g}, but the total is {self.total:g}"
            )
        low, high = self.low, self.high
        self.high = torch.minimum(high, low + max(self.total - least, 0))
        self.low = torch.maximum(low, high - max(most - self.total, 0)).minimum(self.high)
        # One scale for all components keeps the projection Euclidean.
        self.scale = torch.full_like(low, float((self.high - self.low).max()) / 2 or 1.0)

    def project(self, points: Tensor) -> Tensor:
        low, high = self.low.to(points), self.high.to(points)
        return _shift_and_clamp(points, low.expand_as(points), high.expand_as(points), self.total)

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        at_high, at_low = self._touches(points, box_faces(self, points)[1]).chunk(2, -1)
        reach = 2 * velocity.norm(dim=-1, keepdim=True)
        return _shift_and_clamp(velocity, -reach * ~at_low, reach * ~at_high, 0.0)

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        normals, slack = box_faces(self, points)
        across = points.new_full((len(points), 1, self.dim), 1 / math.sqrt(self.dim))
        off = (self.total - points.sum(-1, True)) / (math.sqrt(self.dim) * self.scale.to(points)[0])
        return torch.cat([normals, across, -across], 1), torch.cat([slack, off, -off], 1)

    def _confine(self, points: Tensor, step: Tensor) -> Tensor:
        return self.project(points + step) - points

    def _components(self) -> tuple[int, ...]:
        return tuple(range(self.dim))

    def _marks(self) -> list[Tensor]:
        return [distinct(marks[:, None])[0][:, 0] for marks in super()._marks()]

    @functools.cached_property
    def _polytope(self) -> Polytope:
        normals, limits = self.faces(self.low[None])
        return Polytope(normals[0], limits[0])

    def _mixtures(self, shares: Tensor) -> Tensor:
        return self.low + (self.total - self.low.sum()) * shares

    def _draw(self, count: int, generator: np.random.Generator) -> Tensor:
        def propose(size: int) -> Tensor:
            return self._mixtures(torch.from_numpy(generator.dirichlet(np.ones(self.dim), size)))

        points = self._reject(count, propose)
        if len(points) < count:
            points = self.low + self.scale * self._polytope.sample(count, generator)
        return self.project(points)

    def _rule(self, order: int, most: int) -> Rule | None:
        if order**2 > most:
            return None
        if self.contains(self._mixtures(torch.ones_like(self.low).diag())).all():
            rule = simplex_rule(order, self.dim, most)
            return rule and Rule(self._mixtures(rule.nodes), rule.weights)
        rule = self._polytope.rule(order, most)
        return rule and Rule(self.low + self.scale * rule.nodes, rule.weights)


def _shift_and_clamp(points: Tensor, low: Tensor, high: Tensor, total: float) -> Tensor:
    """Return clamp(points - t) for the t that gives each row the sum `total`.

    The sum is piecewise linear in t, with a kink wherever a component meets a bound.
    """
    kinks, order = torch.cat([points - high, points - low], -1).sort(-1)
    free = torch.where(order < points.shape[-1], 1, -1).cumsum(-1)[..., :-1]
    drops = kinks.diff(dim=-1) * free
    needed = high.sum(-1, keepdim=True) - total - (drops.cumsum(-1) - drops)
    shares = (needed / drops.clamp_min(TINY)).clamp(0, 1)
    shift = kinks[..., :1] + (shares * kinks.diff(dim=-1)).sum(-1, keepdim=True)
    return (points - shift).clamp(low, high)
