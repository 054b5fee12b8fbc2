"""Dividing the factors among axes, whose options can be combined freely."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....runtime.tensors import distinct, indices
from ....spaces.quadrature import cartesian
from ...problem.structure import Structure, Tier
from ..settings import Settings

# The options of an axis that is one of several. Each costs a visit about as much as a whole factor.
_MOST_OPTIONS = 256
# Settings that differ by less than this share of their ranges are one option.
_SAME = 1e-4
# Pairs of random points at which loads are tested for adding up, and the rounding that they show.
_PROBES, _ROUNDING = 64, 1e-9


class Axis(NamedTuple):
    """Some factors, as a (d,) mask of `columns`, and (o, d) points that hold their `options`.

    Unless it `is_free`, the axis is held in the groups of a `tier`, or else given.
    """

    columns: Tensor
    options: Tensor
    is_free: bool
    tier: Tier | None = None


def axes_of(
    structure: Structure,
    settings: Settings,
    linked: Iterable[set[int]],
    given: Tensor,
    sites: Callable[[], Tensor],
) -> list[Axis] | None:
    """Return as many axes as keep the `linked` factors together, the free ones last.

    `given` is a sheet with the covariates. Factors that the space ties take their options from the
    `sites`. There are no axes if one would hold factors that are set at different times.
    """
    ties, like = settings.sections.linked(), settings.sites[0]
    pinned = set(structure.pinned.nonzero()[:, 0].tolist())
    groups, axes = _merged(len(like), [*ties, *linked, pinned]), []
    for group in groups:
        columns = torch.isin(indices(len(like), like), like.new_tensor(sorted(group)))
        tier = next((tier for tier in structure.tiers if tier.columns[columns].all()), None)
        is_free = bool(structure.free[columns].all())
        if group == pinned:
            options = distinct(given[structure.old :].where(columns, like))[0]
        elif not is_free and tier is None:
            return None
        elif is_free and len(group) > 1 and torch.equal(columns, structure.free):
            options = _commonest(sites().where(columns, like), settings, most=None)
        else:
            options = _options(columns, any(group & tie for tie in ties), settings, sites)
        axes.append(Axis(columns, options, is_free, tier))
    return sorted(axes, key=lambda axis: axis.is_free)


def _merged(count: int, sets: Iterable[set[int]]) -> list[set[int]]:
    groups = [{column} for column in range(count)]
    for linked in filter(None, sets):
        joined = set().union(*(group for group in groups if group & linked))
        groups = [group for group in groups if not group & linked] + [joined]
    return sorted(groups, key=min)


def _options(
    columns: Tensor, is_tied: bool, settings: Settings, sites: Callable[[], Tensor]
) -> Tensor:
    like, grids = settings.sites[0], [settings.grid(c) for c in columns.nonzero()[:, 0].tolist()]
    size = like.new_tensor([len(grid) for grid in grids]).prod()
    if is_tied or (len(grids) > 1 and size > _MOST_OPTIONS):
        return _commonest(sites().where(columns, like), settings, _MOST_OPTIONS)
    options = like.repeat(int(size), 1)
    options[:, columns] = cartesian([grid[:, None] for grid in grids])
    return options


def _commonest(points: Tensor, settings: Settings, most: int | None) -> Tensor:
    space = settings.sections.space
    cells = (points / (_SAME * space.scale.to(points))).round()
    kinds = distinct(points.where(space.discrete.to(points.device), cells))[1]
    counts = kinds.bincount()
    first = torch.zeros_like(counts).scatter_reduce_(
        0, kinds, indices(len(points), points), "amin", include_self=False
    )
    return points[first[counts.argsort(descending=True, stable=True)[:most]]]


def sheet_of(axes: Sequence[Axis], choices: Tensor) -> Tensor:
    """Return the (..., d) points that have the (..., a) `choices` among each axis's options."""
    points = axes[0].options[choices[..., 0]]
    for axis, own in zip(axes, choices.unbind(-1), strict=True):
        points = axis.options[own].where(axis.columns, points)
    return points


def interacting(
    axes: Sequence[Axis], loads: Callable[[Tensor], Tensor], settings: Settings
) -> list[set[int]]:
    """Return the factors of each pair of axes in which some load is not a sum of two terms."""
    counts = settings.sites.new_tensor([len(axis.options) for axis in axes])
    one, two = sheet_of(axes, (settings.random(2, _PROBES, len(axes)) * counts).long())
    changes = [loads(two.where(axis.columns, one)) for axis in axes]
    found, start = [], loads(one)
    for a, b in itertools.combinations(range(len(axes)), 2):
        both = axes[a].columns | axes[b].columns
        if (
            (loads(two.where(both, one)) - changes[a] - changes[b] + start).abs() > _ROUNDING
        ).any():
            found.append(set(both.nonzero()[:, 0].tolist()))
    return found
