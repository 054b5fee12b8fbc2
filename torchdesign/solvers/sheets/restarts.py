"""The best sheet of several independent searches, or the reason why there is none."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...bounds.solution import Solution
from ...criteria.objectives.units import OptionalRun, SharedSettings
from ...errors import CrowdedError, InputError, NotEstimableError, OutOfTimeError, listing
from ...runtime import clock
from ...runtime.progress import Listener
from ...runtime.restarts import run_restarts
from ..problem.explanation import obstacle
from ..problem.request import Effort
from ..problem.task import Task
from .record import Found
from .search import SheetSearch
from .tuning import TUNING

# A sheet this close to the bound ends the restarts, and a later one must be better by the second
# figure. Both are below the digits that a result prints.
_IDEAL, _BETTER = 2e-6, 1e-7


class _Attempt(NamedTuple):
    """The `best` design of one search, and whether any sheet was met that `keeps_rules`."""

    best: Found | None
    keeps_rules: bool


def best_sheet(task: Task, guide: Solution | None, effort: Effort, listener: Listener) -> Found:
    """Return the best design of all restarts."""

    def is_ideal(attempt: _Attempt) -> bool:
        return bool(
            guide and attempt.best and attempt.best.level > guide.certificate.upper - _IDEAL
        )

    best, search = None, functools.partial(_search, task, guide, effort.seed)
    attempts = run_restarts(search, effort.restarts, effort.n_jobs, listener, is_ideal)
    for found in filter(None, (attempt.best for attempt in attempts)):
        best = found if found.beats(best, _BETTER) else best
    if best is not None and best.level > -math.inf:
        return best
    if not any(attempt.keeps_rules for attempt in attempts) and not clock.should_stop():
        raise _crowded(task)
    if task.structure is not None and (best is not None or task.limits is None):
        draw = SheetSearch(task, guide, np.random.default_rng(effort.seed)).random_sheets
        raise obstacle(task.scoring, task.structure, clock.insist(draw, TUNING.most_chains).points)
    raise _nothing_found(task)


def _search(
    task: Task, guide: Solution | None, seed: int, index: int, listener: Listener
) -> _Attempt:
    # Later restarts anneal for longer, so that more of them buy both variety and depth.
    generator, effort = np.random.default_rng((seed, index)), math.sqrt(1 + index)
    search = SheetSearch(task, guide, generator, listener, effort)
    clock.insist(search.begin)
    with clock.interruptible():
        search.run()
    return _Attempt(search.record.best, search.keeps_rules)


def _size(task: Task) -> str:
    request = task.request
    if isinstance(request.unit, SharedSettings):
        return "with shared settings"
    if request.budget is not None and isinstance(request.unit, OptionalRun):
        return "within the budget"
    if request.rules.max_points is not None:
        return f"of at most {request.rules.max_points} points"
    return f"of {request.taken} {request.space.factors.run_noun}"


def _crowded(task: Task) -> InputError:
    rules = task.request.rules
    cures = ["ask for fewer runs"]
    if not rules.allow_repeats:
        cures.append("allow replicates" if rules.metric is None else "a smaller min_distance")
    if rules.steps is not None:
        cures.append("a finer snap")
    if rules.max_points is not None:
        cures.append("a higher max_points")
    return CrowdedError(
        f"no {task.request.taken} runs were found that obey the rules: {', or '.join(cures)}"
    )


def _nothing_found(task: Task) -> InputError:
    size, aims = _size(task), "can estimate what the criterion asks for"
    if task.limits is not None:
        aims = f"meets {listing(task.limits.names, 30)} and estimates the model"
    if clock.should_stop():
        return OutOfTimeError(
            f"the time ran out before a design {size} was found that {aims}. Raise time_limit"
        )
    if task.limits is not None:
        return NotEstimableError(
            f"weights can meet the limits, but no design {size} was found that {aims}. Whole runs "
            "or few points may be unable to, as when a share is no whole number of runs"
        )
    cure = "allow more" if task.request.rules.steps is None else "allow more, or a finer snap"
    return NotEstimableError(f"no design {size} was found that {aims}: {cure}")
