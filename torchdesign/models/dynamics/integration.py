"""One smooth stretch of a solution, by LSODA, which changes its method where a system is stiff."""

import contextlib
import threading
from typing import NamedTuple

import numpy as np
import scipy
from scipy.integrate import ODEintWarning, odeint

from ...runtime.tensors import EPSILON
from ...runtime.thread_warnings import silenced
from .equations import IntegrationError, Opaque
from .panels import DEGREE, NODES, TAIL, Panels
from .system import System

# Transients begin where a stretch does, so its first panels are narrow.
_FIRST_EDGES = np.r_[0, 2.0 ** np.arange(-10, -3), np.arange(2, 17) / 16]
# A panel's highest coefficients may be this many times the solver's tolerance. The error of the
# polynomial is some hundred times less than they are.
_ROUGH = 30
# Panels are split in so many rounds at most, and into so many in all.
_ROUNDS, _MAX_PANELS = 7, 2**14
# The solver is stuck if so many evaluations advance the time by less than this share, or if it
# takes so many steps between two nodes.
_PATIENCE, _STUCK, _MAX_STEPS = 1024, 1e-12, 50_000
# Evaluations after which the floors follow the states, and the share of a stretch that is tiny.
_REFLOOR, _TINY_STEP = 16, 1e-70
# A function that cannot be read is tried at so many times at least.
_BLIND_STEPS = 200
# A state that has grown by this factor since its start, when the solver fails, is to blame.
_EXPLODED = 1e6
# Before scipy 1.17, LSODA keeps its state in global variables, so threads must take turns.
_LSODA_TURN = (
    threading.RLock()
    if np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
    else contextlib.nullcontext()
)


class Tolerances(NamedTuple):
    """For each entry of the solution, the error allowed in one step: a share, and a floor."""

    relative: np.ndarray
    floors: np.ndarray
    #: A derivative's floor is at least this times its state, below which the rates are rounding.
    coupling: np.ndarray
    #: The first time that is sampled, from which on the accuracy is relative.
    earliest: float

    def floors_at(self, sizes: np.ndarray) -> np.ndarray:
        """Return the floors where the solution's entries have these (..., z) `sizes`."""
        states = sizes[..., None, : self.coupling.shape[1]]
        return np.maximum(self.floors, (self.coupling * states).reshape(sizes.shape))


def nudge(horizon: float) -> float:
    """Return a step that clears a singularity at an event."""
    return 1e-40 * horizon


