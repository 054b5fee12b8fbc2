"""Polyharmonic splines through values and, where they are known, gradients."""

import itertools

import numpy as np

from ...runtime.tensors import EPSILON, TINY


class Spline:
    """The spline of kernel r^`power` (3 or 5) through `values` at (n, d) `nodes`.

    Rows of the (n, d) `slopes` that are NaN are unknown. scipy's splines take no slopes.
    """

    def __init__(
        self, nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray, power: int
    ) -> None:
        from scipy.linalg import lstsq

        dim, known = nodes.shape[1], ~np.isnan(slopes).any(1)
        self._nodes, self._sloped, self._power = nodes, nodes[known], power
        terms = list(itertools.combinations_with_replacement(range(dim + 1), power // 2))
        self._terms, self._has_slopes = np.array(terms), known
        self._exponents = np.array([np.bincount(term, minlength=dim + 1)[1:] for term in terms])
        rows = np.concatenate([self._basis(nodes), self._basis_slopes(self._sloped)])
        count, tail = len(rows), len(self._exponents)
        system = np.concatenate([rows, np.pad(rows[:, count:].T, ((0, 0), (0, tail)))])
        data = np.concatenate([values, slopes[known].ravel(), np.zeros(tail)])
        self._coefficients = lstsq(system, data, cond=EPSILON, lapack_driver="gelsy")[0]
        # Close nodes leave the system without digits. A small bump at each restores its value.
        apart = np.linalg.norm(nodes[:, None] - nodes, axis=2)
        self._reach = apart[apart > 0].min(initial=1.0)
        self._misses = np.zeros_like(values)
        self._misses = values - self(nodes, apart)

    def __call__(self, points: np.ndarray, distances: np.ndarray | None = None) -> np.ndarray:
        """Return the (q,) values at (q, d) points, given any (q, n) `distances` to the nodes.

        This is `_basis` times the coefficients, without the (q, n, d) offsets.
        """
        if distances is None:
            distances = np.linalg.norm(points[:, None] - self._nodes, axis=2)
        of_nodes, of_slopes, of_monomials = np.split(
            self._coefficients, np.cumsum([len(self._nodes), self._sloped.size])
        )
        squares, of_slopes = np.square(distances), of_slopes.reshape(self._sloped.shape)
        lower = distances if self._power == 3 else distances * squares
        along = points @ of_slopes.T - (self._sloped * of_slopes).sum(1)
        values = (lower * squares) @ of_nodes + self._monomials(points) @ of_monomials
        values -= self._power * np.einsum("qn,qn->q", lower[:, self._has_slopes], along)
        near = np.flatnonzero(distances.min(1) < self._reach)
        values[near] += np.square((1 - squares[near] / self._reach**2).clip(0)) @ self._misses
        return values

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        return np.pad(points, ((0, 0), (1, 0)), constant_values=1)[:, self._terms].prod(2)

    def _basis(self, points: np.ndarray) -> np.ndarray:
        """Return each node's kernel, its derivatives in each sloped node, and the monomials."""
        kernel = np.linalg.norm(points[:, None] - self._nodes, axis=2) ** self._power
        derivatives = -self._gradient(points[:, None] - self._sloped).reshape(len(points), -1)
        return np.concatenate([kernel, derivatives, self._monomials(points)], 1)

    def _gradient(self, offsets: np.ndarray) -> np.ndarray:
        return (
            self._power
            * np.linalg.norm(offsets, axis=2, keepdims=True) ** (self._power - 2)
            * offsets
        )

    def _basis_slopes(self, points: np.ndarray) -> np.ndarray:
        """Return the derivatives of `_basis`, with a row for each coordinate of each point."""
        power, eye, offsets = self._power, np.eye(points.shape[1]), points[:, None] - self._sloped
        radius = np.linalg.norm(offsets, axis=2)[..., None, None]
        outer = offsets[..., None] * offsets[..., None, :] / radius.clip(min=TINY) ** 2
        hessian = power * radius ** (power - 2) * (eye + (power - 2) * outer)
        lowered = (self._exponents - eye[:, None]).clip(min=0)
        blocks = [
            self._gradient(points[:, None] - self._nodes).swapaxes(1, 2),
            -hessian.swapaxes(1, 2).reshape(*points.shape, points.size),
            self._exponents.T * (points[:, None, None] ** lowered).prod(3),
        ]
        return np.concatenate(blocks, 2).reshape(points.size, sum(b.shape[2] for b in blocks))
