"""A design: points with weights, or a list of runs."""

import copy
import numbers
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..errors import DesignWarning, InputError, listing
from ..expressions.factors import Factors, HasFactors, default_names
from ..expressions.spelling import fold
from ..runtime.tensors import (
    CPU,
    as_count,
    as_flag,
    as_tensor,
    as_weights,
    distinct,
    require_float64,
)
from ..tables.labelled import is_pandas, is_table
from ..tables.markup import html_page, html_table, text_table
from ..tables.table import Table
from ..tables.writing import save_frame
from .amount_columns import read_weights, warn_of_blocks, warn_of_counts
from .blocks import Layout, as_blocks, strata_in
from .point_text import columns_as_text
from .subjects import blank_spare_times, long_form, read_subjects

if TYPE_CHECKING:
    import pandas as pd

# A sheet of this many runs takes a gigabyte or two as a frame or a file.
MAX_RUNS = 10_000_000
# A design of up to so many points is shown whole, and of a longer one so many points.
_PRINTED, _IN_NOTEBOOKS = (31, 20), (100, 50)
# A sheet with blocks has a line for each run, and is shown whole up to so many.
_BLOCKED = 64


class Design:
    """Points (n, d) in the user's units, with weights (n,) that sum to 1.

    Without `weights`, each point is one run. With them the design is approximate, unless `runs`
    gives a total that makes every weight a whole number of runs. `space` lends its factor names
    and level labels.

    A sheet with blocks or covariates has a point for each run, in order, and its `layout` says
    which runs share a block.

    `points` and `weights` may be lists, arrays or tensors.

    >>> td.Design([[-1], [0], [1]], [0.25, 0.5, 0.25]).round(8).counts.tolist()
    [2, 4, 2]
    """

    layout = Layout()

    def __init__(
        self,
        points: Any,
        weights: Any = None,
        *,
        runs: int | None = None,
        space: HasFactors | None = None,
    ) -> None:
        if is_table(points):
            raise InputError("read a data frame or a file with Design.from_frame(frame, space)")
        device = require_float64(points.device) if isinstance(points, Tensor) else CPU
        if space and space.factors.labels and _holds_text(points):
            points = _read_rows(points, space.factors)
        values = as_tensor(points, "a design's points")
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or values.numel() == 0:
            raise InputError(f"points must have shape (n, d), not {tuple(values.shape)}")
        self.points: Tensor = values.to(device)
        self.weights: Tensor = as_weights(weights, len(values)).to(device)
        self.runs: int | None = len(values) if weights is None else None
        self.factors = space.factors if space else Factors(default_names(values.shape[1]))
        self._named = space is not None
        self._check_columns()
        self.points = self.factors.at_levels(self.points)
        if runs is not None:
            self.runs = as_count(runs, "runs")
            if (self.weights * self.runs - self.counts).abs().max() > 1e-6:
                raise InputError(f"the weights are not multiples of 1/{runs}: use .round({runs})")

    def _check_columns(self) -> None:
        names = self.factors.names
        if self.points.shape[1] != len(names):
            raise InputError(
                f"the points have {self.points.shape[1]} columns, but the space has "
                f"{len(names)} factors ({', '.join(names)})"
            )
        for name, labels in self.factors.labels.items():
            codes = self.points[:, names.index(name)]
            wrong = (codes % 1 != 0) | (codes < 0) | (codes >= len(labels))
            if wrong.any():
                raise InputError(
                    f"column {name!r}, row {int(wrong.nonzero()[0])}: a text level is given by "
                    f"its index, from 0 to {len(labels) - 1}, not by {float(codes[wrong][0]):g}"
                )

    @property
    def counts(self) -> Tensor:
        """The number of runs at each point, (n,)."""
        if self.runs is None:
            raise InputError("this design has weights but no number of runs: use .round(runs)")
        return (self.weights * self.runs).round().long()

    def round(self, runs: int) -> "Design":
        """Return an exact design by the efficient rounding of Pukelsheim and Rieder.

        With fewer runs than points, the heaviest points get one run each.
        """
        runs = as_count(runs, "runs")
        merged = self.merged()
        weights = merged.weights.cpu().numpy()
        if runs < len(weights):
            counts = np.zeros_like(weights)
            counts[np.argsort(-weights, kind="stable")[:runs]] = 1
        else:
            # Rounding first keeps 4.0000000001 from becoming 5.
            counts = np.ceil(np.round((runs - len(weights) / 2) * weights, 9)).clip(min=1)
            while counts.sum() < runs:
                counts[np.argmin(counts / weights)] += 1
            while counts.sum() > runs:
                counts[np.argmax((counts - 1) / weights)] -= 1
        return self._like(merged.points, counts, runs).merged()

    def merged(self) -> "Design":
        """Return the same design with its points distinct, sorted and of positive weight.

        It has no blocks.
        """
        used = self.weights > 0
        points, inverse = distinct(self.points[used])
        weights = points.new_zeros(len(points)).index_add_(0, inverse, self.weights[used])
        return self._like(points, weights, self.runs)

    def laid_out(self, layout: Layout) -> "Design":
        """Return these runs, one for each point, with a `layout`."""
        twin = copy.copy(self)
        twin.layout = layout
        return twin

    def _like(self, points: Tensor, weights: Any, runs: int | None) -> "Design":
        return Design(points, weights, runs=runs, space=self if self._named else None)

    def to_frame(
        self, *, randomize: bool = False, seed: int | None = None, long: bool = False
    ) -> "pd.DataFrame":
        """Return one row for each run or, if approximate, each point with a `weight` column.

        `randomize` shuffles the rows: afresh each time, unless a `seed` is given. Blocks are
        shuffled whole, with their labels, and runs inside them. Covariates keep their order.
        For the subjects of a `Schedule`, `long` gives a row for each sample.
        """
        import pandas as pd

        as_count(self.runs or 1, "the number of rows", most=MAX_RUNS)
        rows = self.points if self.runs is None else self.points.repeat_interleave(self.counts, 0)
        frame = pd.DataFrame(rows.cpu().numpy().copy(), columns=list(self.factors.names))
        for name, labels in self.factors.labels.items():
            frame[name] = pd.Categorical.from_codes(frame[name].astype(int), list(labels))
            if name in self.factors.booleans:
                frame[name] = frame[name].astype(str) == "True"
        if self.runs is None:
            frame[spare_name("weight", self.factors)] = self.weights.cpu().numpy().copy()
        for place, stratum in enumerate(self.layout.strata):
            frame.insert(place, stratum.name, list(stratum.labels))
        if as_flag(randomize, "randomize"):
            seed = as_count(seed, "seed", 0) if isinstance(seed, numbers.Real | str) else seed
            if self.layout:
                order = self.layout.shuffled(rows.cpu().numpy(), self.factors, seed)
            else:
                order = np.random.default_rng(seed).permutation(len(frame))
            idle = {name: frame[name] for name in self.layout.idle}
            frame = frame.iloc[order].reset_index(drop=True)
            for name, column in idle.items():
                frame[name] = column
        elif seed is not None:
            message = "the rows are in order, and seed is ignored: give randomize=True to shuffle"
            warnings.warn(message, DesignWarning, stacklevel=2)
        if self.factors.sampling is not None:
            blank_spare_times(frame, self.factors.sampling)
        return self.lengthened(frame) if as_flag(long, "long") else frame

    def lengthened(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        """Return a frame of subjects, or of groups with weights, with a row for each sample."""
        unit = spare_name("group" if self.runs is None else "subject", self.factors)
        return long_form(frame, self.factors, unit)

    def save(
        self, path: Any, *, randomize: bool = False, seed: int | None = None, long: bool = False
    ) -> None:
        """Write `to_frame` as CSV, TSV or xlsx, by the suffix, to read back exactly."""
        save_frame(self.to_frame(randomize=randomize, seed=seed, long=long), path)

    @classmethod
    def from_frame(cls, frame: Any, space: HasFactors, *, blocks: Any = None) -> "Design":
        """Read a data frame, or a CSV, TSV or xlsx file, with a column for each factor of `space`.

        Each row is one run, unless there is a `weight` column that sums to 1. Other
        columns are ignored, but for those that the `blocks` name.
        """
        return cls._read(frame, space, blocks, doubts_blocks=False)

    @classmethod
    def _read(cls, frame: Any, space: HasFactors, blocks: Any, doubts_blocks: bool) -> "Design":
        if not hasattr(space, "factors"):
            raise InputError(
                f"expected the space that the table's columns belong to, not {space!r}"
            )
        words = [label for labels in space.factors.labels.values() for label in labels]
        sampling = space.factors.sampling
        table = Table(frame, [*space.factors.names, *([sampling.time] if sampling else [])], words)
        points, rows = (
            read_subjects(table, space.factors) if sampling else (table.points(space.factors), None)
        )
        weights = read_weights(table, spare_name("weight", space.factors), rows)
        listed = as_blocks(blocks, space.factors)
        if weights is None:
            warn_of_counts(table, space.factors, points)
            if doubts_blocks:
                warn_of_blocks(table, space.factors)
            pairs = zip(listed, strata_in(table, listed, rows), strict=True)
            strata = tuple(found or given.stratum(len(points)) for given, found in pairs)
            return cls(points, space=space).laid_out(Layout(strata))
        if listed:
            raise InputError("a design with blocks must be whole runs: drop the weight column")
        return cls(points, weights, space=space)

    def __str__(self) -> str:
        header, rows, note = self._shown(*_PRINTED)
        return "\n".join(filter(None, [text_table(header, rows), note]))

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self, before: Sequence[str] = (), after: Sequence[str] = ()) -> str:
        """Return the design as a table between paragraphs, with all text escaped."""
        header, rows, note = self._shown(*_IN_NOTEBOOKS)
        return html_page(before, html_table(header, rows), [note, *after])

    def _shown(self, whole: int, part: int) -> tuple[list[str], list[tuple[str, ...]], str]:
        """Return the header, the rows, and a note if only a `part` of them is shown."""
        header = [*self.factors.names]
        noun = "weight" if self.runs is None else self.factors.run_noun
        header.append(spare_name(noun, self.factors))
        amounts = (self.weights if self.runs is None else self.counts).tolist()
        shown = [f"{amount:.6f}" if self.runs is None else str(amount) for amount in amounts]
        cells = columns_as_text(self.factors, self.points)
        rows = list(zip(*cells, shown, strict=True))
        if self.layout:
            labels = [[str(label) for label in stratum.labels] for stratum in self.layout.strata]
            header = [*(stratum.name for stratum in self.layout.strata), *header[:-1]]
            rows, whole = list(zip(*labels, *cells, strict=True)), max(whole, _BLOCKED)
        if len(rows) <= whole:
            return header, rows, ""
        return header, rows[:part], f"... {len(rows) - part} more points: see .to_frame()"

    __repr__ = __str__


