"""The sensitivity that certifies a design."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..report.result import Result
from ..runtime.tensors import distinct
from ..spaces.base import Space
from ..spaces.quadrature import cartesian
from . import canvas, ternary
from .layout import AREA, chosen_factors, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More curves than this cannot be told apart.
_MAX_CURVES = 8


def sensitivity(
    result: Result, *, factors: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the sensitivity, which at an optimum is at most 1 and reaches 1 at the design's points.

    One factor gives a curve and two give contours. With more, each factor is varied in turn from
    the design's heaviest point; naming one or two `factors` draws that slice alone.

    `result` comes from a solver. It draws on `ax`, or on a new figure, and returns the axes.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}))
    >>> ax = td.plot.sensitivity(result)
    """
    if not isinstance(result, Result):
        raise InputError("plot.sensitivity needs the Result of a solve")
    ax, space = canvas.axes(ax), result.space
    names = chosen_factors(result.design, factors)
    moving = [
        name for name, fixed in zip(space.names, space.discrete.tolist(), strict=True) if not fixed
    ]
    if factors is None and ternary.fits(space):
        _ternary_contours(ax, result)
    elif (factors is None and len(moving) == 1) or len(names) == 1:
        _curves(
            ax,
            result,
            moving[0] if factors is None and moving else names[0],
            every_level=factors is None,
        )
    elif (
        (factors is not None or space.dim == 2)
        and set(names) <= set(moving)
        and not _is_flat(space)
    ):
        _contours(ax, result, names)
    else:
        _slices(ax, result, factors or space.names)
    return ax


def _heaviest(result: Result) -> Tensor:
    return result.design.points[result.design.weights.argmax()].cpu()


def _values_of(result: Result, column: int, count: int) -> Tensor:
    """Return values of one factor to draw at, crowded toward its ends and with the design's own."""
    space = result.space
    if space.discrete[column]:
        return space.sample(4 * count)[:, column].unique()
    shares = torch.from_numpy((1 - np.cos(np.linspace(0, np.pi, count))) / 2)
    return torch.cat(
        [
            torch.lerp(space.low[column], space.high[column], shares),
            result.design.points[:64, column].cpu(),
        ]
    ).unique()


def _heights(result: Result, points: Tensor) -> np.ndarray:
    """Return the sensitivity, and NaN outside the space."""
    inside, heights = result.space.contains(points), np.full(len(points), np.nan)
    if inside.any():
        heights[inside.numpy()] = result.sensitivity(points[inside]).cpu().numpy()
    return heights


def _along(result: Result, origin: Tensor, column: int) -> Tensor:
    # One factor alone may be a time with a narrow peak after each of many doses.
    count = 2000 if (~result.space.discrete).sum() == 1 else 400
    points = origin.repeat(len(values := _values_of(result, column, count)), 1)
    points[:, column] = values
    # In a mixture one component cannot change alone.
    return result.space.project(points) if _is_flat(result.space) else points


def _is_flat(space: Space) -> bool:
    """Say whether an equality ties the continuous factors together."""
    unit = ((space.sample(64 + space.dim) - space.low) / space.scale)[
        :, ~space.discrete & (space.high > space.low)
    ]
    return unit.shape[1] > 1 and bool(torch.linalg.svdvals(unit - unit.mean(0))[-1] < 1e-8)


def _curves(ax: "Axes", result: Result, name: str, every_level: bool) -> None:
    space, points = result.space, result.design.points.cpu()
    column = space.factors.index(name)
    origins = points[result.design.weights.cpu().argsort(descending=True)].clone()
    origins[:, column] = 0
    origins = (
        distinct(origins)[0]
        if every_level and len(distinct(origins)[0]) <= _MAX_CURVES
        else origins[:1]
    )
    entries = []
    for index, origin in enumerate(origins):
        line = _along(result, origin, column)
        look: dict[str, Any] = canvas.style(index) | (
            {"marker": ".", "linestyle": ""} if space.discrete[column] else {}
        )
        held = [
            f"{n} = {space.factors.show(n, v)}"
            for n, v in zip(space.names, origin.tolist(), strict=True)
            if n != name
        ]
        entries.append(
            (ax.plot(line[:, column].numpy(), _heights(result, line), **look)[0], ", ".join(held))
        )
    on_lines = (
        ((points[:, None] == origins) | (torch.arange(space.dim, device=points.device) == column))
        .all(-1)
        .any(1)
    )
    weights = result.design.weights.cpu()[on_lines].numpy()
    ax.scatter(
        points[on_lines, column].numpy(),
        _heights(result, points[on_lines]),
        s=AREA / 4 * weights,
        color="black",
        zorder=3,
    )
    ax.axhline(1, color="black", linestyle=":", linewidth=1)
    name_axes(ax, result.design, [name], "sensitivity")
    canvas.legend(ax, entries)


def _slices(ax: "Axes", result: Result, names: Sequence[str]) -> None:
    space, entries = result.space, []
    for index, name in enumerate(names):
        column = space.factors.index(name)
        line = _along(result, _heaviest(result), column)
        position = (line[:, column] - space.low[column]) / (2 * space.scale[column])
        look: dict[str, Any] = canvas.style(index) | (
            {"marker": "o"} if space.discrete[column] else {}
        )
        entries.append((ax.plot(position.numpy(), _heights(result, line), **look)[0], name))
    ax.axhline(1, color="black", linestyle=":", linewidth=1)
    canvas.label(ax, "position in the factor's range, from the heaviest point", "sensitivity")
    canvas.legend(ax, entries, ncols=1 + len(entries) // 6)


def _finish_contours(ax: "Axes", filled: Any, place: np.ndarray, weights: Tensor) -> None:
    ax.figure.colorbar(filled, ax=ax, label="sensitivity")
    ax.scatter(
        place[:, 0],
        place[:, 1],
        s=AREA / 2 * weights.cpu().numpy(),
        color="white",
        edgecolors="black",
        zorder=3,
        clip_on=False,
    )


def _contours(ax: "Axes", result: Result, names: list[str]) -> None:
    columns = [result.space.factors.index(name) for name in names]
    across, up = (_values_of(result, column, 100) for column in columns)
    origin = _heaviest(result)
    points = origin.repeat(len(across) * len(up), 1)
    points[:, columns] = cartesian([across[:, None], up[:, None]])
    heights = _heights(result, points).reshape(len(across), len(up)).T
    support = result.design.points.cpu()
    held = [column for column in range(len(origin)) if column not in columns]
    visible = ((support - origin).abs() <= 1e-6 * result.space.scale)[:, held].all(1)
    filled = ax.contourf(across.numpy(), up.numpy(), heights, 12, cmap="Blues")
    _finish_contours(
        ax, filled, support[visible][:, columns].numpy(), result.design.weights.cpu()[visible]
    )
    name_axes(ax, result.design, names, "")


def _ternary_contours(ax: "Axes", result: Result) -> None:
    from matplotlib.tri import Triangulation

    points = ternary.mesh_points(result.space)
    mesh = Triangulation(*ternary.place(points.numpy()).T)
    mesh.set_mask(
        ~result.space.contains(points[torch.from_numpy(mesh.triangles).long()].mean(1)).numpy()
    )
    filled = ax.tricontourf(mesh, result.sensitivity(points).cpu().numpy(), 12, cmap="Blues")
    _finish_contours(
        ax, filled, ternary.place(result.design.points.cpu().numpy()), result.design.weights
    )
    ternary.outline(ax, result.space)
