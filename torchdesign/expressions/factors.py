"""The names and levels that give the columns of a points tensor their meaning."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from ..errors import InputError, unknown_name

# Relative rounding of a float32 and of a spreadsheet's 15 digits; and the share of a factor's range
# beyond which a difference is never taken for the former.
_SINGLE, _DOUBLE, _SHARE = 2e-7, 1e-14, 1e-5


@dataclass(frozen=True)
class Sampling:
    """The `count` columns that are one subject's values of the factor `time`.

    If it `has_lengths`, a further factor counts the samples, and the spare columns rest at `end`.
    """

    COUNT: ClassVar[str] = "samples"

    time: str
    count: int
    has_lengths: bool = False
    end: float = 0.0
    #: The space of a single sample.
    space: Any = field(default=None, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of the times."""
        return default_names(self.count, f"{self.time}_")

    @classmethod
    def among(cls, factors: "Factors", time: str) -> "Sampling":
        """Return the factors' own sampling, or else the one that their names show."""
        count = next(n for n in itertools.count() if f"{time}_{n + 1}" not in factors.names)
        own = factors.sampling
        return own if own and own.time == time else cls(time, count, cls.COUNT in factors.names)


@dataclass(frozen=True)
class Factors:
    """Column names, with the levels of those factors that have them.

    In a points tensor a numeric level is its value, and a text level its index in `labels`.
    """

    names: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    levels: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    #: The factors whose labels, "True" and "False", were given as booleans.
    booleans: frozenset[str] = frozenset()
    #: In a schedule, the columns that are times.
    sampling: Sampling | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        seen = set()
        for name in self.names:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"a factor's name must be text that is not empty, not {name!r}")
            if name in seen:
                raise InputError(f"two factors are named {name!r}: give each its own name")
            seen.add(name)

    def index(self, name: str) -> int:
        """Return the column of the factor `name`."""
        if name not in self.names:
            raise InputError(unknown_name(name, self.names, "factor"))
        return self.names.index(name)

    @property
    def run_noun(self) -> str:
        """What the runs are called."""
        return "subjects" if self.sampling else "runs"

    def only(self, names: Sequence[str]) -> "Factors":
        """Return some of these factors."""
        labels = {name: own for name, own in self.labels.items() if name in names}
        levels = {name: own for name, own in self.levels.items() if name in names}
        is_whole = self.sampling is not None and set(self.sampling.names) <= set(names)
        sampling = self.sampling if is_whole else None
        return Factors(tuple(names), labels, levels, self.booleans & set(names), sampling)

    def expanded(self, names: Iterable[str]) -> list[tuple[str, str]]:
        """Pair each name with its factor or, for the time of a schedule, with each of them."""
        times = {self.sampling.time: self.sampling.names} if self.sampling else {}
        return [(name, own) for name in names for own in times.get(name, [name])]

    def columns(self, points: Tensor) -> dict[str, Tensor]:
        """Split (n, d) points into a mapping of name to (n,) column."""
        return dict(zip(self.names, points.unbind(-1), strict=True))

    def at_levels(self, points: Tensor) -> Tensor:
        """Return `points` with numeric levels restored where rounding has changed them."""
        columns = self.columns(points)
        for name, levels in self.levels.items():
            column, known = columns[name], points.new_tensor(sorted(levels))
            nearest = known[torch.bucketize(column.contiguous(), (known[1:] + known[:-1]) / 2)]
            columns[name] = torch.where(
                is_rounded(column, nearest, known[-1] - known[0]), nearest, column
            )
        return torch.stack(list(columns.values()), -1) if self.levels else points

    def show(self, name: str, value: float) -> str:
        """Return one coordinate as the user would write it."""
        return self.labels[name][round(value)] if name in self.labels else f"{value:.6g}"

    def describe(self, point: Iterable[float]) -> str:
        """Return a point as `dose = 25, drug = B`."""
        pairs = zip(self.names, point, strict=True)
        return ", ".join(f"{name} = {self.show(name, value)}" for name, value in pairs)


def is_rounded(values: Tensor, exact: Tensor, spread: Tensor) -> Tensor:
    """Say which `values` are the `exact` ones as a file or a float32 tensor would keep them."""
    slack = torch.minimum(_SINGLE * exact.abs(), _SHARE * spread) + _DOUBLE * (exact.abs() + spread)
    return (values - exact).abs() <= slack


class HasFactors(Protocol):
    """What the lowest layer needs to know of a space."""

    factors: Factors


def default_names(count: int, prefix: str = "x") -> tuple[str, ...]:
    """Return x1, x2, ..."""
    return tuple(f"{prefix}{index + 1}" for index in range(count))
