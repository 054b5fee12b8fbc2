"""Matrices known to within a radius in each entry, and bounds on their singular values."""

from typing import NamedTuple

import numpy as np

from ...runtime.tensors import EPSILON
from .arithmetic import Interval


def rounding(terms: int) -> float:
    """Return a bound on the relative error of a sum of so many products, in any order."""
    return (terms + 8) * EPSILON


class Ball(NamedTuple):
    """Every array within `radius` of `middle`."""

    middle: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, ends: Interval) -> "Ball":
        """Return the ball around intervals, in double precision."""
        middle = ((ends[0] + ends[1]) / 2).astype(np.float64, copy=False)
        radius = np.maximum(ends[1] - middle, middle - ends[0]) * (1 + 2 * EPSILON)
        return cls(middle, radius.astype(np.float64, copy=False))

    @classmethod
    def near(cls, values: np.ndarray, error: float = 0.0) -> "Ball":
        """Return `values` with a relative `error`."""
        return cls(values, error * np.abs(values))

    @property
    def size(self) -> np.ndarray:
        """The greatest absolute value of each entry."""
        return np.abs(self.middle) + self.radius

    @property
    def transposed(self) -> "Ball":
        """The last two axes swapped."""
        return Ball(self.middle.mT, self.radius.mT)

    def after(self, matrix: np.ndarray) -> "Ball":
        """Return `matrix` @ self, for an exact matrix."""
        error = rounding(matrix.shape[-1])
        spread = np.abs(self.middle)
        spread *= error
        spread += self.radius
        return Ball(matrix @ self.middle, (1 + error) * np.abs(matrix) @ spread)

    def times(self, other: "Ball") -> "Ball":
        """Return self @ `other`."""
        middle, radius = other.after(self.middle)
        return Ball(
            middle, radius + (1 + rounding(other.middle.shape[-2])) * self.radius @ other.size
        )


def _norm(matrices: np.ndarray) -> np.ndarray:
    """Return an upper bound on the spectral norm, with no square that could underflow."""
    largest = np.abs(matrices).max((-2, -1), keepdims=True, initial=1e-300)
    error = rounding(matrices.shape[-1] * matrices.shape[-2])
    return (1 + error) * np.linalg.norm(matrices / largest, axis=(-2, -1)) * largest[..., 0, 0]


def defect(gram: Ball) -> np.ndarray:
    """Return a bound on the distance of (k, m, m) matrices from the identity."""
    return _norm(np.abs(gram.middle - np.eye(gram.middle.shape[-1])) + gram.radius)


def singular_values(matrices: Ball) -> Interval:
    """Return (2, k, s) bounds, by Weyl's inequality from a decomposition that is checked."""
    left, values, right = np.linalg.svd(matrices.middle, full_matrices=False)
    product = Ball.near(values[..., None] * right, EPSILON).after(left)
    error = _norm(np.abs(matrices.middle - product.middle) + product.radius + matrices.radius)
    skew = defect(Ball.near(left).after(left.mT)) + defect(Ball.near(right.mT).after(right))
    slack = error[:, None] + (2 * skew[:, None] + 4 * EPSILON) * values
    return np.array([np.maximum(values - slack, 0), values + slack])


def log_volume(matrices: Ball) -> Interval:
    """Return (2, k) bounds on the sum of log singular values, however the columns are scaled."""
    triangle = np.linalg.qr(matrices.middle, mode="r")
    inverse = np.triu(np.linalg.inv(triangle))
    even = matrices.transposed.after(inverse.mT)
    return np.log(singular_values(even)).sum(-1) - np.log(np.abs(inverse.diagonal(0, -2, -1))).sum(
        -1
    )
