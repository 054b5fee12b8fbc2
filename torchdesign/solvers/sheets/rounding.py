"""From weights to a first run sheet."""

import math

import torch

from ...criteria.objectives.problem import Particles, Problem
from ...designs.design import Design
from ...designs.information import sensitivity
from ...runtime.tensors import identity

# Lets M be inverted before it has full rank. It is whitened, so this is far below any optimum's.
_RIDGE = 1e-9


def rounded(problem: Problem, design: Particles, runs: int) -> Particles:
    """Return the efficient rounding of `design`, or else one that can estimate the model."""
    sheet = Design(*design).round(runs)
    start = Particles(sheet.points, sheet.weights)
    if problem.score(start) > -math.inf or len(design.points) <= runs:
        return start
    # The heaviest points can all lie on one face. Each of these adds most to those before.
    features, counts = problem.features(design.points), torch.zeros_like(design.weights)
    for _ in range(min(runs, problem.size)):
        used = counts > 0
        matrix = problem.matrix(features[:, used], counts[used] / runs)
        matrix = matrix + _RIDGE * identity(problem.size, counts)
        counts[sensitivity(features, torch.linalg.inv(matrix)).argmax()] += 1
    spare = runs - int(counts.sum())
    counts[(design.weights - counts).topk(spare).indices] += 1
    return Particles(design.points, counts).keep(counts > 0)
