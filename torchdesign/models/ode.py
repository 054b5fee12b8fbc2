"""Models whose mean solves an ordinary differential equation."""

import importlib.util
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import DesignError, ModelError, unknown_name
from ..expressions.derivatives import derivative
from ..expressions.expression import Expression
from ..expressions.factors import Factors
from ..expressions.operations import Node
from ..expressions.trees import variables
from ..runtime.tensors import as_number
from ..spaces.base import Space, check_space
from ..tables.labelled import as_labelled
from . import means
from .base import Model
from .dose import Dose
from .dynamics.equations import Dosing, Equations, IntegrationError, MisreadRatesError, Opaque
from .mean_model import MeanModel
from .ode_rates import RateCheck, RateFunction

if TYPE_CHECKING:
    from .ode_mean import OdeMean

# Reading a kept trajectory costs a few times what a formula does. Solving a new one costs as much
# as so many entries of a formula, and a finite space of so many points may need too many to keep.
_READ_COST, _SOLVE_COST, _MANY = 4, 2**15, 1000
# Accuracy stays relative until a state has fallen to this share of its peak, unless a logarithm or
# a variance magnifies its tail.
_DEEP = 1e-40
# Points of the space that show the sizes of the states: corners, and others.
_PROBES = 4


class ODE(MeanModel):
    """States that start at `initial` at time 0 and change at `rates`, sampled at the factor `time`.

    `rates` maps each state to an expression in states, parameters, factors and time; or it is a
    function that takes those by name and returns the rates in the order of `initial`. `initial`
    maps each state to a number or an expression. `doses` is a `Dose`, or a list of them. `observe`
    gives the responses: an expression, a list of them, or a mapping from their names to them; by
    default every state. `rtol` is the relative accuracy of the states and of their derivatives.
    Needs the `ode` extra.

    `parameters` maps each name to its guessed value, and `space` names the factors. `family`,
    `variance` and `covariance` are as for `Nonlinear`. It maps (n, d) points to (n, m), or to (n,
    r, m) for r responses.

    >>> hours = td.Box({"t": (0, 12)})
    >>> decay = td.ODE({"c": "-k*c"}, {"c": 1}, {"k": 0.5}, hours)
    >>> round(td.optimal_design(decay, hours).design.points.item(), 3)
    2.0
    """

    _mean: "OdeMean"
    _in_levels: "OdeMean | None"
    _levels_drive: bool

    def __init__(
        self,
        rates: Mapping[str, str] | Callable[..., Any],
        initial: Mapping[str, float | str],
        parameters: Mapping[str, float],
        space: Space,
        *,
        time: str = "t",
        observe: str | Sequence[str] | Mapping[str, str] | None = None,
        family: str = "gaussian",
        variance: Any = None,
        covariance: Any = None,
        rtol: float = 1e-9,
        doses: Dose | Sequence[Dose] = (),
    ) -> None:
        initial, rates = as_labelled(initial) or {}, as_labelled(rates) or rates
        if not initial:
            raise ModelError("initial must map each state to its value at time 0")
        responses, observed = _read_responses(observe, list(initial))
        super().__init__(
            *means.read_parameters(parameters), family, variance, covariance, responses
        )
        if not callable(rates) and (not isinstance(rates, Mapping) or set(rates) != set(initial)):
            raise ModelError(f"rates must have one entry for each of the states {list(initial)}")
        self.rates, self.initial, self.time, self.observe = rates, dict(initial), time, observed
        self.doses = _read_doses(doses, list(initial))
        self.rtol = self.rounding_error = as_number(rtol, "rtol")
        if not 1e-13 <= self.rtol <= 1e-3:
            raise ModelError(f"rtol must lie between 1e-13 and 1e-3, not {rtol}")
        if importlib.util.find_spec("casadi") is None:
            raise DesignError(
                "ODE needs CasADi: install the 'ode' extra, as in pip install '.[ode]'"
            )
        self._read(check_space(space), space.factors)
        if isinstance(self._mean.solver.equations.rates, Opaque):
            # Each check takes a solution for every parameter, so the points share one setting.
            points = space.sample(1).repeat(4, 1)
            points[:, space.factors.index(time)] = space.sample(4)[:, space.factors.index(time)]
            self._check_parameters(points)

    def on_space(self, space: Space) -> Model:
        twin = self._copy()
        if space is self._space and self.nominal.tolist() == self._calibrated:
            # A solve counts its work, which trajectories from earlier calls must not change.
            twin._mean = self._mean.changed(solver=self._mean.solver.emptied())
        else:
            twin._read(space, space.factors)
        twin._mean.follows_breaks = twin.has_breaks
        twin._check_functions(space)
        return twin

    def forward(self, points: Tensor) -> Tensor:
        assert self.factors is not None
        if (
            getattr(points, "requires_grad", False)
            and self._levels_drive
            and torch.is_grad_enabled()
        ):
            # Solvers never move a factor that has levels, and do not pay for its derivatives.
            twin = self._copy()
            twin._mean = self._in_levels = self._in_levels or self._solved(
                self._space, every_factor=True
            )
            return super(ODE, twin).forward(points)
        return super().forward(points)

    def second_opinion(self) -> Model:
        twin = self._copy()
        twin._mean = self._mean.changed(is_check=True)
        return twin

    def beside_breaks(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        if not self.has_breaks:
            return super().beside_breaks(points, values)
        return self._mean.beside_events(points, self.nominal[None] if values is None else values)

    def remarks(self, points: Tensor) -> list[str]:
        sides = self._mean.sides(points, self.nominal[None])
        shown = [(f"{self.time} = {time:.6g}", is_before) for time, is_before in sides]
        notes = []
        for time in dict.fromkeys(time for time, _ in shown):
            if (time, True) in shown and (time, False) in shown:
                notes.append(
                    f"There are samples on both sides of the dose or switch at {time}: the earlier "
                    "is to be taken just before it, and the later just after it."
                )
            else:
                side = "before" if (time, True) in shown else "after"
                notes.append(
                    f"The sample at {time} is to be taken just {side} the dose or switch at that "
                    "time."
                )
        return notes

    def _make_mean(self, space: Space | None, factors: Factors) -> means.Mean:
        assert space is not None
        if space.low[factors.index(self.time)] < 0:
            raise ModelError(f"the states start at time 0, so {self.time} cannot be negative")
        mean = self._solved(space)
        self._space, self._calibrated = space, self.nominal.tolist()
        self._in_levels = None
        equations = mean.solver.equations
        driving = [name for name in equations.inputs if name in factors.names]
        self._levels_drive = bool({*driving} - {*equations.factors, *factors.labels})
        self.has_breaks = mean.solver.has_events
        self.dear_columns = tuple(map(factors.index, equations.factors))
        is_varied = equations.factors or (driving and (space.size or 0) > _MANY)
        width = len(self.nominal) * len(self.observe)
        self.relative_cost = max(_READ_COST, _SOLVE_COST // width * bool(is_varied))
        return mean

    def _solved(self, space: Space, every_factor: bool = False, trace: bool = True) -> "OdeMean":
        from .dynamics.accuracy import DEEPEST, Accuracy
        from .dynamics.solver import Solver
        from .ode_mean import Cases, OdeMean, explained

        factors, column, states = space.factors, space.factors.index(self.time), list(self.initial)
        nominal = dict(zip(self.parameter_names, self.nominal.tolist(), strict=True))
        known = [*factors.names, *nominal, *states]
        if len(set(known)) < len(known):
            twice = next(name for name in known if known.count(name) > 1)
            raise ModelError(f"{twice!r} names more than one of the factors, parameters and states")
        points = _probes(space, column)
        equations = self._equations(space, points, every_factor, trace)
        points = points[1:3] if isinstance(equations.rates, Opaque) else points
        responses = [Expression(text, known, factors).tree for text in self.observe]
        observed = [state for state in states if any(state in variables(r) for r in responses)]
        slopes = [derivative(response, state) for response in responses for state in observed]
        is_plain = all(variables(slope).isdisjoint(states) for slope in slopes) and (
            self.family in ("gaussian", "normal") and self._variance_source[0] is None
        )
        accuracy = Accuracy(
            self.rtol,
            [states.index(state) for state in observed],
            float(space.low[column]),
            _DEEP if is_plain else DEEPEST,
            space.scale[[factors.index(name) for name in equations.factors]].numpy(),
        )
        cases = Cases(space, self.parameter_names, equations.inputs, self.time)
        try:
            solver = Solver(equations, accuracy, cases(points, self.nominal[None])[0])
        except MisreadRatesError:
            return self._solved(space, every_factor, trace=False)
        except IntegrationError as failure:
            raise explained(failure, equations, factors, nominal) from None
        mean = OdeMean(solver, cases, responses, observed, factors, nominal)
        mean.with_jacobian(points, self.nominal[None].to(points))
        return mean

    def _equations(
        self, space: Space, points: Tensor, every_factor: bool, trace: bool
    ) -> Equations:
        factors, names, states = space.factors, self.parameter_names, tuple(self.initial)
        given = [*factors.names, *names]

        def tree(value: Any, what: str, known: Sequence[str] = given) -> Node:
            if not isinstance(value, str):
                return as_number(value, what)
            found = Expression(value, known, factors).tree
            if known is given and self.time in variables(found):
                raise ModelError(f"{what} cannot depend on the sampling time, {self.time}")
            return found

        initial = [tree(value, "an initial state") for value in self.initial.values()]
        doses = [
            Dosing(
                states.index(dose.state),
                tree(dose.amount, "a dose's amount"),
                tree(dose.at, "a dose's time"),
                tree(dose.duration, "a dose's duration"),
                tree(dose.every or 0, "the time between doses"),
                math.inf if dose.count == math.inf else tree(dose.count, "the count of doses"),
            )
            for dose in self.doses
        ]
        check = None
        if callable(self.rates):
            function = RateFunction(self.rates, [*given, *states], states, factors, self.time)
            examples = _examples(function.arguments, points, space, self)
            rates = function.read(examples) if trace else function.unread("cannot be followed")
            check = None if isinstance(rates, Opaque) else RateCheck(function, rates, examples[0])
        else:
            rates = [tree(self.rates[state], "a rate", [*given, *states]) for state in states]
        trees = [*initial, *(part for dose in doses for part in dose[1:])]
        trees += rates.arguments if isinstance(rates, Opaque) else rates
        used = frozenset().union(*map(variables, trees)) - {self.time}
        parameters, driving = (
            tuple(n for n in kind if n in used) for kind in (names, factors.names)
        )
        moving = tuple(
            name
            for name in driving
            if name not in factors.labels
            and (every_factor or not space.discrete[factors.index(name)])
        )
        inputs = parameters + driving
        return Equations(
            self.time, states, rates, initial, doses, inputs, parameters, moving, check
        )


def _read_responses(observe: Any, states: list[str]) -> tuple[list[str], list[str]]:
    """Return the names of the responses, and their expressions."""
    if observe is None:
        return states, [f"`{state}`" for state in states]
    named = None if isinstance(observe, str) else as_labelled(observe)
    is_list = np.iterable(observe) and not isinstance(observe, str)
    texts = list(named.values()) if named else list(observe) if is_list else [observe]
    if isinstance(observe, set | frozenset) and len(texts) > 1:
        raise ModelError("observe must be a list or a mapping, since a set has no order")
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ModelError(
            "observe must be an expression, a list of them, or a mapping from names to "
            f"expressions, not {observe!r}"
        )
    return list(map(str, named)) if named else [text.strip("`") for text in texts], texts


def _read_doses(doses: Any, states: list[str]) -> tuple[Dose, ...]:
    listed = tuple(doses) if np.iterable(doses) else () if doses is None else (doses,)
    for dose in listed:
        if not isinstance(dose, Dose):
            raise ModelError(f"doses must be a list such as [Dose('gut', 100)], but holds {dose!r}")
        if dose.state not in states:
            raise ModelError("a dose goes into an " + unknown_name(dose.state, states, "state"))
    return listed


def _probes(space: Space, time: int) -> Tensor:
    """Return corners and other points of the space, each as late as it can be."""
    ends = torch.stack([space.low, space.high])
    shares = np.random.default_rng(0).integers(2, size=(_PROBES - 2, space.dim))
    points = torch.cat([ends, space.in_bounding_box(shares.astype(float)), space.sample(_PROBES)])
    points[:, time] = space.high[time]
    return space.project(points)


def _examples(arguments: Sequence[str], points: Tensor, space: Space, model: ODE) -> Tensor:
    """Return rows of plausible arguments for a function of rates."""
    generator, count = np.random.default_rng(0), len(points)
    columns = {name: torch.from_numpy(generator.uniform(0.1, 0.9, count)) for name in model.initial}
    columns |= {
        n: v.expand(count)
        for n, v in zip(model.parameter_names, model.nominal.cpu().double(), strict=True)
    }
    columns |= space.factors.columns(points)
    columns[model.time] = columns[model.time] * torch.from_numpy(generator.random(count))
    return torch.stack([columns[name] for name in arguments], 1)
