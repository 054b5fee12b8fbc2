"""A criterion's value, and its supporting matrices, in interval arithmetic."""

import contextlib
import math

import numpy as np
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.protocol import Objective
from .values import Part, combined, leaves
from .vectors import Vectors, squares_at_points


class Enclosure:
    """One `objective` for the designs of a `problem`. Values leave out a constant factor.

    Raises `UntraceableError` if it cannot be put in intervals.
    """

    def __init__(self, problem: Problem, objective: Objective) -> None:
        self._problem, self._objective, found = problem, objective, list(leaves(objective))
        with np.errstate(all="ignore"):
            self.vectors = Vectors(objective.bases)
        pairs = zip(found, self.vectors.coordinates, strict=True)
        self._parts = [Part(leaf, coordinates) for leaf, coordinates in pairs]

    def log_value(self, design: Particles) -> float:
        """Return a lower bound on a design's log information."""
        design = design._replace(weights=design.weights / math.fsum(design.weights.tolist()))
        points, weights = self._problem.all_runs(design)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            balls, shares = self.vectors.with_prior(points, weights.cpu().numpy())
            pairs = zip(self._parts, balls, strict=True)
            levels = (part.log_value(ball, shares) for part, ball in pairs)
            level = float(combined(self._objective, levels, False)[0])
            return level if level > -math.inf else -math.inf
        return -math.inf

    def roots(self, gradient: Tensor) -> list[np.ndarray]:
        """Return factors L for the coded vectors. The proof is about L L^T, not about H."""
        roots = []
        for block, part in zip(self._blocks(gradient), self._parts, strict=True):
            values, frame = np.linalg.eigh(block)
            roots.append(part.whitener @ (frame * np.sqrt(values.clip(0))[:, None]))
        return roots

    def log_polar(self, roots: list[np.ndarray], matrix: Tensor) -> float:
        """Bound log(trace(H M) / phi(M)) from below over all M, for an H taken at `matrix`."""
        with contextlib.suppress(np.linalg.LinAlgError):
            polars = map(Part.log_polar, self._parts, roots, self._blocks(matrix))
            polar = float(combined(self._objective, polars, True)[0])
            return polar if polar > -math.inf else -math.inf
        return -math.inf

    def old_trace(self, roots: list[np.ndarray]) -> float:
        """Return an upper bound on the part of trace(H M) from the prior and the existing runs."""
        if self._problem.base is None:
            return 0.0
        points, weights = self._problem.old_runs()
        balls, shares = self.vectors.with_prior(points, weights.cpu().numpy())
        return math.fsum(squares_at_points(balls, roots) * shares)

    def _blocks(self, tensor: Tensor) -> list[np.ndarray]:
        """Split (k, m, m) blocks among the bases."""
        bases = self.vectors.bases
        blocks = tensor.cpu().split([basis.count for basis in bases])
        return [
            block[:, : b.size, : b.size].numpy() for block, b in zip(blocks, bases, strict=True)
        ]
