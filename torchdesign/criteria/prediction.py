"""Criteria on the variance of the predicted mean over the space: I and G."""

import torch

from .base import Classical
from .objectives.largest_variance import LargestVariance
from .objectives.protocol import Objective
from .objectives.region_moments import space_moments
from .objectives.variance import Variances
from .objectives.whitening import Basis


class IOptimality(Classical):
    """Minimise the variance of the predicted mean, averaged uniformly over the space.

    Choose it when the aim is prediction. It is free of the parameters' units.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.IOptimality())
    >>> result.design.weights.numpy().round(3)
    array([0.25, 0.5 , 0.25])
    """

    name, meaning, maximized = "I", "average prediction variance", False

    def make_objective(self, basis: Basis) -> Objective:
        values, vectors = torch.linalg.eigh(space_moments(basis))
        values = values * (values > 1e-15 * values[:, -1:])
        return Variances(basis, (vectors * values.sqrt()[:, None])[:, :, None])


class GOptimality(Classical):
    """Minimise the largest variance of the predicted mean anywhere in the space.

    With constant noise, its approximate optima are those of D.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.GOptimality())
    >>> result.design.weights.numpy().round(3)
    array([0.333, 0.333, 0.333])
    """

    name, meaning, maximized = "G", "largest prediction variance", False

    def make_objective(self, basis: Basis) -> Objective:
        return LargestVariance(basis)
