"""How designs fare when the parameters are not the guessed ones."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..criteria.composite import inner_criterion
from ..designs.design import Design
from ..designs.information import moment_root
from ..models.parameters import parameter_columns, scenarios
from ..runtime.tensors import own_grad_mode
from ..solvers.weights.posing import pose
from ..spaces.base import Space


def local_efficiencies(
    designs: Sequence[Design],
    model: Any,
    space: Space,
    criterion: Any,
    names: Sequence[str],
    nodes: Tensor,
) -> list[list[float]]:
    """Return each design's efficiency against the local optimum at each row of `nodes`."""
    with own_grad_mode():
        criterion = inner_criterion(getattr(criterion, "criterion", criterion), "a profile")
        problem = pose(model, space, criterion)
        regression, optimum, uppers = problem.regression, None, []
        assert regression.optimum is not None
        columns = parameter_columns(regression.model, names, "ranges")
        values = scenarios(regression.model, columns, nodes)
        for row in values.split(1):
            optimum = regression.optimum(
                regression, criterion.make_objective(regression.basis(row)), optimum, True
            )
            uppers.append(optimum.upper)
        objective, table = criterion.make_objective(regression.basis(values)), []
        for design in designs:
            root = moment_root(
                objective.features(problem.here(design.points)), problem.here(design.weights)
            )
            table.append(
                [
                    math.exp(level - upper)
                    for level, upper in zip(objective.score(root).tolist(), uppers, strict=True)
                ]
            )
    return table
