"""Coordinate exchange in the held factors, each of whose changes moves a whole group of runs."""

import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import CHUNK, indices
from ..problem.structure import Structure, Tier
from .held import with_held
from .information import Rows, Sheets
from .judge import Judge
from .settings import Settings
from .tuning import TIE, TUNING


def improve_held(
    judge: Judge, settings: Settings, sheets: Sheets, prices: Tensor | float
) -> Sheets:
    """Give each group in turn the best of its other held settings, if that is a gain."""
    for tier in judge.structure.tiers:
        if tier.is_open.any() and not clock.should_stop():
            most = max(1, 4 * CHUNK // (sheets.weights.numel() * judge.score.problem.width))
            options = _options(judge.structure, settings, tier, sheets.points, most)
            sheets = sheets._replace(points=_sweep(judge, tier, options, sheets.weights, prices))
    return sheets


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
    judge: Judge, tier: Tier, options: Tensor, weights: Tensor, prices: Tensor | float
) -> Tensor:
    information, count = judge.information, options.shape[1]
    (vectors, scales), loads = information.rows(options), judge.loads(options)
    points, every = options[:, 0].clone(), indices(len(options), options)
    sums = information.sums(Rows(vectors[:, 0], None if scales is None else scales[:, 0]), weights)
    means, load_weights = judge.means(loads[:, 0], weights), judge.load_weights(weights)
    for group in tier.is_open.nonzero()[:, 0].tolist():
        if clock.should_stop():
            break
        clock.spend(TUNING.step_work + 40 * count * sums.own.numel())
        own = (tier.group == group).nonzero()[:, 0]
        rows = Rows(vectors[..., own, :], None if scales is None else scales[..., own])
        parts = information.sums(rows, weights[:, None, own], own)
        # The first option is the group as it is.
        trials = sums.changed(parts, parts.take(slice(None), slice(1)))
        shares = (load_weights[:, None, own, None] * loads[:, :, own]).sum(2)
        trial_means = means[:, None] + shares - shares[:, :1]
        whole = torch.where((tier.group == group)[:, None], options, points[:, None])
        values = judge.score.values(information.matrix(trials)).flatten(0, 1)
        excess = judge.excess(whole.flatten(0, 1), trial_means.flatten(0, 1), values)
        merits = (values[:, 0] - (excess * prices).sum(1)).view(-1, count)
        choice = (merits - TIE * indices(count, merits).sign()).argmax(1)
        sums = trials.take(every, choice)
        points, means = whole[every, choice], trial_means[every, choice]
    return points
