"""A space in which only a few factors may be nonzero at once: a union of faces."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError, UntraceableError, listing
from ..runtime.tensors import as_count, identity, in_chunks, indices
from .arguments import takes_points
from .base import Space
from .polyhedron import section_step
from .quadrature import Chart, Rule
from .region import Region
from .sections import onto_section

# Feasible points that stand in wherever a projection fails.
_ANCHORS = 512
# Up to so many faces, a projection tries them all.
_ALL_FACES = 16
# Faces that a search for feasible points tries.
_TRIED_FACES = 4096
# From this far, in unit coordinates, the nearest point of a polytope is almost always a corner.
_FAR = 100.0


class Group(NamedTuple):
    """At most `most` of the factors in these `columns` are nonzero."""

    most: int
    columns: tuple[int, ...]


def at_most(base: Space, count: int, factors: str | Iterable[str] | None) -> "Sparse":
    """Return `base.at_most(count, factors)`."""
    count = as_count(count, "the number of nonzero factors", 0)
    if factors is None:
        mixture = [base.names[column] for column in base.mixture_columns()]
        factors = mixture or [name for name in base.names if name not in base.factors.labels]
    names = [factors] if isinstance(factors, str) else list(factors)
    columns = tuple(sorted({base.factors.index(name) for name in names}))
    if words := [name for name in names if name in base.factors.labels]:
        raise SpaceError(f"{listing(words)} has text levels, none of which is zero")
    return Sparse(base, [Group(count, columns)])


class Sparse(Space):
    """The points of `base` that keep to all `groups`. Averages are still over all of `base`."""

    convex = False

    def __init__(self, base: Space, groups: Sequence[Group]) -> None:
        self.groups: list[Group] = [*base.groups, *groups] if type(base) is Sparse else [*groups]
        self.base: Space = base.base if type(base) is Sparse else base
        for name in ("factors", "low", "high", "scale", "discrete", "size", "is_polytope"):
            setattr(self, name, getattr(base, name))
        #: A row for each group, which is 1 in its columns; and their limits.
        self._members = torch.stack(
            [identity(self.dim, base.low)[list(g.columns)].sum(0) for g in self.groups]
        )
        self._most = base.low.new_tensor([group.most for group in self.groups])
        self._counted = self._members.any(0).bool()
        self._is_forced = self._counted & ((base.low > 0) | (base.high < 0))
        self._anchors = (
            self._rows
            if self._rows is not None
            else self._found(_ANCHORS, np.random.default_rng(0))
        )
        if len(self._anchors) == 0:
            rules = [f"at most {k} of {listing(self.names[c] for c in g)}" for k, g in self.groups]
            forced = itertools.compress(self.names, self._is_forced.tolist())
            raise SpaceError(
                f"no point of {self.base} was found with {', and '.join(rules)} nonzero"
                + "".join(f"; {name} cannot be 0" for name in forced)
            )

    @functools.cached_property
    def _rows(self) -> Tensor | None:
        rows = self.base.listed_points()
        return None if rows is None else rows[self._is_sparse(rows)]

    def zero_sets(self, most: int) -> list[frozenset[int]] | None:
        """Return the columns that are zero on each face, if there are at most `most` faces."""
        sizes = [(columns, max(len(columns) - kept, 0)) for kept, columns in self.groups]
        if math.prod(math.comb(len(columns), size) for columns, size in sizes) > most:
            return None
        choices = itertools.product(*(itertools.combinations(*pair) for pair in sizes))
        return list(dict.fromkeys(frozenset(itertools.chain(*choice)) for choice in choices))

    @functools.cached_property
    def _all_faces(self) -> Tensor | None:
        """The (f, d) factors that are zero on each face, if the faces are few."""
        zeros, axes = self.zero_sets(_ALL_FACES), identity(self.dim, self.low)
        return None if zeros is None else torch.stack([axes[list(c)].any(0).bool() for c in zeros])

    def _room(self, points: Tensor) -> Tensor:
        """Return how many more factors of each group the (n, d) `points` may use, (n, g)."""
        used = self._present(points).to(points) @ self._members.to(points).T
        return self._most.to(points) - used

    def _is_sparse(self, points: Tensor) -> Tensor:
        return (self._room(points) >= 0).all(1)

    def _present(self, points: Tensor) -> Tensor:
        return (points.abs() > 1e-12 * self.scale.to(points)) & self._counted.to(points.device)

    def _shut(self, points: Tensor) -> Tensor:
        """Return the (n, d) factors that are zero, and belong to a group that is full."""
        is_full = (self._room(points) <= 0).to(points) @ self._members.to(points) > 0
        return is_full & ~self._present(points)

    def _face(self, appeal: Tensor) -> Tensor:
        """Return the (n, d) factors that must be zero, if the most appealing ones may be other."""
        appeal = appeal.masked_fill(self._is_forced.to(appeal.device), torch.inf)
        is_zero = torch.zeros_like(appeal, dtype=torch.bool)
        for group, members in zip(self.groups, self._members.to(is_zero), strict=True):
            ranked = appeal.masked_fill(~members | is_zero, -torch.inf)
            chosen = ranked.topk(min(group.most, self.dim)).indices
            is_zero |= members.repeat(len(appeal), 1).scatter_(1, chosen, False)
        return is_zero

    def _onto(self, targets: Tensor, is_zero: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points nearest to `targets` on given faces, and which of them are feasible."""
        points, is_placed = onto_section(self.base, targets.masked_fill(is_zero, 0.0), ~is_zero)
        points = points.masked_fill(self._counted.to(points.device) & ~self._present(points), 0.0)
        return points, is_placed & self._is_sparse(points)

    def _found(self, count: int, generator: np.random.Generator) -> Tensor:
        """Return at most `count` feasible points, on random faces."""
        kept = [self.low.new_zeros(0, self.dim)]
        while sum(map(len, kept)) < count and len(kept) <= 1 + _TRIED_FACES // _ANCHORS:
            drawn = self.base.draw_points(max(count, _ANCHORS), generator)
            points, good = self._onto(
                drawn, self._face(torch.from_numpy(generator.random(drawn.shape)))
            )
            kept.append(points[good])
        return torch.cat(kept)[:count]

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        return self.base.contains(points) & self._is_sparse(points)

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        return in_chunks(self._projected, points, 8 * _ALL_FACES * self.dim**2)

    def _projected(self, points: Tensor) -> Tensor:
        near, scale = self.base.project(points), self.scale.to(points)
        rows = (~self._is_sparse(near)).nonzero()[:, 0]
        if len(rows) == 0:
            return near
        targets = points[rows].where(~self.discrete.to(points.device), near[rows])
        if self._all_faces is not None:
            faces = self._all_faces.to(points.device)[:, None].expand(-1, len(rows), -1)
        else:
            faces = self._face(near[rows].abs() / scale)[None]
        found, good = self._onto(targets.repeat(len(faces), 1), faces.flatten(0, 1))
        anchors = self._anchors.to(points)
        spare = anchors[torch.cdist(points[rows] / scale, anchors / scale).argmin(1)]
        found = found.view(faces.shape).where(good.view(*faces.shape[:2], 1), spare)
        nearest = ((found - points[rows]) / scale).square().sum(2).argmin(0)
        return near.index_copy(0, rows, found[nearest, indices(len(rows), rows)])

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        """A point keeps the factors that it has, and takes in those that the step favours."""
        if self.size is not None:
            return points
        targets = points + step * ~self.discrete.to(points.device)
        if not self.is_polytope:
            targets = self.base.slide_within(points, step)
        within = targets.clamp(self.low.to(points), self.high.to(points)) / self.scale.to(points)
        is_kept = self._present(points) & self._is_sparse(points)[:, None]
        found, good = self._onto(targets, self._face(within.abs() + 1e3 * is_kept))
        return found.where(good[:, None], points)

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        normals, slack = self.base.faces(points)
        normals, scale = (
            normals * self.touches_face(points, slack)[..., None],
            self.scale.to(points),
        )
        movable = ~(self._shut(points) | self.discrete.to(points.device))
        return section_step(velocity / scale, normals, torch.zeros_like(slack), movable) * scale

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        normals, slack = self.base.faces(points)
        is_shut = self._shut(points) & ~self.discrete.to(points.device)
        own = (identity(self.dim, points) * is_shut[..., None])[:, self._counted.to(points.device)]
        rest = slack.new_zeros(len(points), 2 * own.shape[1])
        return torch.cat([normals, own, -own], 1), torch.cat([slack, rest], 1)

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        points = self._rows if self._rows is not None else self._found(count, generator)
        if self._rows is None and len(points) == count:
            return points
        points = torch.cat([points, self._anchors]) if self._rows is None else points
        return points[torch.from_numpy(generator.integers(len(points), size=count))]

    def listed_points(self) -> Tensor | None:
        return self._rows

    def mixture_columns(self) -> tuple[int, ...]:
        return self.base.mixture_columns()

    @property
    def has_coordinates(self) -> bool:
        return self.base.has_coordinates

    def lattice_size(self) -> int:
        shares = [
            sum(math.comb(len(columns), size) * 2**size for size in range(most + 1))
            / Fraction(3 ** len(columns))
            for most, columns in self.groups
        ]
        return min(self.base.lattice_size(), math.ceil(3**self.dim * math.prod(shares)))

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        """Return the base's marks on random faces, many times over if there are few.

        Marks seldom project onto the corners of a polytope, so there half come from far away.
        """
        count = min(most, 8 * self.lattice_size())
        picks = [m[torch.from_numpy(generator.integers(len(m), size=count))] for m in self._marks()]
        marks = torch.stack(picks, 1)
        if self.is_polytope:
            ways = torch.from_numpy(generator.standard_normal(marks[::2].shape))
            marks[::2] += _FAR * self.scale * ways
        if self.discrete.any():
            marks = self.base.draw_points(count, generator).where(self.discrete, marks)
        points, good = self._onto(
            marks, self._face(torch.from_numpy(generator.random(marks.shape)))
        )
        return self._without_repeats(torch.cat([points[good], self._anchors[:1]]))

    def corner_points(self, most: int) -> Tensor | None:
        corners = self.base.corner_points(most)
        return None if corners is None else corners[self._is_sparse(corners)]

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Take the base's jumps that stay sparse, and swap an absent factor for a present one."""
        jumps, owner = self.base.coordinate_jumps(points)
        is_sparse, present = self._is_sparse(jumps), self._present(points)
        rivals = (self._members.T @ self._members > 0).to(points.device)
        row, old, new = (present[..., None] & ~present[:, None] & rivals).nonzero().unbind(1)
        swapped, places = points[row], indices(len(row), row)
        low, high = self.low.to(points)[new], self.high.to(points)[new]
        swapped[places, new], swapped[places, old] = points[row, old].clamp(low, high), 0.0
        if self.discrete.any():
            swapped = self.base.project(swapped).where(self.discrete.to(points.device), swapped)
        swapped, good = self._onto(swapped, self._face(self._present(swapped).to(points)))
        return torch.cat([jumps[is_sparse], swapped[good]]), torch.cat(
            [owner[is_sparse], row[good]]
        )

    def region(self, names: Sequence[str]) -> Region:
        if self._rows is not None:
            return Region(choices={tuple(names): self._rows})
        raise UntraceableError("is a union of faces")

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        return self.base.quadrature_rule(order, most)

    def cube_chart(self) -> Chart | None:
        return self.base.cube_chart()

    def even_points(self, count: int, seed: int) -> Tensor:
        return self.base.even_points(count, seed)

    def __repr__(self) -> str:
        return repr(self.base) + "".join(f".at_most({group.most})" for group in self.groups)


Space._sparse = at_most
