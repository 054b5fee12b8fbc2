"""Tables and paragraphs for a notebook, in which all text stays text."""

import html
from collections.abc import Iterable, Sequence


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table."""

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


def html_page(before: Iterable[str], table: str, after: Iterable[str]) -> str:
    """Return a table between paragraphs. The classes keep MathJax away from dollar signs."""
    top, bottom = (
        "".join(f"<p>{html.escape(text)}</p>" for text in lines if text)
        for lines in (before, after)
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{top}{table}{bottom}</div>'


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table whose columns are aligned to the right."""
    everything = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*everything, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in everything)
