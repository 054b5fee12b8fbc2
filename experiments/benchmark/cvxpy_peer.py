"""E-optimal designs from cvxpy: on a whole grid, and on a working set that grows from one."""

import contextlib
import functools
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .scoring import Features, smallest_eigenvalue

# A working set has stopped growing once no point of its grid is this far above the optimum.
_SETTLED = 1e-8
_MAX_ROUNDS = 40


class Region(NamedTuple):
    """The cube of this `radius` around `centre`, or the ball inside it."""

    centre: tuple[float, ...]
    radius: float
    is_round: bool = False

    def grid(self, levels: int, pulled: bool = False) -> np.ndarray:
        """Return an equispaced grid. Points outside a ball are dropped, or `pulled` onto it."""
        axes = np.meshgrid(*[np.linspace(-1, 1, levels)] * len(self.centre), indexing="ij")
        points = np.stack(axes, -1).reshape(-1, len(self.centre))
        if self.is_round:
            lengths = np.linalg.norm(points, axis=1, keepdims=True)
            points = points / lengths.clip(min=1) if pulled else points[lengths[:, 0] <= 1 + 1e-12]
        return np.array(self.centre) + self.radius * points


class Solver(NamedTuple):
    """One of cvxpy's conic solvers, with the accuracy that it is asked for."""

    name: str
    accuracy: float

    def options(self, limit: float) -> dict[str, object]:
        """Return the arguments of `solve`, for at most `limit` seconds."""
        if self.name == "SCS":
            return {"solver": "SCS", "eps": self.accuracy, "time_limit_secs": limit}
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), self.accuracy)
        return {"solver": "CLARABEL", "time_limit": limit, "max_threads": 1, **tolerances}

    def __str__(self) -> str:
        return f"{self.name} at {self.accuracy:.0e}".replace("e-0", "e-")


class Run(NamedTuple):
    """The `seconds` after which a design of this `value` was at hand."""

    seconds: float
    value: float


def _solved(rows: np.ndarray, solver: Solver, limit: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the E-optimal weights for a model matrix, and the dual matrix."""
    import cvxpy as cp
    from scipy.sparse import csc_array, hstack

    size = rows.shape[1]
    blocks = [
        csc_array((part[:, :, None] * part[:, None]).reshape(len(part), -1).T)
        for part in np.array_split(rows, 1 + len(rows) // 4096)
    ]
    weights, level = cp.Variable(len(rows), nonneg=True), cp.Variable()
    floor = cp.reshape(hstack(blocks) @ weights, (size, size), order="C") >> level * np.eye(size)
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        cp.Problem(cp.Maximize(level), [floor, cp.sum(weights) == 1]).solve(**solver.options(limit))
    is_usable = weights.value is not None and weights.value.max() > 0
    return (weights.value, floor.dual_value) if is_usable else None


def on_grid(
    features: Features, region: Region, levels: int, solver: Solver, limit: float
) -> Iterator[Run]:
    """Solve once, on all points of the grid."""
    start, points = time.perf_counter(), region.grid(levels)
    found = _solved(features(points), solver, limit) if len(points) else None
    seconds = time.perf_counter() - start
    yield Run(seconds, 0.0 if found is None else smallest_eigenvalue(features, points, found[0]))


def on_working_set(
    features: Features, region: Region, levels: int, solver: Solver, limit: float
) -> Iterator[Run]:
    """Solve on a few points, add those of the grid that the dual wants most, and repeat."""
    start, points = time.perf_counter(), region.grid(levels, pulled=True)
    rows = features(points)
    batch = min(rows.shape[1] * (rows.shape[1] + 1) // 2, len(rows))
    chosen = np.random.default_rng(0).permutation(len(rows))[: 2 * batch]
    score = functools.partial(smallest_eigenvalue, features)
    for _ in range(_MAX_ROUNDS):
        left = limit - (time.perf_counter() - start)
        if left <= 0 or (found := _solved(rows[chosen], solver, left)) is None:
            return
        yield Run(time.perf_counter() - start, score(points[chosen], found[0]))
        wish = (rows @ found[1] * rows).sum(1)
        floor, wish[chosen] = wish[chosen].max() * (1 + _SETTLED), -np.inf
        new = np.argpartition(-wish, batch - 1)[:batch]
        if not (wish[new] > floor).any():
            return
        chosen = np.concatenate([chosen, new[wish[new] > floor]])
