"""The triangle in which mixtures of three components are drawn."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..runtime.tensors import distinct
from ..spaces.base import Space
from ..spaces.quadrature import cartesian
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRIANGLE = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])


def fits(space: Space) -> bool:
    """Say whether the space is a mixture of three components."""
    if space.dim != 3 or space.discrete.any() or (space.low < 0).any():
        return False
    totals = space.sample(16).sum(1)
    return bool(totals.std() < 1e-9 * totals.mean())


def place(points: np.ndarray) -> np.ndarray:
    """Return the (n, 2) positions of (n, 3) mixtures."""
    return points / points.sum(1, keepdims=True) @ _TRIANGLE


def mesh_points(space: Space) -> Tensor:
    """Return points that fill a region of three components, boundary and corners included."""
    shares = torch.from_numpy(np.linspace(-0.3, 1.3, 22))[:, None]
    return distinct(space.project(space.in_bounding_box(cartesian([shares] * 3))))[0]


def outline(ax: "Axes", space: Space) -> None:
    """Draw the triangle, the region in it, and the names at its corners."""
    from scipy.spatial import ConvexHull

    ax.plot(*_TRIANGLE[[0, 1, 2, 0]].T, color="grey", linewidth=1)
    if space.convex:
        region = place(mesh_points(space).numpy())
        ax.fill(
            *region[ConvexHull(region, qhull_options="QJ").vertices].T,
            fill=False,
            edgecolor="black",
        )
    for name, corner, offset in zip(
        space.names, _TRIANGLE, [(0, -16), (0, -16), (0, 10)], strict=True
    ):
        ax.annotate(
            name, corner, xytext=offset, textcoords="offset points", ha="center", **canvas.LITERAL
        )
    ax.set(aspect="equal", xlim=(-0.1, 1.1), ylim=(-0.1, 0.97))
    ax.set_axis_off()
