"""The sampling times of one subject, in order."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError, UntraceableError
from ..runtime.tensors import distinct, identity, in_chunks, indices
from .arguments import takes_points
from .base import MAX_LISTED, ON_FACE, Space
from .box import box_faces
from .quadrature import Chart, Rule
from .region import Region

# Shares of its window to which a sample may jump. A curve changes fastest at the beginning.
_MARKS = (0.0, 1 / 256, 1 / 48, 1 / 12, 1 / 3, 1.0)
# A gap may fall short by this share of the last time, which is rounding.
_ROUNDING = 1e-12
# All listed times are offered to a jump up to this many.
_MAX_OFFERED = 24


class Times(Space):
    """Times that each lie in their window, and follow one another by at least `gap`.

    Points that are equal up to order are one point: a step that passes another time is sorted.
    """

    is_polytope = True

    def __init__(self, names: Sequence[str], windows: Tensor, gap: float) -> None:
        self._offsets = gap * torch.ones_like(windows[:, 0]).cumsum(0) - gap
        self._slack = _ROUNDING * float(windows.abs().max())
        # Less the gaps before it, each time need only be no earlier than the last.
        low = (windows[:, 0] - self._offsets).cummax(0).values + self._offsets
        high = (windows[:, 1] - self._offsets).flip(0).cummin(0).values.flip(0) + self._offsets
        low, high = low.maximum(windows[:, 0]), high.minimum(windows[:, 1])
        if (low > high + self._slack).any():
            late = int((low > high + self._slack).nonzero()[-1]) + 1
            apart = f" and at least {gap:g} apart" * bool(gap)
            raise SpaceError(
                f"{len(names)} samples do not fit their windows in order{apart}: there is no time "
                f"for sample {late}"
            )
        super().__init__(dict(zip(names, torch.stack([low, high.maximum(low)], 1), strict=True)))
        self.gap = gap
        # One scale for all makes the nearest point an isotonic regression.
        self.scale = torch.full_like(self.scale, float((high - low).max()) / 2 or 1.0)

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        points = points.clone()
        outside = (~self._is_ordered(points, 0.0)).nonzero()[:, 0]
        if len(outside):
            points[outside] = in_chunks(self._nearest, points[outside], 4 * self.dim**2)
        return points

    def _is_ordered(self, points: Tensor, slack: float) -> Tensor:
        inside = (points >= self.low.to(points) - slack) & (points <= self.high.to(points) + slack)
        return inside.all(1) & (points.diff() >= self.gap - slack).all(1)

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        return self._is_ordered(points, self._slack + 1e-9 * float(self.scale[0]))

    def _nearest(self, points: Tensor) -> Tensor:
        offsets, low, high = (part.to(points) for part in (self._offsets, self.low, self.high))
        chain = torch.zeros_like(points[:1])
        moved = _isotonic(points - offsets, (low - offsets)[None], (high - offsets)[None], chain)
        return (moved + offsets).clamp(low, high)

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        """Samples that touch can only keep their order, so this too is an isotonic regression."""
        if self.size is not None:
            return torch.zeros_like(velocity)
        reach, endless = ON_FACE * float(self.scale[0]), torch.full_like(points, torch.inf)
        low = -endless.masked_fill(points <= self.low.to(points) + reach, 0.0)
        high = endless.masked_fill(points >= self.high.to(points) - reach, 0.0)
        chain = (points.diff(prepend=points[:, :1]) > self.gap + reach).cumsum(1)
        return _isotonic(velocity, low, high, chain)

    def ordered(self, points: Tensor) -> Tensor:
        """Return feasible points for times that may be in any order."""
        return self.project(points.clamp(self.low.to(points), self.high.to(points)).sort(1).values)

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        return points if self.size is not None else self.ordered(points + step)

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        normals, slack = box_faces(self, points)
        order = -identity(self.dim, points).diff(dim=0).expand(len(points), -1, -1)
        room = (points.diff() - self.gap) / float(self.scale[0])
        return torch.cat([normals, order / 2**0.5], 1), torch.cat([slack, room / 2**0.5], 1)

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        drawn = self.in_bounding_box(generator.random((count, self.dim))) - self._offsets
        return self.project(drawn.sort(1).values + self._offsets)

    def _offered(self) -> Tensor:
        """Return the (k, j) times to which each sample may jump."""
        return torch.lerp(self.low[:, None], self.high[:, None], self.low.new_tensor(_MARKS))

    def lattice_size(self) -> int:
        windows = itertools.groupby((self.low - self._offsets).tolist(), lambda v: f"{v:.9g}")
        counts = (len(list(group)) for _, group in windows)
        return math.prod(math.comb(count + len(_MARKS) - 1, count) for count in counts)

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        marks = self._offered() - self._offsets[:, None]
        picks = generator.integers(
            marks.shape[1], size=(self.dim, min(most, 4 * self.lattice_size()))
        )
        points = marks.gather(1, torch.from_numpy(picks)).T.sort(1).values + self._offsets
        return distinct(self.project(points))[0]

    def region(self, names: Sequence[str]) -> Region:
        raise UntraceableError("is a schedule, whose times are tied by their order")

    def corner_points(self, most: int) -> Tensor | None:
        return None

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Move one sample to a mark, or to just after another sample."""
        offered = self._offered().to(points).expand(len(points), -1, -1)
        beside = (points + self.gap)[:, None].expand(-1, self.dim, -1)
        targets, (low, high) = torch.cat([offered, beside], 2), (self.low, self.high)
        is_inside = (targets >= low.to(points)[:, None]) & (
            targets <= high.to(points)[:, None] + self.gap
        )
        # Samples that coincide would make the same jumps.
        is_first = points.diff(prepend=points[:, :1] - 1) > 0
        is_first |= low.diff(prepend=low[:1]).to(points) > self.gap + self._slack
        is_new = (targets - points[..., None]).abs() > self._slack
        is_new[..., offered.shape[2] :] &= is_first[:, None] & (identity(self.dim, points) == 0)
        owner, axis, choice = (is_inside & is_new & is_first[..., None]).nonzero().unbind(1)
        moved = points[owner].scatter_(1, axis[:, None], targets[owner, axis, choice, None])
        return self.ordered(moved), owner

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        listed = self.listed_points()
        return None if listed is None else Rule.equal(listed)

    def cube_chart(self) -> Chart | None:
        return None if self.listed_points() is None else super().cube_chart()

    def even_points(self, count: int, seed: int) -> Tensor:
        return self.sample(count, seed)


