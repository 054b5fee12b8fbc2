"""The cells of an xlsx workbook, where a formula gives the result that was saved with it."""

import io
import re
import zipfile
from typing import Any

from ..runtime.thread_warnings import silenced

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
# Programs that write formulas without computing them ask for this, and may save 0 as each result.
_RECALCULATE = re.compile(rb"fullCalcOnLoad=.(1|true)")


class Unsolved(str):
    """A formula that was saved without its result."""


def visible_cells(data: bytes) -> dict[str, list[list[Any]]]:
    """Return the rows of each visible sheet, by its title."""
    archive = zipfile.ZipFile(io.BytesIO(data))

    def holds(pattern: re.Pattern[bytes], part: str) -> bool:
        return any(pattern.search(archive.read(n)) for n in archive.namelist() if part in n)

    saved = _cells(data, as_results=True)
    values = {title: [[c.value for c in row] for row in rows] for title, rows in saved.items()}
    if not holds(_FORMULA, "worksheets/"):
        return values
    no_results = (None, 0) if holds(_RECALCULATE, "workbook.xml") else (None,)
    for title, rows in _cells(data, as_results=False).items():
        for number, row in enumerate(rows):
            for place, cell in enumerate(row):
                result = saved[title][number][place]
                # A result of empty text has no value either, but says that it is text.
                is_missing = result.value in no_results and result.data_type == "n"
                if cell.data_type == "f" and is_missing:
                    values[title][number][place] = Unsolved("=")
    return values


def _cells(data: bytes, as_results: bool) -> dict[str, list[Any]]:
    import openpyxl

    # Styles and extensions that openpyxl does not know do not bear on the values.
    with silenced(UserWarning):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=as_results)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in visible:
            # Some programs state a sheet's size wrongly.
            sheet.reset_dimensions()
        return {sheet.title: list(sheet.iter_rows()) for sheet in visible}
