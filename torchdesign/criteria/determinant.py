"""Criteria on the volume of the confidence ellipsoid: D and Ds."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, listing
from ..runtime.tensors import as_count, identity
from .base import Classical
from .matrices import as_matrix, inverse_form
from .objectives.determinant import Determinant, Subsystem
from .objectives.protocol import Objective
from .objectives.whitening import Basis


class DOptimality(Classical):
    """Maximise log det M. The usual choice for estimating all parameters; free of their units.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.DOptimality())
    >>> result.design.weights.numpy().round(3)
    array([0.333, 0.333, 0.333])
    """

    name, meaning = "D", "log det M"

    def value(self, matrix: Any) -> Tensor:
        matrix = as_matrix(matrix)
        singular = inverse_form(matrix.detach())[1]
        return torch.linalg.slogdet(matrix).logabsdet.masked_fill(singular, -torch.inf)

    def information(self, matrix: Tensor) -> Tensor:
        return (self.value(matrix) / matrix.shape[-1]).exp()

    def make_objective(self, basis: Basis) -> Objective:
        return Determinant(basis)


class DsOptimality(Classical):
    """Maximise -log det(K^T M^- K), where K selects `parameters`, by name or index from 0.

    Choose it when the other parameters are a nuisance. The optimum may not estimate those.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.DsOptimality(["x^2"]))
    >>> result.design.weights.numpy().round(3)
    array([0.25, 0.5 , 0.25])
    """

    name, meaning = "Ds", "-log det of the chosen parameters' covariance"

    def __init__(self, parameters: str | int | Sequence[str | int]) -> None:
        chosen: Any = (
            parameters
            if isinstance(parameters, Iterable) and not isinstance(parameters, str)
            else [parameters]
        )
        self.parameters = [p if isinstance(p, str) else as_count(p, "an index", 0) for p in chosen]
        if not self.parameters:
            raise InputError("DsOptimality needs at least one parameter")

    def _selector(self, size: int, like: Tensor, basis: Basis | None = None) -> Tensor:
        columns = []
        for chosen in self.parameters:
            if isinstance(chosen, int) and chosen >= size:
                raise InputError(
                    f"there is no parameter {chosen}: indices run from 0 to {size - 1}"
                )
            if isinstance(chosen, str) and basis is None:
                raise self._needs_model()
            columns += (
                basis.positions([chosen]) if basis and isinstance(chosen, str) else [int(chosen)]
            )
        if len(set(columns)) < len(columns):
            raise InputError("DsOptimality names a parameter twice")
        return identity(size, like)[:, columns]

    def value(self, matrix: Any) -> Tensor:
        matrix = as_matrix(matrix)
        form, lost = inverse_form(matrix, self._selector(matrix.shape[-1], matrix))
        return (-torch.linalg.slogdet(form).logabsdet).masked_fill(lost, -torch.inf)

    def information(self, matrix: Tensor) -> Tensor:
        return (self.value(matrix) / len(self.parameters)).exp()

    def make_objective(self, basis: Basis) -> Objective:
        selector = self._selector(len(basis.all_names), basis.anchors, basis)
        chosen = selector.argmax(0).tolist()
        if sorted(chosen) == basis.kept:
            return Determinant(basis)
        names = listing(basis.all_names[index] for index in chosen)
        return Subsystem(basis, selector, names)

    def __repr__(self) -> str:
        return f"DsOptimality({self.parameters!r})"
