"""Where a design's points lie."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.design import Design
from ..errors import InputError
from ..report.result import Result
from . import canvas, ternary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The area, in square points, of a marker that holds the whole design.
AREA = 1400


def design(
    source: Result | Design, *, factors: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a design with its weights as areas, on one or two `factors` (the first two by default).

    A mixture of three components is drawn in its triangle, and existing runs as open squares.

    `source` is a result or a design. It draws on `ax`, or on a new figure, and returns the axes.

    >>> ax = td.plot.design(td.optimal_design("scheffe_quadratic", td.Simplex(3)))
    """
    shown = source.design if isinstance(source, Result) else source
    if not isinstance(shown, Design):
        raise InputError("plot.design needs a Result or a Design")
    ax, old = canvas.axes(ax), source.existing if isinstance(source, Result) else None
    names = chosen_factors(shown, factors)
    mixture = isinstance(source, Result) and factors is None and ternary.fits(source.space)
    entries = []
    layers: list[tuple[Design | None, str, dict[str, Any]]] = [
        (old, "existing", {"marker": "s", "facecolors": "none", "edgecolors": "black"}),
        (shown, "new" if old else "", {"color": canvas.INK, "alpha": 0.8}),
    ]
    for part, name, look in layers:
        if part is not None:
            columns = list(range(3)) if mixture else [shown.factors.index(n) for n in names]
            points, weights = _marginal(part, columns)
            place = (
                ternary.place(points)
                if mixture
                else points
                if len(names) == 2
                else np.column_stack([points, weights])
            )
            share = (part.runs or 1) / ((shown.runs or 1) + (old.runs or 0 if old else 0))
            entries.append(
                (
                    ax.scatter(
                        place[:, 0],
                        place[:, 1],
                        s=AREA * share * weights,
                        zorder=3,
                        clip_on=False,
                        **look,
                    ),
                    name,
                )
            )
            if len(names) == 1:
                ax.vlines(place[:, 0], 0, weights, color="grey", linewidth=1)
    ax.margins(0.1)
    if mixture:
        assert isinstance(source, Result)
        ternary.outline(ax, source.space)
    else:
        name_axes(ax, shown, names, "weight")
    if len(names) == 1:
        ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    canvas.legend(ax, entries, markerscale=0.5)
    return ax


def chosen_factors(shown: Design, factors: Sequence[str] | None) -> list[str]:
    """Return the one or two factors to draw."""
    names = list(
        shown.factors.names[:2]
        if factors is None
        else [factors]
        if isinstance(factors, str)
        else factors
    )
    if not 1 <= len({shown.factors.index(name) for name in names}) == len(names) <= 2:
        raise InputError("choose one or two factors to draw")
    return names


def _marginal(shown: Design, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    merged = Design(shown.points[:, columns].cpu(), shown.weights).merged()
    return merged.points.numpy(), merged.weights.numpy()


def name_axes(ax: "Axes", shown: Design, names: list[str], other: str) -> None:
    """Name the axes after the factors; with one factor, the second axis is `other`."""
    canvas.label(ax, *[*names, other][:2])
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        canvas.level_ticks(axis, shown.factors, name)
