"""CSV, TSV and xlsx files as people save them."""

import csv
import io
import itertools
import os
import statistics
import warnings
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import DesignWarning, InputError, listing, unknown_name
from ..expressions.spelling import clean, fold, unescaped
from .encodings import decode
from .numbers import readings
from .workbook import Unsolved, visible_cells

if TYPE_CHECKING:
    import pandas as pd

# Python holds hundreds of bytes for each cell, so a larger file (xlsx: unpacked) outgrows 4 GB.
MAX_BYTES = 2**27
# The header must be among the first rows.
_HEAD = 200
_SEPARATORS = ("\t", ";", ",", "|")

Rows = list[list[Any]]


@dataclass(frozen=True)
class File:
    r"""A table's file, with what it does not say about itself.

    Every argument that takes a table takes a bare path too. Use this where that is refused as
    ambiguous: `encoding` as in "cp1250", `decimal` as "." or ",", and the name of an xlsx `sheet`.

    `path` ends in .csv, .tsv or .xlsx.

    >>> _ = pathlib.Path("doses.csv").write_text("dose;hours\n1,500;2\n2,250;4\n")
    >>> td.Candidates(td.File("doses.csv", decimal=",")).high.tolist()
    [2.25, 4.0]
    """

    path: Any
    _: KW_ONLY
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")

    def __fspath__(self) -> str:
        return os.fspath(self.path)


class Sheet(NamedTuple):
    """The cells under a file's header, indexed by their row numbers, and how it was written."""

    frame: "pd.DataFrame"
    separator: str
    is_encoding_guessed: bool
    is_workbook: bool = False


def read_file(file: File, names: Collection[str], words: Collection[str]) -> Sheet:
    """Read the table whose header has these `names`, if any are given. `words` may occur in it."""
    data = _contents(file.path)
    if data.startswith(b"PK\x03\x04"):
        _warn_of_unused(file, "encoding", "a workbook")
        return Sheet(_with_results(_from_workbook(data, names, file.sheet), names), "", False, True)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"PAR1", b"%PDF", b"\x1f\x8b")):
        raise InputError("the file is not text or xlsx, or has a password: save it as CSV or xlsx")
    _warn_of_unused(file, "sheet", "a text file")
    text, is_guessed = decode(data, [*names, *words], file.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\x00", "")
    separator = _separator(text, names)
    rows = _split(text, separator)
    if '"' in text:
        _check_quotes(rows, separator)
    return Sheet(_frame(rows, names), separator, is_guessed)


def _warn_of_unused(file: File, option: str, kind: str) -> None:
    if (value := getattr(file, option)) is not None:
        message = f"{option}={value!r} is ignored, since the file is {kind}"
        warnings.warn(message, DesignWarning, stacklevel=2)


def _check_quotes(rows: Rows, separator: str) -> None:
    """Refuse a quoted cell that has swallowed lines which look like its own row."""
    for number, row in enumerate(rows, 1):
        for column, cell in enumerate(row, 1):
            for line in cell.splitlines()[1:]:
                parts = line.split(separator or "\x00")
                pairs = zip(parts, row, strict=False)
                if len(parts) >= len(row) and any(readings(a) and readings(b) for a, b in pairs):
                    raise InputError(
                        f"row {number}, column {column}: a quote seems to be left open, and takes "
                        f"in the line {line[:60]!r}. Close or remove it"
                    )


def _contents(path: Any) -> bytes:
    try:
        if hasattr(path, "read"):
            data = path.read(MAX_BYTES + 1)
            data = data.encode() if isinstance(data, str) else data
        else:
            with open(os.path.expanduser(path), "rb") as stream:
                _check_size(os.fstat(stream.fileno()).st_size)
                data = stream.read(MAX_BYTES + 1)
    except InputError:
        raise
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read the file {str(path)[:200]!r}: {reason}") from None
    _check_size(len(data))
    return data


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"the file is too large: the limit is {MAX_BYTES // 2**20} MB. Pass a data frame"
        )


def _split(text: str, separator: str, most: int | None = None) -> Rows:
    # A spreadsheet's own first line, as in "sep=;", reads as a title.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator or "\x00", skipinitialspace=True
    )
    try:
        return list(itertools.islice(reader, most))
    except csv.Error as error:
        raise InputError(
            f"row {reader.line_num} cannot be read ({error}): is a quote left open?"
        ) from None


def _separator(text: str, names: Collection[str]) -> str:
    """Return the separator under which the first rows best form a table; none for one column."""

    def merit(separator: str) -> tuple[int, bool, bool]:
        rows = _split(text[: _HEAD * 5000], separator, _HEAD)
        header = _header_row(rows, names)
        if header is None:
            return -1, False, False
        widths = [len(row) for row in rows[header:] if _filled(row)]
        fits = all(len(row) <= widths[0] or not _filled(row[widths[0] :]) for row in rows[header:])
        return _matches(rows[header], names), fits, min(widths) > 1 or statistics.median(widths) > 1

    # A header of one column has no separator, and then a comma is a decimal mark.
    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(
        merits,
        key=lambda separator: (merits[separator][0], merits[separator][2], merits[separator][1]),
    )
    return best if merits[best][2] else ""


