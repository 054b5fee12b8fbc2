"""The best design of n runs, from independent searches."""

import contextlib
import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Problem
from ...errors import InputError, NotEstimableError, OutOfTimeError
from ...runtime import clock
from ...runtime.progress import Listener, Progress
from ...runtime.restarts import run_restarts
from ...runtime.tensors import distinct
from ...spaces.search.maximizer import Method
from ..weights.optimum import assess, solve
from ..weights.prior_rule import rescored, with_adequate_rule
from ..weights.proving import with_proof
from ..weights.tuning import Goal
from .algebraic_starts import algebraic_optimum
from .few_points import FewPoints
from .refinement import settle
from .restrictions import Rules
from .round_settings import without_lookalikes
from .sheet_search import SheetSearch, is_better

# Each run of a table without replicates is placed one at a time, against a list of candidates.
MAX_DISTINCT_RUNS = 2000
# The best weights only guide the search and bound it, so they get this much work (a second
# or two) and this share of the time. Where worst cases must be sought, the search leaves time too.
_OPTIMUM_WORK, _OPTIMUM_TIME, _SEARCH_TIME = 1e9, 0.5, 0.85
# The best weights are solved again under a finer rule for a prior, while a point's features then
# have at most this many entries.
WIDEST_RULE = 2048
# A sheet this close to the best weights ends the restarts; a later one must be better by so much.
_IDEAL, _BETTER = 2e-6, 1e-7


class Effort(NamedTuple):
    """The options of `optimal_design` that say how hard to try."""

    tolerance: float
    seed: int
    restarts: int
    n_jobs: int
    prove: bool | None


def check_runs(problem: Problem, runs: int | None, rules: Rules, noun: str = "runs") -> None:
    """Refuse a number of runs, or of points, that can never do."""
    if rules.max_points is not None and rules.max_points < (runs or math.inf):
        runs, noun = rules.max_points, "groups" if problem.space.factors.sampling else "points"
    assert runs is not None
    if not problem.objective.allows_singular:
        known = (
            0
            if problem.base is None
            else int(torch.linalg.matrix_rank(problem.base, rtol=1e-13).min())
        )
        needed = math.ceil((problem.size - known) / problem.responses)
        if runs < needed:
            old = " beyond the existing ones" * (problem.existing is not None)
            old += " beyond the prior" * (problem.existing is None and problem.base is not None)
            raise NotEstimableError(
                f"{runs} {noun} are too few: the model's {problem.size} parameters need "
                f"at least {needed}{old}"
            )
    if (not rules.replicates or rules.metric is not None) and runs > MAX_DISTINCT_RUNS:
        raise InputError(f"without replicates, the limit is {MAX_DISTINCT_RUNS} runs")


def best_sheet(
    problem: Problem,
    runs: int | None,
    rules: Rules,
    effort: Effort,
    progress: Progress,
    optimum: Solution | None = None,
) -> Solution:
    """Return the best run sheet, or weights on few points, with a bound against the `optimum`."""
    tolerance, prove = effort.tolerance, effort.prove
    generator = np.random.default_rng(effort.seed)
    if optimum is None:
        with clock.within(_OPTIMUM_TIME):
            start = None if runs is None else algebraic_optimum(problem, runs)
            goal = _rough_goal(tolerance)
            optimum = solve(
                problem, goal, generator, progress.show, start=start, tidy=start is None
            )
            # A peak that the proof finds is of use to the search for runs.
            optimum = with_proof(optimum, goal, prove, generator, progress.show)
    with clock.within(_SEARCH_TIME if problem.objective.has_unlisted_cases else 1.0):
        sheet = _best_search(optimum, runs, rules, effort, progress.record)
    finer = with_adequate_rule(sheet.problem, sheet.design, tolerance, WIDEST_RULE)
    if finer is not sheet.problem:
        refined = solve(finer, _rough_goal(tolerance), generator, start=optimum.design, tidy=False)
        if refined.certificate.method is not Method.CUT_SHORT:
            refined = with_proof(refined, _rough_goal(tolerance), prove, generator, tidy=False)
            optimum, design = refined, sheet.design
            with clock.interruptible():
                if rules.are_free and runs is not None and problem.space.size is None:
                    design = settle(finer, design)
            sheet = replace(sheet, problem=refined.problem, design=design)
    optimum = replace(optimum, problem=sheet.problem)
    sheet = assess(without_lookalikes(sheet, rules), optimum, _rough_goal(tolerance), generator)
    sheet, guarded = rescored(sheet, optimum.design, tolerance), problem.objective
    if sheet.level == -math.inf and not clock.should_stop():
        # Around a threshold, a run can serve the outermost node of a rule and nothing beyond it.
        with contextlib.suppress(InputError), clock.interruptible():
            guarded = guarded.guarded()
    if guarded is problem.objective:
        return sheet
    return best_sheet(problem.with_objective(guarded), runs, rules, effort, progress)


