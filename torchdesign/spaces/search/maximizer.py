"""The maximum of a function on a space.

The sensitivity, the worst point of G and the worst parameters of a maximin criterion are all found
here. Each is scaled so that its highest values are near 1.
"""

import contextlib
import enum
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import TINY, in_chunks, indices
from ..base import Space
from .coordinate_ascent import compass, hill_climb
from .local_ascent import Function
from .multistart import find_peaks, screen
from .peaks import Peaks, along_line, spread_out, unlike
from .sampling import SHARED, on_lines, perturb, scatter
from .terrain import Terrain

# Budgets of work, in entries of regression vectors: for the fresh points of one pass, for the
# starts that are climbed to the end and those that are screened, and for a sweep over all corners.
_FRESH_WORK, _START_WORK, _SCREEN_WORK, _CORNER_WORK = 2**22, 2**17, 2**18, 2**25
# The same for a sweep over all faces, each of whose centres takes so much work to find.
_FACE_WORK, _CENTRE_COST = 2**28, 64
# Fresh points in a pass: the fewest, which is also enough for a polynomial, and the most. A block
# is made and scored between two looks at the clock.
_LEAST_FRESH, _MOST_FRESH, _BLOCK = 2**10, 2**14, 2**12
# Cells whose best point is climbed from: the fewest, in a quick search, and in a thorough one.
_LEAST_CELLS, _QUICK_CELLS, _THOROUGH_CELLS = 8, 24, 128
# A peak this close to the top means a rugged landscape, in which a higher one may be hiding. Each
# adds so many starts to a further pass; those passes end once one finds no new near miss.
_NEAR_MISS, _STARTS_PER_MISS, _FURTHER_PASSES = 0.1, 32, 2
# A peak this far above what is enough will move all the others, so they need not be found yet.
_FAR_ABOVE = 0.01
# Heights that differ by less are taken for one peak or its mirror images: in counting near misses,
# and in remembering peaks.
_SAME_HEIGHT, _SAME_PEAK = 1e-5, 1e-9
# A design's own peaks lie within about so many accuracies of the top, and are not near misses.
_BLUR, _MOST_BLUR = 100, 0.02
# The budget of work for the peaks that are checked without derivatives.
_CHECK_WORK = 2**15
# High points that are kept, and peaks that the compass search checks in at most so many steps.
_REMEMBERED, _CHECKED, _COMPASS_STEPS = 2**13, 16, 100

