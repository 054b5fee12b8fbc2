"""The direction subproblem as a semidefinite programme, solved through cvxpylayers."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import SolverError
from ..runtime.tensors import CPU, TINY
from ..runtime.thread_warnings import silenced
from .direction import Subproblem

# At its default accuracy SCS leaves gaps near 1e-4. A step with a safeguard can do with less
# than the paper's form, and gets the tight settings only if the loose ones fail the check.
_LOOSE, _TIGHT = {"eps": 1e-6, "max_iters": 500}, {"eps": 1e-9, "max_iters": 10_000}
# An answer passes if it is feasible to this, and its gap is below this share of the data's size
# (or a tenth of the objective, for a step with a safeguard).
_ACCEPTED = 1e-4
# Sizes are rounded up to these multiples, since building a layer takes seconds.
_PIECE_STRIDE, _PARTICLE_STRIDE = 4, 50
# Newton's steps before the whole programme is solved, and the share of a blocked velocity that they
# still count, since its face may let go.
_NEWTON_STEPS, _DAMPING = 12, 0.1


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
        fields = problem.field.matrix()
        rows, tight = fields.flatten(0, 1), _TIGHT if self._is_scs else {}
        size = max(float(torch.linalg.eigvalsh(rows.T @ rows)[-1]), TINY) / len(fields)
        if problem.rate:
            with contextlib.suppress(SolverError):
                return self._by_active_faces(problem, fields, start, size)
        data = _cone_data(problem, fields.to(CPU), size)
        layer = _layer(len(start), start.ndim == 2, *data[-2].shape, data[-1].shape[1])
        if self._is_scs and problem.rate:
            with contextlib.suppress(SolverError):
                return _checked(problem, self._solve(layer, data, _LOOSE).to(start), size)
        return _checked(problem, self._solve(layer, data, tight).to(start), size)

    def _by_active_faces(
        self, problem: Subproblem, fields: Tensor, dual: Tensor, size: float
    ) -> Tensor:
        """Take Newton steps: with the faces that bind held fixed, the programme is far smaller."""
        layer = _layer(len(dual), dual.ndim == 2, 0, 0, 0)
        for _ in range(_NEWTON_STEPS):
            data = _local_data(problem, fields, dual, size)
            answer = self._solve(layer, data, _LOOSE if self._is_scs else {}).to(dual)
            ahead = problem.field.project(answer)
            trials = [dual.lerp(ahead, 0.5**power) for power in range(5)]
            dual = min(trials, key=lambda trial: float(_bounds(problem, trial)[0]))
            with contextlib.suppress(SolverError):
                return _checked(problem, dual + answer - ahead, size)
        raise SolverError("the faces that bind did not settle")

    def _solve(self, layer: Any, data: list[Tensor], defaults: dict[str, float]) -> Tensor:
        try:
            # The solver's own verdict is not needed: our checks are stricter.
            with silenced(Warning), CPU:
                (answer,) = layer(*data, solver_args=defaults | self._options)
        except Exception as error:
            raise SolverError(f"cvxpylayers failed on the direction subproblem: {error}") from error
        if not answer.isfinite().all():
            raise SolverError("cvxpylayers returned NaN for the direction subproblem")
        return answer.detach()


def _bounds(problem: Subproblem, dual: Tensor) -> tuple[Tensor, Tensor]:
    velocity = problem.velocity(dual)
    return problem.bounds(dual, velocity, problem.gradient(velocity))


def _checked(problem: Subproblem, answer: Tensor, size: float) -> Tensor:
    """Return the feasible S nearest to an answer, unless that is no solution."""
    dual = problem.field.project(answer)
    value, gap = _bounds(problem, dual)
    infeasible = float((dual - answer).abs().max())
    allowed = max(_ACCEPTED * size, 0.1 * float(value) * bool(problem.rate))
    if infeasible > 10 * _ACCEPTED or gap > allowed:
        raise SolverError(
            f"cvxpylayers gave a wrong direction (infeasible by {infeasible:.1e}, relative gap "
            f"{float(gap) / size:.1e}): tighten solver_options, or use solver='torch'"
        )
    return dual


def _local_data(problem: Subproblem, fields: Tensor, dual: Tensor, size: float) -> list[Tensor]:
    """Return the linear and quadratic parts of the objective's expansion around `dual`."""
    velocity, (normals, limits) = problem.velocity(dual), problem.faces()
    pushed = (normals @ velocity[..., None])[..., 0]
    binding = normals * (pushed >= limits - 1e-9 * velocity.abs().max())[..., None]
    free = fields - (1 - _DAMPING) * torch.linalg.pinv(binding) @ binding @ fields
    rows = free.flatten(0, 1) / (len(fields) * size) ** 0.5
    root = torch.linalg.qr(pad(rows, (0, 0, 0, rows.shape[1])), mode="r").R
    slopes = problem.gradient(velocity) / size
    if dual.ndim == 2:
        upper = tuple(torch.triu_indices(*dual.shape, device=dual.device))
        dual, slopes = dual[upper], (slopes + slopes.triu(1))[upper]
    return [(slopes - root.T @ (root @ dual)).to(CPU), root.to(CPU)]


