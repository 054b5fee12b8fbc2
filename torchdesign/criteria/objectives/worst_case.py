"""The worst case of an objective over a box of parameters."""

import contextlib
import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...designs.information import moments
from ...errors import NotEstimableError, OutOfTimeError
from ...runtime import clock
from ...runtime.tensors import identity, in_chunks
from ...spaces.box import Box
from ...spaces.search.confirmation import confirmed
from ...spaces.search.local_ascent import Function, by_differences
from ...spaces.search.maximizer import Maximizer
from ...spaces.search.peaks import Peaks
from ...spaces.search.sampling import on_lines
from ...spaces.search.terrain import Terrain
from .correlation import Weighing, weighted
from .local_optima import LocalOptima
from .parameter_box import ParameterBox
from .protocol import Objective
from .regression import ObjectiveMaker, Regression
from .scenarios import Minimum

# The list of cases starts from at most this many, and holds at most that many: the worst stay.
_FIRST_CASES, _MAX_CASES = 9, 192
# Cases at which every search scores a design, if the model is cheap.
_GRID = 512
# Cases that are scored to learn their cost; the rough nanoseconds that stand for one entry of a
# regression vector in the maximiser's budgets; and the highest cost that counts as cheap.
_PROBED, _WORK_PER_COST, _CHEAP = 64, 50, 1000
# Spacing of the central differences in the unit box.
_SPACING = 1e-5
# A new case must be worse than those listed by this much, in log information.
_WORSE = 1e-8
# The same for a case whose local optimum is interpolated, and known less well.
_CHECKED = 1e-7
# A quick search solves for the optima whose doubt is above this share of what it has found.
_QUICK_DOUBT = 1.0
# A case that is less bad than this share of the worst new one can wait for the next search.
_URGENT = 0.03
# Cases closer than this are one dip: in a search, and in a report.
_SAME_DIP, _SAME_REPORTED = 1e-3, 0.02
# A search starts from the cases within this of the worst, in log information.
_NEARLY_WORST = 0.1
# Cases within this of the worst, in log information, are reported as worst too.
_TIED = 1e-5
# Stands for the log information of a singular design, so that differences stay finite.
_VOID = -1e3
# Rounds of solving for the local optima that a search has cast doubt on.
_MAX_CHECKS = 30
# The information of the whole space has a zero, where moving this far multiplies it by so much.
_ZERO_REACH, _ZERO_DEPTH = 1e-3, 1e3


class _Runs(NamedTuple):
    points: Tensor
    weights: Weighing


