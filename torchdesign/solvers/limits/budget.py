"""How many runs a budget can pay for."""

import math

from ...designs.design import MAX_RUNS
from ...errors import InputError
from ...spaces.base import Space
from .cheapest import SAVING, Cheapest


def most_runs(total: float, cheapest: Cheapest, space: Space) -> int:
    """Return a number of runs with room for all that `total` buys at the `cheapest` cost."""
    least, place = cheapest.cost, space.factors.describe(cheapest.point[0].tolist())
    if least <= 0:
        raise InputError(
            f"a run at {place} costs {least:g}, so the budget would pay for any number of them: "
            "give every run a positive cost"
        )
    if total / least > MAX_RUNS:
        raise InputError(
            f"a run at {place} costs {least:g}, so the budget would pay for {total / least:.3g} of "
            f"them; the limit is {MAX_RUNS:,} runs"
        )
    if least > total:
        raise InputError(
            f"the budget of {total:g} pays for no run that was found: the cheapest, at {place}, "
            f"costs {least:g}"
        )
    if space.listed_points() is None:
        least *= 1 - SAVING
    return math.ceil(total / least)
