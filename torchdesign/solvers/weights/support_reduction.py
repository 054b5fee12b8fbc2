"""Making a design short: merging near repeats, dropping light points, and snapping coordinates."""

import itertools

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from ...runtime.tensors import CHUNK, TINY, distinct

# A coordinate this near a round value, in unit coordinates, differs from it by solver error.
_SNAP = 3e-6
# Times that differ by this share differ by solver error, since the optimum is flat between them.
_TOGETHER = 1e-4
# Up to this many points `merge` is too quick to be worth cutting short.
_QUICK = 1000
# Ways to shorten a design, boldest first: a radius to merge within, and the share of the mean
# weight below which a point is dropped.
SHORTENINGS = ((1e-1, 3e-2), (3e-2, 1e-3), (1e-3, 1e-5), (1e-6, 1e-7), (1e-9, 1e-11))


def merge(problem: Problem, design: Particles, radius: float) -> Particles:
    """Join each point to the heaviest one whose regression vector is within `radius` of its own.

    Distance between whitened vectors knows neither the factors' units nor their many scales.
    """
    if len(design.points) > _QUICK and clock.should_stop():
        return design
    order = design.weights.argsort(descending=True, stable=True)
    points, weights = design.points[order], design.weights[order]
    vectors = _vectors(problem, points)
    sizes = vectors.norm(dim=1)
    close = _distances(vectors) <= radius * torch.minimum(sizes[:, None], sizes)
    levels = points[:, problem.space.discrete.to(points.device)]
    if levels.shape[1]:
        close &= _equal_rows(levels)
    close |= _equal_rows(points)
    if int(close.sum()) == len(points):
        return design
    neighbours, group = close.cpu().numpy(), np.full(len(points), -1)
    for index in range(len(points)):
        if group[index] < 0:
            group[neighbours[index] & (group < 0)] = index
    leaders, members = (
        torch.from_numpy(a).to(points.device) for a in np.unique(group, return_inverse=True)
    )
    if len(leaders) == len(points):
        return design
    total = weights.new_zeros(len(leaders)).index_add_(0, members, weights)
    shift = torch.zeros_like(points[leaders]).index_add_(
        0, members, weights[:, None] * (points - points[leaders][members])
    )
    centres = problem.space.slide_within(points[leaders], shift / total[:, None].clamp_min(TINY))
    # Equal vectors can lie far apart, as a period does, and then their mean is no stand-in.
    faithful = (_vectors(problem, centres) - vectors[leaders]).norm(dim=1) <= radius * sizes[
        leaders
    ]
    return Particles(torch.where(faithful[:, None], centres, points[leaders]), total)


def essential(problem: Problem, design: Particles, accuracy: float) -> Particles:
    """Drop the weights, and merge the points, that weighing to `accuracy` leaves undecided."""
    # The lightest points of a singular design are what holds its dual in place.
    floor = 0.02 * accuracy if problem.objective.allows_singular else 1.5 * accuracy**0.5
    # A light point can be all that a weak direction has, and then the floor must come down.
    shares, weights = design.weights.new_tensor([0, 1, 0.1, 0.01])[:, None], design.weights
    kept = weights * (weights * len(weights) > shares * floor)
    matrices = problem.matrix(problem.features(design.points), kept / kept.sum(1, True))
    whole, *levels = problem.objective.log_information(matrices)[:, 0].tolist()
    choice = next((i for i, level in enumerate(levels, 1) if level >= whole - accuracy**0.5), -1)
    return merge(problem, design.keep(kept[choice] > 0), min(0.3, 3 * accuracy**0.5))


def without_twins(problem: Problem, design: Particles, floor: float) -> Particles:
    """Merge and drop points as boldly as keeps the log information above `floor`."""
    for radius, negligible in SHORTENINGS:
        trial = merge(
            problem, design.keep(design.weights * len(design.weights) > negligible), radius
        )
        if problem.score(trial) >= floor:
            return trial
    return design


def without_repeats(problem: Problem, points: Tensor, radius: float, most: int) -> Tensor:
    """Drop each point whose regression vector is within `radius` of an earlier one's.

    While over `most` remain, those nearest to an earlier one go too.
    """
    vectors = _vectors(problem, points)
    later = torch.ones_like(vectors[:, :1].expand(-1, len(points)), dtype=torch.bool).triu()
    apart = _distances(vectors).masked_fill_(later, torch.inf).amin(1) / vectors.norm(dim=1)
    return points[apart.topk(min(most, int((apart > radius).sum()))).indices]


def snap(problem: Problem, design: Particles) -> Particles:
    """Put coordinates that are all but at an end, the middle or zero exactly there."""
    design = _gathered(problem, design)
    space, points = problem.space, design.points
    marks = problem.here(
        torch.stack(
            [space.low, space.high, torch.zeros_like(space.low), (space.low + space.high) / 2]
        )
    )
    distance, nearest = ((points[:, None] - marks).abs() / space.scale.to(points)).min(1)
    near = (distance < _SNAP) & (distance > 0) & ~space.discrete.to(points.device)
    if not near.any():
        return design
    snapped = torch.where(near, marks.gather(0, nearest), points)
    # A mixture's other components must take up the difference.
    inside = space.slide_within(points, snapped - points)
    snapped = torch.where(
        (inside - snapped).abs() < 1e-14 * space.scale.to(points), snapped, inside
    )
    # A ratio's constraint holds beside 0/0, and not there.
    snapped = snapped.where(space.contains(snapped)[:, None], points)
    before, after = _vectors(problem, torch.cat([points, snapped])).chunk(2)
    harmless = (after - before).norm(dim=1) <= 30 * _SNAP * before.norm(dim=1)
    return Particles(torch.where(harmless[:, None], snapped, points), design.weights)


def _gathered(problem: Problem, design: Particles) -> Particles:
    """Give one time to the samples of a subject that are all but simultaneous."""
    space, points = problem.space, design.points
    if (sampling := space.factors.sampling) is None or space.size is not None:
        return design
    moved = points.clone()
    for before, own in itertools.pairwise(map(space.factors.index, sampling.names)):
        is_near = moved[:, own] - moved[:, before] < _TOGETHER * moved[:, own].abs()
        moved[:, own] = moved[:, before].where(is_near, moved[:, own])
    gathered = Particles(moved.where(space.contains(moved)[:, None], points), design.weights)
    is_harmless = not torch.equal(gathered.points, points) and (
        problem.score(gathered) >= problem.score(design) - _TOGETHER**2
    )
    return gathered if is_harmless else design


def _vectors(problem: Problem, points: Tensor) -> Tensor:
    return problem.features(points).transpose(0, 1).flatten(1)


def _equal_rows(rows: Tensor) -> Tensor:
    label = distinct(rows)[1]
    return label[:, None] == label


def _distances(vectors: Tensor) -> Tensor:
    exact = len(vectors) ** 2 * vectors.shape[1] < CHUNK
    return torch.cdist(
        vectors,
        vectors,
        compute_mode="donot_use_mm_for_euclid_dist" if exact else "use_mm_for_euclid_dist",
    )
