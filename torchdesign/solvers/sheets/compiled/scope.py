"""Which tasks the kernel serves. That depends on the task alone, and never on what is loaded."""

import torch

from ....criteria.objectives.units import SharedSettings
from ....models.base import Factored
from ...problem.task import MAX_DISTINCT_RUNS, Task
from ..sections import has_no_ties
from ..tuning import ANNEALING

# Products are not whitened. With this condition number, V in their units still has eight digits.
_WORST_CONDITION = 1e4
# Each block lengthens every row.
_MOST_BLOCKS = 200


def suits_kernel(task: Task) -> bool:
    """Say whether a task is large enough for the kernel, and has nothing that it cannot score."""
    problem, structure, rules = task.problem, task.structure, task.request.rules
    runs = task.request.runs or 0
    blocks = 0 if structure is None else structure.correlation.indicators.shape[1]
    # The first few blocks slow the general search as much as further parameters would.
    width = problem.size + min(blocks, problem.size // 3)
    size = problem.scenarios * problem.responses * width**2 * min(runs, 5 * problem.size)
    if problem.size < ANNEALING.least_parameters or size < ANNEALING.least_size:
        return False
    if problem.anchors.device.type != "cpu" or problem.objective.low_rank() is None:
        return False
    if task.floors or rules.metric is not None or rules.max_points is not None:
        return False
    if runs > MAX_DISTINCT_RUNS or isinstance(problem.unit, SharedSettings):
        return False
    if structure is None:
        # With twice as many runs as the best weights have points, rounding those is nearly ideal.
        return runs <= problem.size**2 or not task.has_free_runs
    if blocks > _MOST_BLOCKS or (blocks and problem.responses > 1):
        return False
    return structure.choices is None and (rules.allow_repeats or not structure.tiers)


def needs_guide(task: Task) -> bool:
    """Say whether a search must wait for the best weights: for its sites, prices or start."""
    if task.limits is not None or not suits_kernel(task) or (model := factored(task)) is None:
        return True
    if task.problem.objective.allows_singular:
        # A singular sheet can be the best, and no path of single changes need lead there.
        return True
    is_tied = not has_no_ties(task.problem.space) or any(len(own) > 1 for own in model.linked)
    return is_tied or (task.request.runs or 0) > ANNEALING.guided_runs * task.problem.size


def factored(task: Task) -> Factored | None:
    """Return the whitened vectors of all scenarios as products, if they are such."""
    bases = task.problem.objective.bases
    found = [basis.factored() for basis in bases]
    parts = [own for own in found if own is not None]
    if len(parts) < len(bases) or max(basis.condition for basis in bases) > _WORST_CONDITION:
        return None
    # Several bases differ only in the ratios of the blocks.
    coefficients = [own.coefficients for own in parts if own.coefficients is not None]
    return parts[0]._replace(
        mixing=torch.cat([own.mixing for own in parts]),
        coefficients=torch.cat(coefficients) if coefficients else None,
    )
