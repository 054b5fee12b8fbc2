"""When doses are given, and when a guard crosses a limit of its mode."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .equations import IntegrationError
from .panels import Panels
from .system import SCAN, System

#: The solver starts afresh at each event, at a cost of about a millisecond.
MAX_EVENTS = 10_000
# An infusion shorter than this share of the horizon is a bolus: rounding would spoil its amount.
_INSTANT = 1e-7
# Guards are scanned at these shares of the time that is left, and each crossing so often again.
_AHEAD = np.sort(
    np.r_[0, np.geomspace(1e-13, 0.7, SCAN // 3), np.linspace(0, 1, SCAN - SCAN // 3)[1:]]
)
_ACROSS, _ZOOMS = np.linspace(0, 1, SCAN), 2
# A guard on the states counts as crossed once it is beyond this many times their errors.
_HYSTERESIS = 100


class Event(NamedTuple):
    """A change of the mode at position `which` by `step`.

    For a dose, `number` counts from 0, and `share` is 0 at the start of an infusion, 1 at its end,
    and a half for a bolus.
    """

    time: float
    which: int
    step: float
    number: int = 0
    share: float = 0.0


def doses(system: System, setting: np.ndarray, horizon: float) -> list[Event]:
    """Return the events of all doses up to the `horizon`, latest first."""
    events, equations = [], system.equations
    for position, row in enumerate(system.schedules(setting).reshape(-1, 5).tolist()):
        (amount, at, duration, every, count), which = row, len(system.kinds) + position
        for name, value, is_sound, rule in (
            ("amount", amount, math.isfinite(amount), "finite"),
            ("at", at, at >= 0, "0 or more"),
            ("duration", duration, 0 <= duration < math.inf, "0 or more"),
            (
                "count",
                count,
                count == math.inf or (count >= 0 and count % 1 == 0),
                "a whole number",
            ),
            ("every", every, count <= 1 or 0 < every < math.inf, "positive"),
        ):
            if not is_sound:
                state = equations.states[equations.doses[position].state]
                raise IntegrationError(
                    f"the dose into {state} has {name} = {value:.6g}, which must be {rule}"
                )
        count = min(count, max(horizon - at, 0) // every + 2) if count > 1 else count
        if count > MAX_EVENTS:
            raise IntegrationError(f"there are over {MAX_EVENTS:,} doses")
        steps = [(0.5, 0)] if duration < _INSTANT * horizon else [(0.0, 1), (1.0, -1)]
        events += [
            Event(at + number * every + share * duration, which, step, number, share)
            for number in range(int(count))
            for share, step in steps
        ]
    due = [e._replace(time=min(e.time, horizon)) for e in events if e.time <= horizon * (1 + 1e-13)]
    return sorted(due, key=lambda event: event.time)[::-1]


class Guards:
    """Keeps the modes of the switches true to their guards, at one `setting`."""

    def __init__(self, system: System, setting: np.ndarray) -> None:
        self._system, self._setting, self._count = system, setting, len(system.kinds)
        self._is_floor, self._size = system.kinds == "floor", len(system.equations.states)

    def _values(self, time: float, state: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self._system.guards(np.r_[time, state[: self._size]], self._setting, modes)

    def _mode(self, position: int, value: float) -> float:
        kind = self._system.kinds[position]
        return np.floor(value) if kind == "floor" else value > 0 or (value == 0 and kind == ">=")

    def first_modes(self, state: np.ndarray, horizon: float) -> np.ndarray:
        """Return the modes just before time 0, so that a switch at 0 is an event like any other."""
        modes = np.zeros(self._count + len(self._system.equations.doses))
        for position, kind in enumerate(self._system.kinds):
            time = 1e-13 * horizon * (1 if kind == "mark" else -1)
            values = [self._values(t, state, modes)[position] for t in (time, abs(time))]
            modes[position] = self._mode(position, np.nan_to_num(values[int(np.isnan(values[0]))]))
        return modes

    def after(
        self, event: Event, modes: np.ndarray, old: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        """Return the modes once the state has gone from `old` to `new`, with all that follows."""
        changed = modes.copy()
        changed[event.which] += event.step
        if self._count:
            before, values = (
                self._values(event.time, old, modes),
                self._values(event.time, new, changed),
            )
        for position in range(self._count):
            if values[position] != before[position] and not np.isnan(values[position]):
                mode = self._mode(position, values[position])
                if mode != changed[position]:
                    changed[position] = mode
                    values = self._values(event.time, new, changed)
        return changed

    def next_in_time(self, modes: np.ndarray, start: float, end: float) -> Event | None:
        """Return the first crossing of a guard that does not need the states."""
        chosen = ~self._system.follows_states
        if not chosen.any():
            return None
        slack, found = np.where(chosen, 0, np.inf), None
        # A guard may cross twice between two times of a scan, around a marked turning point.
        while True:
            times = start + (end - start) * _AHEAD
            times[1:] = np.maximum(times[1:], start * (1 + 1e-14))
            event = self._first(modes, times, lambda t: np.zeros((len(t), self._size)), slack)
            if event is None or "mark" not in self._system.kinds:
                return event or found
            found, end, slack[event.which] = event, event.time, np.inf

    def next_on(
        self, panels: Panels, modes: np.ndarray, errors: Callable[[np.ndarray], np.ndarray]
    ) -> Event | None:
        """Return the first crossing of a guard on the states, which have these `errors`."""
        chosen, states = (
            self._system.follows_states,
            panels._replace(values=panels.values[..., : self._size]),
        )
        if not chosen.any():
            return None
        (times, sampled), first = states.sampled(), states.values[0, 0]
        slopes = self._system.guard_slopes(np.r_[times[0], first], self._setting, modes)
        noise = errors(first) @ np.nan_to_num(np.abs(slopes.reshape(self._size, -1)), posinf=0)
        # An event leaves its guard at zero only up to rounding.
        left = np.maximum(self._excess(self._values(times[0], first, modes), modes)[0], 0)
        slack = _HYSTERESIS * noise + 2 * np.nan_to_num(np.minimum(left, 1e6 * noise))
        return self._first(modes, times, states.read, np.where(chosen, slack, np.inf), sampled)

    def _excess(self, values: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far the guards are beyond their limits, and whether that is upward."""
        own = modes[: self._count]
        above = values - np.where(self._is_floor, own + 1, np.where(own == 0, 0, np.inf))
        below = np.where(self._is_floor, own, np.where(own == 0, -np.inf, 0)) - values
        return np.fmax(above, below), above > below

    def _scan(
        self, times: np.ndarray, states: np.ndarray, modes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values = in_blocks(self._system.scan, times, states, self._setting, modes)
        with np.errstate(invalid="ignore"):
            return self._excess(values, modes)

    def _first(
        self,
        modes: np.ndarray,
        times: np.ndarray,
        states: Callable[[np.ndarray], np.ndarray],
        slack: np.ndarray,
        sampled: np.ndarray | None = None,
    ) -> Event | None:
        excess, upward = self._scan(times, states(times) if sampled is None else sampled, modes)
        crossed = excess[1:] > slack
        if not crossed.any():
            return None
        row, events = int(crossed.any(1).argmax()) + 1, []
        for position in np.flatnonzero(crossed[row - 1]):
            grid, column = times[: row + 1], excess[: row + 1, position]
            for zoom in range(_ZOOMS + 1):
                inside = np.flatnonzero(~(column[:-1] > 0))
                last = inside[-1] if len(inside) else 0
                (low, high), (near, far) = grid[last : last + 2], column[last : last + 2]
                if zoom == _ZOOMS or not len(inside):
                    break
                grid = low + (high - low) * _ACROSS
                column = self._scan(grid, states(grid), modes)[0][:, position]
            share = near / (near - far) if -np.inf < near < 0 < far else float(np.isnan(near))
            step = 1 if upward[row, position] else -1
            time = low + (high - low) * share
            if near < 0:
                # Of the numbers around the root, take the first that is not on the old side.
                around = np.clip(time + np.spacing(time) * np.arange(-8, 9), low, high)
                beyond = self._scan(around, states(around), modes)[0][:, position] >= 0
                time = around[beyond.argmax()] if beyond.any() else time
            events.append(Event(time, int(position), step))
        return min(events)


def in_blocks(
    function: Callable[..., np.ndarray], times: np.ndarray, states: np.ndarray, *shared: np.ndarray
) -> np.ndarray:
    """Return the (n, c) results of a function that takes `SCAN` rows of a time and states."""
    rows = np.zeros((-(-len(times) // SCAN) * SCAN, 1 + states.shape[1]))
    rows[: len(times), 0], rows[: len(times), 1:] = times, states
    blocks = [function(block, *shared) for block in rows.reshape(len(rows) // SCAN, -1)]
    return np.concatenate(blocks).reshape(len(rows), -1)[: len(times)]
