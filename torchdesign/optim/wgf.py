"""The particle Wasserstein gradient flow."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..errors import ModelError
from ..runtime.tensors import TINY
from ..spaces.base import Space
from .base import ParticleOptimizer, root_mean_square

# The farthest that the adaptive rule moves a particle, in unit coordinates: at first, and ever.
_FIRST_MOVE, _LONGEST_MOVE = 1e-4, 0.25


class WGF(ParticleOptimizer):
    """Step x to project(x - lr N grad), for N particles and the gradient of any smooth loss.

    The factor N turns the gradient in one particle into the Wasserstein gradient. Steps are taken
    in unit coordinates, so `lr` does not depend on the factors' units. Without `lr`, the step
    size follows the loss's curvature (the rule of Malitsky and Mishchenko), and each group's
    `lr`, 1 at first, multiplies it.

    A `temperature`, in the units of the loss, lets particles cross from one basin to another. It is
    kept in each group like `lr`, and `Annealing` lowers it. The noise follows from `seed`.

    `params` holds (n, d) positions in a convex `space`.

    >>> model, space = td.ResponseSurface(2), td.Ball(2)
    >>> x = torch.nn.Parameter(space.sample(30))
    >>> optimizer = td.optim.WGF([x], space)
    >>> for _ in range(50):
    ...     optimizer.zero_grad()
    ...     td.DOptimality().loss(td.information_matrix(model, x)).backward()
    ...     _ = optimizer.step()
    >>> td.evaluate(x, model, space).efficiency_bound > 0.9
    True
    """

    def __init__(
        self,
        params: Iterable[Any],
        space: Space,
        lr: float | None = None,
        *,
        temperature: float = 0,
        seed: int = 0,
    ) -> None:
        settings = {"lr": 1.0 if lr is None else lr, "adaptive": lr is None}
        super().__init__(params, space, settings | {"temperature": temperature, "seed": seed})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in `.grad`; return the closure's loss."""
        loss = self._run(closure)
        count = sum(len(positions) for _, positions in self._particles())
        moving = [(group, x, x.grad) for group, x in self._particles() if x.grad is not None]
        if not all(gradient.isfinite().all() and x.isfinite().all() for _, x, gradient in moving):
            raise ModelError("a particle or its gradient is NaN or infinite, so no step was taken")
        updates, feasible = [], []
        for group, x, gradient in moving:
            scale = self.space.scale.to(x)
            velocity = -count * gradient * scale
            state = self._adapt(self.state[x], x / scale, velocity) if group["adaptive"] else {}
            rate = float(group["lr"]) * state.get("rate", 1.0)
            if group["adaptive"] and group["temperature"] > 0:
                # Nothing need converge under noise, so the step is all of 1/curvature. But a flat
                # loss allows any step, and the noise would grow with it.
                rate = min(2 * rate, _LONGEST_MOVE**2 / float(group["temperature"]))
            moved = x + min(rate, torch.finfo(x.dtype).max / 4) * velocity * scale
            if (noise := self._noise(group, x, rate)) is not None:
                moved = moved + noise.to(x)
            updates.append((x, self.space.project(moved), state))
            feasible.append(self.space.tangent(x, velocity * scale) / scale)
        for x, moved, state in updates:
            x.copy_(moved)
            self.state[x].update(state)
        if feasible:
            self.stationarity = root_mean_square(torch.cat(feasible))
        return loss

    @staticmethod
    def _adapt(state: dict[str, Any], unit: Tensor, velocity: Tensor) -> dict[str, Any]:
        """Return the next state: a rate that grows slowly, and never beyond half of 1/curvature."""
        speed = max(float(velocity.abs().max()), TINY)
        rate, growth = _FIRST_MOVE / speed, 1e4
        if "rate" in state:
            rate = state["rate"] * math.sqrt(1 + state["growth"])
            moved, turned = (
                float((unit - state["unit"]).norm()),
                float((velocity - state["velocity"]).norm()),
            )
            rate = min(
                rate, moved / (2 * turned) if moved and turned else rate, _LONGEST_MOVE / speed
            )
            growth = rate / state["rate"]
        return {"rate": rate, "growth": growth, "unit": unit, "velocity": velocity}
