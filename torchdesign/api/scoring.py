"""The calls that score designs, made here or elsewhere."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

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
from ..designs.design import Design
from ..errors import DesignWarning, InputError, listing
from ..report.claims import efficiency_sentence
from ..report.evaluation import Evaluation, make_evaluation
from ..report.reading import read_design
from ..report.result import Result, design_of
from ..runtime import clock
from ..runtime.clock import Clock
from ..runtime.progress import Progress
from ..runtime.tensors import as_count, as_flag, as_number, distinct, own_grad_mode
from ..solvers.blocked.arguments import Plan, has_layout, read_sheet
from ..solvers.blocked.solving import pose_plan, scored_sheet, without_proof
from ..solvers.limits.solving import Request, scored_limited
from ..solvers.limits.statements import LIMITS_APART, as_limits
from ..solvers.weights.optimum import assess, solve_accurately
from ..solvers.weights.posing import pose
from ..solvers.weights.prior_rule import check_integral
from ..solvers.weights.proving import with_proof
from ..solvers.weights.tuning import Goal
from ..spaces.base import Space, check_space
from ..tables.labelled import is_table

if TYPE_CHECKING:
    import pandas as pd

# The optimum that a design is compared with is found to this, so that the bound is as tight. One
# that is known less well than the second figure is worth a warning.
_YARDSTICK = Goal(2e-7, is_yardstick=True)
_LOOSE_YARDSTICK = 1e-4
# Its share of the time, if the worst cases of the designs must be searched for afterwards.
_YARDSTICK_TIME = 0.4


def _with_doubts(solution: Solution) -> Solution:
    """Warn of a rough integral or an unfinished search, and note the first on the solution."""
    solution = check_integral(solution)
    if solution.is_cut_short:
        warnings.warn(efficiency_sentence(solution, None), DesignWarning, stacklevel=4)
    return solution


def _evaluations(
    designs: list[Design],
    model: Any,
    space: Space,
    criterion: Any,
    seed: int,
    noise: float = 1.0,
    prove: bool | None = None,
    precision: Any = None,
) -> list[Evaluation]:
    """Solve for the optimum once, and score each design against it."""
    criterion, generator = as_criterion(criterion), np.random.default_rng(as_count(seed, "seed", 0))
    used = [Particles(d.points, d.weights).keep(d.weights > 0) for d in designs]
    scored = distinct(torch.cat([space.low[None][:0], *(d.points.cpu() for d in used)]))[0]
    problem = clock.insist(
        lambda: pose(
            model,
            space,
            criterion,
            runs=designs[0].runs,
            scored=scored,
            prove=prove,
            precision=precision,
        )
    )
    share = _YARDSTICK_TIME if problem.objective.has_searched_cases else 1.0
    with Progress(None) as watch, clock.within(share):
        optimum = solve_accurately(problem, _YARDSTICK, generator, watch.show, tidy=False)
        optimum = with_proof(optimum, _YARDSTICK, prove, generator, watch.show, tidy=False)
    evaluations = []
    for design, particles in zip(designs, used, strict=True):
        particles = Particles(*map(problem.here, particles))
        solution = assess(
            particles, optimum, _YARDSTICK, generator, space.contains(particles.points)
        )
        evaluations.append(make_evaluation(design, _with_doubts(solution), criterion, noise))
    if optimum.efficiency_bound < 1 - _LOOSE_YARDSTICK:
        warnings.warn(
            "the optimum was not pinned down, so the efficiency bound may be too low by a factor "
            f"of {optimum.efficiency_bound:.4f}",
            DesignWarning,
            stacklevel=3,
        )
    return evaluations


def _blocked_evaluation(
    plan: Plan,
    model: Any,
    criterion: Any,
    seed: int,
    noise: float = 1.0,
    prove: bool | None = None,
    precision: Any = None,
) -> Evaluation:
    """Score a sheet against the best weights for its own layout."""
    criterion, generator = as_criterion(criterion), np.random.default_rng(as_count(seed, "seed", 0))
    problem = clock.insist(pose_plan, model, plan, criterion, precision, plan.points, prove)
    solution, flaws = scored_sheet(problem, plan, _YARDSTICK.fine, generator)
    solution = _with_doubts(solution)
    design = Design(plan.points, space=plan.space).laid_out(plan.layout)
    return make_evaluation(design, without_proof(solution, prove), criterion, noise, flaws)


def _limited_evaluation(
    design: Design, request: Request, seed: int, noise: float, prove: bool | None
) -> Evaluation:
    """Score a design against the best weights that meet the limits, and say which it breaks."""
    generator = np.random.default_rng(as_count(seed, "seed", 0))
    used = Particles(design.points, design.weights).keep(design.weights > 0)
    solution, uses = scored_limited(request, used, _YARDSTICK, generator, prove)
    solution = _with_doubts(solution)
    broken = [
        f"{u.name} is {u.used:.6g}, not {u.relation} {u.bound:g}" for u in uses if not u.is_met
    ]
    flaws = [
        f"It breaks limits: {'; '.join(broken)}. The bound compares it with designs that meet them."
    ]
    report = make_evaluation(design, solution, request.criterion, noise, flaws * bool(broken))
    return replace(report, _uses=tuple(uses))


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
) -> Evaluation:
    """Score a `Design`, `Result`, data frame, file or array of runs, made here or elsewhere.

    The bound comes from solving for the optimum, so it is the true efficiency to about 1e-6.
    `noise` is the standard deviation of one run, for the standard errors and power. Each `Blocks`
    is read from the sheet's column of its name, if there is one. A `Result` or `Design` keeps its
    own blocks, unless `blocks=[]`.

    An array of runs as `design` is (n, d). `model`, `space`, `criterion`, `time_limit`, `seed`,
    `prove`, `prior_precision`, `blocks`, `covariates` and `subject_to` are as for `optimal_design`.

    >>> report = td.evaluate([-1, 0, 0, 1], "x + x^2", td.Box({"x": (-1, 1)}))
    >>> round(report.efficiency_bound, 3)
    0.945
    """
    prove = prove if prove is None else as_flag(prove, "prove")
    if (noise := as_number(noise, "noise")) <= 0:
        raise InputError(f"noise is a standard deviation, and must be positive, not {noise}")
    with own_grad_mode(), clock.running(Clock(time_limit)):
        limits = as_limits(subject_to)
        if has_layout(design := design_of(design), blocks, covariates):
            if limits:
                raise InputError(LIMITS_APART)
            plan = read_sheet(design, check_space(space), blocks, covariates)
            return _blocked_evaluation(plan, model, criterion, seed, noise, prove, prior_precision)
        design = read_design(design, space)
        if prior_precision is not None and design.runs is None:
            raise InputError("prior_precision needs a number of runs: evaluate design.round(runs)")
        if limits:
            request = Request(
                model, space, as_criterion(criterion), limits, design.runs, None, prior_precision
            )
            return _limited_evaluation(design, request, seed, noise, prove)
        return _evaluations([design], model, space, criterion, seed, noise, prove, prior_precision)[
            0
        ]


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
    table: dict[Any, list[float]] = {}
    notes: dict[str, None] = {}
    in_units: dict[str, str] = {}
    with own_grad_mode():
        read = [
            read_sheet(design, check_space(space), blocks, covariates)
            if has_layout(design, blocks, covariates)
            else read_design(design, space)
            for design in map(design_of, designs.values())
        ]
        plain = [design for design in read if isinstance(design, Design)]
        for label, criterion in criteria.items():
            with clock.running(Clock(time_limit)) as timer:
                scored = iter(_evaluations(plain, model, space, criterion, seed) if plain else ())
                table[label] = []
                for name, design in zip(designs, read, strict=True):
                    report = (
                        _blocked_evaluation(design, model, criterion, seed)
                        if isinstance(design, Plan)
                        else next(scored)
                    )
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


def _follows_units(criterion: Criterion) -> bool:
    """Say whether a criterion adds or compares the variances of different parameters."""
    if isinstance(criterion, Bayesian | Maximin):
        return _follows_units(criterion.criterion)
    if isinstance(criterion, Compound):
        return any(map(_follows_units, criterion.criteria))
    return isinstance(criterion, AOptimality | EOptimality | PhiOptimality | MinimaxVariance)
