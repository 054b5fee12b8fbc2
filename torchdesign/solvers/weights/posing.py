"""From a user's model, space and criterion to a problem that the solvers can take."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...bounds.proof.proof import CHEAP_FACTORS
from ...bounds.proof.scouting import Scout
from ...bounds.proof.values import has_rule
from ...bounds.sensitivity import SensitivitySearch
from ...criteria.base import Criterion
from ...criteria.objectives.doubts import warn_of_rounded_mixture, warn_of_scalar_precision
from ...criteria.objectives.precision import precision_root
from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.protocol import Objective
from ...criteria.objectives.ratio_mean import RatioMean
from ...criteria.objectives.regression import LocalOptimum, Regression
from ...criteria.objectives.units import Unit
from ...designs.design import Design
from ...errors import NotEstimableError, OutOfTimeError, UntraceableError
from ...runtime import clock
from ...spaces.base import Space, check_space
from .optimum import solve
from .point_generation import PointGeneration
from .schedule import Schedule
from .support_reduction import essential
from .tuning import Goal

# Accuracy of the local optima that standardize a criterion.
_LOCAL_TOLERANCE = 1e-7
# Rounds of looking for a feature of the model that the anchors miss.
_FEATURES = 8
# Where each setting takes a solve, the anchors get this share of the time; then a few must do.
_DEAR_TIME = 0.5


def pose(
    model: Any,
    space: Space,
    criterion: Criterion,
    *,
    existing: Design | None = None,
    runs: int | None = None,
    scored: Tensor | None = None,
    prove: bool | None = None,
    precision: Any = None,
    fixed_blocks: bool = False,
    scouts: bool = False,
    unit: Unit | None = None,
    ratios: Sequence[tuple[float, ...]] = (),
) -> Problem:
    """Bind a problem, refusing it at once if it is ill-posed.

    `scored` holds the points of designs made elsewhere, which may show what no sample does: a
    narrow feature or, from outside the space, a parameter that the space hides. A prior
    `precision` adds to the information of all the runs. A caller that has no proof `scouts` for
    narrow features here. The criterion is averaged over any `ratios` of the blocks.
    """
    regression = Regression.of(model, check_space(space))
    warn_of_scalar_precision(precision, regression)
    warn_of_rounded_mixture(regression)
    share = 1.0
    if existing is not None:
        assert existing.runs is not None and runs is not None
        share = runs / (runs + existing.runs)
    if precision is not None:
        assert runs is not None
        total = round(runs / share)
        regression = replace(regression, prior=functools.partial(precision_root, precision, total))
    regression = replace(
        regression, optimum=functools.partial(_local_optimum, existing, share, unit)
    )

    def posed(regression: Regression) -> Problem:
        if existing is not None:
            regression = regression.with_anchors(existing.points)
        if scored is not None and space.listed_points() is None:
            regression = regression.with_anchors(scored[space.contains(scored)])
        if fixed_blocks:
            regression = regression.within_fixed_blocks()
        regression, objective = _bound(
            regression, criterion, scored, False if fixed_blocks else prove, scouts
        )
        if ratios:
            each = [criterion.bind_objective(replace(regression, ratios=own)) for own in ratios]
            objective = RatioMean(each)
        return Problem(regression, objective, existing, share, unit)

    if regression.model.dear_columns and space.listed_points() is None:
        with contextlib.suppress(OutOfTimeError), clock.within(_DEAR_TIME), clock.dispensable():
            return posed(regression)
        # Fewer anchors must not be taken to show that something cannot be estimated.
        with contextlib.suppress(NotEstimableError):
            problem = posed(regression.with_few_settings())
            if not any(basis.null.any() for basis in problem.objective.bases):
                return problem
    return posed(regression)


def _bound(
    regression: Regression,
    criterion: Criterion,
    scored: Tensor | None,
    prove: bool | None,
    scouts: bool,
) -> tuple[Regression, Objective]:
    """Bind the criterion, and again with more anchors wherever those at hand miss something."""
    space, scout = regression.space, Scout()
    regression = replace(regression, scout=scout.lost)
    objective = criterion.bind_objective(regression)
    if scored is not None and objective.has_hidden_parameters:
        regression = regression.with_anchors(scored)
        objective = criterion.bind_objective(regression)
    # A proof finds a missed feature later on, but cannot mend an integral or a worst case.
    for _ in range(
        _FEATURES * (prove is not False and space.size is None and _is_sampled(objective, scouts))
    ):
        if not (prove or (~space.discrete).sum() <= CHEAP_FACTORS):
            break
        found = [p for basis in objective.bases if (p := scout.striking(basis)) is not None]
        if not found:
            break
        regression = regression.with_anchors(torch.cat(found))
        objective = criterion.bind_objective(regression)
    return regression, objective


def _is_sampled(objective: Objective, is_unproved: bool) -> bool:
    """Say whether a criterion's value rests on points of the space that were sampled."""
    if all(basis.model.polynomial_degree() is not None for basis in objective.bases):
        return False
    try:
        return is_unproved or has_rule(objective, priors=False)
    except UntraceableError:
        return True


def _local_optimum(
    existing: Design | None,
    share: float,
    unit: Unit | None,
    regression: Regression,
    objective: Objective,
    similar: LocalOptimum | None,
    certify: bool,
) -> LocalOptimum:
    problem, start = Problem(regression, objective, existing, share, unit), None
    if similar is not None:
        start = Particles(
            problem.unit.holding(similar.points), similar.weights / similar.weights.sum()
        )
        start = essential(problem, start, _LOCAL_TOLERANCE)
    if objective.has_unlisted_cases:
        goal, generator = Goal(_LOCAL_TOLERANCE), np.random.default_rng(0)
        found = solve(problem, goal, generator, start=start, tidy=False)
        upper = max(found.certificate.upper, found.level)
        runs = problem.runs_of(found.design)
        return LocalOptimum(*runs, found.level, upper, not found.is_cut_short)
    search = SensitivitySearch(problem, np.random.default_rng(0))
    solver = PointGeneration(search, Goal(_LOCAL_TOLERANCE), start, Schedule(), certifies=certify)
    with clock.dispensable():
        solver.run()
    best = solver.best
    upper = (
        best.certificate(solver.allowance).upper if certify else min(best.promised, best.level + 1)
    )
    is_certified = certify and not clock.should_stop()
    runs = problem.runs_of(best.design)
    return LocalOptimum(*runs, best.level, max(upper, best.level), is_certified)
