"""The maximum of a function on a space.

The sensitivity, the worst point of G and the worst parameters of a maximin criterion are all found
here. Each is scaled so that its highest values are near 1.
"""

import enum
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import clock
from ..spaces.base import Space
from ..tensors import in_chunks
from .coordinate_ascent import compass, hill_climb
from .local_ascent import Function
from .multistart import find_peaks, screen
from .peaks import Peaks, spread_out
from .sampling import on_lines, perturb, scatter

# Budgets of work, in entries of regression vectors: for the fresh points of one pass, for its
# starts, and for a sweep over every corner of the space.
_FRESH_WORK, _START_WORK, _CORNER_WORK = 2**22, 2**17, 2**25
# Fresh points in a pass: the fewest, which is also enough for a polynomial, and the most.
_LEAST_FRESH, _MOST_FRESH = 2**10, 2**14
# Points that are made and scored between two looks at the clock.
_BLOCK = 2**12
# Cells whose best point is climbed from: the fewest, in a quick search, and in a thorough one.
_LEAST_CELLS, _QUICK_CELLS, _THOROUGH_CELLS = 8, 24, 128
# A peak this close to the top means a rugged landscape, in which a higher one may be hiding.
_NEAR_MISS = 0.1
# Peaks whose heights differ by less are taken for copies of each other under a symmetry.
_SAME_HEIGHT, _SAME_PEAK = 1e-5, 1e-9
_STARTS_PER_MISS, _SCREEN_WORK = 32, 2**18
# Passes of a thorough search, which ends sooner once a pass finds no new near miss.
_MAX_PASSES = 3
# High points that are kept for later searches, and peaks that the compass search checks.
_REMEMBERED, _CHECKED = 2**13, 16


class Method(enum.Enum):
    """How a maximum was found."""

    ENUMERATED = "enumerated"
    SEARCHED = "searched"
    #: The search was quick, ended at the first high point, or ran out of time.
    CUT_SHORT = "cut short"


class Maximum(NamedTuple):
    """The `peaks` found, highest first. None is thought to be above `ceiling`."""

    peaks: Peaks
    ceiling: float
    method: Method


