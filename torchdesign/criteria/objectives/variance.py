"""Sums of variances, or the largest of several: the objective of A, L, c, I, SP and G."""

from typing import Any

import torch
from torch import Tensor

from .directions import Directions, add_outer
from .leaf import Leaf
from .protocol import Aim, Blend, Curvature, Expansion, Face, LowRank
from .smoothing import SoftMinimum
from .whitening import Basis


class Variances(Leaf):
    """Phi = -log of the largest of j sums of variances, for (k, m, j, c) `targets`.

    `complete` says that the targets span every parameter. `raw` has them before whitening, where
    that is how they were given.
    """

    power = -1.0

    def __init__(
        self, basis: Basis, targets: Tensor, complete: bool = False, raw: Tensor | None = None
    ) -> None:
        self._aim = Aim(1.0, targets if raw is None else raw, raw is not None)
        # Scaling the targets to size 1 keeps their squares in range.
        size = targets.abs().amax((1, 2, 3))
        self._targets = (targets / size[:, None, None, None]).flatten(2)
        self._offset, self._shape = -2 * size.log()[:, None], targets.shape[2:]
        super().__init__(basis, None if complete else self._targets)
        self.is_smooth &= self._shape[0] == 1

    def form(self) -> Aim | Blend:
        return super().form() if self.has_unlisted_cases else self._aim

    def low_rank(self) -> LowRank | None:
        if self._shape[0] > 1 or self.has_unlisted_cases:
            return None
        sizes = (-self._offset / 2).exp()[..., None]
        return LowRank.whole(self.bases[0], 1.0, sizes * self._targets)

    def _sums(self, inverse_root: Tensor) -> tuple[Tensor, Tensor]:
        half = inverse_root.mT @ self._targets
        return half, half.square().sum(-2).unflatten(-1, self._shape).sum(-1).clamp_min(1e-300)

    def pieces(self, inverse_root: Tensor) -> Tensor:
        """Return Phi of each sum, (..., k, j)."""
        return self._offset - self._sums(inverse_root)[1].log()

    def _log(self, inverse_root: Tensor) -> Tensor:
        return self.pieces(inverse_root).amin(-1)

    def _expand(self, inverse_root: Tensor, smoothing: float) -> Expansion:
        half, sums = self._sums(inverse_root)
        pieces, vectors = self._offset - sums.log(), inverse_root @ half
        soft = SoftMinimum.of(pieces, smoothing) if self._shape[0] > 1 else None
        shares = torch.ones_like(pieces) if soft is None else soft.shares

        def mixed(shares: Tensor) -> tuple[Tensor, Tensor]:
            factors = (shares / sums).repeat_interleave(self._shape[1], -1)
            return (vectors * factors[..., None, :]) @ vectors.mT, (shares * pieces).sum(-1)

        gradient, ceiling = mixed(shares)

        def curvature(directions: Directions, weights: Tensor, dual: Any) -> Curvature:
            form = directions.gram(
                inverse_root @ inverse_root.mT, 2 * weights[:, None, None] * gradient
            )
            slopes = (
                directions.along(vectors).unflatten(-1, self._shape).sum(-1).mT / sums[..., None]
            )
            add_outer(form, slopes.flatten(0, 1), -(weights[:, None] * shares).flatten())
            if soft is None:
                return Curvature(form)
            next_shares = soft.bend(form, slopes, weights, dual)

            def advance(change: Tensor) -> Tensor:
                along = (vectors * (change @ vectors)).sum(1)
                return next_shares(along.unflatten(-1, self._shape).sum(-1) / sums)

            return Curvature(form, advance)

        exact = pieces.amin(-1)
        if soft is None:
            return Expansion(exact, exact, gradient, ceiling, curvature)
        return Expansion(
            exact, soft.value, gradient, ceiling, curvature, lambda dual: mixed(soft.mixture(dual))
        )

    def face(self, matrix: Tensor) -> Face:
        inverse_root = self._inverse_root(matrix, 1e-8)[0]
        half, sums = self._sums(inverse_root)
        sums, order = sums[0].sort(descending=True)
        vectors = (inverse_root @ half).unflatten(-1, self._shape).permute(2, 0, 1, 3)[order]
        return Face(1 - sums / sums[0], gradients=vectors @ vectors.mT / sums[0])
