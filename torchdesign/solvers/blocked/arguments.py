"""Reading `blocks` and `covariates`, and sheets that have columns for them."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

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
from ...runtime.tensors import as_flag, distinct
from ...spaces.base import Space
from ...tables.labelled import is_table
from ...tables.table import Table
from ..sheets.restrictions import Rules
from .covariates import Units, read_units


class Plan(NamedTuple):
    """A sheet to score or to complete: (n, d) `points`, of which the first `old` are made already.

    The `space` includes the covariates. `notes` say what had to be assumed.
    """

    space: Space
    points: Tensor
    layout: Layout
    old: int = 0
    notes: tuple[str, ...] = ()


def has_layout(source: Any, blocks: Any, covariates: Any) -> bool:
    """Say whether the arguments give blocks or covariates, or else the design does."""
    own = source.layout if isinstance(source, Design) else Layout()
    is_empty = isinstance(blocks, list | tuple) and not blocks
    has_blocks = bool(own.strata) if blocks is None else not is_empty
    return has_blocks or covariates is not None or bool(own.covariates)


def plan_sheet(space: Space, runs: int | None, blocks: Any, covariates: Any, existing: Any) -> Plan:
    """Return the plan for new runs. Of their points, only the covariates mean anything."""
    units, blocks = read_units(covariates, space, blocks)
    if units is not None:
        space = units.space_with(existing)
    listed = _checked(blocks, space, units)
    sizes = [b.runs for b in listed] + [None if units is None else len(units.frame)]
    if (runs := runs or next(filter(None, sizes), None)) is None:
        raise InputError("blocks need runs=, the number of new runs")
    _check_size(runs)
    if units is not None and len(units.frame) != runs:
        raise InputError(
            f"covariates needs a row for each of the {runs} runs, but has {len(units.frame)}. "
            "To choose among units, make them the space: Candidates(table), with replicates=False"
        )
    points, names = space.low.repeat(runs, 1), () if units is None else units.names
    if units is not None:
        points = units.attached(points, space)
    old, before = points[:0], []
    notes: list[str] = []
    if existing is not None:
        old, found = _read_runs(existing, space, listed, "existing runs")
        for given, stratum in zip(listed, found, strict=True):
            before.append(stratum or _as_one_occasion(given, old, space.factors, notes))
    _check_size(runs + len(old))
    firsts = [1 + max(map(_number, s.labels)) for s in before] or [1] * len(listed)
    layout = Layout(tuple(b.stratum(runs, n) for b, n in zip(listed, firsts, strict=True)), names)
    counted = [s for b, s in zip(listed, layout.strata, strict=True) if b.labels is None]
    notes += _overlaps(counted, "Counts make consecutive runs; for rows and columns, give labels.")
    if existing is not None:
        layout = Layout(tuple(before)).followed_by(layout)
    return Plan(space, torch.cat([old, points]), layout, len(old), tuple(notes))


def read_sheet(source: Any, space: Space, blocks: Any, covariates: Any) -> Plan:
    """Return the plan of a whole sheet. A `Design` supplies the arguments that are `None`."""
    own = source.layout if isinstance(source, Design) else Layout()
    if blocks is None:
        blocks = [Blocks(hold=s.hold, ratio=s.ratio, name=s.name) for s in own.strata]
    if covariates is None and own.covariates:
        covariates = source.to_frame()[list(own.covariates)]
    units, blocks = read_units(covariates, space, blocks)
    whole = space if units is None else units.space_with(source, spare=True)
    listed = _checked(blocks, whole, units)
    if units is None or units.stands_in(source):
        points, found = _read_runs(source, whole, listed, "a design with blocks or covariates")
        if units is not None:
            units.check(points, whole)
    else:
        points, found = _read_runs(source, space, listed, "a design with covariates")
        units.check_count(len(points))
        points = units.attached(torch.nn.functional.pad(points, (0, whole.dim - space.dim)), whole)
    _check_size(len(points))
    for given, stratum in zip(listed, found, strict=True):
        if stratum is None and given.blocks is None and given.labels is None:
            raise InputError(
                f"the design has no column {given.name!r}: give Blocks the column's name=, or a "
                "count, sizes or labels"
            )
    strata = tuple(s or b.stratum(len(points)) for b, s in zip(listed, found, strict=True))
    hint = "If one's labels start afresh in each of the other, give its Blocks their full count."
    notes = _overlaps([s for b, s in zip(listed, strata, strict=True) if b.labels is None], hint)
    return Plan(
        whole, points, Layout(strata, () if units is None else units.names), 0, tuple(notes)
    )


def _overlaps(strata: Sequence[Stratum], hint: str) -> list[str]:
    """Point out strata that are crossed or identical, which may not be what was meant."""
    notes = []
    for one, two in itertools.combinations(strata, 2):
        nesting = one.lies_within(two) + two.lies_within(one)
        if nesting != 1:
            relation = "are the same as" if nesting else "cross"
            notes.append(f"The {plural(two.name)} {relation} the {plural(one.name)}. {hint}")
    return notes


class LayoutRules(Rules):
    """The rules of a sheet with blocks or covariates, which can only be `snap`."""

    def __init__(
        self, space: Space, replicates: Any, min_distance: Any, snap: Any, max_points: Any
    ) -> None:
        if not as_flag(replicates, "replicates") or not (
            min_distance is None and max_points is None
        ):
            raise InputError(
                "replicates=False, min_distance and max_points do not work with blocks or "
                "covariates, where the same setting in another block or unit is no mere repeat"
            )
        super().__init__(space, snap=snap)


def _check_size(runs: int) -> None:
    if runs > MAX_BLOCKED_RUNS:
        raise InputError(f"with blocks or covariates, the limit is {MAX_BLOCKED_RUNS} runs")


def _number(label: int | str) -> int:
    return label if isinstance(label, int) else int(label) if label.isdecimal() else 0


def _checked(blocks: Any, space: Space, units: Units | None) -> list[Blocks]:
    listed = as_blocks(blocks, space.factors)
    for given in listed:
        if both := [name for name in given.hold if units and name in units.names]:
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
