"""Log determinants: the objectives of D and Ds."""

from typing import Any

import torch
from torch import Tensor

from .directions import Directions
from .leaf import Leaf
from .protocol import Aim, Curvature, Expansion, LowRank
from .whitening import Basis


class Determinant(Leaf):
    """Phi = log det M / m."""

    power, is_determinant = 0.0, True

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self.multiple = basis.size

    def form(self) -> Aim:
        # Unless a prior averages a power of the determinant, the units cancel.
        return Aim(0.0, None, is_raw=bool(self.power))

    def low_rank(self) -> LowRank:
        return LowRank.whole(self.bases[0], 1 / self.multiple)

    def _log(self, inverse_root: Tensor) -> Tensor:
        volume = inverse_root.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
        return (volume + self.bases[0].log_determinant) * (-2 / self.multiple)

    def _expand(self, inverse_root: Tensor, smoothing: float) -> Expansion:
        level, inverse = self._log(inverse_root), inverse_root @ inverse_root.mT

        def curvature(directions: Directions, weights: Tensor, dual: Any) -> Curvature:
            scaled = inverse * (weights / self.multiple).sqrt()[:, None, None]
            return Curvature(directions.gram(scaled, scaled))

        return Expansion(level, level, inverse / self.multiple, level, curvature)


class Subsystem(Leaf):
    """Phi = -log det(K^T M^- K) / s."""

    power = 0.0

    def __init__(self, basis: Basis, selector: Tensor, what: str) -> None:
        self._selector, targets = selector, basis.targets(selector[None], what)
        self._targets, triangle = torch.linalg.qr(targets)
        super().__init__(basis, self._targets)
        self.multiple = targets.shape[-1]
        self._volume = triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    def form(self) -> Aim:
        return Aim(0.0, self._selector[None, :, None])

    def low_rank(self) -> LowRank:
        # The determinant for the targets is that of M over that for the other parameters.
        whole = LowRank.whole(self.bases[0], 1 / self.multiple)
        others = whole.projectors - self._targets @ self._targets.mT
        return LowRank.joined(whole, LowRank(whole.scenarios, -whole.weights, others))

    def _factor(self, inverse_root: Tensor) -> tuple[Tensor, Tensor]:
        frame, triangle = torch.linalg.qr(inverse_root.mT @ self._targets)
        volume = triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) + self._volume
        return volume * (-2 / self.multiple), frame

    def _log(self, inverse_root: Tensor) -> Tensor:
        return self._factor(inverse_root)[0]

    def _expand(self, inverse_root: Tensor, smoothing: float) -> Expansion:
        level, frame = self._factor(inverse_root)
        vectors = inverse_root @ frame
        gradient = vectors @ vectors.mT / self.multiple

        def curvature(directions: Directions, weights: Tensor, dual: Any) -> Curvature:
            first = 2 * inverse_root @ inverse_root.mT - self.multiple * gradient
            return Curvature(directions.gram(first, gradient * weights[:, None, None]))

        return Expansion(level, level, gradient, level, curvature)
