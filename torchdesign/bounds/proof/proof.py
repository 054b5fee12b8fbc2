"""A proof of a certificate: an upper bound on the optimum that rests on no search."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...errors import UntraceableError
from ...expressions.program import Program
from ...runtime import clock
from ...spaces.search.local_ascent import Function
from ...spaces.search.multistart import find_peaks
from ...spaces.search.peaks import Peaks
from .bounding import Bounder
from .boxes import Cover
from .branch_and_bound import BranchAndBound
from .enclosure import Enclosure
from .squares import SumsOfSquares
from .values import leaves
from .vectors import Vectors, is_small

#: Unless it is asked for, a proof is tried in up to so many continuous factors, for so much work,
#: which is some seconds.
CHEAP_FACTORS, CHEAP_WORK = 3, 1.5e8
# Sums of squares take about this much work for each monomial to the fifth power, and some more.
_SQUARES_WORK, _SQUARES_OVERHEAD = 2.0, 1e6
# Accuracy of the climb from a higher point.
_ACCURACY = 1e-10
# Centres at which the model is compared with its trees, which takes less time than one pass.
_CHECKED = 256


@dataclass(frozen=True)
class Proof:
    """No design has a log information above `upper`, in the units of the `enclosure`."""

    enclosure: Enclosure
    upper: float

    def efficiency(self, design: Particles) -> float:
        """Return a proved lower bound on a design's efficiency."""
        return math.exp(min(self.enclosure.log_value(design) - self.upper, 0))


class Prover:
    """Proves bounds for one problem. Raises `UntraceableError` if it cannot be put in intervals."""

    def __init__(self, problem: Problem, insist: bool) -> None:
        # A criterion that has no proof is the first reason to give.
        list(leaves(problem.objective))
        self.problem, self._cover = problem, Cover(problem.space)
        self._budget = math.inf if insist else CHEAP_WORK
        if not (insist or 0 < self._cover.dim <= CHEAP_FACTORS):
            raise UntraceableError("none is tried on so large a space, unless prove=True")
        self._enclosure = Enclosure(problem, problem.objective)
        self._vectors = self._enclosure.vectors

    def __call__(
        self, gradient: Tensor, matrix: Tensor, known: float, slack: float
    ) -> tuple[Proof, Peaks | None]:
        """Bound the sensitivity of H, taken at M, to within a share `slack` of its `known` maximum.

        Also returns any higher peaks.
        """
        problem, share = self.problem, self.problem.share
        with np.errstate(all="ignore"):
            roots = self._enclosure.roots(gradient)
            bounder = Bounder(self._vectors, self._cover, roots)
            old = self._enclosure.old_trace(roots)

            def climb(rows: np.ndarray, floor: float) -> Peaks | None:
                found = climbed(
                    self._cover,
                    self._vectors,
                    rows,
                    lambda x: problem.sensitivity_at(x, gradient),
                    old + share * floor,
                )
                return found and Peaks(found.points, (found.values - old) / share)

            search = BranchAndBound(bounder, (known - old) / share, known * slack / share, climb)
            highest = self._maximum(search, roots, (known * (1 + slack) - old) / share)
            self._check(search.examined)
            polar = self._enclosure.log_polar(roots, matrix)
        upper = math.log(old + share * highest) - polar
        proof = Proof(self._enclosure, upper if upper < math.inf else math.inf)
        peaks = Peaks.merged(*search.peaks) if search.peaks else None
        return proof, peaks and Peaks(peaks.points, old + share * peaks.values)

    def _maximum(self, search: BranchAndBound, roots: list[np.ndarray], enough: float) -> float:
        """Try sums of squares once dividing boxes has cost as much; at once on a curved region."""
        upper = math.inf
        with clock.interruptible():
            with contextlib.suppress(UntraceableError):
                squares = SumsOfSquares(self._vectors, self._cover)
                work = _SQUARES_OVERHEAD + _SQUARES_WORK * squares.size**5
                if not squares.is_curved:
                    search.run(min(work, self._budget))
                if (
                    search.upper > enough
                    and not search.peaks
                    and work < self._budget
                    and not clock.should_stop()
                ):
                    upper = squares.upper(roots)
            if not upper <= enough:
                search.run(self._budget)
        return min(search.upper, upper)

    def _check(self, examined: list[np.ndarray]) -> None:
        """Raise unless the model has the values of its trees where the proof has looked."""
        if examined:
            rows = np.concatenate(examined)
            # At a tiny coordinate the model may overflow or cancel, where the wider numbers do not.
            rows = rows[~is_small(rows)]
            if len(rows):
                rows = rows[:: 1 + len(rows) // _CHECKED]
                self._vectors.at(_in_space(self._cover, self._vectors, rows))


def _in_space(cover: Cover, vectors: Vectors, rows: np.ndarray) -> Tensor:
    """Return the points of the space that are nearest to `rows` of the free factors."""
    space, solved = cover.space, cover.region.solved
    columns = dict(zip(cover.names, torch.from_numpy(rows.T.copy()), strict=True))
    whole = columns | dict(zip(solved, Program([*solved.values()])(columns), strict=True))
    return space.project(vectors.points_of(np.array([whole[n] for n in space.names]).T.copy()))


def climbed(
    cover: Cover, vectors: Vectors, rows: np.ndarray, function: Function, floor: float
) -> Peaks | None:
    """Return the peaks of `function` above those `rows` of the free factors that beat `floor`."""
    space, points = cover.space, _in_space(cover, vectors, rows)
    starts = Peaks.ranked(points, function(points))
    if not starts.values[0] > floor:
        return None
    starts = starts.take(starts.values > floor).highest(8)
    scale = float(starts.values[0])
    found = find_peaks(lambda x: function(x) / scale, starts.points, space, _ACCURACY, True)
    return Peaks.merged(starts, Peaks(found.points, found.values * scale))
