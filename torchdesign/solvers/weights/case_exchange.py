"""Listing the worst cases of a criterion, by turns with rough solves over those listed."""

import math

import numpy as np

from ...bounds.sensitivity import SensitivitySearch
from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from ...runtime.progress import Listener
from .point_generation import PointGeneration
from .schedule import Schedule
from .support_reduction import without_twins
from .tuning import TUNING, Goal


class CaseExchange:
    """Leaves the `problem` with the cases found, and a `start` for the last solve over them."""

    def __init__(
        self, problem: Problem, goal: Goal, start: Particles | None, schedule: Schedule
    ) -> None:
        self.problem, self.start, self._goal, self._schedule = problem, start, goal, schedule
        #: The best design met, after a problem that lists its worst cases; and its level there.
        self.best: tuple[Problem, Particles] | None = None
        self.level = -math.inf
        #: Whether the gap stayed wide, as it does where every design has a worst case of its own.
        self.has_stalled = False
        self._gap, self._idle = math.inf, 0

    def run(self, generator: np.random.Generator, listener: Listener) -> None:
        """Solve roughly and add the answer's worst cases, until few are missed."""
        accuracy, design, goal = TUNING.rough_tolerance, self.start, self._goal
        with clock.interruptible(), clock.within(TUNING.case_time):
            for _ in range(TUNING.case_rounds):
                before, search = self.problem, SensitivitySearch(self.problem, generator)
                solver = PointGeneration(
                    search, Goal(accuracy), design, self._schedule, certifies=False
                )
                solver.run()
                design = without_twins(before, solver.best.design, solver.best.level - accuracy)
                self.problem = before.sharpened(design, thorough=False)
                listed, level = before.score(design), self.problem.score(design)
                self._schedule.first_gap = max(listed - level, accuracy)
                self.start = self.start or design
                if clock.should_stop():
                    return
                if level > self.level:
                    listener(self.problem.value(level))
                    self.start, self.best, self.level = design, (self.problem, design), level
                if max(listed - level, accuracy / 2) <= goal.tolerance / 2:
                    self.start = design
                    return
                self._note(listed - self.level, self.problem.scenarios <= before.scenarios)
                if self.has_stalled:
                    return
                wanted = max(TUNING.case_accuracy * (listed - level), accuracy / 10, goal.tolerance)
                accuracy = min(accuracy, wanted) if listed > level else goal.tolerance

    def _note(self, gap: float, is_full: bool) -> None:
        """Give up on a wide gap that hardly falls, once the list is full or the work is spent."""
        if TUNING.case_progress * self._gap < gap < math.inf and gap > TUNING.rough_gap:
            self._idle += 1
        else:
            self._gap, self._idle = gap, 0
        is_spent = is_full or clock.current().work > self._goal.work
        self.has_stalled = is_spent and self._idle >= TUNING.case_patience
