"""The other settings that are worth trying in place of a run's own."""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime.tensors import distinct, identity, indices
from ..problem.rules import Rules
from .sections import Sections

# All levels of a factor are tried up to this many, and of a numeric one up to the second number.
_LEVELS, _ORDERED_LEVELS = 32, 9
# Where no short list holds a factor's good values, so many are taken from sites. The shortest
# stride is this share of the range.
_BORROWED, _SHORTEST = 4, 1e-4
# Whole sites that are tried, where factors cannot be set independently; more from a table.
_WHOLE, _FROM_TABLE = 4, 24
# Sites that are kept, and the power of their sensitivity that gives their odds.
_SITES, _SHARPNESS = 4096, 4


class _Slots(NamedTuple):
    """Each slot shifts one of the `axes` along its row of `marks`, which has one of the `lengths`.

    The `others` are axes whose values are drawn, as are so many `whole` sites.
    """

    axes: Tensor
    shifts: Tensor
    lengths: Tensor
    marks: Tensor
    others: list[int]
    whole: int


class Settings:
    """Proposes changes of one factor, and whole `sites`, which are points of the space."""

    def __init__(
        self, problem: Problem, rules: Rules, generator: np.random.Generator, known: Tensor
    ) -> None:
        """`known` holds points that are likely to be good, if any are."""
        self._problem, self._rules, self.generator = problem, rules, generator
        space, anchors = problem.space, problem.anchors
        self.sections = Sections(space, rules, anchors, generator)
        self._space, self._is_fine, self._is_complete = space, False, False
        bases = problem.objective.bases
        degrees = [basis.model.polynomial_degree() for basis in bases]
        self._degree = None if None in degrees else max(d or 0 for d in degrees)
        listed = space.listed_points()
        if listed is None:
            sites = problem.unit.covering(torch.cat([basis.anchors for basis in bases]))
            sites = distinct(torch.cat([anchors, sites, known]))[0]
            self._all_sites = sites[space.contains(sites)]
        else:
            self._all_sites = problem.here(listed)
        unit = identity(problem.size, anchors).expand(problem.scenarios, -1, -1)
        self.favour(functools.partial(problem.sensitivity_at, gradient=unit))
        self._levels = [self._levels_of(axis) for axis in range(space.dim)]
        self._marks = [self._marks_of(axis) for axis in range(space.dim)]
        self._slots: dict[tuple[bool, ...], _Slots] = {}

    def favour(self, sensitivity: Callable[[Tensor], Tensor]) -> None:
        """Prefer the sites at which a `sensitivity` is high."""
        sites = self._all_sites
        values = sensitivity(sites).clamp_min(0)
        if len(sites) > _SITES:
            drawn = torch.from_numpy(self.generator.choice(len(sites), _SITES // 2, replace=False))
            chosen = torch.cat([values.topk(_SITES // 2).indices, drawn.to(values.device)]).unique()
            sites, values = sites[chosen], values[chosen]
        odds = (values / values.max().clamp_min(1e-300)) ** _SHARPNESS
        self.sites, self._odds = sites, (odds + odds.mean() / 2 + 1e-300).cumsum(0)

    def finer(self, complete: bool = False) -> "Settings":
        """Return settings that also offer small strides and, if `complete`, every site.

        They suit a descent. A tabu search would take the smallest stride, and get nowhere.
        """
        twin = copy.copy(self)
        twin._is_fine, twin._is_complete, twin._slots = True, complete and self.has_sites, {}
        return twin

    @property
    def has_sites(self) -> bool:
        """Whether whole sites may hold what no change of one factor finds."""
        return self._degree is None or not self.sections.is_plain.all()

    def random(self, *shape: int) -> Tensor:
        """Return uniform numbers."""
        return self._problem.here(torch.from_numpy(self.generator.random(shape)))

    def drawn(self, *shape: int) -> Tensor:
        """Return (*shape, d) random sites."""
        return self.sites[torch.searchsorted(self._odds, self.random(*shape) * self._odds[-1])]

    def some_of(self, rows: Tensor, count: int) -> Tensor:
        """Return (count, j, c) of these rows: all each time if they are few, else a random run."""
        first = (self.random(count, 1) * len(rows)).long()
        return rows[(first + indices(min(len(rows), 2 * _LEVELS), rows)) % len(rows)]

    def starts(self, *shape: int) -> Tensor:
        """Return random sites, moved to their marks. Constraints make half of those stay put."""
        drawn = self.drawn(*shape)
        stays = ~self.sections.is_plain & (self.random(*drawn.shape) < 0.5)
        return drawn.where(stays, self.at_marks(drawn))

    def at_marks(self, points: Tensor, radius: float = math.inf) -> Tensor:
        """Move each setting to its nearest mark within `radius`, feasible or not."""
        points = points.clone()
        for axis, (marks, is_all) in enumerate(self._marks):
            if self.sections.is_axis[axis] and (is_all or radius < math.inf):
                own = points[..., axis]
                nearest = marks[(own[..., None] - marks).abs().argmin(-1)]
                is_near = (nearest - own).abs() <= radius * float(self._space.scale[axis])
                points[..., axis] = torch.where(is_near, nearest, own)
        return points

    def changes(self, points: Tensor, columns: Tensor) -> Tensor:
        """Return (p, q, d) targets that differ from (p, d) `points` in these `columns` alone."""
        if (key := tuple(columns.tolist())) not in self._slots:
            self._slots[key] = self._slots_of(columns)
        slots = self._slots[key]
        own = points[:, slots.axes]
        nearest = (own[..., None] - slots.marks).abs().argmin(2)
        values = slots.marks[
            indices(len(slots.axes), own), (nearest + slots.shifts) % slots.lengths
        ]
        others = [self._values(axis, points[:, axis]) for axis in slots.others]
        pairs = zip(slots.others, others, strict=True)
        axes = torch.cat([slots.axes, *(slots.axes.new_full(v.shape[1:], a) for a, v in pairs)])
        targets = points[:, None].repeat(1, len(axes), 1)
        targets[:, indices(len(axes), points), axes] = torch.cat([values, *others], 1)
        if self._is_complete:
            whole = distinct(self.sites * columns)[0].expand(len(points), -1, -1)
        elif slots.whole:
            whole = self.drawn(len(points), slots.whole)
        else:
            return targets
        return torch.cat([targets, torch.where(columns, whole, points[:, None])], 1)

    def _slots_of(self, columns: Tensor) -> _Slots:
        axes = (columns & self.sections.is_axis).nonzero()[:, 0].tolist()
        short = [a for a in axes if self._marks[a][1] and len(self._marks[a][0]) <= _LEVELS]
        table = [
            (a, s, len(self._marks[a][0])) for a in short for s in range(1, len(self._marks[a][0]))
        ]
        marks = self.sites.new_full(
            (len(table), max((row[2] for row in table), default=1)), torch.inf
        )
        for row, (axis, _, length) in zip(marks, table, strict=True):
            row[:length] = self._marks[axis][0]
        own, shifts, lengths = self.sites.new_tensor(table).long().view(-1, 3).unbind(1)
        others = [a for a in axes if a not in short or (self._is_fine and self._shortest(a))]
        return _Slots(own, shifts, lengths, marks, others, self._whole_sites(columns, len(axes)))

    def _whole_sites(self, columns: Tensor, axes: int) -> int:
        if axes < int(columns.sum()):
            return _FROM_TABLE
        is_tied = not self.sections.is_plain[columns].all()
        return _WHOLE * (is_tied or (axes > 1 and self._degree is None))

    def _values(self, axis: int, own: Tensor) -> Tensor:
        """Return (p, j) drawn values of a factor, where its marks are too many or too few."""
        marks, is_enough = self._marks[axis]
        if len(marks) > _LEVELS:
            first = (self.random(len(own), 1) * len(marks)).long()
            return marks[(first + indices(_LEVELS, own)) % len(marks)]
        values = [own[:, None][:, :0]] if is_enough else [marks.expand(len(own), -1)]
        if not is_enough:
            values.append(self.drawn(len(own), _BORROWED)[..., axis])
        if self._is_fine and (least := self._shortest(axis)):
            span = 2 * float(self._space.scale[axis])
            strides = (least / span) ** self.random(len(own), 1) * span
            strides = torch.cat([strides, torch.full_like(strides, least)], 1)
            values += [own[:, None] + strides, own[:, None] - strides]
        return self._on_levels(axis, torch.cat(values, 1))

    def _shortest(self, axis: int) -> float:
        """Return a factor's shortest useful stride; zero if its marks and the flow do without."""
        span, levels = 2 * float(self._space.scale[axis]), self._levels[axis]
        if levels is not None:
            return float(levels.diff().min()) if len(levels) > len(self._marks[axis][0]) else 0.0
        step = 0.0 if self._rules.steps is None else float(self._rules.steps[axis])
        return step or _SHORTEST * span * (self._degree is None)

    def _levels_of(self, axis: int) -> Tensor | None:
        factors, name = self._space.factors, self._space.names[axis]
        levels = factors.levels.get(name) or range(len(factors.labels.get(name, ())))
        return self.sites.new_tensor(sorted(levels)) if levels else None

    def _on_levels(self, axis: int, values: Tensor) -> Tensor:
        if (levels := self._levels[axis]) is None:
            return values.clamp(float(self._space.low[axis]), float(self._space.high[axis]))
        return levels[torch.bucketize(values, (levels[1:] + levels[:-1]) / 2)]

    def _marks_of(self, axis: int) -> tuple[Tensor, bool]:
        """Return a factor's likeliest values, and whether a tabu search needs no others."""
        space, levels = self._space, self._levels[axis]
        degree = None if self._degree is None else self._degree_in(axis)
        most = _LEVELS if degree is None else max(_ORDERED_LEVELS, 2 * degree)
        if levels is not None and (
            space.names[axis] in space.factors.labels or len(levels) <= most
        ):
            return levels, True
        return self._spread(axis, 2 if degree is None else max(degree, 1)), degree is not None

    def grid(self, axis: int) -> Tensor:
        """Return all the values of a factor that a search needs, if a flow is to follow it."""
        marks, is_enough = self._marks[axis]
        return marks if is_enough else self._spread(axis, _ORDERED_LEVELS - 1)

    def _spread(self, axis: int, degree: int) -> Tensor:
        # The extrema of Chebyshev's polynomial lie near the optimal points of its degree.
        space, shares = self._space, (1 - np.cos(np.linspace(0, np.pi, degree + 1))).round(12) / 2
        low, high = space.low[axis], space.high[axis]
        marks = torch.lerp(low, high, torch.from_numpy(shares)).to(self.sites)
        if self.sections.stepped[axis]:
            points = marks[:, None].expand(-1, space.dim)
            down, nearest, up = (self._rules.on_steps(points, o)[:, axis] for o in (0, 0.5, 1))
            marks = nearest.where(nearest >= float(low), up).where(nearest <= float(high), down)
        return self._on_levels(axis, marks).unique()

    def _degree_in(self, axis: int) -> int:
        """Return a polynomial's degree in one factor; for a categorical one, its levels less 1."""
        assert self._degree is not None
        space, levels = self._space, self._levels[axis]
        if not self.sections.is_plain[axis] and levels is None:
            # A constraint can leave no corner at either end.
            return max(self._degree, 2)
        shares = np.linspace(0, 1, self._degree + 1)
        line = torch.lerp(space.low[axis], space.high[axis], torch.from_numpy(shares))
        line = line if levels is None else levels[:: 1 + len(levels) // 1024]
        points = self.drawn(8)[:, None].repeat(1, len(line), 1)
        points[..., axis] = line.to(points)
        features = self._problem.features(points.flatten(0, 1)).unflatten(1, points.shape[:2])
        along = (features - features[:, :, :1]).movedim(2, 0).flatten(1)
        return int(torch.linalg.matrix_rank(along, rtol=1e-9))
