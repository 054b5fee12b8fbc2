"""Mean responses of every form, behind one call in which each row has its own parameters.

With a copy of the parameters for each row, one backward pass of the sum gives every row's
gradient, for any number of points and scenarios.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..errors import ModelError
from ..expressions.algebra import substituted
from ..expressions.callables import ByName, Fallbacks
from ..expressions.derivatives import derivative
from ..expressions.expression import Expression
from ..expressions.factors import Factors, default_names
from ..expressions.gradient_check import CURE
from ..expressions.labelled_levels import by_levels, named_columns, named_points, plain
from ..expressions.operations import Node
from ..expressions.program import Program
from ..expressions.tracing.trace import trace
from ..runtime.tensors import as_number, as_tensor, require_float64
from ..tables.labelled import as_labelled


class Mean(Protocol):
    """From (n, d) points and m parameter columns, each (n,), to (n, r) means."""

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor: ...


def read_parameters(parameters: Any) -> tuple[tuple[str, ...], Tensor]:
    """Return the names and (m,) values of a mapping or list of nominal parameters."""
    parameters = as_labelled(parameters) or parameters
    if parameters is None or (isinstance(parameters, Mapping) and not parameters):
        raise ModelError("give the parameters' guessed values, as in {'emax': 0.7, 'ed50': 25}")
    if isinstance(parameters, Mapping):
        values = [as_number(value, f"the parameter {name}") for name, value in parameters.items()]
        return tuple(map(str, parameters)), as_tensor(values, "the parameters")
    nominal = as_tensor(parameters, "the parameters").flatten()
    return default_names(len(nominal), "theta"), nominal


def module_parameters(module: nn.Module) -> tuple[dict[str, torch.Size], tuple[str, ...], Tensor]:
    """Return the shapes, entry names and flat values of a module's trainable parameters."""
    trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
    if not trainable:
        raise ModelError("the module has no trainable parameter, so there is nothing to estimate")
    names = [
        name if p.numel() == 1 else f"{name}{list(index)}"
        for name, p in trainable.items()
        for index in itertools.product(*map(range, p.shape))
    ]
    values = torch.cat(
        [
            p.detach().flatten().to(require_float64(p.device), torch.float64)
            for p in trainable.values()
        ]
    )
    return {name: p.shape for name, p in trainable.items()}, tuple(names), values


def check_names(factors: Factors, names: Sequence[str]) -> None:
    """Refuse a name with two meanings."""
    for name in names:
        if name in factors.names:
            raise ModelError(f"{name!r} names both a factor and a parameter or state")


