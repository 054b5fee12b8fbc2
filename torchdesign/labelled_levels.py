"""Text levels in users' functions: indices that also compare with their names."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .errors import InputError, unknown_name
from .factors import Factors
from .tensors import distinct, indices

# Operations that pick or reshape columns, and so keep their names.
_VIEWS = frozenset(
    {"__getitem__", "__get__", "unbind", "select", "split", "chunk", "t", "transpose"}
    | {"squeeze", "unsqueeze", "view", "reshape", "flatten", "expand", "expand_as"}
    | {"clone", "detach", "contiguous", "cpu", "to", "long", "int", "double", "float", "round"}
)


class LevelTensor(Tensor):
    """Indices of text levels, for which `== "A"`, `!= "A"` and `in` do what they say.

    A single level can also be the key of a mapping. In arithmetic it is its index.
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
            raise InputError(unknown_name(other, known, f"level of {' or '.join(labels)}"))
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

    def __hash__(self) -> int:
        if len(self._factors.names) > 1:
            return id(self)
        (labels,) = self._factors.labels.values()
        label = labels[round(self.detach().item())]
        return hash(label == "True" if self._is_boolean else label)

    def isin(self, levels: Iterable[Any]) -> Tensor:
        """Say where the level is one of `levels`."""
        return torch.stack([self == level for level in levels]).any(0)


def named_points(points: Tensor, factors: Factors) -> Tensor:
    """Return `points` for a user's function."""
    return LevelTensor.of(points, factors) if factors.labels else points


def named_columns(columns: Mapping[str, Tensor], factors: Factors) -> dict[str, Tensor]:
    """Return `columns` for a user's function."""
    named = dict(columns)
    for name, labels in factors.labels.items():
        own = Factors((name,), {name: labels}, booleans=factors.booleans & {name})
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
