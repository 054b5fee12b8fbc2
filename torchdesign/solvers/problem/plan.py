"""Reading `blocks` and `covariates`, and sheets that have columns for them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...criteria.objectives.units import TAKEN
from ...designs.blocks import (
    MAX_BLOCKED_RUNS,
    Blocks,
    Layout,
    Stratum,
    as_blocks,
    plural,
    strata_in,
)
from ...designs.design import Design, as_design
from ...designs.subjects import read_subjects
from ...errors import InputError, listing
from ...expressions.factors import Factors
from ...runtime.tensors import distinct
from ...spaces.base import Space
from ...tables.labelled import is_table
from ...tables.table import Table
from .covariates import read_units
from .groups import Groups


class Plan(NamedTuple):
    """A sheet to score or to complete: (n, d) `points`, of which the first `old` are made already.

    The `space` includes the covariates. `notes` say what had to be assumed.
    """

    space: Space
    points: Tensor
    layout: Layout
    old: int = 0
    notes: tuple[str, ...] = ()
    #: Strata with no name and no effect, which only make runs share some settings.
    ties: tuple[Stratum, ...] = ()
    #: A (u, d) point for each unit, if the runs are a choice among more units than there are runs.
    choices: Tensor | None = None
    #: The names of the strata whose new blocks were numbered here, and not labelled by the user.
    numbered: tuple[str, ...] = ()

    @property
    def tied_layout(self) -> Layout:
        """The layout with its ties."""
        return replace(self.layout, strata=(*self.layout.strata, *self.ties))

    def take(self, rows: Sequence[int], points: Tensor) -> "Plan":
        """Return the plan of the sheet that has these `points` in some of the places."""
        layout = self.layout.take(rows)
        pairs = zip(layout.strata, self.layout.strata, strict=True)
        strata = tuple(self._without_gaps(own, whole) for own, whole in pairs)
        return Plan(self.space, points, replace(layout, strata=strata), self.old, self.notes)

    def _without_gaps(self, stratum: Stratum, whole: Stratum) -> Stratum:
        if stratum.name not in self.numbered:
            return stratum
        old, new = stratum.labels[: self.old], stratum.labels[self.old :]
        numbers = dict(
            zip(dict.fromkeys(new), dict.fromkeys(whole.labels[self.old :]), strict=False)
        )
        return replace(stratum, labels=(*old, *(numbers[label] for label in new)))


def has_layout(source: Any, blocks: Any, covariates: Any) -> bool:
    """Say whether the arguments give blocks or covariates, or else the design does."""
    own = source.layout if isinstance(source, Design) else Layout()
    is_empty = isinstance(blocks, list | tuple) and not blocks
    has_blocks = bool(own.strata) if blocks is None else not is_empty
    return has_blocks or covariates is not None or bool(own.covariates)


class Arrangement:
    """The blocks, covariates and groups of new runs, before their number is known."""

    def __init__(
        self, space: Space, blocks: Any, covariates: Any, groups: Groups | None, existing: Any
    ) -> None:
        self._units, blocks = read_units(covariates, space, blocks)
        #: The user's space, with any further covariates.
        self.space = space if self._units is None else self._units.space_with(existing)
        self._groups, self._existing, self._own_names = groups, existing, space.names
        covariates, names = self._units.names if self._units else (), groups.names if groups else ()
        if set(covariates) & set(names):
            raise InputError("groups and covariates give the same factor: keep it in one of them")
        self.blocks = _checked(blocks, self.space, covariates)
        #: Whether the places differ, so that the search must say which of them each group gets.
        self.assigns_groups = groups is not None and bool(covariates or self.blocks)
        #: The factors that are given for each place, and not chosen.
        self.given = (*covariates, *(() if self.assigns_groups else names))
        #: The number of units in the table of covariates, if there is one.
        self.units = None if self._units is None else len(self._units.frame)
        #: Whether each unit comes with its blocks, so that its place is its own.
        self.has_labelled_units = any(
            given.labels is not None and given.runs == self.units for given in self.blocks
        )
        sizes = [given.runs for given in self.blocks if not self.has_labelled_units]
        #: The number of runs, if sizes or labels fix it.
        self.runs = next(filter(None, [*sizes, groups.runs if groups else None]), None)
        counts = [b.blocks for b in self.blocks if isinstance(b.blocks, int)]
        self._parts = math.lcm(*counts, len(groups.values) if groups else 1)
        self._size = math.lcm(*(given.size or 1 for given in self.blocks))
        #: Any other number of runs must be a multiple of this.
        self.step = self._parts * self._size

    def block_costs(self, runs: int | None) -> tuple[float, float]:
        """Return what the blocks cost for each run, and what they cost however many runs there are.

        If the number of `runs` is known, the second is shared out among them.
        """
        each = sum(given.cost / given.size for given in self.blocks if given.size)
        fixed = sum(
            given.cost * given.stratum(given.runs or self.step).count
            for given in self.blocks
            if given.cost and not given.size
        )
        return (each, fixed) if runs is None else (each + fixed / runs, 0.0)

    def plan(self, places: int, may_stay_empty: bool = False) -> Plan:
        """Return the plan for so many new runs. Of their points, only the given factors count."""
        _check_size(places)
        points, choices = self._given_points(places)
        old, before, notes = self._old_runs()
        _check_size(places + len(old))
        firsts = [1 + max(map(_number, s.labels)) for s in before] or [1] * len(self.blocks)
        strata = [b.stratum(places, first) for b, first in zip(self.blocks, firsts, strict=True)]
        counted = [s for b, s in zip(self.blocks, strata, strict=True) if b.labels is None]
        notes += _overlaps(
            counted, "Counts make consecutive runs; for rows and columns, give labels."
        )
        layout = Layout(tuple(strata), self.given)
        if len(old):
            layout = Layout(tuple(before)).followed_by(layout)
        # Each old run is alone in every tie.
        alone = range(-len(old), 0)
        ties = tuple(
            Stratum("", (*alone, *labels), hold, 0.0)
            for labels, hold in self._ties(places, may_stay_empty)
        )
        points, numbered = torch.cat([old, points]), tuple(stratum.name for stratum in counted)
        return Plan(self.space, points, layout, len(old), (*notes,), ties, choices, numbered)

    def _given_points(self, places: int) -> tuple[Tensor, Tensor | None]:
        """Return a point for each place, and one for each unit if there are more of those."""
        points, choices = self.space.low.repeat(places, 1), None
        if self._units is not None:
            every = self._units.attached(self.space.low, self.space)
            if len(every) < places:
                raise InputError(
                    f"covariates needs a row for each of the {places} runs, but has {len(every)}"
                )
            points, choices = every[:places].clone(), every if len(every) > places else None
        if self._groups is not None:
            points[:, self._groups.columns] = self._groups.of_each_run(places)
        return points, choices

    def _old_runs(self) -> tuple[Tensor, list[Stratum], list[str]]:
        notes: list[str] = []
        if self._existing is None:
            return self.space.low[None][:0], [], notes
        old, found = _read_runs(self._existing, self.space, self.blocks, "existing runs")
        strata = [
            stratum or _as_one_occasion(given, old, self.space.factors, notes)
            for given, stratum in zip(self.blocks, found, strict=True)
        ]
        return old, strata, notes

    def _ties(self, places: int, may_stay_empty: bool) -> list[tuple[list[int], tuple[str, ...]]]:
        """Return the labels and the held factors of each tie."""
        ties = []
        if self._groups is not None:
            own = (*self.given, *self._groups.names)
            ties.append(([0] * places, tuple(n for n in self._own_names if n not in own)))
        if may_stay_empty and self.step > 1 and not self.has_labelled_units:
            # Places are filled so that blocks of a size stay whole, and counted ones stay equal.
            labels = [place % (places // self._parts) // self._size for place in range(places)]
            ties.append((labels, (TAKEN,)))
        return ties


def read_sheet(source: Any, space: Space, blocks: Any, covariates: Any) -> Plan:
    """Return the plan of a whole sheet. A `Design` supplies the arguments that are `None`."""
    own = source.layout if isinstance(source, Design) else Layout()
    if blocks is None:
        blocks = [Blocks(hold=s.hold, ratio=s.ratios, name=s.name) for s in own.strata]
    if covariates is None and own.covariates:
        covariates = source.to_frame()[list(own.covariates)]
    units, blocks = read_units(covariates, space, blocks)
    whole = space if units is None else units.space_with(source, spare=True)
    listed, choices = _checked(blocks, whole, units.names if units else ()), None
    if units is None or units.stands_in(source):
        points, found = _read_runs(source, whole, listed, "a design with blocks or covariates")
        if units is not None and len(points) < len(units.frame) and units.includes(points, whole):
            choices = units.attached(whole.low, whole)
        elif units is not None:
            units.check(points, whole)
    else:
        points, found = _read_runs(source, space, listed, "a design with covariates")
        units.check_count(len(points))
        points = units.attached(torch.nn.functional.pad(points, (0, whole.dim - space.dim)), whole)
    _check_size(len(points))
    for given, stratum in zip(listed, found, strict=True):
        if stratum is None and not given.is_described:
            raise InputError(
                f"the design has no column {given.name!r}: give Blocks the column's name=, or a "
                "count, sizes or labels"
            )
    strata = tuple(s or b.stratum(len(points)) for b, s in zip(listed, found, strict=True))
    hint = "If one's labels start afresh in each of the other, give its Blocks their full count."
    notes = _overlaps([s for b, s in zip(listed, strata, strict=True) if b.labels is None], hint)
    layout = Layout(strata, () if units is None else units.names)
    return Plan(whole, points, layout, 0, tuple(notes), choices=choices)


def _overlaps(strata: Sequence[Stratum], hint: str) -> list[str]:
    """Point out strata that are crossed or identical, which may not be what was meant."""
    notes = []
    for one, two in itertools.combinations(strata, 2):
        nesting = one.lies_within(two) + two.lies_within(one)
        if nesting != 1:
            relation = "are the same as" if nesting else "cross"
            notes.append(f"The {plural(two.name)} {relation} the {plural(one.name)}. {hint}")
    return notes


def _check_size(runs: int) -> None:
    if runs > MAX_BLOCKED_RUNS:
        raise InputError(f"with blocks or covariates, the limit is {MAX_BLOCKED_RUNS} runs")


def _number(label: int | str) -> int:
    return label if isinstance(label, int) else int(label) if label.isdecimal() else 0


def _checked(blocks: Any, space: Space, covariates: Sequence[str]) -> list[Blocks]:
    listed = as_blocks(blocks, space.factors)
    for given in listed:
        if both := [name for name in given.hold if name in covariates]:
            raise InputError(
                f"a covariate is given and not set, so the {plural(given.name)} cannot hold "
                f"{listing(both)}"
            )
    return listed


def _read_runs(
    source: Any, space: Space, blocks: Sequence[Blocks], what: str
) -> tuple[Tensor, list[Stratum | None]]:
    """Return a point for each run, and the blocks for which the source has columns."""
    if isinstance(source, Design) and source.layout:
        source = source.to_frame()
    design, table, rows = as_design(source, space), None, None
    if design.runs is None:
        raise InputError(f"{what} must be whole runs, not weights: use design.round(runs)")
    if is_table(source):
        words = [label for labels in space.factors.labels.values() for label in labels]
        table = Table(source, [*space.names, *(given.name for given in blocks)], words)
        rows = read_subjects(table, space.factors)[1] if space.factors.sampling else None
    points = design.points.cpu().repeat_interleave(design.counts.cpu(), 0)
    return points, [None] * len(blocks) if table is None else strata_in(table, blocks, rows)


def _as_one_occasion(blocks: Blocks, points: Tensor, factors: Factors, notes: list[str]) -> Stratum:
    """Put runs of unknown blocks into as few as their held factors allow."""
    held = points[:, [factors.index(name) for name in blocks.hold]]
    codes = distinct(held)[1].tolist() if blocks.hold else [0] * len(points)
    each = f" for each setting of {listing(blocks.hold)}" * bool(blocks.hold)
    notes.append(
        f"The existing runs have no column {blocks.name!r}, so they count as one "
        f"{blocks.name}{each}."
    )
    first = 1 + max(map(_number, blocks.labels or (0,)))
    return blocks.labelled(first + code for code in codes)
