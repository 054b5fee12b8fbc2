"""The rules that compare one run with the others: no repeats, a minimum distance, few settings."""

from typing import Protocol

import torch
from torch import Tensor

from ...criteria.objectives.units import OptionalRun, Unit
from ...runtime.tensors import distinct, indices, row_keys
from ..problem.rules import Rules
from ..problem.task import Task


class Rule(Protocol):
    """A rule on the new runs of (b, n, d) sheets."""

    def breaches(self, points: Tensor) -> Tensor:
        """Return the (b,) number of times that each sheet breaks it."""

    def changes(self, points: Tensor, places: Tensor, trials: Tensor) -> Tensor:
        """Return the change of that if the run in each of p places moves to each of q `trials`.

        The trials broadcast to (b, p, q, d), and the result to (b, p, q).
        """


class Apart:
    """A rule that some pairs of runs clash. Runs made already, which are `old`, count too."""

    def __init__(self, unit: Unit, old: Tensor) -> None:
        self._unit, self.old = unit, old

    def _clashing(self, first: Tensor, second: Tensor) -> Tensor:
        raise NotImplementedError

    def _allowed(self, points: Tensor) -> Tensor | int:
        """Return the number of other runs with which each point may clash."""
        return 0

    def clashes(self, first: Tensor, second: Tensor) -> Tensor:
        """Say which pairs of (..., p, d) and (..., q, d) points clash. Empty places never do."""
        found = self._clashing(first, second)
        if isinstance(self._unit, OptionalRun):
            found = found & (first[..., -1:] > 0) & (second[..., -1:] > 0).mT
        return found

    def room(self, points: Tensor) -> Tensor:
        """Return the number of new runs that each of (..., p, d) points can take."""
        used = self.clashes(points, self.old).sum(-1)
        room = (1 + self._allowed(points) - used).clamp_min(0).to(points)
        if isinstance(self._unit, OptionalRun):
            room = room.masked_fill(points[..., -1] == 0, torch.inf)
        return room

    def breaches(self, points: Tensor) -> Tensor:
        earlier = self.clashes(points, points).tril(-1).sum(-1)
        return self._fault(earlier, self.room(points)).sum(-1)

    def _fault(self, others: Tensor, room: Tensor) -> Tensor:
        return (others + 1 - room).clamp(0, 1)

    def changes(self, points: Tensor, places: Tensor, trials: Tensor) -> Tensor:
        own = points[:, places]
        others = (self.clashes(own, points).sum(-1) - 1).clamp_min(0)
        before = self._fault(others, self.room(own))
        flat = trials.flatten(1, 2)
        clashes = self.clashes(flat, points).unflatten(1, trials.shape[1:3])
        # A trial does not clash with the run that it replaces.
        if trials.shape[1] == 1:
            with_own = clashes[:, 0].mT[:, places]
        else:
            with_own = clashes.take_along_dim(places[None, :, None, None], 3)[..., 0]
        others = clashes.sum(-1, dtype=torch.int16) - with_own.to(torch.int16)
        return self._fault(others, self.room(flat).view(trials.shape[:3])) - before[..., None]


class Distant(Apart):
    """Runs keep the minimum distance of the `rules`."""

    def __init__(self, unit: Unit, old: Tensor, rules: Rules) -> None:
        super().__init__(unit, old)
        self.rules = rules

    def _clashing(self, first: Tensor, second: Tensor) -> Tensor:
        return self.rules.clashes(first, second, is_exact=first.shape[-2] == second.shape[-2])

    def _fault(self, others: Tensor, room: Tensor) -> Tensor:
        # Each pair counts, so that a run which leaves a crowd for a smaller one gains.
        return (others + 1 - room).clamp_min(0)


