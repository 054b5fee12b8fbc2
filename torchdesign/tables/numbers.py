"""Numbers in a file, which may have a decimal comma and separators of thousands."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..expressions.spelling import as_float, clean

# Spaces and apostrophes can only separate thousands.
_SPACED = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_FORMS = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}(\{other}\d{{3}})+|\d*)(\{mark}\d*)?([eE][+-]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def readings(cell: Any) -> dict[str, float]:
    """Return the number that a cell holds under each decimal mark that it allows."""
    if not isinstance(cell, str):
        value = as_float(cell)
        return {} if value is None else dict.fromkeys(_FORMS, value)
    text = _SPACED.sub("", clean(cell).replace("\u2212", "-"))
    found = {}
    for mark, form in _FORMS.items():
        plain = text.replace("." if mark == "," else ",", "").replace(",", ".")
        if form.fullmatch(text) and (value := as_float(plain)) is not None:
            found[mark] = value
    return found


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}


def decimal_mark(
    cells: Sequence[Any], in_table: Callable[[], set[str]], separator: str
) -> str | None:
    """Return a column's decimal mark, if its own cells, the others, or the `separator` tell it."""
    marks = marks_shown(cells) or in_table()
    if marks:
        return marks.pop() if len(marks) == 1 else None
    texts = [cell for cell in cells if isinstance(cell, str)]
    if any("," in text for text in texts) or separator == ";":
        return None
    # Beside 500, 1.000 may well be a thousand; but no locale that writes so parts cells by commas.
    return (
        None
        if separator != "," and any(re.fullmatch(r"\s*-?\d{3}\s*", text) for text in texts)
        else "."
    )
