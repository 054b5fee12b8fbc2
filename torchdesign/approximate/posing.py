"""From a user's model, space and criterion to a problem that the solvers can take."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..certify.sensitivity import SensitivitySearch
from ..criteria.base import Criterion
from ..design import Design
from ..errors import NotEstimableError, OutOfTimeError, UntraceableError
from ..objectives.precision import precision_root
from ..objectives.problem import Particles, Problem
from ..objectives.protocol import Objective
from ..objectives.regression import LocalOptimum, Regression
from ..proof.proof import CHEAP_FACTORS
from ..proof.scouting import Scout
from ..proof.values import has_rule
from ..runtime import clock
from ..spaces.base import Space, check_space
from .column_generation import ColumnGeneration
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
) -> Problem:
    """Bind a problem, refusing it at once if it is ill-posed.

    `scored` holds the points of designs made elsewhere, which may show what no sample does: a
    narrow feature or, from outside the space, a parameter that the space hides. A prior
    `precision` adds to the information of all the runs. A caller that has no proof `scouts` for
    narrow features here.
    """
    regression = Regression.of(model, check_space(space))
    options = (criterion, existing, runs, scored, prove, precision, fixed_blocks, scouts)
    if regression.model.dear_columns and space.listed_points() is None:
        with contextlib.suppress(OutOfTimeError), clock.within(_DEAR_TIME), clock.dispensable():
            return _posed(regression, *options)
        # Fewer anchors must not be taken to show that something cannot be estimated.
        with contextlib.suppress(NotEstimableError):
            problem = _posed(regression.with_few_settings(), *options)
            if not any(basis.null.any() for basis in problem.objective.bases):
                return problem
    return _posed(regression, *options)


def _posed(
    regression: Regression,
    criterion: Criterion,
    existing: Design | None,
    runs: int | None,
    scored: Tensor | None,
    prove: bool | None,
    precision: Any,
    fixed_blocks: bool,
    scouts: bool,
) -> Problem:
    space, share = regression.space, 1.0
    if existing is not None:
        assert existing.runs is not None and runs is not None
        regression, share = regression.with_anchors(existing.points), runs / (runs + existing.runs)
    if precision is not None:
        assert runs is not None
        total = round(runs / share)
        regression = replace(regression, prior=functools.partial(precision_root, precision, total))
    scout = Scout()
    regression = replace(
        regression, optimum=functools.partial(_local_optimum, existing, share), scout=scout.lost
    )
    if scored is not None and space.listed_points() is None:
        regression = regression.with_anchors(scored[space.contains(scored)])
    if fixed_blocks:
        regression, prove = regression.within_fixed_blocks(), False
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
    return Problem(regression, objective, existing, share)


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
    regression: Regression,
    objective: Objective,
    similar: LocalOptimum | None,
    certify: bool,
) -> LocalOptimum:
    problem, start = Problem(regression, objective, existing, share), None
    if similar is not None:
        start = essential(problem, Particles(similar.points, similar.weights), _LOCAL_TOLERANCE)
    search = SensitivitySearch(problem, np.random.default_rng(0))
    solver = ColumnGeneration(search, Goal(_LOCAL_TOLERANCE), start, Schedule(), certifies=certify)
    with clock.dispensable():
        solver.run()
    best = solver.best
    upper = (
        best.certificate(solver.allowance).upper if certify else min(best.promised, best.level + 1)
    )
    return LocalOptimum(
        *best.design, best.level, max(upper, best.level), certify and not clock.should_stop()
    )
