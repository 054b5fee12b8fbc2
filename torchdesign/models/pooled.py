"""Given groups of runs that share all their other settings."""

from typing import Any

import torch
from torch import Tensor

from ..designs.design import Design
from ..errors import InputError, listing
from ..expressions.spelling import clean, fold
from ..runtime.tensors import as_count
from ..spaces.base import Space
from ..spaces.slices import is_separable, without
from ..tables.labelled import is_table
from ..tables.table import Table
from .adapter import as_model
from .base import Model
from .derived import Derived

_SIZES = ("subjects", "runs")


class Groups:
    """A table with a row for each group: the factors that are given, and perhaps its size."""

    def __init__(self, source: Any, space: Space, runs: int | None) -> None:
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
        self.values, self.space = table.points(space.factors.only(names)), space
        if not is_separable(space, names, self.values):
            raise InputError(
                f"the groups' values of {listing(names)} must lie in the space, and no constraint "
                "may tie them to the shared factors, as their order ties a schedule's times"
            )
        if (shared := without(space, names)) is None:
            raise InputError(
                "groups gives every factor, which leaves nothing to choose: use evaluate"
            )
        self.shared, counts = shared, [1] * len(table)
        if sizes:
            counts = [as_count(n, "a group's size") for n in table.numbers(sizes[0]).tolist()]
        if runs is not None and (runs != sum(counts) if sizes else runs % len(counts)):
            raise InputError(
                f"the {len(counts)} groups do not add up to runs={runs}: give their sizes"
            )
        self.runs = sum(counts) if sizes else runs
        self.shares = self.values.new_tensor(counts) / sum(counts)

    def points(self, shared: Tensor) -> Tensor:
        """Return the (n, g, d) runs of every group, for (n, c) shared settings."""
        parts = [shared[:, None], self.values.to(shared)[None]]
        both = torch.cat([part.expand(len(shared), len(self.values), -1) for part in parts], 2)
        order = [c for c in range(self.space.dim) if c not in self.columns] + self.columns
        return both[..., [order.index(column) for column in range(len(order))]]

    def design(self, shared: Design) -> Design:
        """Return the design of the whole space for one of the shared factors."""
        points = self.points(shared.points).flatten(0, 1)
        weights = (shared.weights[:, None] * self.shares.to(points)).flatten()
        return Design(points, weights, runs=self.runs, space=self.space)

    def pooled(self, model: Any) -> Model:
        """Return the model of the shared factors, with the mean information of the groups."""
        return _Pooled(as_model(model, self.space), self)


def as_rival(model: Any, main: Model, space: Space) -> Model:
    """Read `model` as the `main` one was read: on `space`, and over its groups if it has any."""
    return as_model(main._groups.pooled(model) if isinstance(main, _Pooled) else model, space)


class _Pooled(Derived):
    def __init__(self, whole: Model, groups: Groups) -> None:
        super().__init__(whole)
        free = [
            c for c in range(groups.shared.dim + len(groups.columns)) if c not in groups.columns
        ]
        self.dear_columns = tuple(free.index(c) for c in whole.dear_columns if c in free)
        self._groups, self._free = groups, free

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        runs = self._groups.points(points)
        vectors = self.whole.vectors_at(runs.flatten(0, 1), values, mean).unflatten(
            1, runs.shape[:2]
        )
        return (vectors * self._groups.shares.to(vectors).sqrt()[:, None, None]).flatten(2, 3)

    def beside_breaks(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        beside, row = self.whole.beside_breaks(self._groups.points(points).flatten(0, 1), values)
        return beside[:, self._free], row // len(self._groups.values)

    def second_opinion(self) -> Model | None:
        other = self.whole.second_opinion()
        return other and _Pooled(other, self._groups)

    def remarks(self, points: Tensor) -> list[str]:
        return self.whole.remarks(self._groups.points(points).flatten(0, 1))
