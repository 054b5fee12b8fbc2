"""Any module, function or text as a `Model`."""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..designs.information import as_features
from ..errors import DesignError, InputError, ModelError
from ..expressions.callables import is_overridden
from ..expressions.factors import Factors
from ..expressions.gradient_check import TRIED
from ..expressions.labelled_levels import named_points, plain
from ..runtime.tensors import require_float64
from ..spaces.base import Space
from .base import Model, check_factor_gradients
from .formula import Formula


class UserModel(Model):
    """A user's function, or a private float64 copy of their module in evaluation mode."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = frozen_copy(function) if isinstance(function, nn.Module) else function
        self.parameter_names = tuple(getattr(function, "parameter_names", ()))
        self._dtype: torch.dtype | None = None
        self._factors = Factors(())

    def forward(self, points: Tensor) -> Tensor:
        return plain(
            self.function(named_points(points.to(self._dtype or points.dtype), self._factors))
        )

    def on_space(self, space: Space) -> Model:
        """Try the function out, so that its faults are named before a solver meets them."""
        points = space.sample(7).to(self.device).requires_grad_(space.size is None)
        twin, failures = self._copy(), []
        twin._factors = space.factors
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
                twin.rounding_error = torch.finfo(twin._dtype or output.dtype).eps
            twin._check(space, points)
            return twin
        raise ModelError(
            f"the model failed on a tensor of {len(points)} points with the {space.dim} factors "
            f"of {space}: {failures[0]}"
        ) from failures[0]

    def _check(self, space: Space, points: Tensor) -> None:
        with torch.enable_grad():
            features = self.vectors_at(points, None)
        reference = features.detach()
        if not reference.isfinite().all():
            return
        slack = (
            1e6 * self.rounding_error**1.3 * reference.abs().amax(1, keepdim=True)
            + 1e-6 * reference.abs()
        )
        if (
            (self.vectors_at(points[:3].detach(), None) - reference[:, :3]).abs() > slack[:, :3]
        ).any():
            raise ModelError(
                "the model's output for a point depends on chance or on the other points in the "
                "batch; each row must be a function of its own point alone"
            )
        check_factor_gradients(self, space, space.sample(TRIED).to(points))


class Restated(Model):
    """A user's subclass of a built-in model, whose `forward` replaces its parent's shortcuts."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.nominal)
        self.model, self.parameter_names = model, model.parameter_names
        self.rounding_error, self.relative_cost = model.rounding_error, model.relative_cost

    def forward(self, points: Tensor) -> Tensor:
        return self.model(points)

    def on_space(self, space: Space) -> Model:
        return Restated(self.model.on_space(space))

    def parameter_aliases(self) -> Sequence[str]:
        return self.model.parameter_aliases()

    def is_weighted(self) -> bool:
        return self.model.is_weighted()

    def has_known_noise(self) -> bool:
        return self.model.has_known_noise()

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        if mean and self.is_weighted():
            return self.model.vectors_at(points, values, mean)
        twin, blocks = self.model._copy(), []
        for twin.nominal in [self.nominal] if values is None else values:
            blocks.append(as_features(twin(points), points))
        return torch.stack(blocks)


def frozen_copy(module: nn.Module) -> nn.Module:
    """Return a float64 copy of `module` in evaluation mode, with no trainable parameter."""
    for tensor in itertools.chain(module.parameters(), module.buffers()):
        require_float64(tensor.device)
    with torch.inference_mode(False):
        return copy.deepcopy(module).double().eval().requires_grad_(False)


def wrap(model: Any) -> Model:
    """Return a module or function as a `Model`."""
    if isinstance(model, Model):
        return Restated(model) if is_overridden(type(model), "forward") else model
    if not callable(model) or isinstance(model, type):
        raise ModelError(f"a model must be a module, a function or a formula, not {model!r}")
    return UserModel(model)


def as_model(model: Any, space: Space) -> Model:
    """Return whatever the user passed as a `Model` on the factors of `space`."""
    if isinstance(model, str):
        return Formula(model, space)
    try:
        return wrap(model).on_space(space)
    except InputError as error:
        if space.factors.sampling is None or not getattr(model, "has_residuals", False):
            raise
        raise ModelError(f"{error}. On a Schedule, wrap the curve in a Population") from None
