"""The certificate of a layout, from the best weights on its whole units.

The weights come from column generation. Its columns are found by the exchange, since a unit has
too many coordinates for the search that serves single runs.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...bounds.certificate import Certificate
from ...criteria.objectives.problem import Particles
from ...criteria.objectives.protocol import Expansion
from ...designs.blocks import Layout, plural
from ...errors import listing
from ...runtime import clock
from ...runtime.tensors import identity, indices
from ...spaces.search.maximizer import Maximum, Method
from ...spaces.search.peaks import Peaks
from ..sheets.restrictions import Rules
from ..weights.interior_point import InteriorPoint
from ..weights.iterate import Iterate
from ..weights.tuning import TUNING
from .problem import SheetProblem, matrices
from .settings import Settings
from .units import UnitProblem, nestings, shapes_of

# The bound is finished once it knows a sheet's loss to this share. It may take so much work (a
# second or two), and the share of the time that leaves enough for the last thorough search.
_SHARE_OF_LOSS, _WORK, _TIME = 0.01, 1.2e9, 0.6
# Points that the support may hold, and old ones that are crossed with the best new one.
_SUPPORT, _CROSSED = 400, 16
# The share that the best H so far has in the next one.
_STEADY = 0.5
# A point with less than this share of the mean weight is dropped, unless it is nearly useful.
_LIGHT = 0.05
# Thorough searches, of which each but the last has found a higher unit than the one before.
_CONFIRMATIONS = 4
# The accuracy of a search's highest value.
_ACCURACY = 1e-8


class _Dual(NamedTuple):
    """An H, with the highest `peaks` of its sensitivity that are known."""

    matrix: Tensor
    expansion: Expansion
    peaks: Peaks
    #: What the last thorough search still gained; `None` until one has been finished.
    margin: float | None = None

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
                bound = clock.insist(_Bound, problem, layout, points, settings, tolerance)
                found.append(bound.run(_WORK / len(layouts)))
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


def _steadied(new: Expansion, old: Expansion) -> Expansion:
    """Mix two supporting matrices, which gives another. It keeps H from swinging between rounds."""
    other = old.gradient * (old.ceiling - new.ceiling).exp()
    return new._replace(gradient=new.gradient.lerp(other, _STEADY))


class _Bound:
    """The bound for the (n, d) `points` of a sheet, under a nested `layout`."""

    def __init__(
        self,
        sheet: SheetProblem,
        layout: Layout,
        points: Tensor,
        settings: Settings,
        tolerance: float,
    ) -> None:
        shapes = shapes_of(sheet, sheet.structure, layout, points, settings)
        self._problem = UnitProblem(sheet, shapes, _yardstick(sheet.structure.layout, layout))
        self._settings, self._tolerance, self._level = settings, tolerance, sheet.level_of(points)
        own = [matrices(sheet, s.structure, torch.cat(s.own)).sum(0) for s in shapes]
        self._matrix = torch.stack(own).sum(0) + (0 if sheet.base is None else sheet.base)
        self._support = self._first_support()
        #: The H of the lowest bound, and the log information of the best weights, so far.
        self._best, self._lower = self._at_sheet(self._support.points), self._level

    def run(self, work: float) -> tuple[Certificate, float]:
        """Return the certificate, and its distance from the best weights that were found."""
        with clock.interruptible(), clock.within(_TIME):
            self._generate(clock.current().work + work)
        best = self._best
        best = clock.insist(self._confirmed, best) if best.margin is None else best
        error = _ACCURACY * (self._problem.space.size is None) + (best.margin or 0.0)
        method = Method.CUT_SHORT if best.margin is None else Method.SEARCHED
        maximum = Maximum(best.peaks, float(best.peaks.values[0]) * math.exp(error), method)
        certificate = Certificate.of(self._problem, best.matrix, best.expansion, maximum)
        return certificate, certificate.upper - self._lower

    def _generate(self, end: float) -> None:
        """Weigh the support, price new units, and update, until the gap closes or the work ends."""
        problem, gap, is_steadied = self._problem, 1.0, False
        support = self._support.blend(Particles.equal(self._best.peaks.points), 0.5)
        while clock.current().work < end and not clock.should_stop():
            wanted, barrier = self._wanted(self._best), TUNING.barrier_share * gap
            if self._best.upper - self._lower <= wanted:
                if self._best.margin is not None:
                    return
                self._best = self._confirmed(self._best)
                support = support.blend(Particles.equal(self._best.peaks.points), barrier)
                continue
            accuracy = max(min(0.1 * gap, TUNING.first_accuracy), wanted / 4)
            state = InteriorPoint(problem).run(support, max(barrier, accuracy), accuracy)
            if state.level == -math.inf:
                return
            expansion = state.expansion
            expansion = _steadied(expansion, self._best.expansion) if is_steadied else expansion
            dual = self._priced(state.matrix, expansion, state.design.points)
            # An H that finds nothing new for the weights must give way to their own.
            news = problem.sensitivity_at(dual.peaks.points[:1], state.expansion.gradient)
            is_steadied = state.gap(news[0]) > 2 * accuracy
            self._best = min(self._best, dual, key=lambda found: found.upper)
            self._lower = max(self._lower, state.level)
            gap = max(min(gap, dual.upper - state.level), self._tolerance)
            support = self._next_support(state, dual, gap)

    def _next_support(self, state: Iterate, dual: _Dual, gap: float) -> Particles:
        weights = state.design.weights
        is_useful = (weights * len(weights) > _LIGHT) | (state.sensitivity > 1 - 2 * gap)
        order = (weights * is_useful).argsort(descending=True)
        kept = state.design.keep(order[: min(int(is_useful.sum()), _SUPPORT)])
        new = torch.cat([kept.points, dual.peaks.points, self._crossed(kept, dual)])
        return kept.blend(Particles.equal(new), TUNING.barrier_share * gap)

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
        """Search thoroughly, and again while that finds much more. The last rise is a margin."""
        for _ in range(_CONFIRMATIONS):
            before, dual = dual.upper, self._priced(*dual[:2], dual.peaks.points, thorough=True)
            if clock.should_stop():
                return dual
            if dual.upper - before <= self._wanted(dual) / 2:
                break
        return dual._replace(margin=max(dual.upper - before, 0.0))

    def _wanted(self, dual: _Dual) -> float:
        """Return how far above the best weights the bound may stay."""
        return max(self._tolerance / 2, _SHARE_OF_LOSS * min(dual.upper - self._level, 1.0))

    def _crossed(self, support: Particles, dual: _Dual) -> Tensor:
        """Return heavy points in which some variants have their best units.

        With several variants these let the weights treat them separately.
        """
        parts = [
            torch.where(self._settings.random(*units.shape[:2], 1, 1) < 0.5, units[:1], units)[1:]
            for _, units in self._problem.split(
                torch.cat([dual.peaks.points[:1], support.points[:_CROSSED]])
            )
        ]
        return torch.cat([part.flatten(1) for part in parts], 1)
