"""Finding points of a space at which some factors have given values."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...errors import UntraceableError
from ...expressions.gradient_check import TRIED
from ...expressions.trees import variables
from ...runtime import clock
from ...runtime.tensors import indices, row_keys
from ...spaces.base import Space
from ...spaces.box import Box
from ...spaces.constrained import Constrained
from ...spaces.levels import Levels
from ...spaces.product import Product
from ...spaces.sections import onto_section
from ..problem.rules import Rules

# Rough nanoseconds for one projection onto a region or a list, and for each coordinate in it.
_CALL_WORK, _ENTRY_WORK = 6e5, 40
# Rows of a list among which the nearest is sought, and roundings of a point that are tried.
_ROWS, _ROUNDINGS = 16, 12


class Sections:
    """A space as the product of parts, each of which is placed by its own means."""

    def __init__(
        self, space: Space, rules: Rules, like: Tensor, generator: np.random.Generator
    ) -> None:
        self.space, self._rules, self._generator = space, rules, generator
        self._parts = [_Part(part, own, like, generator) for part, own in _parts(space, 0)]
        #: The factors that `snap` puts on steps.
        self.stepped = (
            torch.zeros_like(like[0], dtype=torch.bool)
            if rules.steps is None
            else rules.steps.to(like) > 0
        )
        self._has_steps = rules.steps is not None
        #: The factors whose range depends on no other, and those that can be set one by one.
        self.is_plain, self.is_axis = (torch.ones_like(self.stepped) for _ in range(2))
        for part in self._parts:
            self.is_plain[part.own], self.is_axis[part.own] = part.is_plain, part.has_axes

    def separates(self, columns: Tensor) -> bool:
        """Say whether no constraint ties these factors to the others."""
        return all(
            part.is_plain or columns[part.own].all() or not columns[part.own].any()
            for part in self._parts
        )

    def linked(self) -> list[set[int]]:
        """Return sets of factors that must be set together to stay in the space."""
        return [{p.own.start + column for column in own} for p in self._parts for own in p.linked()]

    def place(self, targets: Tensor, movable: Tensor, changed: Tensor) -> tuple[Tensor, Tensor]:
        """Return points near (n, d) `targets` that differ only in the `movable` factors.

        Also says which are feasible. Parts that have no `changed` factor are taken to be so.
        """
        points, is_placed = self._project(targets, movable, changed)
        if not (self._has_steps and (stepped := self.stepped & movable).any()):
            return points, is_placed
        rows, is_placed = is_placed.nonzero()[:, 0], torch.zeros_like(is_placed)
        for count in (1, _ROUNDINGS):
            shape = (len(rows), count, points.shape[1])
            # A mixture keeps its total only if some components are rounded the far way.
            offsets = self._generator.random(shape) if count > 1 else np.full(shape, 0.5)
            trials = self._rules.on_steps(points[rows, None], torch.from_numpy(offsets).to(points))
            trials = torch.where(stepped, trials, points[rows, None]).flatten(0, 1)
            trials, good = self._project(trials, movable & ~stepped, changed | stepped)
            found, first = good.view(shape[:2]).max(1)
            points[rows[found]] = trials.view(shape)[found, first[found]]
            is_placed[rows[found]], rows = True, rows[~found]
            if len(rows) == 0:
                break
        return points, is_placed

    def rounded(self, points: Tensor, columns: Tensor) -> Tensor:
        """Return `points` with these factors on their nearest steps, feasible or not."""
        if not self._has_steps:
            return points
        return torch.where(self.stepped & columns, self._rules.on_steps(points, 0.5), points)

    def _project(self, targets: Tensor, movable: Tensor, changed: Tensor) -> tuple[Tensor, Tensor]:
        points, is_placed = targets.clone(), torch.ones_like(targets[:, 0], dtype=torch.bool)
        for part in self._parts:
            if len(points) and changed[part.own].any():
                points[:, part.own], good = part.place(targets[:, part.own], movable[part.own])
                is_placed &= good
        return points, is_placed


def has_no_ties(space: Space) -> bool:
    """Say whether the range of each factor is the same whatever the others are."""
    return all(type(part) in (Box, Levels) for part, _ in _parts(space, 0))


def _parts(space: Space, start: int) -> Iterator[tuple[Space, slice]]:
    if type(space) is Product:
        yield from _parts(space.parts[0], start)
        yield from _parts(space.parts[1], start + space.parts[0].dim)
    else:
        yield space, slice(start, start + space.dim)


class _Part:
    """A space that is no product, in the columns `own`."""

    def __init__(
        self, space: Space, own: slice, like: Tensor, generator: np.random.Generator
    ) -> None:
        self._space, self.own, self._generator = space, own, generator
        self.is_plain, self.has_axes = has_no_ties(space), space.has_coordinates
        self._low, self._high, self._scale = (
            t.to(like) for t in (space.low, space.high, space.scale)
        )
        rows = None if self.is_plain else space.listed_points()
        self._rows = None if rows is None else rows.to(like)
        self._sorted: dict[tuple[bool, ...], tuple[Tensor, Tensor]] = {}

    def linked(self) -> list[set[int]]:
        space = self._space
        if self.is_plain:
            return []
        if type(space) is Constrained and has_no_ties(space.base):
            with contextlib.suppress(UntraceableError):
                trees = [constraint.tree(space.sample(TRIED)) for constraint in space.constraints]
                return [{*map(space.factors.index, variables(tree))} for tree in trees]
        return [set(range(space.dim))]

    def place(self, targets: Tensor, movable: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_plain:
            points = targets.clamp(self._low, self._high)
            return points, ((points == targets) | movable).all(1)
        clock.spend(_CALL_WORK / 2 + _ENTRY_WORK * targets.numel())
        if self._rows is not None:
            points, is_placed = self._among_rows(targets, torch.zeros_like(movable), 1)
            if movable.any() and not is_placed.all():
                rest = (~is_placed).nonzero()[:, 0]
                points[rest], is_placed[rest] = self._among_rows(targets[rest], movable, _ROWS)
            return points, is_placed
        if movable.all():
            return self._space.project(targets), torch.ones_like(targets[:, 0], dtype=torch.bool)
        return onto_section(self._space, targets, movable.expand_as(targets))

    def _among_rows(self, targets: Tensor, movable: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return the nearest of `count` rows among those that agree in the other factors."""
        assert self._rows is not None
        clock.spend(_ENTRY_WORK / 10 * count * targets.numel())
        if (mask := tuple(movable.tolist())) not in self._sorted:
            self._sorted[mask] = row_keys(self._rows * ~movable).sort(stable=True)
        (keys, order), wanted = self._sorted[mask], row_keys(targets * ~movable)
        first, end = (
            torch.searchsorted(keys, wanted, right=side)[:, None] for side in (False, True)
        )
        shares = torch.from_numpy(self._generator.random((len(targets), 1))).to(targets)
        picks = first + ((indices(count, first) + shares) / count * (end - first)).long()
        rows = self._rows[order[picks.clamp_max(len(keys) - 1)]]
        nearest = ((rows - targets[:, None]) / self._scale).square().sum(2).argmin(1)
        points = rows[indices(len(rows), rows), nearest]
        is_placed = ((points == targets) | movable).all(1)
        return torch.where(is_placed[:, None], points, targets), is_placed
