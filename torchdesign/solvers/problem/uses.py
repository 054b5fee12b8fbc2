"""The report on each limit."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles
from ...runtime import clock
from .task import Task


class Use(NamedTuple):
    """One limit: what a design uses, and the relative gain in efficiency for a unit more of it."""

    name: str
    used: float
    relation: str
    bound: float
    is_met: bool
    price: float


def uses_of(task: Task, design: Particles, prices: Tensor, slack: float) -> list[Use]:
    """Report on each limit, which counts as met if it is broken by no more than `slack`."""
    task = clock.insist(task.with_floors_for, design)
    assert task.limits is not None
    loads, (runs, weights) = task.limits.loads, task.problem.runs_of(task.new_runs(design))
    parts = [group.uses(runs, weights) for group in loads.groups]
    used, rates = (torch.cat([weights[:0], *(part[side] for part in parts)]) for side in (0, 1))
    met, rows = (task.excess(design) <= slack).tolist(), len(loads.rows)
    own = (prices[:rows] * rates / loads.scales + 0.0).tolist()
    is_stated = [g.limit.is_stated for g in loads.groups for _ in g.rows]
    uses = [
        Use(
            row.name, amount, ("exactly", "at most", "at least")[row.sign], row.bound, is_met, price
        )
        for row, amount, is_met, price in zip(loads.rows, used.tolist(), met, own, strict=False)
    ]
    uses = list(itertools.compress(uses, is_stated))
    for place, (floor, problem) in enumerate(
        zip(task.limits.floors, task.floors, strict=True), rows
    ):
        efficiency = min(math.exp(problem.score(design) - floor.upper), 1.0)
        price = -float(prices[place]) / floor.at_least + 0.0
        uses.append(Use(floor.name, efficiency, "at least", floor.at_least, met[place], price))
    return uses
