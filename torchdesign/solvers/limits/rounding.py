"""From weights to whole runs that meet the limits: by integer programming, or by moving them."""

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.tensors import TINY, row_gradient
from ...spaces.base import Space
from ..sheets.point_exchange import Board
from .feasibility import MET
from .loads import Loads

# Nodes that the integer programme may visit.
_NODES = 500
# Steps toward the limits. A load that changes this much over a step this short has jumped.
_PUSHES, _JUMP, _PROBE = 150, 1e-4, 1e-8


def whole_runs(
    board: Board, wanted: Tensor, regret: Tensor, loads: Loads, slack: Tensor, most: float
) -> Particles | None:
    """Return counts near the `wanted` ones, on at `most` so many points, that meet all rows.

    A run at each candidate costs its `regret`, and each row may be missed by its `slack`.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import bmat, csr_array, eye

    size, runs = len(wanted), round(float(wanted.sum()))
    reach = (slack.cpu().numpy() + MET / 2) * runs
    lows = np.where(loads.is_equality.cpu().numpy(), -reach, -np.inf)
    room = (
        np.full(size, runs)
        if board.capacity is None
        else board.capacity.clamp(0, runs).cpu().numpy()
    )
    # The variables are the counts, their shortfalls, and whether each point is used.
    table, ones, same = (
        csr_array(loads(board.points).cpu().numpy().T),
        np.ones((1, size)),
        eye(size),
    )
    # The programme forgives a millionth, which this scale makes far less than rounding here.
    scale, nothing = 1e4 / runs**0.5, np.zeros(size)
    rows = [
        [table * scale, None, None],
        [ones, None, None],
        [same, same, None],
        [same, None, -runs * same],
        [None, None, ones],
    ]
    answer = milp(
        np.r_[regret.cpu().numpy(), ones[0], nothing],
        integrality=np.r_[ones[0], nothing, nothing + (most < size)],
        bounds=Bounds(0, np.r_[room, nothing + np.inf, ones[0]]),
        constraints=LinearConstraint(
            bmat(rows),
            np.r_[lows * scale, runs, wanted.cpu().numpy(), nothing - np.inf, 0],
            np.r_[reach * scale, runs, nothing + np.inf, nothing, most],
        ),
        options={
            "node_limit": _NODES,
            "presolve": False,
            "mip_rel_gap": 0.2,
            "time_limit": min(max(clock.time_left(), 1), 1e6),
        },
    )
    if answer.x is None:
        return None
    counts = torch.from_numpy(answer.x[:size].round()).to(wanted)
    return Particles(board.points, counts).keep(counts > 0.5)


def movable_rows(loads: Loads, space: Space, points: Tensor) -> Tensor:
    """Say which rows change when some of these points move a little."""
    step = _PROBE**0.5 * space.inward(points)
    change = loads(space.slide_within(points, step)) - loads(points)
    return ((change.abs() > 0) & (change.abs() < 100 * _PROBE**0.5)).any(0)


def pushed(design: Particles, loads: Loads, space: Space) -> Particles:
    """Move the points down the gradient of the squared excess, until the rows are met."""
    (points, weights), scale = design, space.scale.to(design.points)
    for _ in range(_PUSHES):
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            own = loads(leaf)
            means = (weights @ own).detach()
            misses = means.where(loads.is_equality, (means + MET / 10).clamp_min(0))
            if loads.excess(means).clamp_min(0).sum() <= MET / 100:
                break
            slopes = row_gradient(own @ misses, leaf)
        way = space.tangent(points, -slopes * scale.square())
        length = (way / scale).norm(dim=1, keepdim=True).clamp_min(TINY)
        probes = loads(space.slide_within(points, _PROBE * way / length))
        way = way * ((probes - own.detach()).abs() < _JUMP).all(1, keepdim=True)
        if not (fall := -weights @ (way * slopes).sum(1)) > 0:
            break
        points = space.slide_within(points, way * (misses @ misses / fall))
    return Particles(points, weights)
