"""An objective on a space, with the runs already made."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...designs.design import Design
from ...designs.information import moment_root, moments, sensitivity
from ...runtime.tensors import distinct, in_chunks
from .correlation import Weighing
from .protocol import Objective
from .regression import Regression
from .units import Unit

# Up to so many entries, copying features costs far less than a call of the model.
_REMEMBERED = 2**13


class Particles(NamedTuple):
    """Points (n, d) with weights (n,) that sum to 1."""

    points: Tensor
    weights: Tensor

    @classmethod
    def equal(cls, points: Tensor) -> "Particles":
        """Give every point the same weight."""
        return cls(points, points.new_full((len(points),), 1 / len(points)))

    def keep(self, which: Tensor) -> "Particles":
        """Select points, and scale their weights back to a sum of 1."""
        return Particles(self.points[which], self.weights[which] / self.weights[which].sum())

    def as_runs(self, runs: int) -> Tensor:
        """Return the (runs, d) points of a design whose weights are multiples of 1 / runs."""
        return self.points.repeat_interleave((self.weights * runs).round().long(), 0)

    def blend(self, other: "Particles", share: float) -> "Particles":
        """Return the mixture, on distinct points, that gives `share` of the weight to `other`."""
        points, inverse = distinct(torch.cat([self.points, other.points]))
        weights = torch.cat([(1 - share) * self.weights, share * other.weights])
        return Particles(points, points.new_zeros(len(points)).index_add_(0, inverse, weights))


class Problem:
    """M is that of any prior and `existing` runs, plus `share` times that of the new design.

    A design has amounts of a `unit`, which by default is one run. Its points lie in `space`.
    """

    #: What a bound from this problem compares a run sheet with.
    yardstick = "the best weights"
    #: What a reader of the result must know of how the problem was posed.
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        regression: Regression,
        objective: Objective,
        existing: Design | None = None,
        share: float = 1.0,
        unit: Unit | None = None,
    ) -> None:
        self.regression, self.unit = regression, unit or Unit(regression.space)
        self.space = self.unit.space
        #: Units that show how the model behaves. Some may lie outside the space.
        self.anchors = self.unit.covering(regression.anchors)
        self.existing, self.share = existing, share
        #: Points at which a proof has found peaks that the search had missed.
        self.missed = self.anchors[:0]
        self._adopt(objective)

    def _adopt(self, objective: Objective) -> None:
        self.objective = objective
        self._latest: tuple[Tensor, Tensor] | None = None
        self.scenarios = sum(basis.count for basis in objective.bases)
        runs = self.unit.amounts(self.anchors[:1]).shape[1]
        self.responses = runs * max(basis.responses for basis in objective.bases)
        self.size = max(basis.size for basis in objective.bases)
        #: Entries in the features of one point.
        self.width = self.scenarios * self.responses * self.size
        #: That, times how dear the model is beside a formula.
        self.cost = self.width * max(basis.model.relative_cost for basis in objective.bases)
        self.noise = max(basis.noise for basis in objective.bases)
        self.base: Tensor | None = None
        if self.existing is not None:
            points, weights = self.old_runs()
            self.base = moments(objective.features(points), weights)
        if self.regression.prior is not None:
            rows = objective.prior_rows()[:, :, 0]
            self.base = rows.mT @ rows + (0 if self.base is None else self.base)

    def old_runs(self) -> Particles:
        """Return the runs already made, with their shares of all runs."""
        if self.existing is None:
            # A point of no weight spares models an empty batch.
            return Particles(self.regression.anchors[:1], self.regression.anchors.new_zeros(1))
        points, weights = (self.here(t) for t in (self.existing.points, self.existing.weights))
        return Particles(points, weights * (1 - self.share))

    def with_objective(self, objective: Objective) -> "Problem":
        """Return this problem under another objective."""
        if objective is self.objective:
            return self
        twin = copy.copy(self)
        twin._adopt(objective)
        return twin

    def with_missed(self, points: Tensor) -> "Problem":
        """Return this problem, whose searches will also start from `points`."""
        twin = copy.copy(self)
        twin.missed = torch.cat([self.missed, points])
        return twin

    def here(self, tensor: Tensor) -> Tensor:
        """Move a tensor to the device of the work."""
        return tensor.to(self.regression.anchors)

    def features(self, points: Tensor) -> Tensor:
        """Return the (k, n, r, m) whitened vectors."""
        if points.requires_grad or len(points) * self.width > _REMEMBERED:
            return self.objective.unit_features(self.unit, points)
        # One stage after another asks for those of the same support.
        if (latest := self._latest) is None or not torch.equal(latest[0], points):
            latest = self._latest = points.clone(), self.objective.unit_features(self.unit, points)
        return latest[1].clone()

    def matrix(self, features: Tensor, weights: Tensor) -> Tensor:
        """Return M, (..., k, m, m), from (..., k, n, r, m) features and (..., n) weights."""
        new = moments(features, weights[..., None, :])
        return new if self.base is None else self.base + self.share * new

    def sensitivity(self, features: Tensor, gradient: Tensor) -> Tensor:
        """Return trace(H M) of the design that spends all new runs on one point, for each point."""
        own = sensitivity(features, gradient)
        return own if self.base is None else self.share * own + (gradient * self.base).sum()

    def sensitivity_at(self, points: Tensor, gradient: Tensor) -> Tensor:
        """Return the (n,) sensitivities at (n, d) points."""
        # Blocks that stay in the cache are twice as fast, unless each call has much to set up.
        copies = 16 if self.cost == self.responses * self.size else 4
        return in_chunks(
            lambda rows: self.sensitivity(self.features(rows), gradient),
            points,
            copies * self.width,
        )

    def runs_of(self, design: Particles) -> Particles:
        """Return the runs in a design's units. Places left empty take their weight with them."""
        if type(self.unit) is Unit:
            return design
        weights = (design.weights[:, None] * self.unit.amounts(design.points)).flatten()
        runs = self.unit.runs(design.points).flatten(0, 1)
        # A run of no weight spares models an empty batch.
        is_kept = (weights > 0) | ~(weights > 0).any()
        return Particles(runs[is_kept], weights[is_kept])

    def all_runs(self, design: Particles) -> Particles:
        """Return the old runs and those of the new design as one."""
        new = self.runs_of(design)
        if self.existing is None:
            return new
        old = self.old_runs()
        return Particles(
            torch.cat([old.points, new.points]), torch.cat([old.weights, self.share * new.weights])
        )

    def weighed(self, design: Particles) -> tuple[Tensor, Weighing]:
        """Return all the runs, and how they count toward M."""
        return self.all_runs(design)

    def weighing(self, runs: Particles) -> Weighing:
        """Return how a design counts toward M that holds all the runs, old and new."""
        return runs.weights

    def of_runs(self) -> "Problem":
        """Return this problem for designs of single runs."""
        if type(self.unit) is Unit:
            return self
        return Problem(self.regression, self.objective, self.existing, self.share)

    def root(self, design: Particles) -> Tensor:
        """Return the (k, m, m) triangular root of M."""
        rows = [self.objective.prior_rows()[:, :, 0]]
        if self.existing is not None:
            points, weights = self.old_runs()
            old = self.objective.features(points) * weights.sqrt()[:, None, None]
            rows.append(old.flatten(1, 2))
        known = torch.cat(rows, 1)[:, :, None]
        return moment_root(self.features(design.points), self.share * design.weights, known)

    def score(self, design: Particles) -> float:
        """Return the design's log information, over the objective's listed cases."""
        return float(self.objective.score(self.root(design)))

    def sharpened(self, design: Particles, thorough: bool = True) -> "Problem":
        """Return the problem in which `score` is true for this design."""
        return self.with_objective(self.objective.sharpened(*self.weighed(design), thorough))

    def finer(self, design: Particles, check: bool = False) -> "Problem | None":
        """Return the problem that scores this design under a finer rule for the prior, if any."""
        finer = self.objective.finer(self.all_runs(design).points, check)
        return None if finer is None else self.with_objective(finer).sharpened(design)

    def integration_error(self, design: Particles) -> float:
        """Return the change of the design's log information under a finer rule for the prior."""
        finer = self.finer(design, check=True)
        level = -math.inf if finer is None else self.score(design)
        return 0.0 if finer is None or level == -math.inf else abs(finer.score(design) - level)

    def value(self, level: float) -> float:
        """Convert log information to the textbook's units."""
        return float(self.objective.value(self.regression.anchors.new_tensor(level)))
