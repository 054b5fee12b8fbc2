"""The mean of a criterion over several variance ratios of the blocks."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .directions import Directions, add_outer
from .protocol import Blend, Curvature, Expansion, LowRank, Objective
from .weighted_sum import WeightedSum


class RatioMean(WeightedSum):
    """The mean of the textbook values of `parts` that differ only in their blocks' ratios.

    That is a power mean of their information. Its gradient is that of a weighted sum, in which each
    part's weight is its share of the mean.
    """

    def __init__(self, parts: list[Objective]) -> None:
        super().__init__(parts, [1 / len(parts)] * len(parts))
        self.power, self.multiple = parts[0].power, parts[0].multiple
        self.is_determinant = not self.power and all(part.is_determinant for part in parts)

    def form(self) -> Blend:
        return super().form()._replace(power=self.power)

    def low_rank(self) -> LowRank | None:
        forms = []
        for part, _, scenarios, _ in self.blocks():
            if (form := part.low_rank()) is None:
                return None
            forms.append(form._replace(scenarios=form.scenarios + scenarios.start))
        whole = LowRank.joined(*forms)
        return whole.averaged(self.power, torch.full_like(whole.weights, 1 / len(forms)))

    def rebuilt(self, parts: list[Objective]) -> Objective:
        return self if super().rebuilt(parts) is self else RatioMean(parts)

    def _mean(self, levels: Tensor) -> Tensor:
        if not self.power:
            return levels.mean(-1, keepdim=True)
        total = (self.power * levels).logsumexp(-1, keepdim=True)
        return (total - math.log(levels.shape[-1])) / self.power

    def _total(self, measure: Callable[[Objective, Tensor], Tensor], matrix: Tensor) -> Tensor:
        levels = [measure(part, matrix[..., k, :, :]) for part, _, k, _ in self.blocks()]
        return self._mean(torch.cat(levels, -1))

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        places = [k for _, _, k, _ in self.blocks()]
        parts = [part.expand(matrix[..., k, :, :], smoothing) for part, _, k, _ in self.blocks()]
        levels = torch.cat([part.smooth for part in parts], -1)
        smooth = self._mean(levels)
        shares = (self.power * levels.nan_to_num(neginf=-1e6)).softmax(-1)

        def support(dual: Any) -> tuple[Tensor, Tensor]:
            duals = dual or [None] * len(parts)
            each = [part.supported(own) for part, own in zip(parts, duals, strict=True)]
            gradients = [shares[..., j, None, None, None] * h for j, (h, _) in enumerate(each)]
            excess = torch.cat([ceiling for _, ceiling in each], -1) - levels
            return torch.cat(gradients, -3), smooth + excess.amax(-1, keepdim=True)

        def curvature(directions: Directions, weight: Tensor, dual: Any) -> Curvature:
            cuts = [directions.part(k, matrix.shape[-1]) for k in places]
            duals = dual or [None] * len(parts)
            each = [
                part.curvature(cut, weight * share, own)
                for part, cut, share, own in zip(parts, cuts, shares, duals, strict=True)
            ]
            form = torch.stack([part.form for part in each]).sum(0)
            pairs = zip(cuts, parts, strict=True)
            slopes = torch.stack([cut.pair(part.gradient).sum(0) for cut, part in pairs])
            add_outer(form, slopes - shares @ slopes, -self.power * weight * shares)
            return Curvature(
                form,
                lambda change: [p.advance(change[k]) for p, k in zip(each, places, strict=True)],
            )

        exact = self._mean(torch.cat([part.exact for part in parts], -1))
        return Expansion(exact, smooth, *support(None), curvature, support)
