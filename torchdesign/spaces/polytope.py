"""Questions about one polytope {u: normals u <= limits}: emptiness, sampling, integration."""

import functools

import numpy as np
import torch
from torch import Tensor

from .quadrature import Chart, Rule, broken_stick, simplex_rule

# A face that no point can leave by more than this, in unit coordinates, is an equality.
_FLAT = 1e-9
# Triangulating a polytope takes too long above this dimension.
_MAX_TRIANGULATED = 6
# Markov chains that run side by side: fewer would spend their time on the overhead of each step.
_CHAINS = 512
# Steps for each dimension after which a chain has forgotten its start, and between its draws.
_BURN_IN, _THINNING = 20, 3


def _minimise(cost: np.ndarray, normals: np.ndarray, limits: np.ndarray) -> np.ndarray | None:
    from scipy.optimize import linprog

    options = {"primal_feasibility_tolerance": _FLAT / 10}
    answer = linprog(cost, normals, limits, bounds=(None, None), options=options)
    return answer.x if answer.status == 0 else None


def is_empty(normals: Tensor, limits: Tensor) -> bool:
    """Say whether no point meets all the inequalities."""
    return _minimise(np.zeros(normals.shape[1]), normals.numpy(), limits.numpy()) is None


class Polytope:
    """A bounded polytope that is not empty, in coordinates on its own affine hull.

    The coordinates also make it roughly round, so that a thin one is sampled as well as any.
    """

    def __init__(self, normals: Tensor, limits: Tensor) -> None:
        rows, bounds = normals.numpy(), limits.numpy()
        found = [_minimise(cost, rows, bounds) for cost in np.concatenate([rows, -rows])]
        extremes = np.stack([point for point in found if point is not None])
        self._centre = extremes.mean(0)
        slack = bounds - rows @ self._centre
        flat = slack <= _FLAT
        _, values, vectors = np.linalg.svd(rows * flat[:, None])
        hull = vectors[(values > _FLAT).sum() :].T
        scaled = rows[~flat] @ hull / slack[~flat, None]
        self._axes = hull @ np.linalg.inv(np.linalg.qr(scaled, mode="r")) if hull.size else hull
        self._rows = rows[~flat] @ self._axes / slack[~flat, None]
        self.dim: int = hull.shape[1]

    def sample(self, count: int, generator: np.random.Generator) -> Tensor:
        """Return (count, d) nearly uniform points, from hit-and-run chains."""
        points = np.zeros((min(count, _CHAINS), self.dim))
        kept: list[np.ndarray] = []
        while len(kept) * len(points) < count:
            for _ in range((_THINNING if kept else _BURN_IN) * self.dim):
                direction = generator.standard_normal(points.shape)
                rate = self._rows @ direction.T / (1 - self._rows @ points.T).clip(min=1e-300)
                points = (
                    points
                    + direction * generator.uniform(1 / rate.min(0), 1 / rate.max(0))[:, None]
                )
            kept.append(points)
        return torch.from_numpy(self._centre + np.concatenate(kept)[:count] @ self._axes.T)

    def chart(self, low: Tensor, scale: Tensor) -> Chart | None:
        """Return a chart over a triangulation, for the points `low` + `scale` u."""
        if not 0 < self.dim <= _MAX_TRIANGULATED:
            return None
        cells = self._cells
        volumes = torch.from_numpy(np.abs(np.linalg.det(cells[:, 1:] - cells[:, :1])))
        corners = low + scale * torch.from_numpy(self._centre + cells @ self._axes.T)

        def place(piece: Tensor, unit: Tensor) -> Rule:
            shares, density = broken_stick(unit)
            return Rule((shares[:, None] @ corners[piece])[:, 0], density * volumes[piece])

        return Chart(len(cells), self.dim, place)

    def rule(self, order: int, most: int) -> Rule | None:
        """Return a Gaussian rule over a triangulation, or `None` if that is too large."""
        if not 0 < self.dim <= _MAX_TRIANGULATED:
            return None
        cells = self._cells
        reference = simplex_rule(order, self.dim + 1, most // len(cells))
        if reference is None:
            return None
        volumes = np.abs(np.linalg.det(cells[:, 1:] - cells[:, :1]))
        nodes = (reference.nodes.numpy() @ cells).reshape(-1, self.dim)
        weights = np.outer(volumes / volumes.sum(), reference.weights.numpy()).ravel()
        return Rule(
            torch.from_numpy(self._centre + nodes @ self._axes.T), torch.from_numpy(weights)
        )

    @functools.cached_property
    def _cells(self) -> np.ndarray:
        """Return the corners (cells, dim + 1, dim) of simplices that tile the polytope."""
        from scipy.spatial import Delaunay, HalfspaceIntersection

        if self.dim == 1:
            return np.array([[[1 / self._rows.min()], [1 / self._rows.max()]]])
        halfspaces = np.column_stack([self._rows, -np.ones(len(self._rows))])
        corners = HalfspaceIntersection(halfspaces, np.zeros(self.dim)).intersections
        corners = corners[np.unique(corners.round(9), axis=0, return_index=True)[1]]
        if len(corners) == self.dim + 1:
            return corners[None]
        # Joggling the input is the only mode in which Qhull's simplices never overlap.
        return corners[Delaunay(corners, qhull_options="QJ").simplices]
