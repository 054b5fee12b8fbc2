"""Levels in users' functions: tensors that compare with their names, and serve as keys."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, unknown_name
from ..runtime.tensors import distinct, indices
from .factors import Factors

# Operations that pick or reshape columns, and so keep their names.
_VIEWS = frozenset(
    {"__getitem__", "__get__", "unbind", "select", "split", "chunk", "t", "transpose"}
    | {"squeeze", "unsqueeze", "view", "reshape", "flatten", "expand", "expand_as"}
    | {"clone", "detach", "contiguous", "cpu", "to", "long", "int", "double", "float", "round"}
)


class LevelTensor(Tensor):
    """Indices of text levels, for which `== "A"`, `!= "A"` and `in` do what they say.

    In arithmetic a text level is its index. A single level, numeric ones too, can be the key of a
    mapping, where a plain tensor would never be found.
    """

    _factors: Factors

    @staticmethod
    def of(indices: Tensor, factors: Factors) -> "LevelTensor":
        """Return `indices`, which hold columns of these `factors`, with their names."""
        with torch._C.DisableTorchFunctionSubclass():
            named = indices.as_subclass(LevelTensor)
        named._factors = factors
        return named

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        if function is torch.where and isinstance(arguments[0], cls) and arguments[0]._is_boolean:
            arguments = (arguments[0].isin([True]), *arguments[1:])
        with torch._C.DisableTorchFunctionSubclass():
            result = function(*arguments, **(keywords or {}))
        if function.__name__ not in _VIEWS or not isinstance(arguments[0], cls):
            return result
        if isinstance(result, tuple) and result and isinstance(result[0], Tensor):
            return tuple(cls.of(part, arguments[0]._factors) for part in result)
        is_view = isinstance(result, Tensor) and not isinstance(result, cls)
        return cls.of(result, arguments[0]._factors) if is_view else result

    def _index(self, other: Any) -> Any:
        """Return the index of a level given by name, and anything else as it is."""
        labels = self._factors.labels
        if isinstance(other, bool) and self._is_boolean:
            (levels,) = labels.values()
            return levels.index(str(other)) if str(other) in levels else -1
        if not isinstance(other, str):
            return other
        found = {levels.index(other) for levels in labels.values() if other in levels}
        if not found:
            known = dict.fromkeys(label for levels in labels.values() for label in levels)
            raise InputError(
                unknown_name(other, known, f"level of {' or '.join(labels or self._factors.names)}")
            )
        if len(found) > 1:
            raise InputError(
                f"{other!r} is a level of several factors: name the factor as an argument"
            )
        return found.pop()

    @property
    def _is_boolean(self) -> bool:
        return len(self._factors.names) == 1 and bool(self._factors.booleans)

    def __eq__(self, other: Any) -> Any:
        return Tensor.__eq__(self, self._index(other))

    def __ne__(self, other: Any) -> Any:
        return Tensor.__ne__(self, self._index(other))

    def __bool__(self) -> bool:
        return bool(self == True) if self._is_boolean else Tensor.__bool__(self)  # noqa: E712

    def _level(self) -> Any:
        """Return the one level that this tensor holds, as the user gave it."""
        value = plain(self).item()
        if not self._factors.labels:
            return value
        (labels,) = self._factors.labels.values()
        return labels[round(value)] == "True" if self._is_boolean else labels[round(value)]

    def __hash__(self) -> int:
        if len(self._factors.names) == 1:
            return hash(self._level())
        if self.numel() == 1:
            raise InputError("to look a level up, name its factor as an argument of the function")
        return id(self)

    def __str__(self) -> str:
        return str(self._level()) if len(self._factors.names) == 1 else repr(self)

    def __format__(self, form: str) -> str:
        return format(plain(self), form) if form else str(self)

    def item(self) -> Any:
        """Return the number, which for a text level still compares with its name."""
        value = plain(self).item()
        return _Index(value, self) if self._factors.labels and isinstance(value, float) else value

    def isin(self, levels: Iterable[Any]) -> Tensor:
        """Say where the level is one of `levels`."""
        return torch.stack([self == level for level in levels]).any(0)


class _Index(float):
    _source: LevelTensor

    def __new__(cls, value: float, source: LevelTensor) -> "_Index":
        index = super().__new__(cls, value)
        index._source = source
        return index

    def __eq__(self, other: object) -> bool:
        return float(self) == self._source._index(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = float.__hash__


def named_points(points: Tensor, factors: Factors) -> Tensor:
    """Return `points` for a user's function."""
    return LevelTensor.of(points, factors) if factors.labels else points


def named_columns(columns: Mapping[str, Tensor], factors: Factors) -> dict[str, Tensor]:
    """Return `columns` for a user's function."""
    named = dict(columns)
    for name in [*factors.labels, *factors.levels]:
        labels = {name: factors.labels[name]} if name in factors.labels else {}
        own = Factors((name,), labels, booleans=factors.booleans & {name})
        named[name] = LevelTensor.of(columns[name], own)
    return named


def plain(output: Any) -> Any:
    """Return a function's output without any names that it kept."""
    if not isinstance(output, LevelTensor):
        return output
    with torch._C.DisableTorchFunctionSubclass():
        return output.as_subclass(Tensor)


def by_levels(
    call: Callable[[Tensor, dict[str, Tensor]], Tensor],
    points: Tensor,
    factors: Factors,
    names: Collection[str],
) -> Tensor:
    """Join `call(rows, fixed)` over the groups of rows with equal levels of the factors `names`.

    `fixed` holds each of those levels as one number, so a function can branch on it with `if`.
    """
    used = [
        name
        for name in factors.names
        if name in names and (name in factors.labels or name in factors.levels)
    ]
    if not used:
        return call(indices(len(points), points), {})
    levels, group = distinct(points.detach()[:, [factors.index(name) for name in used]])
    order = group.argsort(stable=True)
    blocks = order.split(group.bincount().tolist())
    outputs = [
        call(rows, dict(zip(used, level[:, None], strict=True)))
        for rows, level in zip(blocks, levels, strict=True)
    ]
    return torch.cat(outputs)[order.argsort()]
