"""How the noise of a response scales the gradient of its mean."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import ModelError
from ..expressions.algebra import substituted
from ..expressions.callables import ByName, Fallbacks
from ..expressions.expression import Expression
from ..expressions.factors import Factors
from ..expressions.labelled_levels import by_levels, named_columns, named_points, plain
from ..expressions.names import in_order
from ..expressions.operations import Node
from ..expressions.tracing.trace import trace
from ..expressions.trees import variables
from ..runtime.tensors import as_tensor
from ..tables.labelled import as_labelled_matrix
from .means import Parameters

_MEAN_NAMES = ("mu", "mean")


class Variance:
    """The `variance` argument: numbers, text, or a function of factors, parameters and `mu`."""

    def __init__(self, source: Any, factors: Factors, names: tuple[str, ...]) -> None:
        self._form: Expression | ByName | Tensor
        if isinstance(source, str):
            self._form = Expression(source, [*factors.names, *names, *_MEAN_NAMES], factors)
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
        self._factors, self._fallbacks = factors, Fallbacks()
        #: Whether it is seen to be the same in every run.
        self.is_constant = isinstance(self._form, Tensor) or (
            isinstance(self._form, Expression) and variables(self._form.tree) <= set(names)
        )

    def __call__(self, points: Tensor, theta: Mapping[str, Tensor], mean: Tensor) -> Tensor:
        """Return the (n, r) variances."""
        if isinstance(self._form, Tensor):
            if len(self._form) not in (1, mean.shape[1]):
                raise ModelError(
                    f"{len(self._form)} variances do not fit {mean.shape[1]} responses"
                )
            return self._form.to(mean).expand_as(mean)
        return torch.stack([self._of(points, theta, mu) for mu in mean.unbind(1)], 1)

    def trees(self, examples: Tensor, symbols: Mapping[str, str], means: list[Node]) -> list[Node]:
        """Return each response's variance. `symbols` stand for the parameters of those names."""
        form, factors = self._form, self._factors
        if isinstance(form, Tensor):
            return form.expand(len(means)).tolist()
        if isinstance(form, Expression):
            tree = form.tree
        else:
            names = [*factors.names, *symbols, _MEAN_NAMES[0]]

            def call(row: Tensor, fixed: dict[str, Tensor]) -> Tensor:
                own = (
                    dict.fromkeys(_MEAN_NAMES, row[-1:])
                    | dict(zip(names, row[:, None], strict=True))
                    | fixed
                )
                spare, points = (
                    Parameters((name, own[name]) for name in symbols),
                    row[None, : len(factors.names)],
                )
                return row.new_ones(1) * plain(
                    form(named_columns(own, factors), named_points(points, factors), spare)
                )

            examples = torch.cat([examples, torch.full_like(examples[:, :1], 0.5)], 1)
            (tree,) = trace(call, names, examples, factors, form.named, branches=False)
        free = [name for name in _MEAN_NAMES if name not in factors.names]
        return [substituted([tree], dict.fromkeys(free, mean) | dict(symbols))[0] for mean in means]

    def _of(self, points: Tensor, theta: Mapping[str, Tensor], mu: Tensor) -> Tensor:
        form, factors = self._form, self._factors
        values = dict.fromkeys(_MEAN_NAMES, mu) | factors.columns(points) | dict(theta)
        if isinstance(form, Expression):
            return form(values, mu)
        assert isinstance(form, ByName)

        def on(rows: Tensor | slice, fixed: dict[str, Tensor]) -> Tensor:
            own = {name: column[rows] for name, column in values.items()} | fixed
            spare = Parameters((name, own[name]) for name in theta)
            column = plain(
                form(named_columns(own, factors), named_points(points[rows], factors), spare)
            )
            column = column if isinstance(column, Tensor) else as_tensor(column, "the variance")
            if column.numel() not in (1, len(mu[rows])):
                raise ModelError("the variance function must return one value for each point")
            return column.to(mu).flatten().expand_as(mu[rows])

        ways = [
            lambda: on(slice(None), {}),
            lambda: by_levels(on, points, factors, form.named),
            lambda: torch.cat([on(slice(row, row + 1), {}) for row in range(len(mu))]),
        ]
        return self._fallbacks(
            ways, lambda error: ModelError(f"the variance function failed: {error}")
        )


def decorrelator(covariance: Any, responses: Sequence[str]) -> Tensor:
    """Return the (r, r) matrix that makes responses with this covariance independent."""
    labels, matrix = as_labelled_matrix(covariance, "the covariance")
    if labels and responses and matrix.shape == (len(labels), len(labels)):
        order = in_order({label: i for i, label in enumerate(labels)}, responses, "response")
        matrix = matrix[order][:, order]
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
