"""One result from an objective's many scenarios: their mean, or their minimum."""

from typing import Any

import torch
from torch import Tensor

from .directions import Directions, add_outer
from .protocol import FACE_SMOOTHING, Blend, Curvature, Expansion, Face, LowRank, Objective
from .smoothing import SoftMinimum


class ScenarioSummary(Objective):
    """Base of the objectives that `_combine` the (..., k) results of an `inner` one."""

    def __init__(self, inner: Objective) -> None:
        self.inner, self.bases = inner, inner.bases
        self.is_smooth, self.allows_singular = inner.is_smooth, inner.allows_singular
        self.power, self.multiple = inner.power, inner.multiple

    def _combine(self, levels: Tensor) -> Tensor:
        raise NotImplementedError

    def log_information(self, matrix: Tensor) -> Tensor:
        return self._combine(self.inner.log_information(matrix))

    def score(self, root: Tensor) -> Tensor:
        return self._combine(self.inner.score(root))


class Mean(ScenarioSummary):
    """The weighted mean of the scenarios' textbook values: a power mean of their information."""

    def __init__(self, inner: Objective, weights: Tensor) -> None:
        super().__init__(inner)
        self.weights, self.is_determinant = weights, inner.is_determinant and not inner.power

    def form(self) -> Blend:
        return Blend(self.power, self.weights, [self.inner])

    def low_rank(self) -> LowRank | None:
        inner = self.inner.low_rank()
        return inner and inner.averaged(self.power, self.weights)

    def _combine(self, levels: Tensor) -> Tensor:
        if not self.power:
            return (self.weights * levels).sum(-1, keepdim=True)
        return (self.weights.log() + self.power * levels).logsumexp(-1, keepdim=True) / self.power

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        inner = self.inner.expand(matrix, smoothing)
        smooth = self._combine(inner.smooth)
        levels = inner.smooth.nan_to_num(neginf=-1e6)
        shares = (self.weights.log() + self.power * levels).softmax(-1)

        def support(dual: Any) -> tuple[Tensor, Tensor]:
            gradient, ceiling = inner.supported(dual)
            return shares[..., None, None] * gradient, smooth + (ceiling - inner.smooth).amax(
                -1, keepdim=True
            )

        def curvature(directions: Directions, weight: Tensor, dual: Any) -> Curvature:
            own = inner.curvature(directions, weight * shares, dual)
            if self.power:
                slopes = directions.pair(inner.gradient)
                add_outer(own.form, slopes - shares @ slopes, -self.power * weight * shares)
            return own

        return Expansion(self._combine(inner.exact), smooth, *support(None), curvature, support)


class Minimum(ScenarioSummary):
    """The least of the scenarios' log information, each less its entry of `offsets`."""

    def __init__(self, inner: Objective, offsets: Tensor) -> None:
        super().__init__(inner)
        self.offsets, self.is_smooth = offsets, False

    def _combine(self, levels: Tensor) -> Tensor:
        return (levels - self.offsets).amin(-1, keepdim=True)

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        inner = self.inner.expand(matrix, smoothing / 2)
        soft = SoftMinimum.of((inner.smooth - self.offsets)[..., None, :], smoothing / 2)

        def support(dual: Any) -> tuple[Tensor, Tensor]:
            gradient, ceiling = inner.supported(dual and dual[0])
            shares = (soft.shares if dual is None else soft.mixture(dual[1]))[..., 0, :]
            return shares[..., None, None] * gradient, (shares * (ceiling - self.offsets)).sum(
                -1, keepdim=True
            )

        def curvature(directions: Directions, weight: Tensor, dual: Any) -> Curvature:
            inner_dual, shares = dual or (None, None)
            form, inner_advance = inner.curvature(directions, weight * soft.shares[0], inner_dual)
            next_shares = soft.bend(form, directions.pair(inner.gradient)[None], weight, shares)

            def advance(change: Tensor) -> Any:
                return inner_advance(change), next_shares(
                    (inner.gradient * change).sum((1, 2))[None]
                )

            return Curvature(form, advance)

        return Expansion(self._combine(inner.exact), soft.value, *support(None), curvature, support)

    def face(self, matrix: Tensor) -> Face:
        inner = self.inner.expand(matrix, 1e-8 if self.inner.allows_singular else FACE_SMOOTHING)
        levels, order = (inner.exact - self.offsets).sort()
        own_block = torch.ones_like(levels).diag()[order, :, None, None]
        return Face(levels - levels[0], gradients=own_block * inner.gradient)
