"""Models whose mean solves an ordinary differential equation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..callables import ByName, Fallbacks
from ..errors import DesignError, ModelError
from ..factors import Factors
from ..gradient_check import CURE
from ..labelled_levels import by_levels, named_columns
from ..spaces.base import Space, check_space
from ..tables.labelled import as_labelled
from ..tensors import as_number
from ..text.expression import Expression
from . import means
from .mean_model import MeanModel

# An explicit solver that needs more steps has met a stiff system, and its graph would fill memory.
_MAX_STEPS = 3000
# A state counts as zero below this share of its typical size.
_NEGLIGIBLE = 1e-2


class ODE(MeanModel):
    """States that start at `initial` at time 0 and change at `rates`, sampled at the factor `time`.

    `rates` maps each state to an expression in states, parameters, factors and time; or it is a
    function that takes those by name and returns the rates in the order of `initial`. `initial`
    maps each state to a number or an expression. `observe` gives the responses as expressions,
    by default every state. `rtol` is the adaptive solver's tolerance. Needs the `ode` extra.
    """

    relative_cost = 128

    def __init__(
        self,
        rates: Mapping[str, str] | Callable[..., Any],
        initial: Mapping[str, float | str],
        parameters: Mapping[str, float],
        space: Space,
        *,
        time: str = "t",
        observe: str | Sequence[str] | None = None,
        family: str = "gaussian",
        variance: Any = None,
        covariance: Any = None,
        rtol: float = 1e-9,
    ) -> None:
        initial, rates = as_labelled(initial) or {}, as_labelled(rates) or rates
        if not initial:
            raise ModelError("initial must map each state to its value at time 0")
        observed = [f"`{state}`" for state in initial] if observe is None else observe
        observed = [observed] if isinstance(observed, str) else list(observed)
        responses = [str(text).strip("`") for text in observed]
        super().__init__(
            *means.read_parameters(parameters), family, variance, covariance, responses
        )
        if not callable(rates) and (not isinstance(rates, Mapping) or set(rates) != set(initial)):
            raise ModelError(f"rates must have one entry for each of the states {list(initial)}")
        self.rates, self.initial, self.time = rates, dict(initial), time
        self.observe = observed
        self.rtol = as_number(rtol, "rtol")
        if not 1e-13 <= self.rtol <= 1e-3:
            raise ModelError(f"rtol must lie between 1e-13 and 1e-3, not {rtol}")
        self.rounding_error = self.rtol
        self._read(space, check_space(space).factors)

    def _is_programmed(self) -> bool:
        return callable(self.rates)

    def _make_mean(self, space: Space | None, factors: Factors) -> means.Mean:
        assert space is not None
        if space.low[factors.index(self.time)] < 0:
            raise ModelError(f"the states start at time 0, so {self.time} cannot be negative")
        solution = _Solution(self, factors)
        solution.measure(space.sample(16).to(self.device), self.nominal.double())
        return solution


def _expression(value: Any, known: Sequence[str], factors: Factors) -> Expression:
    return Expression(
        value if isinstance(value, str) else repr(as_number(value, "a state")), known, factors
    )


class _Solution:
    """Solves all rows as one batch, each on its own clock rescaled to [0, 1]."""

    def __init__(self, model: ODE, factors: Factors) -> None:
        self._factors, self._names, self._states = factors, model.parameter_names, [*model.initial]
        self._time, self._rtol = model.time, model.rtol
        given = [*factors.names, *self._names]
        known = [*given, *self._states]
        if len(set(known)) < len(known):
            twice = next(name for name in known if known.count(name) > 1)
            raise ModelError(f"{twice!r} names more than one of the factors, parameters and states")
        self._initial = [_expression(value, given, factors) for value in model.initial.values()]
        self._observe = [Expression(text, known, factors) for text in model.observe]
        self._rates: ByName | list[Expression]
        if callable(model.rates):
            self._rates = ByName(model.rates, "the function of rates", (), known)
        else:
            self._rates = [
                _expression(model.rates[state], known, factors) for state in self._states
            ]
        self._sizes: Tensor | None = None
        self._fallbacks = Fallbacks()

    def measure(self, points: Tensor, nominal: Tensor) -> None:
        """Find each state's typical size, so that the error control is free of units."""
        with torch.no_grad():
            values = self._values(points, [value.expand(len(points)) for value in nominal])
            sizes = torch.maximum(self._start(values).abs(), self._solve(values).abs()).amax(
                1, True
            )
        self._sizes = torch.where(sizes > 0, sizes, sizes.max().clamp_min(1e-100))

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor:
        values = self._values(points, theta)
        values |= dict(zip(self._states, self._solve(values).unbind(), strict=True))
        return torch.stack([e(values, theta[0]) for e in self._observe], 1)

    def _values(self, points: Tensor, theta: Sequence[Tensor]) -> dict[str, Tensor]:
        return self._factors.columns(points) | dict(zip(self._names, theta, strict=True))

    def _start(self, values: dict[str, Tensor]) -> Tensor:
        return torch.stack([e(values, values[self._time]) for e in self._initial])

    def _slopes(self, values: dict[str, Tensor], clock: Tensor, states: Tensor) -> Tensor:
        end = values[self._time]
        now = values | dict(zip(self._states, states.unbind(), strict=True))
        now[self._time] = clock * end
        if isinstance(self._rates, list):
            return end * torch.stack([rate(now, end) for rate in self._rates])
        function = self._rates

        def on_rows(rows: Tensor | slice, fixed: dict[str, Tensor]) -> Tensor:
            chosen = {name: value[rows] for name, value in now.items()} | fixed
            return self._stacked(function(named_columns(chosen, self._factors), None), end[rows]).T

        def by_level() -> Tensor:
            points = torch.stack([values[name] for name in self._factors.names], 1)
            return by_levels(on_rows, points, self._factors, set(function.named) - {self._time})

        return self._fallbacks(
            [lambda: on_rows(slice(None), {}), by_level],
            lambda error: ModelError(
                f"the function of rates failed: {error}. It gets many runs at once, so choose "
                f"between cases with torch.where. {CURE}"
            ),
        ).T

    def _stacked(self, rates: Any, end: Tensor) -> Tensor:
        if isinstance(rates, Mapping):
            rates = [rates[state] for state in self._states]
        rates = [rates] if isinstance(rates, Tensor) and rates.ndim < 2 else list(rates)
        if len(rates) != len(self._states):
            raise ModelError(
                f"the function must return {len(self._states)} rates, one for each state"
            )
        return torch.stack([end * rate for rate in rates])

    def _solve(self, values: dict[str, Tensor]) -> Tensor:
        try:
            from torchdiffeq import odeint
        except ImportError:
            raise DesignError("ODE needs torchdiffeq: install the 'ode' extra") from None

        start = self._start(values)
        sizes = self._sizes
        if sizes is None:
            slopes = self._slopes(values, start.new_zeros(()), start)
            sizes = torch.where(start.any(), start.abs().max(), slopes.abs().max()).clamp_min(
                1e-100
            )
        sizes = sizes.to(start)
        # The largest error decides: a mean over rows would let one fast row go wrong. The last
        # step ends at time 1, for the rates may be undefined beyond it.
        options = {
            "norm": lambda error: error.abs().max(),
            "first_step": 1e-3,
            "max_num_steps": _MAX_STEPS,
            "step_t": start.new_ones(1),
        }
        try:
            with start.device:
                path = odeint(
                    lambda clock, scaled: self._slopes(values, clock, scaled * sizes) / sizes,
                    start / sizes,
                    start.new_tensor([0.0, 1.0]),
                    rtol=self._rtol,
                    atol=self._rtol * _NEGLIGIBLE,
                    method="dopri8",
                    options=options,
                )
        except AssertionError as error:
            raise ModelError(
                f"the differential equation could not be solved up to {self._time} = "
                f"{values[self._time].max().item():g}: it is stiff, blows up or becomes undefined "
                f"({str(error).split(':')[0]})"
            ) from None
        return path[-1] * sizes
