"""The worth of sheets: their score, less a price for each limit and rule that they break."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...criteria.objectives.units import OptionalRun
from ...runtime.tensors import CHUNK
from ..limits.feasibility import MET
from ..limits.loads import Loads
from ..problem.structure import Structure
from .crowding import Rule
from .information import SheetInformation, Sheets
from .scores import Score
from .tuning import TIE, TUNING

# A price that no gain outweighs. Sheets are ranked under it, so that those that keep all lead.
FORBIDDING = 1e4


class Demands(NamedTuple):
    """The `loads` whose means are limited, the levels of the `floors`, and the `rules`."""

    loads: Loads | None = None
    floors: Sequence[float] = ()
    rules: Sequence[Rule] = ()
    #: What a unit more of each load, and then of each floor, buys the best weights.
    multipliers: Tensor | None = None


class Judge:
    """Scores sheets of one `structure`. An excess has a column for each load, floor and rule."""

    def __init__(self, score: Score, structure: Structure, demands: Demands) -> None:
        self.score, self.structure, self.demands = score, structure, demands
        self.information, like = SheetInformation(score.problem, structure), score.problem.anchors
        self.rows = 0 if demands.loads is None else len(demands.loads.rows)
        self.floors = like.new_tensor(demands.floors)
        #: The columns of an excess that belong to the floors.
        self.of_floors = slice(self.rows, self.rows + len(self.floors))
        #: By how much each load may be missed, where moving the points will make up for it.
        self.slack = like.new_zeros(self.rows)
        limits = like.new_zeros(0) if demands.multipliers is None else demands.multipliers.abs()
        # A breach of a rule starts at about the worth of one run.
        rules = like.new_full((len(demands.rules),), 1 / structure.total)
        self.prices = torch.cat([limits + TUNING.least_price, rules])
        #: The weight of the new runs, on which alone limits lie.
        self.new_share = 1 - structure.old / structure.runs
        unit = score.problem.unit
        self._empty = self.loads(unit.empty(like))[0] if isinstance(unit, OptionalRun) else None

    def loads(self, points: Tensor) -> Tensor:
        """Return the (..., j) loads of (..., d) points."""
        if self.demands.loads is None:
            return points.new_zeros(*points.shape[:-1], 0)
        return self.demands.loads(points.flatten(0, -2)).unflatten(0, points.shape[:-1])

    def load_weights(self, weights: Tensor) -> Tensor:
        """Return the weights of the places among the new runs."""
        if self.structure.old == 0:
            return weights
        return weights * self.structure.is_new / self.new_share

    def means(self, loads: Tensor, weights: Tensor) -> Tensor:
        """Return the (b, j) mean loads of sheets. Any weight that they lack is of empty places."""
        weights = self.load_weights(weights)[..., None]
        means = (weights * loads).sum(-2)
        return means if self._empty is None else means + (1 - weights.sum(-2)) * self._empty

    def load_excess(self, means: Tensor, rows: slice = slice(None)) -> Tensor:
        """Return by how much (..., j) mean loads break some of the `rows`."""
        if self.demands.loads is None:
            return means
        is_equality = self.demands.loads.is_equality[rows]
        return (means.abs().where(is_equality, means) - self.slack[rows]).clamp_min(0)

    def excess(self, points: Tensor, means: Tensor, values: Tensor) -> Tensor:
        """Return by how much each of b sheets breaks each demand."""
        new = points[:, self.structure.old :]
        breaches = [rule.breaches(new)[:, None] for rule in self.demands.rules]
        short = (self.floors - values[:, 1:]).clamp_min(0)
        excess = torch.cat([self.load_excess(means), short, *breaches], 1)
        return excess.masked_fill(excess <= MET, 0.0)

    def merits(self, sheets: Sheets, prices: Tensor | float = FORBIDDING) -> Tensor:
        """Return each sheet's value, less these `prices` for its excess."""
        width = sheets.points.shape[1] * max(self.score.problem.width, sheets.points.shape[1])
        found = []
        for points, weights in zip(*(t.split(max(1, CHUNK // width)) for t in sheets), strict=True):
            values = self.score.values(self.information.matrices(Sheets(points, weights)))
            excess = self.excess(points, self.means(self.loads(points), weights), values)
            found.append(values[:, 0] - (excess * prices).sum(1))
        return torch.cat(found)

    def leaders(self, sheets: Sheets, count: int) -> Sheets:
        """Return at most `count` sheets, best first, and only one of each merit."""
        merits, order = self.merits(sheets).sort(descending=True, stable=True)
        differs = merits.diff(prepend=merits[:1].abs() * 2 + 1).abs() > 10 * TIE
        return sheets.take(order[differs][:count])

    def better(self, first: Sheets, second: Sheets) -> Sheets:
        """Return the better of each pair of sheets, and the first where they tie."""
        return first.where(self.merits(first) >= self.merits(second) - TIE, second)
