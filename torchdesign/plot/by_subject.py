"""The curves of a population, with the times at which they are sampled."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from ..errors import InputError, unknown_name
from ..models.population import Population
from ..report.evaluation import Evaluation
from ..report.result import Result
from ..runtime.tensors import distinct, indices, own_grad_mode
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Times along a curve, subjects behind its band, and curves that can be told apart.
_TIMES, _SUBJECTS, _CURVES = 400, 200, 5
# The area, in square points, of a marker that holds one sample of every subject.
_AREA = 120


def population(
    source: Result | Evaluation,
    *,
    response: int | str = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the typical curve, a band that holds 90% of subjects, and the samples by their number.

    Each setting of the other factors, such as a dose, has its own curve; the five commonest show.

    `source` is a result or an evaluation for a `Population`, and `response` picks one of several.
    It draws on `ax`, or on a new figure, and returns the axes.

    >>> bolus = td.Nonlinear("100/v*exp(-cl/v*t)", {"cl": 2, "v": 10})
    >>> schedule = td.Schedule(td.Box({"t": (0.25, 24)}), 2)
    >>> model = td.Population(bolus, schedule, {"cl": 0.1}, additive=0.01)
    >>> ax = td.plot.population(td.optimal_design(model, schedule))
    """
    model = source.model if isinstance(source, Result | Evaluation) else None
    if not isinstance(model, Population):
        raise InputError("plot.population needs a Result or an Evaluation of a Population")
    if response not in (*model.responses, *range(len(model.responses))):
        raise InputError(unknown_name(response, model.responses, "response"))
    which = model.responses.index(response) if isinstance(response, str) else response
    design = source.combined if isinstance(source, Result) else source.design
    samples, weights = model.samples_of(design.points, design.weights)
    space, ax, entries = model.sample_space, canvas.axes(ax), []
    time = space.factors.index(model.time)
    settings, setting = distinct(samples * (indices(space.dim, samples) != time))
    first, last = (
        min(float(space.low[time]), float(samples[:, time].min())),
        max(float(space.high[time]), float(samples[:, time].max())),
    )
    # Curves change fastest at the beginning.
    grid = first + (last - first) * torch.from_numpy(np.linspace(0, 1, _TIMES) ** 2).to(samples)
    typical, subjects = (
        model.curve.nominal[None],
        model.subjects(_SUBJECTS, np.random.default_rng(0)),
    )
    for index, row in enumerate(
        setting.bincount(weights).argsort(descending=True)[:_CURVES].sort().values
    ):
        line = settings[row].repeat(_TIMES, 1)
        line[:, time] = grid
        own, place = distinct(samples[setting == row])
        with own_grad_mode():
            curves = model.curve.means_at(line, torch.cat([typical, subjects]))[0][..., which].cpu()
            heights = model.curve.means_at(own, typical)[0][0, :, which].cpu()
        look = canvas.style(index)
        (drawn,) = ax.plot(grid.cpu(), curves[0], **look)
        band = np.nanquantile(curves[1:].numpy(), [0.05, 0.95], axis=0)
        ax.fill_between(grid.cpu(), *band, color=look["color"], alpha=0.15, linewidth=0)
        areas = 12 + _AREA * place.bincount(weights[setting == row]).cpu()
        ax.scatter(own[:, time].cpu(), heights, areas, look["color"], edgecolors="white", zorder=3)
        pairs = zip(space.names, settings[row].tolist(), strict=True)
        names = [f"{n} = {space.factors.show(n, v)}" for n, v in pairs if n != model.time]
        entries.append((drawn, ", ".join(names)))
    name = model.responses[which]
    canvas.label(ax, model.time, "response" if name.isdecimal() else name)
    canvas.legend(ax, entries)
    return ax
