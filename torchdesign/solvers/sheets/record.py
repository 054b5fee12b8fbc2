"""The best design so far, scored with care. It outlives the deadline and Ctrl-C."""

import math
from typing import NamedTuple

from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.progress import Listener
from ..limits.feasibility import MET
from ..problem.task import Task
from .aliasing import aliasing
from .tuning import TIE


class Found(NamedTuple):
    """A `design` that keeps the rules and limits of a `task`, which lists its worst cases."""

    task: Task
    design: Particles
    level: float

    def beats(self, other: "Found | None", by: float = TIE) -> bool:
        """Say whether this is better `by` so much, or as good and less aliased."""
        if other is None or self.level > other.level + by:
            return True
        if not self.level >= other.level - TIE > -math.inf:
            return False
        space = self.task.problem.regression.space
        mine, theirs = (aliasing(space, f.task.problem.runs_of(f.design)) for f in (self, other))
        return mine < theirs


class Record:
    """Holds the `best`, and the `task` with all the worst cases that scoring has shown."""

    def __init__(self, task: Task, listener: Listener) -> None:
        self.task, self._listener = task, listener
        self.best: Found | None = None

    @property
    def level(self) -> float:
        """The log information of the best design."""
        return -math.inf if self.best is None else self.best.level

    def offer(self, design: Particles, by: float = TIE) -> bool:
        """Keep a design if it meets the limits and is better `by` so much. Say whether it was."""
        scoring = self.task.scoring
        if scoring.score(design) < self.level - abs(by) or not self._meets_limits(design):
            return False
        sharper = scoring.sharpened(design, thorough=False)
        self.task = self.task.under(sharper.objective)
        if self.best is not None and sharper.objective.has_searched_cases and clock.should_stop():
            return False
        found = Found(self.task, design, sharper.score(design))
        if not found.beats(self.best, by):
            return False
        self.best = found
        if found.level > -math.inf:
            self._listener(sharper.value(found.level))
        return True

    def _meets_limits(self, design: Particles) -> bool:
        if (self.task.excess(design) > MET).any():
            return False
        if self.task.limits is None or not self.task.limits.have_unlisted_cases:
            return True
        if self.best is not None and clock.should_stop():
            return False
        self.task = clock.insist(self.task.with_floors_for, design)
        return not (self.task.excess(design) > MET).any()
