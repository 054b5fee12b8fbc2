"""Reading the columns of a table, as they come from people's spreadsheets.

Every table enters through this file. Letter case, padding and empty rows are forgiven; anything
that has two readings is refused with its column and row.
"""

import copy
import math
import re
from collections.abc import Collection, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing, unknown_name
from ..expressions.factors import Factors
from ..expressions.spelling import as_float, clean, fold, unescaped
from ..runtime.tensors import as_tensor
from .encodings import other_reading
from .labelled import as_frame, is_path, is_table
from .numbers import decimal_mark, marks_shown, readings
from .reading import File, read_file

_GROUPED = re.compile(r"[+-]?\d*([,.' ]\d+)+([eE][+-]?\d+)?|[+-]?\d[\d.]* ?%", re.ASCII)
# Rows of the other columns that may show a file's decimal mark.
_SAMPLED_ROWS = 1000
# Labels of a summary, and the last rows in which they are looked for.
_SUMMARIES = {"mean", "average", "total", "sum", "std", "sd", "mittelwert", "summe", "moyenne"}
_FOOTER = 8
# pandas renames the second of two equal headers to "name.1".
_REPEAT = re.compile(r"\.\d+$")


class Table:
    """A data frame, file or mapping of name to column, without its wholly empty rows.

    In a file, the `names` find the header, and they and other expected `words` the code page.
    """

    def __init__(
        self, source: Any, names: Collection[str] = (), words: Collection[str] = ()
    ) -> None:
        self._sheet, self._decimal = None, None
        if is_path(source):
            file = source if isinstance(source, File) else File(source)
            self._sheet, self._decimal = read_file(file, names, words), file.decimal
        source = as_frame(source) if self._sheet is None else self._sheet.frame
        if set(names) & set(source.index.names) - set(source.columns):
            source = source.reset_index()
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
        #: The headers of columns in which formulas were saved without their results.
        self.unsolved: list[str] = source.attrs.get("unsolved", [])
        self.headers: list[str] = [str(header) for header in source.columns]
        self._wanted = [i for i, h in enumerate(self.headers) if fold(h) in map(fold, names)]
        self._refuse_summary(bool(names))

    def _refuse_summary(self, has_spare_columns: bool) -> None:
        """Refuse a row of means or totals, which has its label in the index or a spare column."""
        tail = self._frame.iloc[-_FOOTER:]
        marks = [(row, row) for row in tail.index if isinstance(row, str)]
        for position in range(tail.shape[1] if self._sheet and has_spare_columns else 0):
            cells = [fold(cell) for cell in tail.iloc[:, position]]
            if position not in self._wanted and len(tail) > 1:
                pairs = zip(tail.index, cells, strict=True)
                marks += [(row, cell) for row, cell in pairs if cells.count(cell) == 1]
        for row, mark in marks:
            if fold(mark).rstrip(":") in _SUMMARIES:
                raise InputError(
                    f"row {row} is marked {mark!r}, and seems to sum up the others: remove it"
                )

    def __len__(self) -> int:
        return len(self._frame)

    def named_columns(self) -> list[int]:
        """Return the positions of all columns but the blank or index ones that have no header."""
        if (
            self._sheet is None
            and len(self.headers) == 1
            and re.search(r"[;\t|]|^[^(]*,", self.headers[0])
        ):
            raise InputError(
                f"the table has the one column {self.headers[0]!r}: read it with the right sep="
            )
        kept = []
        for position, header in enumerate(self.headers):
            if not clean(header) or header.startswith("Unnamed: "):
                if self._empty[:, position].all() or (position == 0 and self._is_index(position)):
                    continue
                raise InputError(
                    f"column {position + 1} has values but no header. If a title stands above "
                    "the headers, read the file with skiprows="
                )
            self.find(header)
            self._check_spelling(header, f"the header of column {position + 1}")
            kept.append(position)
        return kept

    def _is_index(self, position: int) -> bool:
        cells = self._frame.iloc[:, position]
        values = [as_float(cell) for cell in cells]
        return cells.is_unique and all(value is not None and value % 1 == 0 for value in values)

    def _check_spelling(self, text: str, place: str) -> None:
        if self._sheet and self._sheet.is_encoding_guessed and (other := other_reading(text)):
            raise InputError(
                f"{place}: the file does not say its code page, so {text!r} could also be "
                f"{other!r}. Save it as UTF-8 or xlsx, or name the right one, as in "
                "File(path, encoding='cp1252')"
            )

    def find(self, name: str, rivals: Sequence[str] = ()) -> int | None:
        """Return the position of the column `name`, leaving columns named as `rivals` to them."""
        others = set(rivals) - {name}
        found = [
            position
            for position, header in enumerate(self.headers)
            if clean(header) not in others
            and fold(name) in (fold(header), fold(self._first_of(header)), fold(unescaped(header)))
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
            hint = ". Pass the file's path, or read it with the right sep=, skiprows= or encoding="
            raise InputError(
                f"the table has no column {name!r}; its columns are "
                f"{listing(map(repr, self.headers))}{'' if self._sheet else hint}"
            )
        return position

    def _refuse(self, position: int, rows: np.ndarray, problem: str) -> InputError:
        return InputError(f"{self._place(position, rows)}: {problem}")

    def _place(self, position: int, rows: np.ndarray) -> str:
        label = self._frame.index[int(np.argmax(rows))]
        return f"column {clean(self.headers[position])!r}, row {label}"

    def _cells(self, position: int) -> tuple[np.ndarray, list[Any]]:
        """Return each row's index among the column's distinct cells, and those cells."""
        self._check_filled(position)
        codes, cells = self._frame.iloc[:, position].factorize()
        return codes, list(cells)

    def _check_filled(self, position: int) -> None:
        if self._empty[:, position].any():
            problem = "the cell is empty. Fill it or remove the row"
            if self._sheet is None:
                problem += "; if it holds a level such as 'None' or 'NA', pass the file's path"
            raise self._refuse(position, self._empty[:, position], problem)

    def is_numeric(self, position: int) -> bool:
        """Say whether a column is meant as numbers, even if some cell fails to be one."""
        dtype = self._frame.iloc[:, position].dtype
        if dtype.kind in "fiu" or dtype.name == "category":
            return dtype.name != "category"
        cells = self._cells(position)[1]
        return any(as_float(cell) is not None or _GROUPED.fullmatch(clean(cell)) for cell in cells)

    def holds_codes(self, position: int) -> bool:
        """Say whether a column's cells would lose digits as numbers, as 007 or a long id would."""
        if self._frame.iloc[:, position].dtype.kind == "f":
            return False
        cells = [clean(cell) for cell in self._cells(position)[1]]
        return any(re.fullmatch(r"0\d+|\d{16,}", cell, re.ASCII) for cell in cells)

    def is_boolean(self, position: int) -> bool:
        """Say whether a column holds only True and False; in a file they can only be text."""
        cells = self._cells(position)[1]
        if self._sheet is not None:
            return all(fold(cell) in ("true", "false") for cell in cells)
        return all(isinstance(cell, bool | np.bool_) for cell in cells)

    def numbers(self, position: int) -> Tensor:
        """Read a column of numbers, which may be stored as text."""
        self._check_filled(position)
        column = self._frame.iloc[:, position]
        if column.dtype.kind in "fiu":
            values = column.to_numpy(dtype=np.float64, copy=True)
        else:
            codes, cells = self._cells(position)
            parsed = (
                [as_float(cell) for cell in cells]
                if self._sheet is None
                else self._localised(cells)
            )
            if None in parsed:
                cell = cells[parsed.index(None)]
                cure = "pass File(path, decimal=...)" if self._sheet else "pass the file's path"
                advice = (
                    "Remove any row of units or notes"
                    if self._sheet
                    else "(A column of labels can be marked as such with astype('category').)"
                )
                problem = (
                    f"{cell!r} has more than one reading. Write plain numbers with a decimal "
                    f"point, or {cure}"
                    if _GROUPED.fullmatch(clean(cell))
                    else f"{cell!r} is not a number. {advice}"
                )
                raise self._refuse(position, codes == parsed.index(None), problem)
            values = np.array(parsed, dtype=np.float64)[codes]
        if not np.isfinite(values).all():
            raise self._refuse(position, ~np.isfinite(values), "the number is not finite")
        return torch.from_numpy(values)

    def _localised(self, cells: list[Any]) -> list[float | None]:
        """Read a file's cells under the one decimal mark that they can have."""
        assert self._sheet is not None
        separator = self._sheet.separator
        if separator == "," and self._decimal != ",":
            plain = [as_float(cell) for cell in cells]
            if None not in plain:
                return plain

        def in_table() -> set[str]:
            rows = self._frame.iloc[:_SAMPLED_ROWS].to_numpy()
            marks = marks_shown(rows.ravel())
            # Between semicolons, a point in some other column may well belong to a date.
            is_weak = separator == ";" and marks == {"."} and self._wanted
            return marks_shown(rows[:, self._wanted].ravel()) if is_weak else marks

        mark = self._decimal or decimal_mark(cells, in_table, separator)
        options = [readings(cell) for cell in cells]
        if mark is None and len(marks := marks_shown(cells)) > 1:
            mark = min(marks, key=lambda m: sum(m not in found for found in options))
        return [
            found.get(mark)
            if mark
            else found["."]
            if len(found) == 2 and found["."] == found[","]
            else None
            for found in options
        ]

    def labels(self, position: int) -> tuple[str, ...]:
        """Return a text column's levels in order of appearance, or of its categories."""
        column = self._frame.iloc[:, position]
        cells = self._cells(position)[1]
        if column.dtype.name == "category":
            cells = [cell for cell in column.cat.categories if cell in cells]
        if self.is_boolean(position):
            return tuple(dict.fromkeys(fold(cell).title() for cell in cells))
        spellings: dict[str, str] = {}
        for cell in cells:
            if not str(cell).isascii():
                self._check_spelling(cell, self._place(position, (column == cell).to_numpy()))
            cell = unescaped(cell) if self._sheet else cell
            key = fold(cell).rstrip(".") if self._sheet else fold(cell)
            first = spellings.setdefault(key, clean(cell))
            if normalize("NFC", first) != normalize("NFC", clean(cell)):
                problem = f"{cell!r} and {first!r} may be one level or two: spell them alike"
                raise self._refuse(position, (column == cell).to_numpy(), problem)
        return tuple(spellings.values())

    def codes(self, position: int, labels: Sequence[str]) -> Tensor:
        """Read a column of text levels as their indices in `labels`."""
        codes, cells = self._cells(position)
        found = []
        for code, cell in enumerate(cells):
            spellings = [cell, unescaped(cell)][
                :: -1 if self._sheet and not self._sheet.is_workbook else 1
            ]
            matches = _matching(spellings[0], labels) or _matching(spellings[1], labels)
            if len(matches) != 1:
                raise self._refuse(position, codes == code, unknown_name(cell, labels, "level"))
            found.append(matches[0])
        return torch.from_numpy(np.array(found, dtype=np.float64)[codes])

    def numbers_or_nan(self, position: int) -> Tensor:
        """Read a column of numbers, some of whose cells may be empty."""
        filled, part = ~self._empty[:, position], copy.copy(self)
        part._frame, part._empty = self._frame.loc[filled], self._empty[filled]
        values = np.full(len(self), np.nan)
        values[filled] = part.numbers(position).numpy() if filled.any() else []
        return torch.from_numpy(values)

    def row_label(self, row: int) -> Any:
        """Return what the user calls a row."""
        return self._frame.index[row]

    def groups(self, position: int) -> list[int | str]:
        """Read a column that says which rows belong together, as whole numbers or as text."""
        if self._frame.iloc[:, position].dtype.kind == "f":
            cells = [str(int(v) if v % 1 == 0 else v) for v in self.numbers(position).tolist()]
        else:
            labels = self.labels(position)
            cells = [labels[int(code)] for code in self.codes(position, labels).tolist()]
        is_whole = all(re.fullmatch(r"0|-?[1-9]\d{0,14}", cell, re.ASCII) for cell in cells)
        return [int(cell) if is_whole else cell for cell in cells]

    def points(self, factors: Factors) -> Tensor:
        """Read the (n, d) points of a space with these `factors`; other columns are ignored."""
        columns = []
        for name in factors.names:
            position = self.require(name, factors.names)
            labels = factors.labels.get(name)
            columns.append(self.codes(position, labels) if labels else self.numbers(position))
        return torch.stack(columns, 1)


def read_points(source: Any, factors: Factors) -> Tensor:
    """Return a table, by its headers, or an array as (n, d) points."""
    if is_table(source):
        return Table(source, factors.names).points(factors)
    points = as_tensor(source, "the points")
    if points.ndim != 2 or points.shape[1] != len(factors.names):
        raise InputError(
            f"the points must have a column for each of {listing(factors.names)}, not the shape "
            f"{tuple(points.shape)}"
        )
    return points


def _matching(cell: Any, labels: Sequence[str]) -> list[int]:
    """Return the labels that `cell` names, by the strictest reading under which there are any."""
    for key in (str, clean, fold, as_float):
        wanted = key(cell)
        if wanted is None or (isinstance(wanted, float) and math.isnan(wanted)):
            break
        matches = [index for index, label in enumerate(labels) if key(label) == wanted]
        if matches:
            return matches
    return []
