"""A task as the arrays of the kernel."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....criteria.objectives.units import OptionalRun
from ....models.base import Factored
from ....runtime.tensors import identity
from ...problem.task import Task
from ..crowding import Apart
from ..information import Sheets
from ..judge import FORBIDDING, Judge
from ..settings import Settings
from ..tuning import TUNING
from .arrays import Limits, Listed, Menu, Products
from .axes import Axis, axes_of, interacting, sheet_of
from .pieces import Pieces, pieces_of
from .scope import factored
from .vectors import array, listed_of, products_of

# The entries of a list of vectors (64 MB).
_MOST_ENTRIES = 2**23


class Encoded(NamedTuple):
    """The kernel's arrays, and the `axes` and the `sheet` with which to read its options."""

    menu: Menu
    limits: Limits
    products: Products | None
    listed: Listed | None
    pieces: Pieces
    prices: np.ndarray
    axes: list[Axis]
    sheet: Sheets
    #: The options of that sheet's new runs, which say what is given for each place.
    given: np.ndarray

    def sheets(self, options: np.ndarray) -> Sheets:
        """Return the sheets whose new runs have these (b, n, a) options."""
        points, weights = (part.repeat_interleave(len(options), 0) for part in self.sheet)
        choices = torch.from_numpy(options - self.menu.starts[:-1])
        points[:, -options.shape[1] :] = sheet_of(self.axes, choices)
        return Sheets(points, weights)

    def random_options(self, generator: np.random.Generator) -> np.ndarray:
        """Return the (n, a) options of a sheet that uses those of each free axis equally often."""
        options = self.given.copy()
        for axis in self.menu.free[self.menu.free != self.menu.taken]:
            first, end = self.menu.starts[axis : axis + 2]
            evenly = np.resize(generator.permutation(end - first), len(options))
            options[:, axis] = first + generator.permutation(evenly)
        for group, axis in enumerate(self.menu.group_axes):
            if axis == self.menu.taken:
                continue
            members = self.menu.members[slice(*self.menu.group_starts[group : group + 2])]
            options[members, axis] = generator.integers(*self.menu.starts[axis : axis + 2])
        return options


def nearest_options(axes: Sequence[Axis], points: Tensor) -> np.ndarray:
    """Return the (n, a) options, counted within each axis, that lie nearest to (n, d) points."""
    nearest = []
    for axis in axes:
        mine, theirs = points[:, axis.columns], axis.options[:, axis.columns]
        spans = theirs.amax(0) - theirs.amin(0)
        mine, theirs = ((own - theirs[0]) / spans.where(spans > 0, 1.0) for own in (mine, theirs))
        distances = torch.cdist(mine, theirs, compute_mode="donot_use_mm_for_euclid_dist")
        nearest.append(distances.argmin(1))
    return array(torch.stack(nearest, 1))


def encoded(
    task: Task, judge: Judge, settings: Settings, sheet: Sheets, sites: Callable[[], Tensor]
) -> Encoded | None:
    """Return the arrays for sheets like this one. Runs that are listed lie on the `sites`."""
    structure, problem, model = judge.structure, task.problem, factored(task)
    free = set(structure.free.nonzero()[:, 0].tolist())
    is_optional, axes = isinstance(problem.unit, OptionalRun), None
    if model is not None:
        axes = _additive_axes(judge, settings, model.linked, sheet, sites, is_optional)
    # Where a run sets its factors all at once, products would save nothing.
    if axes is None or sum(a.is_free and not (is_optional and a.columns[-1]) for a in axes) <= 1:
        model, axes = None, _additive_axes(judge, settings, [free], sheet, sites, False)
        if axes is None or math.prod(len(a.options) for a in axes) * problem.width > _MOST_ENTRIES:
            return None
    if not free:
        return None
    taken = -1
    if is_optional and model is not None:
        taken = next(position for position, axis in enumerate(axes) if axis.columns[-1])
        model = _on_optional_runs(model)
    menu, products, listed = _menu(judge, axes, taken), None, None
    if model is None:
        listed = listed_of(axes, judge.information)
        whiteners = identity(problem.size, problem.anchors).expand(problem.scenarios, -1, -1)
    else:
        products, whiteners = products_of(axes, model, menu.blocks.shape[1]), model.mixing
    form = problem.objective.low_rank()
    assert form is not None
    return Encoded(
        menu,
        _limits(judge, axes, taken),
        products,
        listed,
        pieces_of(judge, form, whiteners, judge.information.rows(sheet.points[0])),
        array(judge.prices[: judge.rows]),
        axes,
        sheet,
        nearest_options(axes, sheet.points[0, structure.old :]) + menu.starts[:-1],
    )


