"""The precision of what a design will estimate."""

import math

import torch
from torch import Tensor

from ..certify.solution import Solution
from ..information import moment_root
from ..objectives.leaf import pseudo_inverse_root, singular_tolerance
from ..objectives.whitening import Basis, misses


class Estimates:
    """The covariance of the estimates at the guessed parameters: `variance` times M^-."""

    def __init__(self, solution: Solution, variance: float) -> None:
        points, weights = solution.design
        self.basis: Basis = solution.problem.regression.scoring_basis(None, points)
        self.names, self._deviation = list(self.basis.names), math.sqrt(variance)
        self._root, self._null = pseudo_inverse_root(
            moment_root(self.basis.features(points), weights), singular_tolerance(self.basis)
        )
        self.rank = int(self._root.any(1).sum())
        rows = self.basis.transform[0] @ self._root[0]
        self.lost = misses(self._null, self.basis.transform.mT)[0] | self.basis.hidden()[0]
        sizes = rows.abs().amax(1, keepdim=True)
        lengths = (rows / sizes).norm(dim=1, keepdim=True) * sizes
        self.errors = (self._deviation * lengths[:, 0]).masked_fill(self.lost, torch.inf)
        units = (rows / lengths).masked_fill(self.lost[:, None], torch.nan)
        self.correlations = (units @ units.T).clamp(-1, 1)

    def prediction_variance(self, points: Tensor) -> Tensor:
        """Return the (n,) variances of the predicted mean, summed over responses."""
        vectors = self.basis.features(points.to(self._root), mean=True)[0]
        lost = misses(self._null, vectors.mT).any(1)
        return (
            (self._deviation * vectors @ self._root[0])
            .square()
            .sum((1, 2))
            .masked_fill(lost, torch.inf)
        )
