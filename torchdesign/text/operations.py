"""The operations that text may use, and the tree that it is parsed into."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def _power(base: Tensor | float, exponent: Tensor | float) -> Tensor:
    """Raise to a power such that 0^h has the derivatives of its limit, for h > 0."""
    if (
        isinstance(base, Tensor)
        and isinstance(exponent, Tensor)
        and (base.requires_grad or exponent.requires_grad)
    ):
        zero = (base == 0) & (exponent > 0)
        return (base.masked_fill(zero, 1.0) ** exponent).masked_fill(zero, 0.0)
    return operator.pow(base, exponent)


def _on_tensors(function: Callable[..., Tensor], *arguments: Tensor | float) -> Tensor:
    """Call a function that takes no plain numbers."""
    like = next(argument for argument in arguments if isinstance(argument, Tensor))
    return function(*(a if isinstance(a, Tensor) else like.new_tensor(a) for a in arguments))


OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": _power,
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_UNARY = "exp expm1 log log1p log2 log10 sqrt abs sin cos tan asin acos atan sinh cosh tanh erf"
FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{name: (1, getattr(torch, name)) for name in [*_UNARY.split(), "sigmoid", "logit"]},
    "ln": (1, torch.log),
    "expit": (1, torch.sigmoid),
    "normal_cdf": (1, torch.special.ndtr),
    "min": (2, functools.partial(_on_tensors, torch.minimum)),
    "max": (2, functools.partial(_on_tensors, torch.maximum)),
    "pow": (2, _power),
}
#: All of those by name, with the two that only derivatives use.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    "Sign": torch.sign,
    # The logarithm of a power's base, where 0^h log 0 has the limit 0.
    "LogBase": lambda base: base.masked_fill(base == 0, 1.0).log(),
}


@dataclass(frozen=True)
class Call:
    """An operator or function with its arguments."""

    operation: str
    arguments: tuple["Node", ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        # Derivatives share parts many times over, and hashing each anew would take for ever.
        return hash((self.operation, self.arguments))

    def __getstate__(self) -> dict[str, Any]:
        # The hash of a text differs between processes.
        return {"operation": self.operation, "arguments": self.arguments}


Node = Call | str | float
