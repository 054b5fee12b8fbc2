"""A task as the arrays of the kernel, if it is one that the kernel serves."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....criteria.objectives.units import OptionalRun, SharedSettings
from ....models.base import Factored
from ....runtime.tensors import identity
from ...problem.task import MAX_DISTINCT_RUNS, Task
from ..crowding import Apart
from ..information import Sheets
from ..judge import FORBIDDING, Judge
from ..sections import has_no_ties
from ..settings import Settings
from ..tuning import TUNING
from .arrays import Limits, Listed, Menu, Products
from .axes import Axis, axes_of, interacting, sheet_of
from .pieces import Pieces, pieces_of
from .vectors import array, listed_of, products_of

# Products are not whitened. With this condition number, V in their units still has eight digits.
_WORST_CONDITION = 1e4
# The entries of a list of vectors (64 MB), and the blocks, each of which lengthens every row.
_MOST_ENTRIES, _MOST_BLOCKS = 2**23, 200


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


def suits_kernel(task: Task) -> bool:
    """Say whether a task is large enough for the kernel, and has nothing that it cannot score."""
    problem, request, structure = task.problem, task.request, task.structure
    runs, rules = request.runs or 0, request.rules
    size = problem.width * problem.size * min(runs, 2 * problem.size)
    if size < TUNING.compiled_from or runs > MAX_DISTINCT_RUNS:
        return False
    if problem.anchors.device.type != "cpu" or problem.objective.low_rank() is None:
        return False
    if task.floors or rules.metric is not None or rules.max_points is not None:
        return False
    if structure is None:
        return not isinstance(problem.unit, SharedSettings)
    blocks = structure.correlation.indicators.shape[1]
    if blocks > _MOST_BLOCKS or (blocks and problem.responses > 1):
        return False
    return structure.choices is None and (rules.allow_repeats or not structure.tiers)


def needs_guide(task: Task) -> bool:
    """Say whether a search must wait for the best weights, for its sites or for its prices."""
    if task.limits is not None or not suits_kernel(task) or (model := factored(task)) is None:
        return True
    is_plain = has_no_ties(task.problem.space)
    return not is_plain or any(len(columns) > 1 for columns in model.linked)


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


def encoded(
    task: Task, judge: Judge, settings: Settings, sheet: Sheets, sites: Callable[[], Tensor]
) -> Encoded | None:
    """Return the arrays for sheets like this one. Runs that are listed lie on the `sites`."""
    structure, problem = judge.structure, task.problem
    free = set(structure.free.nonzero()[:, 0].tolist())
    model, axes = factored(task), None
    if model is not None:
        axes = _additive_axes(judge, settings, model.linked, sheet, sites)
    if model is None or axes is None or _is_one_list(axes, problem.unit):
        model, axes = None, _additive_axes(judge, settings, [free], sheet, sites)
        if axes is None or math.prod(len(a.options) for a in axes) * problem.width > _MOST_ENTRIES:
            return None
    if not free:
        return None
    is_optional = isinstance(problem.unit, OptionalRun)
    taken = len(axes) - 1 if is_optional and model is not None else -1
    menu = _menu(judge, axes, taken)
    products = listed = None
    if model is None:
        listed = listed_of(axes, judge.information)
        whiteners = identity(problem.size, problem.anchors).expand(problem.scenarios, -1, -1)
    else:
        products = products_of(axes, _on_runs(model, is_optional), sum(_widths(model, menu)))
        whiteners = model.mixing
    form, given = problem.objective.low_rank(), judge.information.rows(sheet.points[0])
    assert form is not None
    pieces = pieces_of(judge, form, whiteners, given, given.scales is not None)
    prices = array(judge.prices[: judge.rows])
    options = nearest_options(axes, sheet.points[0, structure.old :]) + menu.starts[:-1]
    limits = _limits(judge, axes, taken)
    return Encoded(menu, limits, products, listed, pieces, prices, axes, sheet, options)


def _widths(model: Factored, menu: Menu) -> tuple[int, int]:
    return model.mixing.shape[1], menu.blocks.shape[1]


def _is_one_list(axes: Sequence[Axis], unit: object) -> bool:
    """Say whether a run sets its factors all at once, so that products would save nothing."""
    return sum(axis.is_free for axis in axes) <= 1 + isinstance(unit, OptionalRun)


def _on_runs(model: Factored, is_optional: bool) -> Factored:
    if not is_optional:
        return model
    return model._replace(parts=lambda points, columns: model.parts(points[:, :-1], columns[:-1]))


def _additive_axes(
    judge: Judge,
    settings: Settings,
    linked: list[set[int]],
    sheet: Sheets,
    sites: Callable[[], Tensor],
) -> list[Axis] | None:
    """Return axes over which the loads of a run that is taken add up."""
    axes = axes_of(judge.structure, settings, linked, sheet.points[0], sites)
    if axes is None or not judge.rows:
        return axes
    is_apart = isinstance(judge.score.problem.unit, OptionalRun) and axes[-1].columns.sum() == 1
    pairs = interacting(axes, lambda points: _loads(judge, points, bool(is_apart)), settings)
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
