"""Run sheets that meet the limits: integer rounding, exchanges, and Newton's method."""

import math

import numpy as np
import torch
from torch import Tensor

from ..approximate.interior_point import InteriorPoint
from ..approximate.support_reduction import merge, snap
from ..certify.solution import Solution
from ..exact.candidates import CandidateSets
from ..exact.gains import TIE
from ..exact.point_exchange import Board, Exchange
from ..exact.restrictions import Rules
from ..exact.rounding import rounded
from ..objectives.problem import Particles, Problem
from ..runtime import clock
from ..runtime.progress import Listener
from ..search.peaks import spread_out
from ..tensors import CHUNK, distinct, indices
from .feasibility import MET, is_met
from .posing import Limits, limited_of, without_limits
from .weights import multipliers

# Candidates beyond the optimum's own points; and the nodes that the integer programme may visit.
_CANDIDATES, _NODES = 300, 2000
# Work for the first exchange, in rough nanoseconds, and the fixed cost of a step. Later rounds,
# of which there are so many, get a share of it.
_WORK, _STEP_COST, _ROUNDS, _LATER = 9e8, 1e6, 4, 0.2
# Designs that are searched at once, and the best of them that Newton's method then moves.
_DESIGNS, _MOVED = 16, 3
# A walker's price for an excess grows by this factor while it lasts, and else falls by it.
_ADAPT = 1.25
# Newton's method takes this many coordinates at most, with penalties so many times higher.
_MAX_NEWTON, _STIFFER = 600, 10.0


