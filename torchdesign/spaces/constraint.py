"""One constraint of `Space.where`, read from text or a function."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..callables import ByName
from ..errors import SpaceError, unknown_name
from ..factors import Factors
from ..tensors import row_gradient
from ..text.expression import Expression, check_length, is_affine

_COMPARISON = re.compile(r"(<=|>=|==|!=|<|>|=)(?=(?:[^`]*`[^`]*`)*[^`]*$)")
_LABEL = re.compile(r"""\s*`?([^`'"=!]+?)`?\s*(==|!=|=)\s*(['"])(.*)\3\s*""")


class Constraint:
    """A condition g(x) <= 0, or g(x) = 0 if `equality`; `text` names it in errors."""

    text: str
    equality = False
    affine = False

    def __call__(self, points: Tensor) -> Tensor:
        """Return g, (n,), at (n, d) points."""
        raise NotImplementedError

    def linearise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return g (n,) and its gradient (n, d). Where g is undefined it counts as violated."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = points.detach().clone().requires_grad_()
            values = self(leaf)
            return values.detach().nan_to_num(1e100, 1e100, -1e100), row_gradient(values, leaf)


class _Comparison(Constraint):
    def __init__(self, text: str, parts: list[str], factors: Factors) -> None:
        left, self._sign, right = parts
        self.text, self._factors = text, factors
        self._sides = [Expression(side, factors.names) for side in (left, right)]
        self._sides = self._sides[::-1] if self._sign in (">", ">=") else self._sides
        self.equality = self._sign in ("=", "==")
        self.affine = all(is_affine(side.tree) for side in self._sides)
        self.names = {name for side in self._sides for name in side.names}
        #: Whether the boundary itself is excluded, which only a finite space can honour.
        self.strict = self._sign in ("<", ">", "!=")
        if labelled := sorted(self.names & set(factors.labels)):
            name = labelled[0]
            raise SpaceError(
                f"in {text!r}, {name} has text levels: compare it as in "
                f"\"{name} != '{factors.labels[name][0]}'\", or use a function"
            )
        self._slopes: Tensor | None = None

    def linearise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if not self.affine:
            return super().linearise(points)
        if self._slopes is None:
            self._slopes = super().linearise(points.new_zeros(1, points.shape[1]).double())[1]
        return self(points), self._slopes.to(points).expand_as(points)

    def __call__(self, points: Tensor) -> Tensor:
        columns = self._factors.columns(points)
        left, right = (side(columns, points[:, 0]) for side in self._sides)
        difference = left - right
        if self.strict:
            difference = -difference.abs() if self._sign == "!=" else difference
            return (difference >= -1e-12 * (left.abs() + right.abs())).to(points.dtype)
        return difference


class _Level(Constraint):
    def __init__(self, match: re.Match[str], factors: Factors) -> None:
        name, sign, _, label = match.groups()
        self.text, self._column, self._wanted = match[0], factors.index(name), sign != "!="
        if label not in factors.labels.get(name, ()):
            raise SpaceError(unknown_name(label, factors.labels.get(name, ()), f"level of {name}"))
        self._code = factors.labels[name].index(label)

    def __call__(self, points: Tensor) -> Tensor:
        return ((points[:, self._column] == self._code) != self._wanted).to(points.dtype)


class _Function(Constraint):
    def __init__(self, function: Callable[..., Tensor], factors: Factors, number: int) -> None:
        self.text = f"{getattr(function, '__name__', 'function')} (constraint {number})"
        self._function = ByName(function, "a constraint", factors.names)
        self._factors = factors

    def __call__(self, points: Tensor) -> Tensor:
        values = self._function(self._factors.columns(points), points)
        if not isinstance(values, Tensor) or values.numel() != len(points):
            raise SpaceError(f"{self.text} must return a tensor with one value for each point")
        values = ~values if values.dtype == torch.bool else values
        return values.reshape(-1).to(points.dtype)


def read_constraints(
    source: Any, factors: Factors, discrete: Tensor, number: int
) -> list[Constraint]:
    """Read one argument of `where`. A chain such as "0 <= a + b <= 1" gives two constraints."""
    if callable(source):
        return [_Function(source, factors, number)]
    check_length(source)
    if match := _LABEL.fullmatch(source):
        return [_Level(match, factors)]
    parts = _COMPARISON.split(source)
    if len(parts) < 3:
        raise SpaceError(f"the constraint {source!r} needs a comparison: <=, >= or ==")
    found = [_Comparison(source, parts[i : i + 3], factors) for i in range(0, len(parts) - 2, 2)]
    for comparison in found:
        if not all(discrete[factors.index(name)] for name in comparison.names):
            if comparison._sign == "!=":
                raise SpaceError(f"in {source!r}, != can compare only factors that have levels")
            # An optimum lies on the boundary, so a continuous region is taken as closed.
            comparison.strict = False
        comparison.affine &= not comparison.strict
    return list(found)
