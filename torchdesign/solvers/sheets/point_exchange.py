"""Exchanging runs for candidate points, in many designs at once.

A design is a row of counts over the candidates. Each step takes the best exchange that is not
tabu, even when it loses, which walks out of the local optima where a plain exchange stops.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.objectives.directions import Directions
from ...criteria.objectives.problem import Problem
from ...runtime import clock
from ...runtime.tensors import CHUNK, distinct, indices
from .gains import (
    RIDGE,
    SHORTLIST,
    TIE,
    CandidateForms,
    changes,
    exchange_gains,
    exchange_smoothing,
    has_exact_gains,
    has_ratio_gains,
)

# The quadratic model does best with about this much: it then weighs the lowest pieces alone.
_MODEL_SMOOTHING = 0.05
# Distinct points of a design that are considered for removal in one step.
_MAX_PRESENT = 256


class Board(NamedTuple):
    """Candidate `points`; the most runs that each may get; and which pairs exclude each other."""

    points: Tensor
    capacity: Tensor | None = None
    clashes: Tensor | None = None

    def has_room(self, counts: Tensor) -> Tensor:
        """Say which candidates, (b, c), are below their capacity in each design."""
        if self.capacity is None:
            return torch.ones_like(counts, dtype=torch.bool)
        return counts < self.capacity


class Exchange:
    """Tabu search over designs of `runs` runs on one board."""

    def __init__(
        self, problem: Problem, board: Board, runs: int, generator: np.random.Generator
    ) -> None:
        self._problem, self.board, self._runs, self._generator = problem, board, runs, generator
        self._features = problem.features(board.points)
        self._forms = [CandidateForms(own) for own in self._features.unbind(2)]
        self._present = min(runs, len(board.points), _MAX_PRESENT)
        self._is_exact = has_exact_gains(problem)
        self._shortlist = 1 if self._is_exact else min(SHORTLIST, self._present)
        size, pairs = problem.size, self._present * len(board.points) * problem.responses
        #: Arithmetic in one step of one design, in units of about a nanosecond.
        self.cost = problem.scenarios * (
            pairs * (1 + size / 30) * (1 if self._is_exact else 3)
            + (1 + SHORTLIST * (not self._is_exact)) * (600 + 60 * size**2)
        )
        self.most_designs = max(1, 2 * CHUNK // (pairs * problem.scenarios))

    def _random(self, *shape: int) -> Tensor:
        return self._problem.here(torch.from_numpy(self._generator.random(shape)))

    def _rows(self, which: Tensor) -> Tensor:
        """Return the (b, k, j, r, m) features of the (b, j) candidates `which`."""
        return self._features[:, which].transpose(0, 1)

    def matrices(self, counts: Tensor) -> Tensor:
        """Return M, (b, k, m, m), of each design."""
        amounts, which = counts.topk(min(self._runs, counts.shape[1]))
        matrix = self._problem.matrix(self._rows(which), amounts / self._runs)
        matrix.diagonal(dim1=-2, dim2=-1).add_(RIDGE)
        return matrix

    def fill(self, counts: Tensor, appeal: Tensor) -> Tensor:
        """Add runs at each design's most appealing open candidate until it has them all.

        Designs for which no candidate is left are dropped.
        """
        counts, clashes = counts.clone(), self.board.clashes
        crowding = torch.zeros_like(counts) if clashes is None else counts @ clashes
        while (short := counts.sum(1) < self._runs).any():
            is_open = self.board.has_room(counts) & (crowding == 0)
            best, choice = (appeal - counts).masked_fill(~is_open, -torch.inf).max(1, keepdim=True)
            counts.scatter_add_(1, choice, short[:, None].to(counts))
            crowding += 0 if clashes is None else clashes[choice[:, 0]]
            possible = ~short | best[:, 0].isfinite()
            counts, appeal, crowding = counts[possible], appeal[possible], crowding[possible]
        return counts

    def random_designs(self, count: int, odds: Tensor) -> Tensor:
        """Return at most `count` designs whose runs are drawn with the given (c,) odds."""
        if self.board.capacity is None and self.board.clashes is None:
            draws = self._generator.multinomial(
                self._runs, (odds / odds.sum()).cpu().numpy(), count
            )
            return self._problem.here(torch.from_numpy(draws))
        appeal = self._random(count, len(odds)) ** (odds.max() / odds)
        # Packing from one end fits the most runs, where random packing leaves gaps.
        appeal[0] = 1 - indices(len(odds), odds) / len(odds)
        return self.fill(torch.zeros_like(appeal), appeal)

    def improve(
        self, counts: Tensor, steps: int, patience: int, goal: float
    ) -> tuple[Tensor, Tensor]:
        """Return the best design that each search met, and its log information.

        Stops after `steps`, after `patience` steps with no new record, or at the `goal`. The more
        starts have led to the record, the likelier it is to stand, and the more a step counts.
        """
        # This is a tenth faster. Other criteria may be a user's, whose gradient needs autograd.
        with torch.inference_mode(self._is_exact), torch.no_grad():
            best, levels = self._search(counts.clone(), steps, patience, goal)
        return best.clone(), levels.clone()

    def _search(
        self, counts: Tensor, steps: int, patience: int, goal: float
    ) -> tuple[Tensor, Tensor]:
        objective = self._problem.objective
        best, levels = counts.clone(), counts.new_full((len(counts),), -torch.inf)
        no_entry, no_exit = torch.zeros_like(counts), torch.zeros_like(counts)
        noise = TIE * self._random(*counts.shape)
        tenure = (
            self._random(steps, 2, len(counts), 1)
            * counts.new_tensor([6, self._present / 4])[:, None, None]
        )
        record, since, origin = -torch.inf, 0.0, distinct(counts)[1]
        votes = 1 / origin.bincount()[origin]
        for step in range(steps):
            if step % 16 == 0:
                matrix = self.matrices(counts)
            if step == min(steps // 2, self._runs) and not objective.is_smooth:
                # A start that has flowed outranks better designs that have not flowed yet, so
                # half of the searches forget it once they have left it behind.
                levels[1::2] = -torch.inf
            reached, gradient = self._survey(matrix)
            best = torch.where((reached > levels + TIE)[:, None], counts, best)
            levels = torch.maximum(levels, reached)
            top = float(levels.max())
            since += math.sqrt(max(float(votes[levels >= top - TIE].sum()), 1.0))
            record, since = (top, 0.0) if top > record + TIE else (record, since)
            if since > patience or record >= goal or clock.should_stop():
                break
            leaving, entering, possible = self._choose(
                matrix, gradient, counts, no_entry > step, no_exit > step, noise
            )
            moves = possible.to(counts)
            counts.scatter_add_(1, leaving, -moves).scatter_add_(1, entering, moves)
            matrix = matrix + (self._change(leaving, entering) * moves[..., None, None, None])[:, 0]
            no_entry.scatter_(1, leaving, step + 2 + tenure[step, 0])
            no_exit.scatter_(1, entering, step + 1 + tenure[step, 1])
        return best, levels

    def _survey(self, matrix: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return each design's log information, and its gradient if the same factors give that."""
        objective = self._problem.objective
        if objective.allows_singular:
            return objective.log_information(matrix)[:, 0], None
        expansion = objective.expand(matrix, exchange_smoothing(self._problem, self._runs))
        return expansion.exact[:, 0], expansion.gradient

    def _change(self, leaving: Tensor, entering: Tensor) -> Tensor:
        """Return the (b, j, k, m, m) change of M under each of the (b, j) exchanges."""
        old, new = self._rows(leaving).transpose(1, 2), self._rows(entering).transpose(1, 2)
        return changes(self._problem, self._runs, old, new)

    def _choose(
        self,
        matrix: Tensor,
        gradient: Tensor | None,
        counts: Tensor,
        no_entry: Tensor,
        no_exit: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each design's (b, 1) leaving and entering candidates, and if it has a move."""
        amounts, present = (counts + noise).topk(self._present)
        gains = self._gains(matrix, gradient, counts, present)
        if self.board.capacity is not None:
            no_entry = no_entry | (counts >= self.board.capacity)
        gains += noise.masked_fill(no_entry, -torch.inf)[:, None]
        gains.scatter_(2, present[..., None], -torch.inf)
        if self.board.clashes is not None:
            gains.masked_fill_(
                (counts @ self.board.clashes)[:, None] > self.board.clashes[present], -torch.inf
            )
        barred = (amounts < 0.5) | no_exit.gather(1, present)
        heights = gains.amax(2).masked_fill(barred, -torch.inf) + noise.gather(1, present)
        heights, rows = heights.topk(self._shortlist)
        leaving, entering = (
            present.gather(1, rows),
            gains[indices(len(rows), rows)[:, None], rows].argmax(2),
        )
        if self._shortlist > 1:
            trials = matrix[:, None] + self._change(leaving, entering)
            smoothing = exchange_smoothing(self._problem, self._runs)
            checked = self._problem.objective.expand(trials, smoothing).smooth[..., 0]
            heights, choice = (
                (checked + noise.gather(1, entering))
                .masked_fill(~heights.isfinite(), -torch.inf)
                .max(1, keepdim=True)
            )
            leaving, entering = leaving.gather(1, choice), entering.gather(1, choice)
        return leaving, entering, heights.isfinite()

    def log_gains(self, matrix: Tensor, counts: Tensor, present: Tensor) -> Tensor:
        """Return the (b, p, c) rise of log information under each exchange, or an estimate."""
        gains = self._gains(matrix, None, counts, present)
        if not self._is_exact:
            return gains.neg_().clamp_min_(-0.99).log1p_().neg_()
        if has_ratio_gains(self._problem):
            gains = gains.clamp_min_(1e-300).log_()
        return gains.div_(self._problem.size)

    def _gains(
        self, matrix: Tensor, gradient: Tensor | None, counts: Tensor, present: Tensor
    ) -> Tensor:
        """Return a (b, p, c) score of replacing each present point by each candidate."""
        forms = [functools.partial(own, present=present) for own in self._forms]
        return exchange_gains(self._problem, matrix, self._runs, forms, gradient)


class ModelExchange(Exchange):
    """Chooses exchanges by the objective's quadratic model around the approximate `optimum`.

    With many runs the best designs lie close to it. The model then ranks exchanges better than
    any local slope, which a kink makes useless, and costs no factorisation.
    """

    def __init__(
        self,
        problem: Problem,
        board: Board,
        runs: int,
        generator: np.random.Generator,
        optimum: Solution,
    ) -> None:
        super().__init__(problem, board, runs, generator)
        certificate, (points, weights) = optimum.certificate, optimum.design
        features = torch.cat([self._features, problem.features(points)], 1)
        count = len(board.points)
        expansion = problem.objective.expand(
            problem.matrix(features[:, count:], weights), _MODEL_SMOOTHING
        )
        scale = weights.new_full((1,), problem.share**2)
        form = expansion.curvature(Directions(features, features), scale, None).form
        slopes = certificate.sensitivity(board.points)
        self._slopes = runs * (slopes + form[:count, count:] @ weights)
        self._form = form[:count, :count].contiguous()
        self._joint = self._form - (self._form.diagonal()[:, None] + self._form.diagonal()) / 2
        self._shortlist = 1
        self.cost = self._present * count + problem.scenarios * 60 * problem.size**2

    def _survey(self, matrix: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._problem.objective.log_information(matrix)[:, 0], None

    def _gains(
        self, matrix: Tensor, gradient: Tensor | None, counts: Tensor, present: Tensor
    ) -> Tensor:
        slopes = self._slopes - counts @ self._form
        return self._joint[present].add_(slopes[:, None]).sub_(slopes.gather(1, present)[..., None])
