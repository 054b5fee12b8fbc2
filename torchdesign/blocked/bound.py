"""The certificate of a layout, from the best weights on its whole units.

The weights come from column generation. Its columns are found by the exchange, since a unit has
too many coordinates for the search that serves single runs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..approximate.interior_point import InteriorPoint
from ..approximate.tuning import TUNING
from ..blocks import Layout, plural
from ..certify.certificate import Certificate
from ..errors import listing
from ..exact.restrictions import Rules
from ..objectives.problem import Particles
from ..objectives.protocol import Expansion
from ..runtime import clock
from ..search.maximizer import Maximum, Method
from ..search.peaks import Peaks
from ..tensors import identity, indices
from .problem import SheetProblem, matrices
from .settings import Settings
from .units import UnitProblem, nestings, shapes_of

# The bound is finished once it knows a sheet's loss to this share. It may take so much work (a
# second or two), and the share of the time that leaves enough for the last thorough search.
_SHARE_OF_LOSS, _WORK, _TIME = 0.01, 1.2e9, 0.6
# Points that the support may hold, and old ones that are crossed with the best new one.
_SUPPORT, _CROSSED = 400, 16
# Thorough searches, of which each but the last has found a higher unit than the one before.
_CONFIRMATIONS = 4
# The accuracy of a search's highest value.
_ACCURACY = 1e-8


class _Dual(NamedTuple):
    """An H, with the highest `peaks` of its sensitivity that are known."""

    matrix: Tensor
    expansion: Expansion
    peaks: Peaks
    is_confirmed: bool = False

    @property
    def upper(self) -> float:
        return float(self.expansion.ceiling + self.peaks.values[0].log())


def certify(
    problem: SheetProblem, points: Tensor, tolerance: float, generator: np.random.Generator
) -> tuple[Certificate, float]:
    """Return a certificate for the (n, d) runs' layout, and how far above its optimum it may be.

    Crossed layouts take the lowest among those of the nested layouts inside them.
    """
    settings, layouts = (
        Settings(problem, Rules(problem.space), generator),
        nestings(problem.structure.layout),
    )
    found: list[tuple[Certificate, float]] = []
    for done, layout in enumerate(layouts):
        if not (found and clock.should_stop()):
            with clock.within(1 / (len(layouts) - done)):
                bound = _Bound(problem, layout, points, settings)
                found.append(bound.run(tolerance, _WORK / len(layouts)))
    return min(found, key=lambda pair: (pair[0].method is Method.CUT_SHORT, pair[0].upper))


def _yardstick(whole: Layout, nested: Layout) -> str:
    outermost = min(nested.strata, key=lambda stratum: stratum.count, default=None)
    words = "the best weights" + (f" on whole {plural(outermost.name)}" if outermost else "")
    if whole.covariates:
        words += " with these covariates" if outermost else " on the settings of each unit"
    ignored = [s for s in whole.strata if s not in nested.strata and (s.ratio or s.hold)]
    return words + f", as if there were no {listing(plural(s.name) for s in ignored)}" * bool(
        ignored
    )


class _Bound:
    def __init__(
        self, sheet: SheetProblem, layout: Layout, points: Tensor, settings: Settings
    ) -> None:
        shapes = shapes_of(sheet, sheet.structure, layout, points, settings)
        self._problem = UnitProblem(sheet, shapes, _yardstick(sheet.structure.layout, layout))
        self._settings, self._level = settings, sheet.level_of(points)
        own = [matrices(sheet, s.structure, torch.cat(s.own)).sum(0) for s in shapes]
        self._matrix = torch.stack(own).sum(0) + (0 if sheet.base is None else sheet.base)

    def run(self, tolerance: float, work: float) -> tuple[Certificate, float]:
        """Return the certificate, and its distance from the best weights that were found."""
        problem, end = self._problem, clock.current().work + work
        support = clock.insist(self._first_support)
        best, lower, barrier = clock.insist(self._at_sheet, support.points), -math.inf, 0.1
        support, gap = support.blend(Particles.equal(best.peaks.points), 0.5), 1.0

        def wanted() -> float:
            loss = best.upper - self._level if self._level > -math.inf else 1.0
            return max(tolerance / 2, _SHARE_OF_LOSS * min(loss, 1.0))

        with clock.interruptible(), clock.within(_TIME):
            while clock.current().work < end and not clock.should_stop():
                if best.upper - max(lower, self._level) <= wanted():
                    if best.is_confirmed:
                        break
                    best = self._confirmed(best)
                    support = support.blend(Particles.equal(best.peaks.points), barrier)
                    continue
                accuracy = max(min(0.1 * gap, TUNING.first_accuracy), wanted() / 4)
                state = InteriorPoint(problem).run(support, max(barrier, accuracy), accuracy)
                if state.level == -math.inf:
                    break
                dual = self._priced(state.matrix, state.expansion, state.design.points)
                best, lower = min(best, dual, key=lambda d: d.upper), max(lower, state.level)
                gap = max(min(gap, dual.upper - state.level), tolerance)
                barrier, weights = TUNING.barrier_share * gap, state.design.weights
                is_useful = (weights * len(weights) > 0.05) | (state.sensitivity > 1 - 2 * gap)
                order = (weights * is_useful).argsort(descending=True)
                kept = state.design.keep(order[: min(int(is_useful.sum()), _SUPPORT)])
                new = torch.cat([kept.points, dual.peaks.points, self._crossed(kept, dual)])
                support = kept.blend(Particles.equal(new), barrier)
        best = best if best.is_confirmed else clock.insist(self._confirmed, best)
        method = Method.SEARCHED if best.is_confirmed else Method.CUT_SHORT
        ceiling = float(best.peaks.values[0]) * (1 + _ACCURACY * (problem.space.size is None))
        maximum = Maximum(best.peaks, ceiling, method)
        certificate = Certificate.of(problem, best.matrix, best.expansion, maximum)
        return certificate, certificate.upper - max(lower, self._level)

    def _first_support(self) -> Particles:
        """Return the sheet's own units, made feasible, and enough random ones to estimate all."""
        problem, parts = self._problem, []
        count = min(max(len(own) for shape in problem.shapes for own in shape.own), _SUPPORT // 2)
        runs = sum(shape.given[..., 0].numel() for shape in problem.shapes)
        for shape in problem.shapes:
            own = torch.stack([units[indices(count, units) % len(units)] for units in shape.own], 1)
            drawn = self._settings.drawn(8 + 4 * problem.size // runs, *shape.given.shape[:2])
            parts.append(shape.feasible(torch.cat([own, drawn])).flatten(1))
        return Particles.equal(torch.cat(parts, 1))

    def _at_sheet(self, known: Tensor) -> _Dual:
        """Return the H of the sheet itself, which is all that an ideal sheet needs."""
        matrix = self._matrix
        if self._level == -math.inf:
            matrix = matrix + identity(self._problem.size, matrix)
        return self._priced(matrix, self._problem.objective.expand(matrix, 1e-7), known)

    def _priced(
        self, matrix: Tensor, expansion: Expansion, known: Tensor, thorough: bool = False
    ) -> _Dual:
        """Search for the best unit of each variant; the j-th best of all make the j-th peak."""
        problem, gradient = self._problem, expansion.gradient
        self._settings.favour(gradient)
        found = [shape.best(gradient, units, thorough) for shape, units in problem.split(known)]
        ranks = indices(max(len(units) for units, _ in found), known)
        points = torch.cat([units[ranks % len(units)].flatten(1) for units, _ in found], 1)
        values = problem.sensitivity(problem.features(points), gradient)
        return _Dual(matrix, expansion, Peaks(points, values))

    def _confirmed(self, dual: _Dual) -> _Dual:
        """Search thoroughly, and again for as long as that finds a higher unit."""
        for _ in range(_CONFIRMATIONS):
            before, dual = dual.upper, self._priced(*dual[:2], dual.peaks.points, thorough=True)
            if clock.should_stop():
                return dual
            if dual.upper <= before + 1e-4 * max(dual.upper - self._level, 0) + _ACCURACY:
                break
        return dual._replace(is_confirmed=True)

    def _crossed(self, support: Particles, dual: _Dual) -> Tensor:
        """Return heavy points in which some variants have their best units.

        With several variants these let the weights treat them separately.
        """
        parts: Sequence[Tensor] = [
            torch.where(self._settings.random(*units.shape[:2], 1, 1) < 0.5, units[:1], units)[1:]
            for _, units in self._problem.split(
                torch.cat([dual.peaks.points[:1], support.points[:_CROSSED]])
            )
        ]
        return torch.cat([part.flatten(1) for part in parts], 1)
