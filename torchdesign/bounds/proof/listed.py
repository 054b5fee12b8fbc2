"""A proof on a finite space, where designs may have to meet limits or keep below caps.

For such a design, trace(H M) is at most itself plus what each limit has to spare, times its price.
That sum is a mean over the design's points, and so at most the highest such mean on the space.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime import clock
from ...runtime.tensors import CHUNK
from .enclosure import Enclosure
from .proof import Proof
from .vectors import squares_at_points

# Loads are taken as they compute, and a design may miss a limit by rounding. This covers both, and
# the sums here, relative to the size of their terms.
_ROUNDING = 2e-10


class Caps(NamedTuple):
    """Each of (c, d) `points` has `room` for so many of all the `runs`."""

    points: Tensor
    room: Tensor
    runs: int

    def highest_mean(self, values: np.ndarray) -> float:
        """Return the highest mean of (c,) values that the runs can have."""
        order = np.argsort(-values)
        filled = self.room.cpu().numpy()[order].cumsum().clip(max=self.runs)
        counts = np.diff(filled, prepend=0)
        return math.fsum(counts[counts > 0] * values[order][counts > 0]) / self.runs


def listed_proof(
    problem: Problem, points: Tensor, gradient: Tensor, matrix: Tensor, caps: Caps | None
) -> Proof:
    """Prove the bound of an H that was taken at `matrix`, given all the `points` of the space."""
    parts = problem.objective.lagrangian(matrix, gradient)
    main, (own_matrix, own_gradient) = Enclosure(problem, parts.main), parts.blocks[0]
    with np.errstate(all="ignore"):
        roots = main.roots(own_gradient)
        values = _traces(problem, main, roots, points)
        sizes = values.copy()
        for (floor, best, at_least), block in zip(parts.floors, parts.blocks[1:], strict=True):
            enclosure = Enclosure(problem, floor.objective)
            own = enclosure.roots(block[1])
            # A design that keeps the floor is that efficient against `best`, too.
            needed = at_least * math.exp(
                enclosure.log_polar(own, block[0]) + enclosure.log_value(best)
            )
            traces = _traces(problem, enclosure, own, points)
            values, sizes = values + traces - needed, sizes + traces + needed
        if parts.loads is not None and parts.prices is not None and len(parts.prices):
            chunks = points.split(max(1, CHUNK // len(parts.prices)))
            values -= torch.cat([parts.loads(own) @ parts.prices for own in chunks]).cpu().numpy()
            sizes += float(parts.prices.abs().sum())
        values = np.nan_to_num(values + _ROUNDING * sizes, nan=np.inf, posinf=np.inf)
        highest = values.max() if caps is None else caps.highest_mean(values)
        upper = float(np.log(highest)) - main.log_polar(roots, own_matrix)
    return Proof(main, upper if -math.inf < upper < math.inf else math.inf)


def _traces(
    problem: Problem, enclosure: Enclosure, roots: list[np.ndarray], points: Tensor
) -> np.ndarray:
    """Return upper bounds on trace(H M), for the designs that have just one of these units."""
    unit, found = problem.unit, []
    for some in points.split(max(1, CHUNK // 32 // problem.width)):
        clock.checkpoint()
        amounts = unit.amounts(some).cpu().numpy()
        squares = squares_at_points(enclosure.vectors.at(unit.runs(some).flatten(0, 1)), roots)
        found.append((squares.reshape(amounts.shape) * amounts).sum(1))
    return enclosure.old_trace(roots) + problem.share * np.concatenate(found)
