"""How the noise of a response scales the gradient of its mean."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..callables import ByName
from ..errors import ModelError
from ..factors import Factors
from ..tensors import as_tensor
from ..text.expression import Expression

_MEAN_NAMES = ("mu", "mean")


class Variance:
    """The `variance` argument: numbers, text, or a function of factors, parameters and `mu`."""

    def __init__(self, source: Any, factors: Factors, names: tuple[str, ...]) -> None:
        self._form: Expression | ByName | Tensor
        if isinstance(source, str):
            self._form = Expression(source, [*factors.names, *names, *_MEAN_NAMES])
        elif callable(source):
            self._form = ByName(source, "the variance", factors.names, [*names, *_MEAN_NAMES], True)
            whole, spare = self._form.points, self._form.spare
            if (whole not in (None, "x", "X", "points")) or spare not in (None, "theta"):
                raise ModelError(
                    "name the arguments of the variance function after what they are: mu, a "
                    "factor, a parameter, x for all factors, or theta for all parameters"
                )
        else:
            self._form = as_tensor(source, "the variance").flatten()
        self._factors = factors

    def __call__(self, points: Tensor, theta: Mapping[str, Tensor], mean: Tensor) -> Tensor:
        """Return the (n, r) variances."""
        if isinstance(self._form, Tensor):
            if len(self._form) not in (1, mean.shape[1]):
                raise ModelError(
                    f"{len(self._form)} variances do not fit {mean.shape[1]} responses"
                )
            return self._form.to(mean).expand_as(mean)
        columns = []
        for mu in mean.unbind(1):
            values = dict.fromkeys(_MEAN_NAMES, mu) | self._factors.columns(points) | dict(theta)
            if isinstance(self._form, Expression):
                columns.append(self._form(values, mu))
                continue
            column = self._form(values, points, theta)
            column = column if isinstance(column, Tensor) else as_tensor(column, "the variance")
            if column.numel() not in (1, len(mu)):
                raise ModelError("the variance function must return one value for each point")
            columns.append(column.to(mu).flatten().expand_as(mu))
        return torch.stack(columns, 1)


def decorrelator(covariance: Any) -> Tensor:
    """Return the (r, r) matrix that makes responses with this covariance independent."""
    matrix = as_tensor(covariance, "the covariance")
    if (
        matrix.ndim != 2
        or len(matrix) != matrix.shape[1]
        or not torch.allclose(matrix, matrix.T, atol=0)
    ):
        raise ModelError("the covariance must be a symmetric square matrix")
    root, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise ModelError("the covariance must be positive definite")
    return torch.linalg.inv(root)