def _rough_goal(tolerance: float) -> Goal:
    return Goal(tolerance, clock.current().work + _OPTIMUM_WORK, is_yardstick=True)


def _search(
    optimum: Solution, runs: int | None, rules: Rules, seed: int, index: int, listener: Listener
) -> Solution | None:
    generator, count = np.random.default_rng((seed, index)), _points_to_seek(optimum, runs, rules)
    if count is None:
        assert runs is not None
        best = _best_of(clock.insist(SheetSearch, optimum, runs, rules, generator, listener))
        count = rules.max_points
        if best is None or count is None or len(distinct(best.design.points)[0]) <= count:
            return best
    return _best_of(clock.insist(FewPoints, optimum, count, runs, rules, generator, listener))


def _points_to_seek(optimum: Solution, runs: int | None, rules: Rules) -> int | None:
    """Return the size of a search on few points; `None` if a search by runs suits better."""
    problem, support = optimum.problem, len(optimum.design.points)
    most = min(rules.max_points or math.inf, runs or math.inf)
    if runs is None or (rules.max_points is not None and most < min(support, runs)):
        return int(most)
    # Rank-one updates say little of points that each have more rows than there are parameters.
    is_rich = problem.responses > problem.size and rules.replicates and rules.metric is None
    return int(min(most, support + 1)) if is_rich else None


def _best_of(search: SheetSearch | FewPoints) -> Solution | None:
    with clock.interruptible():
        search.from_scratch()
    if search.best is None or (search.best.level == -math.inf and clock.should_stop()):
        # Stopped before any design was usable: the quickest search still finds one.
        clock.insist(search.from_scratch)
    return search.best


def _is_ideal(sheet: Solution | None) -> bool:
    return sheet is not None and sheet.efficiency_bound > 1 - _IDEAL


def _best_search(
    optimum: Solution, runs: int | None, rules: Rules, effort: Effort, listener: Listener
) -> Solution:
    """Return the best sheet of all restarts."""
    best, search = None, functools.partial(_search, optimum, runs, rules, effort.seed)
    for sheet in run_restarts(search, effort.restarts, effort.n_jobs, listener, _is_ideal):
        if sheet is not None and (best is None or is_better(sheet, best, -_BETTER)):
            best = sheet
    if best is None or best.level == -math.inf:
        noun = optimum.problem.space.factors.run_noun
        size = (
            f"{runs} {noun}" if rules.max_points is None else f"at most {rules.max_points} points"
        )
        if clock.should_stop():
            raise OutOfTimeError(
                f"the time ran out before a design of {size} was found that can estimate what the "
                "criterion asks for. Raise time_limit"
            )
        raise NotEstimableError(
            f"no design of {size} was found that can estimate what the criterion asks "
            "for: allow more" + ", or a finer snap" * (rules.steps is not None)
        )
    return best
