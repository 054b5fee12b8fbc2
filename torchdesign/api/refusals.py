"""The options that cannot go together, and why. The manual shows this table."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..criteria.base import Criterion
from ..criteria.compound import parts_of
from ..errors import InputError
from ..solvers.limits.statements import Budget, Efficiency, Linear
from ..solvers.problem.plan import has_layout


class Options(NamedTuple):
    """The arguments of `optimal_design` that say what a design must be like."""

    criterion: Criterion
    runs: int | Budget | None = None
    existing: Any = None
    replicates: bool = True
    min_distance: Any = None
    snap: Any = None
    prior_precision: Any = None
    blocks: Any = None
    covariates: Any = None
    max_points: int | None = None
    groups: Any = None
    limits: tuple[Linear | Efficiency, ...] = ()

    @property
    def forbids_repeats(self) -> bool:
        """Whether no two runs may be the same."""
        return not self.replicates or self.min_distance is not None


class Refusal(NamedTuple):
    """Some `options`, the `reason` why they have no meaning together, and a test for them."""

    options: str
    reason: str
    applies: Callable[[Options], bool]


def _compares_sizes(options: Options) -> bool:
    has_floor = any(isinstance(limit, Efficiency) for limit in options.limits)
    parts = parts_of(options.criterion)
    return has_floor or any(getattr(part, "standardized", False) for part in parts)


#: Here `runs` is also a number that blocks, covariates or groups have fixed, and `groups` are read.
REFUSALS = (
    Refusal(
        "existing, replicates=False or min_distance, without runs",
        "existing, replicates and min_distance need runs=, the number of new runs",
        lambda o: o.runs is None and (o.existing is not None or o.forbids_repeats),
    ),
    Refusal(
        "snap, without runs, max_points or groups",
        "snap needs runs=, or max_points=. For weights on a grid, use Levels",
        lambda o: o.snap is not None and all(x is None for x in (o.runs, o.max_points, o.groups)),
    ),
    Refusal(
        "prior_precision, without runs",
        "prior_precision needs runs=, since a prior counts for less beside more",
        lambda o: o.runs is None and o.prior_precision is not None,
    ),
    Refusal(
        "replicates=False or min_distance, with max_points below runs",
        "max_points below runs needs replicates, which replicates=False and min_distance forbid",
        lambda o: (
            o.forbids_repeats and isinstance(o.runs, int) and (o.max_points or o.runs) < o.runs
        ),
    ),
    Refusal(
        "replicates=False or min_distance, with groups",
        "the runs of groups share their settings, which replicates=False and min_distance forbid",
        lambda o: o.forbids_repeats and o.groups is not None,
    ),
    Refusal(
        "max_points, below the number of groups",
        "each of the groups is a point of its own, so max_points cannot be below their number",
        lambda o: o.groups is not None and (o.max_points or math.inf) < len(o.groups.values),
    ),
    Refusal(
        "groups on a factor with a range, with blocks or covariates",
        "with blocks or covariates the runs are assigned to the groups, so give the groups' "
        "factors as Levels",
        lambda o: (
            o.groups is not None
            and not o.groups.has_levels
            and has_layout(None, o.blocks, o.covariates)
        ),
    ),
    Refusal(
        "Efficiency or a standardized Maximin, with a Budget that sets the runs",
        "an efficiency compares designs of one size, so Efficiency and a standardized Maximin do "
        "not work with a budget: give runs and a Total instead",
        lambda o: isinstance(o.runs, Budget) and _compares_sizes(o),
    ),
)


def refuse(options: Options) -> None:
    """Raise for the first combination that has no meaning."""
    for refusal in REFUSALS:
        if refusal.applies(options):
            raise InputError(refusal.reason)
