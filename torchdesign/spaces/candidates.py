"""A table of the runs that are possible."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError
from ..expressions.factors import Factors, default_names
from ..expressions.spelling import clean
from ..runtime.tensors import as_tensor, distinct, in_chunks, indices, row_keys
from ..tables.labelled import is_pandas, is_table
from ..tables.table import Table
from .arguments import takes_points
from .levels import Finite
from .mixtures import summing_columns
from .region import Region

# In a product with other spaces, a search sweeps over this many rows at most.
_MAX_JUMPS = 256
# A numeric column with no more values than this can be made categorical in a formula.
_MAX_LEVELS = 64
# A solve holds several copies of the table, which beyond this many cells outgrow 4 GB.
MAX_CELLS = 50_000_000


class Candidates(Finite):
    """The rows of a `table`: an (n, d) array, a data frame or a file. Text is categorical.

    `columns` picks the factors from a table that holds other columns too.

    >>> td.Candidates([[0, 1], [1, 0], [1, 1]]).contains([[1, 0], [0, 0]]).tolist()
    [True, False]
    """

    _is_table = True

    def __init__(self, table: Any, *, columns: Sequence[str] | None = None) -> None:
        columns = (
            None if columns is None else [columns] if isinstance(columns, str) else list(columns)
        )
        booleans: frozenset[str] = frozenset()
        if (
            is_pandas(table, "Series")
            and isinstance(table.name, str)
            and table.dtype.kind not in "fiu"
        ):
            table = table.to_frame()
        if is_table(table):
            names, labels, booleans, rows = _read(Table(table, columns or ()), columns)
        else:
            rows = as_tensor(table, "the candidates")
            rows = rows[:, None] if rows.ndim == 1 else rows
            if rows.ndim != 2 or rows.numel() == 0:
                raise SpaceError(f"candidates must have shape (n, d), not {tuple(rows.shape)}")
            names, labels = tuple(columns or default_names(rows.shape[1])), {}
            if len(names) != rows.shape[1]:
                raise SpaceError(f"{len(names)} names were given for {rows.shape[1]} columns")
        if rows.numel() > MAX_CELLS:
            raise SpaceError(f"the table has {rows.numel():,} cells; the limit is {MAX_CELLS:,}")
        levels = {}
        for name, column in zip(names, rows.T, strict=True):
            if name not in labels and len(column[: 4 * _MAX_LEVELS].unique()) <= _MAX_LEVELS:
                levels[name] = tuple(column.unique().tolist())
        self.rows = rows
        super().__init__(Factors(names, labels, levels, booleans), rows.T, len(rows))

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        rows, low, scale = self.rows.to(points), self.low.to(points), self.scale.to(points)
        unit = (rows - low) / scale

        def nearest(block: Tensor) -> Tensor:
            mode = "donot_use_mm_for_euclid_dist"
            return torch.cdist((block - low) / scale, unit, compute_mode=mode).argmin(1)

        return rows[in_chunks(nearest, points, len(rows))]

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        # Finding the nearest row takes a pass over the table, which an exact copy is spared.
        keys, order = (part.to(points.device) for part in self._sorted_keys)
        found = order[torch.searchsorted(keys, row_keys(points.double())).clamp_max(len(keys) - 1)]
        is_row = (self.rows.to(points.device)[found] == points).all(-1)
        if not is_row.all():
            is_row[~is_row.clone()] = super().contains(points[~is_row])
        return is_row

    @functools.cached_property
    def _sorted_keys(self) -> tuple[Tensor, Tensor]:
        keys, order = row_keys(self.rows).sort()
        return keys, order

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        return self.rows[torch.from_numpy(generator.integers(len(self.rows), size=count))]

    def region(self, names: Sequence[str]) -> Region:
        return Region(choices={tuple(names): self.rows})

    def listed_points(self) -> Tensor:
        return self.rows

    def mixture_columns(self) -> tuple[int, ...]:
        return self._mixture

    @functools.cached_property
    def _mixture(self) -> tuple[int, ...]:
        return summing_columns(self.rows, self.factors)

    def lattice_size(self) -> int:
        return len(self.rows)

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        return distinct(self.rows if len(self.rows) <= most else self.draw_points(most, generator))[
            0
        ]

    def corner_points(self, most: int) -> Tensor | None:
        return self.rows if len(self.rows) <= most else None

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.lattice_points(_MAX_JUMPS, np.random.default_rng(len(points))).to(points)
        return rows.repeat(len(points), 1), indices(len(points), points).repeat_interleave(
            len(rows)
        )


def _read(
    table: Table, columns: Sequence[str] | None
) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]], frozenset[str], Tensor]:
    if columns is None:
        positions = table.named_columns()
        names = tuple(clean(table.headers[position]) for position in positions)
        if names == tuple(map(str, range(len(names)))):
            names = default_names(len(names))
    else:
        names, positions = tuple(columns), [table.require(name, columns) for name in columns]
    labels, booleans, values = {}, set(), []
    for name, position in zip(names, positions, strict=True):
        if table.is_numeric(position):
            values.append(table.numbers(position))
        else:
            labels[name] = table.labels(position)
            booleans |= {name} if table.is_boolean(position) else set()
            values.append(table.codes(position, labels[name]))
    if not values:
        raise SpaceError("the table has no named columns")
    return names, labels, frozenset(booleans), torch.stack(values, 1)
