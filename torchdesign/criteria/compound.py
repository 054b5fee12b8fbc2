"""Several aims, or several rival models, in one criterion."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import as_weights
from ..errors import InputError
from .directions import Directions
from .names import as_criterion
from .objective import Curvature, Expansion, Objective
from .robust import Composite
from .setting import Setting


class Compound(Composite):
    """Maximise the weighted geometric mean of the efficiencies under several `criteria`.

    `models` gives each criterion its own model; `None` stands for the one passed to the solver.
    One criterion can serve several models. The value is the weighted mean of log phi.
    """

    name, meaning = "compound", "weighted mean of log information"

    def __init__(
        self, criteria: Any, weights: Any = None, *, models: Sequence[Any] | None = None
    ) -> None:
        if not isinstance(criteria, list | tuple):
            criteria = [criteria] * (1 if models is None else len(models))
        self.criteria = [as_criterion(criterion) for criterion in criteria]
        self.models = [None] * len(criteria) if models is None else list(models)
        if not self.criteria or len(self.models) != len(self.criteria):
            raise InputError(
                f"{len(self.criteria)} criteria do not match {len(self.models)} models"
            )
        self.weights = as_weights(weights, len(self.criteria))

    def value(self, matrix: Any) -> Tensor:
        if any(model is not None for model in self.models):
            raise self._needs_model()
        parts = zip(self.criteria, self.weights.tolist(), strict=True)
        return torch.stack([w * c.information(matrix).log() for c, w in parts if w]).sum(0)

    def information(self, matrix: Tensor) -> Tensor:
        return self.value(matrix).exp()

    def _bind(self, setting: Setting) -> Objective:
        parts = [
            criterion._bind(setting if model is None else setting.with_model(model))
            for criterion, model, weight in zip(
                self.criteria, self.models, self.weights, strict=True
            )
            if weight > 0
        ]
        return WeightedSum(parts, self.weights[self.weights > 0].tolist())

    def __repr__(self) -> str:
        return f"Compound({self.criteria!r}, {self.weights.tolist()!r})"


class WeightedSum(Objective):
    """The parts' scenarios side by side, padded with zeros to one size."""

    power = 0.0

    def __init__(self, parts: list[Objective], weights: list[float]) -> None:
        self._parts, self._weights = parts, weights
        self.bases = [basis for part in parts for basis in part.bases]
        self.is_smooth = all(part.is_smooth for part in parts)
        self.has_unlisted_cases = any(part.has_unlisted_cases for part in parts)
        self.allows_singular = all(part.allows_singular for part in parts)

    def _blocks(self) -> Iterator[tuple[Objective, float, slice, int]]:
        start = 0
        for part, weight in zip(self._parts, self._weights, strict=True):
            count = sum(basis.count for basis in part.bases)
            yield part, weight, slice(start, start + count), max(basis.size for basis in part.bases)
            start += count

    def features(self, points: Tensor) -> Tensor:
        blocks = [part.features(points) for part in self._parts]
        responses, size = (max(block.shape[axis] for block in blocks) for axis in (2, 3))
        return torch.cat(
            [pad(b, (0, size - b.shape[3], 0, responses - b.shape[2])) for b in blocks]
        )

    def _total(self, measure: Callable[[Objective, Tensor], Tensor], matrix: Tensor) -> Tensor:
        terms = [w * measure(part, matrix[..., k, :m, :m]) for part, w, k, m in self._blocks()]
        return torch.stack(terms).sum(0)

    def log_information(self, matrix: Tensor) -> Tensor:
        return self._total(lambda part, block: part.log_information(block), matrix)

    def score(self, root: Tensor) -> Tensor:
        return self._total(lambda part, block: part.score(block), root)

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        parts = [
            (part.expand(matrix[..., k, :m, :m], smoothing), w, k, m)
            for part, w, k, m in self._blocks()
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

    def _with(self, parts: list[Objective]) -> Objective:
        same = all(new is old for new, old in zip(parts, self._parts, strict=True))
        return self if same else WeightedSum(parts, self._weights)

    def sharpened(self, points: Tensor, weights: Tensor) -> Objective:
        return self._with([part.sharpened(points, weights) for part in self._parts])

    def finer(self, points: Tensor | None = None) -> Objective | None:
        finer = self._with([part.finer(points) or part for part in self._parts])
        return None if finer is self else finer

    def worst_parameters(self, root: Tensor) -> list[dict[str, float]]:
        return [
            case
            for part, _, k, m in self._blocks()
            for case in part.worst_parameters(root[k, :m, :m])
        ]

    @property
    def margin(self) -> float:
        return max(part.margin for part in self._parts)