def _filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if cell is not None and clean(cell)]


def _matches(row: Sequence[Any], names: Collection[str]) -> int:
    cells = {fold(unescaped(cell)) for cell in _filled(row)}
    return sum(fold(name) in cells for name in names)


def _header_row(rows: Rows, names: Collection[str]) -> int | None:
    """Return the row with most of the `names` or, failing that, the first of a table's width."""
    head = rows[:_HEAD]
    scores = [_matches(row, names) for row in head]
    if any(scores):
        # Where a title is the one factor's name, the header is the later of the two.
        first = scores.index(max(scores))
        wider = [
            i
            for i, row in enumerate(head)
            if scores[i] == scores[first] and len(_filled(row)) > len(_filled(head[first]))
        ]
        return wider[0] if wider else first
    widths = [len(_filled(row)) for row in head]
    if not any(widths):
        return None
    width = statistics.mode(reversed([count for count in widths if count]))
    has_numbers = [any(readings(cell) for cell in _filled(row)) for row in head]
    texts = [i for i, count in enumerate(widths) if count and not has_numbers[i]]
    # An index column has no header, so the header may be one cell short.
    wide = [
        i
        for i in texts
        if widths[i] >= width or (widths[i] == width - 1 > 0 and not _filled(head[i][:1]))
    ]
    numeric = next(
        (i for i, count in enumerate(widths) if has_numbers[i] and wide and i > wide[0]), None
    )
    if width == 1 and numeric is not None:
        return max(i for i in wide if i < numeric)
    return wide[0] if wide else None


def _frame(rows: Rows, names: Collection[str]) -> "pd.DataFrame":
    import pandas as pd

    at = _header_row(rows, names)
    if at is None:
        raise InputError("the file has no header: a row above the values must name the columns")
    header, body = rows[at], rows[at + 1 :]
    lengths = {len(row) for row in body if len(row) > 1}
    for number, row in enumerate(body if max(lengths, default=0) > len(header) else (), at + 2):
        extra = row[len(header) :]
        if _filled(extra) or (extra and len(lengths) > 1 and _filled(row)):
            raise InputError(
                f"row {number}, column {len(header) + 1}: the row has more cells than the header. "
                "If a cell holds the separator, as 1,5 can, put it in quotes"
            )
    width = len(header)
    body = [row if len(row) == width else (row + [None] * width)[:width] for row in body]
    frame = pd.DataFrame(body, range(at + 2, len(rows) + 1), range(width), dtype=object)
    frame.columns = ["" if cell is None else unescaped(str(cell)) for cell in header]
    return frame


def _from_workbook(data: bytes, names: Collection[str], chosen: str | None) -> "pd.DataFrame":
    sheets = _worksheets(data)
    if chosen is not None:
        if chosen not in sheets:
            raise InputError(unknown_name(chosen, sheets, "sheet"))
        return _frame(sheets[chosen], names)

    def merit(rows: Rows) -> tuple[int, bool]:
        at = _header_row(rows, names)
        return (
            (-1, False)
            if at is None
            else (_matches(rows[at], names), any(map(_filled, rows[at + 1 :])))
        )

    merits = {title: merit(rows) for title, rows in sheets.items()}
    best = [title for title in sheets if merits[title] == max(merits.values())]
    if len(best) > 1 and merits[best[0]][1] and merits[best[0]][0] == len(names):
        raise InputError(
            f"the sheets {listing(map(repr, best))} could each be the table: pass "
            f"File(path, sheet={best[0]!r})"
        )
    return _frame(sheets[best[0]] if best else [], names)


def _with_results(frame: "pd.DataFrame", names: Collection[str]) -> "pd.DataFrame":
    """Refuse a formula with no result in a column that is asked for, and empty it in the others.

    Their headers are left in the frame's `attrs`.
    """
    frame.attrs["unsolved"] = []
    for position, header in enumerate(frame.columns):
        is_unsolved = frame.iloc[:, position].map(lambda cell: isinstance(cell, Unsolved))
        if is_unsolved.any() and (not names or _matches([header], names)):
            raise InputError(
                f"column {header!r}, row {is_unsolved.idxmax()}: the cell holds a formula that was "
                "saved without its result. Open the file in a spreadsheet program, and save it"
            )
        if is_unsolved.any():
            frame.iloc[is_unsolved.to_numpy(dtype=bool), position] = None
            frame.attrs["unsolved"].append(header)
    return frame


def _worksheets(data: bytes) -> dict[str, Rows]:
    """Return the cells of each visible sheet, in rows of one length."""
    try:
        _check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        sheets = visible_cells(data)
    except InputError:
        raise
    except Exception as error:
        # A damaged archive fails in zipfile, the XML parser or openpyxl, each with its own types.
        raise InputError(
            f"the file cannot be read as xlsx ({error}): save it again as xlsx or CSV"
        ) from None
    for rows in sheets.values():
        width = max(map(len, rows[:_HEAD]), default=0)
        for row in rows:
            row[:] = (row + [None] * width)[:width]
    return sheets