class LimitedSheets:
    """`best` holds the best sheet found that meets the `limits`, if there is any."""

    def __init__(
        self,
        optimum: Solution,
        limits: Limits,
        rules: Rules,
        generator: np.random.Generator,
        listener: Listener,
    ) -> None:
        assert limits.runs is not None
        self._optimum, self._limits, self._rules, self._runs = optimum, limits, rules, limits.runs
        self._generator, self._listener = generator, listener
        self._problem = limits.problem(
            _STIFFER * limited_of(optimum.problem).penalties, optimum.problem
        )
        self._candidates = CandidateSets(optimum, self._runs, rules, generator)
        self._moves = self._problem.space.size is None and rules.are_free
        self.best: Solution | None = None

    def begin(self) -> None:
        """Round the optimum to whole runs that meet the limits."""
        candidates, design = self._candidates, self._optimum.design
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
        self._start = self._whole_runs(design, self._sites) or self._whole_runs(design, wide)
        if self._start is not None:
            self._offer(self._start)
        elif self._moves:
            self._offer(self._moved(rounded(without_limits(self._problem), design, self._runs)))

    def run(self) -> None:
        """Exchange and move, for as long as that gains."""
        for count in range(_ROUNDS):
            start = self.best.design if self.best else self._start
            before = -math.inf if self.best is None else self.best.level
            if (
                start is None
                or before > self._optimum.certificate.upper - 1e-6
                or clock.should_stop()
            ):
                return
            found = self._exchanged(start, _WORK * (_LATER if count else 1))
            for design in found[:_MOVED]:
                self._offer(design)
                if self._moves and not clock.should_stop():
                    self._offer(self._moved(design))
            if self.best is None or (self.best.level < before + 1e-6 and count):
                return
            if self._rules.steps is not None:
                near = self._candidates.around(self.best.design, far=False)[:_CANDIDATES]
                self._sites = torch.cat([self._sites, near])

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

    def _whole_runs(self, design: Particles, sites: Tensor) -> Particles | None:
        """Return the counts nearest to a design's weights that meet all rows, if any do."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import eye, hstack

        board, wanted = self._board(design, sites)
        loads, size = self._limits.loads, len(wanted)
        table, target = loads(board.points).cpu().numpy().T, wanted.cpu().numpy()
        room = (
            np.full(size, np.inf)
            if board.capacity is None
            else board.capacity.clamp_min(0).cpu().numpy()
        )
        regret = (1 - self._candidates.promise(board.points)).clamp(0, 10).cpu().numpy()
        lows = np.where(loads.is_equality.cpu().numpy(), -MET * self._runs / 2, -np.inf)
        # The programme forgives a millionth, which this scale makes far less than rounding here.
        rows, scale = np.vstack([table, np.ones(size)]), 1e4 / self._runs**0.5
        bounds = (
            np.r_[lows, self._runs],
            np.r_[np.full(len(table), MET * self._runs / 2), self._runs],
        )
        answer = milp(
            np.r_[regret, np.ones(size)],
            integrality=np.r_[np.ones(size), np.zeros(size)],
            bounds=Bounds(0, np.r_[room, np.full(size, np.inf)]),
            constraints=[
                LinearConstraint(np.hstack([rows, 0 * rows]) * scale, *(b * scale for b in bounds)),
                LinearConstraint(hstack([eye(size), eye(size)]), target, np.inf),
            ],
            options={
                "node_limit": _NODES,
                "mip_rel_gap": 0.2,
                "time_limit": min(max(clock.time_left(), 1), 1e6),
            },
        )
        if answer.x is None:
            return None
        counts = torch.from_numpy(answer.x[:size].round()).to(wanted)
        return Particles(board.points, counts).keep(counts > 0.5)

    def _exchanged(self, start: Particles, work: float) -> list[Particles]:
        """Return the best sheets that a tabu search meets, which may pass through broken limits."""
        board, counts = self._board(start, self._sites)
        walk = _Walk(
            without_limits(self._problem), self._limits, board, self._runs, self._generator
        )
        prices = multipliers(self._optimum.certificate).abs()
        counts, levels = walk.run(counts.round(), prices, work)
        levels, order = levels.sort(descending=True, stable=True)
        is_kept = levels.isfinite() & (levels.diff(prepend=levels[:1] + 1).abs() > 1e-8)
        return [Particles(board.points, row).keep(row > 0) for row in counts[order[is_kept]]]

    def _moved(self, design: Particles) -> Particles:
        """Return the sheet after Newton's method has moved its points, within the limits."""
        problem, best = self._problem, design
        design = merge(problem, design, 1e-6)
        if design.points.numel() <= _MAX_NEWTON:
            moved = (
                InteriorPoint(problem, move=True, reweigh=False).run(design, 1e-3, 1e-9, 80).design
            )
            close = merge(problem, moved, 1e-4)
            usable = [d for d in (snap(problem, close), close, moved) if self._is_met(d)]
            best = max([*usable, design], key=lambda d: round(problem.score(d), 7))
        return best

    def _is_met(self, design: Particles) -> bool:
        return is_met(design, self._limits.loads, self._limits.floors)

    def _offer(self, design: Particles) -> None:
        if self._is_met(design):
            solution = Solution.of(self._problem, design, self._optimum.certificate, thorough=False)
            self._problem = solution.problem
            if solution.level > (-math.inf if self.best is None else self.best.level + TIE):
                self.best = solution
                self._listener(solution.problem.value(solution.level))


