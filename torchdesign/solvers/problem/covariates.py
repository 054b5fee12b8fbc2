"""The table of covariates: units with known properties, each used once."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...designs.blocks import Blocks
from ...designs.design import Design
from ...errors import InputError
from ...expressions.factors import Factors, is_rounded
from ...expressions.spelling import clean, fold
from ...spaces.base import Space
from ...spaces.candidates import Candidates
from ...tables.labelled import as_frame, is_pandas, is_path, is_table
from ...tables.table import Table

if TYPE_CHECKING:
    import pandas as pd


def read_units(source: Any, space: Space, blocks: Any) -> tuple["Units | None", Any]:
    """Return the units, and the `blocks`. One that is named after a column takes its labels."""
    if source is None:
        return None, blocks
    source = source.to_frame() if is_pandas(source, "Series") and source.name else source
    if not is_table(source):
        raise InputError(
            "covariates must be a table with named columns and a row for each run, as in "
            "{'age': [34, 51, 47]}"
        )
    table = Table(source)
    positions = table.named_columns()
    _refuse_gaps(source, table, len(positions))
    listed = list(blocks) if isinstance(blocks, list | tuple) else [blocks] * (blocks is not None)
    for index, given in enumerate(listed):
        if (
            isinstance(given, Blocks)
            and (own := table.find(given.name)) in positions
            and given.blocks is None
            and given.size is None
        ):
            labels = given.labels or table.groups(own)
            listed[index] = Blocks(
                labels=labels, hold=given.hold, ratio=given.ratios, name=given.name, cost=given.cost
            )
            positions.remove(own)
    headers = [clean(table.headers[position]) for position in positions]
    return Units(source, headers, space) if headers else None, listed


def _refuse_gaps(source: Any, table: Table, columns: int) -> None:
    """In a table of one column, a missing value looks like an empty row, which is skipped."""
    if columns == 1:
        whole = (
            table.row_label(-1) - table.row_label(0) + 1
            if is_path(source)
            else len(as_frame(source))
        )
        if whole > len(table):
            raise InputError("a covariate has an empty cell: fill it, or remove that unit")


class Units:
    """The columns `headers` of a table. They may be factors of the `space`, or further ones."""

    def __init__(self, source: Any, headers: list[str], space: Space) -> None:
        known, self._space = {fold(name): name for name in space.names}, space
        self.names = tuple(known.get(fold(header), header) for header in headers)
        self._extra = [name for name in self.names if name not in space.names]
        self.frame = self._frame_of(source)

    def _frame_of(self, source: Any) -> "pd.DataFrame":
        """Read the columns. Codes such as 007, which a number would not keep, stay text."""
        import pandas as pd

        source = source.to_frame() if isinstance(source, Design) else source
        table, columns = Table(source, self.names), {}
        for name in self.names:
            position = table.require(name, self.names)
            if table.is_numeric(position) and not table.holds_codes(position):
                columns[name] = table.numbers(position).numpy()
            else:
                labels = table.labels(position)
                codes = table.codes(position, labels).long().numpy()
                columns[name] = pd.Categorical.from_codes(codes, labels)
                if table.is_boolean(position):
                    columns[name] = columns[name] == "True"
        return pd.DataFrame(columns)

    def stands_in(self, source: Any) -> bool:
        """Say whether a sheet has columns for the covariates."""
        if isinstance(source, Design):
            return set(self.names) <= set(source.factors.names)
        if not is_table(source):
            return Design(source).points.shape[1] == self._space.dim + len(self._extra)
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
        """Return a point for each unit: `points` with the covariates in their columns."""
        columns, values = self._columns(space)
        points = points.expand(len(values), -1).clone()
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

    def includes(self, points: Tensor, space: Space) -> bool:
        """Say whether each of these runs is on a unit of its own."""
        columns, values = self._columns(space)
        ranges, is_used = values.amax(0) - values.amin(0), torch.zeros_like(values[:, 0]).bool()
        for run in points[:, columns]:
            fitting = (is_rounded(run, values, ranges).all(1) & ~is_used).nonzero()[:, 0]
            if len(fitting) == 0:
                return False
            is_used[fitting[0]] = True
        return True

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
