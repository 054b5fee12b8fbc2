"""Mean responses of every form, behind one call in which each row has its own parameters.

With a copy of the parameters for each row, one backward pass of the sum gives every row's
gradient, for any number of points and scenarios.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..callables import ByName
from ..errors import DesignError, ModelError
from ..factors import Factors, default_names
from ..tensors import as_number, as_tensor
from ..text.derivatives import derivative
from ..text.expression import Expression
from ..text.program import Program


class Mean(Protocol):
    """From (n, d) points and m parameter columns, each (n,), to (n, r) means."""

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor: ...


def read_parameters(parameters: Any) -> tuple[tuple[str, ...], Tensor]:
    """Return the names and (m,) values of a mapping or list of nominal parameters."""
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
    values = torch.cat([p.detach().flatten().double() for p in trainable.values()])
    return {name: p.shape for name, p in trainable.items()}, tuple(names), values


def check_names(factors: Factors, names: Sequence[str], used: Sequence[str] = ()) -> None:
    """Refuse a name with two meanings, and arithmetic on text levels."""
    for name in names:
        if name in factors.names:
            raise ModelError(f"{name!r} names both a factor and a parameter or state")
    for name in used:
        if name in factors.labels:
            raise ModelError(
                f"{name} has text levels, which an expression cannot compute with: give it "
                "numeric levels, or write the mean as a function"
            )


class TextMean:
    """One expression for each response."""

    def __init__(self, texts: Sequence[str], factors: Factors, names: tuple[str, ...]) -> None:
        self._factors, self._names = factors, names
        self._expressions = [Expression(text, [*factors.names, *names]) for text in texts]
        check_names(factors, names, [name for e in self._expressions for name in e.names])
        trees = [expression.tree for expression in self._expressions]
        self._with_slopes = Program(
            [*trees, *(derivative(t, name) for t in trees for name in names)]
        )

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor:
        values = self._factors.columns(points) | dict(zip(self._names, theta, strict=True))
        return torch.stack([e(values, theta[0]) for e in self._expressions], 1)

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
    """A user's function as (points, flat theta) to means."""

    def __init__(
        self, function: Callable[..., Any], factors: Factors, names: tuple[str, ...], named: bool
    ) -> None:
        self._function = ByName(function, "the function", factors.names, names, spare=True)
        self._factors, self._names, self._named = factors, names, named

    def __call__(self, points: Tensor, theta: Tensor) -> Any:
        values = Parameters(zip(self._names, theta.unbind(), strict=True))
        columns = self._factors.columns(points) if self._factors.names else {}
        return self._function(columns | values, points, values if self._named else theta)


class ModuleCall:
    """A user's module as (points, flat theta) to means."""

    def __init__(self, module: nn.Module, shapes: Mapping[str, torch.Size]) -> None:
        self._module, self._shapes = module, shapes

    def __call__(self, points: Tensor, theta: Tensor) -> Any:
        pieces = theta.split([shape.numel() for shape in self._shapes.values()])
        values = {n: p.view(s) for (n, s), p in zip(self._shapes.items(), pieces, strict=True)}
        return torch.func.functional_call(self._module, values, (points,))


class RowwiseMean:
    """Calls a function of (points, theta) for each row: by `vmap` if it can, else in a loop."""

    def __init__(self, call: Callable[[Tensor, Tensor], Any]) -> None:
        self._call, self._vectorised = call, True

    def _row(self, point: Tensor, theta: Tensor) -> Tensor:
        output = self._call(point[None], theta)
        if isinstance(output, list | tuple) and all(isinstance(o, Tensor) for o in output):
            output = torch.cat([o.flatten() for o in output])
        if not isinstance(output, Tensor):
            raise ModelError(f"the mean must be a tensor, not {type(output).__name__}")
        return output.flatten().to(point.dtype)

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor:
        rows = torch.stack(list(theta), 1)
        if self._vectorised:
            try:
                return torch.vmap(self._row)(points, rows)
            except DesignError:
                raise
            except (RuntimeError, IndexError, TypeError, ValueError):
                self._vectorised = False
        try:
            return torch.stack([self._row(*pair) for pair in zip(points, rows, strict=True)])
        except DesignError:
            raise
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            raise ModelError(
                f"the mean failed on points of shape (n, {points.shape[1]}): {error}"
            ) from error
