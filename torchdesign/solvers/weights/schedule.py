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
    #: Set by the round that moves the support.
    has_moved: bool = False
    #: Whether the last round kept its points, and asked only for more accurate weights.
    has_tightened: bool = False
    #: Below this gap a thorough search checks the quick ones, though the target is still far.
    check_below: float = 0.0
    #: Rounds in which the dual may have gone in circles.
    cycles: int = 0
    _gaps: tuple[float, float] = (math.inf, math.inf)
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
        self._gaps, self._least_gap = (math.inf, math.inf), math.inf

    def aim(self, gap: float, target: float, least_barrier: float = 0.0) -> None:
        """Prepare for a support that has just had points added at this `gap`."""
        accuracy = min(TUNING.accuracy_share * gap, TUNING.first_accuracy)
        self.accuracy = max(accuracy, target / 2 / (1 + self._idle))
        self.has_tightened = False
        self.barrier = max(TUNING.barrier_share * min(gap, 1.0), self.accuracy, least_barrier)

    def note(self, gap: float, level: float, target: float) -> None:
        """Take note of a round that ended with this gap, and this level of the best design."""
        has_risen = level > self._level + target
        self._pace_moves(gap > TUNING.move_gain * self._least_gap, not has_risen)
        self._gaps = (self._gaps[1], gap)
        if has_risen or gap < TUNING.progress * self._least_gap:
            self._least_gap, self._level, self._idle = min(gap, self._least_gap), level, 0
        else:
            self._idle += 1
        if self._idle >= TUNING.cycling:
            if self.cycles == 0:
                # A good dual that was lost with its points is no measure of the way back.
                self._least_gap, self._idle = gap, 0
            self.cycles += 1

    def tighten(self, state: Iterate, gap: float, target: float, is_patient: bool) -> bool:
        """Ask for more accurate weights and say so, if their error is what keeps the `gap` open.

        A large support gets more leeway if it `is_patient`: unless its points need to move.
        """
        is_large = is_patient and len(state.design.points) > TUNING.first_order_above
        leeway = TUNING.large_leeway if is_large and gap < self._gaps[0] / 2 else TUNING.leeway
        if gap > leeway * state.gap() or self.accuracy <= target / 2 / leeway:
            return False
        wanted = target / 2 * state.gap() / gap
        self.barrier, self.accuracy = self.accuracy / 10, min(wanted, self.accuracy / 2)
        self.has_tightened = True
        return True

    def plan_check(self, quick: float, thorough: float) -> None:
        """Given the gaps that both searches found, check again if the quick one missed much."""
        missed = thorough > max(TUNING.leeway * quick, TUNING.rough_gap**2)
        self.check_below = TUNING.rough_gap * thorough * missed

    def _pace_moves(self, gap_stays: bool, level_stays: bool) -> None:
        """Where the level stays, only the dual is still wrong, and adding points mends that."""
        self._wait = max(self._wait - 1, 0)
        for _ in range(self.has_moved * (gap_stays + 2 * level_stays)):
            self._wait, self._next_wait = self._next_wait, 2 * self._next_wait + 1
        self.has_moved = False
