"""What a design's estimates and predictions will be like."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..errors import InputError
from ..report.evaluation import Evaluation
from ..report.reading import read_design
from ..report.robustness import local_efficiencies
from ..spaces.base import Space
from ..spaces.box import Box
from ..spaces.quadrature import cartesian
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points of the space behind a curve of fractions, and parameter values along one and two axes.
_SAMPLES, _PROFILE, _PROFILE_SIDE = 8192, 33, 9


def _evaluation(item: Any) -> Evaluation:
    if not isinstance(item, Evaluation):
        raise InputError("this plot needs what evaluate(design, model, space) returns")
    return item


def fraction_of_design_space(evaluations: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the share of the space in which the prediction variance is below each value.

    `evaluations` is one `Evaluation`, a list, or a mapping by name. Low and flat is good.

    It draws on `ax`, or on a new figure, and returns the axes.

    >>> report = td.evaluate([-1, 0, 0, 1], "x + x^2", td.Box({"x": (-1, 1)}))
    >>> ax = td.plot.fraction_of_design_space(report)
    """
    ax, entries = canvas.axes(ax), []
    for index, (name, item) in enumerate(canvas.labelled(evaluations).items()):
        points = _evaluation(item).space.sample(_SAMPLES)
        variances = item.prediction_variance(points).sort().values.cpu().numpy()
        entries.append(
            (ax.plot(np.linspace(0, 1, _SAMPLES), variances, **canvas.style(index))[0], name)
        )
    ax.set(xlim=(0, 1), ylim=(0, None))
    canvas.label(ax, "fraction of the space", "variance of the predicted mean")
    canvas.legend(ax, entries)
    return ax


def correlations(evaluation: Evaluation, *, coded: bool = True, ax: "Axes | None" = None) -> "Axes":
    """Draw the absolute correlations between the estimates. A light map separates them well.

    They are those of `evaluation.coded`, unless `coded` is false.

    `evaluation` comes from `evaluate`, and the map is (m, m). It draws on `ax`, or on a new figure,
    and returns the axes.

    >>> report = td.evaluate([-1, 0, 0, 1], "x + x^2", td.Box({"x": (-1, 1)}))
    >>> ax = td.plot.correlations(report)
    """
    report = _evaluation(evaluation).coded if coded else _evaluation(evaluation)
    table, ax = report.correlations, canvas.axes(ax)
    ax.set_title(textwrap.fill(report.units, 50), fontsize="medium", **canvas.LITERAL)
    image = ax.imshow(table.abs().to_numpy(), vmin=0, vmax=1, cmap="Blues")
    ax.set_xticks(range(len(table)), list(table.columns), rotation=90, **canvas.LITERAL)
    ax.set_yticks(range(len(table)), list(table.index), **canvas.LITERAL)
    canvas.label(ax, "estimate", "estimate")
    ax.figure.colorbar(image, ax=ax, label="absolute correlation")
    return ax


def robustness(
    designs: Any,
    model: Any,
    space: Space,
    criterion: Any,
    ranges: Mapping[str, Sequence[float]],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw efficiency, against each value's own optimum, across the `ranges` of parameters.

    One parameter gives a curve for each of `designs`; two give contours for a single design.

    `model`, `space` and `criterion` are as for `evaluate`. It draws on `ax`, or on a new figure,
    and returns the axes.

    >>> curve = td.Nonlinear("top*x/(half + x)", {"top": 1, "half": 2})
    >>> doses = td.Box({"x": (0, 10)})
    >>> local = td.optimal_design(curve, doses)
    >>> ax = td.plot.robustness(local, curve, doses, "D", {"half": (1, 4)})
    """
    named, box = canvas.labelled(designs), Box(ranges)
    if box.dim > 2 or (box.dim == 2 and len(named) > 1):
        raise InputError("draw several designs over one parameter, or one design over two")
    wide = [
        low > 0 and high > 10 * low
        for low, high in zip(box.low.tolist(), box.high.tolist(), strict=True)
    ]
    grids = [
        (np.geomspace if ratios else np.linspace)(
            low, high, _PROFILE if box.dim == 1 else _PROFILE_SIDE
        )
        for low, high, ratios in zip(box.low.tolist(), box.high.tolist(), wide, strict=True)
    ]
    nodes = cartesian([torch.from_numpy(grid)[:, None] for grid in grids])
    table = local_efficiencies(
        [read_design(d, space) for d in named.values()], model, space, criterion, box.names, nodes
    )
    ax = canvas.axes(ax)
    for set_scale, ratios in zip((ax.set_xscale, ax.set_yscale), wide, strict=False):
        set_scale("log" if ratios else "linear")
    if box.dim == 2:
        filled = ax.contourf(*grids, np.reshape(table, (_PROFILE_SIDE, -1)).T, 10, cmap="Blues")
        ax.figure.colorbar(filled, ax=ax, label="efficiency")
        canvas.label(ax, *box.names)
        return ax
    lines = [ax.plot(grids[0], row, **canvas.style(index))[0] for index, row in enumerate(table)]
    ax.set_ylim(0, 1.03)
    canvas.label(ax, box.names[0], "efficiency")
    canvas.legend(ax, list(zip(lines, named, strict=True)))
    return ax
