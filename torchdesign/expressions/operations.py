"""The operations that text may use, and the tree that it is parsed into."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# Numbers that differ by less than this share are equal, as 0.1 + 0.2 and 0.3 are.
DECIMALS = 12
_EQUAL = 10.0**-DECIMALS
#: Text adds this before it rounds down, so that floor(0.3 / 0.1) is the 3 that it is meant to be.
FLOOR_SHIFT = _EQUAL / 2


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


def _equal(a: Tensor, b: Tensor) -> Tensor:
    return (a == b) | ((a - b).abs() < _EQUAL * (a.abs() + b.abs()))


def _floor(a: Tensor) -> Tensor:
    return (a + FLOOR_SHIFT).floor()


def normal_cdf(a: Tensor) -> Tensor:
    """Return the standard normal distribution function. Torch's `ndtr` has no digits below -8."""
    return torch.erfc(-a / math.sqrt(2)) / 2


def _remainder(a: Tensor, b: Tensor) -> Tensor:
    whole = b * _floor(a / b)
    return a - whole - ((a - whole) * _equal(a, whole)).detach()


def _as_number(test: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *operands: test(*operands).to(operands[0].dtype)


OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": _power,
    "Mod": functools.partial(_on_tensors, _remainder),
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_UNARY = "exp expm1 log log1p log2 log10 sqrt abs sin cos tan asin acos atan sinh cosh tanh erf"
FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{name: (1, getattr(torch, name)) for name in [*_UNARY.split(), "sigmoid", "logit", "lgamma"]},
    "floor": (1, _floor),
    "ln": (1, torch.log),
    "expit": (1, torch.sigmoid),
    "normal_cdf": (1, normal_cdf),
    "min": (2, functools.partial(_on_tensors, torch.minimum)),
    "max": (2, functools.partial(_on_tensors, torch.maximum)),
    "pow": (2, _power),
    "mod": (2, OPERATORS["Mod"]),
    "where": (3, functools.partial(_on_tensors, lambda test, a, b: torch.where(test != 0, a, b))),
}
_TESTS: dict[str, Callable[..., Tensor]] = {
    "Eq": _equal,
    "NotEq": lambda a, b: ~_equal(a, b),
    "Lt": lambda a, b: (a < b) & ~_equal(a, b),
    "LtE": lambda a, b: (a < b) | _equal(a, b),
    "Gt": lambda a, b: (a > b) & ~_equal(a, b),
    "GtE": lambda a, b: (a > b) | _equal(a, b),
    "And": lambda a, b: (a != 0) & (b != 0),
    "Or": lambda a, b: (a != 0) | (b != 0),
    "Not": lambda a: a == 0,
}
#: Conditions are 1 where they hold, and 0 elsewhere.
CONDITIONS: dict[str, Callable[..., Tensor]] = {
    name: functools.partial(_on_tensors, _as_number(test)) for name, test in _TESTS.items()
}
#: All of those by name, with those that users cannot write.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    **CONDITIONS,
    # A variable in a branch of `where`. Where the branch is not taken it may be undefined, and its
    # gradient must not reach the variable.
    "Gate": lambda test, x: torch.where(test != 0, x, x.detach()) if x.requires_grad else x,
    "Sign": torch.sign,
    # Unlike the floor of text, these three round down exactly, as a function in torch does.
    "Floor": torch.floor,
    "Quotient": functools.partial(
        _on_tensors, lambda a, b: torch.floor_divide(a.detach(), b.detach())
    ),
    "Remainder": functools.partial(_on_tensors, torch.remainder),
    "Asinh": torch.asinh,
    "Hypot": functools.partial(_on_tensors, torch.hypot),
    "LogAddExp": functools.partial(_on_tensors, torch.logaddexp),
    "LogNormalCdf": torch.special.log_ndtr,
    "Digamma": torch.digamma,
    "Trigamma": functools.partial(torch.polygamma, 1),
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
