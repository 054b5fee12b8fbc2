"""Boxes that cover a space, and the ways of dividing them."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...errors import UntraceableError
from ...expressions.intervals.program import Assumed
from ...spaces.base import MAX_LISTED, Space
from ...spaces.region import Region
from .vectors import SMALL

#: The switches that one box can assume.
SLOTS = 3
# Levels are gone through from the start, up to this many combinations.
_ENUMERATED = 256
# Coordinates of the faces that a search may start from.
_MAX_FACES = 2**23
# A side whose ends differ by more than this factor is cut at their geometric mean.
_WIDE = 64


class Boxes(NamedTuple):
    """n boxes with (n, d) corners, each perhaps only for the part where some switches hold."""

    low: np.ndarray
    high: np.ndarray
    switch: np.ndarray
    scenario: np.ndarray
    value: np.ndarray
    #: Whether each has just been peeled from boxes that reach the next number on either side.
    is_edge: np.ndarray

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> "Boxes":
        """Return boxes that assume nothing."""
        shape = (len(low), SLOTS)
        return cls(
            low,
            high,
            np.full(shape, -1, np.int32),
            np.zeros(shape, np.int32),
            np.zeros(shape),
            np.zeros(len(low), bool),
        )

    @classmethod
    def joined(cls, parts: list["Boxes"]) -> "Boxes":
        """Return the boxes of all `parts`."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray | np.bool | slice) -> "Boxes":
        """Return a copy of some boxes."""
        if isinstance(rows, slice):
            return Boxes(*(part[rows].copy() for part in self))
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Boxes(*(part.take(rows, 0) for part in self))

    @property
    def assumed(self) -> Assumed | None:
        """The switches that are assumed, if any are."""
        return Assumed(*self[2:5]) if (self.switch >= 0).any() else None