class Maximizer:
    """Maximises functions on `space` that resemble each other, and remembers their high points.

    A function maps (n, d) points to (n,) values, at a `cost` in entries of regression vectors for
    each. A `polynomial` has no narrow peaks. Tensors are made on the device of `like`.
    """

    def __init__(
        self,
        space: Space,
        like: Tensor,
        generator: np.random.Generator,
        cost: float,
        polynomial: bool = False,
    ) -> None:
        self._space, self._like, self._generator = space, like, generator
        self._cost, self._polynomial = cost, polynomial
        self._memory = like.new_zeros(0, space.dim)

    def __call__(
        self,
        function: Function,
        known: Peaks,
        starts: Tensor,
        accuracy: float,
        *,
        thorough: bool = True,
        enough: float = math.inf,
    ) -> Maximum:
        """Find the maximum to `accuracy`, given values at `known` points and promising `starts`.

        A search that is not `thorough` draws no new points. One that finds a value above `enough`
        may end there.
        """
        function = _chunked(function, self._cost)
        listed = self._space.listed_points()
        if listed is not None:
            listed = listed.to(self._like)
            scored = known if torch.equal(known.points, listed) else _scored(function, listed)
            peaks = scored.highest(_REMEMBERED)
            return Maximum(peaks, float(peaks.values[0]), Method.ENUMERATED)
        remembered, seeds = _scored(function, self._memory).highest(_REMEMBERED), known
        if thorough:
            seeds = Peaks.joined(known, self._corners(function), self._fresh(function))
        # Remembered peaks that have risen above the starts are climbed again, and a few more.
        risen = (
            int((remembered.values > _scored(function, starts).values.quantile(0.9)).sum())
            if len(starts)
            else 0
        )
        count = self._cells(thorough) + min(risen, len(starts))
        starts, remembered = (
            torch.cat([starts, remembered.points[:count]]),
            remembered.take(slice(count, None)),
        )
        if thorough and len(starts) and self._space.dim > 1 and not self._polynomial:
            lines = on_lines(
                self._space, starts, int(min(_BLOCK, _FRESH_WORK / self._cost)), self._generator
            )
            seeds = Peaks.joined(seeds, self._score_in_time(function, [lines]))
        peaks = self._climb(function, seeds, starts, accuracy, thorough)
        if thorough:
            peaks = self._further_passes(function, peaks, seeds, accuracy, enough)
        is_complete = thorough and float(peaks.values[0]) <= enough and not clock.should_stop()
        self._remember(Peaks.joined(peaks, remembered))
        ceiling = float(peaks.values[0]) * (1 + accuracy * (self._space.size is None))
        return Maximum(peaks, ceiling, Method.SEARCHED if is_complete else Method.CUT_SHORT)

    def _corners(self, function: Function) -> Peaks:
        """Score every corner, if that is affordable. In many factors most peaks lie beside one."""
        corners = self._space.corner_points(int(_CORNER_WORK / self._cost))
        blocks = [] if corners is None else corners.to(self._like).split(_MOST_FRESH)
        return self._score_in_time(function, blocks).highest(_REMEMBERED)

    def _fresh(self, function: Function) -> Peaks:
        """Score new random points, a block at a time."""
        most = _LEAST_FRESH if self._polynomial else min(_FRESH_WORK / self._cost, _MOST_FRESH)
        sizes = [max(_LEAST_FRESH, int(most))] if most < _BLOCK else [_BLOCK] * int(most // _BLOCK)
        blocks = (scatter(self._space, size, self._generator).to(self._like) for size in sizes)
        return self._score_in_time(function, blocks)

    def _score_in_time(self, function: Function, blocks: Iterable[Tensor]) -> Peaks:
        scored, remaining = [_scored(function, self._memory[:0])], iter(blocks)
        while not clock.should_stop() and (block := next(remaining, None)) is not None:
            scored.append(_scored(function, block))
        return Peaks.joined(*scored)

    def _cells(self, thorough: bool) -> int:
        affordable = int(_START_WORK / self._cost)
        return max(_LEAST_CELLS, min(_THOROUGH_CELLS if thorough else _QUICK_CELLS, affordable))

    def _climb(
        self, function: Function, pool: Peaks, starts: Tensor, accuracy: float, thorough: bool
    ) -> Peaks:
        """Climb from the `starts`, and from the best of the `pool` in each of many cells."""
        cells = self._cells(thorough)
        best = pool.take(spread_out(*pool, cells, self._space, peaks_only=True))
        if clock.should_stop():
            return Peaks.ranked(*Peaks.joined(best, _scored(function, starts)))
        points = [best.points, starts]
        if thorough and len(starts) and self._space.dim > 1 and not self._polynomial:
            points.append(perturb(self._space, starts, cells, self._generator))
        return find_peaks(function, torch.cat(points), self._space, accuracy, thorough)

    def _further_passes(
        self, function: Function, peaks: Peaks, seeds: Peaks, accuracy: float, enough: float
    ) -> Peaks:
        """Search widely while new near misses appear; then finish the leaders."""
        space, cells = self._space, self._cells(True)
        seen = 1 if space.dim > 1 else math.inf
        for _ in range(_MAX_PASSES - 1):
            misses = _near_top(peaks)
            if len(misses.values) <= seen or clock.should_stop():
                break
            seen, centres = len(misses.values), misses.points[: 4 * cells]
            beside = _scored(function, space.coordinate_jumps(centres)[0])
            count = max(2 * cells, min(_STARTS_PER_MISS * seen, int(_SCREEN_WORK / self._cost)))
            starts = [
                Peaks.joined(seeds, beside).highest(count).points,
                perturb(space, centres, max(count // 4, 2 * cells), self._generator),
            ]
            screened = screen(function, torch.cat(starts), space, accuracy)
            leaders = _near_top(screened).points[: 4 * cells]
            peaks = Peaks.ranked(
                *Peaks.joined(peaks, screened, find_peaks(function, leaders, space, accuracy, True))
            )
            if peaks.values[0] > enough:
                break
            seeds = self._fresh(function)
        if self._polynomial or space.size is not None:
            return peaks
        leaders = _near_top(peaks).take(slice(_CHECKED))
        leaders = hill_climb(function, leaders, compass(space), accuracy / 10, 100)
        return Peaks.ranked(*Peaks.joined(peaks, leaders))

    def _remember(self, peaks: Peaks) -> None:
        """A narrow peak, once found, may not be found again."""
        most = max(_THOROUGH_CELLS, min(_REMEMBERED, int(_SCREEN_WORK / self._cost)))
        self._memory = _near_top(Peaks.ranked(*peaks), _SAME_PEAK).points[:most]


def _chunked(function: Function, cost: float) -> Function:
    return lambda points: in_chunks(function, points, int(4 * cost))


def _scored(function: Function, points: Tensor) -> Peaks:
    return Peaks(points, function(points) if len(points) else points.new_zeros(0))


def _near_top(peaks: Peaks, apart: float = _SAME_HEIGHT) -> Peaks:
    """Return one of each height among the ranked `peaks` that are near the top."""
    top = peaks.values[0]
    near = peaks.take(peaks.values >= top - _NEAR_MISS * top.abs())
    return near.take(near.values.diff(prepend=(top + 1 + top.abs())[None]) < -apart * top.abs())
