"""The exchange: many chains of sheets, each of which makes its best move at every step.

A chain moves even when that loses, and lets the runs that it has moved rest, so it walks out of the
local optima where a plain exchange stops. It may pass through broken limits and rules, at a price
that rises while they stay broken.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import CHUNK, indices, row_keys
from .appraisal import Appraiser
from .information import Rows, Sheets
from .judge import FORBIDDING, Judge
from .moves import (
    Chains,
    Changes,
    FactorChanges,
    Moves,
    Replacements,
    Shifts,
    Swaps,
)
from .settings import Settings
from .tuning import TIE, TUNING


class Exchange:
    """Improves sheets by some kinds of `moves`, in the eyes of a `judge`."""

    def __init__(
        self, judge: Judge, moves: Sequence[Moves], generator: np.random.Generator
    ) -> None:
        self._judge, self._moves = judge, moves
        structure, problem = judge.structure, judge.score.problem
        self._new = indices(structure.runs, problem.anchors)[structure.old :]
        rows = problem.scenarios * judge.information.responses
        entries = rows * sum(kind.count for kind in moves) + 1
        self._width = max(1, min(len(self._new), CHUNK // 16 // entries))
        self.appraiser = Appraiser(judge, moves, generator)
        self._random = self.appraiser.random
        extra = (
            1 + judge.rows / rows + len(judge.demands.rules) * (1 + structure.runs / self._width)
        )
        trials = rows * self._width * sum(kind.count * kind.work for kind in moves)
        # The forms of the sites themselves are shared by all places.
        shared = sum(kind.count for kind in moves if isinstance(kind, Replacements))
        trials += rows * shared * problem.size * (1 + problem.size / 20)
        trials *= extra + (0 if problem.objective.is_determinant else 1)
        checked = 1 if self.appraiser.is_exact else 1 + TUNING.shortlist
        #: The arithmetic in one step of one chain.
        self.work = trials + structure.runs * problem.width * problem.size / 10
        self.work += checked * (problem.scenarios * 40 * problem.size**2 + 50 * problem.cost)
        #: The chains whose moves fit in memory.
        self.most_chains = max(1, CHUNK // (entries * max(self._width, problem.size)))

    def improve(self, sheets: Sheets, steps: int, goal: float = math.inf) -> Sheets:
        """Return the best sheet that each chain meets in so many steps, or up to a `goal`."""
        return self._run(sheets, steps, goal, is_descent=False)

    def descend(self, sheets: Sheets, steps: int, complete: bool = False) -> Sheets:
        """Make only moves that gain, until none is left. One sheet can be `complete`ly sure."""
        is_thorough = complete and not self.appraiser.is_exact
        return self._run(sheets, steps, math.inf, is_descent=True, is_thorough=is_thorough)

    def _run(
        self, sheets: Sheets, steps: int, goal: float, is_descent: bool, is_thorough: bool = False
    ) -> Sheets:
        if not self._moves or len(self._new) == 0 or clock.should_stop():
            return sheets
        judge, chains, count = self._judge, self._chains(sheets), len(sheets.points)
        appraiser, smoothing = self.appraiser, 0.0 if is_descent else judge.score.smoothing
        best, records = sheets, sheets.points.new_full((count,), -torch.inf)
        prices = judge.prices * (0.7 + self._random(count, 1))
        prices = torch.full_like(prices, FORBIDDING) if is_descent else prices
        resting_until, idle, order = torch.zeros_like(sheets.weights), 0, self._shuffled()
        for step in range(steps + 1):
            standing = appraiser.standing(chains)
            merits = standing.values[:, 0] - FORBIDDING * standing.excess.sum(1)
            best = chains.sheets.where(merits > records + TIE, best)
            records = records.maximum(merits)
            if step == steps or records.max() >= goal or clock.should_stop():
                break
            clock.spend(TUNING.step_work + count * self.work)
            if not is_descent:
                growth = TUNING.price_growth
                prices = prices * torch.where(standing.excess > 0, growth, growth**-0.5)
                prices = prices.clamp(TUNING.least_price / judge.structure.total, FORBIDDING)
            order = order.roll(self._width) if is_descent else self._shuffled()
            window = appraiser.window(chains, standing, order[: self._width].sort().values)
            # A move that would set a record is never barred.
            needed = records - merits + 10 * TIE
            changes, gains = appraiser.best(
                chains, standing, window, prices, resting_until > step, needed, smoothing
            )
            if is_thorough and not gains[0] > TIE / 10:
                changes, gains = appraiser.any_gain(chains, standing, window, prices) or (
                    changes,
                    gains,
                )
            is_made = gains > (TIE / 10 if is_descent else -torch.inf)
            idle = 0 if is_made.any() else idle + self._width
            if is_descent and idle >= len(self._new):
                break
            chain, place = self._make(chains, changes, is_made)
            if not is_descent:
                rest = min(TUNING.rest * len(self._new), TUNING.longest_rest)
                resting_until[chain, place] = step + 1.5 + rest * (0.3 + self._random(len(chain)))
        return best

    def _shuffled(self) -> Tensor:
        if self._width == len(self._new):
            return self._new
        return self._new[self._random(len(self._new)).argsort()]

    def _chains(self, sheets: Sheets) -> Chains:
        points, judge = sheets.points.clone(), self._judge
        vectors, scales = judge.information.short_rows(points)
        rows = Rows(vectors.contiguous(), None if scales is None else scales.contiguous())
        chains = Chains(
            Sheets(points, sheets.weights.clone()), rows, judge.loads(points), row_keys(points)
        )
        for kind in self._moves:
            kind.start(chains)
        return chains

    def _make(self, chains: Chains, changes: Changes, is_made: Tensor) -> tuple[Tensor, Tensor]:
        """Make the changes in some chains, and return the chains and places that they touch."""
        (points, weights), every = chains.sheets, indices(len(is_made), is_made)[:, None]
        has_moved = (changes.points != points[every, changes.places]).any(2) & is_made[:, None]
        is_touched = (
            has_moved | (changes.weights != weights[every, changes.places]) & is_made[:, None]
        )
        touched, side = is_touched.nonzero().unbind(1)
        touched_places = changes.places[touched, side]
        weights[touched, touched_places] = changes.weights[touched, side]
        chain, side = has_moved.nonzero().unbind(1)
        if len(chain):
            place, new = changes.places[chain, side], changes.points[chain, side]
            left, (vectors, scales) = (
                chains.keys[chain, place],
                self._judge.information.short_rows(new),
            )
            points[chain, place], chains.keys[chain, place] = new, row_keys(new)
            chains.rows.vectors[chain, :, :, place] = vectors.movedim(2, 0)
            chains.loads[chain, place] = self._judge.loads(new)
            if chains.rows.scales is not None and scales is not None:
                chains.rows.scales[chain, :, :, place] = scales.movedim(2, 0)
            for kind in self._moves:
                kind.note(chains, chain, place, left)
        return touched, touched_places


def exchange_of(
    judge: Judge,
    settings: Settings,
    sites: Tensor | None = None,
    by_factors: bool = True,
    step: float | None = None,
) -> Exchange:
    """Return an exchange with the moves that suit a structure.

    Runs may move to whole `sites`, and change `by_factors`. Weights may shift by a `step`.
    """
    structure, moves = judge.structure, list[Moves]()
    if sites is not None:
        moves.append(Replacements(judge, sites))
    if by_factors and (structure.free.any() or structure.choices is not None):
        moves.append(FactorChanges(judge, settings, CHUNK // 2))
    is_placed = judge.information.has_blocks or not structure.free.all()
    if is_placed and structure.free.any() and structure.runs - structure.old > 1:
        moves.append(Swaps(judge, settings))
    if step is not None and structure.runs > 1:
        moves.append(Shifts(judge, step, settings.generator))
    return Exchange(judge, moves, settings.generator)
