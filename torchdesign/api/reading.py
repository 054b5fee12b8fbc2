"""Reading the arguments of a public call into one request."""

import warnings
from collections.abc import Sequence
from typing import Any

from ..criteria.objectives.units import OptionalRun, Unit
from ..designs.design import MAX_RUNS, Design
from ..errors import DesignWarning, InputError
from ..report.reading import read_design
from ..report.result import design_of
from ..runtime import clock
from ..runtime.parallel import check_jobs
from ..runtime.tensors import as_count, as_flag, as_number
from ..solvers.limits.cheapest import cheapest_run
from ..solvers.limits.quantities import Quantity
from ..solvers.limits.statements import Budget, Linear, RunCount, Spending
from ..solvers.problem.groups import Groups
from ..solvers.problem.plan import Arrangement, has_layout
from ..solvers.problem.request import Effort, Request
from ..solvers.problem.rules import Rules
from ..spaces.base import Space, check_space
from .refusals import Options, refuse

# Each restart takes a second or so, and all are listed before the first begins.
_MAX_RESTARTS = 100_000


def read_effort(tolerance: Any, seed: Any, restarts: Any, n_jobs: Any, prove: Any) -> Effort:
    """Check the options that say how hard to try."""
    if not 1e-12 <= (tolerance := as_number(tolerance, "tolerance")) < 1:
        raise InputError(f"tolerance must be at least 1e-12 and below 1, not {tolerance}")
    return Effort(
        tolerance,
        as_count(seed, "seed", 0),
        as_count(restarts, "restarts", most=_MAX_RESTARTS),
        check_jobs(n_jobs),
        prove if prove is None else as_flag(prove, "prove"),
    )


def read_request(model: Any, space: Space, options: Options) -> Request:
    """Check what a design must be like, and settle what it has amounts of."""
    space, budget = check_space(space), options.runs if isinstance(options.runs, Budget) else None
    runs = None
    if options.runs is not None and budget is None:
        runs = as_count(options.runs, "runs", most=MAX_RUNS)
    groups = None if options.groups is None else Groups(options.groups, space)
    arrangement = arrangement_of(space, options, groups)
    if groups is not None:
        runs = groups.checked(runs)
    if arrangement is not None:
        space, runs = arrangement.space, _runs_in(arrangement, runs, budget)
    _refuse_limits_by_block(options.limits, arrangement)
    given = arrangement.given if arrangement else groups.names if groups else ()
    most = None if options.max_points is None else as_count(options.max_points, "max_points")
    # Groups share one setting of all that is chosen.
    settings = most if groups is None else None if arrangement else 1
    rules = Rules(space, options.replicates, options.min_distance, options.snap, settings, given)
    refuse(options._replace(runs=runs or budget, max_points=most, groups=groups))

    unit, limits, places = Unit(space), options.limits, runs
    if groups is not None and arrangement is not None and arrangement.assigns_groups:
        limits += (*groups.shares(),)
    if budget is not None:
        costs = arrangement.block_costs(runs) if arrangement else (0.0, 0.0)
        limits = (Spending(budget, *costs), *limits)
    elif arrangement is not None and any(blocks.cost for blocks in arrangement.blocks):
        warnings.warn(
            "the cost of the blocks is ignored without a Budget", DesignWarning, stacklevel=3
        )
    if arrangement is not None and arrangement.has_labelled_units and runs != arrangement.units:
        # Each unit keeps its place in its block, which may stay empty.
        unit, places = OptionalRun(space), arrangement.units
        limits += (RunCount(runs),) if runs else ()
    if runs is None and budget is not None:
        unit = OptionalRun(space)
    elif groups is not None and arrangement is None:
        unit = groups.unit

    request = Request(
        model,
        space,
        options.criterion,
        unit,
        rules.on(unit.space),
        places,
        limits,
        None if arrangement else _read_existing(options.existing, space, options.blocks),
        options.prior_precision,
        arrangement.plan(places) if arrangement and places else None,
        arrangement=arrangement,
    )
    if runs is not None or request.budget is None:
        return request
    cost = Quantity(request.budget.quantity, space, request.budget.overhead)
    return request.with_places_for(clock.insist(cheapest_run, cost, space))


def arrangement_of(space: Space, options: Options, groups: Groups | None) -> Arrangement | None:
    """Return the blocks and covariates of the new runs, if each run needs a place of its own."""
    existing, blocks = design_of(options.existing), options.blocks
    has_free_sizes = groups is not None and groups.runs is None and isinstance(options.runs, Budget)
    if has_layout(None, blocks, options.covariates):
        return Arrangement(space, blocks, options.covariates, groups, existing)
    if blocks is None and has_layout(existing, None, None):
        raise InputError(
            "the existing runs have blocks or covariates: give those of the new runs too, or "
            "blocks=[] to treat all runs as independent"
        )
    return Arrangement(space, None, None, groups, existing) if has_free_sizes else None


def _refuse_limits_by_block(limits: Sequence[Any], arrangement: Arrangement | None) -> None:
    names = {blocks.name for blocks in arrangement.blocks} if arrangement else set()
    for limit in limits:
        if isinstance(limit, Linear) and (named := names.intersection(limit.by)):
            raise InputError(
                f"by= takes factors and covariates, and {min(named)!r} names blocks. Give each "
                "run's block as a covariate too, under another name, and count by that"
            )


def _runs_in(arrangement: Arrangement, runs: int | None, budget: Budget | None) -> int | None:
    """Return the number of new runs, or nothing if a budget is to choose it."""
    if runs is None and arrangement.runs is None and budget is not None:
        return None
    if (runs := runs or arrangement.runs or arrangement.units) is None:
        raise InputError("blocks need runs=, unless they are given as sizes or as labels")
    if arrangement.units is not None and runs > arrangement.units:
        raise InputError(
            f"covariates needs a row for each of the {runs} runs, but has {arrangement.units}"
        )
    return runs


def _read_existing(existing: Any, space: Space, blocks: Any) -> Design | None:
    """Return the runs already made as an exact design."""
    if existing is None:
        return None
    design = read_design(existing, space, blocks)
    if design.runs is None:
        raise InputError(
            "existing runs must be whole runs, not weights: use design.round(runs), "
            "or drop the weight column"
        )
    return design
