"""What a user asked for, checked, and with each option in the form that the solvers take."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...criteria.base import Criterion
from ...criteria.objectives.units import Unit
from ...designs.blocks import MAX_BLOCKED_RUNS
from ...designs.design import Design
from ...errors import InputError
from ...spaces.base import Space
from ..limits.budget import most_runs
from ..limits.cheapest import Cheapest
from ..limits.statements import Efficiency, Linear, RunCount, Spending
from .plan import Arrangement, Plan
from .rules import Rules


class Effort(NamedTuple):
    """The options that say how hard to try."""

    tolerance: float
    seed: int = 0
    restarts: int = 1
    n_jobs: int = 1
    prove: bool | None = None


@dataclass(frozen=True)
class Request:
    """A `model` on a `space` of runs, and what a design of it must be like."""

    model: Any
    space: Space
    criterion: Criterion
    #: What the design has amounts of, and the `rules` on the space of that.
    unit: Unit
    rules: Rules
    #: The number of new runs, or of places that may stay empty; nothing for a design with weights.
    runs: int | None = None
    limits: tuple[Linear | Efficiency, ...] = ()
    existing: Design | None = None
    precision: Any = None
    #: The blocks and covariates, if there are any. The plan then holds the existing runs too.
    plan: Plan | None = None
    #: Where a budget sets the number of places, the run that it was set for.
    cheapest: Cheapest | None = None
    #: What the plan was made from.
    arrangement: Arrangement | None = None

    @property
    def budget(self) -> Spending | None:
        """The limit on the cost of all the runs, if there is one."""
        return next((limit for limit in self.limits if isinstance(limit, Spending)), None)

    @property
    def taken(self) -> int | None:
        """The number of new runs, where that is fewer than the places and yet fixed."""
        counts = (limit.exactly for limit in self.limits if isinstance(limit, RunCount))
        return next(counts, self.runs)

    def with_places_for(self, cheapest: Cheapest) -> "Request":
        """Return this request with a place for each run that its budget can buy at that cost."""
        assert self.budget is not None
        places = most_runs(self.budget.at_most, cheapest, self.space)
        listed, arrangement = self.space.listed_points(), self.arrangement
        if listed is not None and not self.rules.allow_repeats:
            places = min(places, len(listed))
        if arrangement is None:
            return replace(self, runs=places, cheapest=cheapest)
        if arrangement.has_labelled_units:
            places = arrangement.units or places
        else:
            places = max(min(places, arrangement.units or places) // arrangement.step, 1)
            places *= arrangement.step
        if places > MAX_BLOCKED_RUNS:
            raise InputError(
                f"the budget would pay for {places:,} runs at the lowest cost; with blocks or "
                f"covariates, the limit is {MAX_BLOCKED_RUNS:,}"
            )
        return replace(self, runs=places, cheapest=cheapest, plan=arrangement.plan(places, True))
