"""Saving a frame as CSV, TSV or xlsx, such that it reads back exactly."""

import contextlib
import io
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..expressions.spelling import clean, escaped

if TYPE_CHECKING:
    import pandas as pd

# The rows of a worksheet, less the header.
_MAX_XLSX_ROWS = 2**20 - 1


def save_frame(frame: "pd.DataFrame", path: Any) -> None:
    """Write `frame` in the format of the path's suffix. The file appears whole or not at all."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    target, suffix = Path(path).expanduser().resolve(), Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise InputError(f"the name of {str(path)!r} must end in .csv, .tsv or .xlsx")
    rows = [tuple(frame.columns), *zip(*(frame[name].tolist() for name in frame), strict=True)]
    if any(isinstance(cell, str) and not clean(cell) for row in rows for cell in row):
        raise InputError("a level is blank, and would read back as an empty cell: give it a name")
    data = (
        _as_workbook(rows)
        if suffix == ".xlsx"
        else _as_text(rows, "," if suffix == ".csv" else "\t")
    )
    scratch = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(
            f"cannot write the file {str(path)!r}: {error.strerror or error}"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _as_text(rows: Sequence[Sequence[Any]], separator: str) -> bytes:
    def text(cell: Any) -> str:
        if not isinstance(cell, str):
            return repr(cell) if cell == cell else ""
        # Quotes keep padding, and keep a reader from parting the cell at another separator.
        cell = escaped(cell)
        return (
            '"' + cell.replace('"', '""') + '"'
            if re.search(r'[,;|"\t\r\n]|^\s|\s$', cell)
            else cell
        )

    lines = "".join(separator.join(map(text, row)) + "\r\n" for row in rows)
    # Without a byte-order mark, Excel reads other letters in the machine's code page.
    return lines.encode("utf-8" if lines.isascii() else "utf-8-sig")


def _as_workbook(rows: Sequence[Sequence[Any]]) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(rows) - 1 > _MAX_XLSX_ROWS:
        raise InputError(f"a worksheet holds at most {_MAX_XLSX_ROWS:,} runs: save them as CSV")
    for text in {cell for row in rows for cell in row if isinstance(cell, str)}:
        if ILLEGAL_CHARACTERS_RE.search(text):
            raise InputError(
                f"{text!r} holds a control character, which xlsx cannot: save it as CSV"
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("design")

    def typed(value: Any) -> Any:
        if isinstance(value, bool) or value != value:
            return value if value == value else None
        # Left to itself, openpyxl rounds numbers to 16 digits and makes formulas of text.
        cell = WriteOnlyCell(sheet, value if isinstance(value, str) else repr(value))
        cell.data_type = "s" if isinstance(value, str) else "n"
        if isinstance(value, str) and escaped(value) != value:
            cell.quotePrefix = True
        return cell

    for row in rows:
        sheet.append(list(map(typed, row)))
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
