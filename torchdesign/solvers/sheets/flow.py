"""Moving sheets off the grid by gradient steps, within their limits and minimum distance.

Those demands enter as an augmented Lagrangian. What is still broken after it is pushed back.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...criteria.objectives.units import OptionalRun
from ...runtime import clock
from ...runtime.tensors import TINY, identity, row_keys
from ...spaces.search.local_ascent import climb, value_and_gradient
from ..limits.feasibility import MET
from .crowding import Distant, FewSettings
from .information import Sheets
from .judge import FORBIDDING, Judge
from .sections import Sections
from .tied_runs import TiedRuns
from .tuning import TUNING

# A step this short, in unit coordinates, changes a smooth load by far less than the second figure.
_PROBE, _JUMP = 1e-7, 1e-4
# Steps back toward the demands. One limit needs a few, and a row of crowded runs many.
_PUSHES = 150


class Flow:
    """Lets sheets flow up the score of a `judge`, in the factors that `sections` leaves free."""

    def __init__(self, judge: Judge, sections: Sections) -> None:
        self._judge, self._space = judge, sections.space
        self._runs, structure = TiedRuns(sections, judge.structure), judge.structure
        #: Whether any setting can move.
        self.moves = bool(self._runs.moving.any())
        rules, problem = judge.demands.rules, judge.score.problem
        self._distant = next((rule for rule in rules if isinstance(rule, Distant)), None)
        self._keeps_repeats = any(isinstance(rule, FewSettings) for rule in rules)
        self._has_demands = bool(judge.of_floors.stop or self._distant)
        #: The arithmetic in one step of one sheet.
        self.work = 50 * structure.runs * problem.cost + 40 * problem.scenarios * problem.size**2
        if self._distant is not None:
            self.work += 30 * structure.runs**2

    def __call__(self, sheets: Sheets, steps: int, smoothings: Sequence[float]) -> Sheets:
        """Take up to so many steps under each of the `smoothings` of kinks in turn."""
        if not self.moves:
            return sheets
        (points, weights), judge = sheets, self._judge
        if judge.score.problem.objective.is_smooth and not self._has_demands:
            smoothings = smoothings[-1:]
        owners, stiffness = self._owners(points), self._stiffness(points)
        multipliers = torch.zeros_like(stiffness).repeat(len(points), 1)
        if judge.demands.multipliers is not None:
            multipliers[:, : judge.of_floors.stop] = judge.demands.multipliers
        for smoothing in smoothings:

            def lagrangian(
                leaf: Tensor,
                weights: Tensor,
                owners: Tensor,
                is_free: Tensor,
                multipliers: Tensor,
                smoothing: float = smoothing,
                stiffness: Tensor = stiffness,
            ) -> Tensor:
                sheets = Sheets(self._shared(leaf.where(is_free, leaf.detach()), owners), weights)
                level, signed = self._measured(sheets, smoothing)
                pulls = self._clamped(multipliers + stiffness * signed)
                return level - ((pulls.square() - multipliers.square()) / (2 * stiffness)).sum(1)

            if clock.should_stop():
                break
            context = (weights, owners, self._free_settings(points), multipliers)
            points = climb(
                lagrangian,
                points,
                self._runs,
                tolerance=1e-6 * smoothing,
                steps=steps,
                context=context,
            )[0]
            points = self._shared(points, owners)
            if self._has_demands:
                signed = self._measured(Sheets(points, weights), smoothing)[1]
                multipliers = self._clamped(multipliers + stiffness * signed)
                stiffness = stiffness * TUNING.stiffening
        return self.pushed(Sheets(points, weights))

    def parted(self, sheets: Sheets, noise: Tensor) -> Sheets:
        """Move the runs by some `noise`, since repeats feel no force that would part them."""
        if self._keeps_repeats or self._distant is not None:
            return sheets
        flat = sheets.points.flatten(0, 1)
        step = (noise * self._free_settings(sheets.points)).flatten(0, 1) * self._runs.scale
        moved = self._runs.slide_within(flat, self._runs.tangent(flat, step))
        return sheets._replace(points=moved.view_as(sheets.points))

    def _measured(self, sheets: Sheets, smoothing: float) -> tuple[Tensor, Tensor]:
        """Return the sheets' smoothed values, and for each demand what must be at most 0, or 0."""
        judge, (points, weights) = self._judge, sheets
        clock.spend(TUNING.step_work + len(points) * self.work)
        values = judge.score.values(judge.information.matrices(sheets), smoothing)
        signed = [judge.means(judge.loads(points), weights), judge.floors - values[:, 1:]]
        if self._distant is not None:
            signed.append(self._overlaps(points[:, judge.structure.old :]))
        return values[:, 0], torch.cat(signed, 1)

    def _overlaps(self, new: Tensor) -> Tensor:
        """Return the share of the minimum distance that each pair of runs lacks."""
        assert self._distant is not None
        others = torch.cat([new, self._distant.old.expand(len(new), -1, -1)], 1)
        overlaps = 1 - self._distant.rules.distances(new, others)
        counts = torch.ones_like(overlaps, dtype=torch.bool).triu(1)
        if isinstance(self._judge.score.problem.unit, OptionalRun):
            counts = counts & (new[..., -1:] > 0) & (others[..., -1:] > 0).mT
        return overlaps.where(counts, -1.0).flatten(1)

    def _clamped(self, values: Tensor) -> Tensor:
        """Put negative values at 0, except in the columns of equalities."""
        clamped, loads = values.clamp_min(0), self._judge.demands.loads
        if loads is None or not loads.is_equality.any():
            return clamped
        rows = self._judge.rows
        own = values[:, :rows].where(loads.is_equality, clamped[:, :rows])
        return torch.cat([own, clamped[:, rows:]], 1)

    def _stiffness(self, points: Tensor) -> Tensor:
        """Return the weight of each demand's square. A load that only jumps must not be missed."""
        judge, first = self._judge, TUNING.stiffness
        is_smooth = self.smooth_rows(points)
        parts = [
            torch.full_like(judge.slack, first).where(
                is_smooth, FORBIDDING * judge.structure.total
            ),
            torch.full_like(judge.floors, first),
        ]
        if self._distant is not None:
            new = judge.structure.runs - judge.structure.old
            pairs = new * (new + len(self._distant.old))
            # The pull on one run is about its share of the sheet.
            parts.append(points.new_full((pairs,), 1 / judge.structure.total))
        return torch.cat(parts)

    def _load_changes(self, points: Tensor) -> Tensor:
        """Return the (..., d, j) largest change of each load under a tiny step in each factor."""
        steps = _PROBE * identity(self._space.dim, points) * self._runs.scale
        steps = steps * self._runs.moving.any(0)
        starts = points[..., None, :].expand(*points.shape, -1)
        here, changes = self._judge.loads(points)[..., None, :], []
        for step in (steps, -steps):
            moved = self._space.slide_within(
                starts.flatten(0, -2), step.expand_as(starts).flatten(0, -2)
            )
            changes.append((self._judge.loads(moved.view(starts.shape)) - here).abs())
        return torch.maximum(*changes)

    def smooth_rows(self, points: Tensor) -> Tensor:
        """Say which loads change smoothly when some of these (..., d) points move."""
        if not (self._judge.rows and self.moves):
            return self._judge.slack > torch.inf
        changes = self._load_changes(points.flatten(0, -2)[: TUNING.places]).flatten(0, 1)
        return ((changes > 0) & (changes < _JUMP)).any(0)

    def _free_settings(self, points: Tensor) -> Tensor:
        """Say which settings may move. One that stands at a jump of a load would stall them all."""
        is_free, loads = self._runs.moving.expand_as(points), self._judge.demands.loads
        if self._keeps_repeats:
            is_free = is_free & self._judge.structure.free
        if loads is not None and loads.has_breaks:
            is_free = is_free & (self._load_changes(points) < _JUMP).all(-1)
        return is_free

    def _owners(self, points: Tensor) -> Tensor:
        """Return for each run the first new one that has its settings, if repeats must stay so."""
        structure = self._judge.structure
        if not self._keeps_repeats:
            return points.new_zeros(len(points), 0)
        keys = row_keys(points[..., ~structure.pinned])
        is_alike = (keys[..., None] == keys[:, None]) & (
            structure.is_new[:, None] == structure.is_new
        )
        return is_alike.long().argmax(2)

    def _shared(self, points: Tensor, owners: Tensor) -> Tensor:
        if not self._keeps_repeats:
            return points
        return points.where(
            self._judge.structure.pinned, points.take_along_dim(owners[..., None], 1)
        )

    def pushed(self, sheets: Sheets) -> Sheets:
        """Move the runs down the gradient of their squared excess, until the demands are met."""
        if not (self._has_demands and self.moves):
            return sheets
        (points, weights), scale = sheets, self._runs.scale
        owners, is_free = self._owners(points), self._free_settings(points)
        signed = self._measured(sheets, TUNING.sharp)[1]
        # Aiming as far inside as a sheet is now outside ends the pushing after a few steps.
        margins = signed.amax(1, keepdim=True).clamp(MET / 10, TUNING.gain) * (signed > -1)
        if (loads := self._judge.demands.loads) is not None:
            is_aimed = self.smooth_rows(points) & ~loads.is_equality
            margins[:, : self._judge.rows] *= is_aimed
        worst = torch.full_like(weights[:, 0], torch.inf)

        def squares(leaf: Tensor) -> Tensor:
            moved = Sheets(self._shared(leaf.where(is_free, leaf.detach()), owners), weights)
            signed = self._measured(moved, TUNING.sharp)[1]
            worst.copy_(self._clamped(signed.detach()).abs().amax(1))
            return self._clamped(signed + margins).square().sum(1)

        for count in range(_PUSHES):
            totals, slopes = value_and_gradient(squares, points)
            flat = points.flatten(0, 1)
            way = self._runs.tangent(flat, -slopes.flatten(0, 1) * scale.square()).view_as(points)
            fall = -(way * slopes).sum((1, 2))
            is_going = (worst > MET / 100) & (fall > TINY)
            if not is_going.any() or (count > TUNING.memory and clock.should_stop()):
                break
            step = way * (2 * totals / fall).where(is_going, 0.0)[:, None, None]
            step = step / (step / scale).abs().amax((1, 2), keepdim=True).clamp_min(1.0)
            moved = self._runs.slide_within(flat, step.flatten(0, 1)).view_as(points)
            points = self._shared(moved, owners).where(is_going[:, None, None], points)
        return Sheets(points, weights)
