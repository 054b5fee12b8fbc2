"""Trajectories for any settings: solved once, kept, and read at any times."""

import copy
import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...runtime import clock
from .accuracy import Accuracy
from .equations import Equations, IntegrationError, MisreadRatesError
from .panels import Panels, joined
from .system import System
from .trajectory import Trajectory

# Bytes of the trajectories that are kept, and entries of the panels that are read at once.
_KEPT, _READ = 2**29, 2**21
# Rough nanoseconds for each evaluation of the rates.
_CALL_WORK = 2e3
# One step's tolerance starts at this share of the accuracy asked, and tightens by so much while a
# solution misses that accuracy. Below the last figure, rounding takes over.
_FIRST_SHARE, _TIGHTER, _TIGHTEST = 0.1, 1 / 30, 3e-14
# Trajectories are compared at this many times.
_COMPARED = 257
# Rates are compared with their function in up to so many stretches between breaks, and at as many
# panels of a probe. Other trajectories get one panel, since each costs a tenth of a small solution.
_CHECKED = 32


class Solver:
    """Solves `equations` to a relative error of about `accuracy.tolerance`.

    A case is a setting with its horizon appended. Its trajectory depends on nothing else but the
    `probes`, which are cases that show the sizes and the errors to expect.
    """

    _accuracy: Accuracy
    _system: System | None
    _kept: OrderedDict[tuple[bytes, bool], Trajectory]

    def __init__(self, equations: Equations, accuracy: Accuracy, probes: np.ndarray) -> None:
        self.equations, self._sizes = equations, None
        self.__setstate__({"_accuracy": _tightened(accuracy, _FIRST_SHARE)})
        found = [self._solve(case, self._accuracy) for case in probes]
        self._sizes = np.min([sizes for _, sizes in found], 0)
        case = probes[np.argmax([trajectory.calls for trajectory, _ in found])]
        while self._accuracy.tolerance > _TIGHTEST and self._error(case) > accuracy.tolerance:
            self._accuracy, self._kept = _tightened(self._accuracy, _TIGHTER), OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("equations", "_sizes", "_accuracy")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._system = None
        self._kept = OrderedDict()
        self._bytes, self._lock = 0, threading.RLock()

    @property
    def system(self) -> System:
        """The compiled equations."""
        self._system = self._system or System(self.equations)
        return self._system

    @property
    def has_events(self) -> bool:
        """Whether there are doses or switches."""
        return bool(self.equations.doses) or len(self.system.kinds) > 0

    def emptied(self) -> "Solver":
        """Return this solver without the trajectories that it has kept."""
        twin = copy.copy(self)
        twin._system, twin._lock = self._system, self._lock
        return twin

    def _error(self, case: np.ndarray) -> float:
        """Return a trajectory's error, relative to the peak of each observed entry that matters."""
        ours, check = self.trajectory(case), self.trajectory(case, check=True)
        times = np.linspace(0, min(ours.end, check.end), _COMPARED)
        shape = (_COMPARED, *self.equations.shape[:2], -1)
        first, second = (path.panels.read(times).reshape(shape)[:, 0] for path in (ours, check))
        assert self._sizes is not None
        peaks = np.abs(second).max(0) + 1e3 * self._sizes[0][:, self._accuracy.observed]
        return float((np.abs(first - second) / peaks).max(initial=0))

    def _solve(self, case: np.ndarray, accuracy: Accuracy) -> tuple[Trajectory, np.ndarray]:
        found, sizes = self._integrate(case, accuracy)
        self._check_rates(found, case[:-1])
        return found, sizes

    def _check_rates(self, found: Trajectory, setting: np.ndarray) -> None:
        """Raise if rates that were read from a function differ from it along a trajectory."""
        equations, (starts, widths, _) = self.equations, found.panels
        if equations.differing is None:
            return
        edges = np.unique(np.r_[0, found.breaks, found.end])
        stretches, panels = (edges[:-1] + edges[1:]) / 2, starts + widths / 2
        is_probe = self._sizes is None
        panels = panels[:: 1 + len(panels) // _CHECKED] if is_probe else panels[:1]
        times = np.r_[stretches[:: 1 + len(stretches) // _CHECKED], panels]
        states = found.panels.read(times)[:, : len(equations.states)]
        columns = [times, *states.T, *np.outer(setting, np.ones_like(times))]
        names = [equations.time, *equations.states, *equations.inputs]
        if (wrong := equations.differing(dict(zip(names, columns, strict=True)))).any():
            first = np.where(wrong, times, np.inf).argmin()
            failure = MisreadRatesError(
                "the function of rates gives other values there than when it was read. It must "
                "depend on its arguments alone; or write the rates as text",
                times[first],
                states[first],
            )
            failure.setting = setting
            raise failure

    def _integrate(self, case: np.ndarray, accuracy: Accuracy) -> tuple[Trajectory, np.ndarray]:
        """Solve to the horizon or, for the times that come before it, nearly to a failure."""
        system = self.system
        try:
            return accuracy.solve(system, case[:-1], case[-1], self._sizes)
        except IntegrationError as failure:
            failure.setting = case[:-1]
            if failure.time > 0:
                try:
                    found, sizes = accuracy.solve(
                        system, case[:-1], 0.99 * failure.time, self._sizes
                    )
                    return found._replace(failure=failure), sizes
                except IntegrationError:
                    pass
            raise

    def trajectory(self, case: np.ndarray, check: bool = False) -> Trajectory:
        """Return the observed states of a case. A `check` is solved to another tolerance."""
        key = (case.tobytes(), check)
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
            clock.checkpoint()
            share = _TIGHTER if self._accuracy.tolerance > 10 * _TIGHTEST else 10
            found = self._solve(case, _tightened(self._accuracy, share if check else 1))[0]
            clock.spend(_CALL_WORK * found.calls)
            starts, widths, values = found.panels
            values = values.reshape(*values.shape[:2], -1, len(self.equations.states))
            values = values[..., self._accuracy.observed].reshape(*values.shape[:2], -1)
            found = found._replace(panels=Panels(starts, widths, np.ascontiguousarray(values)))
            self._kept[key], self._bytes = found, self._bytes + values.nbytes
            while self._bytes > _KEPT and len(self._kept) > 1:
                self._bytes -= self._kept.popitem(last=False)[1].panels.values.nbytes
            return found

    def read(
        self, cases: np.ndarray, which: np.ndarray, times: np.ndarray, slopes: bool, check: bool
    ) -> np.ndarray:
        """Return row i at `times[i]` in the case `which[i]`: (n, 1 + slopes, *shape).

        With `slopes`, the derivatives in time come second. Only observed states are there.
        """
        shape = (*self.equations.shape[:2], len(self._accuracy.observed))
        result = np.empty((len(times), 1 + slopes, int(np.prod(shape))))
        order, size = (
            np.argsort(which, kind="stable"),
            max(1, _READ // 16 // max(result.shape[2], 1)),
        )
        for start in range(0, len(times), size):
            rows = order[start : start + size]
            panels = joined(list(self._panels(cases, which[rows], times[rows], check)))
            result[rows] = panels.at(times[rows], slopes)
        return result.reshape(*result.shape[:2], *shape)

    def _panels(
        self, cases: np.ndarray, which: np.ndarray, times: np.ndarray, check: bool
    ) -> Iterator[Panels]:
        ends = [*(np.flatnonzero(np.diff(which)) + 1).tolist(), len(which)]
        for start, end in zip([0, *ends], ends, strict=False):
            found = self.trajectory(cases[which[start]], check)
            if found.failure is not None and times[start:end].max() > found.end:
                raise found.failure
            yield found.panels.around(times[start:end])


def _tightened(accuracy: Accuracy, share: float) -> Accuracy:
    return dataclasses.replace(accuracy, tolerance=max(share * accuracy.tolerance, _TIGHTEST))