class Adversary:
    """Finds the cases in `ranges` under which a design has its lowest standing.

    The standing is the log information, less the local optimum's if `standardized`.
    """

    def __init__(
        self, inner: ObjectiveMaker, regression: Regression, ranges: Box, standardized: bool
    ) -> None:
        self.inner, self.regression = inner, regression
        self.box = ParameterBox(ranges, regression.model)
        self.optima = LocalOptima(inner, regression, self.box) if standardized else None
        #: Whether the last thorough search met so many dips that it may have missed the deepest.
        self.is_unsure, self._cost = False, 0.0

    def levels(self, cases: Tensor, design: _Runs, needs_all: bool) -> Tensor:
        """Return the design's (k,) log information; `needs_all` if M may not be singular."""
        make = self.regression.light_basis if needs_all else self.regression.scoring_basis
        basis = make(self.box.vectors(cases), design.points)
        void = basis.null.flatten(1).any(1).cpu()
        if needs_all and void.any():
            levels = torch.full_like(cases[:, 0], _VOID)
            if not void.all():
                levels[~void] = self.levels(cases[~void], design, needs_all)
            return levels
        rows = weighted([basis], design.points, basis.features(design.points), design.weights)
        matrix = moments(rows, torch.ones_like(design.points[:, 0]))
        if len(basis.prior):
            matrix = matrix + moments(basis.prior_rows(), torch.ones_like(basis.prior[:, 0]))
        return self.inner(basis).log_information(matrix).to(cases).clamp_min(_VOID)

    def worse_cases(
        self, listed: Tensor, standing: Tensor, levels: Function, thorough: bool
    ) -> Tensor:
        """Return the dips where a design of these `levels` stands below every `listed` case."""
        if self.optima is None:
            return self._dips(levels, listed, standing, thorough)
        optima, cases, before = self.optima, listed, float(standing.min())
        if not optima.has_grid:
            # The grid can take all the time there is, and the value needs a look at some cases.
            self._probe(levels)
            optima.solve_grid()

        def pessimistic(where: Tensor) -> Tensor:
            estimate = optima(where)
            return levels(where) - estimate.value - thorough * estimate.doubt * estimate.distance

        # A thorough search is dear, so it waits until quick ones cast no more doubt.
        is_last, worse = not thorough, _WORSE / 10 if thorough else _CHECKED
        for _ in range(_MAX_CHECKS):
            standing = levels(cases) - optima(cases).value
            cases = torch.cat(
                [cases, self._dips(pessimistic, cases, standing - worse, thorough and is_last)]
            )
            estimate = optima(cases)
            standing = levels(cases) - estimate.value
            excess = estimate.doubt - (standing - standing.min())
            allowed = (
                _CHECKED
                if thorough
                else max(_CHECKED, _QUICK_DOUBT * (before - float(standing.min())))
            )
            suspects = _apart(
                cases[excess.argsort(descending=True)[: int((excess > allowed).sum())]],
                _SAME_REPORTED,
            )
            suspects = suspects[~optima.are_solved(suspects, False)]
            optima.solve(suspects, False)
            if (is_last and (len(suspects) == 0 or not thorough)) or clock.should_stop():
                break
            is_last = len(suspects) == 0
        if thorough:
            optima.solve(cases[standing.argmin(), None], True)
        standing = levels(cases) - optima(cases).value
        return cases[len(listed) :][standing[len(listed) :] < standing[: len(listed)].min() - worse]

    def _probe(self, function: Function) -> Peaks:
        """Score a few cases, and learn what one costs with any integral that is made for it."""
        with clock.metered() as meter:
            before, probe = meter.work, self.box.grid(_PROBED)
            known = Peaks(probe, function(probe))
        # Its gradient costs another case for each parameter, and that twice.
        cost = (meter.work - before) / len(probe) / _WORK_PER_COST * (1 + self.box.unit.dim)
        # A model that keeps its solutions shows their cost only the first time.
        self._cost = max(cost, self._cost * (self.regression.model.relative_cost > 1))
        return known

    def _dips(self, function: Function, listed: Tensor, standing: Tensor, thorough: bool) -> Tensor:
        """Return the local minima of `function` below its `standing` at the `listed` cases."""
        order, lowest = standing.argsort(), float(standing.min())
        starts = _apart(listed[order[standing[order] < lowest + _NEARLY_WORST]], _SAME_REPORTED)
        badness = by_differences(
            lambda cases: 1 + lowest - function(cases), self.box.unit, _SPACING
        )
        known, cost = self._probe(badness), self._cost
        count, generator = (
            int(min(_GRID, max(_PROBED, _GRID * _CHEAP / cost))),
            np.random.default_rng(len(starts)),
        )
        # Dips tend to lie along the same edges of the box, so half the cases lie beside known ones.
        lines = on_lines(self.box.unit, starts, count, generator)
        others = torch.cat([self.box.grid(count), lines])
        known = Peaks.joined(known, Peaks(others, in_chunks(badness, others, int(4 * cost))))
        search = Maximizer(self.box.unit, starts, generator, Terrain(cost))
        dips = search(badness, known, starts, _WORSE, thorough=thorough).peaks
        if thorough:
            dips, self.is_unsure = confirmed(badness, dips, self.box.unit, generator, cost, _WORSE)
        cases, heights = dips
        cases = cases[heights - 1 > max(_WORSE, _URGENT * (min(float(heights[0]), 2.0) - 1))]
        cases = _apart(cases[: 4 * _MAX_CASES], _SAME_DIP)
        return cases[: _MAX_CASES // 3]

    def refuse_zero(self, case: Tensor) -> None:
        """Refuse ranges that hold a `case` in which no design can estimate the model."""
        steps = _ZERO_REACH * identity(len(case), case)
        around = torch.cat([case[None], case + steps, case - steps]).clamp(0, 1)
        basis = self.regression.basis(self.box.vectors(around))
        basis.require_all()
        rise = basis.log_determinant[0] - basis.log_determinant[1:]
        if 2 * rise.view(2, -1).amin(0).max() > math.log(_ZERO_DEPTH):
            raise NotEstimableError(
                f"the model cannot be estimated at or beside"
                f"{basis.context(0).removeprefix(' when')}"
                ", so the worst case of every design is void. Keep the ranges away from there"
            )


class WorstCase(Minimum):
    """The minimum over the listed `cases`, which `sharpened` extends."""

    has_unlisted_cases = True

    def __init__(
        self, adversary: Adversary, cases: Tensor | None = None, scored: Tensor | None = None
    ) -> None:
        """Given the `scored` points of a design, it is quick to make, and meant for them alone."""
        dim = adversary.box.unit.dim
        if cases is None:
            cases = adversary.box.grid(
                min(3**dim, max(_FIRST_CASES, min(2**dim, 2 * _FIRST_CASES)))
            )
        self._adversary, self._cases, self._doubt = adversary, cases, 0.0
        regression, values = adversary.regression, adversary.box.vectors(cases)
        basis = (
            regression.basis(values) if scored is None else regression.scoring_basis(values, scored)
        )
        optima = adversary.optima
        offsets = torch.zeros_like(cases[:, 0]) if optima is None else optima(cases).value
        super().__init__(adversary.inner(basis), offsets.to(basis.anchors))
        if optima is not None:
            self.power = 1.0

    @property
    def margin(self) -> float:
        return super().margin + self._doubt

    def _standing(self, root: Tensor) -> Tensor:
        return (self.inner.score(root) - self.offsets).to(self._cases)

    @property
    def is_unsure(self) -> bool:
        return self._adversary.is_unsure

    def sharpened(self, points: Tensor, weights: Weighing, thorough: bool = True) -> Objective:
        if not self.inner.has_unlisted_cases:
            return self._with_cases_for(points, weights, thorough)
        # The worst points of the space and the worst parameters are sought by turns.
        sharp = self
        for _ in range(_MAX_CHECKS if thorough else 1):
            inner = sharp.inner.sharpened(points, weights, thorough)
            if inner is not sharp.inner:
                sharp = copy.copy(sharp)
                sharp.inner = inner
            self._adversary.inner = inner.on
            cases, sharp = sharp, sharp._with_cases_for(points, weights, thorough)
            if sharp is cases or clock.should_stop():
                break
        return sharp

    def _with_cases_for(self, points: Tensor, weights: Weighing, thorough: bool) -> "WorstCase":
        design, seen = _Runs(points, weights), list[Peaks]()

        def levels(cases: Tensor) -> Tensor:
            seen.append(
                Peaks(cases, self._adversary.levels(cases, design, not self.allows_singular))
            )
            return seen[-1].values

        with contextlib.suppress(OutOfTimeError), clock.dispensable():
            return self._extended(design, levels, thorough)
        # The clock has stopped, which marks the value as provisional.
        with contextlib.suppress(OutOfTimeError):
            return self._salvaged(design, Peaks.joined(*seen)) if thorough and seen else self
        return self

    def _salvaged(self, design: _Runs, seen: Peaks) -> "WorstCase":
        """Return the objective over the worst cases that an unfinished search has `seen`."""
        optima, listed = self._adversary.optima, self._standing(self.root(*design))
        standing = seen.values - (0 if optima is None else optima(seen.points).value)
        if not standing.min() < listed.min() - _WORSE:
            return self
        order = torch.cat([listed, standing]).argsort()[:_FIRST_CASES]
        cases = _apart(torch.cat([self._cases, seen.points])[order], _SAME_DIP)
        return WorstCase(self._adversary, cases, design.points)

    def _extended(self, design: _Runs, levels: Function, thorough: bool) -> "WorstCase":
        adversary, optima = self._adversary, self._adversary.optima
        standing = self._standing(self.root(*design))
        if not standing.isfinite().all():
            return self
        new = adversary.worse_cases(self._cases, standing, levels, thorough)[: _MAX_CASES // 2]
        if len(new) and not self.allows_singular and optima is None:
            adversary.refuse_zero(new[0])
        kept = self._cases[standing.argsort()[: _MAX_CASES - len(new)]]
        cases = torch.cat([kept, new])
        if optima is None:
            return WorstCase(adversary, cases) if len(new) else self
        estimate = optima(cases)
        standing = levels(cases) - estimate.value
        doubt = float((estimate.doubt - (standing - standing.min())).max()) * thorough
        drift = (optima(self._cases).value - self.offsets.cpu()).abs().max()
        if len(new) == 0 and drift < _CHECKED and abs(doubt - self._doubt) < _CHECKED:
            return self
        sharper = WorstCase(adversary, cases)
        sharper._doubt = doubt
        return sharper

    def worst_parameters(self, root: Tensor) -> list[dict[str, float]]:
        standing, order = self._standing(root).sort()
        cases = self._cases[order[standing <= standing[0] + _TIED]]
        return self._adversary.box.named(_apart(cases, _SAME_REPORTED))


def _apart(cases: Tensor, distance: float) -> Tensor:
    """Drop each case that lies within `distance` of an earlier one."""
    return cases[~(torch.cdist(cases, cases, p=torch.inf) < distance).tril(-1).any(1)]
