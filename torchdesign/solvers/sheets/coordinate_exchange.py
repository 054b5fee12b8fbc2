"""Changing one factor of one run at a time, in many designs at once. The space is never listed."""

import functools

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime import clock
from ...runtime.tensors import CHUNK, indices
from .gains import RIDGE, SHORTLIST, TIE, changes, exchange_gains, exchange_smoothing

# The best changes of so many different runs are also tried together, which speeds the first climb.
_TOGETHER = (2, 4, 8, 16, 32, 64)
# The features of all neighbours of one design may have this many entries (128 MB).
_MAX_ENTRIES = 2**24
# Rough nanoseconds for the overhead of one step.
_STEP_COST = 1.5e6


class CoordinateExchange:
    """A tabu search over designs of `runs` runs, each of which has `width` neighbours at most.

    Without `replicates`, no run moves onto another, or onto an existing one.
    """

    def __init__(
        self, problem: Problem, runs: int, replicates: bool, generator: np.random.Generator
    ) -> None:
        self._problem, self._runs, self._generator = problem, runs, generator
        self._replicates = replicates
        probes = problem.here(problem.space.draw_points(8, generator))
        owners = problem.space.coordinate_jumps(probes)[1]
        affordable = _MAX_ENTRIES // (runs * problem.width)
        self.width = min(int(owners.bincount(minlength=1).max()), affordable)
        entries = runs * max(self.width, 1) * problem.width
        #: Arithmetic in one step of one design, in units of about a nanosecond.
        self.cost = entries * (4 + problem.size / 8) + problem.scenarios * 400 * problem.size**2
        self.most_designs = max(1, 2 * CHUNK // entries)

    def steps(self, budget: float, designs: int) -> int:
        """Return the steps that a `budget` of work buys."""
        return int(budget / (self.cost * designs + _STEP_COST))

    def _random(self, *shape: int) -> Tensor:
        return self._problem.here(torch.from_numpy(self._generator.random(shape)))

    def _neighbours(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return (p, 1 + width, d) points, each before its neighbours, and their features.

        A point stands in for the neighbours that it lacks.
        """
        jumps, owners = self._problem.space.coordinate_jumps(points)
        owners, order = (owners + self._random(len(owners)) / 2).sort()
        owners = owners.long()
        places = 1 + indices(len(owners), owners) - torch.searchsorted(owners, owners)
        near, fits = points[:, None].repeat(1, 1 + self.width, 1), places <= self.width
        near[owners[fits], places[fits]] = jumps[order[fits]]
        features = self._problem.features(near.flatten(0, 1)).unflatten(1, near.shape[:2])
        return near, features.transpose(0, 1)

    def improve(self, designs: Tensor, steps: int, goal: float) -> tuple[Tensor, Tensor]:
        """Return the best that each of (b, n, d) designs met, and its log information."""
        problem, (count, runs) = self._problem, designs.shape[:2]
        near, features = (
            t.unflatten(0, (count, runs)) for t in self._neighbours(designs.flatten(0, 1))
        )
        features = features.transpose(1, 2).contiguous()
        best, levels = designs.clone(), designs.new_full((count,), -torch.inf)
        weights, resting = designs.new_full((runs,), 1 / runs), designs.new_zeros(count, runs)
        is_void = (near == near[:, :, :1]).all(-1)
        for step in range(steps + 1):
            matrix = problem.matrix(features[:, :, :, 0], weights)
            matrix.diagonal(dim1=-2, dim2=-1).add_(RIDGE)
            reached = problem.objective.log_information(matrix)[:, 0]
            is_record = reached > levels + TIE
            best[is_record], levels = near[is_record, :, 0], torch.maximum(levels, reached)
            if step == steps or levels.max() >= goal or clock.should_stop():
                break
            # A design at its best may move any run; one that is walking away leaves some at rest.
            is_barred = is_void | ((resting > step) & ~is_record[:, None])[..., None]
            design, run, choice = self._choose(matrix, features, is_barred)
            if not self._replicates:
                is_new = self._are_new(near[:, :, 0], design, near[design, run, choice])
                is_void[design[~is_new], run[~is_new], choice[~is_new]] = True
                design, run, choice = design[is_new], run[is_new], choice[is_new]
            if len(design):
                points, features[design, :, run] = self._neighbours(near[design, run, choice])
                near[design, run], is_void[design, run] = points, (points == points[:, :1]).all(-1)
                resting[design, run] = step + 2 + self._random(len(run)) * min(runs / 3, 12)
        return best, levels

    def _are_new(self, designs: Tensor, design: Tensor, points: Tensor) -> Tensor:
        taken = (designs[design] == points[:, None]).all(-1).any(1)
        twins = (points[:, None] == points).all(-1) & (design[:, None] == design)
        if self._problem.existing is not None:
            taken |= (self._problem.old_runs().points == points[:, None]).all(-1).any(1)
        return ~(taken | twins.tril(-1).any(1))

    def _choose(self, matrix: Tensor, features: Tensor, is_barred: Tensor) -> tuple[Tensor, ...]:
        """Return the design, the run and the neighbour of each change to make."""
        problem, runs = self._problem, self._runs
        forms = [functools.partial(_forms, own) for own in features.unbind(4)]
        gains = exchange_gains(problem, matrix, runs, forms)
        gains += TIE * self._random(gains.shape[1], 1) * self._random(len(gains), 1, gains.shape[2])
        heights, choices = gains.masked_fill_(is_barred, -torch.inf).max(2)
        heights, ranked = heights.topk(min(runs, _TOGETHER[-1]))
        choices, designs = choices.gather(1, ranked), indices(len(gains), ranked)[:, None]
        old, new = features[designs, :, ranked, 0], features[designs, :, ranked, choices]
        # Each option is a set of the ranked changes: one of the first few, or all up to some rank.
        ranks = indices(ranked.shape[1], ranked)
        firsts = ranks < ranks.new_tensor(_TOGETHER)[:, None]
        options = torch.cat(
            [ranks == ranks[:SHORTLIST, None], firsts[: max(1, runs.bit_length() - 3)]]
        )
        single = changes(problem, runs, old, new).flatten(2)
        trials = matrix[:, None] + (options.to(single) @ single).unflatten(2, matrix.shape[1:])
        smoothing = exchange_smoothing(problem, runs)
        scores = problem.objective.expand(torch.cat([matrix[:, None], trials], 1), smoothing).smooth
        rises = (scores[:, 1:, 0] - scores[:, :1, 0]).nan_to_num(-1e9, 1e9, -1e9)
        is_closed = (options & ~heights.isfinite()[:, None]).any(2)
        is_closed |= (options.sum(1) > 1) & (rises <= TIE)
        top, option = (
            (rises - TIE * indices(len(options), rises)).masked_fill(is_closed, -torch.inf).max(1)
        )
        design, rank = (options[option] & top.isfinite()[:, None]).nonzero().unbind(1)
        return design, ranked[design, rank], choices[design, rank]


def _forms(features: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the quadratic forms of (b, k, n, q, m) neighbours, of which the first is the run."""
    pulled = (features.flatten(2, 3) @ matrix).view(features.shape)
    cross = (pulled @ features[:, :, :, 0, :, None])[..., 0]
    return cross, cross[..., :1].clone(), pulled.mul_(features).sum(-1)
