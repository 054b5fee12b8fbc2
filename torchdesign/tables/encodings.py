"""From the bytes of a text file to its text."""

import codecs
import re
from collections.abc import Collection

from ..errors import InputError
from ..expressions.spelling import fold

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850)),
    "mac-roman",
]


def decode(data: bytes, expected: Collection[str], encoding: str | None = None) -> tuple[str, bool]:
    """Return the text, and whether its code page is a guess.

    A file does not say which code page it has, so the one that spells most `expected` words wins.
    """
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    head = data[:1000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), False
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(f"row {line} of the file is not valid {encoding}") from None
    words = [fold(word) for word in expected if not word.isascii()]

    def spelled(page: str) -> int:
        text = fold(data.decode(page, "replace")) if words else ""
        return sum(word in text for word in words)

    best = max(_CODE_PAGES, key=spelled)
    return data.decode(best, "replace"), not spelled(best)


def other_reading(text: str) -> str | None:
    """Return what else a text that was guessed to be Western could be, if that is plausible."""
    data = text.encode("cp1252", "replace")
    # Other alphabets read as runs of accented letters, which no Western word has.
    is_foreign = re.search(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$|\ufffd", text)
    other = data.decode("cp1251" if is_foreign else "cp1250", "replace")
    return other if other != text or is_foreign else None