def _on_optional_runs(model: Factored) -> Factored:
    """Return a model for points that end with the factor which says whether a run is taken."""
    return model._replace(parts=lambda points, columns: model.parts(points[:, :-1], columns[:-1]))


def _additive_axes(
    judge: Judge,
    settings: Settings,
    linked: list[set[int]],
    sheet: Sheets,
    sites: Callable[[], Tensor],
    as_taken: bool,
) -> list[Axis] | None:
    """Return axes over which the loads add up: of any place, or of a run `as_taken`."""
    axes = axes_of(judge.structure, settings, linked, sheet.points[0], sites)
    if axes is None or not judge.rows:
        return axes
    pairs = interacting(axes, lambda points: _loads(judge, points, as_taken), settings)
    return axes_of(judge.structure, settings, linked + pairs, sheet.points[0], sites)


def _loads(judge: Judge, points: Tensor, as_taken: bool) -> Tensor:
    unit = judge.score.problem.unit
    return judge.loads(unit.holding(points[:, :-1]) if as_taken else points)


def _limits(judge: Judge, axes: Sequence[Axis], taken: int) -> Limits:
    """Return each option's loads, in runs. Those of the first axis hold the constant."""
    structure, loads = judge.structure, judge.demands.loads
    origin = sheet_of(axes, axes[0].columns.new_zeros(1, len(axes)).long())
    tables = [_loads(judge, a.options.where(a.columns, origin), taken >= 0) for a in axes]
    empty = judge.loads(origin)[0] if taken >= 0 else torch.zeros_like(tables[0][0])
    tables = [tables[0] - empty, *(table - tables[0][0] for table in tables[1:])]
    return Limits(
        array(torch.cat(tables) / (structure.runs - structure.old)),
        array(empty),
        np.zeros(0, bool) if loads is None else array(loads.is_equality),
        array(judge.slack),
        TUNING.least_price / structure.total,
        FORBIDDING,
        TUNING.price_growth,
    )


def _menu(judge: Judge, axes: Sequence[Axis], taken: int) -> Menu:
    structure, old = judge.structure, judge.structure.old
    starts = np.cumsum([0, *(len(axis.options) for axis in axes)])
    groups = [
        (position, np.flatnonzero(axis.tier.group[old:].numpy() == group))
        for position, axis in enumerate(axes)
        if axis.tier is not None and len(axis.options) > 1
        for group in axis.tier.is_open.nonzero()[:, 0].tolist()
    ]
    keys, room = np.zeros(0, np.int64), np.zeros(0)
    for rule in judge.demands.rules:
        assert isinstance(rule, Apart)
        keys = np.random.default_rng(0).integers(2**63, size=starts[-1])
        keys[: starts[sum(not axis.is_free for axis in axes)]] = 0
        is_whole = sum(axis.is_free for axis in axes) == 1
        room = np.ones(starts[-1])
        room[starts[-2] :] = array(rule.room(axes[-1].options)) if is_whole else 1
    free = np.flatnonzero([axis.is_free for axis in axes])
    is_placed = judge.information.has_blocks or len(free) < len(axes)
    return Menu(
        starts,
        free,
        taken,
        array(structure.correlation.indicators[old:]),
        np.array([axis for axis, _ in groups], np.int64),
        np.cumsum([0, *(len(members) for _, members in groups)]),
        np.array([*itertools.chain(*(members for _, members in groups))], np.int64),
        is_placed,
        len(free) > 1 and not len(keys) and (is_placed or judge.rows > 0),
        keys,
        room,
    )
