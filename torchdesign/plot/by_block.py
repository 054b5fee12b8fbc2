"""A run sheet, block by block."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.design import Design
from ..errors import InputError
from ..report.evaluation import Evaluation
from ..report.result import Result
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Settings are written in their cells up to so many runs, and blocks are named up to so many.
_WRITTEN, _NAMED = 40, 40


def blocks(source: Result | Evaluation | Design, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a sheet with a column for each run and a row for each factor, dark where it is high.

    Heavy lines part the outermost blocks, and thin ones those inside. A held factor forms bands.

    `source` is a result, an evaluation or a design that has blocks. It draws on `ax`, or on a new
    figure, and returns the axes.

    >>> space = td.Levels({"a": [-1, 1], "b": [-1, 1]})
    >>> ax = td.plot.blocks(td.optimal_design("a + b", space, runs=4, blocks=td.Blocks(2)))
    """
    shown = source.combined if isinstance(source, Result) else getattr(source, "design", source)
    if not isinstance(shown, Design) or not shown.layout.strata:
        raise InputError("plot.blocks needs a Result, an Evaluation or a Design that has blocks")
    ax, factors = canvas.axes(ax), shown.factors
    strata = sorted(shown.layout.strata, key=lambda stratum: stratum.count)
    order = np.lexsort([stratum.codes for stratum in strata[::-1]])
    settings = shown.points.cpu().numpy()[order].T
    low, span = settings.min(1, keepdims=True), np.ptp(settings, axis=1, keepdims=True)
    shares = np.divide(settings - low, span, out=np.full_like(settings, 0.5), where=span > 0)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    for (row, run), share in np.ndenumerate(shares if len(order) <= _WRITTEN else shares[:0]):
        name, value = factors.names[row], float(settings[row, run])
        text = factors.show(name, value) if name in factors.labels else f"{value + 0.0:.3g}"
        look: dict[str, Any] = {
            "color": "white" if share > 0.6 else "black",
            "fontsize": "x-small",
            "rotation": 90,
        }
        ax.text(run, row, text, ha="center", va="center", **look, **canvas.LITERAL)
    for depth, stratum in enumerate(strata):
        for edge in np.flatnonzero(np.diff(stratum.codes[order])):
            ax.axvline(edge + 0.5, color="black", linewidth=0.6 if depth else 2.2)
    codes, stride = strata[0].codes[order], 1 + strata[0].count // (_NAMED + 1)
    runs = [np.flatnonzero(codes == code) for code in range(0, strata[0].count, stride)]
    names = [str(strata[0].labels[order[own[0]]]) for own in runs]
    ax.set_xticks([own.mean() for own in runs], names, **canvas.LITERAL)
    ax.set_yticks(range(len(factors.names)), factors.names, **canvas.LITERAL)
    canvas.label(ax, strata[0].name, "factor")
    ax.figure.colorbar(image, ax=ax, ticks=[0, 1]).set_ticklabels(["low", "high"])
    return ax
