"""How designs fare when the parameters are not the guessed ones."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._tensors import own_grad_mode
from ..criteria.priors import parameter_columns, scenarios
from ..criteria.robust import inner_criterion
from ..design import Design
from ..information import moment_root
from ..spaces import Space
from .optimum import pose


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
        problem = pose(
            model, space, inner_criterion(getattr(criterion, "criterion", criterion), "a profile")
        )
        setting, criterion = problem.setting, problem.criterion
        assert setting.optimum is not None
        values = scenarios(setting.model, parameter_columns(setting.model, names, "ranges"), nodes)
        uppers = [setting.optimum(setting, criterion, row).upper for row in values]
        objective, table = criterion._objective(setting.basis(values)), []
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
