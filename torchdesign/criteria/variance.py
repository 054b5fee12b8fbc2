"""Criteria on the variances of linear functions of the parameters: A, L, c and SP."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, listing
from ..expressions.expression import Expression
from ..expressions.factors import Factors
from ..expressions.gradient_check import CURE, lost_parameters
from ..models.means import FunctionCall, RowwiseMean
from ..runtime.tensors import EPSILON, as_tensor, identity, row_gradient
from ..tables.labelled import as_labelled, as_labelled_matrix
from .base import Classical
from .matrices import as_matrix, inverse_form, semidefinite_root
from .objectives.protocol import Objective
from .objectives.variance import Variances
from .objectives.whitening import Basis


def _variances(matrix: Any, targets: Tensor | None = None) -> Tensor:
    form, lost = inverse_form(as_matrix(matrix, None if targets is None else len(targets)), targets)
    return form.diagonal(dim1=-2, dim2=-1).masked_fill(lost[..., None], torch.inf)


class AOptimality(Classical):
    """Minimise trace(M^-1), the sum of the parameters' variances. It depends on their units.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.AOptimality())
    >>> result.design.weights.numpy().round(3)
    array([0.25, 0.5 , 0.25])
    """

    name, meaning, maximized = "A", "trace of M^-1", False

    def value(self, matrix: Any) -> Tensor:
        return _variances(matrix).sum(-1)

    def make_objective(self, basis: Basis) -> Objective:
        basis.require_all()
        return Variances(
            basis,
            basis.transform.mT[:, :, None],
            True,
            identity(basis.size, basis.anchors)[None, :, None],
        )


class MinimaxVariance(Classical):
    """Minimise the largest diagonal entry of M^-1: the paper's single-parameter criterion, SP.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.MinimaxVariance())
    >>> result.design.weights.numpy().round(3)
    array([0.25, 0.5 , 0.25])
    """

    name, meaning, maximized = "SP", "largest variance of a parameter", False

    def value(self, matrix: Any) -> Tensor:
        return _variances(matrix).amax(-1)

    def make_objective(self, basis: Basis) -> Objective:
        basis.require_all()
        return Variances(
            basis,
            basis.transform.mT[..., None],
            True,
            identity(basis.size, basis.anchors)[None, ..., None],
        )


class LOptimality(Classical):
    """Minimise trace(L M^-) for a positive semidefinite (m, m) `matrix` L.

    For the summed variances of the contrasts in the rows of K, take L = K^T K. A frame's labels
    name the parameters, and those that it leaves out get zeros.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.LOptimality(torch.eye(3)))
    >>> result.design.weights.numpy().round(3)
    array([0.25, 0.5 , 0.25])
    """

    name, meaning, maximized = "L", "trace of L M^-1", False

    def __init__(self, matrix: Any) -> None:
        self._labels, self.matrix = as_labelled_matrix(matrix, "L")
        if self.matrix.ndim != 2 or len(self.matrix) != self.matrix.shape[1]:
            raise InputError(f"L must be a square matrix, not of shape {tuple(self.matrix.shape)}")
        self._targets = semidefinite_root(self.matrix, "L")

    def value(self, matrix: Any) -> Tensor:
        if self._labels is not None:
            raise self._needs_model()
        return _variances(matrix, self._targets).sum(-1)

    def make_objective(self, basis: Basis) -> Objective:
        targets = _by_parameter(self._targets, self._labels, basis)
        return Variances(
            basis, basis.targets(targets[None], "L")[:, :, None], raw=targets[None, :, None]
        )


def _by_parameter(rows: Tensor, labels: Sequence[str] | None, basis: Basis) -> Tensor:
    """Put rows that have labels at their parameters, and zeros at the others."""
    if labels is None:
        return rows
    placed = rows.new_zeros(len(basis.all_names), *rows.shape[1:])
    placed[basis.positions(labels)] = rows
    return placed


class COptimality(Classical):
    """Minimise c^T M^- c, the variance of one function of the parameters.

    `target` is the vector c, as a list or by the parameters' names; or the function whose gradient
    c is, as text such as "19*ed50" or as a function that takes parameters by name. The optimum
    often has fewer points than parameters.

    As a list, c is (m,).

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.COptimality({"x": 1}))
    >>> result.design.weights.numpy().round(3)
    array([0.5, 0.5])
    """

    name, meaning, maximized = "c", "variance of the target", False

    def __init__(self, target: Any) -> None:
        self.target: str | Callable[..., Tensor] | Tensor
        named = as_labelled(target)
        self._labels: list[Any] | None = None
        if named is not None:
            self._labels, target = list(named), list(named.values())
        if isinstance(target, str):
            self.target = Expression(target).text
        else:
            self.target = target if callable(target) else as_tensor(target, "c").flatten()
        if isinstance(self.target, Tensor) and not self.target.any():
            raise InputError("c must not be zero")

    def value(self, matrix: Any) -> Tensor:
        if not isinstance(self.target, Tensor) or self._labels is not None:
            raise self._needs_model()
        return _variances(matrix, self.target[:, None])[..., 0]

    def make_objective(self, basis: Basis) -> Objective:
        vectors = (
            _by_parameter(self.target, self._labels, basis)[None]
            if isinstance(self.target, Tensor)
            else self._gradients(basis)
        )
        what = f"the target {self.target!r}" if isinstance(self.target, str) else "the target"
        return Variances(
            basis, basis.targets(vectors[..., None], what)[..., None], raw=vectors[..., None, None]
        )

    def _gradients(self, basis: Basis) -> Tensor:
        nominal = basis.model.nominal
        values = basis.values if basis.values is not None or nominal is None else nominal[None]
        guessed = values is not None
        if values is None:
            # Without guessed parameters the gradient must be the same everywhere.
            values = basis.anchors.new_tensor([[1.0], [1.7]]) * basis.anchors.new_ones(
                len(basis.all_names)
            ).cumsum(0)
        if callable(self.target):
            self._check_gradient(values[0].to(basis.anchors), basis.all_names)
        with torch.enable_grad():
            leaf = values.detach().to(basis.anchors).clone().requires_grad_()
            output = self._evaluate(leaf.unbind(1), basis.all_names)
            gradient = row_gradient(output, leaf)
        if not guessed and not torch.allclose(gradient[0], gradient[1], rtol=1e-9, atol=0):
            raise InputError(
                "the target is not linear in the parameters, so it needs their guessed values: "
                "state the model with Nonlinear or GLM"
            )
        broken = ~output.isfinite() | ~gradient.any(1)
        if broken.any():
            context = basis.context(int(broken.long().argmax()))
            raise InputError(
                f"the target is undefined, or does not change with the parameters{context}"
            )
        return gradient if guessed else gradient[:1]

    def _check_gradient(self, guess: Tensor, names: tuple[str, ...]) -> None:
        if lost := lost_parameters(
            lambda theta: self._evaluate(theta, names)[:, None], guess, 1, EPSILON
        ):
            raise InputError(
                f"the target has a wrong derivative in {listing(names[i] for i in lost)}. {CURE}"
            )

    def _evaluate(self, theta: Sequence[Tensor], names: tuple[str, ...]) -> Tensor:
        assert not isinstance(self.target, Tensor)
        if isinstance(self.target, str):
            text = f"`{self.target}`" if self.target in names else self.target
            return Expression(text, names)(dict(zip(names, theta, strict=True)), theta[0])
        call = FunctionCall(self.target, Factors(()), names, named=True)
        output = RowwiseMean(call)(theta[0][:, None].detach(), theta)
        if output.shape[1] != 1:
            raise InputError("the target must be one number; for several, use LOptimality")
        return output[:, 0]
