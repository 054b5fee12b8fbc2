"""A model on a space, with the points on which it is whitened."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.adapter import as_model
from ...models.base import Coding, Model
from ...models.derived import Predictor
from ...runtime import clock
from ...runtime.tensors import distinct, require_float64
from ...spaces.base import Space
from ...spaces.search.sampling import SHARED, scatter
from .absorption import AbsorbingBasis, absorbed_columns
from .protocol import Objective
from .whitening import Basis, Prior, check_size

# One anchor with this share of a direction's information marks a feature that the rest miss.
_CONCENTRATED = 0.3
# Rounds of zooming in on points of high leverage; each gains about a decade.
_ZOOMS = 40
# A model that has grown so many times over all those rounds, and grows still, has a pole.
_POLE = 1e6
# Anchors that a basis for scoring adds to a design's own points, and their dear settings.
_LIGHT_ANCHORS, _FEW_SETTINGS = 32, 4
# Scenarios for each of which a feature of its own may be scouted.
_SCOUTED = 16
# The first anchors, which are the lattice, are moved to the model's breaks. So many of those stay.
_BROKEN, _MAX_BREAKS = 81, 2**12


#: From a whitened model to an objective with one result for each of its scenarios.
ObjectiveMaker = Callable[[Basis], Objective]


class LocalOptimum(NamedTuple):
    """The points and weights of an optimal design, and bounds on its log information."""

    points: Tensor
    weights: Tensor
    lower: float
    upper: float
    is_certified: bool


@dataclass(frozen=True)
class Regression:
    """What a criterion is bound to: a model on a space, with points that show its behaviour."""

    model: Model
    space: Space
    anchors: Tensor
    coding: Coding
    #: Solves an objective of one scenario, from a similar one's optimum, and certifies it if told
    #: to. The ready loops set it.
    optimum: Callable[["Regression", Objective, LocalOptimum | None, bool], LocalOptimum] | None = (
        None
    )
    #: From a basis that has lost some directions to points that have them, if it can find any.
    scout: Callable[[Basis], Tensor | None] | None = None
    prior: Prior | None = None
    #: The parameters that fixed blocks absorb; `None` if there are no such blocks.
    absorbed: tuple[int, ...] | None = None
    #: The variance ratio of each stratum, where the criterion is bound once for each of several.
    ratios: tuple[float, ...] | None = None
    #: Whether the anchors are so few that a high leverage marks no narrow feature.
    is_thinned: bool = False

    @classmethod
    def of(cls, model: Any, space: Space, device: torch.device | None = None) -> "Regression":
        """Read `model` on `space`. Work is on the model's device unless one is given."""
        bound = as_model(model, space)
        device = require_float64(device or bound.device)
        check_size(len(bound.parameter_names))
        anchors = space.listed_points()
        if anchors is None:
            generator = np.random.default_rng(0)
            spread = scatter(
                space,
                max(512, 48 * space.dim, 8 * len(bound.parameter_names)),
                generator,
                bound.dear_columns,
            )
            anchors = torch.cat([space.lattice_points(256, generator), spread])
        return cls(bound, space, anchors.to(device), bound.coded_on(space))

    def with_model(self, model: Any) -> "Regression":
        """Return this regression for a rival model."""
        bound = as_model(model, self.space)
        rival = replace(self, model=bound, coding=bound.coded_on(self.space))
        return rival if self.absorbed is None else rival.within_fixed_blocks()

    def within_fixed_blocks(self) -> "Regression":
        """Return this regression without the parameters that fixed blocks absorb."""
        whole = replace(self, prior=None, absorbed=None).basis()
        anchors = whole.anchors
        if self.model.has_varying_noise():
            model, coding = Predictor(self.model), self.coding
            coding = coding._replace(model=Predictor(coding.model))
            whole = Basis(model, coding, self.space, None, anchors)
        return replace(self, anchors=anchors, absorbed=absorbed_columns(whole))

    def with_anchors(self, points: Tensor) -> "Regression":
        """Let `points`, which may lie outside the space, count toward what can be estimated."""
        return replace(self, anchors=torch.cat([self.anchors, points.to(self.anchors)]))

    def with_few_settings(self) -> "Regression":
        """Keep the anchors at the commonest settings of the factors that are dear to change."""
        if not self.model.dear_columns:
            return self
        setting = distinct(self.anchors[:, self.model.dear_columns])[1]
        commonest = setting.bincount().argsort(descending=True, stable=True)[:_FEW_SETTINGS]
        return replace(self, anchors=self.anchors[torch.isin(setting, commonest)], is_thinned=True)

    def basis(self, values: Tensor | None = None) -> Basis:
        """Whiten the model at (k, m) parameter `values`, zooming in on its narrow features."""
        if self.space.size is not None:
            return self.light_basis(values, self.anchors)
        basis = self.light_basis(values, torch.cat([self.anchors, self._breaks(values)]))
        for _ in range(basis.size * min(basis.count, _SCOUTED)):
            basis = self._zoomed(basis)
            is_lost = basis.null.any() and not self.absorbed
            found = self.scout(basis) if self.scout is not None and is_lost else None
            if found is None:
                return basis
            basis = self.light_basis(values, torch.cat([basis.anchors, found]))
        return self._zoomed(basis)

    def _zoomed(self, basis: Basis) -> Basis:
        generator, calm, values = np.random.default_rng(0), 0, basis.values
        if basis.leverage.max() < _CONCENTRATED or (self.is_thinned and not basis.null.any()):
            return basis
        # An old run far outside has all the leverage there is, and marks no feature of the space.
        strays = (~self.space.contains(self.anchors)).nonzero()[:, 0]
        basis.leverage[strays] = 0
        if basis.leverage.max() < _CONCENTRATED and not basis.null.any():
            return basis
        first = basis
        for _ in range(_ZOOMS):
            leaders = basis.leverage.topk(min(16, 2 * basis.size)).indices
            cloud = _cloud(self.space, basis.anchors[leaders], generator, self.model.dear_columns)
            heights = basis.features(cloud).square().sum((2, 3)).amax(0) / len(basis.anchors)
            before, basis = basis, self.light_basis(values, torch.cat([basis.anchors, cloud]))
            basis.leverage[strays] = 0
            # Each cloud dilutes the other anchors, so leverage can rise where the model does not.
            is_higher = heights.max() >= 2 * before.leverage.max() and (
                heights.max() > _CONCENTRATED or before.is_outgrown_at(cloud)
            )
            calm = 0 if is_higher or basis.rank != before.rank else calm + 1
            if calm == 2 or clock.should_stop():
                break
        leader = basis.anchors[basis.leverage.argmax()]
        if calm == 0 and not clock.should_stop() and first.is_outgrown_at(leader[None], _POLE):
            raise basis.unbounded(leader)
        basis.refuse_pole(leader)
        return basis

    def _breaks(self, values: Tensor | None) -> Tensor:
        """Return points beside the model's jumps and kinks, where optima often lie."""
        beside = self.model.beside_breaks(self.anchors[:_BROKEN], values)[0]
        beside = distinct(beside[self.space.contains(beside)])[0] if len(beside) else beside
        return beside[:: 1 + len(beside) // _MAX_BREAKS]

    def light_basis(self, values: Tensor | None, points: Tensor) -> Basis:
        """Return a quick basis on `points` alone. It loses whatever they cannot estimate."""
        parts = (self.model, self.coding, self.space, values, points, self.prior)
        basis = AbsorbingBasis(*parts, self.absorbed) if self.absorbed else Basis(*parts)
        basis.ratios = self.ratios
        return basis

    def scoring_basis(self, values: Tensor | None, points: Tensor) -> Basis:
        """Return a basis that is only good for scoring designs on `points`."""
        sample = self.with_few_settings().anchors
        sample = sample[:: max(1, len(sample) // _LIGHT_ANCHORS)]
        basis = self.light_basis(values, torch.cat([points, sample]))
        return self.with_anchors(points).basis(values) if basis.null.any() else basis


def _cloud(
    space: Space, centres: Tensor, generator: np.random.Generator, dear: tuple[int, ...]
) -> Tensor:
    origins = centres.repeat_interleave(64, 0)
    sizes = 10 ** -generator.uniform(0.5, 16, (len(origins), 1))
    steps = torch.from_numpy(sizes * generator.standard_normal(tuple(origins.shape))) * space.scale
    # Most points keep their centre's setting of the factors that are dear to change.
    steps[:, dear] *= torch.from_numpy(np.arange(len(steps)) % SHARED == 0)[:, None]
    return space.slide_within(origins, steps.to(origins))
