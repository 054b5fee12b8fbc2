"""What a design loses if its samples are not taken on time."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bounds.solution import Score
from ..criteria.objectives.problem import Particles
from ..errors import InputError
from ..runtime.tensors import as_tensor, identity
from ..spaces.box import Box
from ..spaces.quadrature import sobol
from ..spaces.search.multistart import find_peaks

# Schedules that stand for each group's scatter in time, and starts of the search for the worst.
_DRAWS, _STARTS = 512, 24


def window_efficiencies(solution: Score, within: Any) -> dict[str, float]:
    """Return the efficiency against the planned design: with times uniform, and at their worst.

    Information is concave, so the worst has all subjects of a group off by the same amounts.
    """
    problem, (points, weights) = solution.problem, solution.design
    if (sampling := problem.space.factors.sampling) is None or sampling.space is None:
        raise InputError("windows are for the sampling times of a Schedule")
    if solution.level == -math.inf:
        raise InputError("the design is singular, so it has no efficiency to lose")
    columns = [problem.space.factors.index(name) for name in sampling.names]
    reach = _reach(within, points[:, columns])
    start = float(sampling.space.low[sampling.space.factors.index(sampling.time)])
    # A sample may run past the end of the range. Before its beginning there may be no curve.
    low = (points[:, columns] - reach).clamp_min(start)
    low, high = low.minimum(points[:, columns]), points[:, columns] + reach

    def placed(shares: Tensor) -> Tensor:
        moved = points.repeat(len(shares), 1, 1)
        moved[..., columns] = torch.lerp(low, high, shares.view(len(shares), *low.shape))
        return moved

    def efficiency(design: Particles) -> float:
        return math.exp(problem.sharpened(design).score(design) - solution.level)

    def loss(shares: Tensor) -> Tensor:
        features = problem.features(placed(shares).flatten(0, 1)).unflatten(1, (len(shares), -1))
        matrix = problem.matrix(features.transpose(0, 1), weights)
        matrix = matrix + 1e-12 * identity(problem.size, matrix)
        return 1 + solution.level - problem.objective.smoothed(matrix, 1e-6)

    draws = problem.here(sobol(_DRAWS, len(columns), 0)).repeat(1, len(points))
    spread = Particles(placed(draws).flatten(0, 1), weights.repeat(len(draws)) / len(draws))
    corners = np.random.default_rng(0).integers(2, size=(_STARTS, low.numel()))
    starts = torch.cat([problem.here(torch.from_numpy(corners)), draws[:_STARTS]])
    worst = find_peaks(loss, starts, Box([(0, 1)] * low.numel()), 1e-5, False).points[:1]
    return {
        "typical": efficiency(spread),
        "worst": efficiency(Particles(placed(worst)[0], weights)),
    }


def _reach(within: Any, times: Tensor) -> Tensor:
    """Return how early or late each of the (n, k) samples may be."""
    widths = within(times.clone()) if callable(within) else within
    widths = as_tensor(widths, "the half-width of a window").to(times)
    if (widths < 0).any() or widths.shape not in ((), times.shape[1:], times.shape):
        raise InputError(
            "give the half-width of the windows: a number that is not negative, one for each of "
            f"the {times.shape[1]} samples, or a function of the times"
        )
    return widths
