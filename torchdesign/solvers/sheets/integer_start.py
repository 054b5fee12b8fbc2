"""From weights to whole runs that meet the limits, by integer programming."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from ..limits.feasibility import MET
from ..limits.loads import Loads

# Nodes that the integer programme may visit. Its answer is only a start.
_NODES = 500
# It first has only the points of least regret, since its time grows quickly with their number.
_FIRST_POINTS = 400
# The best counts are sought on up to so many points, with so many tangents for each.
_FEW_POINTS, _TANGENTS = 8, 4


def whole_runs(
    points: Tensor,
    wanted: Tensor,
    room: Tensor,
    regret: Tensor,
    loads: Loads,
    slack: Tensor,
    most: int | None,
) -> Particles | None:
    """Return counts near the `wanted` ones, on at `most` so many points, that meet all rows.

    Each point has `room` for so many runs, and a run there costs its `regret`. Each row may be
    missed by its `slack`.
    """
    order = torch.where(wanted > 0, -wanted, regret).argsort(stable=True)
    few = max(_FIRST_POINTS, int((room[order].cumsum(0) < 2 * wanted.sum()).sum()))
    for count in sorted({min(few, len(order)), len(order)}):
        rows = order[:count]
        table, near, space, cost = (
            t[rows].cpu().numpy() for t in (loads(points), wanted, room, regret)
        )
        # The points that are left out hand their share of the runs to the others.
        near, is_equality = near * float(wanted.sum()) / near.sum(), loads.is_equality.cpu().numpy()
        counts = _programme(table, near, space, cost, is_equality, slack.cpu().numpy(), most)
        if counts is not None:
            found = torch.from_numpy(counts).to(wanted)
            return Particles(points[rows], found).keep(found > 0.5)
    return None


def best_counts(
    problem: Problem, weights: Particles, loads: Loads, runs: int
) -> Iterator[Particles]:
    """Yield whole runs on the few points of some `weights` that meet all rows, the best among them.

    What is left of a budget may be usable only by trading several runs at once, which no exchange
    does. Each programme maximises the least of the criterion's tangents at the answers so far.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    (points, shares), objective = weights, problem.objective
    if len(points) > _FEW_POINTS:
        return
    features, level = problem.features(points), problem.score(weights)
    table = loads(points).cpu().numpy().T * _scale(runs)
    reach = MET / 2 * runs * _scale(runs)
    low = np.where(loads.is_equality.cpu().numpy(), -reach, -np.inf)
    # The variables are the counts, and then the information that they give.
    is_count, seen = np.r_[np.ones(len(points)), 0], list[list[float]]()
    rows = [
        LinearConstraint(np.c_[table, np.zeros(len(table))], low, reach),
        LinearConstraint(is_count, runs, runs),
    ]
    while len(seen) < _TANGENTS * len(points) and level > -np.inf and not clock.should_stop():
        tangent = objective.expand(
            problem.matrix(features, shares.lerp(weights.weights, 0.01)), 1e-3
        )
        heights = problem.sensitivity(features, tangent.gradient) * (tangent.ceiling - level).exp()
        rows.append(
            LinearConstraint(np.r_[heights.nan_to_num(1e6).clamp_max(1e6).cpu().numpy(), -1], 0)
        )
        answer = milp(
            is_count - 1,
            integrality=is_count,
            bounds=Bounds(0),
            constraints=rows,
            options={"node_limit": _NODES, "presolve": False},
        )
        if answer.x is None or (counts := answer.x[:-1].round().tolist()) in seen:
            return
        seen.append(counts)
        shares = shares.new_tensor(counts) / runs
        yield Particles(points, shares).keep(shares > 0)


def _scale(runs: int) -> float:
    """A programme forgives a millionth, which this factor on the loads makes less than rounding."""
    return 1e4 / runs**0.5


def _programme(
    table: np.ndarray,
    wanted: np.ndarray,
    room: np.ndarray,
    regret: np.ndarray,
    is_equality: np.ndarray,
    slack: np.ndarray,
    most: int | None,
) -> np.ndarray | None:
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import bmat, csr_array, eye

    size, runs = len(wanted), round(float(wanted.sum()))
    reach = (slack + MET / 2) * runs
    scale, zeros, ones, same = _scale(runs), np.zeros(size), np.ones(size), eye(size)
    # The variables are the counts, their shortfalls, and whether each point is used.
    rows = [
        [csr_array(table.T) * scale, None, None],
        [ones[None], None, None],
        [same, same, None],
        [same, None, -runs * same],
        [None, None, ones[None]],
    ]
    answer = milp(
        np.r_[regret, ones, zeros],
        integrality=np.r_[ones, zeros, zeros if most is None else ones],
        bounds=Bounds(0, np.r_[room.clip(0, runs), zeros + np.inf, ones]),
        constraints=LinearConstraint(
            bmat(rows),
            np.r_[np.where(is_equality, -reach, -np.inf) * scale, runs, wanted, zeros - np.inf, 0],
            np.r_[reach * scale, runs, zeros + np.inf, zeros, most or np.inf],
        ),
        options={
            "node_limit": _NODES,
            "presolve": False,
            "mip_rel_gap": 0.2,
            "time_limit": min(max(clock.time_left(), 0.3), 1e6),
        },
    )
    return None if answer.x is None else answer.x[:size].round()