class Cover:
    """The factors of a space that are free, and how boxes in them are cut."""

    def __init__(self, space: Space) -> None:
        listed = space.listed_points()
        try:
            self.region = (
                space.region(space.names)
                if listed is None
                else Region(choices={space.names: listed})
            )
        except UntraceableError as flaw:
            raise UntraceableError(f"the space {flaw}") from None
        self.space, self.names = space, [n for n in space.names if n not in self.region.solved]
        self.columns = [space.factors.index(name) for name in self.names]
        self.low, self.high = space.low[self.columns].numpy(), space.high[self.columns].numpy()
        self.widths = np.where(self.high > self.low, self.high - self.low, 1)
        self.is_discrete = space.discrete[self.columns].numpy()
        #: The number of factors that range over an interval.
        self.dim = int((~self.is_discrete & (self.high > self.low)).sum())
        self._levels = {
            self.names.index(names[0]): np.unique(rows.numpy())
            for names, rows in self.region.choices.items()
            if len(names) == 1
        }

    def start(self, faces: float = math.inf) -> Boxes:
        """Return boxes that hold the whole space, or its faces of a dimension that will do."""
        ends = np.array([self.low, self.high])[:, None]
        for names, rows in sorted(self.region.choices.items(), key=lambda pair: -len(pair[0])):
            count = ends.shape[1] * len(rows)
            if len(names) > 1 or count <= _ENUMERATED or len(self.names) == 1:
                if count > max(8 * MAX_LISTED, len(rows)):
                    raise UntraceableError("the space has too many rows")
                ends = ends.repeat(len(rows), 1)
                ends[:, :, [self.names.index(n) for n in names]] = np.tile(
                    rows.numpy(), (count // len(rows), 1)
                )
        moving = np.flatnonzero(~self.is_discrete & (self.high > self.low)).tolist()
        if faces < self.dim and not self.region.limits:
            count = math.comb(self.dim, int(faces)) * 2 ** (self.dim - int(faces)) * ends.shape[1]
            if count * len(self.names) <= _MAX_FACES:
                chosen = itertools.combinations(moving, self.dim - int(faces))
                ends = np.concatenate([self._at_ends(ends, list(fixed)) for fixed in chosen], 1)
        return Boxes.between(*ends)

    def _at_ends(self, ends: np.ndarray, fixed: list[int]) -> np.ndarray:
        """Return the (2, n, d) boxes with the `fixed` factors at their ends, in every way."""
        is_high = np.arange(2 ** len(fixed))[:, None] >> np.arange(len(fixed)) & 1
        corners, faces = (
            np.where(is_high, self.high[fixed], self.low[fixed]),
            ends.repeat(len(is_high), 1),
        )
        faces[:, :, fixed] = np.tile(corners, (ends.shape[1], 1))
        return faces

    def halved(self, boxes: Boxes, axis: np.ndarray) -> Boxes:
        """Cut each box in two along its `axis`. A side with no number inside becomes its ends."""
        rows = np.arange(len(axis))
        low, high = boxes.low[rows, axis], boxes.high[rows, axis]
        is_wide = (low > 0) & (high > _WIDE * low) | (high < 0) & (low < _WIDE * high)
        below = np.where(
            is_wide, np.sign(high) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high)), (low + high) / 2
        )
        # Tiny coordinates take slower numbers and seldom need more cuts, so they are parted first.
        spans_small = is_wide & (np.abs(below) < SMALL) & (np.abs(low + high) > _WIDE * SMALL)
        below = np.where(spans_small, np.sign(high) * SMALL, below)
        is_last = (below <= low) | (below >= high)
        below, above = np.where(is_last, low, below), np.where(is_last, high, below)
        for column, levels in self._levels.items():
            own = axis == column
            first, last = levels.searchsorted(low[own]), levels.searchsorted(high[own])
            middle = (first + last) // 2
            below[own], above[own] = levels[middle], levels[np.minimum(middle + 1, last)]
        both = Boxes.joined([boxes, boxes])
        both.high[rows, axis], both.low[len(rows) + rows, axis] = below, above
        return both

    def edges(self, boxes: Boxes) -> np.ndarray:
        """Return for each side the value at which a model may be singular, or else NaN.

        That is zero, or an end of the factor's range.
        """
        low, high = boxes.low, boxes.high
        ends = np.where(low == self.low, low, np.where(high == self.high, high, np.nan))
        edges = np.where((low <= 0) & (high >= 0), 0, ends)
        return np.where((high > low) & ~self.is_discrete, edges, np.nan)

    def peeled(
        self, boxes: Boxes, axis: np.ndarray, is_bounded: np.ndarray
    ) -> tuple[Boxes, Boxes, np.ndarray]:
        """Part each box's edge along `axis` from the floating-point numbers on either side.

        A box that `is_bounded` at zero first keeps the tiny numbers with it, since they are slow.
        Returns the edges, the boxes beside them, and the axis of each of those.
        """
        rows = np.arange(len(axis))
        edge = self.edges(boxes)[rows, axis]
        before, at, after = (boxes.take(rows) for _ in range(3))
        low, high = boxes.low[rows, axis], boxes.high[rows, axis]
        depth = SMALL * (is_bounded & (edge == 0) & (high - low > _WIDE * SMALL))
        at.low[rows, axis] = np.maximum(edge - depth, low)
        at.high[rows, axis] = np.minimum(edge + depth, high)
        at.is_edge[:] = depth == 0
        before.high[rows, axis] = np.minimum(edge - depth, np.nextafter(edge, -math.inf))
        after.low[rows, axis] = np.maximum(edge + depth, np.nextafter(edge, math.inf))
        beside = Boxes.joined([before, after])
        exists = (beside.low <= beside.high).all(1)
        return at, beside.take(exists), np.tile(axis, 2)[exists]


def by_cases(boxes: Boxes, cases: np.ndarray) -> Boxes:
    """Return each box once for every value of a switch.

    The rows of `cases` are that switch, its scenario, and its least and greatest value.
    """
    counts = (cases[:, 3] - cases[:, 2]).astype(int) + 1
    rows = np.arange(len(cases)).repeat(counts)
    new, cases, every = boxes.take(rows), cases[rows], np.arange(len(rows))
    slot = (new.switch < 0).argmax(1)
    new.switch[every, slot], new.scenario[every, slot] = cases[:, 0], cases[:, 1]
    new.value[every, slot] = cases[:, 2] + every - (counts.cumsum() - counts)[rows]
    return new
