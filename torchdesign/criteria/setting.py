"""A model on a space, with the points on which it is whitened."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.adapter import as_model
from ..models.base import Coding, Model
from ..spaces import Space
from ..spaces.search import scatter
from .basis import Basis

if TYPE_CHECKING:
    from .base import Criterion

# One anchor with this share of a direction's information marks a feature that the rest miss.
_CONCENTRATED = 0.3
# Rounds of zooming in on points of high leverage; each gains about a decade.
_ZOOMS = 40


class LocalOptimum(NamedTuple):
    """All runs of an optimal design, and bounds on its log information."""

    points: Tensor
    weights: Tensor
    lower: float
    upper: float


@dataclass(frozen=True)
class Setting:
    """What a criterion is bound to: a model on a space, with points that show its behaviour."""

    model: Model
    space: Space
    anchors: Tensor
    coding: Coding
    #: Solves the same problem for one (m,) vector of parameters; set by the ready loops.
    optimum: Callable[["Setting", "Criterion", Tensor], LocalOptimum] | None = None

    @classmethod
    def of(cls, model: Any, space: Space, device: torch.device | None = None) -> "Setting":
        """Read `model` on `space`. Work is on the model's device unless one is given."""
        bound = as_model(model, space)
        anchors = space._listed()
        if anchors is None:
            generator = np.random.default_rng(0)
            spread = scatter(
                space, max(512, 48 * space.dim, 8 * len(bound.parameter_names)), generator
            )
            anchors = torch.cat([space._lattice(256, generator), spread])
        return cls(bound, space, anchors.to(device or bound.device), bound._coded(space))

    def with_model(self, model: Any) -> "Setting":
        """Return this setting for a rival model."""
        bound = as_model(model, self.space)
        return replace(self, model=bound, coding=bound._coded(self.space))

    def basis(self, values: Tensor | None = None) -> Basis:
        """Whiten the model at (k, m) parameter `values`, zooming in on its narrow features."""
        basis = Basis(self, values, self.anchors)
        if self.space.size is not None:
            return basis
        generator, calm = np.random.default_rng(0), 0
        if basis.leverage.max() < _CONCENTRATED:
            return basis
        for _ in range(_ZOOMS):
            leaders = basis.leverage.topk(min(16, 2 * basis.size)).indices
            cloud = _cloud(self.space, basis.anchors[leaders], generator)
            heights = basis.features(cloud).square().sum((2, 3)).amax(0) / len(basis.anchors)
            rank, top = basis.rank, basis.leverage.max()
            basis = Basis(self, values, torch.cat([basis.anchors, cloud]))
            calm = (calm + 1) * bool(heights.max() < 2 * top and basis.rank == rank)
            if calm == 2:
                basis.refuse_pole(basis.anchors[basis.leverage.argmax()])
                return basis
        raise basis.unbounded(basis.anchors[basis.leverage.argmax()])

    def light_basis(self, values: Tensor | None, points: Tensor) -> Basis:
        """Return a quick basis that is only good for scoring designs on `points`."""
        sample = self.anchors[:: max(1, len(self.anchors) // 64)]
        basis = Basis(self, values, torch.cat([points, sample]))
        return self.basis(values) if basis.null.any() else basis


def _cloud(space: Space, centres: Tensor, generator: np.random.Generator) -> Tensor:
    origins = centres.repeat_interleave(64, 0)
    sizes = 10 ** -generator.uniform(0.5, 16, (len(origins), 1))
    steps = torch.from_numpy(sizes * generator.standard_normal(tuple(origins.shape))) * space.scale
    return space._slide(origins, steps.to(origins))
