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
from .squares import SumsOfSquares
from .values import Part, combined, leaves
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
    """No design has a log information above `upper`, in the units of `values`."""

    problem: Problem
    vectors: Vectors
    parts: list[Part]
    upper: float

    def efficiency(self, design: Particles) -> float:
        """Return a proved lower bound on a design's efficiency."""
        points, weights = self.problem.all_runs(design)
        shares = weights.cpu().numpy() / math.fsum(weights.tolist())
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            balls, shares = self.vectors.with_prior(points, shares)
            pairs = zip(self.parts, balls, strict=True)
            levels = (part.log_value(ball, shares) for part, ball in pairs)
            level = float(combined(self.problem.objective, levels, False)[0])
            return math.exp(min(level - self.upper, 0)) if level > -math.inf else 0.0
        return 0.0


class Prover:
    """Proves bounds for one problem. Raises `UntraceableError` if it cannot be put in intervals."""

    def __init__(self, problem: Problem, insist: bool) -> None:
        self.problem, objective = problem, problem.objective
        found, self._cover = list(leaves(objective)), Cover(problem.space)
        self._budget = math.inf if insist else CHEAP_WORK
        is_cheap = self._cover.dim <= CHEAP_FACTORS and (
            self._cover.dim or problem.space.listed_points() is not None
        )
        if not (insist or is_cheap):
            raise UntraceableError("none is tried on so large a space, unless prove=True")
        with np.errstate(all="ignore"):
            self._vectors = Vectors(objective.bases)
        self._parts = [
            Part(leaf, c) for leaf, c in zip(found, self._vectors.coordinates, strict=True)
        ]

    def __call__(
        self, gradient: Tensor, matrix: Tensor, known: float, slack: float
    ) -> tuple[Proof, Peaks | None]:
        """Bound the sensitivity of H, taken at M, to within a share `slack` of its `known` maximum.

        Also returns any higher peaks.
        """
        problem, share = self.problem, self.problem.share
        with np.errstate(all="ignore"):
            roots, matrices = self._roots(gradient), self._blocks(matrix)
            bounder, old = Bounder(self._vectors, self._cover, roots), 0.0
            if problem.base is not None:
                points, weights = problem.old_runs()
                balls, shares = self._vectors.with_prior(points, weights.cpu().numpy())
                old = math.fsum(bounder.squares(balls) * shares)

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
            polar = -math.inf
            with contextlib.suppress(np.linalg.LinAlgError):
                polars = map(Part.log_polar, self._parts, roots, matrices)
                polar = float(combined(problem.objective, polars, True)[0])
        upper = math.log(old + share * highest) - polar
        proof = Proof(problem, self._vectors, self._parts, upper if upper < math.inf else math.inf)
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
        if examined and self.problem.space.listed_points() is None:
            rows = np.concatenate(examined)
            # At a tiny coordinate the model may overflow or cancel, where the wider numbers do not.
            rows = rows[~is_small(rows)]
            if len(rows):
                rows = rows[:: 1 + len(rows) // _CHECKED]
                self._vectors.at(_in_space(self._cover, self._vectors, rows))

    def _blocks(self, tensor: Tensor) -> list[np.ndarray]:
        """Split (k, m, m) blocks among the bases."""
        bases = self._vectors.bases
        blocks = tensor.cpu().split([basis.count for basis in bases])
        return [
            block[:, : b.size, : b.size].numpy() for block, b in zip(blocks, bases, strict=True)
        ]

    def _roots(self, gradient: Tensor) -> list[np.ndarray]:
        """Return factors L for the coded vectors. The proof is about L L^T, not about H."""
        roots = []
        for block, part in zip(self._blocks(gradient), self._parts, strict=True):
            values, frame = np.linalg.eigh(block)
            roots.append(part.whitener @ (frame * np.sqrt(values.clip(0))[:, None]))
        return roots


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
