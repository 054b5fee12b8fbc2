"""Reading `blocks` and `covariates`, and sheets that have columns for them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..blocks import MAX_BLOCKED_RUNS, Blocks, Layout, Stratum, as_blocks, plural, strata_in
from ..design import Design, as_design
from ..errors import InputError, listing
from ..exact.restrictions import Rules
from ..factors import Factors, is_rounded
from ..spaces.base import Space
from ..spaces.candidates import Candidates
from ..subjects import read_subjects
from ..tables.labelled import is_pandas, is_table
from ..tables.table import Table
from ..tensors import as_flag, distinct
from ..text.spelling import clean, fold

if TYPE_CHECKING:
    import pandas as pd


class Plan(NamedTuple):
    """A sheet to score or to complete: (n, d) `points`, of which the first `old` are made already.

    The `space` includes the covariates. `notes` say what had to be assumed.
    """

    space: Space
    points: Tensor
    layout: Layout
    old: int = 0
    notes: tuple[str, ...] = ()


def plan_sheet(space: Space, runs: int | None, blocks: Any, covariates: Any, existing: Any) -> Plan:
    """Return the plan for new runs. Of their points, only the covariates mean anything."""
    units = None if covariates is None else _Units(covariates, space)
    if units is not None:
        space = units.space_with(existing)
    listed = _checked(blocks, space, units)
    sizes = [b.runs for b in listed] + [None if units is None else len(units.frame)]
    if (runs := runs or next(filter(None, sizes), None)) is None:
        raise InputError("blocks need runs=, the number of new runs")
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
    units = None if covariates is None else _Units(covariates, space)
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
    strata = (s or b.stratum(len(points)) for b, s in zip(listed, found, strict=True))
    return Plan(whole, points, Layout(tuple(strata), () if units is None else units.names))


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


def _checked(blocks: Any, space: Space, units: "_Units | None") -> list[Blocks]:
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


class _Units:
    """The table of covariates. Its columns may be factors of the `space`, or further ones."""

    def __init__(self, source: Any, space: Space) -> None:
        source = source.to_frame() if is_pandas(source, "Series") and source.name else source
        if not is_table(source):
            raise InputError(
                "covariates must be a table with named columns and a row for each run, as in "
                "{'age': [34, 51, 47]}"
            )
        table, self._space = Table(source), space
        known = {fold(name): name for name in space.names}
        headers = [clean(table.headers[position]) for position in table.named_columns()]
        self.names = tuple(known.get(fold(header), header) for header in headers)
        self._extra = [name for name in self.names if name not in space.names]
        self.frame = self._frame_of(source)

    def _frame_of(self, source: Any) -> "pd.DataFrame":
        source = source.to_frame() if isinstance(source, Design) else source
        units = Candidates(source, columns=self.names)
        return Design(units.rows, space=units).to_frame()

    def stands_in(self, source: Any) -> bool:
        """Say whether a sheet has columns for the covariates."""
        if isinstance(source, Design):
            return set(self.names) <= set(source.factors.names)
        if not is_table(source):
            return as_design_width(source) == self._space.dim + len(self._extra)
        table = Table(source, self._space.names)
        return any(table.find(name) is not None for name in self.names)

    def space_with(self, source: Any, spare: bool = False) -> Space:
        """Return the space with the units, and those of earlier runs in `source`.

        With `spare`, those are the runs before the last ones, which are the units themselves.
        """
        import pandas as pd

        frame = self.frame
        if not self._extra:
            return self._space
        if (is_table(source) or isinstance(source, Design)) and self.stands_in(source):
            earlier = self._frame_of(source)
            earlier = earlier[: max(len(earlier) - len(frame), 0)] if spare else earlier
            frame = pd.concat([frame, earlier], ignore_index=True) if len(earlier) else frame
            for name in frame:
                if self.frame[name].dtype.name == "category":
                    order = [*self.frame[name].cat.categories, *frame[name].astype(str)]
                    frame[name] = pd.Categorical(
                        frame[name].astype(str), list(dict.fromkeys(order))
                    )
        return self._space * Candidates(frame, columns=self._extra)

    def _columns(self, space: Space) -> tuple[list[int], Tensor]:
        factors = space.factors
        labels = {name: factors.labels[name] for name in self.names if name in factors.labels}
        values = Table(self.frame).points(Factors(self.names, labels))
        return [factors.index(name) for name in self.names], values

    def attached(self, points: Tensor, space: Space) -> Tensor:
        """Return `points` with the covariates in their columns."""
        columns, values = self._columns(space)
        points = points.clone()
        points[:, columns] = values
        points = space.factors.at_levels(points)
        is_outside = ((points < space.low) | (points > space.high))[:, columns]
        if is_outside.any():
            row, column = is_outside.nonzero()[0].tolist()
            raise InputError(
                f"the covariate {self.names[column]} is {float(values[row, column]):g} in run "
                f"{row + 1}, which is outside its range in the space"
            )
        return points

    def check_count(self, runs: int) -> None:
        """Refuse a sheet that has not one run for each unit."""
        if runs != len(self.frame):
            raise InputError(
                f"the design has {runs} runs, but covariates has {len(self.frame)} rows"
            )

    def check(self, points: Tensor, space: Space) -> None:
        """Refuse a sheet whose last runs are not the units, in any order."""
        columns, values = self._columns(space)
        self.check_count(min(len(points), len(values)))
        theirs, ours = (t.sort(0).values for t in (points[-len(values) :, columns], values))
        differs = ~is_rounded(theirs, ours, ours[-1] - ours[0]).all(0)
        if differs.any():
            name = self.names[int(differs.long().argmax())]
            raise InputError(
                f"the design's column {name!r} does not hold each value of the covariates once"
            )


def as_design_width(source: Any) -> int:
    """Return the number of columns of an array of runs."""
    return Design(source).points.shape[1]
