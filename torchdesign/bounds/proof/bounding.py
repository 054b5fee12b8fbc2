"""Upper bounds on boxes for a sensitivity, which is a sum of squares |L^T f|^2."""

import math
from typing import NamedTuple

import numpy as np

from ...expressions.algebra import substituted
from ...expressions.intervals.matrices import Ball, rounding
from ...expressions.intervals.program import IntervalProgram, Run
from .boxes import Boxes, Cover
from .faces import face_dimension
from .limits import limited_rise, limits_on, switching
from .vectors import Vectors, is_small, stacked

# A box with a tiny coordinate, which takes wider numbers, costs as much as so many others.
_WIDE_COST = 8


class Bounds(NamedTuple):
    """What one pass has shown of n boxes, which it may have flattened onto their highest faces."""

    upper: np.ndarray
    #: The centres, and a value that is at least reached there if they lie in the region.
    centres: np.ndarray
    reached: np.ndarray
    #: How much each side adds to the bound, (n, d); infinite or NaN where a slope is not known.
    blame: np.ndarray
    cases: np.ndarray


class Bounder:
    """Bounds the sum of |L^T f|^2 over bases and scenarios, for (k, m, s) `roots` L."""

    def __init__(self, vectors: Vectors, cover: Cover, roots: list[np.ndarray]) -> None:
        self.vectors, self.cover, self._roots = vectors, cover, roots
        entries = [tree for trees in vectors.trees or [] for tree in trees]
        self._entries = len(entries)
        trees = substituted([*entries, *cover.region.limits], cover.region.solved)
        self._program = IntervalProgram(trees, cover.names, vectors.constants, True)
        scenarios, dim = max(basis.count for basis in vectors.bases), len(cover.names)
        width = sum(basis.width for basis in vectors.bases)
        self._error = rounding(width + dim)
        #: Numbers that a pass keeps for each box, which also measures its time.
        self.cost = len(self._program) * scenarios + (4 + dim) * width + 20 * dim
        #: What a pass costs however few its boxes, in the same unit.
        self.overhead = 1000 * (len(self._program) + 100)

    def start(self) -> Boxes:
        """Return boxes that hold a highest point."""
        cover = self.cover
        moving = {
            name for name, fixed in zip(cover.names, cover.is_discrete, strict=True) if not fixed
        }
        trees = [tree for trees in self.vectors.trees or [] for tree in trees]
        return cover.start(
            face_dimension(trees, moving, self.vectors.constants) if len(moving) > 1 else math.inf
        )

    def squares(self, balls: list[Ball]) -> np.ndarray:
        """Return an upper bound on the sum of squares, (n,), for vectors in these balls."""
        sizes = (
            ball.after(root.mT[:, None]).size for ball, root in zip(balls, self._roots, strict=True)
        )
        return (1 + self._error) * sum(map(_summed_squares, sizes), np.zeros(1))

    def work(self, boxes: Boxes) -> float:
        """Return what a pass over `boxes` costs."""
        small = int(_are_small(boxes).sum())
        return self.overhead + self.cost * (len(boxes.low) + _WIDE_COST * small)

    def __call__(self, boxes: Boxes) -> Bounds:
        """Bound each box. This changes `boxes`, and loses none of their highest points."""
        small = _are_small(boxes)
        if small.all() or not small.any():
            return self._bound(boxes, np.longdouble if small.any() else np.float64)
        parts = [boxes.take(rows) for rows in (small, ~small)]
        found, order = [self(part) for part in parts], np.argsort(np.argsort(~small, kind="stable"))
        for whole, joined in zip(boxes, Boxes.joined(parts), strict=True):
            whole[:] = joined[order]
        return Bounds(*(np.concatenate(pair)[order] for pair in zip(*found, strict=True)))

    def _bound(self, boxes: Boxes, dtype: type) -> Bounds:
        program, count = self._program, len(boxes.low)
        ends: np.ndarray = np.array([boxes.low.T, boxes.high.T], dtype, order="C")
        centres, radii = Ball.of(np.array([boxes.low.T, boxes.high.T], order="C"))
        assumed = boxes.assumed
        whole, centre = (
            program(ends, assumed, slopes=True),
            program(np.array([centres, centres], dtype), assumed),
        )
        natural = self.squares(self.vectors.gathered(whole, program.values, count))
        reached, constant, slopes, bends = self._expansion(whole, centre, radii)
        switches = switching(program, whole, boxes)
        is_free = np.broadcast_to(~switches.may_jump, radii.shape).copy()
        rise, remaining, is_empty = (
            (1 + self._error) * (slopes.size * radii).sum(0),
            slopes,
            np.zeros(count, bool),
        )
        if len(program.values) > self._entries or assumed is not None:
            limits, is_empty = limits_on(program, self._entries, boxes, whole, centre)
            fall = (1 + self._error) * (limits.slopes.size * radii).sum(1)
            is_empty |= ~switches.may_jump & (limits.active & (limits.least > fall)).any(0)
            is_free &= ~(limits.active[:, None] & (limits.slopes.size != 0)).any(0)
            if (cut := np.flatnonzero(limits.active.any(0) & ~is_empty)).size:
                remaining = Ball(slopes.middle.copy(), slopes.radius.copy())
                own = Ball(slopes.middle[:, cut], slopes.radius[:, cut])
                rise[cut], (remaining.middle[:, cut], remaining.radius[:, cut]) = limited_rise(
                    own, radii[:, cut], limits.take(cut)
                )
        second_order = constant + rise + self._error * (constant + np.abs(rise))
        upper = np.fmin(natural, np.where(switches.may_jump, np.nan, second_order))
        # A formula that is void on a whole face, as 0/0, takes its limit from the boxes beside it.
        is_empty |= boxes.is_edge & np.isnan(reached) & ~switches.may_jump
        boxes.is_edge[:] = False
        blame = (remaining.radius + np.abs(remaining.middle) / 4 + bends / 2) * radii
        blame[:, switches.may_jump] = np.nan
        blame[radii == 0] = 0
        self._flatten(boxes, slopes, bends, is_free & np.isfinite(second_order), blame)
        upper = np.where(is_empty, -np.inf, np.nan_to_num(upper, nan=np.inf, posinf=np.inf))
        return Bounds(upper, centres.T, np.where(is_empty, 0, reached), blame.T, switches.cases)

    def _expansion(
        self, whole: Run, centre: Run, radii: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Ball, np.ndarray]:
        """Write |g + change|^2 as |g|^2 + 2 g . change + |change|^2, for g at each centre.

        Returns a lower bound at the centre; an upper bound on the first and last term; the (d, n)
        slopes of the middle one; and by how much the last can change the slopes.
        """
        program, (dim, count), start = self._program, radii.shape, 0
        reached, constant = np.zeros((2, count))
        middle, radius, bends = np.zeros((3, dim, count))
        balls = self.vectors.gathered(centre, program.values, count)
        for basis, root, ball in zip(self.vectors.bases, self._roots, balls, strict=True):
            value = ball.after(root.mT[:, None])
            pull = Ball.near(value.middle).after(root[:, None])
            pull.radius[:] += self._error * np.abs(pull.middle)
            change, steepness = value.radius.copy(), np.zeros((dim, *value.radius.shape))
            for response, axis in np.ndindex(basis.responses, dim):
                rows = program.slopes[start + response * basis.size :][: basis.size]
                if used := [i for i, row in enumerate(rows) if row[axis] is not None]:
                    own = stacked(
                        [whole.memory[rows[i][axis] or 0] for i in used], basis.count, count
                    )
                    near, off = (part[:, response].take(used, 1) for part in pull)
                    middle[axis] += 2 * _dot(near, own.middle)
                    radius[axis] += 2 * (_dot(np.abs(near), own.radius) + _dot(off, own.size))
                    steepness[axis, :, response] = own.after(root[:, used].mT).size
                    change[:, response] += np.where(
                        radii[axis] > 0, steepness[axis, :, response] * radii[axis], 0
                    )
            sizes = np.abs(value.middle)
            reached += _summed_squares(np.maximum(sizes - value.radius, 0))
            constant += _dot(sizes, sizes + 2 * value.radius) + _summed_squares(change)
            bends += 2 * np.einsum("akrsn,krsn->an", steepness, change)
            start += basis.responses * basis.size
        slopes = Ball(
            *(np.where(radii > 0, part, 0) for part in (middle, (1 + self._error) * radius))
        )
        return reached, (1 + 2 * self._error) * constant, slopes, bends

    def _flatten(
        self, boxes: Boxes, slopes: Ball, bends: np.ndarray, is_free: np.ndarray, blame: np.ndarray
    ) -> None:
        """Where the sensitivity rises or falls throughout a box, keep only its highest face."""
        is_steady = is_free & (
            np.abs(slopes.middle) > (1 + 4 * self._error) * (slopes.radius + bends)
        )
        np.copyto(boxes.low, boxes.high, where=(is_steady & (slopes.middle > 0)).T)
        np.copyto(boxes.high, boxes.low, where=(is_steady & (slopes.middle < 0)).T)
        blame[is_steady] = -1


def _are_small(boxes: Boxes) -> np.ndarray:
    return is_small(boxes.low) | is_small(boxes.high)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->n", a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1]))


def _summed_squares(a: np.ndarray) -> np.ndarray:
    return _dot(a, a)
