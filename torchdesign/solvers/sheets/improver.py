"""The local searches on the sheets of one task: exchanges, flows, and random changes."""

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...runtime import clock
from ...runtime.tensors import identity, row_keys
from ..limits.weights import multipliers
from ..problem.rules import Rules
from ..problem.task import Task
from .compiled.annealing import Annealing
from .compiled.encoding import encoded
from .compiled.scope import suits_kernel
from .crowding import FewSettings, rules_of
from .exchange import Exchange, exchange_of
from .flow import Flow
from .held import redrawn, settled
from .held_moves import improve_held
from .information import Sheets
from .judge import FORBIDDING, Demands, Judge
from .places import Places
from .scores import Information, NearOptimum
from .sections import Sections
from .settings import Settings
from .sites import Promise, Sites
from .tuning import RIDGE, TUNING

# A site may lose so many times as much, since its run can still flow to a better point.
_LENIENT = 2.0
# With so many runs for each parameter, good sheets lie near the best weights.
_MANY = 3


class Improver:
    """`guide` holds the best weights for the `task`, which a sheet with a layout can do without."""

    def __init__(self, task: Task, guide: Solution | None, generator: np.random.Generator) -> None:
        problem, rules = task.problem, task.request.rules
        self._is_compiled = suits_kernel(task)
        self.places = Places(task, None if guide is None else guide.design, not self._is_compiled)
        structure, known = self.places.structure, problem.anchors[:0]
        unit = identity(problem.size, known).expand(problem.scenarios, -1, -1)
        promise: Promise = functools.partial(problem.sensitivity_at, gradient=unit)
        if guide is not None:
            promise, known = guide.certificate.sensitivity, guide.design.points
        self.settings = Settings(problem, rules, generator, known)
        if guide is not None:
            self.settings.favour(promise)
        self.sites = Sites(task, structure.runs, promise, known, generator)
        self._unsnapped = Sections(problem.space, Rules(problem.space), problem.anchors, generator)
        self._demands = Demands(rules=rules_of(task, structure.runs - structure.old))
        if task.limits is not None and guide is not None:
            self._demands = self._demands._replace(
                loads=task.limits.loads,
                floors=[floor.level for floor in task.limits.floors],
                multipliers=multipliers(guide.certificate),
            )
        self._guide = guide
        self.adopt(task)
        #: By how much counts may miss each load, since moving or reweighing makes up for it.
        self.slack = self.flow.smooth_rows(self.settings.sites) * (TUNING.slack / self.places.units)
        if task.request.runs is None:
            self.slack = torch.full_like(self.judge.slack, 1 / self.places.units)

    def adopt(self, task: Task) -> None:
        """Go on with a task that lists further worst cases."""
        structure = self.places.structure
        self.task, score = task, Information(task.scoring, task.floors, structure.total)
        self.judge = Judge(score, structure, self._demands)
        self.flow = Flow(self.judge, self.settings.sections)

    def promise_for(self, sheet: Sheets) -> Promise:
        """Return the sensitivity at the first of some sheets."""
        score, matrix = self.judge.score, self.judge.information.matrices(sheet.take(slice(1)))[0]
        matrix = matrix + RIDGE * identity(score.problem.size, matrix)
        gradient = score.problem.objective.expand(matrix, score.smoothing).gradient
        return functools.partial(score.problem.sensitivity_at, gradient=gradient)

    def exchange(
        self, good: Sheets, settings: Settings | None = None, gap: float = math.inf
    ) -> Exchange:
        """Return an exchange whose sites suit the first of some `good` sheets.

        It aims at sheets that lie less than a `gap` below the best weights.
        """
        sites = None
        if self.places.structure.free.all():
            sites = self.sites.beside(good.points[0], self.promise_for(good))
            sites = self._hopeful(sites, gap)
        by_factors = sites is None or self.sites.is_partial or settings is not None
        judge = self.judge if settings is not None else self._explorer()
        return exchange_of(judge, settings or self.settings, sites, by_factors, self.places.step)

    def annealing(self, good: Sheets, gap: float, effort: float) -> Annealing | None:
        """Return the compiled search, if it serves this task. The arguments are as above."""
        if not self._is_compiled:
            return None

        @functools.cache
        def sites() -> Tensor:
            return self._hopeful(self.sites.beside(good.points[0], self.promise_for(good)), gap)

        problem = encoded(self.task, self.judge, self.settings, good.take(slice(1)), sites)
        if problem is None:
            return None
        annealing = Annealing(problem, self.settings.generator, effort)
        return annealing if annealing.load() else None

    def _explorer(self) -> Judge:
        """Return the judge that leads a tabu search best."""
        task, structure, problem = self.task, self.places.structure, self.task.problem
        has_kinks = not (problem.objective.is_smooth or problem.objective.allows_singular)
        is_simple = problem.scenarios == problem.responses == 1 and not task.floors
        is_near = task.structure is None and self.places.units >= _MANY * problem.size
        if self._guide is None or not (has_kinks and is_simple and is_near):
            return self.judge
        found = self._guide.certificate
        _, best, slope, _ = found.problem.objective.own_part(found.matrix, found.gradient, 0.0)
        judge = copy.copy(self.judge)
        judge.score = NearOptimum(problem, structure.total, best, slope)
        return judge

    def _hopeful(self, sites: Tensor, gap: float) -> Tensor:
        """Drop the sites at which a single run loses more than the `gap`.

        By concavity, a sheet's efficiency is at most its mean sensitivity under the best weights.
        """
        if gap * self.places.units >= 1 or self.task.request.runs is None:
            return sites
        heights = self.sites.promise(sites)
        return sites[1 - heights / heights.max() <= _LENIENT * gap * self.places.units]

    def shaken(self, sheets: Sheets) -> Sheets:
        """Move all settings far, since a flow from there can end where no grid has a good sheet."""
        noise = TUNING.shake * (2 * self.settings.random(*sheets.points.shape) - 1)
        return self.flow.parted(sheets, noise) if self.flow.moves else sheets.take(slice(0))

    def exchanged(self, exchange: Exchange, sheets: Sheets, steps: int, goal: float) -> Sheets:
        """Set the held factors anew, and let the runs follow by a tabu search."""
        # At the prices of the best weights, a block may be taken that the others must then pay for.
        loose = improve_held(self.judge, self.settings, sheets, self.judge.prices)
        return self.held(exchange.improve(loose, steps, goal))

    def held(self, sheets: Sheets, settings: Settings | None = None) -> Sheets:
        """Change held factors wherever that gains and breaks nothing."""
        return improve_held(self.judge, settings or self.settings, sheets, FORBIDDING)

    def descended(self, sheets: Sheets, steps: int, complete: bool = False) -> Sheets:
        """Make every move that gains, small strides too. A `complete` descent tries all sites."""
        fine = self.settings.finer(complete and not self.places.structure.free.all())
        # On a range, the flow that follows does more than any one swap.
        is_sure = complete and (self.task.problem.space.size is not None or not self.flow.moves)
        exchange = self.exchange(sheets, fine)
        steps = max(TUNING.least_steps, min(steps, int(TUNING.work / 4 / exchange.work)))
        sheets = exchange.descend(self.held(sheets, fine), steps, is_sure)
        if complete and self.places.structure.free.all():
            for sites in self.sites.remaining(sheets.points[0], self.promise_for(sheets)):
                if clock.should_stop():
                    break
                exchange = exchange_of(self.judge, self.settings, sites, by_factors=False)
                sheets = exchange.descend(sheets, steps, is_sure)
        return sheets

    def flowed(self, sheets: Sheets, steps: int, smoothings: Sequence[float]) -> Sheets:
        """Return each sheet after a flow, or as it was if that is better."""
        if self.task.problem.space.size is not None or clock.should_stop():
            return sheets
        moved, sections = sheets, self.settings.sections
        if sections.stepped.any():
            free = self._parted_flow(Flow(self.judge, self._unsnapped), sheets, steps, smoothings)
            points, is_good = settled(sections, self.places.structure, free.points, sheets.points)
            moved = sheets._replace(points=points).where(is_good, sheets)
            moved = self.descended(moved, sheets.points.shape[1])
        return self.judge.better(sheets, self._parted_flow(self.flow, moved, steps, smoothings))

    def _parted_flow(
        self, flow: Flow, sheets: Sheets, steps: int, smoothings: Sequence[float]
    ) -> Sheets:
        if not flow.moves:
            return sheets
        noise = TUNING.nudge * (2 * self.settings.random(*sheets.points.shape) - 1)
        return flow(flow.parted(sheets, noise), steps, smoothings)

    def kicked(self, sheets: Sheets) -> Sheets:
        """Draw a few runs of each sheet afresh, and in some sheets a whole block."""
        structure, random, count = self.places.structure, self.settings.random, len(sheets.points)
        chosen = random(count, structure.runs) < TUNING.redrawn / (
            structure.runs - structure.old + 2
        )
        for tier in structure.tiers:
            chosen |= tier.group == (random(count, 1) * len(tier.leaders) / TUNING.culled).long()
        points, is_good = redrawn(self.settings, structure, sheets.points, chosen)
        if any(isinstance(rule, FewSettings) for rule in self.judge.demands.rules):
            points = self._with_repeats(sheets.points, points, chosen)
            points, is_placed = settled(self.settings.sections, structure, points, sheets.points)
            is_good &= is_placed
        return sheets._replace(points=points).where(is_good, sheets)

    def _with_repeats(self, before: Tensor, after: Tensor, chosen: Tensor) -> Tensor:
        """Let all the repeats of a `chosen` run go with it, which keeps the number of settings."""
        keys = row_keys(before[..., ~self.places.structure.pinned])
        follows, leader = ((keys[..., None] == keys[:, None]) & chosen[:, None]).max(2)
        return after.take_along_dim(leader[..., None], 1).where(follows[..., None], after)