# The more starts are given, each at a peak, the more peaks lie just below those. Whatever the
# budgets, so many points are screened and remembered for each.
_PER_START = 16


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
    """Maximises functions on `space` that resemble each other, and remembers their peaks.

    A function maps (n, d) points to (n,) values. Tensors are made on the device of `like`.
    """

    def __init__(
        self,
        space: Space,
        like: Tensor,
        generator: np.random.Generator,
        terrain: Terrain,
    ) -> None:
        self._space, self._like, self._generator = space.rounded(), like, generator
        self._terrain, (self._cost, self._polynomial, self._dear, _) = terrain, terrain
        self._memory = like.new_zeros(0, space.dim)
        self._centres: list[Tensor] | None = None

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
        function = functools.partial(in_chunks, function, width=int(4 * self._cost))
        if (listed := self._space.listed_points()) is not None:
            listed = listed.to(self._like)
            scored = known if torch.equal(known.points, listed) else _scored(function, listed)
            peaks = scored.highest(_REMEMBERED)
            return Maximum(peaks, float(peaks.values[0]), Method.ENUMERATED)
        peaks, resting, given = known.highest(_CHECKED), known.highest(0), len(starts)
        # Where the clock ends a stage, the peaks of the one before stand.
        with clock.dispensable() if len(peaks.values) else contextlib.nullcontext():
            seeds, plain, function = known, function, self._terrain.climbable(function, self._space)
            if thorough:
                seeds = Peaks.joined(known, self._corners(function), self._fresh(function, starts))
            starts, resting = self._recall(function, starts, thorough)
            peaks = self._climb(function, seeds, starts, accuracy, thorough)
            if thorough and peaks.values[0] <= enough + _FAR_ABOVE:
                if (on_faces := self._on_faces(function, accuracy, given)) is not None:
                    peaks = Peaks.merged(peaks, on_faces)
                if on_faces is None or not self._polynomial:
                    peaks = self._further_passes(function, peaks, seeds, accuracy, enough, given)
            if thorough:
                peaks = self._finish(function, peaks, accuracy)
            peaks = self._onto_breaks(plain, peaks, given)
        most = max(_THOROUGH_CELLS, self._screened(given))
        self._memory = _near_top(Peaks.merged(peaks, resting), _SAME_PEAK).points[:most]
        top = float(peaks.values[0])
        is_complete = thorough and top <= enough and not clock.should_stop()
        ceiling = top * (1 + accuracy * (self._space.size is None))
        return Maximum(peaks, ceiling, Method.SEARCHED if is_complete else Method.CUT_SHORT)

    def _onto_breaks(self, function: Function, peaks: Peaks, given: int) -> Peaks:
        """Return the places that the climbed points stood for."""
        if self._terrain.breaks is None:
            return peaks
        places = self._terrain.settled(function, peaks.points[: self._finished(given)], self._space)
        return Peaks.ranked(places, function(places))

    def _corners(self, function: Function) -> Peaks:
        """Score every corner, if that is affordable. In many factors most peaks lie beside one."""
        corners = (
            None
            if clock.should_stop()
            else self._space.corner_points(int(_CORNER_WORK / self._cost))
        )
        blocks = [] if corners is None else corners.split(_BLOCK)
        return self._score_in_time(function, blocks).highest(_REMEMBERED)

    def _fresh(self, function: Function, centres: Tensor) -> Peaks:
        """Score new random points: anywhere, and on lines through the `centres`."""
        most = _LEAST_FRESH if self._polynomial else min(_FRESH_WORK / self._cost, _MOST_FRESH)
        size = int(max(_LEAST_FRESH, min(most, _BLOCK)))

        def blocks() -> Iterator[Tensor]:
            for _ in range(max(1, int(most // size))):
                yield scatter(self._space, size, self._generator, self._dear)
            if self._space.dim > 1 and not self._polynomial:
                yield on_lines(
                    self._space, centres, size // (SHARED if self._dear else 1), self._generator
                )

        return self._score_in_time(function, blocks())

    def _score_in_time(self, function: Function, blocks: Iterable[Tensor]) -> Peaks:
        scored, remaining = [_scored(function, self._memory[:0])], iter(blocks)
        while not clock.should_stop() and (block := next(remaining, None)) is not None:
            scored.append(_scored(function, block.to(self._like)))
        return Peaks.joined(*scored)

    def _recall(self, function: Function, starts: Tensor, thorough: bool) -> tuple[Tensor, Peaks]:
        """Add the highest remembered peaks to the `starts`; also return the others.

        A narrow peak, once found, may not be found again.
        """
        remembered = _scored(function, self._memory).highest(len(self._memory))
        chosen = indices(len(self._memory), starts) < self._cells(thorough)
        if not chosen.all():
            chosen[unlike(remembered, self._space, len(starts), starts)] = True
        return torch.cat([starts, remembered.points[chosen]]), remembered.take(~chosen)

    def _cells(self, thorough: bool) -> int:
        affordable = int(_START_WORK / self._cost)
        return max(_LEAST_CELLS, min(_THOROUGH_CELLS if thorough else _QUICK_CELLS, affordable))

    def _screened(self, given: int) -> int:
        return max(int(_SCREEN_WORK / self._cost), _PER_START * given)

    def _finished(self, given: int) -> int:
        return max(4 * self._cells(True), 2 * given)

    def _climb(
        self, function: Function, seeds: Peaks, starts: Tensor, accuracy: float, thorough: bool
    ) -> Peaks:
        """Climb from the `starts`, and from the best of the `seeds` in each of many cells."""
        cells = self._cells(thorough)
        if self._space.dim == 1 and len(seeds.values) > 2 * cells:
            best = along_line(function, seeds, 4 * cells, self._space)
        else:
            best = seeds.take(spread_out(*seeds, cells, self._space))
        if clock.should_stop():
            return Peaks.merged(best, _scored(function, starts))
        points = [best.points, starts]
        if thorough and self._space.dim > 1 and not self._polynomial:
            points.append(perturb(self._space, starts, cells, self._generator))
        starts = self._terrain.thinned(torch.cat(points), self._space)
        return find_peaks(function, starts, self._space, accuracy, thorough)

    def _on_faces(self, function: Function, accuracy: float, given: int) -> Peaks | None:
        """Score the centre of every face, if that is affordable, and climb from the highest."""
        if self._centres is None:
            blocks = self._space.face_centres(int(_FACE_WORK / (self._cost + _CENTRE_COST)))
            made = list(itertools.takewhile(lambda _: not clock.should_stop(), blocks))
            self._centres = None if clock.should_stop() else made
        centres = self._score_in_time(function, self._centres or [])
        if len(centres.values) == 0:
            return None
        starts = centres.highest(self._screened(given)).points
        return self._screen_and_finish(function, starts, accuracy, given)

    def _screen_and_finish(
        self, function: Function, starts: Tensor, accuracy: float, given: int
    ) -> Peaks:
        screened = screen(
            function, self._terrain.thinned(starts, self._space), self._space, accuracy
        )
        leaders = _unlike(_near_top(screened), self._space, self._finished(given))
        leaders = self._terrain.thinned(leaders, self._space)
        return Peaks.merged(screened, find_peaks(function, leaders, self._space, accuracy, True))

    def _further_passes(
        self,
        function: Function,
        peaks: Peaks,
        seeds: Peaks,
        accuracy: float,
        enough: float,
        given: int,
    ) -> Peaks:
        """While new near misses appear, screen many more starts and finish the best of them."""
        space, cells, seen = self._space, self._cells(True), 1
        blur = min(_BLUR * accuracy, _MOST_BLUR)
        # Where each setting takes a solve, a second pass would cost as much as all the rest.
        for done in range((1 if self._dear else _FURTHER_PASSES) * (space.dim > 1)):
            near = _near_top(peaks)
            misses = 1 + int((near.values < near.values[0] - blur).sum())
            if misses <= seen or (done and peaks.values[0] > enough) or clock.should_stop():
                break
            seen, centres = misses, near.points[: self._finished(given)]
            seeds = self._fresh(function, centres) if done else seeds
            beside = _scored(function, space.coordinate_jumps(centres)[0])
            count = max(2 * cells, min(_STARTS_PER_MISS * seen, self._screened(given)))
            starts = [
                _unlike(Peaks.joined(seeds, beside), space, count),
                perturb(space, centres, max(count // 4, 2 * cells), self._generator),
            ]
            found = self._screen_and_finish(function, torch.cat(starts), accuracy, given)
            peaks = Peaks.merged(peaks, found)
        return peaks

    def _finish(self, function: Function, peaks: Peaks, accuracy: float) -> Peaks:
        """Check without derivatives that the leaders are peaks."""
        if self._polynomial or self._space.size is not None:
            return peaks
        count = min(_CHECKED, max(2, int(_CHECK_WORK / self._cost)))
        leaders, steps = _near_top(peaks).take(slice(count)), compass(self._space)
        # A leader stops once all its steps, at their present gain, could not bring it to the top.
        gains = ((peaks.values[0] - leaders.values) / _COMPASS_STEPS).clamp_min(accuracy / 10)
        return Peaks.merged(peaks, hill_climb(function, leaders, steps, gains, _COMPASS_STEPS))


def _scored(function: Function, points: Tensor) -> Peaks:
    return Peaks(points, function(points) if len(points) else points.new_zeros(0))


def _unlike(seeds: Peaks, space: Space, count: int) -> Tensor:
    seeds = seeds.highest(8 * count)
    return seeds.points[unlike(seeds, space, count)]


def _near_top(peaks: Peaks, apart: float = _SAME_HEIGHT) -> Peaks:
    """Return one of each height among the ranked `peaks` that are near the top."""
    top = peaks.values[0]
    near = peaks.take(peaks.values >= top - _NEAR_MISS * top.abs())
    steps = ((top - near.values) / (apart * top.abs()).clamp_min(TINY)).round()
    return near.take(steps.diff(prepend=steps[:1] - 1) > 0)
