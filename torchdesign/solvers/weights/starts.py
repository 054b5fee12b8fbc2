"""The first support of column generation."""

import torch
from torch import Tensor

from ...bounds.sensitivity import SensitivitySearch
from ...criteria.objectives.problem import Particles, Problem
from .active_set import suits_active_set
from .iterate import Iterate
from .tuning import TUNING, batch_size, capacity

# Points that join a thinned lattice get this share of the weight; there are at least so many.
_SPARE_SHARE, _LEAST_SPARE = 0.05, 96
# Completing a start stops once its weakest direction is this many times better than poor.
_COMPLETE = 10


def lattice_start(search: SensitivitySearch) -> Particles:
    """Return equal weights on the lattice, or on a part of a long list."""
    points, problem = search.lattice.points, search.problem
    if suits_active_set(problem) and len(points) > TUNING.first_order_above:
        # The rows that lie furthest out are the likeliest to be needed.
        count = min(batch_size(problem), TUNING.first_order_above)
        return Particles.equal(points[search.lattice.lengths.topk(count).indices])
    if len(points) > search.most:
        points = points[
            torch.from_numpy(search.generator.choice(len(points), search.most, replace=False))
        ]
    return Particles.equal(points)


def completed(search: SensitivitySearch, design: Particles) -> Particles:
    """Return `design` or, if it is nearly singular, one with points in its weak directions."""
    problem = search.problem
    if search.is_complete and design.points is search.lattice.points:
        return design
    weakest, inverse = _weakest(problem, design)
    if weakest >= TUNING.poor_start:
        return design
    sites = search.lattice if search.is_complete else search.scattered
    points = design.points[:: max(1, len(design.points) // batch_size(problem))]
    # Each step mends one direction in one scenario at least, and usually in many.
    for _ in range(2 * problem.size + problem.scenarios):
        points = torch.cat([points, sites(inverse).highest(1).points])
        before, (weakest, inverse) = weakest, _weakest(problem, Particles.equal(points))
        if weakest > _COMPLETE * TUNING.poor_start or (TUNING.poor_start**2 < weakest <= before):
            break
    return Particles.equal(points)


def _weakest(problem: Problem, design: Particles) -> tuple[float, Tensor]:
    """Return the least eigenvalue of M, and an inverse that magnifies its weak directions."""
    matrix = problem.matrix(problem.features(design.points), design.weights)
    values, vectors = torch.linalg.eigh(matrix)
    # Rival models are padded to one size, and a model may have directions that nothing estimates.
    bases = problem.objective.bases
    absent = [problem.size - b.rank // b.count for b in bases for _ in range(b.count)]
    least = values[range(len(absent)), absent].min()
    return float(least), (vectors / values.clamp_min(1e-10)[:, None]) @ vectors.mT


def widened(search: SensitivitySearch, core: Particles, state: Iterate) -> Particles:
    """Add to the `core` of a weighed lattice enough points to correct its M in any direction."""
    problem, (points, weights) = search.problem, state.design
    wanted = max(len(core.points), 2 * batch_size(problem) // 3, _LEAST_SPARE)
    count = max(1, min(wanted, capacity(problem) - len(core.points), len(points)))
    odds = torch.from_numpy(search.generator.random(len(points))).to(weights)
    extra = points[(weights / odds).topk(count).indices]
    if not problem.objective.is_smooth and not search.is_complete:
        # A lattice can leave the dual free in directions that only other points see.
        others = search.scattered(state.expansion.gradient).highest(count // 2)
        extra = torch.cat([extra, others.points[others.values > 1 - state.gap() / 3]])
    return core.blend(Particles.equal(extra), _SPARE_SHARE)
