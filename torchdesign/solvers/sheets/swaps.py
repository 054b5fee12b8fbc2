"""The last descent, after which no swap of one run for one candidate improves a sheet.

Concavity rules out nearly all swaps unseen: Phi(M') <= ceiling + log trace(H M') for the H of any
matrix. Each swap that is tried in vain gives another such H.
"""

import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from ...runtime.tensors import CHUNK, distinct
from .gains import SHORTLIST, changes, exchange_gains, has_exact_gains, is_variance_sum
from .point_exchange import Board

# A swap must gain this much log information.
_GAIN = 1e-10
# Swaps scored at once, at most; and those of them that then rule out others.
_BATCH, _CUTS = 256, 2
# Each swap scores its block of candidates anew, so they are taken in up to so many small blocks.
_BLOCKS, _LEAST_BLOCK = 32, 512
# Kinks are rounded off by each of these, for as many different H.
_SMOOTHINGS = (1e-4, 1e-2)


def descend(problem: Problem, board: Board, design: Particles, runs: int) -> Particles:
    """Make improving swaps until none is left. The board must hold the design's points."""
    places = distinct(torch.cat([board.points, design.points]))[1]
    assert int(places.max()) < len(board.points)
    rows = places[: len(board.points)].argsort()[places[len(board.points) :]]
    counts = torch.zeros_like(board.points[:, 0])
    counts.index_add_(0, rows, (design.weights * runs).round())
    descent = _Descent(problem, board, counts, runs)
    with clock.interruptible():
        while not clock.should_stop() and descent.sweep():
            pass
    return Particles(board.points, counts).keep(counts > 0)


class _Descent:
    """Changes `counts` in place."""

    def __init__(self, problem: Problem, board: Board, counts: Tensor, runs: int) -> None:
        self._problem, self._board, self._counts, self._runs = problem, board, counts, runs

    def sweep(self) -> bool:
        """Go through the candidates that may help, best first. Say whether any swap was made."""
        problem, points = self._problem, self._board.points
        present, _, matrix = self._standing()
        expansion = problem.objective.expand(matrix, _SMOOTHINGS[0])
        if not expansion.exact.isfinite().all():
            return False
        values = problem.sensitivity_at(points, expansion.gradient)
        needed = (expansion.exact + _GAIN - expansion.ceiling).exp() - (
            expansion.gradient * matrix
        ).sum()
        is_open = self._board.has_room(self._counts[None])[0]
        hopeful = (is_open & (values - values[present].min() > needed * self._runs)).nonzero()[:, 0]
        hopeful = hopeful[values[hopeful].argsort(descending=True, stable=True)]
        size = max(1, CHUNK // (max(len(present) * problem.scenarios, problem.width)))
        size, swapped = min(size, max(_LEAST_BLOCK, len(hopeful) // _BLOCKS)), False
        for block in hopeful.split(size) if len(hopeful) else ():
            if clock.should_stop():
                break
            features = problem.features(points[block])
            while not clock.should_stop() and self._swap(block, features):
                swapped = True
        return swapped

    def _standing(self) -> tuple[Tensor, Tensor, Tensor]:
        present = self._counts.nonzero()[:, 0]
        own = self._problem.features(self._board.points[present])
        return present, own, self._problem.matrix(own, self._counts[present] / self._runs)

    def _swap(self, block: Tensor, features: Tensor) -> bool:
        """Make one improving swap with a `block` of candidates, if there is any."""
        problem, board, counts = self._problem, self._board, self._counts
        present, own, matrix = self._standing()
        objective = problem.objective
        floor = objective.log_information(matrix)[0] + _GAIN
        is_open = board.has_room(counts[None])[0, block] & (present[:, None] != block)
        if board.clashes is not None:
            is_open &= (counts @ board.clashes[:, block]) <= board.clashes[present][:, block]
        forms = [
            _Forms(old, new) for old, new in zip(own.unbind(2), features.unbind(2), strict=True)
        ]
        gains = exchange_gains(problem, matrix[None], self._runs, forms)[0].nan_to_num(0.0)
        probes, batch = matrix[None], max(1, min(_BATCH, CHUNK // matrix.numel()))
        if is_variance_sum(problem):
            is_open, batch = is_open & (gains > 0), min(batch, SHORTLIST)
        while is_open.any() and not clock.should_stop():
            for smoothing in _SMOOTHINGS[: 1 if objective.is_smooth else None]:
                for probe in probes:
                    cut = objective.expand(probe, smoothing)
                    if cut.exact.isfinite().all():
                        leaving, entering = (
                            problem.sensitivity(f, cut.gradient) for f in (own, features)
                        )
                        needed = (floor - cut.ceiling).exp() - (cut.gradient * matrix).sum()
                        is_open &= entering - leaving[:, None] > needed * self._runs
            wanted = min(1 if has_exact_gains(problem) else batch, int(is_open.sum()))
            if wanted == 0:
                break
            best = gains.masked_fill(~is_open, -torch.inf).flatten().topk(wanted).indices
            old, new = best // len(block), best % len(block)
            trials = matrix + changes(problem, self._runs, own[:, old], features[:, new]).transpose(
                0, 1
            )
            levels, order = objective.log_information(trials)[:, 0].sort(
                descending=True, stable=True
            )
            if levels[0] > floor and self._holds(present[old[order[0]]], block[new[order[0]]]):
                return True
            if has_exact_gains(problem):
                break
            is_open[old, new], probes = False, trials[order[:_CUTS]]
        return False

    def _holds(self, leaving: Tensor, entering: Tensor) -> bool:
        """Make a swap if the careful score confirms it; the quick one errs if M is singular."""
        counts, points = self._counts, self._board.points
        trial = counts.clone()
        trial[leaving] -= 1
        trial[entering] += 1
        before, after = (
            self._problem.score(Particles(points, c).keep(c > 0)) for c in (counts, trial)
        )
        if after > before + _GAIN / 2:
            counts.copy_(trial)
        return after > before + _GAIN / 2


class _Forms:
    """The quadratic forms of (k, p, m) features that may leave and (k, c, m) that may enter."""

    def __init__(self, old: Tensor, new: Tensor) -> None:
        self._old, self._new = old, new

    def __call__(self, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        old, new = self._old @ matrix, self._new @ matrix
        leaving, entering = (old * self._old).sum(-1), (new * self._new).sum(-1)
        return old @ self._new.mT, leaving[..., None], entering[..., None, :]
