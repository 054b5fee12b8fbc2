"""From a user's model, space and criterion to a problem that the solvers can take."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..certify.sensitivity import SensitivitySearch
from ..criteria.base import Criterion
from ..design import Design
from ..objectives.problem import Particles, Problem
from ..objectives.protocol import Objective
from ..objectives.regression import LocalOptimum, Regression
from ..runtime import clock
from ..spaces.base import Space, check_space
from .column_generation import ColumnGeneration
from .schedule import Schedule
from .support_reduction import essential
from .tuning import Goal

# Accuracy of the local optima that standardize a criterion.
_LOCAL_TOLERANCE = 1e-7


def pose(
    model: Any,
    space: Space,
    criterion: Criterion,
    *,
    existing: Design | None = None,
    runs: int | None = None,
    scored: Tensor | None = None,
) -> Problem:
    """Bind a problem, refusing it at once if it is ill-posed.

    `scored` holds the points of designs made elsewhere, which may show what no sample does: a
    narrow feature or, from outside the space, a parameter that the space hides.
    """
    regression, share = Regression.of(model, check_space(space)), 1.0
    if existing is not None:
        assert existing.runs is not None and runs is not None
        regression, share = regression.with_anchors(existing.points), runs / (runs + existing.runs)
    regression = replace(regression, optimum=functools.partial(_local_optimum, existing, share))
    if scored is not None and space.listed_points() is None:
        regression = regression.with_anchors(scored[space.contains(scored)])
    objective = criterion.bind_objective(regression)
    if scored is not None and objective.has_hidden_parameters:
        regression = regression.with_anchors(scored)
        objective = criterion.bind_objective(regression)
    return Problem(regression, objective, existing, share)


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
    solver.run()
    best = solver.best
    upper = best.certificate(solver.target).upper if certify else min(best.promised, best.level + 1)
    return LocalOptimum(
        *best.design, best.level, max(upper, best.level), certify and not clock.should_stop()
    )
