"""A space in which only a few factors may be nonzero at once: a union of faces."""

import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError, listing
from ..tensors import as_count, distinct, identity, in_chunks, indices
from .arguments import takes_points
from .base import Space
from .quadrature import Chart, Rule
from .sections import onto_section

# Feasible points that stand in wherever a projection fails.
_ANCHORS = 512
# Up to so many faces, a projection tries them all.
_ALL_FACES = 16
# Faces that a search for feasible points tries.
_TRIED_FACES = 4096


class Sparse(Space):
    """The result of `base.at_most(count, factors)`. Averages are still over all of `base`."""

    convex = False

    def __init__(self, base: Space, count: int, factors: str | Iterable[str] | None) -> None:
        self.base, self.count = base, as_count(count, "the number of nonzero factors", 0)
        for name in ("factors", "low", "high", "scale", "discrete", "size", "is_polytope"):
            setattr(self, name, getattr(base, name))
        mixture = [base.names[column] for column in base.mixture_columns()]
        numeric = [name for name in base.names if name not in base.factors.labels]
        names = (
            (mixture or numeric)
            if factors is None
            else [factors]
            if isinstance(factors, str)
            else list(factors)
        )
        self._columns = sorted({base.factors.index(name) for name in names})
        if words := [name for name in names if name in base.factors.labels]:
            raise SpaceError(f"{listing(words)} has text levels, none of which is zero")
        self._counted = torch.zeros_like(base.discrete).index_fill_(
            0, base.low.new_tensor(self._columns).long(), True
        )
        self._is_forced = self._counted & ((base.low > 0) | (base.high < 0))
        self._anchors = (
            self._rows
            if self._rows is not None
            else self._found(_ANCHORS, np.random.default_rng(0))
        )
        if len(self._anchors) == 0:
            raise SpaceError(
                f"no point of {base} was found with at most {count} of {listing(names)} nonzero"
                + "".join(
                    f"; {n} cannot be 0"
                    for n, f in zip(base.names, self._is_forced, strict=True)
                    if f
                )
            )

    @functools.cached_property
    def _rows(self) -> Tensor | None:
        rows = self.base.listed_points()
        return None if rows is None else rows[self._is_sparse(rows)]

    def _is_sparse(self, points: Tensor) -> Tensor:
        return self._present(points).sum(1) <= self.count

    def _present(self, points: Tensor) -> Tensor:
        return (points.abs() > 1e-12 * self.scale.to(points)) & self._counted.to(points.device)

    def _face(self, appeal: Tensor) -> Tensor:
        """Return the (n, d) factors that must be zero, if the most appealing ones may be other."""
        counted, forced = (mask.to(appeal.device) for mask in (self._counted, self._is_forced))
        appeal = appeal.masked_fill(~counted, -torch.inf).masked_fill(forced, torch.inf)
        chosen = appeal.topk(min(self.count, self.dim)).indices
        return counted.repeat(len(appeal), 1).scatter_(1, chosen, False)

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
        if math.comb(len(self._columns), self.count) <= _ALL_FACES:
            choices = [list(c) for c in itertools.combinations(self._columns, self.count)]
            appeal = torch.stack([identity(self.dim, points)[c].sum(0) for c in choices])
            faces = self._face(appeal)[:, None].expand(-1, len(rows), -1)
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
        moved, scale = self.base.slide_within(points, step), self.scale.to(points)
        rows = (~self._is_sparse(moved)).nonzero()[:, 0]
        if len(rows) == 0:
            return moved
        is_kept = self._present(points[rows]) & self._is_sparse(points[rows])[:, None]
        found, good = self._onto(
            (points + step)[rows], self._face(moved[rows].abs() / scale + 1e3 * is_kept)
        )
        return moved.index_copy(0, rows, found.where(good[:, None], points[rows]))

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        normals, slack = self.base.faces(points)
        present = self._present(points)
        is_shut = (present.sum(1, True) >= self.count) & ~present
        own = (
            identity(self.dim, points) * (is_shut & ~self.discrete.to(points.device))[..., None]
        )[:, self._columns]
        rest = slack.new_zeros(len(points), 2 * len(self._columns))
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
        sizes = range(min(self.count, len(self._columns)) + 1)
        own = sum(math.comb(len(self._columns), size) * 2**size for size in sizes)
        return min(self.base.lattice_size(), own * 3 ** (self.dim - len(self._columns)))

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        """Return the base's marks on random faces, many times over if there are few."""
        count = min(most, 8 * self.lattice_size())
        picks = [m[torch.from_numpy(generator.integers(len(m), size=count))] for m in self._marks()]
        marks = torch.stack(picks, 1)
        if self.discrete.any():
            marks = self.base.draw_points(count, generator).where(self.discrete, marks)
        points, good = self._onto(
            marks, self._face(torch.from_numpy(generator.random(marks.shape)))
        )
        return distinct(torch.cat([points[good], self._anchors[:1]]))[0]

    def corner_points(self, most: int) -> Tensor | None:
        corners = self.base.corner_points(most)
        return None if corners is None else corners[self._is_sparse(corners)]

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Take the base's jumps that stay sparse, and swap an absent factor for a present one."""
        jumps, owner = self.base.coordinate_jumps(points)
        is_sparse, present = self._is_sparse(jumps), self._present(points)
        absent = ~present & self._counted.to(points.device)
        row, old, new = (present[..., None] & absent[:, None]).nonzero().unbind(1)
        swapped, places = points[row], indices(len(row), row)
        low, high = self.low.to(points)[new], self.high.to(points)[new]
        swapped[places, new], swapped[places, old] = points[row, old].clamp(low, high), 0.0
        if self.discrete.any():
            swapped = self.base.project(swapped).where(self.discrete.to(points.device), swapped)
        swapped, good = self._onto(swapped, self._face(self._present(swapped).to(points)))
        return torch.cat([jumps[is_sparse], swapped[good]]), torch.cat(
            [owner[is_sparse], row[good]]
        )

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        return self.base.quadrature_rule(order, most)

    def cube_chart(self) -> Chart | None:
        return self.base.cube_chart()

    def even_points(self, count: int, seed: int) -> Tensor:
        return self.base.even_points(count, seed)

    def __repr__(self) -> str:
        return f"{self.base}.at_most({self.count})"


Space._sparse = Sparse
