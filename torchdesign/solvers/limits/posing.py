"""From the limits that a user states to a problem that has them."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from ...spaces.search.maximizer import Method
from .feasibility import Floor
from .loads import LoadBlocks, Loads
from .objective import Limited, Terms
from .rows import Rows
from .statements import Efficiency, Linear

# The solver aims this far above a floor, so that rounding leaves it kept.
_ABOVE = 5e-9
# The first price of a unit of excess. Most multipliers are below it.
_FIRST_PENALTY = 4.0
# Whole runs and few points get penalties so many times those that the free weights needed.
_STIFFER = 10.0


class Limits:
    """The limits on the new runs of a `plain` problem, of which there are so many `runs`.

    Each of the `floors` comes with the optimum that it is measured against.
    """

    def __init__(
        self,
        plain: Problem,
        linear: Sequence[Linear],
        floors: Sequence[tuple[Efficiency, Solution]],
        runs: int | None,
    ) -> None:
        self.plain, space, anchors = plain, plain.regression.space, plain.regression.anchors
        inside = anchors[space.contains(anchors)]
        self.loads = Loads([Rows(own, space, runs) for own in linear], plain.unit, space, inside)
        self.floors = [_floor(plain, *pair) for pair in floors]
        #: Points of the space that show what the loads can be.
        self.sites = plain.unit.covering(torch.cat([self.loads.edges, inside]))
        old = plain.old_runs()
        levels = anchors.new_tensor([floor.level + _ABOVE for floor in self.floors])
        self._terms = Terms(
            LoadBlocks(self.loads, plain.size, anchors),
            self.loads.is_equality,
            old.weights @ self.loads.of_runs(old.points),
            plain.share,
            self.floors,
            levels,
        )
        self.names = [
            *map(str, self.loads.rows),
            *(f"{f.name} >= {f.at_least:g}" for f in self.floors),
        ]

    @property
    def have_unlisted_cases(self) -> bool:
        """Whether some floor is on a worst case."""
        return any(floor.problem.objective.has_unlisted_cases for floor in self.floors)

    def with_floors(self, floors: Sequence[Floor]) -> "Limits":
        """Return these limits with `floors` that list more worst cases; itself if they do not."""
        if all(new.problem is old.problem for new, old in zip(floors, self.floors, strict=True)):
            return self
        twin = copy.copy(self)
        twin.floors, twin._terms = list(floors), self._terms._replace(floors=floors)
        return twin

    def following(self, solved: Problem) -> "Limits":
        """Return these limits with the worst cases that a problem from `problem` has listed."""
        return self.with_floors(limited_of(solved).terms.floors)

    def problem(self, penalties: Tensor | None = None, like: Problem | None = None) -> Problem:
        """Return the limited problem, with the worst cases that one `like` it has listed."""
        like = like or self.plain
        main = like.objective.main if isinstance(like.objective, Limited) else like.objective
        if penalties is None:
            penalties = self.sites.new_full((len(self.names),), _FIRST_PENALTY)
        problem = like.with_objective(Limited(main, self._terms, penalties))
        problem.yardstick = "the best weights that meet the limits"
        return problem

    def stiffened(self, solved: Problem, like: Problem) -> Problem:
        """Return the limited form of `like`, for work that follows the weights of `solved`."""
        return self.problem(_STIFFER * limited_of(solved).penalties, like)

    def excess(self, design: Particles, levels: Sequence[float] | None = None) -> Tensor:
        """Return by how much a design breaks each limit.

        `levels` are its log information for each floor, if its runs are not independent.
        """
        if levels is None:
            levels = [floor.problem.score(design) for floor in self.floors]
        short = [floor.level - level for floor, level in zip(self.floors, levels, strict=True)]
        own = self.loads.excess(design.weights @ self.loads(design.points))
        return torch.cat([own, own.new_tensor(short)])


def _floor(plain: Problem, limit: Efficiency, best: Solution) -> Floor:
    if best.certificate.method is Method.CUT_SHORT:
        clock.warn_once(
            f"the time ran out in the search for the optimum behind the {limit!r}, so the design "
            "may fall short of that floor"
        )
    upper = best.certificate.upper + best.problem.objective.margin
    level = upper + math.log(limit.at_least)
    problem = plain.with_objective(best.problem.objective)
    return Floor(repr(limit), limit.at_least, problem, level, upper, best.design)


def warn_if_unfinished() -> None:
    """Warn if the clock may have stopped the search for the worst cases of a floor."""
    if clock.should_stop():
        clock.warn_once(
            "the time ran out in the search for the worst case behind an Efficiency, so the design "
            "may fall short of that floor"
        )


def limited_of(problem: Problem) -> Limited:
    """Return the objective of a problem from `Limits.problem`."""
    assert isinstance(problem.objective, Limited)
    return problem.objective


def without_limits(problem: Problem) -> Problem:
    """Return a limited problem under its main objective alone."""
    return problem.with_objective(limited_of(problem).main)