class TextMean:
    """One expression for each response."""

    def __init__(self, texts: Sequence[str], factors: Factors, names: tuple[str, ...]) -> None:
        self._factors, self._names = factors, names
        self._expressions = [Expression(text, [*factors.names, *names], factors) for text in texts]
        check_names(factors, names)
        trees = [expression.tree for expression in self._expressions]
        self._with_slopes = Program(
            [*trees, *(derivative(t, name) for t in trees for name in names)]
        )

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor:
        values = self._factors.columns(points) | dict(zip(self._names, theta, strict=True))
        return torch.stack([e(values, theta[0]) for e in self._expressions], 1)

    def trees(self, examples: Tensor, symbols: Sequence[str]) -> list[Node]:
        """Return each response, with these `symbols` for the parameters."""
        return substituted(
            [e.tree for e in self._expressions], dict(zip(self._names, symbols, strict=True))
        )

    def with_jacobian(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (k, n, r) means and their (k, n, r, m) derivatives, at (k, m) parameters."""
        named = dict(zip(self._names, values.T[..., None], strict=True))
        shape, count = (len(values), len(points)), len(self._expressions)
        columns = [
            c.expand(shape) if isinstance(c, Tensor) else points.new_full((), c).expand(shape)
            for c in self._with_slopes(self._factors.columns(points) | named)
        ]
        return torch.stack(columns[:count], -1), torch.stack(columns[count:], -1).view(
            *shape, count, -1
        )


class Parameters(dict[Any, Tensor]):
    """Parameter values by name, and also by position."""

    def __missing__(self, key: Any) -> Tensor:
        if isinstance(key, int):
            return list(self.values())[key]
        raise ModelError(f"the function asks for the parameter {key!r}, which was not given")


class FunctionCall:
    """A user's function as (points, flat theta, fixed levels) to means.

    Its spare argument gets the parameters as a mapping if they were `named`, and else as a tensor.
    """

    def __init__(
        self, function: Callable[..., Any], factors: Factors, names: tuple[str, ...], named: bool
    ) -> None:
        self._function = ByName(function, "the function", factors.names, names, spare=True)
        self.factors, self.arguments, self._names, self._named = (
            factors,
            self._function.named,
            names,
            named,
        )

    def __call__(
        self, points: Tensor, theta: Tensor | list[Tensor], fixed: dict[str, Tensor]
    ) -> Any:
        values = Parameters(zip(self._names, theta, strict=True))
        columns = self.factors.columns(points) | fixed if self.factors.names else {}
        spare = values if self._named else _Theta.of(_stacked(theta), values)
        return self._function(
            named_columns(columns, self.factors) | values, named_points(points, self.factors), spare
        )


def _stacked(theta: Tensor | list[Tensor]) -> Tensor:
    return theta if isinstance(theta, Tensor) else torch.stack(theta)


class _Theta(Tensor):
    """A tensor of parameters that can be indexed by their names too."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    _by_name: Parameters

    @staticmethod
    def of(theta: Tensor, values: Parameters) -> Tensor:
        if tuple(values) == default_names(len(values), "theta"):
            return theta
        named = theta.as_subclass(_Theta)
        named._by_name = values
        return named

    def __getitem__(self, key: Any) -> Tensor:
        return self._by_name[key] if isinstance(key, str) else super().__getitem__(key)


class ModuleCall:
    """A user's module as (points, flat theta, fixed levels) to means."""

    arguments: Sequence[str] = ()

    def __init__(
        self, module: nn.Module, factors: Factors, shapes: Mapping[str, torch.Size]
    ) -> None:
        self._module, self.factors, self._shapes = module, factors, shapes

    def __call__(
        self, points: Tensor, theta: Tensor | list[Tensor], fixed: dict[str, Tensor]
    ) -> Any:
        pieces = _stacked(theta).split([shape.numel() for shape in self._shapes.values()])
        values = {n: p.view(s) for (n, s), p in zip(self._shapes.items(), pieces, strict=True)}
        return torch.func.functional_call(
            self._module, values, (named_points(points, self.factors),)
        )


class RowwiseMean:
    """Calls a function of one row for all rows: by `vmap`, whole or by levels, or in a loop."""

    def __init__(self, call: FunctionCall | ModuleCall) -> None:
        self._call, self._fallbacks = call, Fallbacks()

    def _row(self, fixed: dict[str, Tensor], point: Tensor, theta: Tensor | list[Tensor]) -> Tensor:
        output = self._call(point[None], theta, fixed)
        if isinstance(output, list | tuple) and all(isinstance(o, Tensor) for o in output):
            output = torch.cat([o.flatten() for o in output])
        if not isinstance(output, Tensor):
            raise ModelError(f"the mean must be a tensor, not {type(output).__name__}. {CURE}")
        return plain(output).flatten().to(point.dtype)

    def trees(self, examples: Tensor, symbols: Sequence[str]) -> list[Node]:
        """Return each response, checked at `examples` of the factors and the parameters."""
        factors, dim = self._call.factors, len(self._call.factors.names)
        return trace(
            lambda row, fixed: self._row(fixed, row[:dim], row[dim:]),
            [*factors.names, *symbols],
            examples,
            factors,
            self._call.arguments,
            branches=False,
        )

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor:
        values = torch.stack(list(theta), 1)

        def together(rows: Tensor | slice, fixed: dict[str, Tensor]) -> Tensor:
            return torch.vmap(functools.partial(self._row, fixed))(points[rows], values[rows])

        ways = [
            lambda: together(slice(None), {}),
            lambda: by_levels(together, points, self._call.factors, self._call.arguments),
            lambda: torch.stack(
                [self._row({}, point, [c[i] for c in theta]) for i, point in enumerate(points)]
            ),
        ]
        place = f"the mean failed on points of shape (n, {points.shape[1]})"
        return self._fallbacks(ways, lambda error: ModelError(f"{place}: {error}"))
