"""Rates that are given as a function, turned into trees wherever that can be done."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import DesignError, ModelError, UntraceableError
from ..expressions.callables import ByName
from ..expressions.factors import Factors
from ..expressions.labelled_levels import named_columns, plain
from ..expressions.operations import Node
from ..expressions.tracing.agreement import Comparison
from ..expressions.tracing.trace import trace
from ..runtime import clock
from ..runtime.tensors import CPU
from .dynamics.equations import Opaque


class RateFunction:
    """A user's function, as one from the (k,) values of all `names` to the (n,) rates."""

    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        states: Sequence[str],
        factors: Factors,
        time: str,
    ) -> None:
        self._function = ByName(function, "the function of rates", (), names)
        self._states, self._time = states, time
        self.arguments = tuple(self._function.named) or (time,)
        levels = {k: v for k, v in factors.levels.items() if k != time and k in self.arguments}
        labels = {k: v for k, v in factors.labels.items() if k in self.arguments}
        self._factors = replace(factors, levels=levels, labels=labels)

    def __call__(self, values: Tensor, fixed: Mapping[str, Tensor] | None = None) -> Tensor:
        columns = dict(zip(self.arguments, values[:, None], strict=True)) | dict(fixed or {})
        rates = plain(self._function(named_columns(columns, self._factors), None))
        if isinstance(rates, Mapping):
            if set(rates) != set(self._states):
                raise ModelError(
                    f"the function must return a rate for each of the states {list(self._states)}, "
                    f"not for {list(rates)}"
                )
            rates = [rates[state] for state in self._states]
        rates = list(rates) if np.iterable(rates) else [rates]
        if len(rates) != len(self._states):
            raise ModelError(
                f"the function must return {len(self._states)} rates, one for each state"
            )
        return torch.stack([(values.new_ones(()) * plain(rate)).reshape(()) for rate in rates])

    def read(self, examples: Tensor) -> list[Node] | Opaque:
        """Return trees, checked at (n, k) `examples` of the arguments; or else the function."""
        try:
            for example in examples:
                self(example)
        except DesignError:
            raise
        except (RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
            raise ModelError(f"the function of rates failed: {error}") from error
        try:
            return trace(
                self, self.arguments, examples, self._factors, self.arguments, branches=True
            )
        except UntraceableError as flaw:
            return self.unread(str(flaw))

    def unread(self, flaw: str) -> Opaque:
        """Return the function as it is, since it has a `flaw` that leaves it without trees."""
        if self._time in self._function.named:
            clock.warn_once(
                f"the function of rates {flaw}, so its switches and pulses cannot be found, and a "
                "short one may be missed. Give inputs with Dose, or write the rates as text"
            )
        return Opaque(self, self.arguments)


class RateCheck:
    """Says where the `trees` of a `function` differ from it.

    An argument that is not given, being in no tree, has its value in the (k,) `example`.
    """

    def __init__(self, function: RateFunction, trees: list[Node], example: Tensor) -> None:
        self._example = dict(zip(function.arguments, example.tolist(), strict=True))
        self._comparison = Comparison(function, trees, function.arguments)

    def __call__(self, values: dict[str, np.ndarray]) -> np.ndarray:
        ones = np.ones_like(next(iter(values.values())))
        rows = np.stack([ones * values.get(name, v) for name, v in self._example.items()], 1)
        with CPU:
            return self._comparison.differing(torch.from_numpy(rows)).numpy()
