"""Coordinate exchange among correlated runs, in many designs at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime import clock
from ...runtime.tensors import indices
from ..sheets.gains import SHORTLIST, TIE
from .changes import WEIGHTLESS, Changes, Swaps
from .problem import rows_of
from .scores import Score
from .settings import Settings
from .structure import Structure

#: The features of all neighbours of one design may have this many entries (128 MB).
MAX_ENTRIES = 2**24
# Swaps are sought among so many runs. Where there are more, others are drawn after so many steps.
_WINDOW, _WINDOW_STEPS = 56, 4
#: Rough nanoseconds for the overhead of one step.
STEP_COST = 1.2e6
# A changed run rests for so many steps and a random number more: up to this share of the runs, or
# to this number.
_LEAST_REST, _REST_SHARE, _LONGEST_REST = 4, 0.2, 12


class _Walkers(NamedTuple):
    """Designs (b, n, d) with `rows` (b, k, r, n, m), and the neighbours of their runs.

    `near` is (b, n, q, d), and `steps` (b, k, r, n, q, m) is what each would add to the row.
    """

    designs: Tensor
    rows: Tensor
    near: Tensor
    steps: Tensor
    is_void: Tensor


class Exchange:
    """A tabu search in the free factors: changes of one run, and swaps between two."""

    def __init__(self, problem: Problem, structure: Structure, settings: Settings) -> None:
        self._problem, self._structure, self.settings = problem, structure, settings
        runs, free, size = structure.runs, structure.free, problem.size
        offered = settings.changes(settings.sites[:1], free).shape[1]
        self._width = max(1, min(offered, MAX_ENTRIES // (runs * problem.width)))
        can_swap = bool(structure.layout) and runs - structure.old > 1 and bool(free.any())
        self._window = min(runs - structure.old, _WINDOW) * can_swap
        self._is_additive = can_swap and self._adds_up()
        is_idle = structure.precision.diagonal() < WEIGHTLESS / structure.total
        self._is_idle = (is_idle | ~structure.is_new)[:, None]
        entries = runs * problem.width
        #: Arithmetic in one step of one design, in units of about a nanosecond.
        self.cost = (
            entries * (self._width * (2 + size / 10) + runs / 20) + 20 * self._width * problem.cost
        )
        self.cost += problem.scenarios * (40 * size**2 + self._window**2 * (20 + size / 2))
        self.most_designs = max(1, MAX_ENTRIES // 4 // (entries * self._width))

    def _adds_up(self) -> bool:
        """Say whether the free settings of two runs can change places whatever their others are."""
        free, (one, two) = self._structure.free, self.settings.drawn(2, 64)
        if not self.settings.sections.separates(free):
            return False
        crossed = torch.stack([one, two, one.where(free, two), two.where(free, one)])
        rows = rows_of(self._problem, crossed)
        return bool((rows[0] + rows[1] - rows[2] - rows[3]).abs().max() < 1e-9 * rows.abs().max())

    def improve(
        self, score: Score, designs: Tensor, steps: int, tabu: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return the best that each of (b, n, d) designs met in so many steps, and its level.

        Each design first climbs, changing many runs in a step while that works. Then, with `tabu`,
        it goes on through worse designs, and leaves the runs that it has changed at rest.
        """
        structure, (count, runs) = self._structure, designs.shape[:2]
        walkers, staying = self._walkers(designs), self._staying(designs)
        scratch = torch.empty_like(walkers.steps[:, :, 0].flatten(2, 3))
        best, levels = designs.clone(), designs.new_full((count,), -torch.inf)
        resting, together = designs.new_zeros(count, runs), torch.full_like(levels, runs // 6)
        for step in range(steps + 1):
            matrix, pulls = structure.products(walkers.rows)
            reached, gains_of = score.near(matrix)
            is_record = reached > levels + TIE
            best[is_record], levels = walkers.designs[is_record], torch.maximum(levels, reached)
            if (
                step == steps
                or clock.should_stop()
                or not (tabu or (is_record | (together > 1)).any())
            ):
                break
            clock.spend(STEP_COST + count * self.cost)
            if step == 0 or (step % _WINDOW_STEPS == 0 and runs - structure.old > _WINDOW):
                swaps = self._swaps(designs)
            moving = walkers.rows if staying is None else walkers.rows - staying
            changes = Changes(walkers.steps, pulls, moving, swaps, scratch)
            gains = gains_of(changes.forms())[:, 0].nan_to_num_(-1e9, 1e9, -1e9)
            gains += TIE * self.settings.random(gains.shape[1])
            # A change that would set a record is never barred.
            is_barred = resting.expand(2, -1, -1).gather(2, swaps.touched).amax(0) > step
            is_barred &= gains < (levels - reached + 10 * TIE)[:, None]
            gains.masked_fill_(is_barred | self._void(walkers, swaps), -torch.inf)
            together = torch.where(is_record, together, together // 2)
            design, choice, together = self._several(gains, together)
            single = self._one(score, matrix, changes, gains)
            alone = ((together == 0) & gains.gather(1, single[:, None])[:, 0].isfinite()).nonzero()[
                :, 0
            ]
            design, choice = torch.cat([design, alone]), torch.cat([choice, single[alone]])
            if len(design):
                design, run = self._make(walkers, design, choice, *swaps.touched[:, design, choice])
                rest = self.settings.random(len(run)) * min(_REST_SHARE * runs, _LONGEST_REST)
                rest += min(_LEAST_REST, 1 + runs / 8)
                resting[design, run] = step + rest * (together[design] == 0)
        return best, levels

    def _several(self, gains: Tensor, together: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the designs and choices that change the most gainful runs `together`.

        A design that has no two such runs makes single changes from then on.
        """
        most, runs = int(together.max()), self._structure.runs
        if most < 2:
            return indices(0, gains), indices(0, gains), torch.zeros_like(together)
        heights, slots = gains[:, : runs * self._width].unflatten(1, (runs, -1)).max(2)
        heights, ranked = heights.topk(most)
        is_made = (indices(most, ranked) < together[:, None]) & (heights > 10 * TIE)
        together = together * is_made[:, 1]
        design, rank = (is_made & is_made[:, 1:2]).nonzero().unbind(1)
        run = ranked[design, rank]
        return design, run * self._width + slots[design, run], together

    def _one(self, score: Score, matrix: Tensor, changes: Changes, gains: Tensor) -> Tensor:
        """Return each design's best change."""
        if score.is_exact:
            return gains.argmax(1)
        heights, choices = gains.topk(min(SHORTLIST, gains.shape[1]))
        trials = score.levels(matrix[:, None] + changes.matrices(choices))
        clock.spend(self.cost * len(gains))
        trials = trials.nan_to_num(-1e9, 1e9, -1e9).masked_fill(heights.isinf(), -torch.inf)
        return choices.gather(1, trials.argmax(1, keepdim=True))[:, 0]

    def _neighbours(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the rows of (p, d) points, and their neighbours, steps and void places."""
        free, settings = self._structure.free, self.settings
        targets = settings.changes(points, free)
        if targets.shape[1] > self._width:
            picks = settings.random(*targets.shape[:2]).topk(self._width).indices
            targets = targets.take_along_dim(picks[..., None], 1)
        targets = targets if targets.shape[1] else points[:, None]
        near, is_placed = settings.sections.place(targets.flatten(0, 1), free, free)
        near, is_placed = near.view(targets.shape), is_placed.view(targets.shape[:2])
        is_void = ~is_placed | (near == points[:, None]).all(2)
        near = torch.where(is_void[..., None], points[:, None], near)
        rows = rows_of(self._problem, torch.cat([points[:, None], near], 1))
        return rows[..., 0, :], near, rows[..., 1:, :] - rows[..., :1, :], is_void

    def _walkers(self, designs: Tensor) -> _Walkers:
        rows, near, steps, is_void = (
            part.unflatten(0, designs.shape[:2]) for part in self._neighbours(designs.flatten(0, 1))
        )
        clock.spend(STEP_COST + 20 * steps.numel() * self._problem.cost / self._problem.width)
        rows, steps = (part.movedim(1, 3).contiguous() for part in (rows, steps))
        return _Walkers(designs.clone(), rows, near, steps, is_void)

    def _staying(self, designs: Tensor) -> Tensor | None:
        """Return the part of each row that a swap of free settings leaves in its place."""
        free = self._structure.free
        if not self._is_additive or free.all():
            return None
        return rows_of(self._problem, torch.where(free, self.settings.sites[0], designs))

    def _swaps(self, designs: Tensor) -> Swaps:
        runs, old = self._structure.runs, self._structure.old
        window = old + self.settings.random(runs - old).topk(self._window).indices.sort().values
        return Swaps.within(window, self._structure, designs, self._width, self._is_additive)

    def _void(self, walkers: _Walkers, swaps: Swaps) -> Tensor:
        """Say which changes are infeasible, or change nothing."""
        own, free = (walkers.is_void | self._is_idle).flatten(1), self._structure.free
        keys = walkers.designs @ (indices(len(free), free).add(2).to(walkers.designs).log() * free)
        first, second = keys.expand(2, -1, -1).gather(2, swaps.touched[..., own.shape[1] :])
        return torch.cat([own, swaps.is_void | (first == second)], 1)

    def _make(
        self, walkers: _Walkers, design: Tensor, choice: Tensor, run: Tensor, other: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Make the changes, and return the designs and runs that they touch."""
        points = walkers.near[design, run, choice % self._width]
        if (is_swap := run != other).any():
            free, both, other = self._structure.free, design[is_swap], other[is_swap]
            one, two = walkers.designs[both, run[is_swap]], walkers.designs[both, other]
            points[is_swap] = two.where(free, one)
            points = torch.cat([points, one.where(free, two)])
            design, run = torch.cat([design, both]), torch.cat([run, other])
        walkers.designs[design, run] = points
        rows, walkers.near[design, run], steps, walkers.is_void[design, run] = self._neighbours(
            points
        )
        walkers.rows[design, :, :, run], walkers.steps[design, :, :, run] = rows, steps
        return design, run
