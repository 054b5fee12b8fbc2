"""Mixtures: components that add up to a total."""

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError
from ..expressions.algebra import add, fold, subtract
from ..expressions.factors import Factors
from ..runtime.tensors import EPSILON, TINY, as_count, as_number, distinct, identity
from ..tables.labelled import as_ranges
from .arguments import takes_points
from .base import ON_FACE, Space, check_factors
from .box import box_faces
from .polytope import Polytope
from .quadrature import Chart, Rule, cartesian, simplex_rule
from .region import Region

# A component's own scale is at least this share of the widest, or projections would lose digits.
_THINNEST = 1e-3
# A block of faces runs through every state of this many components.
_BLOCK_COMPONENTS = 9


class Simplex(Space):
    """Components that sum to `total`.

    `ranges` is the number of components, their names, or (low, high) bounds as for a `Box`.

    >>> td.Simplex({"oil": (10, 60), "water": (20, 90)}, total=100).project([[70, 50]]).tolist()
    [[60.0, 40.0]]
    """

    is_polytope = True

    def __init__(self, ranges: int | Mapping[str, Any] | Sequence[Any], total: float = 1) -> None:
        self.total = as_number(total, "total")
        ranges = as_ranges(ranges)
        if isinstance(ranges, str) or not isinstance(ranges, Iterable):
            ranges = [(0, self.total)] * check_factors(
                as_count(ranges, "the number of components", 2)
            )
        elif not isinstance(ranges, Mapping) and all(isinstance(name, str) for name in ranges):
            ranges = dict.fromkeys(Factors(tuple(map(str, ranges))).names, (0, self.total))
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

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        low, high = self.low.to(points), self.high.to(points)
        rates = self.scale.to(points).square()
        return _shift_and_clamp(points, low, high, self.total, rates)

    def project_section(self, points: Tensor, movable: Tensor) -> Tensor:
        """Project by moving only some components. The result is outside if they cannot do it."""
        low, high = (bound.to(points).where(movable, points) for bound in (self.low, self.high))
        return _shift_and_clamp(points, low, high, self.total, self.scale.to(points).square())

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        outside = torch.maximum(self.low.to(points) - points, points - self.high.to(points))
        excess = (points.sum(-1, True) - self.total).abs() / self.scale.sum().item()
        return self.touches_face(
            points, torch.maximum(outside / self.scale.to(points), excess)
        ).all(-1)

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        at_high, at_low = self.touches_face(points, box_faces(self, points)[1]).chunk(2, -1)
        scale = self.scale.to(points)
        reach = 2 * (velocity / scale).norm(dim=-1, keepdim=True) * scale
        return _shift_and_clamp(velocity, -reach * ~at_low, reach * ~at_high, 0.0, scale.square())

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        normals, slack = box_faces(self, points)
        scale = self.scale.to(points)
        across = (scale / scale.norm()).expand(len(points), 1, -1)
        off = (self.total - points.sum(-1, True)) / scale.norm()
        return torch.cat([normals, across, -across], 1), torch.cat([slack, off, -off], 1)

    def confine_step(self, points: Tensor, step: Tensor) -> Tensor:
        return self.project(points + step) - points

    def region(self, names: Sequence[str]) -> Region:
        """The widest component is what the others leave."""
        last = int((self.high - self.low).argmax())
        name, others = names[last], [*names[:last], *names[last + 1 :]]
        limits = subtract(float(self.low[last]), name), subtract(name, float(self.high[last]))
        return Region(limits, {name: subtract(self.total, fold(add, others))})

    def rounded(self) -> Space:
        twin = copy.copy(self)
        twin.scale = ((self.high - self.low) / 2).maximum(_THINNEST * self.scale)
        vars(twin).pop("_polytope", None)
        return twin

    def mixture_columns(self) -> tuple[int, ...]:
        return tuple(range(self.dim))

    def _marks(self) -> list[Tensor]:
        return [distinct(marks[:, None])[0][:, 0] for marks in super()._marks()]

    @property
    def _is_whole(self) -> bool:
        """Whether no upper bound cuts the simplex."""
        return bool(self.contains(self._mixtures(torch.ones_like(self.low).diag())).all())

    def lattice_size(self) -> int:
        return super().lattice_size() * (1 if self._is_whole else self.dim)

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        """Under upper bounds, fill the components in a random order, a few of them only halfway.

        Projected marks would share what is left among all components, and miss the corners.
        """
        if self._is_whole:
            return super().lattice_points(most, generator)
        shape = (min(most, 4 * self.lattice_size()), self.dim)
        order = torch.from_numpy(generator.random(shape).argsort(1))
        halved = torch.from_numpy(generator.random(shape) < 1 / self.dim)
        amounts = torch.where(halved, 0.5, 1.0) * (self.high - self.low)[order]
        left = self.total - self.low.sum() - (amounts.cumsum(1) - amounts)
        filled = self.low + torch.zeros_like(amounts).scatter_(
            1, order, left.clamp_min(0).minimum(amounts)
        )
        return self._without_repeats(self.project(filled))

    def corner_points(self, most: int) -> Tensor | None:
        """At a corner, every component but one is at a bound."""
        if self.dim * 2 ** (self.dim - 1) > most:
            return None
        ends = cartesian([pair[:, None] for pair in torch.stack([self.low, self.high], 1)])
        filled = ends + (self.total - ends.sum(1, True))
        slack = ON_FACE * self.scale
        fits = (ends == self.low) & (filled >= self.low - slack) & (filled <= self.high + slack)
        row, column = fits.nonzero().unbind(1)
        corners = ends[row].scatter_(1, column[:, None], filled[row, column, None])
        # Where every component is at a bound, each one's turn gives the corner, up to rounding.
        for bound in (self.low, self.high):
            corners = torch.where((corners - bound).abs() <= slack, bound, corners)
        return distinct(corners)[0]

    def face_centres(self, most: int) -> Iterator[Tensor]:
        """On a face, each component is at its low bound, at its high bound, or free."""
        if 3**self.dim > most or self._is_whole:
            return
        states, widths = self.low.new_tensor([[0], [0.5], [1]]), self.high - self.low
        tail = cartesian([states] * min(self.dim, _BLOCK_COMPONENTS))
        # Like a centroid, these rates leave a narrow component nearer its middle than a wide one.
        rates = self.rounded().scale ** 1.5
        for head in itertools.product([0, 0.5, 1], repeat=self.dim - tail.shape[1]):
            faces = torch.cat([tail.new_tensor(head).expand(len(tail), -1), tail], 1)
            low, high = (self.low + widths * ends for ends in (faces.floor(), faces.ceil()))
            meets = (low.sum(1) < self.total) & (high.sum(1) > self.total)
            low, high = low[meets], high[meets]
            yield _shift_and_clamp((low + high) / 2, low, high, self.total, rates).clamp(
                self.low, self.high
            )

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Move an amount from one component to another: as much as the bounds allow, and half."""
        above, below = self.high.to(points) - points, points - self.low.to(points)
        room = torch.minimum(above[:, :, None], below[:, None]) * (1 - identity(self.dim, points))
        owner, taker, giver = (room > ON_FACE * self.scale[0].item()).nonzero().unbind(1)
        axes = identity(self.dim, points)
        step = room[owner, taker, giver, None] * (axes[taker] - axes[giver])
        jumps = torch.cat([points[owner] + step, points[owner] + step / 2])
        return jumps.clamp(self.low.to(points), self.high.to(points)), owner.repeat(2)

    def cube_chart(self) -> Chart | None:
        return self._polytope.chart(self.low, self.scale)

    @functools.cached_property
    def _polytope(self) -> Polytope:
        normals, limits = self.faces(self.low[None])
        return Polytope(normals[0], limits[0])

    def _mixtures(self, shares: Tensor) -> Tensor:
        return self.low + (self.total - self.low.sum()) * shares

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        def propose(size: int) -> Tensor:
            return self._mixtures(torch.from_numpy(generator.dirichlet(np.ones(self.dim), size)))

        points = self._reject(count, propose)
        if len(points) < count:
            points = self.low + self.scale * self._polytope.sample(count, generator)
        return self.project(points)

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        if order**2 > most:
            return None
        if self._is_whole:
            rule = simplex_rule(order, self.dim, most)
            return rule and Rule(self._mixtures(rule.nodes), rule.weights)
        rule = self._polytope.rule(order, most)
        return rule and Rule(self.low + self.scale * rule.nodes, rule.weights)


def _shift_and_clamp(
    points: Tensor, low: Tensor, high: Tensor, total: float, rates: Tensor
) -> Tensor:
    """Return clamp(points - t rates) for the t that gives each row the sum `total`.

    The sum is piecewise linear in t, with a kink wherever a component meets a bound.
    """
    rates = rates / rates.max()
    kinks, order = (torch.cat([points - high, points - low], -1) / rates.repeat(2)).sort(-1)
    gaps = kinks.diff(dim=-1)
    drops = gaps * torch.cat([rates, -rates])[order[..., :-1]].cumsum(-1)
    needed = high.sum(-1, keepdim=True) - total - (drops.cumsum(-1) - drops)
    shares = (needed / drops.clamp_min(TINY)).clamp(0, 1)
    shift = kinks[..., :1] + (shares * gaps).sum(-1, keepdim=True)
    return (points - shift * rates).clamp(low, high)
