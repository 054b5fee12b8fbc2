"""Factors that take a few listed values."""

import functools
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError
from ..expressions.factors import Factors
from ..runtime.tensors import as_tensor, indices
from ..tables.labelled import as_frame, as_labelled, is_path, is_table
from .arguments import takes_points
from .base import MAX_LISTED, Space, check_factors
from .quadrature import cartesian
from .region import Region

# A search tries at most this many levels of one factor in a sweep, then the neighbouring ones.
_MAX_MARKS = 33
# More levels of one factor than this are a range in all but name.
MAX_LEVELS = 1_000_000


class Finite(Space):
    """A space of finitely many points, which have no room to move."""

    convex, is_polytope, _is_listed = False, True, True

    def __init__(self, factors: Factors, columns: Iterable[Tensor], size: int) -> None:
        bounds = [(float(column.min()), float(column.max())) for column in columns]
        super().__init__(dict(zip(factors.names, bounds, strict=True)))
        self.factors, self.size = factors, size
        self.discrete = torch.ones_like(self.discrete)

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return points.new_zeros(len(points), 1, self.dim), points.new_zeros(len(points), 1)


class Levels(Finite):
    """Every combination of the given levels: `Levels({"dose": [0, 5, 10], "drug": ["A", "B"]})`.

    Text levels make a factor categorical; the first is its baseline.

    `levels` maps each factor to its values.

    >>> td.Levels({"dose": [0, 5, 10], "drug": ["A", "B"]}).size
    6
    """

    def __init__(self, levels: Mapping[str, Iterable[Any]]) -> None:
        if is_table(levels) and not isinstance(levels, Mapping) and not is_path(levels):
            levels = {name: column.dropna().unique() for name, column in as_frame(levels).items()}
        levels = as_labelled(levels) or {}
        if not levels:
            raise SpaceError("give a mapping of name to levels, as in {'drug': ['A', 'B']}")
        check_factors(len(levels))
        labels, numeric, booleans, self._values = {}, {}, set(), []
        for name, given in levels.items():
            items = _read_levels(name, given)
            booleans |= {name} if all(isinstance(item, bool) for item in items) else set()
            if isinstance(items[0], str | bool):
                labels[name], items = tuple(map(str, items)), list(range(len(items)))
            else:
                numeric[name] = tuple(items)
            self._values.append(as_tensor(sorted(items), f"the levels of {name}"))
        size = math.prod(map(len, self._values))
        super().__init__(
            Factors(tuple(levels), labels, numeric, frozenset(booleans)), self._values, size
        )

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        return self._shifted(points, 0)

    def _shifted(self, points: Tensor, shift: int) -> Tensor:
        """Return, in each factor, the level `shift` places after the nearest one."""
        columns = []
        for values, column in zip(self._values, points.unbind(-1), strict=True):
            values = values.to(points)
            nearest = torch.bucketize(column.contiguous(), (values[1:] + values[:-1]) / 2)
            columns.append(values[(nearest + shift).clamp(0, len(values) - 1)])
        return torch.stack(columns, -1)

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        picks = [v[torch.from_numpy(generator.integers(len(v), size=count))] for v in self._values]
        return torch.stack(picks, 1)

    def region(self, names: Sequence[str]) -> Region:
        return Region(choices={(n,): v[:, None] for n, v in zip(names, self._values, strict=True)})

    def listed_points(self) -> Tensor | None:
        return self._rows

    @functools.cached_property
    def _rows(self) -> Tensor | None:
        assert self.size is not None
        return cartesian([v[:, None] for v in self._values]) if self.size <= MAX_LISTED else None

    def _marks(self) -> list[Tensor]:
        spots = [np.linspace(0, len(v) - 1, min(len(v), _MAX_MARKS)) for v in self._values]
        pairs = zip(self._values, spots, strict=True)
        return [values[torch.from_numpy(spot.round()).long()] for values, spot in pairs]

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        jumps = [super().coordinate_jumps(points)]
        longest = max(map(len, self._values))
        if longest > _MAX_MARKS:
            axes = torch.ones_like(points[0]).diag().bool()
            owner = indices(len(points), points).repeat_interleave(self.dim)
            strides = [2**power for power in range((longest // _MAX_MARKS).bit_length())]
            for shift in [*strides, *(-stride for stride in strides)]:
                moved = torch.where(axes, self._shifted(points, shift)[:, None], points[:, None])
                jumps.append((moved.flatten(0, 1), owner))
        return torch.cat([moved for moved, _ in jumps]), torch.cat([owner for _, owner in jumps])


def _read_levels(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise SpaceError(f"the levels of {name} must be a list, not {given!r}")
    items = (
        list(itertools.islice(given, MAX_LEVELS + 1))
        if not hasattr(given, "tolist")
        else cast(Any, given)[: MAX_LEVELS + 1].tolist()
    )
    if len(items) > MAX_LEVELS:
        raise SpaceError(
            f"{name} has too many levels: the limit is {MAX_LEVELS:,}. Use a Box, with snap"
        )
    items = sorted(items, key=str) if isinstance(given, set | frozenset) else items
    items = [item.item() if isinstance(item, np.generic | Tensor) else item for item in items]
    if not all(isinstance(item, bool) for item in items):
        items = [str(item) if isinstance(item, bool | str) else item for item in items]
    if not items:
        raise SpaceError(f"{name} has no levels")
    if all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items):
        items = [float(item) for item in items]
    elif not all(isinstance(item, str | bool) for item in items):
        raise SpaceError(f"the levels of {name} must be all numbers or all text")
    if len(set(items)) < len(items):
        raise SpaceError(f"a level of {name} is listed twice")
    return items
