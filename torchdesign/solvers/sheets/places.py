"""The places of a sheet: one for each run, or fewer, among which the runs are shared out."""

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles
from ...criteria.objectives.units import OptionalRun, SharedSettings
from ...designs.blocks import Layout
from ...designs.design import Design
from ...errors import InputError
from ...runtime.tensors import distinct
from ..problem.structure import Structure
from ..problem.task import MAX_DISTINCT_RUNS, Task
from .held import redrawn, settled
from .information import Sheets
from .settings import Settings
from .tuning import TUNING

# Draws of whole sheets, before it is given up that any lies in the space.
_TRIES = 8


class Places:
    """Turns designs of a `task` into `Sheets`, and back. `guide` holds the best weights.

    Unless it `shares_places`, every run has its own.
    """

    def __init__(self, task: Task, guide: Particles | None, shares_places: bool = True) -> None:
        request, problem = task.request, task.problem
        self._task, self._unit, like = task, problem.unit, problem.anchors
        #: The number of new units, whose inverse is the weight of one.
        self.units = request.runs or TUNING.units_per_point * (request.rules.max_points or 1)
        if isinstance(self._unit, SharedSettings):
            self.units = 1
        #: The weight that a shift moves, where a place can hold several units.
        self.step: float | None = None
        if task.structure is not None and request.plan is not None:
            self.structure = task.structure
            self._template = self._unit.holding(problem.here(request.plan.points))
            return
        count = self._count(guide) if guide is not None and shares_places else self.units
        if count < self.units and request.rules.allow_repeats:
            self.step = 1 / self.units
        self.structure = Structure(Layout(), problem.space.factors, count, like, total=self.units)
        self._template = (like if guide is None else guide.points)[:1].expand(count, -1)

    def _count(self, guide: Particles) -> int:
        rules, is_optional = self._task.request.rules, isinstance(self._unit, OptionalRun)
        if not rules.allow_repeats and is_optional:
            # A budget may leave most places empty, and those need not all be carried along.
            taken = round(self.units * float(guide.weights @ guide.points[:, -1]))
            return min(self.units, max(TUNING.places, 3 * taken), MAX_DISTINCT_RUNS)
        if not rules.allow_repeats:
            return self.units
        count = max(TUNING.places, 2 * len(guide.points))
        if rules.max_points is not None and 2 * rules.max_points < self.units:
            count = min(count, rules.max_points + 1 if is_optional else rules.max_points)
        return min(count, self.units)

    def design(self, sheet: Sheets) -> Particles:
        """Return the design of the first of some sheets."""
        points, weights = sheet.points[0], sheet.weights[0]
        if isinstance(self._unit, OptionalRun) and self._task.structure is None:
            empty = self._unit.empty(points)
            points = torch.cat([points.where(points[:, -1:] > 0, empty), empty])
            weights = torch.cat([weights, 1 - weights.sum(0, keepdim=True)])
        if self._task.structure is not None:
            return Particles.equal(points.clone())
        points, inverse = distinct(points)
        counts = (inverse.bincount(weights) * self.units).round()
        return Particles(points, counts).keep(counts > 0)

    def sheet(self, design: Particles) -> Sheets:
        """Return the sheet of a design that `design` could have returned, or the nearest one."""
        if self._task.structure is not None:
            return Sheets.equal(design.points[None])
        count = self.structure.runs
        if self.step is None:
            runs = self._taken_first(design.as_runs(self.units))[None, :count]
            return Sheets(runs, torch.full_like(runs[..., 0], 1 / self.units))
        heaviest = design.keep(design.weights.topk(min(count, len(design.points))).indices)
        whole = Design(*heaviest).round(self.units)
        counts, split = whole.counts.tolist(), [0] * len(whole.points)
        owners = list(range(len(counts)))
        while len(owners) < count:
            # Spare places take one unit each, from all the points in turn.
            owner = min((j for j in range(len(split)) if counts[j] > 1), key=split.__getitem__)
            counts[owner], split[owner] = counts[owner] - 1, split[owner] + 1
            owners.append(owner)
            counts.append(1)
        return Sheets(whole.points[None, owners], design.weights.new_tensor([counts]) / self.units)

    def _taken_first(self, runs: Tensor) -> Tensor:
        if not isinstance(self._unit, OptionalRun):
            return runs
        return runs[runs[:, -1].argsort(descending=True, stable=True)]

    def laid_out(self, design: Particles, settings: Settings) -> Sheets:
        """Return a sheet that has about the new runs of a design, or none if it cannot be set."""
        structure = self._task.structure
        if structure is None:
            return self.sheet(design)
        runs, targets = design.as_runs(self.units), self._templates(1, settings)
        runs = self._taken_first(runs[settings.random(len(runs)).argsort()])
        places = np.arange(structure.old, structure.runs)
        if structure.tiers:
            # Runs that agree in the held factors go to the same block.
            tiers = structure.tiers[::-1]
            held = torch.cat([runs[:, tier.columns] for tier in tiers], 1)
            runs = runs[np.lexsort(held.T.cpu().numpy()).tolist()]
            places = places[np.lexsort([tier.group.cpu().numpy()[places] for tier in tiers])]
        wanted = targets.clone()
        wanted[0, places.tolist()] = runs
        points, is_good = settled(settings.sections, structure, wanted, targets)
        return Sheets.equal(points[is_good])

    def _templates(self, count: int, settings: Settings) -> Tensor:
        """Return sheets that have the given settings, and a random choice of any units."""
        structure, points = self.structure, self._template.repeat(count, 1, 1)
        if structure.choices is not None:
            chosen = settings.random(count, len(structure.choices)).topk(self.units).indices
            points[:, structure.old :, structure.pinned] = structure.choices[chosen]
        return structure.tied(points)

    def random(self, count: int, settings: Settings) -> Sheets:
        """Return at most `count` random sheets that lie in the space, and at least one."""
        for _ in range(_TRIES):
            starts = self._templates(max(count, _TRIES), settings)
            everything = torch.ones_like(starts[..., 0], dtype=torch.bool)
            points, is_good = redrawn(settings, self.structure, starts, everything)
            if is_good.any():
                points = points[is_good][:count]
                return Sheets(points, self._even_weights().repeat(len(points), 1))
        causes = ["the held factors equal in each block"] if self.structure.tiers else []
        if self.structure.layout.covariates:
            causes.append("these covariates")
        if settings.sections.stepped.any():
            causes.append("settings on the steps given by snap")
        raise InputError(
            f"no sheet was found that lies in the space and has {' and '.join(causes)}"
        )

    def _even_weights(self) -> Tensor:
        count, total = self.structure.runs, self.structure.total
        if self.step is None:
            return self._template.new_full((count,), 1 / total)
        each, rest = divmod(total, count)
        return self._template.new_tensor([each + 1] * rest + [each] * (count - rest)) / total
