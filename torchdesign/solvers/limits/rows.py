"""Averages and totals as rows: each says that the mean of some load is at most 0, or is 0."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import InputError, listing
from ...runtime.tensors import as_number, as_tensor, distinct
from ...spaces.base import Space
from ...spaces.quadrature import cartesian
from ...tables.labelled import as_labelled, is_pandas, is_table
from ...tables.table import Table
from .quantities import Quantity
from .statements import Average, Linear

#: Newton's method weighs about a point for each row.
MAX_ROWS = 1000


class Row(NamedTuple):
    """`sign` times (the use less `bound`) is at most 0; a sign of 0 asks for equality."""

    name: str
    bound: float
    sign: int

    def __str__(self) -> str:
        return f"{self.name} {('=', '<=', '>=')[self.sign]} {self.bound:g}"


class Rows:
    """The `rows` of one `Average` or `Total`, whose totals are over so many `runs`."""

    def __init__(self, limit: Linear, space: Space, runs: int | None) -> None:
        self._space, self._is_total = space, not isinstance(limit, Average)
        if self._is_total and runs is None:
            raise InputError("a Total needs runs=; for weights, limit the Average")
        self._runs, source, self.limit = runs or 1, limit.quantity, limit
        by: tuple[str, ...] = limit.by
        sides = zip((-1, 1, 0), (limit.at_least, limit.at_most, limit.exactly), strict=True)
        given = {sign: bound for sign, bound in sides if bound is not None}
        is_listed = not all(map(_is_number, given.values()))
        if (
            not by
            and isinstance(source, str)
            and source in space.names
            and (is_listed or source in space.factors.labels)
        ):
            by, source = (source,), 1
        self.quantity, self.rows = Quantity(source, space, limit.overhead), []
        self._is_count = _is_number(source) and source == 1 and not limit.overhead
        read = [(sign, *_read_bounds(bound, by, space)) for sign, bound in given.items()]
        if len({names for _, names, _, _ in read}) > 1:
            raise InputError("at_least and at_most must be given for the same factors")
        names = read[0][1]
        self._columns, self._cells = (
            [*map(space.factors.index, names)],
            torch.cat([r[2] for r in read]),
        )
        if loose := [name for name in names if not space.discrete[space.factors.index(name)]]:
            raise InputError(f"{listing(loose)} has no levels to count by: give a condition on it")
        word = "total" if self._is_total else "average"
        what = (
            ("runs" if self._is_total else "share")
            if self._is_count
            else f"{word} of {self.quantity.text}"
        )
        for sign, _, cells, bounds in read:
            for cell, bound in zip(cells.tolist(), bounds, strict=True):
                where = f" at {space.factors.only(names).describe(cell)}" if names else ""
                self.rows.append(Row(what + where, bound, sign))
        self._bounds = self._cells.new_tensor([row.bound for row in self.rows])
        self._signs = self._cells.new_tensor([row.sign or 1 for row in self.rows])

    def parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (n, j) amount of each run, and how far it counts toward an average."""
        is_in = (points[:, None, self._columns] == self._cells.to(points)).all(2).to(points)
        amounts = self.quantity(points)[:, None] * is_in
        return amounts, torch.ones_like(is_in) if self._is_count or self._is_total else is_in

    def loads(self, runs: Tensor, amounts: Tensor) -> Tensor:
        """Return the (n, j) loads of n units, which have (n, g, d) `runs` in (n, g) `amounts`."""
        totals, counts = (
            (part.unflatten(0, amounts.shape) * amounts[..., None]).sum(1)
            for part in self.parts(runs.flatten(0, 1))
        )
        bounds, signs = self._bounds.to(runs), self._signs.to(runs)
        return signs * (totals - (bounds / self._runs if self._is_total else bounds * counts))

    def uses(self, points: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's use, and the fall of its mean load for a unit more of its bound.

        The `shares` are those of the `runs`.
        """
        amounts, counts = (shares @ part for part in self.parts(points))
        signs = self._signs.to(points)
        if self._is_total:
            return amounts * self._runs, signs / self._runs
        return amounts / counts, signs * counts


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _read_bounds(
    bound: Any, by: tuple[str, ...], space: Space
) -> tuple[tuple[str, ...], Tensor, list[float]]:
    """Return the factors that part the runs into cells, those (j, c) cells, and their bounds."""
    factors = space.factors
    if is_pandas(bound, "Series") and all(name in space.names for name in bound.index.names):
        bound = bound.rename("the bound").reset_index()
    is_frame = is_table(bound) and not (
        isinstance(bound, Mapping) and all(map(_is_number, bound.values()))
    )
    if is_frame:
        table = Table(bound, space.names)
        names = tuple(name for name in space.names if table.find(name, space.names) is not None)
        others = set(table.named_columns()) - {table.find(name, space.names) for name in names}
        if len(others) != 1 or not names:
            raise InputError("a table of bounds needs columns of factors, and just one of bounds")
        return (
            names,
            _known(table.points(factors.only(names)), names, space),
            table.numbers(others.pop()).tolist(),
        )
    named = dict(bound.items()) if is_pandas(bound, "Series") else as_labelled(bound)
    if named is not None:
        keys = [key if isinstance(key, tuple) else (key,) for key in named]
        if not by or any(len(key) != len(by) for key in keys):
            raise InputError(
                "bounds by level need by=, and a level of each of those factors as a key"
            )
        cells = Table(dict(zip(by, zip(*keys, strict=True), strict=True))).points(factors.only(by))
        return by, _known(cells, by, space), [as_number(v, "a bound") for v in named.values()]
    if _is_number(bound) and bound in (math.inf, -math.inf):
        raise InputError("a bound must be finite: leave it out instead")
    values = as_tensor(bound, "a bound")
    by = by or (space.names if values.ndim and not space.has_coordinates else ())
    cells = _cells(by, space)
    if values.ndim and (values.shape != (len(cells),) or not by):
        raise InputError(
            f"a list of bounds needs one for each of the {len(cells)} levels of {listing(by)}"
            if by
            else "a list of bounds needs by=, the factors whose levels they are for"
        )
    return by, cells, values.expand(len(cells)).tolist()


def _cells(names: Sequence[str], space: Space) -> Tensor:
    """Return the combinations of levels that the space has, in its order."""
    if not names:
        return space.low.new_zeros(1, 0)
    columns, factors = [*map(space.factors.index, names)], space.factors
    if (rows := space.listed_points()) is not None and not (
        space.has_coordinates and len(names) == 1
    ):
        cells, inverse = distinct(rows[:, columns])
        return cells[list(dict.fromkeys(inverse.tolist()))]
    levels = [factors.levels.get(n) or range(len(factors.labels.get(n, ()))) for n in names]
    if not all(levels):
        raise InputError(f"{listing(names)} must have levels to count by")
    if math.prod(map(len, levels)) > MAX_ROWS:
        raise InputError(f"{listing(names)} have too many levels: the limit is {MAX_ROWS:,} bounds")
    return cartesian([as_tensor(list(own), "the levels")[:, None] for own in levels])


def _known(cells: Tensor, names: Sequence[str], space: Space) -> Tensor:
    """Refuse a level that the space lacks, whose quota would silently never bind."""
    factors = space.factors.only(names)
    cells = factors.at_levels(cells)
    for name, column in factors.columns(cells).items():
        if strays := set(column.tolist()) - set(factors.levels.get(name) or column.tolist()):
            raise InputError(f"{min(strays):g} is not a level of {name}")
    return cells
