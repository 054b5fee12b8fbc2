"""The names and levels that give the columns of a points tensor their meaning."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from .errors import InputError, unknown_name


@dataclass(frozen=True)
class Factors:
    """Column names, with the levels of those factors that have them.

    In a points tensor a numeric level is its value, and a text level its index in `labels`.
    """

    names: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    levels: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for position, name in enumerate(self.names):
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"a factor's name must be text that is not empty, not {name!r}")
            if name in self.names[:position]:
                raise InputError(f"two factors are named {name!r}: give each its own name")

    def index(self, name: str) -> int:
        """Return the column of the factor `name`."""
        if name not in self.names:
            raise InputError(unknown_name(name, self.names, "factor"))
        return self.names.index(name)

    def columns(self, points: Tensor) -> dict[str, Tensor]:
        """Split (n, d) points into a mapping of name to (n,) column."""
        return dict(zip(self.names, points.unbind(-1), strict=True))

    def show(self, name: str, value: float) -> str:
        """Return one coordinate as the user would write it."""
        return self.labels[name][round(value)] if name in self.labels else f"{value:.6g}"

    def describe(self, point: Iterable[float]) -> str:
        """Return a point as `dose = 25, drug = B`."""
        pairs = zip(self.names, point, strict=True)
        return ", ".join(f"{name} = {self.show(name, value)}" for name, value in pairs)


class HasFactors(Protocol):
    """What the lowest layer needs to know of a space."""

    factors: Factors


def default_names(count: int, prefix: str = "x") -> tuple[str, ...]:
    """Return x1, x2, ..."""
    return tuple(f"{prefix}{index + 1}" for index in range(count))
