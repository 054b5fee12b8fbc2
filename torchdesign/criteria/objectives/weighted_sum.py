"""The objective of a compound criterion."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .correlation import Weighing
from .directions import Directions
from .protocol import Blend, Curvature, Expansion, Objective
from .units import Unit


class WeightedSum(Objective):
    """The parts' scenarios side by side, padded with zeros to one size."""

    power = 0.0

    def __init__(self, parts: list[Objective], weights: list[float]) -> None:
        self._parts, self._weights = parts, weights
        self.bases = [basis for part in parts for basis in part.bases]
        self.is_smooth = all(part.is_smooth for part in parts)
        self.has_unlisted_cases = any(part.has_unlisted_cases for part in parts)
        self.allows_singular = all(part.allows_singular for part in parts)

    def form(self) -> Blend:
        return Blend(0.0, self.bases[0].anchors.new_tensor(self._weights), self._parts)

    def blocks(self) -> Iterator[tuple[Objective, float, slice, int]]:
        """Yield each part with its weight, its scenarios and its size."""
        start = 0
        for part, weight in zip(self._parts, self._weights, strict=True):
            count = sum(basis.count for basis in part.bases)
            yield part, weight, slice(start, start + count), max(basis.size for basis in part.bases)
            start += count

    def features(self, points: Tensor) -> Tensor:
        return _side_by_side([part.features(points) for part in self._parts])

    def unit_features(self, unit: Unit, points: Tensor) -> Tensor:
        return _side_by_side([part.unit_features(unit, points) for part in self._parts])

    def prior_rows(self) -> Tensor:
        return _side_by_side([part.prior_rows() for part in self._parts])

    def _total(self, measure: Callable[[Objective, Tensor], Tensor], matrix: Tensor) -> Tensor:
        terms = [w * measure(part, matrix[..., k, :m, :m]) for part, w, k, m in self.blocks()]
        return torch.stack(terms).sum(0)

    def log_information(self, matrix: Tensor) -> Tensor:
        return self._total(lambda part, block: part.log_information(block), matrix)

    def score(self, root: Tensor) -> Tensor:
        return self._total(lambda part, block: part.score(block), root)

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        parts = [
            (part.expand(matrix[..., k, :m, :m], smoothing), w, k, m)
            for part, w, k, m in self.blocks()
        ]
        exact, smooth = torch.stack([w * torch.stack(e[:2]) for e, w, _, _ in parts]).sum(0)

        def support(dual: Any) -> tuple[Tensor, Tensor]:
            gradients, ceilings = [], []
            for (expansion, weight, _, size), own in zip(
                parts, dual or [None] * len(parts), strict=True
            ):
                gradient, ceiling = expansion.supported(own)
                gradients.append(pad(weight * gradient, (0, matrix.shape[-1] - size) * 2))
                ceilings.append(weight * ceiling)
            return torch.cat(gradients, -3), torch.stack(ceilings).sum(0)

        def curvature(directions: Directions, weight: Tensor, dual: Any) -> Curvature:
            duals = dual or [None] * len(parts)
            each = [
                (e.curvature(directions.part(k, m), w * weight, own), k, m)
                for (e, w, k, m), own in zip(parts, duals, strict=True)
            ]
            return Curvature(
                torch.stack([part.form for part, _, _ in each]).sum(0),
                lambda change: [part.advance(change[k, :m, :m]) for part, k, m in each],
            )

        return Expansion(exact, smooth, *support(None), curvature, support)

    def rebuilt(self, parts: list[Objective]) -> Objective:
        """Return this sum for other parts; itself if they are the same."""
        same = all(new is old for new, old in zip(parts, self._parts, strict=True))
        return self if same else WeightedSum(parts, self._weights)

    def sharpened(self, points: Tensor, weights: Weighing, thorough: bool = True) -> Objective:
        return self.rebuilt([part.sharpened(points, weights, thorough) for part in self._parts])

    def finer(self, points: Tensor | None = None, check: bool = False) -> Objective | None:
        finer = self.rebuilt([part.finer(points, check) or part for part in self._parts])
        return None if finer is self else finer

    def in_full(self) -> Objective:
        return self.rebuilt([part.in_full() for part in self._parts])

    def guarded(self) -> Objective:
        return self.rebuilt([part.guarded() for part in self._parts])

    def worst_parameters(self, root: Tensor) -> list[dict[str, float]]:
        return [
            case
            for part, _, k, m in self.blocks()
            for case in part.worst_parameters(root[k, :m, :m])
        ]

    @property
    def is_unsure(self) -> bool:
        return any(part.is_unsure for part in self._parts)

    @property
    def has_searched_cases(self) -> bool:
        return any(part.has_searched_cases for part in self._parts)

    @property
    def margin(self) -> float:
        return max(part.margin for part in self._parts)


def _side_by_side(blocks: list[Tensor]) -> Tensor:
    """Join (k, n, r, m) blocks along k, after padding the other axes with zeros."""
    count, responses, size = (max(block.shape[axis] for block in blocks) for axis in (1, 2, 3))
    return torch.cat(
        [
            pad(b, (0, size - b.shape[3], 0, responses - b.shape[2], 0, count - b.shape[1]))
            for b in blocks
        ]
    )
