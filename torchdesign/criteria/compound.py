"""Several aims, or several rival models, in one criterion."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..expressions.names import in_order
from ..runtime.tensors import as_weights
from ..tables.labelled import as_labelled
from .base import Criterion
from .composite import Composite
from .names import as_criterion
from .objectives.protocol import Objective
from .objectives.regression import Regression
from .objectives.weighted_sum import WeightedSum


class Compound(Composite):
    """Maximise the weighted geometric mean of the efficiencies under several `criteria`.

    `models` gives each criterion its own model; `None` stands for the one passed to the solver.
    One criterion can serve several models. The value is the weighted mean of log phi. `weights`
    that have labels are matched to the criteria's names, or to the keys of a mapping of `models`.

    >>> rivals = td.Compound("D", models=["x", "x + x^2"])
    >>> td.optimal_design("x", td.Box({"x": (-1, 1)}), rivals).design.weights.numpy().round(3)
    array([0.389, 0.222, 0.389])
    """

    name, meaning = "compound", "weighted mean of log information"

    def __init__(
        self, criteria: Any, weights: Any = None, *, models: Sequence[Any] | None = None
    ) -> None:
        if isinstance(models, str) or not isinstance(models, Iterable | None):
            raise InputError("models must be a list, with a model or None for each criterion")
        labels = list(as_labelled(models) or ()) if isinstance(models, Mapping) else None
        models = list(models.values()) if isinstance(models, Mapping) else models
        if not isinstance(criteria, list | tuple):
            criteria = [criteria] * (1 if models is None else len(models))
        self.criteria = [as_criterion(criterion) for criterion in criteria]
        self.models = [None] * len(criteria) if models is None else list(models)
        if not self.criteria or len(self.models) != len(self.criteria):
            raise InputError(
                f"{len(self.criteria)} criteria do not match {len(self.models)} models"
            )
        if (named := as_labelled(weights)) is not None:
            weights = in_order(named, labels or [c.name for c in self.criteria], "weight")
        self.weights = as_weights(weights, len(self.criteria))

    def value(self, matrix: Any) -> Tensor:
        if any(model is not None for model in self.models):
            raise self._needs_model()
        parts = zip(self.criteria, self.weights.tolist(), strict=True)
        return torch.stack([w * c.information(matrix).log() for c, w in parts if w]).sum(0)

    def information(self, matrix: Tensor) -> Tensor:
        return self.value(matrix).exp()

    def bind_objective(self, regression: Regression) -> Objective:
        parts = [
            criterion.bind_objective(regression if model is None else regression.with_model(model))
            for criterion, model, weight in zip(
                self.criteria, self.models, self.weights, strict=True
            )
            if weight > 0
        ]
        return WeightedSum(parts, self.weights[self.weights > 0].tolist())

    def __repr__(self) -> str:
        return f"Compound({self.criteria!r}, {self.weights.tolist()!r})"


def parts_of(criterion: Criterion) -> list[Criterion]:
    """Return a criterion and, however deeply compounds are nested, all those inside it."""
    inner = criterion.criteria if isinstance(criterion, Compound) else []
    return [criterion, *(part for own in inner for part in parts_of(own))]
