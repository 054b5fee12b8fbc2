"""The direction subproblem as a semidefinite programme, solved through cvxpylayers."""

import contextlib
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import SolverError
from ..tensors import CPU, TINY
from .direction import Subproblem

# At its default accuracy SCS leaves gaps near 1e-4. A step with a safeguard can do with less
# than the paper's form, and gets the tight settings only if the loose ones fail the check.
_LOOSE, _TIGHT = {"eps": 1e-6, "max_iters": 500}, {"eps": 1e-9, "max_iters": 10_000}
# An answer passes if it is feasible to this, and its gap is below this share of the data's size
# (or a tenth of the objective, for a step with a safeguard).
_ACCEPTED = 1e-4
# Sizes are rounded up to these multiples, since building a layer takes seconds.
_PIECE_STRIDE, _PARTICLE_STRIDE = 4, 50


class LayerSolver:
    """Passes `options` to the cone solver, and checks each answer itself.

    No back end solves these problems on a GPU, so the data go to the CPU and the answer back.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        self._is_scs = str(options.get("solve_method", "SCS")).upper() == "SCS"

    def pieces(self, wanted: int) -> int:
        """Return how many pieces to hand over when at least `wanted` matter."""
        return _round_up(wanted, _PIECE_STRIDE)

    def __call__(self, problem: Subproblem, start: Tensor) -> Tensor:
        data, size = _cone_data(problem)
        if self._is_scs and problem.rate:
            with contextlib.suppress(SolverError):
                return self._solve(problem, start, data, size, _LOOSE)
        return self._solve(problem, start, data, size, _TIGHT if self._is_scs else {})

    def _solve(
        self,
        problem: Subproblem,
        start: Tensor,
        data: list[Tensor],
        size: float,
        defaults: dict[str, float],
    ) -> Tensor:
        layer = _layer(len(start), start.ndim == 2, *data[-2].shape, data[-1].shape[1])
        try:
            with warnings.catch_warnings(), CPU:
                # The solver's own verdict is not needed: the checks below are stricter.
                warnings.simplefilter("ignore")
                (answer,) = layer(*data, solver_args=defaults | self._options)
        except Exception as error:
            raise SolverError(f"cvxpylayers failed on the direction subproblem: {error}") from error
        answer = answer.detach().to(start)
        if not answer.isfinite().all():
            raise SolverError("cvxpylayers returned NaN for the direction subproblem")
        dual = problem.field.project(answer)
        velocity = problem.velocity(dual)
        value, gap = problem.bounds(dual, velocity, problem.gradient(velocity))
        infeasible = float((dual - answer).abs().max())
        if infeasible > 10 * _ACCEPTED or gap > max(
            _ACCEPTED * size, 0.1 * float(value) * bool(problem.rate)
        ):
            raise SolverError(
                f"cvxpylayers gave a wrong direction (infeasible by {infeasible:.1e}, relative gap "
                f"{float(gap) / size:.1e}): tighten solver_options, or use solver='torch'"
            )
        return dual


def _round_up(count: int, stride: int) -> int:
    return -(-max(count, 1) // stride) * stride


def _cone_data(problem: Subproblem) -> tuple[list[Tensor], float]:
    """Return the layer's parameters, scaled to norm 1, and the objective's size before that."""
    fields = problem.field.matrix().to(CPU)
    normals, limits = (tensor.to(CPU) for tensor in problem.faces())
    # No entry of S exceeds 1, so a face beyond this reach can never bind.
    near = (limits <= (normals @ fields).norm(dim=-1)) & normals.any(-1)
    count, size = len(fields), fields.shape[-1]
    norm = max(float(torch.linalg.matrix_norm(fields.flatten(0, 1), 2)), TINY)
    edge = near.any(1)
    inner = fields[~edge].flatten(0, 1) / norm
    inner = torch.linalg.qr(pad(inner, (0, 0, 0, size)), mode="r").R

    width = min(max(int(near.sum(1).max()), fields.shape[1]), near.shape[1])
    order = near[edge].long().argsort(dim=1, descending=True, stable=True)[:, :width]
    used = near[edge].gather(1, order)
    normals = normals[edge].take_along_dim(order[..., None], 1) * used[..., None]
    limits = torch.where(used, limits[edge].gather(1, order) / norm, 1.0)
    extra = _round_up(len(order), _PARTICLE_STRIDE) - len(order)
    data = [
        (problem.cost.diagonal() if problem.cost.ndim == 2 else problem.cost).to(CPU)
        * count
        / norm**2,
        inner,
        pad(fields[edge] / norm, (0, 0, 0, 0, 0, extra)).flatten(0, 1),
        pad(limits, (0, 0, 0, extra), value=1.0),
        pad(normals, (0, 0, 0, 0, 0, extra)).transpose(0, 1).flatten(0, 1),
    ]
    return data, norm**2 / count


@functools.lru_cache(maxsize=32)
def _layer(pieces: int, spectral: bool, count: int, width: int, dim: int) -> Any:
    """Build the layer for one shape. It lives outside any module, as layers cannot be copied.

    The squared projection onto a polyhedron is a minimum over nonnegative multipliers of its
    normals, which puts the tangent cones inside the programme.
    """
    import cvxpy as cp
    import numpy as np
    from cvxpylayers.torch import CvxpyLayer

    if spectral:
        dual = cp.Variable((pieces, pieces), symmetric=True)
        entries, diagonal, cone = dual[np.triu_indices(pieces)], cp.diag(dual), dual >> 0
    else:
        dual = cp.Variable(pieces)
        entries, diagonal, cone = dual, dual, dual >= 0
    multipliers = cp.Variable((count, width))
    cost, inner = cp.Parameter(pieces), cp.Parameter((entries.size, entries.size))
    outer = cp.Parameter((count * dim, entries.size))
    limits, normals = cp.Parameter((count, width)), cp.Parameter((width * count, dim))
    pushed = sum(
        cp.multiply(
            normals[j * count : (j + 1) * count], multipliers[:, j : j + 1] @ np.ones((1, dim))
        )
        for j in range(width)
    )
    velocity = cp.hstack([inner @ entries, outer @ entries - cp.vec(pushed, order="C")])
    objective = (
        cost @ diagonal + cp.sum_squares(velocity) / 2 + cp.sum(cp.multiply(limits, multipliers))
    )
    problem = cp.Problem(cp.Minimize(objective), [cone, cp.sum(diagonal) == 1, multipliers >= 0])
    with warnings.catch_warnings(), CPU:
        warnings.simplefilter("ignore")
        return CvxpyLayer(problem, [cost, inner, outer, limits, normals], [dual])
