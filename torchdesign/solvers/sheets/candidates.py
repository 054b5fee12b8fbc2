"""The candidate points that an exchange search may move runs to."""

import math

import numpy as np
import torch
from torch import Tensor

from ...bounds.sensitivity import LATTICE_POINTS
from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from ...errors import InputError
from ...runtime.tensors import distinct
from ...spaces.search.peaks import spread_out
from ...spaces.search.sampling import scatter
from .point_exchange import Board
from .restrictions import Rules

#: Candidates taken from a lattice or table, and from off the lattice.
ON_LATTICE, _OFF_LATTICE = 2200, 48
# Neighbours are made for at most this many points of a design.
_MAX_CENTRES = 300
# The last swaps try the neighbours of so many points; and under a minimum distance, which is kept
# for every pair, a list of so many.
_MAX_JUMPING, _MAX_SPACED = 2048, 5000


class CandidateSets:
    """Chooses candidates for `runs` runs, guided by the sensitivity at the `optimum`."""

    def __init__(
        self, optimum: Solution, runs: int, rules: Rules, generator: np.random.Generator
    ) -> None:
        self._certificate, self._runs, self._rules = optimum.certificate, runs, rules
        self._problem, self._space, self._generator = (
            optimum.problem,
            optimum.problem.space,
            generator,
        )
        existing, here = self._problem.existing, self._problem.here
        #: The points of the runs already made.
        self.old = optimum.design.points[:0] if existing is None else here(existing.points)
        self._old_counts = self.old[:, 0] if existing is None else here(existing.counts)
        listed = self._space.listed_points()
        self._listed = None if listed is None else here(listed)

    def promise(self, points: Tensor) -> Tensor:
        """Return the sensitivity at the optimum: runs are seldom useful where it is low."""
        return self._certificate.sensitivity(points)

    def everywhere(self) -> Tensor:
        """Return the lattice, or its most promising part, and good points spread off it."""
        space, here, free = self._space, self._problem.here, self._rules.are_free
        points = self._listed
        if points is None:
            points = here(space.lattice_points(LATTICE_POINTS, self._generator))
        most = max(ON_LATTICE // math.isqrt(self._problem.scenarios), 0 if free else 3 * self._runs)
        if len(points) > most:
            values = self.promise(points)
            spread = spread_out(points, values, min(most // 4, 256), space)
            points = points[torch.cat([values.topk(most * 3 // 4).indices, spread])]
        if space.size is None:
            count = _OFF_LATTICE if free else max(256, 2 * min(self._runs, _MAX_CENTRES))
            others = here(
                scatter(
                    space, 16 * count, self._generator, self._problem.regression.model.dear_columns
                )
            )
            points = torch.cat(
                [points, others[spread_out(others, self.promise(others), count, space)]]
            )
        return self.on_steps(points, nearest=True)

    def missed(self, design: Particles) -> Tensor:
        """Return the points that `design` wants most, from a lattice too large to offer whole."""
        problem, pool = self._problem, self._listed
        if (self._space.lattice_size() if pool is None else len(pool)) <= ON_LATTICE:
            return design.points[:0]
        if pool is None:
            pool = self._space.coordinate_jumps(design.points[:_MAX_CENTRES])[0]
        matrix = problem.matrix(problem.features(design.points), design.weights)
        values = problem.sensitivity_at(pool, problem.objective.expand(matrix, 0.1).gradient)
        return pool[values.topk(min(len(pool), ON_LATTICE // 4)).indices]

    def for_swaps(self, design: Particles) -> Tensor:
        """Return the design's points, with a whole list or with their neighbours and a lattice."""
        space, points = self._space, design.points
        if self._rules.metric is not None and (
            self._listed is None or len(self._listed) > _MAX_SPACED
        ):
            others = torch.cat([self.everywhere(), self.around(design, far=False)])
        elif self._listed is not None:
            others = self._listed
        else:
            others = self._problem.here(space.lattice_points(ON_LATTICE, self._generator))
            if space.lattice_size() > ON_LATTICE:
                others = torch.cat([others, space.coordinate_jumps(points[:_MAX_JUMPING])[0]])
            if self._rules.steps is not None:
                others = self.on_steps(others[:ON_LATTICE], nearest=True)
                others = torch.cat([others, self.around(design, far=False)])
        return distinct(torch.cat([points, others]))[0]

    def around(self, design: Particles, far: bool) -> Tensor:
        """Return points a few steps, or minimum distances, from those of `design`."""
        if self._space.size is not None:
            return design.points
        reach = max(2, far * min(self._runs, 600 // design.points.numel()))
        near = self.on_steps(
            self._rules.neighbours(design.points[:_MAX_CENTRES], reach), nearest=False
        )
        return near[torch.from_numpy(self._generator.permutation(len(near))[:ON_LATTICE])]

    def snapped(self, design: Particles, spare: Tensor) -> Particles:
        """Return `design` on the steps; a point that has none nearby becomes `spare`."""
        if self._rules.steps is None:
            return design
        points, feasible = self._rules.snap(design.points, self._generator)
        return Particles(torch.where(feasible[:, :1], points[:, 0], spare), design.weights)

    def on_steps(self, points: Tensor, nearest: bool = False) -> Tensor:
        """Return the feasible roundings of some points to the steps, or only the `nearest`."""
        if self._rules.steps is None or len(points) == 0:
            return points
        snapped, feasible = self._rules.snap(points, self._generator)
        if not feasible.any():
            raise InputError("no point of the space was found on the steps given by snap")
        return distinct(snapped[feasible[:, 0], 0] if nearest else snapped[feasible])[0]

    def board(self, points: Tensor) -> Board:
        """Return distinct `points` with the limits that the rules put on them."""
        if self._rules.metric is not None:
            capacity = ~self._rules.clashes(points, self.old).any(1)
            return Board(
                points, capacity.to(points), self._rules.clashes(points, points).to(points)
            )
        if self._rules.replicates:
            return Board(points)
        # A point can be used as often as the table lists it, less the runs made there already.
        supply = points if self._listed is None else self._listed
        rows, inverse = distinct(torch.cat([points, supply, self.old]))
        amounts = torch.cat([torch.ones_like(supply[:, 0]), -self._old_counts])
        capacity = points.new_zeros(len(rows)).index_add_(0, inverse[len(points) :], amounts)
        return Board(points, capacity[inverse[: len(points)]])
