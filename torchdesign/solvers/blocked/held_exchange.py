"""Coordinate exchange in the held factors, each of whose changes moves a whole group of runs."""

import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime import clock
from ...runtime.tensors import indices
from ..sheets.gains import TIE
from .exchange import MAX_ENTRIES
from .held import with_held
from .problem import rows_of
from .scores import Score
from .settings import Settings
from .structure import Structure, Tier

# Rough nanoseconds for the overhead of one group's turn.
_GROUP_COST = 3e5


def improve_held(
    problem: Problem, structure: Structure, settings: Settings, score: Score, designs: Tensor
) -> Tensor:
    """Give each group in turn the best of its other held settings, if that is a gain."""
    for tier in structure.tiers:
        if tier.is_open.any() and not clock.should_stop():
            most = max(1, MAX_ENTRIES // (designs[..., 0].numel() * problem.width))
            options = _options(structure, settings, tier, designs, most)
            designs = _sweep(problem, structure, score, tier, options)
    return designs


def _options(
    structure: Structure, settings: Settings, tier: Tier, designs: Tensor, most: int
) -> Tensor:
    """Return (b, 1 + q, n, d) sheets: each design, and then `most` with every group changed."""
    leaders = designs[:, tier.leaders]
    held = settings.changes(leaders.flatten(0, 1), tier.columns)
    if held.shape[1] > most:
        held = held[:, settings.random(held.shape[1]).topk(most).indices]
    if held.shape[1] == 0:
        return designs[:, None]
    held = held.unflatten(0, leaders.shape[:2]).transpose(1, 2)[:, :, tier.group]
    targets = torch.where(tier.columns, held, designs[:, None])
    moved, good = with_held(
        settings.sections, structure, tier, targets.flatten(0, 1), structure.free
    )
    good = (good & tier.is_open[tier.group]).view(*targets.shape[:3], 1)
    return torch.cat([designs[:, None], moved.view_as(targets).where(good, designs[:, None])], 1)


def _sweep(
    problem: Problem, structure: Structure, score: Score, tier: Tier, options: Tensor
) -> Tensor:
    offered = rows_of(problem, options.flatten(0, 1)).unflatten(0, options.shape[:2])
    designs, rows = options[:, 0].clone(), offered[:, 0].clone()
    matrix, every = structure.products(rows)[0], indices(len(designs), designs)
    for group in tier.is_open.nonzero()[:, 0].tolist():
        if clock.should_stop():
            break
        clock.spend(_GROUP_COST + 40 * options.shape[1] * matrix.numel())
        own = (tier.group == group).nonzero()[:, 0]
        steps, weights = offered[..., own, :] - rows[:, None, ..., own, :], structure.precision[own]
        pulls = (weights @ rows)[:, None] + weights[:, own] @ steps / 2
        half = steps.flatten(3, 4).mT @ pulls.flatten(3, 4)
        trials = matrix[:, None] + half + half.mT
        levels = score.levels(trials).nan_to_num(-1e9, 1e9, -1e9)
        choice = (levels - TIE * indices(levels.shape[1], levels).sign()).argmax(1)
        matrix, designs[:, own] = trials[every, choice], options[every, choice][:, own]
        rows[..., own, :] = offered[every, choice][..., own, :]
    return designs
