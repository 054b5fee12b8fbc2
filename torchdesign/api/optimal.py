"""`optimal_design`, which reads its arguments into a request and calls down."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..bounds.solution import Solution
from ..criteria.names import as_criterion
from ..criteria.objectives.units import Unit
from ..errors import DesignWarning
from ..report.claims import efficiency_sentence
from ..report.result import Result, make_result, with_layout
from ..report.status import Status, cut_off_status
from ..runtime import clock
from ..runtime.progress import Progress
from ..runtime.tensors import as_flag, own_grad_mode
from ..solvers.answer import Answer, answer
from ..solvers.limits.statements import Budget, as_limits
from ..solvers.problem.explanation import with_idle_covariates
from ..solvers.problem.request import Effort, Request
from ..solvers.sheets.round_settings import advice
from ..solvers.weights.prior_rule import check_integral
from ..spaces.base import Space
from .reading import read_effort, read_request
from .refusals import Options

# Advice on rounder settings is left out where it would take more work than this, a second or two.
_ADVICE_WORK = 2e9


def optimal_design(
    model: Any,
    space: Space,
    criterion: Any = "D",
    *,
    runs: int | Budget | None = None,
    existing: Any = None,
    replicates: bool = True,
    min_distance: float | Mapping[str, float] | None = None,
    snap: float | Mapping[str, float] | None = None,
    restarts: int = 1,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
    prove: bool | None = None,
    prior_precision: Any = None,
    blocks: Any = None,
    covariates: Any = None,
    max_points: int | None = None,
    groups: Any = None,
    subject_to: Any = None,
) -> Result:
    """Find the best design for `model` on `space`, with a lower bound on its efficiency.

    Without `runs` the design has weights, and the bound reaches 1 - `tolerance`. With `runs` it
    is the best run sheet of `restarts` searches, which `n_jobs` workers share; for a large sheet,
    each is longer than the last. These need `runs`:

    - `existing`: runs already made, as a data frame, file, array or `Design`.
    - `replicates=False`: use each point, or row of a table, at most once.
    - `min_distance`: keep runs this far apart, overall or as a mapping from factor to distance.
    - `snap`: set factors only to multiples of this, overall or as a mapping from factor to step.
    - `prior_precision`: added to the runs' total information. A number for all parameters but the
      intercept, a mapping by name, or a matrix.
    - `blocks`: a `Blocks`, or a list of them, for runs that come in days, batches or plots.
    - `covariates`: a table with a row for each unit, whose columns are given and not chosen. If
      it has more rows than `runs`, the best units are chosen.

    `max_points` limits the distinct points, which on a `Schedule` are groups of subjects. `groups`
    is a table of given groups, with their sizes, which share all the factors that it leaves out.

    `subject_to` lists limits on all the new runs together: `Average`, `Total` and `Efficiency`.
    With a `Budget` as `runs`, their number follows from what each costs. All options combine,
    except the few that have no meaning together.

    After `time_limit` seconds, or Ctrl-C, the best design so far is returned. `progress` forces
    the progress bar on or off.

    The bound is proved where that is cheap. `prove=True` goes on until it is, or time is up, and
    `prove=False` skips the proof.

    `criterion` is a letter, such as "D" or "I", or a `Criterion`. The same `seed` gives the same
    design. Its points are (n, d), in the order of the space's factors.

    >>> space = td.Box({"heat": (20, 80)})
    >>> td.optimal_design("heat + heat^2", space, runs=6).to_frame().heat.tolist()
    [20.0, 20.0, 50.0, 50.0, 80.0, 80.0]
    """
    effort = read_effort(tolerance, seed, restarts, n_jobs, prove)
    options = Options(
        criterion=as_criterion(criterion),
        runs=runs,
        existing=existing,
        replicates=replicates,
        min_distance=min_distance,
        snap=snap,
        prior_precision=prior_precision,
        blocks=blocks,
        covariates=covariates,
        max_points=max_points,
        groups=groups,
        limits=tuple(as_limits(subject_to)),
    )
    shown = progress if progress is None else as_flag(progress, "progress")
    with own_grad_mode(), clock.solving(time_limit), Progress(shown) as watch:
        request = clock.set_up(read_request, model, space, options)
        _warn_of_idle_restarts(request, effort)
        found = answer(request, effort, watch)
        found = found._replace(solution=clock.insist(check_integral, found.solution))
        result = _result(found, request, effort, watch)
    if result.status not in (Status.CONVERGED, Status.FINISHED):
        message = f"{result.status.value} {efficiency_sentence(found.solution, None)}"
        warnings.warn(message, DesignWarning, stacklevel=2)
    return result


def _warn_of_idle_restarts(request: Request, effort: Effort) -> None:
    if effort.restarts > 1 and request.runs is None and request.rules.max_points is None:
        message = "restarts is ignored without runs= or max_points=: the best weights need none"
        warnings.warn(message, DesignWarning, stacklevel=3)


def _result(found: Answer, asked: Request, effort: Effort, watch: Progress) -> Result:
    """Put an answer in the user's terms."""
    (request, solution, uses), hint = found, ""
    plan, most = request.plan, asked.rules.max_points
    if plan is None and request.runs is not None and not uses:
        with clock.allowance(_ADVICE_WORK), clock.interruptible():
            hint = advice(solution, request.rules)
    most = most if len(solution.design.points) == most and plan is None else None
    is_search = bool(request.runs or most or request.rules.steps is not None)
    status = _status(solution, effort.tolerance, is_search)
    result = clock.insist(
        make_result,
        solution,
        request.criterion,
        status,
        watch,
        request.runs if plan is None else len(plan.points),
        type(request.unit) is Unit and plan is None,
    )
    if plan is not None:
        layout = clock.insist(
            with_idle_covariates, solution.problem, plan.layout, solution.design.points
        )
        result = with_layout(result, layout, plan.old)
    # Making the result calls the model, so Ctrl-C can still have come.
    status = Status.INTERRUPTED if clock.current().interrupted else status
    return replace(result, status=status, advice=hint, _uses=tuple(uses), _max_points=most)


def _status(solution: Solution, tolerance: float, is_search: bool) -> Status:
    if solution.meets(tolerance) and not clock.current().interrupted:
        return Status.CONVERGED
    is_finished = is_search and solution.level > -math.inf
    return cut_off_status() or (Status.FINISHED if is_finished else Status.STALLED)
