"""The calls that score designs, made here or elsewhere."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ..bounds.solution import Solution
from ..criteria import (
    AOptimality,
    Bayesian,
    Compound,
    Criterion,
    EOptimality,
    Maximin,
    MinimaxVariance,
    PhiOptimality,
)
from ..criteria.names import as_criterion
from ..criteria.objectives.doubts import raw_units
from ..criteria.objectives.problem import Particles
from ..criteria.objectives.units import Unit
from ..designs.blocks import plural
from ..designs.design import Design
from ..errors import DesignWarning, InputError, listing
from ..expressions.callables import holds_user_code
from ..report.claims import efficiency_sentence
from ..report.deferred import DeferredBound
from ..report.evaluation import Evaluation, make_evaluation
from ..report.reading import read_design
from ..report.result import Result, design_of
from ..runtime import clock
from ..runtime.clock import Clock
from ..runtime.progress import Progress
from ..runtime.tensors import as_count, as_flag, as_number, distinct, own_grad_mode
from ..solvers.answer import posed
from ..solvers.limits.statements import Efficiency, Linear, as_limits
from ..solvers.limits.weights import prices_at
from ..solvers.problem.plan import Plan, has_layout, read_sheet
from ..solvers.problem.request import Effort, Request
from ..solvers.problem.rules import Rules
from ..solvers.problem.task import Task
from ..solvers.problem.uses import Use, uses_of
from ..solvers.sheets.crowding import apart_rule
from ..solvers.solving import assess, following, optimal_weights, with_rule_for
from ..solvers.weights.prior_rule import adequate_score, check_integral
from ..solvers.weights.tuning import Goal
from ..spaces.base import Space, check_space
from ..tables.labelled import is_table

if TYPE_CHECKING:
    import pandas as pd

# The optimum that a design is compared with is found to this, so that the bound is as tight. One
# that is known less well than the second figure is worth a warning.
_YARDSTICK = Goal(2e-7, is_yardstick=True, may_spread=True)
_LOOSE_YARDSTICK = 1e-4
# Its share of the time, if the worst cases of the designs must be searched for afterwards.
_YARDSTICK_TIME = 0.4
# A design that was typed or saved may miss a limit by this share of its size.
_TYPED = 1e-7


class _Terms(NamedTuple):
    """What designs are scored under."""

    model: Any
    space: Space
    criterion: Criterion
    effort: Effort
    noise: float = 1.0
    precision: Any = None
    limits: tuple[Linear | Efficiency, ...] = ()
    replicates: bool = True


def _task_for(designs: list[Design], terms: _Terms, plan: Plan | None) -> Task:
    """Bind the problem in which some designs are scored. A `plan` is for one design."""
    space = terms.space if plan is None else plan.space
    request = Request(
        terms.model,
        space,
        terms.criterion,
        Unit(space),
        Rules(space, terms.replicates, given=plan.layout.covariates if plan else ()),
        designs[0].runs,
        terms.limits,
        precision=terms.precision,
        plan=plan,
    )
    scored = distinct(torch.cat([design.points[design.weights > 0].cpu() for design in designs]))[0]
    return clock.set_up(posed, request, terms.effort, scored)


def _optimum(task: Task, effort: Effort) -> Solution | None:
    """Return the best weights, unless a layout has a bound that needs none."""
    has_layout = task.request.plan is not None
    if has_layout and task.limits is None:
        return None
    share = _YARDSTICK_TIME if has_layout or task.problem.objective.has_searched_cases else 1.0
    with Progress(None) as watch, clock.within(share):
        return optimal_weights(task, _YARDSTICK, effort, watch.show, tidy=False)


def _bounded(
    task: Task, optimum: Solution | None, used: Particles, effort: Effort, is_flawed: bool
) -> Solution:
    """Score a design against the `optimum`. One that `is_flawed` may beat it."""
    task = following(task, optimum)
    if task.request.plan is not None:
        task = with_rule_for(task, used, _YARDSTICK.fine)
    solution = assess(
        task, used, optimum, _YARDSTICK, effort, task.problem.space.contains(used.points)
    )
    solution = replace(solution, strays=solution.strays or is_flawed)
    if solution.is_cut_short:
        warnings.warn(efficiency_sentence(solution, None), DesignWarning, stacklevel=5)
    if task.request.plan is None and optimum and optimum.efficiency_bound < 1 - _LOOSE_YARDSTICK:
        clock.warn_once(
            "the optimum was not pinned down, so the efficiency bound may be too low by a factor "
            f"of {optimum.efficiency_bound:.4f}"
        )
    return solution


def _bounded_alone(task: Task, used: Particles, effort: Effort, is_flawed: bool) -> Solution:
    return _bounded(task, _optimum(task, effort), used, effort, is_flawed)


def _evaluations(designs: list[Design], task: Task, terms: _Terms) -> list[Evaluation]:
    """Solve for the optimum once, and score each design against it."""
    optimum, reports = _optimum(task, terms.effort), []
    for design in designs:
        used, uses = _used(design, task), []
        flaws = _broken_rules(design, task)
        if task.limits is not None and optimum is not None:
            prices = prices_at(task.limits, optimum)
            uses = uses_of(following(task, optimum), used, prices, _TYPED)
            flaws += _broken_limits(uses)
        solution = check_integral(_bounded(task, optimum, used, terms.effort, bool(flaws)))
        # The proof's last step calls the model, which its owner may change later.
        _ = solution.proved_bound
        bound = DeferredBound(solution)
        report = make_evaluation(design, solution, bound, terms.criterion, terms.noise, flaws)
        reports.append(replace(report, _uses=tuple(uses)))
    return reports


def _without_bound(design: Design, task: Task, terms: _Terms) -> Evaluation:
    """Score a design, and leave its bound until it is asked for."""
    used, flaws = _used(design, task), _broken_rules(design, task)
    score = check_integral(adequate_score(task.scoring, used, _YARDSTICK.fine))
    bound = DeferredBound(functools.partial(_bounded_alone, task, used, terms.effort, bool(flaws)))
    return make_evaluation(design, score, bound, terms.criterion, terms.noise, flaws)


def _used(design: Design, task: Task) -> Particles:
    whole = Particles(*map(task.problem.here, (design.points, design.weights)))
    return whole.keep(design.weights > 0)


def _broken_limits(uses: list[Use]) -> list[str]:
    if not (broken := [use for use in uses if not use.is_met]):
        return []
    words = "; ".join(f"{u.name} is {u.used:.6g}, not {u.relation} {u.bound:g}" for u in broken)
    return [f"It breaks limits: {words}. The bound compares it with designs that meet them."]


def _broken_rules(design: Design, task: Task) -> list[str]:
    flaws = [] if task.request.plan is None else _loose_factors(task.request.plan)
    if design.runs and not task.request.rules.replicates:
        runs = _used(design, task).as_runs(design.runs)
        if apart_rule(task).breaches(runs[None]):
            flaws.append("It repeats runs; the bound is against sheets that do not.")
    return flaws


def _loose_factors(plan: Plan) -> list[str]:
    """Name the held factors that a sheet changes inside its blocks."""
    flaws = []
    for stratum in plan.layout.strata:
        first = np.unique(stratum.codes, return_index=True)[1][stratum.codes]
        varies = (plan.points != plan.points[first.tolist()]).any(0)
        if names := [name for name in stratum.hold if varies[plan.space.factors.index(name)]]:
            flaws.append(
                f"It changes {listing(names)} inside some {plural(stratum.name)}; the bound is "
                "against sheets that do not."
            )
    return flaws


def _sheet_of(plan: Plan) -> Design:
    return Design(plan.points, space=plan.space).laid_out(plan.layout)


def evaluate(
    design: Any,
    model: Any,
    space: Space,
    criterion: Any = "D",
    *,
    noise: float = 1.0,
    time_limit: float | None = None,
    seed: int = 0,
    prove: bool | None = None,
    prior_precision: Any = None,
    blocks: Any = None,
    covariates: Any = None,
    subject_to: Any = None,
    replicates: bool = True,
) -> Evaluation:
    """Score a `Design`, `Result`, data frame, file or array of runs, made here or elsewhere.

    The bound comes from solving for the optimum, so it is the true efficiency to about 1e-6. That
    waits until the bound is asked for, unless there is a `time_limit`, `prove=True`, a limit, a
    worst case to search for, or a Python function of your own.
    `noise` is the standard deviation of one run, for the standard errors and power. Each `Blocks`
    is read from the sheet's column of its name, if there is one. A `Result` or `Design` keeps its
    own blocks, unless `blocks=[]`.

    An array of runs as `design` is (n, d). `model`, `space`, `criterion`, `time_limit`, `seed`,
    `prove`, `prior_precision`, `blocks`, `covariates`, `subject_to` and `replicates` are as for
    `optimal_design`.

    >>> report = td.evaluate([-1, 0, 0, 1], "x + x^2", td.Box({"x": (-1, 1)}))
    >>> round(report.efficiency_bound, 3)
    0.945
    """
    prove = prove if prove is None else as_flag(prove, "prove")
    if (noise := as_number(noise, "noise")) <= 0:
        raise InputError(f"noise is a standard deviation, and must be positive, not {noise}")
    effort = Effort(_YARDSTICK.fine, as_count(seed, "seed", 0), prove=prove)
    terms = _Terms(
        model,
        check_space(space),
        as_criterion(criterion),
        effort,
        noise,
        prior_precision,
        tuple(as_limits(subject_to)),
        as_flag(replicates, "replicates"),
    )
    with own_grad_mode(), clock.solving(time_limit):
        plan = None
        if has_layout(design := design_of(design), blocks, covariates):
            design = _sheet_of(plan := read_sheet(design, space, blocks, covariates))
        else:
            design = read_design(design, space, blocks)
        if design.runs is None and (prior_precision is not None or not replicates):
            name = "prior_precision" if replicates else "replicates=False"
            raise InputError(f"{name} needs a number of runs: evaluate design.round(runs)")
        task = _task_for([design], terms, plan)
        is_wanted = prove or time_limit is not None or terms.limits
        # The optimum shows worst cases on which the value depends. And a user's function may
        # compute something else by the time that the bound is asked for.
        cannot_wait = task.problem.objective.has_searched_cases or holds_user_code(
            [model, space, terms.criterion]
        )
        if is_wanted or cannot_wait:
            return _evaluations([design], task, terms)[0]
        return _without_bound(design, task, terms)


def compare(
    designs: Any,
    model: Any,
    space: Space,
    criteria: Any = ("D", "A", "E", "I"),
    *,
    time_limit: float | None = None,
    seed: int = 0,
    blocks: Any = None,
    covariates: Any = None,
) -> "pd.DataFrame":
    """Return a table of efficiency bounds: a row for each design, a column for each criterion.

    `designs` and `criteria` are lists, or mappings by label. `time_limit` is for each criterion.
    Each design, `model`, `space`, `seed`, `blocks` and `covariates` are as for `evaluate`.

    >>> designs = {"ends": [-1, 1], "even": [-1, 0, 1]}
    >>> td.compare(designs, "x", td.Box({"x": (-1, 1)}), ["D"]).D.round(3).to_dict()
    {'ends': 1.0, 'even': 0.816}
    """
    import pandas as pd

    if isinstance(designs, Design | Result) or (
        is_table(designs) and not isinstance(designs, Mapping | list | tuple)
    ):
        designs = [designs]
    if not isinstance(designs, Mapping):
        designs = {f"design {number}": design for number, design in enumerate(designs, 1)}
    if not isinstance(criteria, Mapping):
        listed = [
            as_criterion(c)
            for c in (criteria if isinstance(criteria, list | tuple) else [criteria])
        ]
        names = [criterion.name for criterion in listed]
        criteria = {
            name if names.count(name) == 1 else f"{name} ({i + 1})": listed[i]
            for i, name in enumerate(names)
        }
    effort = Effort(_YARDSTICK.fine, as_count(seed, "seed", 0))
    table: dict[Any, list[float]] = {}
    notes: dict[str, None] = {}
    in_units: dict[str, str] = {}
    with own_grad_mode():
        read = [
            read_sheet(design, check_space(space), blocks, covariates)
            if has_layout(design, blocks, covariates)
            else read_design(design, space, blocks)
            for design in map(design_of, designs.values())
        ]
        plain = [design for design in read if isinstance(design, Design)]
        for label, criterion in criteria.items():
            terms = _Terms(model, space, as_criterion(criterion), effort)
            with clock.running(Clock(time_limit)) as timer:
                scored = iter(_compared(plain, terms) if plain else ())
                table[label] = []
                for name, design in zip(designs, read, strict=True):
                    if isinstance(design, Plan):
                        (report,) = _compared([_sheet_of(design)], terms, design)
                    else:
                        report = next(scored)
                    table[label].append(report.efficiency_bound)
                    if report.efficiency_bound and report.explanation:
                        notes[f"{name}: {report.explanation}"] = None
                    if _follows_units(report.criterion) and (
                        units := raw_units(report.model, report.space)
                    ):
                        in_units[str(label)] = units
            if timer.interrupted:
                warnings.warn(
                    f"the comparison was interrupted during {label}", DesignWarning, stacklevel=2
                )
                break
    if in_units:
        note = (
            f"the efficiencies under {listing(in_units)} depend on {max(in_units.values())}, and "
            "other units may rank the designs otherwise. Those under D, I and G do not"
        )
        notes[note] = None
    for note in notes:
        warnings.warn(note, DesignWarning, stacklevel=2)
    return pd.DataFrame(table, index=list(designs))


def _compared(designs: list[Design], terms: _Terms, plan: Plan | None = None) -> list[Evaluation]:
    return _evaluations(designs, _task_for(designs, terms, plan), terms)


def _follows_units(criterion: Criterion) -> bool:
    """Say whether a criterion adds or compares the variances of different parameters."""
    if isinstance(criterion, Bayesian | Maximin):
        return _follows_units(criterion.criterion)
    if isinstance(criterion, Compound):
        return any(map(_follows_units, criterion.criteria))
    return isinstance(criterion, AOptimality | EOptimality | PhiOptimality | MinimaxVariance)
