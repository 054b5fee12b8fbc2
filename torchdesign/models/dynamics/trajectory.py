"""A whole solution: integrate to the next event, jump, and start afresh."""

import contextlib
from typing import NamedTuple

import numpy as np

from .equations import IntegrationError
from .events import MAX_EVENTS, Event, Guards, doses, in_blocks
from .integration import Integrator, Tolerances, nudge
from .panels import NODES, Panels, joined
from .system import System

# Events this close, as a share of the horizon, are one. So many in a row mean an endless cycle.
_AT_ONCE, _CYCLING = 1e-13, 20
# The base of a power may fall below zero by this share of its size, as an error of the solver.
_NEGATIVE = 1e-6
# A jump that shrinks by this factor if it is taken a moment later has no limit.
_SINGULAR = 100
# Shares of a stretch at which low states are checked for growth.
_WATCHED = np.linspace(0.01, 0.99, 12)
# Failures in a row from which the solver backs off.
_RETREATS = 6


class Trajectory(NamedTuple):
    """A solution up to `end`, beyond which it may have a `failure`."""

    panels: Panels
    end: float
    #: The times at which it jumps or bends, and those at which an input may peak.
    breaks: np.ndarray
    marks: np.ndarray
    #: The derivatives of the breaks in the factors.
    drifts: np.ndarray
    #: The states that fell too low for relative accuracy, and would then grow back by themselves.
    revived: np.ndarray
    #: Evaluations of the rates that it took.
    calls: int
    failure: IntegrationError | None = None


def integrate(
    system: System, setting: np.ndarray, horizon: float, tolerances: Tolerances, budget: int
) -> Trajectory:
    """Solve from time 0 to the `horizon`, with at most `budget` evaluations of the rates."""
    course = _Course(system, setting, horizon, tolerances, budget)
    due = doses(system, setting, horizon)
    while course.time < horizon or due:
        if course.advance(due[-1].time if due else horizon) and due:
            course.jump(due.pop())
    return course.finished()


