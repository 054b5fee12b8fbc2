"""The equations of the states and of their sensitivities, compiled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...runtime import clock
from ...runtime.tensors import EPSILON
from .callbacks import Callback
from .equations import Equations, Opaque
from .switches import ELAPSED, Switches
from .symbols import Compiled, Symbol, translator

#: Times at which the guards are evaluated in one call.
SCAN = 256
# Above this many equations, a stiff solver is faster with only the states' block of the Jacobian.
_DENSE = 150


class Hybrid(NamedTuple):
    """`state` starts at `initial`, changes at `rates`, and at an event becomes `jump`."""

    state: Symbol
    initial: Symbol
    rates: Symbol
    jump: Symbol


class Event(NamedTuple):
    """An event takes place where `guard` is zero. The rates then go from `before` to `after`."""

    time: Symbol
    guard: Symbol
    before: Callable[[Symbol], Symbol]
    after: Callable[[Symbol], Symbol]


def with_sensitivities(system: Hybrid, event: Event, inputs: list[Symbol]) -> tuple[Hybrid, Symbol]:
    """Append the derivatives in `inputs`; also return those of the event's time.

    An event whose time depends on an input moves the derivative by that of the time, multiplied by
    the difference between the rates before and after.
    """
    if not inputs:
        return system, ca.SX(0, 1)
    state, initial, rates, jump = system
    varied, slopes = ca.vertcat(*inputs), ca.SX.sym("s", state.numel(), len(inputs))

    def total(expression: Symbol, change: Symbol, explicit: Symbol) -> Symbol:
        return ca.jtimes(expression, state, change) + ca.jacobian(expression, explicit)

    before, after = event.before(rates), ca.substitute(event.after(rates), state, jump)
    speed = total(event.guard, before, event.time)
    delays = ca.if_else(speed != 0, -total(event.guard, slopes, varied) / speed, 0)
    lag = total(jump, before, event.time) - after
    shifts = ca.horzcat(*(ca.if_else(d != 0, lag * d, 0 * state) for d in ca.horzsplit(delays)))
    parts = (
        slopes,
        ca.jacobian(initial, varied),
        total(rates, slopes, varied),
        total(jump, slopes, varied) + shifts,
    )
    joined = (ca.vertcat(old, ca.vec(new)) for old, new in zip(system, parts, strict=True))
    return Hybrid(*joined), delays


class System:
    """Functions of the time t, the solution z, the setting p and the modes m.

    The rates take the time as a pair: the last start, and what has elapsed since. The modes are
    those of the switches, and then for each dose its infusions under way.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, size = equations, len(equations.states)
        rates, doses = equations.rates, equations.doses
        switches = Switches(
            [] if isinstance(rates, Opaque) else rates, equations.time, equations.states
        )
        self.kinds = np.array([switch.kind for switch in switches.found], dtype=str)
        self.follows_states = np.array(
            [switches.follows_states(s.guard) for s in switches.found], bool
        )
        if switches.has_instants:
            clock.warn_once(
                f"a rate tests whether {equations.time} equals a value. An instant changes nothing "
                "in a solution: give an input at one time with Dose"
            )
        t, y, p = ca.SX.sym("t"), ca.SX.sym("y", size), ca.SX.sym("p", len(equations.inputs))
        m = ca.SX.sym("m", len(self.kinds) + len(doses))
        names = [equations.time, *equations.states, *equations.inputs, *switches.found.values()]
        symbols = dict(zip(names, ca.vertcat(t, y, p, m).elements(), strict=False))
        elapsed = symbols[ELAPSED] = ca.SX.sym("elapsed")
        of = translator(symbols)

        self._callback = None
        if isinstance(rates, Opaque):
            self._callback = Callback(rates.function, len(rates.arguments), size)
            f = self._callback(ca.substitute(of(rates.arguments), t, t + elapsed))
        else:
            f = of(switches.rates)
        guards, schedules = of([s.guard for s in switches.found]), [of(dose[1:]) for dose in doses]

        # An event is a guard or a dose, the number of that dose, and the share of its duration.
        which, number, share, nudge = (ca.SX.sym(n) for n in ("which", "number", "share", "nudge"))
        new_modes, jump, conditions = ca.SX.sym("new", m.numel()), ca.SX(y), guards.elements()
        for position, (dose, schedule) in enumerate(
            zip(doses, schedules, strict=True), len(self.kinds)
        ):
            amount, at, duration, every, _ = schedule.elements()
            f[dose.state] += ca.if_else(m[position] != 0, m[position] * amount / duration, 0)
            jump[dose.state] += ca.if_else(ca.logic_and(which == position, share == 0.5), amount, 0)
            conditions.append(t - (at + number * every + share * duration))
        event = Event(
            t,
            sum((ca.if_else(which == k, g, 0) for k, g in enumerate(conditions)), ca.SX(0)),
            lambda rates: ca.substitute(
                rates, ca.vertcat(t, elapsed), ca.vertcat(t * (1 - 4 * EPSILON), -nudge)
            ),
            lambda rates: ca.substitute(
                rates, ca.vertcat(elapsed, m), ca.vertcat(nudge, new_modes)
            ),
        )
        system = Hybrid(y, of(equations.initial), f, jump)
        for varied in (equations.parameters, equations.factors):
            system, delays = with_sensitivities(system, event, [symbols[name] for name in varied])

        z, place = system.state, ca.vertcat(t, y)
        self.size: int = z.numel()
        self.initial = Compiled([p], system.initial)
        self.schedules = Compiled([p], ca.vertcat(ca.SX(0, 1), *schedules))
        self.rates = Compiled([ca.vertcat(t, elapsed), z, p, m], system.rates)
        at_event = [t, z, p, m, new_modes, ca.vertcat(which, number, share, nudge)]
        #: At an event: the new z, and the derivatives of its time in the factors.
        self.jump, self.drift = Compiled(at_event, system.jump), Compiled(at_event, delays)
        self.guards = Compiled([place, p, m], guards)
        #: At `SCAN` rows of a time and states: the guards, and how each responds to the states.
        self.scan = Compiled([place, p, m], guards, SCAN)
        self.guard_slopes = Compiled([place, p, m], ca.jacobian(guards, y))
        self.couplings = Compiled([place, p, m], ca.jacobian(ca.substitute(f, elapsed, 0), y))
        self.bases = Compiled([place, p, m], of(switches.bases), SCAN)
        self._derivative = (
            [ca.vertcat(t, elapsed), z, p, m],
            (system.rates, z) if self.size <= _DENSE else (f, y),
        )

    @functools.cached_property
    def _jacobian(self) -> Compiled:
        arguments, (rates, state) = self._derivative
        return Compiled(arguments, ca.jacobian(rates, state).T)

    @property
    def bandwidth(self) -> int | None:
        """The diagonals on each side that `jacobian` gives, if it does not give all."""
        return None if self.size <= _DENSE else len(self.equations.states) - 1

    def jacobian(self, *arguments: Any) -> np.ndarray:
        """Return the derivative of the rates in z: whole, or in LAPACK's form for bands."""
        flat, size = self._jacobian(*arguments), len(self.equations.states)
        if self.bandwidth is None:
            return flat.reshape(self.size, self.size)
        band, (rows, columns) = np.zeros((2 * size - 1, size)), np.indices((size, size))
        band[rows - columns + size - 1, columns] = flat.reshape(size, size)
        return np.tile(band, self.size // size)

    def take_error(self) -> BaseException | None:
        """Return, once, what a function of rates has raised."""
        if self._callback is None:
            return None
        error, self._callback.derivatives.error = self._callback.derivatives.error, None
        return error
