"""The fast solver of the direction subproblem: accelerated projected gradients, on any device."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, unknown_name
from ..runtime.tensors import TINY, as_count, as_number
from .direction import Subproblem

# Iterations between checks of the gap, the only points at which a number leaves the device.
_CHECK_EVERY = 5
# A step with a safeguard needs only a direction that ascends; the paper's form needs the minimum.
_LOOSE = {"iterations": 20, "tolerance": 0.2}
_TIGHT = {"iterations": 1000, "tolerance": 1e-6}


class TorchSolver:
    """Options: `iterations`, and `tolerance` on the gap as a share of the objective."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        for name in options:
            if name not in _LOOSE:
                raise InputError(unknown_name(name, _LOOSE, "option of the torch solver"))
        self._options = dict(options)

    def pieces(self, wanted: int) -> int:
        """Return how many pieces to hand over when at least `wanted` matter."""
        return wanted

    def __call__(self, problem: Subproblem, start: Tensor) -> Tensor:
        options = (_LOOSE if problem.rate else _TIGHT) | self._options
        tolerance = as_number(options["tolerance"], "tolerance")
        step = 1 / _lipschitz(problem, start)
        dual, ahead, momentum = start, start, 0
        for count in range(1, as_count(options["iterations"], "iterations") + 1):
            gradient = problem.gradient(problem.velocity(ahead))
            previous, dual = (
                dual,
                problem.field.project(torch.addcmul(ahead, step, gradient, value=-1)),
            )
            if count % _CHECK_EVERY == 0:
                velocity = problem.velocity(dual)
                value, gap = problem.bounds(dual, velocity, problem.gradient(velocity))
                uphill = ((ahead - dual) * (dual - previous)).sum()
                done, restart = torch.stack([gap <= tolerance * value, uphill > 0]).tolist()
                if done:
                    break
                momentum = 0 if restart else momentum
            ahead = torch.lerp(previous, dual, 1 + momentum / (momentum + 3))
            momentum += 1
        return dual


def _lipschitz(problem: Subproblem, like: Tensor) -> Tensor:
    """Estimate the largest curvature by power iteration; restricting velocities only lowers it."""
    vector = torch.ones_like(like).flatten().cumsum(0).square().sin().view_as(like)
    vector = vector + vector.t() + like
    for _ in range(6):
        vector = problem.field.adjoint(problem.field(vector / vector.norm().clamp_min(TINY)))
    return 1.2 * vector.norm().clamp_min(TINY)
