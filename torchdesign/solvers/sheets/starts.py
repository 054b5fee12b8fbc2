"""Good first sheets: from the best weights, from algebra, and under limits and rules."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles
from ...criteria.objectives.units import OptionalRun, SharedSettings
from ...runtime import clock
from ...runtime.tensors import CHUNK, distinct
from ..problem.task import Task
from .algebraic_starts import algebraic_starts
from .crowding import apart_rule
from .integer_start import best_counts, whole_runs
from .packing import packed
from .places import Places
from .rounding import rounded
from .settings import Settings
from .sites import Sites

# Sheets of more runs than this are as good as their rounded weights.
_MAX_ALGEBRAIC = 20_000
# About half of all draws keep a limit that binds.
_DRAWS = 16


class Starts:
    """Makes designs of the new runs, as if they were independent. `guide` has the best weights."""

    def __init__(
        self,
        task: Task,
        guide: Particles | None,
        places: Places,
        sites: Sites,
        settings: Settings,
    ) -> None:
        self._task, self._guide, self._sites, self._settings = task, guide, sites, settings
        self._problem, self._units = task.problem, places.units
        self._apart = None if task.request.rules.allow_repeats else apart_rule(task)

    def rounded(self) -> Iterator[Particles]:
        """Yield the best weights as whole runs that keep the rules."""
        if self._guide is None:
            return
        design = rounded(self._problem, self._guide, self._units)
        design = design._replace(points=self._on_steps(design.points))
        if self._apart is None:
            yield design
        elif (runs := self._spaced(design, self._sites.fixed)) is not None:
            yield Particles.equal(runs)

    def drawn(self) -> Iterator[Particles]:
        """Yield runs drawn at random from the weights, since rough ones can round very badly."""
        if self._guide is None:
            return
        points, odds = self._on_steps(self._guide.points), self._guide.weights.cpu().numpy()
        for drawn in self._settings.generator.multinomial(self._units, odds / odds.sum(), _DRAWS):
            counts = torch.from_numpy(drawn).to(points)
            yield Particles(points, counts).keep(counts > 0)

    def within_limits(self, slack: Tensor) -> Iterator[Particles]:
        """Yield whole runs near the best weights that miss no load by more than its `slack`."""
        limits, request = self._task.limits, self._task.request
        if limits is None or self._guide is None or not limits.loads.rows:
            return
        if request.runs is None or isinstance(self._problem.unit, SharedSettings):
            return
        own = self._on_steps(self._guide.points)
        if isinstance(unit := self._problem.unit, OptionalRun):
            own = own.where(own[:, -1:] > 0, unit.empty(own))
        points, inverse = distinct(torch.cat([own, self._sites.fixed]))
        wanted = inverse[: len(own)].bincount(self._guide.weights * self._units, len(points))
        room = (
            torch.full_like(wanted, torch.inf) if self._apart is None else self._apart.room(points)
        )
        regret = (1 - self._sites.promise(points)).clamp(0, 10)
        most = request.rules.max_points
        if most is not None and isinstance(unit, OptionalRun):
            most += 1
        if found := whole_runs(points, wanted, room, regret, limits.loads, slack, most):
            yield found
        if self._apart is None:
            weights = Particles(points, wanted).keep(wanted > 0)
            yield from best_counts(self._problem, weights, limits.loads, self._units)

    def algebraic(self) -> Iterator[Particles]:
        """Yield textbook designs, with runs added or removed where their numbers differ."""
        problem, unit = self._problem.of_runs(), self._problem.unit
        if isinstance(unit, SharedSettings) or self._task.request.runs is None:
            return
        if self._units > _MAX_ALGEBRAIC or not problem.space.has_coordinates:
            return
        if self._guide is None:
            typical = Particles.equal(unit.runs(self._settings.starts(256))[:, 0])
        else:
            typical = self._problem.runs_of(self._guide)
        taken = max(1, int(self._units * float(typical.weights.sum()) + 0.01))
        made = algebraic_starts(problem, typical, taken, self._settings.generator)
        for runs in itertools.islice(made, max(1, int(8 * CHUNK // (taken * problem.cost)))):
            points = self._on_steps(unit.holding(runs))
            if isinstance(unit, OptionalRun):
                points = torch.cat([points, unit.empty(points).expand(self._units - taken, -1)])
            points, inverse = distinct(points)
            yield Particles(points, inverse.bincount().to(points) / self._units)

    def packed(self) -> Iterator[Particles]:
        """Yield runs at the minimum distance, where placing them one by one leaves gaps."""
        problem, rules = self._problem, self._task.request.rules
        if self._apart is None or isinstance(problem.unit, OptionalRun):
            return
        points = packed(
            problem.space, rules, self._units, self._apart.old, self._settings.generator
        )
        if points is not None:
            chosen = points[self._sites.promise(points).topk(self._units).indices]
            near = None if self._guide is None else self._spaced(self._guide, points)
            yield from (Particles.equal(runs) for runs in (chosen, near) if runs is not None)

    def _on_steps(self, points: Tensor) -> Tensor:
        rules = self._task.request.rules
        if rules.steps is None:
            return points
        return rules.snapped(points, self._sites.fixed, self._settings.generator)

    def _spaced(self, design: Particles, sites: Tensor) -> Tensor | None:
        """Give each run in turn the nearest site that has room, unless some run finds none."""
        assert self._apart is not None
        runs = rounded(self._problem, design, self._units).as_runs(self._units)
        scale, room = self._problem.space.scale.to(sites), self._apart.room(sites)
        runs, chosen = runs[self._settings.random(len(runs)).argsort()], list[int]()
        is_empty = room.isinf()
        if is_empty.any():
            chosen = [int(is_empty.long().argmax())] * int((runs[:, -1] == 0).sum())
            runs = runs[runs[:, -1] > 0]
        for run in runs:
            distances = ((sites - run) / scale).square().sum(1).masked_fill(is_empty, 1e100)
            least, site = distances.masked_fill(room < 1, torch.inf).min(0)
            if least == torch.inf:
                return None
            chosen.append(int(site))
            room -= self._apart.clashes(sites[site, None], sites)[0].to(room)
        clock.spend(10 * len(runs) * sites.numel())
        return sites[chosen]
