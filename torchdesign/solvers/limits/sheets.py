"""Run sheets that meet the limits: integer rounding, exchanges, and Newton's method."""

import math

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.progress import Listener
from ...runtime.tensors import distinct, indices
from ...spaces.search.peaks import spread_out
from ..sheets.candidates import CandidateSets
from ..sheets.gains import TIE
from ..sheets.point_exchange import Board
from ..sheets.restrictions import Rules
from ..sheets.rounding import rounded
from ..weights.interior_point import InteriorPoint
from ..weights.support_reduction import merge, snap
from .feasibility import is_met
from .posing import Limits, without_limits
from .rounding import movable_rows, pushed, whole_runs
from .walk import Walk
from .weights import multipliers

# Candidates beyond the optimum's own points.
_CANDIDATES = 300
# Work for the first exchange, in rough nanoseconds. Later rounds, of which there are so many, get a
# share of it. The best few designs of each are moved by Newton's method.
_WORK, _ROUNDS, _LATER, _MOVED = 6e8, 4, 0.2, 2
# Where points can move, counts may miss a row by this share of one run's largest load.
_SLACK = 0.25
# A gain of log information below this is not worth another round.
_CLOSE = 1e-5
# Newton's method takes this many coordinates at most.
_MAX_NEWTON = 600


class LimitedSheets:
    """`best` holds the best sheet found that meets the `limits`, on at `most` so many points."""

    def __init__(
        self,
        optimum: Solution,
        limits: Limits,
        rules: Rules,
        generator: np.random.Generator,
        listener: Listener,
        most: float = math.inf,
    ) -> None:
        self._most, self._slack = most, torch.zeros_like(limits.loads.scales)
        assert limits.runs is not None
        self._optimum, self._limits, self._rules, self._runs = optimum, limits, rules, limits.runs
        self._generator, self._listener = generator, listener
        self._problem = limits.stiffened(optimum.problem)
        self._candidates = CandidateSets(optimum, self._runs, rules, generator)
        self._moves = self._problem.space.size is None and rules.are_free
        self.best: Solution | None = None

    def begin(self) -> None:
        """Round the optimum to whole runs that meet the limits."""
        candidates, design, space = self._candidates, self._optimum.design, self._problem.space
        wide = torch.cat([candidates.everywhere(), candidates.on_steps(self._limits.loads.edges)])
        most = max(_CANDIDATES, 0 if self._rules.replicates else 2 * min(self._runs, 1000))
        sites = wide[spread_out(wide, candidates.promise(wide), most, self._problem.space)]
        design = candidates.snapped(design, wide[0])
        self._sites = torch.cat(
            [
                sites,
                design.points,
                candidates.around(design, True)[:most]
                if self._rules.steps is not None
                else sites[:0],
            ]
        )
        if self._moves:
            # Moving the points can make up for a small miss, so counts are first chosen with one.
            self._slack = movable_rows(self._limits.loads, space, self._sites) * _SLACK / self._runs
        self._start = self._whole_runs(design, self._sites) or self._whole_runs(design, wide)
        starts = [self._start]
        if self._rules.replicates:
            starts.append(rounded(without_limits(self._problem), design, self._runs))
        self._offer_moved([start for start in starts if start and len(start.points) <= self._most])

    def run(self) -> None:
        """Exchange and move, for as long as that gains."""
        for count in range(_ROUNDS):
            start = self.best.design if self.best else self._start
            before = -math.inf if self.best is None else self.best.level
            if (
                start is None
                or before > self._optimum.certificate.upper - _CLOSE
                or clock.should_stop()
            ):
                return
            # Rounds with and without the slack take turns.
            slack = self._slack * (count % 2 == 0)
            self._offer_moved(
                self._exchanged(start, _WORK * (_LATER if count else 1), slack)[:_MOVED]
            )
            if count and (self.best is None or self.best.level < before + _CLOSE):
                return
            if self.best and self._rules.steps is not None:
                near = self._candidates.around(self.best.design, far=False)[:_CANDIDATES]
                self._sites = torch.cat([self._sites, near])

    def _offer_moved(self, designs: list[Particles]) -> None:
        for design in designs:
            self._offer(design)
            if self._moves and (self.best is None or not clock.should_stop()):
                self._offer(self._moved(design))

    def _whole_runs(self, design: Particles, sites: Tensor) -> Particles | None:
        board, wanted = self._board(design, sites)
        regret = (1 - self._candidates.promise(board.points)).clamp(0, 10)
        return whole_runs(board, wanted, regret, self._limits.loads, self._slack, self._most)

    def _board(self, design: Particles, sites: Tensor) -> tuple[Board, Tensor]:
        """Return the candidates, and the runs that the design has at each."""
        points = torch.cat([design.points, sites])
        if self._limits.loads.have_flag:
            # All runs that are not taken are one point, which any number may share.
            is_idle = points[:, -1:] == 0
            points = torch.cat(
                [points, points[:1] * (indices(points.shape[1], points) < points.shape[1] - 1)]
            )
            points[:-1] = points[-1].where(is_idle, points[:-1])
        points, inverse = distinct(points)
        counts = torch.zeros_like(points[:, 0]).index_add_(
            0, inverse[: len(design.points)], design.weights * self._runs
        )
        board = self._candidates.board(points)
        if self._limits.loads.have_flag and board.capacity is not None:
            board.capacity[points[:, -1] == 0] = self._runs
        return board, counts

    def _exchanged(self, start: Particles, work: float, slack: Tensor) -> list[Particles]:
        """Return the best sheets that a tabu search meets, which may pass through broken limits."""
        board, counts = self._board(start, self._sites)
        walk = Walk(without_limits(self._problem), self._limits, board, self._runs, self._generator)
        prices = multipliers(self._optimum.certificate).abs()
        counts, levels = walk.run(counts.round(), prices, work, slack, self._most)
        levels, order = levels.sort(descending=True, stable=True)
        is_kept = levels.isfinite() & (levels.diff(prepend=levels[:1] + 1).abs() > 1e-8)
        return [Particles(board.points, row).keep(row > 0) for row in counts[order[is_kept]]]

    def _moved(self, design: Particles) -> Particles:
        """Return the sheet after Newton's method has moved its points, within the limits."""
        problem, loads = self._problem, self._limits.loads
        moved = merge(problem, design, 1e-6)
        if moved.points.numel() <= _MAX_NEWTON:
            moved = (
                InteriorPoint(problem, move=True, reweigh=False).run(moved, 1e-3, 1e-8, 40).design
            )
        trials = [
            pushed(d, loads, problem.space)
            for d in (snap(problem, merge(problem, moved, 1e-4)), moved)
        ]
        usable = [trial for trial in trials if self._is_met(trial)]
        return max(
            usable or [pushed(design, loads, problem.space)],
            key=lambda d: round(problem.score(d), 7),
        )

    def _is_met(self, design: Particles) -> bool:
        return is_met(design, self._limits.loads, self._limits.floors)

    def _offer(self, design: Particles) -> None:
        if self._is_met(design):
            solution = Solution.of(self._problem, design, self._optimum.certificate, thorough=False)
            self._problem = solution.problem
            if solution.level > (-math.inf if self.best is None else self.best.level + TIE):
                self.best = solution
                self._listener(solution.problem.value(solution.level))
