"""Axes, line styles, and labels that show users' text as it is."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..expressions.factors import Factors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Without this, a name with two dollar signs would be typeset as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# Colours differ in lightness and lines in dashes, so that figures survive printing in grey.
_COLOURS = ("#08306b", "#d95f02", "#4daf7c", "#7b3294", "#636363")
_DASHES = ("-", "--", "-.", ":")
INK = _COLOURS[0]


def axes(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]


def style(index: int) -> dict[str, Any]:
    """Return the colour and dashes of the line with this index."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def label(ax: "Axes", x: str, y: str) -> None:
    """Name both axes."""
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def legend(ax: "Axes", entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """Add a legend for the artists that have a name."""
    named = [(artist, name) for artist, name in entries if name]
    if named:
        # Matplotlib hides labels that start with an underscore, so the real text is set after.
        box = ax.legend(
            [artist for artist, _ in named], ["x"] * len(named), fontsize="small", **options
        )
        for text, (_, name) in zip(box.get_texts(), named, strict=True):
            text.set(text=name, **LITERAL)


def level_ticks(axis: Any, factors: Factors, name: str) -> None:
    """Show a categorical factor's labels on its axis."""
    if name in factors.labels:
        axis.set_ticks(range(len(factors.labels[name])), factors.labels[name], **LITERAL)


def labelled(items: Any) -> dict[str, Any]:
    """Return a mapping, a list or a single thing as a mapping from legend entries."""
    if isinstance(items, Mapping):
        return {str(name): item for name, item in items.items()}
    if isinstance(items, list | tuple):
        return {f"design {number}": item for number, item in enumerate(items, 1)}
    return {"": items}
