"""Reading data frames as they come from people's spreadsheets.

Every table enters through this file. Letter case, padding and empty rows are forgiven; anything
that has two readings is refused with its column and row.
"""

import math
import numbers
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing, unknown_name
from ..factors import Factors

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?\d*([,.' ]\d+)+([eE][+-]?\d+)?|[+-]?\d[\d.]* ?%", re.ASCII)
# pandas renames the second of two equal headers to "name.1".
_REPEAT = re.compile(r"\.\d+$")


def is_table(value: Any) -> bool:
    """Say whether `value` has named columns, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return isinstance(value, Mapping) or (
        pandas is not None and isinstance(value, pandas.DataFrame)
    )


def clean(text: Any) -> str:
    """Strip padding and the invisible characters that spreadsheets leave."""
    return " ".join(re.sub("[\ufeff\u200b]", "", str(text)).split())


def fold(text: Any) -> str:
    """Return the form under which two spellings count as the same."""
    return unicodedata.normalize("NFKC", clean(text)).casefold()


def _as_float(cell: Any) -> float | None:
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return float(cell)
    text = clean(cell).replace("\u2212", "-")
    return float(text) if _NUMBER.fullmatch(text) else None


class Table:
    """A data frame, or mapping of name to column, without its wholly empty rows."""

    def __init__(self, source: Any) -> None:
        import pandas as pd

        if not is_table(source):
            raise InputError(f"expected a data frame, not {type(source).__name__}")
        if isinstance(source, Mapping):
            columns = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in source.items()}
            try:
                source = pd.DataFrame(columns)
            except ValueError as error:
                raise InputError(f"the columns do not form a table: {error}") from None
        empty = np.zeros(source.shape, dtype=bool)
        for position in range(source.shape[1]):
            column = source.iloc[:, position]
            empty[:, position] = column.isna().to_numpy()
            if column.dtype.kind not in "fiub":
                blanks = [cell for cell in column.dropna().unique() if not clean(cell)]
                empty[:, position] |= column.isin(blanks).to_numpy()
        filled = ~empty.all(1)
        if not filled.any():
            raise InputError("the table has no rows")
        self._frame, self._empty = source.loc[filled], empty[filled]
        self.headers: list[str] = [str(header) for header in source.columns]

    def __len__(self) -> int:
        return len(self._frame)

    def named_columns(self) -> list[int]:
        """Return the positions of all columns but the blank or index ones that have no header."""
        if len(self.headers) == 1 and re.search(r"[;\t|]|^[^(]*,", self.headers[0]):
            raise InputError(
                f"the table has the one column {self.headers[0]!r}: read it with the right sep="
            )
        kept = []
        for position, header in enumerate(self.headers):
            if not clean(header) or header.startswith("Unnamed: "):
                cells = self._frame.iloc[:, position]
                counts = cells.dtype.kind in "fiu" and position == 0 and cells.is_unique
                if self._empty[:, position].all() or (counts and (cells % 1 == 0).all()):
                    continue
                raise InputError(
                    f"column {position + 1} has values but no header. If a title stands above "
                    "the headers, read the file with skiprows="
                )
            self.find(header)
            kept.append(position)
        return kept

    def find(self, name: str, rivals: Sequence[str] = ()) -> int | None:
        """Return the position of the column `name`, leaving columns named as `rivals` to them."""
        others = set(rivals) - {name}
        found = [
            position
            for position, header in enumerate(self.headers)
            if clean(header) not in others
            and fold(name) in (fold(header), fold(self._first_of(header)))
        ]
        if len(found) > 1:
            twins = listing(repr(self.headers[position]) for position in found)
            raise InputError(f"the columns {twins} could each be {name!r}: keep only one")
        return found[0] if found else None

    def _first_of(self, header: str) -> str:
        stem = _REPEAT.sub("", header)
        return stem if stem in self.headers else header

    def require(self, name: str, rivals: Sequence[str] = ()) -> int:
        """Return the position of the column `name`, which must exist."""
        position = self.find(name, rivals)
        if position is None:
            raise InputError(
                f"the table has no column {name!r}; its columns are "
                f"{listing(map(repr, self.headers))}. If the file was split wrongly, read it with "
                "sep=, skiprows= or encoding="
            )
        return position

    def _refuse(self, position: int, rows: np.ndarray, problem: str) -> InputError:
        label = self._frame.index[int(np.argmax(rows))]
        return InputError(f"column {clean(self.headers[position])!r}, row {label}: {problem}")

    def _cells(self, position: int) -> tuple[np.ndarray, list[Any]]:
        """Return each row's index among the column's distinct cells, and those cells."""
        self._check_filled(position)
        codes, cells = self._frame.iloc[:, position].factorize()
        return codes, list(cells)

    def _check_filled(self, position: int) -> None:
        if self._empty[:, position].any():
            problem = (
                "the cell is empty. Fill it or remove the row; if it holds a level such as "
                "'None' or 'NA', read the file with keep_default_na=False"
            )
            raise self._refuse(position, self._empty[:, position], problem)

    def is_numeric(self, position: int) -> bool:
        """Say whether a column is meant as numbers, even if some cell fails to be one."""
        dtype = self._frame.iloc[:, position].dtype
        if dtype.kind in "fiu" or dtype.name == "category":
            return dtype.name != "category"
        cells = self._cells(position)[1]
        return any(_as_float(cell) is not None or _GROUPED.fullmatch(clean(cell)) for cell in cells)

    def numbers(self, position: int) -> Tensor:
        """Read a column of numbers, which may be stored as text."""
        self._check_filled(position)
        column = self._frame.iloc[:, position]
        if column.dtype.kind in "fiu":
            values = column.to_numpy(dtype=np.float64, copy=True)
        else:
            codes, cells = self._cells(position)
            parsed = [_as_float(cell) for cell in cells]
            if None in parsed:
                cell = cells[parsed.index(None)]
                problem = (
                    f"{cell!r} has more than one reading. Write plain numbers with a decimal "
                    "point, or read the file with decimal= and thousands="
                    if _GROUPED.fullmatch(clean(cell))
                    else f"{cell!r} is not a number. (A column of labels can be marked as such "
                    "with astype('category').)"
                )
                raise self._refuse(position, codes == parsed.index(None), problem)
            values = np.array(parsed, dtype=np.float64)[codes]
        if not np.isfinite(values).all():
            raise self._refuse(position, ~np.isfinite(values), "the number is not finite")
        return torch.from_numpy(values)

    def labels(self, position: int) -> tuple[str, ...]:
        """Return a text column's levels in order of appearance, or of its categories."""
        column = self._frame.iloc[:, position]
        cells = self._cells(position)[1]
        if column.dtype.name == "category":
            cells = [cell for cell in column.cat.categories if cell in cells]
        spellings: dict[str, str] = {}
        for cell in cells:
            first = spellings.setdefault(fold(cell), clean(cell))
            if first != clean(cell):
                problem = f"{cell!r} and {first!r} may be one level or two: spell them alike"
                raise self._refuse(position, (column == cell).to_numpy(), problem)
        return tuple(spellings.values())

    def codes(self, position: int, labels: Sequence[str]) -> Tensor:
        """Read a column of text levels as their indices in `labels`."""
        codes, cells = self._cells(position)
        found = []
        for code, cell in enumerate(cells):
            matches = _matching(cell, labels)
            if len(matches) != 1:
                raise self._refuse(position, codes == code, unknown_name(cell, labels, "level"))
            found.append(matches[0])
        return torch.from_numpy(np.array(found, dtype=np.float64)[codes])

    def points(self, factors: Factors) -> Tensor:
        """Read the (n, d) points of a space with these `factors`; other columns are ignored."""
        columns = []
        for name in factors.names:
            position = self.require(name, factors.names)
            labels = factors.labels.get(name)
            columns.append(self.codes(position, labels) if labels else self.numbers(position))
        return torch.stack(columns, 1)


def _matching(cell: Any, labels: Sequence[str]) -> list[int]:
    """Return the labels that `cell` names, by the strictest reading under which there are any."""
    for key in (str, clean, fold, _as_float):
        wanted = key(cell)
        if wanted is None or (isinstance(wanted, float) and math.isnan(wanted)):
            break
        matches = [index for index, label in enumerate(labels) if key(label) == wanted]
        if matches:
            return matches
    return []