class InSupply(Apart):
    """A setting of some `columns` is used at most as often as the `supply` lists it, or once."""

    def __init__(self, unit: Unit, old: Tensor, columns: Tensor, supply: Tensor | None) -> None:
        super().__init__(unit, old)
        self._columns, self._twins = columns, None
        if supply is not None:
            keys, counts = row_keys(supply).unique(return_counts=True)
            self._twins = (keys, counts - 1) if (counts > 1).any() else None

    def _clashing(self, first: Tensor, second: Tensor) -> Tensor:
        one, two = (row_keys(points[..., self._columns]) for points in (first, second))
        return one[..., None] == two[..., None, :]

    def _allowed(self, points: Tensor) -> Tensor | int:
        if self._twins is None:
            return 0
        (keys, counts), own = self._twins, row_keys(points[..., self._columns])
        places = torch.searchsorted(keys, own).clamp_max(len(keys) - 1)
        return counts[places].where(keys[places] == own, 0)


class FewSettings:
    """A sheet has at `most` so many distinct settings of some `columns`."""

    def __init__(self, unit: Unit, columns: Tensor, most: int) -> None:
        self._repeats, self._most = InSupply(unit, unit.space.low[None][:0], columns, None), most

    def _distinct(self, points: Tensor) -> Tensor:
        clashes = self._repeats.clashes(points, points)
        return (clashes.diagonal(dim1=1, dim2=2) & ~clashes.tril(-1).any(2)).sum(1).to(points)

    def breaches(self, points: Tensor) -> Tensor:
        return (self._distinct(points) - self._most).clamp_min(0)

    def changes(self, points: Tensor, places: Tensor, trials: Tensor) -> Tensor:
        repeats, count = self._repeats, self._distinct(points)[:, None, None]
        is_alone = repeats.clashes(points[:, places], points).sum(-1, keepdim=True) == 1
        flat = trials.flatten(1, 2)
        is_taken = repeats.clashes(flat[..., None, :], flat[..., None, :])[..., 0, 0]
        is_new = (is_taken & ~repeats.clashes(flat, points).any(-1)).unflatten(1, trials.shape[1:3])
        after = count - is_alone.long() + is_new.long()
        return (after - self._most).clamp_min(0) - (count - self._most).clamp_min(0)


def rules_of(task: Task, places: int) -> list[Rule]:
    """Return the rules that a sheet with so many new places must keep."""
    problem, structure, rules, found = (
        task.problem,
        task.structure,
        task.request.rules,
        list[Rule](),
    )
    if structure is not None and structure.choices is not None:
        found.append(
            InSupply(problem.unit, problem.anchors[:0], structure.pinned, structure.choices)
        )
    if not rules.allow_repeats:
        found.append(apart_rule(task))
    if rules.max_points is not None and rules.max_points < places:
        found.append(FewSettings(problem.unit, _chosen_columns(task), rules.max_points))
    return found


def apart_rule(task: Task) -> Apart:
    """Return the rule of a task whose runs may not repeat."""
    problem, old = task.problem, task.problem.anchors[:0]
    if problem.existing is not None:
        made = problem.existing.points.repeat_interleave(problem.existing.counts, 0)
        old = problem.unit.holding(problem.here(made))
    if task.request.rules.metric is not None:
        return Distant(problem.unit, old, task.request.rules)
    chosen = _chosen_columns(task)
    return InSupply(problem.unit, old, chosen, _table_rows(task, chosen))


def _chosen_columns(task: Task) -> Tensor:
    """Say which columns are settings that the experimenter chooses."""
    problem = task.problem
    chosen = indices(problem.space.dim, problem.anchors) < len(problem.unit.columns)
    return chosen if task.structure is None else chosen & ~task.structure.pinned


def _table_rows(task: Task, chosen: Tensor) -> Tensor | None:
    """Return the chosen settings of a finite space, each as often as a table lists it."""
    listed = task.request.space.listed_points()
    if listed is None:
        return None
    listed, chosen = task.problem.here(listed), chosen[: listed.shape[1]]
    if not chosen.all():
        # Every setting stands beside every unit, and one unit shows them all.
        kinds = distinct(listed[:, ~chosen])[1]
        listed = listed[kinds == kinds.bincount().argmin()]
    return listed[:, chosen]