def _holds_text(points: Any) -> bool:
    cells = () if isinstance(points, Tensor) else np.array(points, dtype=object).ravel()
    return any(isinstance(cell, str | bool) for cell in cells)


def _read_rows(points: Any, factors: Factors) -> Tensor:
    """Read rows that give text levels by name, with the factors in their order."""
    cells = np.array(points, dtype=object)
    cells = cells[:, None] if cells.ndim == 1 else cells
    if cells.shape[1:] != (len(factors.names),):
        raise InputError(f"each run must have a value for each of {listing(factors.names)}")
    return Table(dict(zip(factors.names, cells.T, strict=True))).points(factors)


def spare_name(name: str, factors: Factors) -> str:
    """Return `name`, prefixed until it differs from every factor's."""
    while fold(name) in map(fold, factors.names):
        name = f"design_{name}"
    return name


def as_design(source: Any, space: HasFactors, doubts_blocks: bool = False) -> Design:
    """Read a `Design`, data frame or array of runs as a design with the columns of `space`.

    If it `doubts_blocks`, a column that seems to hold blocks gets a warning.
    """
    if is_pandas(source, "Series") and set(map(str, source.index)) >= set(space.factors.names):
        source = [source]
    if is_table(source):
        return Design._read(source, space, None, doubts_blocks)
    if not isinstance(source, Design):
        return Design(source, space=space)
    theirs, ours = source.factors, space.factors
    anonymous = theirs.names == default_names(len(theirs.names)) and not theirs.labels
    if theirs == ours or (anonymous and set(theirs.names) != set(ours.names)) or not source._named:
        points = source.points
    else:
        frame = Design(source.points, space=source).to_frame()
        points = Design.from_frame(frame, space).points
    return Design(points, source.weights, runs=source.runs, space=space)
