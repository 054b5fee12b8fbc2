"""From the limits that a user states to a problem that has them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...criteria.compound import parts_of
from ...criteria.objectives.problem import Particles, Problem
from ...errors import InputError
from ...runtime import clock
from ...spaces.base import Space
from ..weights.optimum import solve_accurately
from ..weights.posing import pose
from ..weights.proving import with_proof
from ..weights.tuning import Goal
from .feasibility import Floor
from .loads import LoadBlocks, Loads
from .objective import Limited, Terms
from .rows import Rows
from .statements import Efficiency, Linear

# A floor's own optimum is found to this, in such a share of the time. The solver aims so much above
# the floor, so that rounding leaves it kept.
_FLOOR_ACCURACY, _FLOOR_TIME, _ABOVE = 2e-8, 0.3, 5e-9
# The first price of a unit of excess. Most multipliers are below it.
_FIRST_PENALTY = 4.0
# Whole runs and few points get penalties so many times those that the free weights needed.
_STIFFER = 10.0


class Limits:
    """The limits on the new runs of a `plain` problem, of which there are so many `runs`.

    `space` is that of the quantities. It lacks the last factor of a problem under a budget.
    """

    def __init__(
        self,
        stated: Sequence[Linear | Efficiency],
        plain: Problem,
        space: Space,
        runs: int | None,
        options: dict[str, Any],
    ) -> None:
        self.plain, self.runs, anchors = plain, runs, plain.regression.anchors
        groups = [Rows(limit, space, runs) for limit in stated if isinstance(limit, Linear)]
        inside = anchors[plain.space.contains(anchors)]
        self.loads = Loads(groups, plain.space, inside, plain.space.dim > space.dim)
        self.floors = [self._floor(s, options) for s in stated if isinstance(s, Efficiency)]
        #: Points of the space that show what the loads can be.
        self.sites = torch.cat([self.loads.edges, inside])
        old = plain.old_runs()
        levels = anchors.new_tensor([floor.level + _ABOVE for floor in self.floors])
        self._terms = Terms(
            LoadBlocks(self.loads, plain.size, anchors),
            self.loads.is_equality,
            old.weights @ self.loads(old.points),
            plain.share,
            [floor.problem.objective for floor in self.floors],
            levels,
        )
        self.names = [
            *map(str, self.loads.rows),
            *(f"{f.name} >= {f.at_least:g}" for f in self.floors),
        ]

    def _floor(self, limit: Efficiency, options: dict[str, Any]) -> Floor:
        if worst := [part.name for part in parts_of(limit.criterion) if part.takes_worst_case]:
            raise InputError(
                f"Efficiency cannot keep a worst case, as {worst[0]} is: optimise "
                "that, and keep the other"
            )
        model = options["model"] if limit.model is None else limit.model
        given = {name: options[name] for name in ("existing", "precision")}
        problem = pose(model, self.plain.space, limit.criterion, runs=self.runs, **given)
        goal, generator = Goal(_FLOOR_ACCURACY, is_yardstick=True), np.random.default_rng(0)
        with clock.within(_FLOOR_TIME):
            best = with_proof(solve_accurately(problem, goal, generator), goal, None, generator)
        if best.is_cut_short:
            clock.warn_once(
                f"the time ran out in the search for the optimum behind the {limit!r}, so the "
                "design may fall short of that floor"
            )
        upper = best.certificate.upper + best.problem.objective.margin
        return Floor(
            repr(limit),
            limit.at_least,
            best.problem,
            upper + math.log(limit.at_least),
            upper,
            best.design,
        )

    def problem(self, penalties: Tensor | None = None, like: Problem | None = None) -> Problem:
        """Return the limited problem, with the worst cases that one `like` it has listed."""
        like = like or self.plain
        main = like.objective.main if isinstance(like.objective, Limited) else like.objective
        if penalties is None:
            penalties = self.sites.new_full((len(self.names),), _FIRST_PENALTY)
        problem = like.with_objective(Limited(main, self._terms, penalties))
        problem.yardstick = "the best weights that meet the limits"
        return problem

    def stiffened(self, solved: Problem) -> Problem:
        """Return the problem for a search that follows the weights, once those are `solved`."""
        return self.problem(_STIFFER * limited_of(solved).penalties, solved)

    def excess(self, design: Particles) -> Tensor:
        """Return by how much a design breaks each limit."""
        floors = [floor.level - floor.problem.score(design) for floor in self.floors]
        own = self.loads.excess(design.weights @ self.loads(design.points))
        return torch.cat([own, own.new_tensor(floors)])


def limited_of(problem: Problem) -> Limited:
    """Return the objective of a problem from `Limits.problem`."""
    assert isinstance(problem.objective, Limited)
    return problem.objective


def without_limits(problem: Problem) -> Problem:
    """Return a limited problem under its main objective alone."""
    return problem.with_objective(limited_of(problem).main)
