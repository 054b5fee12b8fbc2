"""The report on each limit."""

import math
from typing import NamedTuple

import torch

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from .posing import Limits
from .weights import least_multipliers


class Use(NamedTuple):
    """One limit: what a design uses, and the relative gain in efficiency for a unit more of it."""

    name: str
    used: float
    relation: str
    bound: float
    is_met: bool
    price: float


def uses_of(limits: Limits, design: Particles, optimum: Solution, slack: float) -> list[Use]:
    """Report on each limit. Prices are those of the `optimum`."""
    loads, (points, weights) = limits.loads, design
    if loads.have_flag:
        points, weights = points[:, :-1], weights * points[:, -1]
    parts = [group.uses(points, weights) for group in loads.groups]
    used, rates = (torch.cat([weights[:0], *(part[side] for part in parts)]) for side in (0, 1))
    met = (limits.excess(design) <= slack).tolist()
    # The barrier leaves a trace of a price on a limit that does not bind.
    prices = least_multipliers(limits, optimum.certificate) * (
        limits.excess(optimum.design) > -1e-3
    )
    own = (prices[: len(used)] * rates / loads.scales + 0.0).tolist()
    relations = ("exactly", "at most", "at least")
    uses = [
        Use(row.name, amount, relations[row.sign], row.bound, is_met, price)
        for row, amount, is_met, price in zip(loads.rows, used.tolist(), met, own, strict=False)
    ]
    for floor, is_met, price in zip(
        limits.floors, met[len(used) :], prices[len(used) :].tolist(), strict=True
    ):
        efficiency = min(math.exp(floor.problem.score(design) - floor.upper), 1.0)
        uses.append(
            Use(
                floor.name,
                efficiency,
                "at least",
                floor.at_least,
                is_met,
                -price / floor.at_least + 0.0,
            )
        )
    return uses
