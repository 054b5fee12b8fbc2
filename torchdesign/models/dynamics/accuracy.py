"""Tolerances that are relative: to each state's own size, in any units, far into its tail.

A solver needs a floor under each error, or it could not start from zero. The floors are read off a
solution, which is then solved again if they were too high.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .equations import IntegrationError
from .integration import Tolerances, nudge
from .panels import Panels
from .system import System
from .trajectory import Trajectory, integrate

# A floor lies this far below a state's peak, unless an observed state falls lower.
_SHALLOW = 1e-3
# A sensitivity counts as at least this share of its state over its parameter. At rest it is noise.
_NATURAL = 1e-3
# Floors may be this many times higher than a solution calls for.
_LEEWAY = 100
# Derivatives in the factors only steer a search, and may have this many times the error.
_STEERING = 100
# Evaluations of the rates in one solution, which take some seconds.
_BUDGET = 500_000
# Guesses at a size that differ by this factor are both worth a try.
_UNLIKE = 1e6
#: The lowest share of its peak down to which any state can be followed, and the least floor.
DEEPEST, _LEAST = 1e-120, 1e-280
_PASSES, _CHECKS = 8, 33


@dataclass(frozen=True)
class Accuracy:
    """Each step may err by `tolerance`, relative to the `observed` states from `earliest` on.

    That holds until they are `deepest` times their peaks. `scales` are those of the factors.
    """

    tolerance: float
    observed: list[int]
    earliest: float
    deepest: float
    scales: np.ndarray

    def solve(
        self, system: System, setting: np.ndarray, horizon: float, sizes: np.ndarray | None
    ) -> tuple[Trajectory, np.ndarray]:
        """Return a solution, and the sizes below which its entries need no relative accuracy.

        The `sizes` of similar solutions save a pass.
        """
        relative = np.full(system.equations.shape, self.tolerance)
        relative[1:] = min(_STEERING * self.tolerance, 1e-4)
        best, budget, guesses = None, _BUDGET, self._guesses(system, setting, horizon)
        coupling = _SHALLOW * relative * self._natural(system, setting, np.ones(relative.shape[2]))
        coupling[0, 0] = 0
        for _ in range(_PASSES):
            sizes = next(guesses) if sizes is None else sizes
            tolerances = Tolerances(
                relative.ravel(),
                (relative * sizes).ravel(),
                coupling.reshape(-1, relative.shape[2]),
                self.earliest,
            )
            try:
                found = integrate(system, setting, horizon, tolerances, budget)
            except IntegrationError:
                # Rounding in the rates can make low floors impossible to keep.
                if best is not None:
                    break
                if (sizes := next(guesses, None)) is None:
                    raise
                continue
            wanted, is_deep = self._wanted(system, setting, found, sizes)
            best, budget = (found, sizes, tolerances), 20 * found.calls + _BUDGET // 20
            if (sizes <= _LEEWAY * wanted).all():
                sizes = wanted
                break
            sizes = np.minimum(sizes, wanted)
        assert best is not None
        found, used, tolerances = best
        if is_deep or sizes is not wanted:
            # What lies below the floors is noise, whose logarithm would pass for a result.
            found.panels.values[np.abs(found.panels.values) < _LEEWAY * tolerances.floors] = 0
        return found, wanted if sizes is wanted else used

    def _natural(self, system: System, setting: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the sizes that the units of these `states` give their derivatives."""
        equations = system.equations
        values = np.abs(setting[[equations.inputs.index(name) for name in equations.parameters]])
        per_parameter = np.append(1, 1 / np.where(values > 0, values, np.inf))
        return np.append(1, 1 / self.scales)[:, None, None] * per_parameter[:, None] * states

    def _guesses(self, system: System, setting: np.ndarray, horizon: float) -> Iterator[np.ndarray]:
        """Yield sizes from the initial states, rates and doses: the least, and then the most."""
        equations = system.equations
        start, size = system.initial(setting), len(equations.states)
        modes = np.zeros(len(system.kinds) + len(equations.doses))
        rates = system.rates((0.0, nudge(horizon)), start, setting, modes)[:size]
        amounts = system.schedules(setting)[::5]
        hints = np.abs(np.r_[start[:size], horizon * rates, amounts])
        hints = hints[(hints > 0) & (hints < np.inf)]
        least, most = (hints.min(), hints.max()) if len(hints) else (1.0, 1.0)
        for hint in [least] if most < _UNLIKE * least else [max(least, most / _UNLIKE**2), most]:
            natural = self._natural(system, setting, np.full(size, hint))
            yield (sizes := _SHALLOW * np.where(natural > 0, natural, hint))
        # A state that has died back into the noise can come back with the wrong sign.
        yield np.maximum(DEEPEST * sizes, _LEAST)

    def _wanted(
        self, system: System, setting: np.ndarray, found: Trajectory, used: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Return the sizes that a solution calls for; also say if it falls below the deepest."""
        shape, (starts, widths, values) = system.equations.shape, found.panels
        peaks = np.abs(values).max((0, 1)).reshape(shape)
        scales = np.maximum(peaks, _NATURAL * self._natural(system, setting, peaks[0, 0]))
        # Troughs lie just before the doses.
        times = np.append(
            np.linspace(min(self.earliest, found.end), found.end, _CHECKS),
            found.breaks * (1 - 1e-9),
        )
        seen = np.abs(
            Panels(starts, widths, values[..., : shape[2]]).read(times[times >= times[0]])
        )
        lowest = np.where(seen > 0, seen, peaks[0, 0]).min(0)
        depths = np.maximum(lowest, 1e-300) / np.maximum(peaks[0, 0], 1e-300)
        # A state that has sunk into the noise may lie far below it.
        depths = np.where(lowest < _LEEWAY * self.tolerance * used[0, 0], depths**2, depths)
        needed = depths[self.observed].min(initial=1)
        depths = np.maximum(depths, max(needed, self.deepest))
        depths = np.where(found.revived, DEEPEST, np.minimum(_SHALLOW, depths / 10))
        wanted = np.where(scales > 0, np.maximum(scales * depths, _LEAST), used)
        return wanted, needed < self.deepest and not found.revived.any()
