"""Any module, function or text as a `Model`."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import DesignError, ModelError
from ..spaces import Space
from .base import Model
from .formula import Formula


class UserModel(Model):
    """A user's function, or a private float64 copy of their module in evaluation mode."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = frozen_copy(function) if isinstance(function, nn.Module) else function
        self.parameter_names = tuple(getattr(function, "parameter_names", ()))
        self._dtype: torch.dtype | None = None

    def forward(self, points: Tensor) -> Tensor:
        return self.function(points.to(self._dtype or points.dtype))

    def _on(self, space: Space) -> Model:
        """Try the function out, so that its faults are named before a solver meets them."""
        points = space.sample(7).to(self.device).requires_grad_(space.size is None)
        twin, failures = self._copy(), []
        # A function that holds float32 tensors of its own may accept nothing else.
        for twin._dtype in (None, torch.float32):
            try:
                with torch.enable_grad():
                    output = twin(points)
            except DesignError:
                raise
            except (RuntimeError, IndexError, TypeError, ValueError) as error:
                failures.append(error)
                continue
            if isinstance(output, Tensor) and output.is_floating_point():
                twin._precision = torch.finfo(twin._dtype or output.dtype).eps
            twin._check(space, points)
            return twin
        raise ModelError(
            f"the model failed on a tensor of {len(points)} points with the {space.dim} factors "
            f"of {space}: {failures[0]}"
        ) from failures[0]

    def _check(self, space: Space, points: Tensor) -> None:
        with torch.enable_grad():
            features = self._at(points, None)
        reference = features.detach()
        if not reference.isfinite().all():
            return
        slack = (
            1e6 * self._precision**1.3 * reference.abs().amax(1, keepdim=True)
            + 1e-6 * reference.abs()
        )
        if ((self._at(points[:3].detach(), None) - reference[:, :3]).abs() > slack[:, :3]).any():
            raise ModelError(
                "the model's output for a point depends on chance or on the other points in the "
                "batch; each row must be a function of its own point alone"
            )
        if points.requires_grad and not features.requires_grad:
            shuffled = torch.where(space.discrete.to(points.device), points, points.roll(1, 0))
            if not torch.equal(self._at(shuffled.detach(), None), reference):
                raise ModelError(
                    "the model is not differentiable in the factors. Write it with torch "
                    "operations, or use Levels or Candidates, which need no derivatives"
                )


def frozen_copy(module: nn.Module) -> nn.Module:
    """Return a float64 copy of `module` in evaluation mode, with no trainable parameter."""
    with torch.inference_mode(False):
        return copy.deepcopy(module).double().eval().requires_grad_(False)


def wrap(model: Any) -> Model:
    """Return a module or function as a `Model`."""
    if isinstance(model, Model):
        return model
    if not callable(model) or isinstance(model, type):
        raise ModelError(f"a model must be a module, a function or a formula, not {model!r}")
    return UserModel(model)


def as_model(model: Any, space: Space) -> Model:
    """Return whatever the user passed as a `Model` on the factors of `space`."""
    return Formula(model, space) if isinstance(model, str) else wrap(model)._on(space)
