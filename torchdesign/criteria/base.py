"""The base of all criteria."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import as_weights, own_grad_mode
from ..errors import InputError, NotEstimableError
from ..information import moment_root, moments
from ..spaces.base import Space, check_space
from .basis import Basis
from .custom import Custom
from .objective import Objective
from .plain import as_matrix
from .setting import Setting


class Criterion:
    """A measure of how good an information matrix is. To define one, write `information`."""

    name = "custom"
    #: What `value` is, in a few words.
    meaning = "information"
    #: Whether a larger `value` is better.
    maximized = True

    def information(self, matrix: Tensor) -> Tensor:
        """Return phi(M) for an (m, m) matrix: concave, larger is better, and phi(tM) = t phi(M).

        A criterion with kinks returns a vector of smooth pieces, of which the smallest counts.
        """
        raise InputError(f"{type(self).__name__} must define information(matrix)")

    def value(self, matrix: Any) -> Tensor:
        """Return the criterion in the textbook's units, (...,), for (..., m, m) matrices."""
        matrix = as_matrix(matrix)
        values = [self.information(one).min() for one in matrix.reshape(-1, *matrix.shape[-2:])]
        return torch.stack(values).view(matrix.shape[:-2])

    def loss(self, matrix: Any) -> Tensor:
        """Return the value with the sign that makes smaller better."""
        value = self.value(matrix)
        if self._is_void(value).any():
            raise singular_error()
        return -value if self.maximized else value

    def bind(self, model: Any, space: Space) -> "BoundCriterion":
        """Return this criterion as a function of points, which is free of trouble with units.

        Criteria that need more than M (I, G, named targets, priors) are used in a training loop
        this way.
        """
        return BoundCriterion(self, model, space)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _is_void(self, value: Tensor) -> Tensor:
        return ~value.isfinite()

    def _needs_model(self) -> InputError:
        return InputError(
            f"the {self.name} criterion needs more than an information matrix: use "
            "criterion.bind(model, space).loss(points)"
        )

    def _bind(self, setting: Setting) -> Objective:
        return self._objective(setting.basis())

    def _objective(self, basis: Basis) -> Objective:
        """Return the objective with one result for each scenario of `basis`."""
        return Custom(self.information, basis)


class Classical(Criterion):
    """A built-in criterion, which is stated by its value."""

    def value(self, matrix: Any) -> Tensor:
        raise self._needs_model()

    def information(self, matrix: Tensor) -> Tensor:
        value = self.value(matrix)
        return value if self.maximized else 1 / value


class BoundCriterion:
    """A criterion on one model and space, as returned by `Criterion.bind`."""

    def __init__(self, criterion: Criterion, model: Any, space: Space) -> None:
        self.criterion = criterion
        with own_grad_mode():
            self._objective = criterion._bind(Setting.of(model, check_space(space)))

    def value(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the value of (n, d) `points`, with its first derivatives for autograd."""
        points = points.double()
        shares = as_weights(weights, len(points)).to(points)
        if isinstance(weights, Tensor) and weights.requires_grad:
            shares = (weights / weights.sum()).to(points)
        with torch.no_grad():
            objective = self._objective.sharpened(points.detach(), shares.detach())
        features = objective.features(points)
        matrix = moments(features, shares)
        with torch.no_grad():
            level = objective.score(moment_root(features, shares))[0]
            if not level.isfinite():
                raise singular_error()
            gradient = objective.expand(matrix, 1e-9).gradient
        return objective.value(level + (gradient * (matrix - matrix.detach())).sum())

    def loss(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the value with the sign that makes smaller better."""
        value = self.value(points, weights)
        return -value if self.criterion.maximized else value


def singular_error() -> NotEstimableError:
    """Return the error for particles that cannot estimate the model."""
    return NotEstimableError(
        "the information matrix is singular: there are too few distinct particles for the model's "
        "parameters. If there are enough, the units are extreme: use criterion.bind(model, space)"
    )
