"""Given groups of runs that share all their other settings."""

from typing import Any

from torch import Tensor

from ...criteria.objectives.units import SharedSettings
from ...errors import InputError, listing
from ...expressions.spelling import clean, fold
from ...runtime.tensors import as_count, distinct
from ...spaces.base import Space
from ...spaces.slices import is_separable, without
from ...tables.labelled import is_table
from ...tables.table import Table
from ..limits.statements import GroupShare

_SIZES = ("subjects", "runs")


class _Member:
    """Says which runs have the `values` of one group in some `columns`."""

    text = "membership of a group"

    def __init__(self, columns: list[int], values: Tensor) -> None:
        self._columns, self._values = columns, values

    def __call__(self, _points: Tensor) -> Tensor:
        return (_points[:, self._columns] == self._values.to(_points)).all(1).to(_points)


class Groups:
    """A table with a row for each group: the factors that are given, and perhaps its size."""

    def __init__(self, source: Any, space: Space) -> None:
        if not is_table(source):
            raise InputError(
                "groups must be a table, as in {'dose': [20, 40], 'subjects': [20, 20]}"
            )
        table, known = Table(source), {fold(name): name for name in space.names}
        headers = {clean(table.headers[place]): place for place in table.named_columns()}
        sizes = [
            headers.pop(h) for h in list(headers) if fold(h) in _SIZES and fold(h) not in known
        ]
        self.columns = sorted(space.factors.index(known.get(fold(h), h)) for h in headers)
        names = [space.names[column] for column in self.columns]
        self.values, self.names = table.points(space.factors.only(names)), tuple(names)
        if not is_separable(space, names, self.values):
            raise InputError(
                f"the groups' values of {listing(names)} must lie in the space, and no constraint "
                "may tie them to the shared factors, as their order ties a schedule's times"
            )
        if (shared := without(space, names)) is None:
            raise InputError(
                "groups gives every factor, which leaves nothing to choose: use evaluate"
            )
        #: Whether each given factor has levels, among which a search can move the runs.
        self.has_levels = bool(space.discrete[self.columns].all())
        counts = [1] * len(table)
        if sizes:
            counts = [as_count(n, "a group's size") for n in table.numbers(sizes[0]).tolist()]
        #: The number of runs, if the table gives the sizes.
        self.runs = sum(counts) if sizes else None
        self._counts = self.values.new_tensor(counts)
        self.unit = SharedSettings(space, shared, self.values, self._counts / sum(counts))

    def shares(self) -> list[GroupShare]:
        """Return limits that give each group its share of the runs, wherever those are placed."""
        values, kinds = distinct(self.values)
        shares = (kinds.bincount(self._counts) / self._counts.sum()).tolist()
        return [
            GroupShare(_Member(self.columns, own), s) for own, s in zip(values, shares, strict=True)
        ]

    def checked(self, runs: int | None) -> int | None:
        """Return the number of runs, after checking that the groups add up to those asked for."""
        if runs is not None and (runs != self.runs if self.runs else runs % len(self.values)):
            raise InputError(
                f"the {len(self.values)} groups do not add up to runs={runs}: give their sizes"
            )
        return self.runs or runs

    def of_each_run(self, runs: int) -> Tensor:
        """Return the (runs, c) given settings, one group after another."""
        self.checked(runs)
        return self.values.repeat_interleave(
            self._counts.long() * runs // int(self._counts.sum()), 0
        )
