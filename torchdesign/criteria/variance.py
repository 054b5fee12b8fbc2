"""Criteria on the variances of linear functions of the parameters: A, L, c and SP."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..factors import Factors
from ..models.means import FunctionCall, RowwiseMean
from ..objectives.protocol import Objective
from ..objectives.variance import Variances
from ..objectives.whitening import Basis
from ..tensors import as_tensor, row_gradient
from ..text.expression import Expression
from .base import Classical
from .matrices import as_matrix, inverse_form

# Asymmetry or a negative eigenvalue below this, in a matrix scaled to a unit diagonal, is rounding
# (of float32, in which users often build it).
_ROUNDING = 1e-6


def _variances(matrix: Any, targets: Tensor | None = None) -> Tensor:
    form, lost = inverse_form(as_matrix(matrix, None if targets is None else len(targets)), targets)
    return form.diagonal(dim1=-2, dim2=-1).masked_fill(lost[..., None], torch.inf)


class AOptimality(Classical):
    """Minimise trace(M^-1), the sum of the parameters' variances. It depends on their units."""

    name, meaning, maximized = "A", "trace of M^-1", False

    def value(self, matrix: Any) -> Tensor:
        return _variances(matrix).sum(-1)

    def make_objective(self, basis: Basis) -> Objective:
        basis.require_all()
        return Variances(basis, basis.transform.mT[:, :, None], complete=True)


class MinimaxVariance(Classical):
    """Minimise the largest diagonal entry of M^-1: the paper's single-parameter criterion, SP."""

    name, meaning, maximized = "SP", "largest variance of a parameter", False

    def value(self, matrix: Any) -> Tensor:
        return _variances(matrix).amax(-1)

    def make_objective(self, basis: Basis) -> Objective:
        basis.require_all()
        return Variances(basis, basis.transform.mT[..., None], complete=True)


class LOptimality(Classical):
    """Minimise trace(L M^-) for a positive semidefinite (m, m) `matrix` L.

    For the summed variances of the contrasts in the rows of K, take L = K^T K.
    """

    name, meaning, maximized = "L", "trace of L M^-1", False

    def __init__(self, matrix: Any) -> None:
        self.matrix = as_tensor(matrix, "L")
        if self.matrix.ndim != 2 or len(self.matrix) != self.matrix.shape[1]:
            raise InputError(f"L must be a square matrix, not of shape {tuple(self.matrix.shape)}")
        diagonal = self.matrix.diagonal().abs()
        scales = torch.where(diagonal > 0, diagonal, diagonal.max() or 1.0).sqrt()[:, None]
        scaled = self.matrix / scales / scales.T
        values, vectors = torch.linalg.eigh(scaled)
        if (scaled - scaled.T).abs().max() > _ROUNDING:
            raise InputError("L must be symmetric and positive semidefinite, but is not symmetric")
        if values[0] < -_ROUNDING or values[-1] <= 0:
            raise InputError(
                "L must be positive semidefinite and not zero, but has the eigenvalue "
                f"{float(torch.linalg.eigvalsh(self.matrix)[0]):.3g}"
            )
        kept = values > max(-4 * float(values[0]), 1e-15 * float(values[-1]))
        self._targets = scales * vectors[:, kept] * values[kept].sqrt()

    def value(self, matrix: Any) -> Tensor:
        return _variances(matrix, self._targets).sum(-1)

    def make_objective(self, basis: Basis) -> Objective:
        return Variances(basis, basis.targets(self._targets[None], "L")[:, :, None])


class COptimality(Classical):
    """Minimise c^T M^- c, the variance of one function of the parameters.

    `target` is the vector c; or the function whose gradient c is, as text such as "19*ed50" or as
    a function that takes parameters by name. The optimum often has fewer points than parameters.
    """

    name, meaning, maximized = "c", "variance of the target", False

    def __init__(self, target: Any) -> None:
        self.target: str | Callable[..., Tensor] | Tensor
        if isinstance(target, str):
            self.target = Expression(target).text
        else:
            self.target = target if callable(target) else as_tensor(target, "c").flatten()
        if isinstance(self.target, Tensor) and not self.target.any():
            raise InputError("c must not be zero")

    def value(self, matrix: Any) -> Tensor:
        if not isinstance(self.target, Tensor):
            raise self._needs_model()
        return _variances(matrix, self.target[:, None])[..., 0]

    def make_objective(self, basis: Basis) -> Objective:
        vectors = self.target[None] if isinstance(self.target, Tensor) else self._gradients(basis)
        what = f"the target {self.target!r}" if isinstance(self.target, str) else "the target"
        return Variances(basis, basis.targets(vectors[..., None], what)[..., None])

    def _gradients(self, basis: Basis) -> Tensor:
        nominal = basis.model.nominal
        values = basis.values if basis.values is not None or nominal is None else nominal[None]
        guessed = values is not None
        if values is None:
            # Without guessed parameters the gradient must be the same everywhere.
            values = basis.anchors.new_tensor([[1.0], [1.7]]) * basis.anchors.new_ones(
                basis.size
            ).cumsum(0)
        with torch.enable_grad():
            leaf = values.detach().to(basis.anchors).clone().requires_grad_()
            output = self._evaluate(leaf, basis.names)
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

    def _evaluate(self, values: Tensor, names: tuple[str, ...]) -> Tensor:
        assert not isinstance(self.target, Tensor)
        if isinstance(self.target, str):
            text = f"`{self.target}`" if self.target in names else self.target
            return Expression(text, names)(dict(zip(names, values.T, strict=True)), values[:, 0])
        call = FunctionCall(self.target, Factors(()), names, named=True)
        output = RowwiseMean(call)(values[:, :1].detach(), values.unbind(1))
        if output.shape[1] != 1:
            raise InputError("the target must be one number; for several, use LOptimality")
        return output[:, 0]
