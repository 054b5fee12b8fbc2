"""Criteria on the eigenvalues of M: E, and Kiefer's family."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..runtime.tensors import as_number
from .base import Classical
from .matrices import as_matrix, inverse_form
from .objectives.determinant import Determinant
from .objectives.protocol import Objective
from .objectives.spectral import PowerSpectrum, SmallestEigenvalue, log_power_mean
from .objectives.whitening import Basis


class EOptimality(Classical):
    """Maximise the smallest eigenvalue of M: shorten the confidence ellipsoid's longest axis.

    It depends on the parameters' units.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.EOptimality())
    >>> result.design.weights.numpy().round(3)
    array([0.2, 0.6, 0.2])
    """

    name, meaning = "E", "smallest eigenvalue of M"

    def value(self, matrix: Any) -> Tensor:
        inverse, singular = inverse_form(as_matrix(matrix))
        # Holding the eigenvector fixed gives the gradient without differentiating through eigh.
        vector = torch.linalg.eigh(inverse.detach()).eigenvectors[..., -1:]
        return (1 / (vector.mT @ inverse @ vector)[..., 0, 0]).masked_fill(singular, 0.0)

    def _is_void(self, value: Tensor) -> Tensor:
        return value <= 0

    def make_objective(self, basis: Basis) -> Objective:
        return SmallestEigenvalue(basis)


class PhiOptimality(Classical):
    """Minimise Kiefer's (trace(M^-p) / m)^(1/p), for p > -1.

    p = 0 has the optima of D, p = 1 those of A, and p = inf those of E.

    `p` is a number, or `math.inf`.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.PhiOptimality(1))
    >>> result.design.weights.numpy().round(3)
    array([0.25, 0.5 , 0.25])
    """

    name, meaning, maximized = "Phi", "(trace of M^-p / m)^(1/p)", False

    def __init__(self, p: float) -> None:
        self.p = math.inf if p == math.inf else as_number(p, "p")
        if self.p <= -1:
            raise InputError(f"p must be above -1, not {p}; here p = 1 is A and p = inf is E")

    def value(self, matrix: Any) -> Tensor:
        inverse, singular = inverse_form(as_matrix(matrix))
        vectors = torch.linalg.eigh(inverse.detach()).eigenvectors
        logs = (vectors * (inverse @ vectors)).sum(-2).log()
        return log_power_mean(logs, self.p).exp().masked_fill(singular, torch.inf)

    def make_objective(self, basis: Basis) -> Objective:
        if self.p in (0, math.inf):
            objective = Determinant(basis) if self.p == 0 else SmallestEigenvalue(basis)
            objective.power = -1.0
            return objective
        return PowerSpectrum(basis, self.p)

    def __repr__(self) -> str:
        return f"PhiOptimality({self.p:g})"
