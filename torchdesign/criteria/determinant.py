"""Criteria on the volume of the confidence ellipsoid: D and Ds."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, listing, unknown_name
from ..objectives.determinant import Determinant, Subsystem
from ..objectives.protocol import Objective
from ..objectives.whitening import Basis
from ..tensors import as_count, identity
from .base import Classical
from .matrices import as_matrix, inverse_form


class DOptimality(Classical):
    """Maximise log det M. The usual choice for estimating all parameters; free of their units."""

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
    """

    name, meaning = "Ds", "-log det of the chosen parameters' covariance"

    def __init__(self, parameters: str | int | Sequence[str | int]) -> None:
        chosen: Any = [parameters] if isinstance(parameters, str | int) else parameters
        self.parameters = [p if isinstance(p, str) else as_count(p, "an index", 0) for p in chosen]
        if not self.parameters:
            raise InputError("DsOptimality needs at least one parameter")

    def _selector(self, names: Sequence[str], like: Tensor) -> Tensor:
        for chosen in self.parameters:
            if isinstance(chosen, str) and chosen not in names:
                raise InputError(unknown_name(chosen, names, "parameter"))
            if isinstance(chosen, int) and chosen >= len(names):
                raise InputError(
                    f"there is no parameter {chosen}: indices run from 0 to {len(names) - 1}"
                )
        columns = [names.index(p) if isinstance(p, str) else p for p in self.parameters]
        if len(set(columns)) < len(columns):
            raise InputError("DsOptimality names a parameter twice")
        return identity(len(names), like)[:, columns]

    def value(self, matrix: Any) -> Tensor:
        if any(isinstance(chosen, str) for chosen in self.parameters):
            raise self._needs_model()
        matrix = as_matrix(matrix)
        form, lost = inverse_form(matrix, self._selector([""] * matrix.shape[-1], matrix))
        return (-torch.linalg.slogdet(form).logabsdet).masked_fill(lost, -torch.inf)

    def information(self, matrix: Tensor) -> Tensor:
        return (self.value(matrix) / len(self.parameters)).exp()

    def make_objective(self, basis: Basis) -> Objective:
        selector = self._selector(basis.names, basis.anchors)
        if selector.shape[1] == basis.size:
            return Determinant(basis)
        names = listing(basis.names[index] for index in selector.argmax(0).tolist())
        return Subsystem(basis, basis.targets(selector[None], names))

    def __repr__(self) -> str:
        return f"DsOptimality({self.parameters!r})"
