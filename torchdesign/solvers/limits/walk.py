"""A tabu search over counts, which may pass through broken limits."""

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime import clock
from ...runtime.tensors import CHUNK
from ..sheets.gains import TIE
from ..sheets.point_exchange import Board, Exchange
from .feasibility import MET
from .posing import Limits

# Designs that are searched at once, and the fixed cost of a step in rough nanoseconds.
_DESIGNS, _STEP_COST = 16, 1e6
# A walker's price for an excess grows by this factor while it lasts, and else falls by it.
_ADAPT = 1.25


class Walk:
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

    def run(
        self, start: Tensor, prices: Tensor, work: float, slack: Tensor, most: float
    ) -> tuple[Tensor, Tensor]:
        """Return the best counts that met the limits on each walk, and their log information.

        Each row may be missed by its `slack`. A design has at `most` so many distinct points.
        """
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
                    self._limits.loads.excess(means) - slack,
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
            if most < len(start):
                is_full = ((counts > 0).sum(1) >= most)[:, None] & (counts.gather(1, leaving) > 1)
                gains.masked_fill_(is_full[..., None] & (counts == 0)[:, None], -torch.inf)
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