def _isotonic(values: Tensor, low: Tensor, high: Tensor, chain: Tensor) -> Tensor:
    """Return the nearest rows within bounds that do not fall wherever `chain` stays the same.

    Each entry is the largest over a, of the least over b, of the best constant for entries a to b.
    """
    places = indices(values.shape[1], values)
    lengths = (places - places[:, None] + 1).to(values)
    is_out = (lengths < 1) | (chain[:, None] != chain[..., None])
    means = values @ (
        (places[:, None, None] >= places[:, None]) & (places[:, None, None] <= places)
    ).flatten(1).to(values)
    best = means.view(-1, *lengths.shape) / lengths.clamp_min(1)
    best = best.minimum(high[:, None].masked_fill(is_out, torch.inf).cummin(2).values)
    best = best.maximum(low[:, None].masked_fill(is_out, -torch.inf).cummax(2).values)
    least = best.masked_fill(is_out, torch.inf).flip(2).cummin(2).values.flip(2)
    return least.masked_fill(is_out, -torch.inf).amax(1)


class ListedTimes(Times):
    """Times that are each one of some `levels`."""

    convex = False

    def __init__(self, names: Sequence[str], windows: Tensor, gap: float, levels: Tensor) -> None:
        self._levels, slack = levels, _ROUNDING * float(levels.abs().max())
        #: The first level that may follow each level.
        self._next = torch.searchsorted(levels, levels + gap - slack)
        first = torch.searchsorted(levels, windows[:, 0] - slack).tolist()
        last = (torch.searchsorted(levels, windows[:, 1] + slack, right=True) - 1).tolist()
        following = [*self._next.tolist(), len(levels)]
        for sample in range(1, len(names)):
            first[sample] = max(first[sample], following[first[sample - 1]])
        for sample in reversed(range(len(names) - 1)):
            last[sample] = min(last[sample], int((self._next <= last[sample + 1]).sum()) - 1)
        if any(a > b for a, b in zip(first, last, strict=True)):
            apart = f" and at least {gap:g} apart" * bool(gap)
            raise SpaceError(
                f"the listed times do not hold {len(names)} samples in their windows{apart}"
            )
        self._first, self._last = first, last
        super().__init__(names, torch.stack([levels[first], levels[last]], 1), gap)
        self.discrete = torch.ones_like(self.discrete)
        ways = np.zeros(len(levels) + 1, dtype=object)
        ways[0] = 1
        for a, b in zip(first, last, strict=True):
            reaching, ways = ways.cumsum(), np.zeros_like(ways)
            np.add.at(ways, following[a : b + 1], reaching[a : b + 1])
        self.size = int(ways.sum())

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        levels, following = self._levels.to(points), self._next.to(points.device)
        nearest = torch.bucketize(
            super().project(points).contiguous(), (levels[1:] + levels[:-1]) / 2
        )
        places: list[Tensor] = []
        for own, first, last in zip(nearest.T, self._first, self._last, strict=True):
            own = own.clamp(first, last)
            places.append(own.maximum(following[places[-1]]) if places else own)
        return levels[torch.stack(places, 1)]

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        return Space.contains(self, points)

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return points.new_zeros(len(points), 1, self.dim), points.new_zeros(len(points), 1)

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        if self._rows is not None:
            return self._rows[torch.from_numpy(generator.integers(len(self._rows), size=count))]
        places = generator.integers(self._first, np.add(self._last, 1), (count, self.dim))
        return self.ordered(self._levels[torch.from_numpy(places)])

    def listed_points(self) -> Tensor | None:
        return self._rows

    @functools.cached_property
    def _rows(self) -> Tensor | None:
        if (self.size or 0) > MAX_LISTED:
            return None
        places, rows = indices(len(self._levels), self._levels), self._next.new_zeros(1, 0)
        for first, last in zip(self._first, self._last, strict=True):
            least = self._next[rows[:, -1:]] if rows.shape[1] else rows.new_zeros(1, 1)
            row, place = (places[first : last + 1] >= least).nonzero().unbind(1)
            rows = torch.cat([rows[row], first + place[:, None]], 1)
        return self._levels[rows]

    def _offered(self) -> Tensor:
        count = min(
            _MAX_OFFERED, max(b - a + 1 for a, b in zip(self._first, self._last, strict=True))
        )
        places = np.linspace(self._first, self._last, count, axis=1).round().astype(int)
        return self._levels[torch.from_numpy(places)]

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        jumps = [super().coordinate_jumps(points)]
        if (longest := len(self._levels)) > _MAX_OFFERED:
            levels, axes = self._levels.to(points), identity(self.dim, points).bool()
            places = torch.searchsorted(levels, points.contiguous())
            owner = indices(len(points), points).repeat_interleave(self.dim)
            for power, sign in itertools.product(
                range((longest // _MAX_OFFERED).bit_length()), (1, -1)
            ):
                shifted = levels[(places + sign * 2**power).clamp(0, longest - 1)]
                moved = torch.where(axes, shifted[:, None], points[:, None]).flatten(0, 1)
                jumps.append((self.ordered(moved), owner))
        return torch.cat([moved for moved, _ in jumps]), torch.cat([owner for _, owner in jumps])
