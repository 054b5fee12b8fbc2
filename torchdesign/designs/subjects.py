"""Tables of subjects: wide, with a row for each, or long, with a row for each sample."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing
from ..expressions.factors import Factors, Sampling
from ..runtime.tensors import as_count
from ..tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

# Headers of the column that says whose sample a row is.
_SUBJECTS = ("subject", "id", "group")
_MAX_SUBJECTS = 1_000_000


def blank_spare_times(frame: "pd.DataFrame", sampling: Sampling) -> None:
    """Empty the cells of the samples that a subject does not give."""
    for place, name in enumerate(sampling.names if sampling.has_lengths else ()):
        frame[name] = frame[name].where(frame[Sampling.COUNT] > place)


def long_form(frame: "pd.DataFrame", factors: Factors, unit: str) -> "pd.DataFrame":
    """Return a wide frame with a row for each sample, and a column that numbers each `unit`."""
    if (sampling := factors.sampling) is None:
        raise InputError("the long form is for the subjects of a Schedule")
    times = frame[list(sampling.names)].to_numpy()
    row, place = np.nonzero(~np.isnan(times))
    others = frame.drop(columns=[*sampling.names, *[Sampling.COUNT] * sampling.has_lengths])
    long = others.iloc[row].reset_index(drop=True)
    long.insert(0, sampling.time, times[row, place])
    long.insert(0, unit, row + 1)
    return long


def read_subjects(table: Table, factors: Factors) -> tuple[Tensor, list[int]]:
    """Return the (n, d) subjects of a wide or long table, and the first row of each.

    In a wide one, a column `subjects` says how many each row stands for.
    """
    sampling = factors.sampling
    assert sampling is not None
    own = [*sampling.names, *[Sampling.COUNT] * sampling.has_lengths]
    others = factors.only([name for name in factors.names if name not in own])
    columns = others.columns(table.points(others)) if others.names else {}
    if table.find(sampling.names[0]) is None and (time := table.find(sampling.time)) is not None:
        rows = _rows_of_subjects(table, columns, sampling)
        times = table.numbers(time)
        each = [times[own].tolist() for own in rows]
    else:
        wide, repeats = _wide_times(table, sampling), [1] * len(table)
        if "subjects" not in factors.names and (position := table.find("subjects")) is not None:
            repeats = [
                as_count(n, "a group's subjects", 0, _MAX_SUBJECTS)
                for n in table.numbers(position).tolist()
            ]
        rows = [[row] for row, count in enumerate(repeats) for _ in range(count)]
        each = [wide[row] for (row,) in rows]
    firsts = [own[0] for own in rows]
    for first, own_times in zip(firsts, each, strict=True):
        if len(own_times) != sampling.count and not (
            sampling.has_lengths and 0 < len(own_times) < sampling.count
        ):
            raise InputError(
                f"the subject of row {table.row_label(first)} has {len(own_times)} samples, but "
                f"the schedule has {sampling.count}. Give it a list of counts; "
                f".where('samples == {sampling.count}') then keeps new subjects at that length"
            )
    padded = [[*sorted(t), *[sampling.end] * (sampling.count - len(t)), len(t)] for t in each]
    found = dict(zip(own, torch.from_numpy(np.array(padded, dtype=float)).T, strict=False))
    found |= {name: column[firsts] for name, column in columns.items()}
    return torch.stack([found[name] for name in factors.names], 1), firsts


def _wide_times(table: Table, sampling: Sampling) -> list[list[float]]:
    names = list(sampling.names)
    while table.find(f"{sampling.time}_{len(names) + 1}") is not None:
        names.append(f"{sampling.time}_{len(names) + 1}")
    present = [
        n for n in names if not sampling.has_lengths or n == names[0] or table.find(n) is not None
    ]
    cells = torch.stack([table.numbers_or_nan(table.require(name)) for name in present], 1)
    counts = [len(names)] * len(table)
    if sampling.has_lengths and (position := table.find(Sampling.COUNT)) is not None:
        counts = table.numbers(position).long().tolist()
    return [
        row[:count][~row[:count].isnan()].tolist() for row, count in zip(cells, counts, strict=True)
    ]


def _rows_of_subjects(
    table: Table, columns: dict[str, Tensor], sampling: Sampling
) -> list[list[int]]:
    found = [table.find(name) for name in _SUBJECTS if name not in columns]
    if (position := next((place for place in found if place is not None), None)) is None:
        raise InputError(
            f"the table needs the columns {listing(sampling.names)}; or else, with a row for each "
            f"sample, a column 'subject' beside {sampling.time!r}"
        )
    rows: dict[int | str, list[int]] = {}
    for row, label in enumerate(table.groups(position)):
        rows.setdefault(label, []).append(row)
    for label, own in rows.items():
        if varying := [name for name, column in columns.items() if column[own].diff().any()]:
            raise InputError(
                f"subject {label} has several values of {listing(varying)}, which is set once"
            )
    return list(rows.values())