class _Course:
    def __init__(
        self,
        system: System,
        setting: np.ndarray,
        horizon: float,
        tolerances: Tolerances,
        budget: int,
    ) -> None:
        self._system, self._setting, self._horizon = system, setting, horizon
        self._tolerances, self._names = tolerances, system.equations.states
        self._integrator = Integrator(system, setting, tolerances, horizon, budget)
        self._guards, self._parts, self._events = (
            Guards(system, setting),
            list[Panels](),
            list[Event](),
        )
        self.time, self._state = 0.0, system.initial(setting)
        self._require_finite("starts")
        self._modes = self._guards.first_modes(self._state, horizon)
        # After an event on the states, the next is sought only this far ahead at first.
        self._reach, self._retreats = horizon, 0
        self._revived = np.zeros(len(self._names), bool)
        self._drifts: dict[float, np.ndarray] = {}

    def _require_finite(self, verb: str) -> None:
        broken, size = np.flatnonzero(~np.isfinite(self._state)), len(self._names)
        if len(broken):
            flaw = "undefined or infinite" if broken[0] < size else "with no finite derivative"
            raise self._failure(f"{self._names[broken[0] % size]} {verb} {flaw}")

    def _failure(self, reason: str) -> IntegrationError:
        return IntegrationError(reason, self.time, self._state[: len(self._names)])

    def advance(self, goal: float) -> bool:
        """Go on to the next switch, and through it; or else to the `goal`, and say so."""
        if goal - self.time <= _AT_ONCE * self._horizon:
            self.time = max(self.time, goal)
            return True
        event = self._guards.next_in_time(self._modes, self.time, goal)
        end = goal if event is None else event.time
        if end - self.time > _AT_ONCE * self._horizon:
            panels, reached = self._stretch(min(end, self.time + self._reach))
            crossing = self._guards.next_on(panels, self._modes, self._errors)
            if (
                crossing is not None
                and self._is_mark(crossing)
                and crossing.time - self.time > 1e-9 * self._horizon
            ):
                # The solver may have stepped over a pulse, but not one at the end of a stretch.
                panels, reached = self._stretch(crossing.time)
                crossing = self._guards.next_on(
                    panels, self._modes, self._errors
                ) or crossing._replace(time=reached)
            if crossing is not None:
                if crossing.time - self.time > 1e-9 * self._horizon:
                    self._reach = max(4 * (crossing.time - self.time), self._reach / 4)
                event, end, panels = crossing, crossing.time, panels.until(crossing.time)
            elif reached < end:
                event, end, self._reach = None, reached, 2 * self._reach
            if len(panels.starts):
                self._check_powers(panels)
                self._find_revivals(panels)
                self._parts.append(panels)
                self._state = panels.values[-1, -1]
        self.time = end
        if event is not None:
            self.jump(event)
        return event is None and end == goal

    def _stretch(self, end: float) -> tuple[Panels, float]:
        """Integrate to `end` or, if the solver fails and that may not be final, nearly to there.

        A guard may cross first. And where a root reaches zero, a fresh start has the finer clock
        that it takes to get through.
        """
        try:
            found, self._retreats = self._integrator(self._state, self._modes, self.time, end), 0
        except IntegrationError as failure:
            may_pass = self._system.follows_states.any() or self._system.bases.result.size
            while may_pass and self._retreats < _RETREATS and failure.time > self.time:
                self._retreats += 1
                end = failure.time - (failure.time - self.time) * 10.0 ** (self._retreats - 7)
                with contextlib.suppress(IntegrationError):
                    return self._integrator(self._state, self._modes, self.time, end), end
            raise
        return found, end

    def _errors(self, states: np.ndarray) -> np.ndarray:
        relative, floors = (part[: len(states)] for part in self._tolerances[:2])
        return relative * np.abs(states) + floors

    def _find_revivals(self, panels: Panels) -> None:
        """The solver damps what lies below its floors, so only the rates can show such growth."""
        size, ends = len(self._names), panels.starts + panels.widths
        chosen = ends.searchsorted(panels.starts[0] + (ends[-1] - panels.starts[0]) * _WATCHED)
        states = panels.values[chosen, -1, :size]
        relative, floors = (part[:size] for part in self._tolerances[:2])
        is_sunk = (states != 0) & (10 * relative * np.abs(states) < floors)
        if (rows := np.flatnonzero(is_sunk.any(1))).size:
            places = np.column_stack([ends[chosen], states])[rows]
            slopes = np.array(
                [self._system.couplings(x, self._setting, self._modes) for x in places]
            )
            among = is_sunk[rows, None] & is_sunk[rows, :, None]
            blocks = np.nan_to_num(slopes.reshape(-1, size, size), posinf=0, neginf=0) * among
            grows = np.linalg.eigvals(blocks).real.max(1) * self._horizon > 1
            self._revived |= is_sunk[rows[grows]].any(0)

    def _check_powers(self, panels: Panels) -> None:
        """A root of a negative number counts as zero in the rates, which only holds near zero."""
        if self._system.bases.result.size:
            times, size = panels.times.ravel(), len(self._names)
            states = panels.values[..., :size].reshape(-1, size)
            bases = in_blocks(self._system.bases, times, states, self._setting, self._modes)
            if (
                wrong := (
                    bases
                    < -_NEGATIVE * np.abs(bases).max(0) - 1e4 * self._tolerances.floors[:size].max()
                ).any(1)
            ).any():
                row = int(wrong.argmax())
                reason = "a rate is undefined, being a root or a power of a negative number"
                raise IntegrationError(reason, times[row], states[row])

    def jump(self, event: Event) -> None:
        """Change the modes, the states and the sensitivities."""
        system = self._system
        self._events.append(event)
        self._retreats = 0
        if len(self._events) > 3 * MAX_EVENTS:
            raise self._failure(f"the rates switch over {MAX_EVENTS:,} times")
        if len(self._events) > _CYCLING + 2 * len(self._modes) and (
            event.time - self._events[-_CYCLING - 2 * len(self._modes)].time < 1e-9 * self._horizon
        ):
            raise self._failure(
                "a rate switches back and forth without end. Make that switch smooth, as with "
                "sigmoid, so that the states can settle"
            )
        where = (event.time, self._state, self._setting, self._modes)
        what = (event.which, event.number, event.share, nudge(self._horizon))
        dosed = system.jump(*where, self._modes, what) if len(system.kinds) else self._state
        modes = self._guards.after(event, self._modes, self._state, dosed)
        if not self._is_mark(event) or (modes != self._modes).sum() > 1:
            self._drifts[event.time] = np.nan_to_num(system.drift(*where, modes, what))
            self._state = system.jump(*where, modes, what)
            later = system.jump(*where, modes, (*what[:3], 1e20 * what[3]))
            if (
                np.abs(self._state)
                > _SINGULAR * (np.abs(later) + self._tolerances.floors / self._tolerances.relative)
            ).any():
                raise IntegrationError(
                    "a rate is infinite at a switch whose time is varied",
                    *where[:1],
                    where[1][: len(self._names)],
                )
            self._require_finite("jumps")
        self._modes = modes

    def _is_mark(self, event: Event) -> bool:
        return event.which < len(self._system.kinds) and self._system.kinds[event.which] == "mark"

    def finished(self) -> Trajectory:
        """Return the solution. One more panel holds the effect of a dose at the very end."""
        if not self._parts or (
            self._events and self._events[-1].time >= self._horizon * (1 - _AT_ONCE)
        ):
            rates = self._system.rates((self.time, 0), self._state, self._setting, self._modes)
            line = self._state + 1e-3 * self._horizon * NODES[:, None] * np.nan_to_num(rates)
            self._parts.append(
                Panels(np.array([self.time]), np.array([1e-3 * self._horizon]), line[None])
            )
        breaks, marks = (
            np.array([*self._drifts]),
            [e.time for e in self._events if self._is_mark(e)],
        )
        drifts = np.reshape([*self._drifts.values()], (len(breaks), len(self._system.drift.result)))
        panels, calls = joined(self._parts), self._integrator.calls
        return Trajectory(
            panels, self._horizon, breaks, np.array(marks), drifts, self._revived, calls
        )
