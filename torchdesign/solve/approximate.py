"""Weighted particles that are reweighed, moved, added and dropped until the bound is met."""

import math

import numpy as np
import torch
from torch import Tensor

from .._tensors import distinct
from ..spaces.search import Peaks
from .monitor import Monitor
from .newton import Ascent, Iterate, iterate_at
from .pool import Certificate, Pool
from .problem import Particles, Problem
from .tidy import merge

# Newton's matrix for this many particles takes 0.3 GB and a second to factor.
MAX_PARTICLES = 6000
# Particles move by Newton's method while there are at most this many; beyond, adding is cheaper.
_MAX_MOVING = 96
# Accuracy of the first solve on a set of particles, and of each later one relative to the gap.
_FIRST_ACCURACY, _ACCURACY_SHARE = 1e-2, 0.03
# Rounds without a tenth off the gap, after which the solve has stalled.
_PATIENCE = 12
# A lattice whose whitened M has an eigenvalue below this misses too much to start from.
_POOR_LATTICE = 1e-3


class ParticleSolver:
    """Solves one fixed objective. `design` and `certificate` always hold the best so far."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        generator: np.random.Generator,
        start: Particles | None = None,
    ) -> None:
        self.problem, self._monitor, self._generator = problem, monitor, generator
        self._pool = Pool(problem, generator)
        size = problem.size
        self._batch = min(max(32, 2 * size, size * (size + 1) // 4), MAX_PARTICLES // 4)
        self._capacity = min(max(256, size * (size + 1) * 3 // 2), MAX_PARTICLES)
        self._lattice_only = start is None
        self.design = self._first_particles(start)
        state = iterate_at(problem, self.design, _FIRST_ACCURACY)
        self.level = state.level
        self._candidate = Certificate(
            problem, state.expansion.gradient, float(state.expansion.ceiling), math.inf
        )
        #: The lowest bound that a thorough search has confirmed.
        self.certificate: Certificate | None = None

    def _first_particles(self, start: Particles | None) -> Particles:
        problem, lattice = self.problem, self._pool.lattice.points
        if len(lattice) > self._capacity // 2 + 128:
            lattice = lattice[
                torch.from_numpy(self._generator.permutation(len(lattice))[: 2 * self._batch])
            ]
        design = Particles.equal(lattice) if start is None else start
        if self._weakest(design)[0] < _POOR_LATTICE:
            self._lattice_only = self._pool.is_complete
            sites = self._pool.lattice if self._pool.is_complete else self._pool.scattered
            for _ in range(2 * problem.size):
                weakest, inverse = self._weakest(design)
                values = sites.sensitivity(inverse)
                design = Particles.equal(
                    torch.cat([design.points, sites.points[values.argmax(), None]])
                )
                if weakest > 10 * _POOR_LATTICE:
                    break
        return design

    def _weakest(self, design: Particles) -> tuple[float, Tensor]:
        """Return the least eigenvalue of M, and an inverse that magnifies its weak directions."""
        values, vectors = torch.linalg.eigh(
            self.problem.matrix(self.problem.features(design.points), design.weights)
        )
        absent = self.problem.size - min(
            basis.rank // basis.count for basis in self.problem.objective.bases
        )
        return float(values[:, absent].min()), (
            vectors / values.clamp_min(1e-10)[:, None]
        ) @ vectors.mT

    def run(self, target: float) -> None:
        """Improve the design until it is within `target` of the bound, stalls, or must stop."""
        final, design = target / 2, self.design
        start, accuracy = 0.3 if self._lattice_only else 0.03, max(_FIRST_ACCURACY, final)
        least, idle = math.inf, 0
        while idle < _PATIENCE and not self._monitor.should_stop():
            state = Ascent(self.problem, self._monitor).run(design, start, accuracy)
            if state.level == -math.inf:
                return
            self._offer(state)
            guide, found = self._price(state, accuracy, final, target)
            if self.certificate is not None and self.certificate.upper - self.level <= target:
                return
            gap = guide.gap(found.values[0])
            least, idle = (gap, 0) if gap < 0.9 * least else (least, idle + 1)
            self._monitor.record(self.problem.value(self.level), f"gap {least:.0e}")
            if gap <= 2 * state.gap() and guide is state and accuracy > final:
                design, start, accuracy = state.design, accuracy / 3, max(accuracy / 300, final)
                continue
            accuracy = max(min(_ACCURACY_SHARE * gap, _FIRST_ACCURACY), final / (1 + idle))
            start = max(min(0.3 * gap, 0.3), accuracy)
            design = self._exchange(state, guide, found, start)

    def _offer(self, state: Iterate) -> None:
        if state.level > self.level:
            self.design, self.level = state.design, state.level

    def _price(
        self, state: Iterate, accuracy: float, final: float, target: float
    ) -> tuple[Iterate, Peaks]:
        """Search the cheapest place that has points to add; return the iterate searched for too."""
        pool, points = self._pool, state.design.points
        if self._lattice_only or pool.is_complete:
            found = pool.on_lattice(state.expansion.gradient, points, self._batch)
            if pool.is_complete:
                self._note(state, found, confirmed=True)
                return state, found
            gap = state.gap(found.values[0])
            elsewhere = state.gap(pool.scattered.sensitivity(state.expansion.gradient).max())
            self._lattice_only = (
                elsewhere <= 2 * max(gap, state.gap())
                or len(points) < len(pool.lattice.points)
                and elsewhere <= 10 * gap
            )
            if self._lattice_only and max(gap, state.gap()) > target:
                self._candidate = (
                    self._candidate
                    if self._candidate.highest < math.inf
                    else self._certify(state, math.inf)
                )
                return state, found
            guide = state
        else:
            guide = self._moved(state, accuracy, final)
        support = guide.design.points[guide.design.weights.argsort(descending=True)]
        hopeful = self._lattice_only
        if not hopeful:
            found = pool.search(
                guide.expansion.gradient,
                support,
                max(target / 30, 1e-3 * guide.gap()),
                thorough=False,
            )
            hopeful = self._certify(guide, float(found.values[0])).upper - self.level <= target
        if hopeful:
            found = pool.search(guide.expansion.gradient, support, target / 30, thorough=True)
        self._lattice_only = False
        self._note(guide, found, confirmed=hopeful)
        return guide, found

    def _moved(self, state: Iterate, accuracy: float, final: float) -> Iterate:
        """Merge the particles and let them move; return the result if it is the better one."""
        if self.problem.space.size is not None:
            return state
        radius = min(0.3, 3 * math.sqrt(accuracy))
        weights = state.design.weights
        design = state.design.keep(
            weights > 0.02 * accuracy / len(weights)
            if self.problem.objective.allows_singular
            else weights * len(weights) > accuracy**0.5 / 3
        )
        design = merge(self.problem, design, radius)
        if len(design.points) > _MAX_MOVING:
            return state
        moved = Ascent(self.problem, self._monitor, move=True).run(
            design, 3 * accuracy, final, steps=40
        )
        self._offer(moved)
        return (
            moved
            if moved.level >= state.level and moved.gap() <= max(state.gap(), final)
            else state
        )

    def _certify(self, state: Iterate, highest: float) -> Certificate:
        highest = max(highest, float(state.sensitivity.max()))
        return Certificate(
            self.problem, state.expansion.gradient, float(state.expansion.ceiling), highest
        )

    def _note(self, state: Iterate, found: Peaks, confirmed: bool) -> None:
        certificate = self._certify(state, float(found.values[0]))
        if certificate.upper <= self._candidate.upper:
            self._candidate = certificate
        if confirmed and (self.certificate is None or certificate.upper < self.certificate.upper):
            self.certificate = certificate

    def _exchange(self, state: Iterate, guide: Iterate, found: Peaks, share: float) -> Particles:
        """Drop the particles that are far from useful, and add the highest of those `found`."""
        points, weights = state.design
        useful = (state.sensitivity >= 1 - 30 * share) | (weights * len(weights) > 0.03)
        order = weights.masked_fill(~useful, 0).argsort(descending=True)
        kept = state.design.keep(order[: min(int(useful.sum()), self._capacity - self._batch)])
        new = found.points[found.values > guide.sensitivity @ guide.design.weights]
        if len(new) > 1 and not self._lattice_only and self.problem.space.size is None:
            ranks = Particles(new, 2 - Particles.equal(new).weights.cumsum(0))
            new = merge(self.problem, ranks, 1e-3).points
        new = new[: self._batch]
        if guide is not state:
            points = torch.cat([guide.design.points, kept.points])
            kept = Particles(
                points, torch.cat([(1 - share) * guide.design.weights, share * kept.weights])
            )
        points, inverse = distinct(torch.cat([kept.points, new]))
        weights = points.new_zeros(len(points)).index_add_(
            0, inverse[: len(kept.points)], kept.weights
        )
        return Particles(points, (1 - share) * weights + share / len(points))

    def confirm(self) -> Certificate:
        """Return the best bound, searching thoroughly now if that has not been done for it."""
        candidate = self._candidate
        if self.certificate is None or candidate.upper < self.certificate.upper:
            found = self._pool.search(candidate.gradient, self.design.points, 1e-8, thorough=True)
            known = candidate.highest if candidate.highest < math.inf else 0.0
            candidate = self._candidate = candidate._replace(
                highest=max(float(found.values[0]), known)
            )
            if self.certificate is None or candidate.upper < self.certificate.upper:
                self.certificate = candidate
        return self.certificate