class _Walk:
    """A tabu search in which each walker pays its own changing price for any excess."""

    def __init__(
        self,
        plain: Problem,
        limits: Limits,
        board: Board,
        runs: int,
        generator: np.random.Generator,
    ) -> None:
        self._problems = [plain, *(floor.problem for floor in limits.floors)]
        self._exchanges = [Exchange(problem, board, runs, generator) for problem in self._problems]
        self._limits, self._board, self._runs, self._generator = limits, board, runs, generator
        self._loads = limits.loads(board.points) / runs
        self._floors = self._loads.new_tensor([floor.level for floor in limits.floors])

    def _random(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._generator.random(shape)).to(self._loads)

    def run(self, start: Tensor, prices: Tensor, work: float) -> tuple[Tensor, Tensor]:
        """Return the best counts that met the limits on each walk, and their log information."""
        present = min(self._runs, len(start), max(2 * int((start > 0).sum()), 32), 256)
        pairs = present * len(start) * (1 + len(prices))
        cost = 4 * pairs + sum(exchange.cost for exchange in self._exchanges)
        least = 3 * min(self._runs, 100)
        count = max(1, min(_DESIGNS, CHUNK // pairs, int(work / cost / least)))
        steps = max(int(work / (cost * count + _STEP_COST)), least // 4)
        counts, best = start.repeat(count, 1), start.repeat(count, 1)
        levels, prices = (
            start.new_full((count,), -torch.inf),
            (prices + 0.05) * (0.7 + self._random(count, 1)),
        )
        no_entry, no_exit, idle = torch.zeros_like(counts), torch.zeros_like(counts), 0
        for step in range(steps):
            matrices = [exchange.matrices(counts) for exchange in self._exchanges]
            level, *floors = (
                p.objective.log_information(m)
                for p, m in zip(self._problems, matrices, strict=True)
            )
            means = counts @ self._loads
            excess = torch.cat(
                [
                    self._limits.loads.excess(means),
                    self._floors - torch.cat([means[:, :0], *floors], 1),
                ],
                1,
            )
            reached = level[:, 0].masked_fill((excess > MET).any(1), -torch.inf)
            idle = 0 if reached.max() > levels.max() + TIE else idle + 1
            best, levels = (
                counts.where((reached > levels + TIE)[:, None], best),
                levels.maximum(reached),
            )
            if idle > 60 + least or clock.should_stop():
                break
            prices = (prices * torch.where(excess > MET, _ADAPT, _ADAPT**-0.5)).clamp(1e-3, 1e6)
            noise = self._random(*counts.shape)
            amounts, leaving = (counts.clamp_max(1) + noise / 2).topk(present)
            gains = self._gains(matrices, counts, leaving, means, excess, prices)
            is_closed = (no_entry > step) | ~self._board.has_room(counts)
            gains += (TIE * noise).masked_fill(is_closed, -torch.inf)[:, None]
            is_barred = (amounts < 1) | (no_exit.gather(1, leaving) > step)
            gains.scatter_(2, leaving[..., None], -torch.inf).masked_fill_(
                is_barred[..., None], -torch.inf
            )
            top, choice = gains.flatten(1).max(1, keepdim=True)
            old, new, moves = (
                leaving.gather(1, choice // len(start)),
                choice % len(start),
                top.isfinite().to(counts),
            )
            counts = counts.scatter_add(1, old, -moves).scatter_add_(1, new, moves)
            no_entry.scatter_(1, old, step + 2 + self._random(count, 1) * min(8, len(start) / 4))
            no_exit.scatter_(1, new, step + 1 + self._random(count, 1) * min(8, present / 4))
        return best, levels

    def _gains(
        self,
        matrices: list[Tensor],
        counts: Tensor,
        leaving: Tensor,
        means: Tensor,
        excess: Tensor,
        prices: Tensor,
    ) -> Tensor:
        """Return the (b, p, c) rise of log information under each exchange, less its penalty."""
        pairs = zip(self._exchanges, matrices, strict=True)
        gains, *floors = (exchange.log_gains(matrix, counts, leaving) for exchange, matrix in pairs)
        rows = self._loads.shape[1]
        for j, rise in enumerate(floors, rows):
            gains -= prices[:, j, None, None] * (excess[:, j, None, None] - rise).clamp_min(0)
        rest = means[:, None] - self._loads[leaving]
        width = max(1, CHUNK // gains.numel())
        for first in range(0, rows, width):
            own = slice(first, min(first + width, rows))
            after = rest[:, :, None, own] + self._loads[:, own]
            after = after.abs().where(self._limits.loads.is_equality[own], after.clamp_min(0))
            gains -= (after.flatten(1, 2) @ prices[:, own, None]).view_as(gains)
        return gains.nan_to_num_(-1e9, 1e9, -1e9)
