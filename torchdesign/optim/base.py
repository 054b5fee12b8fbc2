"""What the optimizers over particle positions share."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, SpaceError
from ..runtime.tensors import as_count
from ..spaces.base import Space, check_space

# Version of the layout of `state_dict`; it is stored in each parameter group.
CHECKPOINT_FORMAT = 1
# Settings that a checkpoint of that format may lack. The optimizer then keeps its own.
_OPTIONAL = ("temperature", "seed")


class ParticleOptimizer(torch.optim.Optimizer):
    """An optimizer whose parameters are (n, d) positions in a convex space.

    All parameters together form one design. At a `temperature` T, a step of length h adds Gaussian
    noise of variance 2 h T in unit coordinates, so the flow maximises the criterion plus T times
    the entropy.
    """

    #: The root mean square of the feasible velocity before the last step, in unit coordinates.
    stationarity = math.inf

    def __init__(self, params: Iterable[Any], space: Space, defaults: dict[str, Any]) -> None:
        self.space = check_convex(space, type(self).__name__)
        if isinstance(params, Tensor):
            raise InputError("pass the positions in a list, as in [x]")
        super().__init__(params, {**defaults, "format": CHECKPOINT_FORMAT})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = {**self.defaults, **param_group}
        _check_settings(settings)
        param_group["seed"] = as_count(settings["seed"], "seed", 0)
        super().add_param_group(param_group)
        try:
            for tensor in self.param_groups[-1]["params"]:
                self._check(tensor)
        except InputError:
            self.param_groups.pop()
            raise

    def _check(self, positions: Tensor) -> None:
        if positions.shape[1:] != (self.space.dim,) or not positions.is_floating_point():
            raise InputError(
                f"particles in {self.space} must be floating point, of shape "
                f"(n, {self.space.dim}), not {positions.dtype} {tuple(positions.shape)}"
            )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group in state_dict["param_groups"]:
            missing = self.defaults.keys() - group.keys() - {*_OPTIONAL}
            if group.get("format") != CHECKPOINT_FORMAT or missing:
                raise InputError(
                    f"the checkpoint is not from this version of {type(self).__name__}"
                )
        own = [{name: group[name] for name in _OPTIONAL} for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, settings in zip(self.param_groups, own, strict=True):
            group.update(settings | group)

    def __getstate__(self) -> dict[str, Any]:
        # The base class keeps only its own three attributes; schedulers patch in a `step`.
        ours = {
            k: v for k, v in vars(self).items() if not k.startswith("_optimizer") and k != "step"
        }
        return ours | super().__getstate__()

    def _particles(self) -> list[tuple[dict[str, Any], Tensor]]:
        return [(group, positions) for group in self.param_groups for positions in group["params"]]

    def _noise(self, group: dict[str, Any], positions: Tensor, length: float) -> Tensor | None:
        """Return the noise for a step of some `length`, or `None` at a temperature of 0.

        It depends on the seed, the tensor's place and a count of draws, which a checkpoint holds.
        """
        if length * float(group["temperature"]) == 0:
            return None
        state = self.state[positions]
        place = next(i for i, (_, other) in enumerate(self._particles()) if other is positions)
        state["draws"] = state.get("draws", 0) + 1
        draws = np.random.default_rng([group["seed"], place, state["draws"]]).normal(
            size=positions.shape
        )
        deviation = math.sqrt(2 * length * float(group["temperature"]))
        return (deviation * torch.from_numpy(draws) * self.space.scale).to(positions.device)

    def _run(self, closure: Callable[[], Any] | None) -> Any:
        """Begin a step: check what a loop may have set, and return the closure's loss."""
        for group in self.param_groups:
            _check_settings(group)
        with torch.enable_grad():
            return None if closure is None else closure()


def _check_settings(group: dict[str, Any]) -> None:
    for name in ("lr", "temperature"):
        value = group[name]
        if not isinstance(value, numbers.Real | Tensor) or not 0 <= float(value) < math.inf:
            raise InputError(f"{name} must be a number that is not negative, not {value!r}")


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