def _round_up(count: int, stride: int) -> int:
    return -(-max(count, 1) // stride) * stride


def _cone_data(problem: Subproblem, fields: Tensor, curvature: float) -> list[Tensor]:
    """Return the whole programme's parameters, scaled to a `curvature` of 1."""
    normals, limits = (tensor.to(CPU) for tensor in problem.faces())
    # No entry of S exceeds 1, so a face beyond this reach can never bind.
    near = (limits <= (normals @ fields).norm(dim=-1)) & normals.any(-1)
    count, size = len(fields), fields.shape[-1]
    norm = (curvature * count) ** 0.5
    edge = near.any(1)
    inner = fields[~edge].flatten(0, 1) / norm
    inner = torch.linalg.qr(pad(inner, (0, 0, 0, size)), mode="r").R

    width = min(max(int(near.sum(1).max()), fields.shape[1]), near.shape[1])
    order = near[edge].long().argsort(dim=1, descending=True, stable=True)[:, :width]
    used = near[edge].gather(1, order)
    normals = normals[edge].take_along_dim(order[..., None], 1) * used[..., None]
    limits = torch.where(used, limits[edge].gather(1, order) / norm, 1.0)
    extra = _round_up(len(order), _PARTICLE_STRIDE) - len(order)
    return [
        (problem.cost.diagonal() if problem.cost.ndim == 2 else problem.cost).to(CPU)
        * count
        / norm**2,
        inner,
        pad(fields[edge] / norm, (0, 0, 0, 0, 0, extra)).flatten(0, 1),
        pad(limits, (0, 0, 0, extra), value=1.0),
        pad(normals, (0, 0, 0, 0, 0, extra)).transpose(0, 1).flatten(0, 1),
    ]


@functools.lru_cache(maxsize=32)
def _layer(pieces: int, spectral: bool, count: int, width: int, dim: int) -> Any:
    """Build the layer for one shape. It lives outside any module, as layers cannot be copied.

    The squared projection onto a polyhedron is a minimum over nonnegative multipliers of its
    normals, which puts the tangent cones of `count` particles inside the programme.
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
    inner = cp.Parameter((entries.size, entries.size))
    constraints = [cone, cp.sum(diagonal) == 1]
    if count == 0:
        cost = cp.Parameter(entries.size)
        objective, parameters = cost @ entries + cp.sum_squares(inner @ entries) / 2, [cost, inner]
    else:
        multipliers, cost = cp.Variable((count, width)), cp.Parameter(pieces)
        outer = cp.Parameter((count * dim, entries.size))
        limits, normals = cp.Parameter((count, width)), cp.Parameter((width * count, dim))
        pushed = sum(
            cp.multiply(
                normals[j * count : (j + 1) * count], multipliers[:, j : j + 1] @ np.ones((1, dim))
            )
            for j in range(width)
        )
        velocity = cp.hstack([inner @ entries, outer @ entries - cp.vec(pushed, order="C")])
        objective = cost @ diagonal + cp.sum_squares(velocity) / 2
        objective += cp.sum(cp.multiply(limits, multipliers))
        parameters = [cost, inner, outer, limits, normals]
        constraints.append(multipliers >= 0)
    with silenced(Warning), CPU:
        return CvxpyLayer(cp.Problem(cp.Minimize(objective), constraints), parameters, [dual])
