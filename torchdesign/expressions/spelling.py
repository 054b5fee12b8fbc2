"""Text as people and spreadsheets type it."""

import numbers
import re
import unicodedata
from typing import Any

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# A lone + or -, as in a two-level design, is text to a spreadsheet too.
_FORMULA = re.compile(r"'*\s*([=@]|[-+].)", re.DOTALL)


def clean(text: Any) -> str:
    """Strip padding and the invisible characters that spreadsheets leave."""
    return " ".join(re.sub("[\ufeff\u200b]", "", str(text)).split())


def fold(text: Any) -> str:
    """Return the form under which two spellings count as the same."""
    return unicodedata.normalize("NFKC", clean(text)).casefold()


def as_float(cell: Any) -> float | None:
    """Return the number that a cell holds in plain notation, if it holds one."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return float(cell)
    text = clean(cell).replace("\u2212", "-")
    return float(text) if _NUMBER.fullmatch(text) else None


def escaped(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) and as_float(text) is None else text


def unescaped(cell: Any) -> Any:
    """Undo `escaped`."""
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and _FORMULA.match(cell) else cell
