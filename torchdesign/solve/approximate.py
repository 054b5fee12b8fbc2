"""Weighted particles that are reweighed, moved, added and dropped until the bound is met."""

import math

import numpy as np
import torch
from torch import Tensor

from ..spaces.search import Peaks
from .crowd import thin, weigh_crowd
from .iterate import Iterate, iterate_at
from .monitor import Monitor
from .newton import MAX_PARTICLES, Ascent
from .pool import Certificate, Pool, sensitivity_at
from .problem import Particles, Problem
from .tidy import merge

# Above this many points, a first-order method finds their weights sooner than Newton's.
_CROWD = 300
# Particles move by Newton's method while there are at most this many; beyond, adding is cheaper.
# Kinks make the steps short, and lower the count.
_MAX_MOVING, _MAX_KINKED = 128, 48
# Accuracy of the first solve on a set of particles, and of each later one relative to the gap.
_FIRST_ACCURACY, _ACCURACY_SHARE = 1e-2, 0.03
# Rounds that may draw on the pool alone, before any point is climbed or moved.
_CHEAP_ROUNDS = 6
# A sensitivity this high may be a pole of the model, which no design could ever answer.
_SUSPICIOUS = 100
# Rounds without a tenth off the gap, after which the solve has stalled; and how often the
# count may start again from a much wider gap.
_PATIENCE, _SETBACKS = 16, 3
# Rounds without progress after which no particle is dropped any more.
_CYCLING = 4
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
        self._lattice_only, self._moves_failed = start is None, 0
        self._cheap_rounds, self._keeps_all = _CHEAP_ROUNDS, False
        #: Whether Newton's method has finished the positions of `design`.
        self.is_polished = False
        self.design = start or Particles.equal(self._sample())
        self._complete_design()
        state = iterate_at(problem, self.design, _FIRST_ACCURACY)
        self.level, self._candidate = problem.score(self.design), self._certify(state, math.inf)
        #: The lowest bound that a thorough search has confirmed.
        self.certificate: Certificate | None = None

    def _sample(self) -> Tensor:
        lattice = self._pool.lattice.points
        if len(lattice) <= self._pool.most:
            return lattice
        return lattice[
            torch.from_numpy(self._generator.choice(len(lattice), self._pool.most, replace=False))
        ]

    def _complete_design(self) -> None:
        """Add points, each in the weakest direction, until the design estimates everything."""
        weakest, inverse = self._weakest(self.design)
        if weakest >= _POOR_LATTICE:
            return
        self._lattice_only = self._pool.is_complete
        sites = self._pool.lattice if self._pool.is_complete else self._pool.scattered
        points = self.design.points[:: max(1, len(self.design.points) // self._batch)]
        for _ in range(2 * self.problem.size):
            points = torch.cat([points, sites.points[sites.sensitivity(inverse).argmax(), None]])
            weakest, inverse = self._weakest(Particles.equal(points))
            if weakest > 10 * _POOR_LATTICE:
                break
        self.design = Particles.equal(points)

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
        if len(design.points) > _CROWD and self._lattice_only:
            design, gap = self._from_crowd(final, target)
            if self._is_done(target):
                return
            start, accuracy = max(min(gap, 0.1), 1e-3), max(min(gap / 10, accuracy), final)
        least, before, idle, setbacks = math.inf, math.inf, 0, 0
        while idle < _PATIENCE and not self._monitor.should_stop():
            state = Ascent(self.problem, self._monitor).run(design, start, accuracy)
            if state.level == -math.inf:
                return
            self._offer(state)
            on_lattice = self._lattice_only
            guide, found = self._price(state, accuracy, final, target)
            if self._is_done(target):
                return
            gap = guide.gap(found.values[0])
            if on_lattice and not self._lattice_only:
                least = before = math.inf
            elif gap > 100 * least and setbacks < _SETBACKS:
                # A lucky dual can be lost again; the way back to it is still progress.
                least, setbacks = math.inf, setbacks + 1
            least, idle = (gap, 0) if gap < 0.9 * least else (least, idle + 1)
            self._monitor.show(self.problem.value(self.level), f"gap {least:.0e}")
            # A subset's dual misses the other points by a few times its own gap, even when it
            # needs none of them. Adding to a large set is dear, so there accuracy goes first.
            is_dear = len(state.design.points) > _CROWD and gap < before / 2
            leeway, before = 200 if is_dear else 2, gap
            if guide is state and gap <= leeway * state.gap() and accuracy > final / leeway:
                whole = len(state.design.points) >= len(self._pool.lattice.points)
                design, start = state.design, accuracy / 10
                accuracy = min(
                    max(0 if whole else accuracy / 1000, final * state.gap() / gap), accuracy / 2
                )
                continue
            accuracy = max(min(_ACCURACY_SHARE * gap, _FIRST_ACCURACY), final / (1 + idle))
            start = max(min(0.3 * gap, 0.3), accuracy)
            if idle >= _CYCLING:
                # Dropping the light points that hold the dual in place can send it in circles.
                self._capacity = min(self._capacity + self._batch, MAX_PARTICLES)
                self._keeps_all = True
            design = self._exchange(state, guide, found, start)

    def _is_done(self, target: float) -> bool:
        return self.certificate is not None and self.certificate.upper - self.level <= target

    def _from_crowd(self, final: float, target: float) -> tuple[Particles, float]:
        """Weigh a large lattice by L-BFGS; return a part for Newton's method, and the gap."""
        state = weigh_crowd(
            self.problem,
            self.design.points,
            self._pool.is_sample,
            final,
            self._monitor,
            self._generator,
        )
        core = thin(self.problem, state, final, self._monitor)
        self.design, self.level = core, self.problem.score(core)
        self._monitor.record(self.problem.value(self.level))
        self._candidate = self._certify(state, 0.0)
        if state.gap() <= target and not self._monitor.should_stop():
            self._price(state, final, final, target)
        if self._is_done(target) or self._monitor.should_stop():
            return core, state.gap()
        # More points around the core leave room to correct its M in any direction.
        count = min(
            max(len(core.points), 2 * self._batch // 3, 96),
            self._capacity - len(core.points),
            len(state.design.points),
        )
        odds = torch.from_numpy(self._generator.random(len(state.design.points))).to(core.weights)
        others = state.design.keep((state.design.weights / odds).topk(max(count, 1)).indices)
        extra = others.points
        if not self.problem.objective.is_smooth and not self._pool.is_complete:
            # A lattice can leave the dual free in directions that only other points see.
            values = self._pool.scattered.sensitivity(state.expansion.gradient)
            values, best = values.topk(min(len(values), count // 2))
            extra = torch.cat(
                [extra, self._pool.scattered.points[best[values > 1 - state.gap() / 3]]]
            )
        return core.blend(Particles.equal(extra), 0.05), state.gap()

    def _offer(self, state: Iterate, polished: bool = False) -> None:
        # The expansion of a criterion with singular optima is flattered by its ridge.
        singular = self.problem.objective.allows_singular
        level = self.problem.score(state.design) if singular else state.level
        if level > self.level:
            self.design, self.level, self.is_polished = state.design, level, polished
            self._monitor.record(self.problem.value(level))

    def _price(
        self, state: Iterate, accuracy: float, final: float, target: float
    ) -> tuple[Iterate, Peaks]:
        """Search the cheapest place that has points to add; return the iterate searched for too."""
        pool, gradient = self._pool, state.expansion.gradient
        if self._lattice_only or pool.is_complete:
            found = pool.on_lattice(gradient, state.design.points, self._batch)
            self._note(state, found, confirmed=pool.is_complete)
            if pool.is_complete:
                return state, found
            gap = max(state.gap(found.values[0]), state.gap())
            exhausted = gap <= 2 * state.gap()
            self._lattice_only = state.gap(pool.scattered.sensitivity(gradient).max()) <= gap * (
                2 if exhausted else 10
            )
            if self._lattice_only and gap > target:
                return state, found
            # Bounds from the lattice alone may be too low, and must not outrank real ones.
            self._candidate = self._certify(state, math.inf)
        if not self._lattice_only and self._cheap_rounds and accuracy >= _FIRST_ACCURACY / 3:
            # The pool's features are at hand, so its points cost no call of the model.
            found = pool.off_lattice(gradient, self._batch)
            self._cheap_rounds -= 1
            if state.gap(found.values[0]) > 3 * _FIRST_ACCURACY:
                return state, found
        self._cheap_rounds = 0
        guide = state if self._lattice_only else self._moved(state, accuracy, final)
        gradient, (points, weights) = guide.expansion.gradient, guide.design
        support, hopeful = points[weights.argsort(descending=True)], self._lattice_only
        if guide is not state:
            hopeful = guide.gap(pool.scattered.sensitivity(gradient).max()) <= target
        if not hopeful:
            found = pool.search(
                gradient, support, max(target / 30, 0.03 * guide.gap()), thorough=False
            )
            hopeful = self._certify(guide, float(found.values[0])).upper - self.level <= target
        if hopeful:
            found = pool.search(gradient, support, target / 30, thorough=True)
        self._lattice_only = False
        self._note(guide, found, confirmed=hopeful)
        return guide, found

    def _moved(self, state: Iterate, accuracy: float, final: float) -> Iterate:
        """Merge the particles and let them move; return the result if it is the better one."""
        # Where moving has stopped paying, only the dual is still wrong, and adding points mends it.
        if self.problem.space.size is not None or self._moves_failed >= 2:
            return state
        weights, before = state.design.weights, self.level
        # The lightest points of a singular design are what holds its dual in place.
        floor = 0.02 * accuracy if self.problem.objective.allows_singular else 1.5 * accuracy**0.5
        design = merge(
            self.problem,
            state.design.keep(weights * len(weights) > floor),
            min(0.3, 3 * math.sqrt(accuracy)),
        )
        if len(design.points) > (_MAX_MOVING if self.problem.objective.is_smooth else _MAX_KINKED):
            return state
        moved = Ascent(self.problem, self._monitor, move=True).run(
            design, 3 * accuracy, final, steps=30
        )
        self._offer(moved, polished=moved.gap() <= final)
        self._moves_failed = 0 if self.level > before + final else self._moves_failed + 1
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
        if found.values[0] > _SUSPICIOUS and self.problem.space.size is None:
            for basis in self.problem.objective.bases:
                basis.refuse_pole(found.points[0])
        certificate = self._certify(state, float(found.values[0]))
        if confirmed or certificate.upper <= self._candidate.upper:
            self._candidate = certificate
        if confirmed and (self.certificate is None or certificate.upper < self.certificate.upper):
            self.certificate = certificate

    def _exchange(self, state: Iterate, guide: Iterate, found: Peaks, share: float) -> Particles:
        """Drop the particles that are far from useful, and add the highest of those `found`."""
        weights = state.design.weights
        useful = (state.sensitivity >= 1 - 30 * share) | (weights * len(weights) > 0.03)
        useful |= self._keeps_all
        order = weights.masked_fill(~useful, 0).argsort(descending=True)
        kept = state.design.keep(order[: min(int(useful.sum()), self._capacity - self._batch)])
        new = found.points[found.values > guide.sensitivity @ guide.design.weights]
        if len(new) > 1 and not self._lattice_only and self.problem.space.size is None:
            ranks = Particles(new, 2 - Particles.equal(new).weights.cumsum(0))
            new = merge(self.problem, ranks, 1e-3).points
        new = new[: self._batch]
        if guide is not state:
            kept = guide.design.blend(kept, share)
        return kept.blend(Particles.equal(torch.cat([kept.points, new])), share)

    def is_refuted_by(self, design: Particles) -> bool:
        """Check the bound at the points of a design that was tidied, and may have found a new peak.

        If it fails, it is withdrawn, and the next `run` starts from that design.
        """
        certificate = self.confirm()
        top = float(sensitivity_at(self.problem, certificate.gradient, design.points).max())
        if top <= certificate.highest * (1 + 1e-8 + self.problem.objective.margin):
            return False
        self._pool.remember(certificate.gradient, design.points)
        self._candidate, self.certificate = certificate._replace(highest=top), None
        self.design = design.blend(self.design, 0.1)
        self.level, self._lattice_only = self.problem.score(self.design), False
        return True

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
