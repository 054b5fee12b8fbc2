"""How accurately each round of column generation works, and when it has stalled."""

import math
from dataclasses import dataclass

from .iterate import Iterate
from .tuning import TUNING


@dataclass
class Schedule:
    """The interior-point method starts from `barrier`, and weighs the support to `accuracy`."""

    barrier: float = TUNING.barrier_share
    accuracy: float = TUNING.first_accuracy
    #: The gap that a given start is thought to have.
    first_gap: float = 0.1
    #: Rounds in which the dual may have gone in circles.
    cycles: int = 0
    #: Set by the round that moves the support.
    has_moved: bool = False
    _last_gap: float = math.inf
    _least_gap: float = math.inf
    _level: float = -math.inf
    _idle: int = 0
    _wait: int = 0
    _next_wait: int = 0

    @property
    def has_stalled(self) -> bool:
        """Whether neither the gap nor the design has improved for many rounds."""
        return self._idle >= TUNING.patience

    @property
    def may_move(self) -> bool:
        """Whether moving the support is worth another try."""
        return self._wait == 0

    def restart(self, gap: float, target: float) -> None:
        """Prepare for a start that has this `gap`. What was learnt about moves still holds."""
        self.cycles, self._idle, self._level = 0, 0, -math.inf
        self.forget()
        self.aim(gap, target)

    def forget(self) -> None:
        """Measure progress from the next gap."""
        self._last_gap = self._least_gap = math.inf

    def aim(self, gap: float, target: float, least_barrier: float = 0.0) -> None:
        """Prepare for a support that has just had points added at this `gap`."""
        accuracy = min(TUNING.accuracy_share * gap, TUNING.first_accuracy)
        self.accuracy = max(accuracy, target / 2 / (1 + self._idle))
        self.barrier = max(TUNING.barrier_share * min(gap, 1.0), self.accuracy, least_barrier)

    def advance(
        self,
        state: Iterate,
        guide: Iterate,
        gap: float,
        level: float,
        target: float,
        on_lattice: bool,
    ) -> bool:
        """Take note of a round; say whether the next needs new points, and not just better weights."""
        self._pace_moves(gap > TUNING.move_gain * self._least_gap, level <= self._level + target)
        is_large = (
            on_lattice
            and len(state.design.points) > TUNING.first_order_above
            and gap < self._last_gap / 2
        )
        if gap < TUNING.progress * self._least_gap or level > self._level + target:
            self._least_gap, self._level, self._idle = min(gap, self._least_gap), level, 0
        else:
            self._idle += 1
        self._last_gap, self.cycles = gap, self.cycles + (self._idle >= TUNING.cycling)
        leeway, final = TUNING.large_leeway if is_large else TUNING.leeway, target / 2
        if guide is state and gap <= leeway * state.gap() and self.accuracy > final / leeway:
            wanted = max(self.accuracy / 1000, final * state.gap() / gap)
            self.barrier, self.accuracy = self.accuracy / 10, min(wanted, self.accuracy / 2)
            return False
        self.aim(gap, target)
        return True

    def _pace_moves(self, gap_stays: bool, level_stays: bool) -> None:
        """Where the level stays, only the dual is still wrong, and adding points mends that."""
        self._wait = max(self._wait - 1, 0)
        for _ in range(self.has_moved * (gap_stays + 2 * level_stays)):
            self._wait, self._next_wait = self._next_wait, 2 * self._next_wait + 1
        self.has_moved = False