class Integrator:
    """Integrates at one `setting`, until it has evaluated the rates `budget` times."""

    def __init__(
        self,
        system: System,
        setting: np.ndarray,
        tolerances: Tolerances,
        horizon: float,
        budget: int,
    ) -> None:
        self._system, self._setting, self._tolerances = system, setting, tolerances
        self._horizon, self._budget, self.calls = horizon, budget, 0
        rates = system.equations.rates
        is_blind = isinstance(rates, Opaque) and system.equations.time in rates.arguments
        self._longest = horizon / _BLIND_STEPS * is_blind

    def __call__(self, state: np.ndarray, modes: np.ndarray, start: float, end: float) -> Panels:
        """Return the solution from `state` at `start`, on panels that are fine enough."""
        edges, wait = (end - start) * _FIRST_EDGES, self._tolerances.earliest - start
        if 0 < wait < edges[1]:
            halvings = min(np.ceil(np.log2(edges[1] / wait)), 100)
            edges = np.r_[0, edges[1] * 2.0 ** np.arange(-halvings, 0), edges[1:]]
        for count in range(1, _ROUNDS + 1):
            widths = np.diff(edges)
            times = np.append(0, edges[:-1, None] + widths[:, None] * NODES[1:])
            path = self._solve(state, modes, start, times)
            values = path[DEGREE * np.arange(len(widths))[:, None] + np.arange(DEGREE + 1)]
            roughness = self._roughness(values) * (widths > 1e3 * EPSILON * (start + edges[1:]))
            if count == _ROUNDS or roughness.max() <= 1 or len(edges) > _MAX_PANELS:
                break
            edges = _split(edges, roughness)
        return Panels(start + edges[:-1], widths, values)

    def _roughness(self, values: np.ndarray) -> np.ndarray:
        """Return each panel's error, as a multiple of what is allowed."""
        sizes = np.abs(values).max(1)
        # A fractional power of time looks the same at every scale, so its start gets leeway.
        sizes[0] = sizes[:4].max(0)
        allowed = _ROUGH * (self._tolerances.relative * sizes + self._tolerances.floors_at(sizes))
        return (np.abs(TAIL @ values).sum(1) / allowed).max(1)

    def _solve(
        self,
        state: np.ndarray,
        modes: np.ndarray,
        start: float,
        times: np.ndarray,
        watch: bool = False,
    ) -> np.ndarray:
        """Return the solution at `times` after `start`. A failure is run again under `watch`.

        That run begins with a tiny step, which a rate with an infinite slope needs.
        """
        system, compiled = self._system, self._system.rates
        now, current, setting, held = compiled.arguments
        setting[:], held[:], run, result = self._setting, modes, compiled.run, compiled.result
        now[0], floors = start, self._tolerances.floors_at(np.abs(state))
        first, last = nudge(self._horizon), times[-1] - 4 * EPSILON * (start + times[-1])
        began, sound, checked = self.calls, (start, state), -1.0

        def rates(z: np.ndarray, time: float) -> np.ndarray:
            nonlocal sound, checked
            calls = self.calls = self.calls + 1
            now[1] = first + time if first + time < last else last
            current[...] = z
            run()
            if calls % _REFLOOR and not watch:
                return result
            # LSODA reads this array afresh before every step.
            if calls % _REFLOOR == 0:
                floors[:] = self._tolerances.floors_at(np.abs(z))
            if self.calls % _PATIENCE == 0 and np.isfinite(result).all():
                if self.calls > self._budget:
                    raise self._failure(start + time, z, state, "it takes too many steps")
                if abs(time - checked) < _STUCK * time:
                    raise self._failure(start + time, z, state, "its steps shrink to nothing")
                checked = time
            if watch and not np.isfinite(result).all():
                raise self._failure(start + time, z if np.isfinite(z).all() else sound[1], state)
            if watch:
                sound = (start + time, z.copy())
            return result

        with _LSODA_TURN, silenced(ODEintWarning, UserWarning):
            path, report = odeint(
                rates,
                state,
                times,
                Dfun=lambda z, time: system.jacobian(
                    (start, min(first + time, last)), z, self._setting, modes
                ),
                ml=system.bandwidth,
                mu=system.bandwidth,
                rtol=self._tolerances.relative,
                atol=floors,
                h0=_TINY_STEP * times[-1] * watch,
                tcrit=times[-1:],
                hmax=self._longest,
                mxstep=_MAX_STEPS,
                full_output=True,
            )
        if isinstance(error := system.take_error(), KeyboardInterrupt):
            raise error
        if report["message"] == "Integration successful." and np.isfinite(path.sum()):
            return path
        if watch:
            raise self._failure(*sound, state, "its steps shrink to nothing")
        self.calls = began
        return self._solve(state, modes, start, times, watch=True)

    def _growth(self, z: np.ndarray, initial: np.ndarray) -> np.ndarray:
        usual = np.abs(initial) + self._tolerances.floors / self._tolerances.relative
        size = len(self._system.equations.states)
        return np.abs(z[:size]) / usual[:size].max()

    def _failure(
        self, time: float, z: np.ndarray, initial: np.ndarray, reason: str = ""
    ) -> IntegrationError:
        """Blame a state that has exploded, or the first rate that is undefined."""
        names, error = self._system.equations.states, self._system.take_error()
        states = z[: len(names)].copy()
        rates = self._system.rates.result[: len(names)]
        with np.errstate(all="ignore"):
            growth = self._growth(z, initial)
            is_runaway = (
                np.abs(states).max() > 1e150
                or not (np.abs(rates / states) * time < _EXPLODED)[growth.argmax()]
            )
        broken = np.flatnonzero(~np.isfinite(self._system.rates.result))
        if isinstance(error, KeyboardInterrupt):
            raise error
        if error is not None:
            reason = f"the function of rates fails ({error})"
        elif growth.max() > _EXPLODED and is_runaway:
            reason = f"{names[growth.argmax()]} blows up"
        elif len(broken):
            flaw = (
                "is undefined or infinite" if broken[0] < len(names) else "has no finite derivative"
            )
            reason = f"the rate of {names[broken[0] % len(names)]} {flaw}"
        return IntegrationError(reason, time, states)


def _split(edges: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Cut each rough panel into as many parts as its error calls for."""
    new = [edges, edges[1] * 2.0 ** np.arange(-12, 0) if roughness[0] > 1 else edges[:0]]
    for index in np.flatnonzero(roughness[1:] > 1) + 1:
        parts = min(int(1.3 * roughness[index] ** (1 / (DEGREE - 2))) + 1, 8)
        new.append(np.linspace(edges[index], edges[index + 1], parts + 1)[1:-1])
    return np.sort(np.concatenate(new))
