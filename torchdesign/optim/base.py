"""What the optimizers over particle positions share."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, SpaceError
from ..spaces.base import Space, check_space

# Version of the layout of `state_dict`; it is stored in each parameter group.
CHECKPOINT_FORMAT = 1


class ParticleOptimizer(torch.optim.Optimizer):
    """An optimizer whose parameters are (n, d) positions in a convex space.

    All parameters together form one design of equal weights.
    """

    #: The root mean square of the feasible velocity before the last step, in unit coordinates.
    stationarity = math.inf

    def __init__(self, params: Iterable[Any], space: Space, defaults: dict[str, Any]) -> None:
        self.space = check_convex(space, type(self).__name__)
        if isinstance(params, Tensor):
            raise InputError("pass the positions in a list, as in [x]")
        super().__init__(params, {**defaults, "format": CHECKPOINT_FORMAT})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        lr = param_group.get("lr", self.defaults["lr"])
        if not isinstance(lr, int | float | Tensor) or not 0 <= lr < math.inf:
            raise InputError(f"lr must be a number that is not negative, not {lr!r}")
        super().add_param_group(param_group)
        for positions in self.param_groups[-1]["params"]:
            if positions.shape[1:] != (self.space.dim,) or not positions.is_floating_point():
                self.param_groups.pop()
                raise InputError(
                    f"particles in {self.space} must be floating point, of shape "
                    f"(n, {self.space.dim}), not {positions.dtype} {tuple(positions.shape)}"
                )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group in state_dict["param_groups"]:
            if group.get("format") != CHECKPOINT_FORMAT or not self.defaults.keys() <= group.keys():
                raise InputError(
                    f"the checkpoint is not from this version of {type(self).__name__}"
                )
        super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # The base class keeps only its own three attributes; schedulers patch in a `step`.
        ours = {
            k: v for k, v in vars(self).items() if not k.startswith("_optimizer") and k != "step"
        }
        return ours | super().__getstate__()

    def _particles(self) -> list[tuple[dict[str, Any], Tensor]]:
        return [(group, positions) for group in self.param_groups for positions in group["params"]]

    @staticmethod
    def _run(closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            return None if closure is None else closure()


def check_convex(space: Space, method: str) -> Space:
    """Return `space` if particles can flow in it."""
    if not check_space(space).convex:
        flaw = "has factors with discrete levels" if space.discrete.any() else "is not convex"
        raise SpaceError(
            f"{method} moves particles in a convex, continuous space, but {space} {flaw}. "
            "optimal_design works on any space"
        )
    return space


def root_mean_square(velocity: Tensor) -> float:
    """Return the paper's norm of an (n, d) field."""
    return float(velocity.norm()) / math.sqrt(len(velocity))
