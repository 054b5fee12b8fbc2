"""The base of all criteria."""

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..designs.information import moment_root, moments
from ..errors import InputError, NotEstimableError
from ..expressions.callables import inherit, is_overridden
from ..runtime.tensors import as_weights, outside_inference, own_grad_mode
from ..spaces.base import Space, check_space
from .matrices import as_matrix
from .objectives.custom import Custom
from .objectives.protocol import Objective
from .objectives.regression import Regression
from .objectives.whitening import Basis


class Criterion:
    """A measure of how good an information matrix is. To define one, write `information`.

    Solvers meet every criterion through `bind_objective`. By default that differentiates
    `information`; a built-in criterion has closed forms, until a subclass restates it.

    `information` maps an (m, m) matrix to a number, or to (j,) pieces of which the least counts.

    >>> class Harmonic(td.Criterion):
    ...     def information(self, matrix):
    ...         return 1 / torch.linalg.inv(matrix).trace()
    >>> round(td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), Harmonic()).value, 4)
    0.125
    """

    name = "custom"
    #: What `value` is, in a few words.
    meaning = "information"
    #: Whether a larger `value` is better.
    maximized = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        outside_inference(cls)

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

    def bind_objective(self, regression: Regression) -> Objective:
        """Return what solvers see of this criterion, for a model on a space."""
        return self.make_objective(regression.basis())

    def make_objective(self, basis: Basis) -> Objective:
        """Return the objective with one result for each scenario of `basis`."""
        value = self.value if is_overridden(type(self), "value") else None
        return Custom(self.information, basis, value)


class Classical(Criterion):
    """A built-in criterion, which is stated by its value."""

    def __init_subclass__(cls) -> None:
        """Drop what a built-in parent knows about a criterion that its subclass has changed."""
        super().__init_subclass__()
        general: dict[str, Any] = {
            n: vars(Criterion)[n] for n in ("bind_objective", "make_objective")
        }
        match is_overridden(cls, "information"), is_overridden(cls, "value"):
            case True, True:
                inherit(cls, general)
            case True, False:
                general |= {n: vars(Criterion)[n] for n in ("name", "meaning", "maximized")}
                inherit(
                    cls, general | {"loss": lambda self, matrix: -Criterion.value(self, matrix)}
                )
            case False, True:
                general["information"] = Classical._information_of_value
                inherit(cls, general | {"make_objective": Classical._objective_of_value})

    def value(self, matrix: Any) -> Tensor:
        raise self._needs_model()

    def _objective_of_value(self, basis: Basis) -> Objective:
        """Keep the parent's closed forms if the new `value` agrees with the parent's."""
        parent = next(base for base in type(self).__mro__ if not is_overridden(base, "value"))
        assert issubclass(parent, Classical)
        roots = np.random.default_rng(0).standard_normal((4, basis.size, basis.size + 2))
        matrices = torch.from_numpy(roots @ roots.swapaxes(1, 2)).to(basis.anchors)
        back = torch.linalg.inv(basis.transform[0])
        with contextlib.suppress(InputError):
            if all(self.value(m) == parent.value(self, m) for m in back.T @ matrices @ back):
                return parent.make_objective(self, basis)
        return Criterion.make_objective(self, basis)

    def _information_of_value(self, matrix: Tensor) -> Tensor:
        """Undo the power or the logarithm that `value` is, as multiples of a matrix show it."""
        eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        once, twice, fourfold = (float(self.value(times * eye).detach()) for times in (1, 2, 4))
        if once != twice and math.isclose(twice - once, fourfold - twice):
            return (self.value(matrix) * math.log(2) / (twice - once)).exp()
        if 0 < once != twice and twice > 0 and math.isclose(twice**2, once * fourfold):
            return self.value(matrix) ** (1 / math.log2(twice / once))
        raise InputError(
            "value(matrix) must change by a fixed factor, or by a fixed amount, when the matrix "
            "doubles. If it cannot, write information(matrix)"
        )

    def information(self, matrix: Tensor) -> Tensor:
        value = self.value(matrix)
        owner = next(base for base in type(self).__mro__ if "value" in vars(base))
        maximized = self.maximized if is_overridden(owner, "value") else owner.maximized  # type: ignore[attr-defined]
        return value if maximized else 1 / value


class BoundCriterion:
    """A criterion on one model and space, as returned by `Criterion.bind`."""

    def __init__(self, criterion: Criterion, model: Any, space: Space) -> None:
        self.criterion = criterion
        with own_grad_mode():
            self._regression = Regression.of(model, check_space(space))
            self._objective = criterion.bind_objective(self._regression)

    def value(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the value of (n, d) `points`, with its first derivatives for autograd."""
        points = points.double()
        shares = as_weights(weights, len(points)).to(points)
        if isinstance(weights, Tensor) and weights.requires_grad:
            shares = (weights / weights.sum()).to(points)
        with torch.no_grad():
            objective = self._objective
            if objective.has_hidden_parameters:
                regression = self._regression.with_anchors(points.detach())
                objective = self.criterion.bind_objective(regression)
            objective = objective.sharpened(points.detach(), shares.detach())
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
