"""A budget as a limit on a fixed number of runs, some of which are not taken."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...designs.design import MAX_RUNS, Design
from ...errors import InputError
from ...models.adapter import as_model
from ...models.base import Coding, Model
from ...models.derived import Derived
from ...spaces.base import Space
from ...spaces.levels import Levels
from .cheapest import SAVING, Cheapest
from .statements import Budget

#: The factor that says whether a run is taken. No user's name can hold a backtick.
FLAG = "`taken"


def most_runs(budget: Budget, cheapest: Cheapest, space: Space) -> int:
    """Return a number of runs with room for all that the budget buys at the `cheapest` cost."""
    least, place = cheapest.cost, space.factors.describe(cheapest.point[0].tolist())
    if least <= 0:
        raise InputError(
            f"a run at {place} costs {least:g}, so the budget would pay for any number of them: "
            "give every run a positive cost"
        )
    if budget.total / least > MAX_RUNS:
        raise InputError(
            f"a run at {place} costs {least:g}, so the budget would pay for "
            f"{budget.total / least:.3g} of them; the limit is {MAX_RUNS:,} runs"
        )
    if least > budget.total:
        raise InputError(
            f"the budget of {budget.total:g} pays for no run that was found: the cheapest, at "
            f"{place}, costs {least:g}"
        )
    if space.listed_points() is None:
        least *= 1 - SAVING
    return math.ceil(budget.total / least)


def flagged_space(space: Space) -> Space:
    """Return the space with the flag as its last factor."""
    return space * Levels({FLAG: [0, 1]})


def flagged_runs(design: Design | None, space: Space) -> Design | None:
    """Return runs that were made, as points of the flagged `space`."""
    return design and Design(
        pad(design.points, (0, 1), value=1.0), design.weights, runs=design.runs, space=space
    )


class Flagged(Derived):
    """A model whose vector vanishes at a run that is not taken."""

    def __init__(self, model: Any, space: Space, is_bound: bool = False) -> None:
        super().__init__(model if is_bound else as_model(model, space))
        self._space = space

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        vectors = self.whole.vectors_at(points[:, :-1], values, mean)
        return vectors if mean else vectors * points[:, -1, None, None]

    def coded_on(self, space: Space) -> Coding:
        coding = self.whole.coded_on(self._space)
        return coding._replace(model=Flagged(coding.model, self._space, True))

    def polynomial_degree(self) -> int | None:
        return self.whole.polynomial_degree()

    def is_weighted(self) -> bool:
        return True

    def second_opinion(self) -> Model | None:
        other = self.whole.second_opinion()
        return other and Flagged(other, self._space, True)

    def beside_breaks(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        beside, rows = self.whole.beside_breaks(points[:, :-1], values)
        return torch.cat([beside, points[rows, -1:]], 1), rows
