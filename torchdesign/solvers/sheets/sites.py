"""The whole points that a run may move to."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...bounds.sensitivity import LATTICE_POINTS
from ...criteria.objectives.units import OptionalRun
from ...errors import InputError
from ...runtime import clock
from ...runtime.tensors import distinct
from ...spaces.search.peaks import spread_out
from ...spaces.search.sampling import scatter
from ..problem.task import Task
from .tuning import TUNING

#: From (n, d) points to their (n,) sensitivities. Runs are seldom useful where those are low.
Promise = Callable[[Tensor], Tensor]


class Sites:
    """Sites for sheets of so many `places`. Those `known` to be good are always offered."""

    def __init__(
        self,
        task: Task,
        places: int,
        promise: Promise,
        known: Tensor,
        generator: np.random.Generator,
    ) -> None:
        self._problem, self._rules, self._generator = task.problem, task.request.rules, generator
        self._space, self._places, self.promise = task.problem.space, places, promise
        listed = self._space.listed_points()
        size = self._space.lattice_size() if listed is None else len(listed)
        #: Whether the lattice is too large to offer, so that runs must change factor by factor.
        self.is_partial = size > TUNING.lattice and self._space.has_coordinates
        pool = self._space.lattice_points(LATTICE_POINTS, generator) if listed is None else listed
        self._pool = self._problem.here(pool)
        self._most = TUNING.lattice // math.isqrt(self._problem.scenarios)
        if not self._rules.allow_repeats:
            self._most = max(self._most, 3 * places)
        if task.limits is not None:
            known = torch.cat([known, self._problem.unit.holding(task.limits.loads.edges)])
        parts = [known, self._around(known, places)]
        with clock.dispensable() if len(known) else contextlib.nullcontext():
            parts += [self._most_promising(), self._off_lattice()]
        #: The sites that every sheet is offered.
        self.fixed = self._usable(torch.cat(parts))

    def _most_promising(self) -> Tensor:
        if len(self._pool) <= self._most:
            return self._pool
        values = self.promise(self._pool)
        spread = spread_out(self._pool, values, TUNING.off_lattice, self._space)
        return self._pool[torch.cat([values.topk(self._most * 3 // 4).indices, spread])]

    def _off_lattice(self) -> Tensor:
        if self._space.size is not None:
            return self._pool[:0]
        count = TUNING.off_lattice
        if not self._rules.allow_repeats:
            count = max(4 * count, 2 * self._places)
        drawn = self._drawn(16 * count)
        return drawn[spread_out(drawn, self.promise(drawn), count, self._space)]

    def _drawn(self, count: int) -> Tensor:
        dear = self._problem.regression.model.dear_columns
        if len(self._problem.unit.columns) < self._problem.regression.space.dim:
            dear = tuple(i for i, c in enumerate(self._problem.unit.columns) if c in dear)
        drawn = self._problem.here(scatter(self._space, count, self._generator, dear))
        # The anchors hold any narrow feature of the model.
        anchors = self._problem.anchors
        return torch.cat([drawn, anchors[self._space.contains(anchors)]])

    def scattered(self) -> Tensor:
        """Return the fixed sites, and many from all over the space, whatever their promise."""
        return self._usable(torch.cat([self.fixed, self._drawn(self._most)]))

    def _around(self, points: Tensor, reach: int) -> Tensor:
        """Return points up to `reach` steps, or minimum distances, from some `points`."""
        rules = self._rules
        if self._space.size is not None or len(points) == 0:
            return points[:0]
        if rules.steps is None and rules.metric is None:
            return points[:0]
        points = points[: TUNING.lattice // (4 * self._space.dim) + 1]
        reach = max(2, min(reach, TUNING.lattice // 4 // points.numel()))
        return rules.neighbours(points, reach)

    def _usable(self, points: Tensor) -> Tensor:
        """Return the distinct points, on any steps, and with one for all empty places."""
        if self._rules.steps is not None:
            snapped, is_feasible = self._rules.snap(points, self._generator)
            if not is_feasible.any():
                raise InputError("no point of the space was found on the steps given by snap")
            points = snapped[is_feasible[:, 0], 0]
        if isinstance(unit := self._problem.unit, OptionalRun):
            points = torch.cat([points[points[:, -1] > 0], unit.empty(points)])
        return distinct(points)[0]

    def beside(self, points: Tensor, promise: Promise) -> Tensor:
        """Return the fixed sites, a good sheet's `points`, and those that it wants most."""
        points = distinct(points)[0]
        parts = [points, self._around(points, 2)]
        if len(self._pool) > self._most:
            parts.append(self._pool[promise(self._pool).topk(self._most // 4).indices])
        return distinct(torch.cat([self.fixed, self._usable(torch.cat(parts))]))[0]

    def remaining(self, points: Tensor, promise: Promise) -> Iterator[Tensor]:
        """Yield all the lattice or table that could help a sheet, in blocks, the best first.

        By concavity, a site cannot help unless its sensitivity is above that of some run.
        """
        if len(self._pool) <= self._most or self.is_partial:
            return
        values, order = promise(self._pool).sort(descending=True, stable=True)
        hopeful = order[values > promise(points).min()]
        for block in hopeful.split(self._most) if len(hopeful) else ():
            yield self._usable(self._pool[block])
