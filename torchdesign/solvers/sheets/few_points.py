"""The best design on a few points, by exchanges and flows in a population of designs.

A change is scored by its whole matrix, and not by rank-one updates. So this also suits points
that each carry many rows, as subjects do.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from ...designs.design import Design
from ...runtime import clock
from ...runtime.progress import Listener
from ...runtime.tensors import CHUNK, distinct, identity, in_chunks, indices
from ...spaces.search.local_ascent import climb
from ...spaces.search.peaks import best_of_each, spread_out
from ...spaces.search.sampling import scatter
from ..weights.interior_point import InteriorPoint
from ..weights.support_reduction import merge, snap
from .gains import RIDGE, TIE
from .refinement import settle
from .restrictions import Rules

# Work for the search, in rough nanoseconds. It ends sooner after so many rounds without a gain of
# so much log information.
_WORK, _PATIENCE, _GAIN = 2e9, 3, 1e-4
# Designs in the population, the entries of features that they may hold, and those finished.
_DESIGNS, _ENTRIES, _FINISHED = 32, 2**16, 3
# Sites that are drawn, those that are kept, and those that each point tries in a sweep.
_DRAWN, _SITES, _TRIED = 2048, 256, 24
# Sweeps, steps of reweighing, and gradient steps in a round.
_SWEEPS, _REWEIGHINGS, _FLOW_STEPS = 3, 12, 15
# Kinks are rounded off by this much during the search.
_SMOOTHING = 1e-2
# The lightest points, of which each is tried as the next to drop.
_DROPS = 6
# Rounds of finishing a design and adding its worst cases.
_CASE_ROUNDS = 10


class FewPoints:
    """Searches designs of at most `count` points: with weights or, given `runs`, with counts."""

    def __init__(
        self,
        optimum: Solution,
        count: int,
        runs: int | None,
        rules: Rules,
        generator: np.random.Generator,
        listener: Listener,
    ) -> None:
        self._optimum, self._count, self._runs, self._rules = optimum, count, runs, rules
        self._problem, self._space = optimum.problem, optimum.problem.space
        self._generator, self._listener = generator, listener
        self._sites = self._good_sites()
        self.best: Solution | None = None

    def _good_sites(self) -> Tensor:
        problem, space = self._problem, self._space
        points = space.listed_points()
        if points is None:
            dear = problem.regression.model.dear_columns
            count = max(_SITES, min(_DRAWN, int(CHUNK // problem.cost)))
            points = scatter(space, count, self._generator, dear)
        points = problem.here(points)
        values = self._optimum.certificate.sensitivity(points)
        return torch.cat(
            [self._optimum.design.points, points[spread_out(points, values, _SITES, space)]]
        )

    def _drawn(self, *shape: int) -> Tensor:
        """Return random sites, half of them points of the optimum."""
        own, generator = self._optimum.design.weights.cpu().numpy(), self._generator
        heavy, other = (
            generator.choice(len(own), shape, p=own / own.sum()),
            generator.integers(len(self._sites), size=shape),
        )
        return self._sites[np.where(generator.random(shape) < 0.5, heavy, other).tolist(), :]

    def from_scratch(self) -> None:
        """Search from the heaviest points of the optimum, and from random ones."""
        count, end = self._count, clock.current().work + _WORK
        designs = max(4, min(_DESIGNS, int(_ENTRIES // (count * self._problem.cost))))
        points, heaviest = (
            self._drawn(designs, count),
            self._optimum.design.weights.argsort(descending=True)[:count],
        )
        points[0, : len(heaviest)] = self._optimum.design.points[heaviest]
        weights, top, idle = torch.full_like(points[..., 0], 1 / count), -math.inf, 0
        self._offer(self._whole_runs(Particles(points[0], weights[0])))
        while True:
            points, weights, levels = self._improved(points, weights)
            levels, order = levels.sort(descending=True, stable=True)
            differs = levels.diff(prepend=levels[:1] + 1).abs() > _GAIN / 10
            order = order[differs][: designs // 2]
            points, weights = points[order], weights[order]
            idle, top = (idle + 1) * (float(levels[0]) < top + _GAIN), max(top, float(levels[0]))
            if idle >= _PATIENCE or clock.current().work > end or clock.should_stop():
                break
            if self._problem.objective.has_unlisted_cases and self._offer(
                self._whole_runs(Particles(points[0], weights[0]))
            ):
                top = -math.inf
            # The rest of the population are the leaders, each with one point drawn afresh.
            copies = indices(designs - len(order), order) % len(order)
            fresh, place = (
                points[copies],
                self._generator.integers(count, size=len(copies)).tolist(),
            )
            fresh[range(len(copies)), place] = self._drawn(len(copies))
            points, weights = torch.cat([points, fresh]), torch.cat([weights, weights[copies]])
        if self._problem.objective.limits:
            # Multiplicative steps follow a limit badly, so Newton's method gets a start of its own.
            self._finish(self._thinned())
        for own, shares in zip(points[:_FINISHED], weights, strict=False):
            self._finish(Particles(own, shares))
            if clock.should_stop():
                return

    def _thinned(self) -> Particles:
        """Drop the points of the optimum one by one, each time the one that is missed least."""
        design = self._optimum.design
        while len(design.points) > self._count:
            places = design.weights.argsort()[: 1 if clock.should_stop() else _DROPS]
            rests = (design.keep(indices(len(design.points), places) != place) for place in places)
            states = (InteriorPoint(self._problem).run(rest, 0.1, 1e-3) for rest in rests)
            design = max(states, key=lambda state: state.level).design
        return design

    def _own(self, points: Tensor) -> Tensor:
        """Return the (n, k, m, m) information of each point."""
        features = self._problem.features(points).transpose(0, 1)
        return features.mT @ features

    def _total(self, own: Tensor, weights: Tensor) -> Tensor:
        problem = self._problem
        matrix = problem.share * (own * weights[..., None, None, None]).sum(-4)
        return (
            matrix
            + RIDGE * identity(problem.size, matrix)
            + (0 if problem.base is None else problem.base)
        )

    def _levels(self, matrix: Tensor) -> Tensor:
        return self._problem.objective.smoothed(matrix, _SMOOTHING).nan_to_num(-1e9, 1e9, -1e9)

    def _improved(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return (b, j, d) designs after one round, with their weights and levels."""
        points, own = points.clone(), self._own(points.flatten(0, 1)).unflatten(0, weights.shape)
        live = indices(len(points), points)
        for _ in range(_SWEEPS):
            moved = [
                self._exchange(points, own, weights, live, j)
                for j in range(self._count)
                if not clock.should_stop()
            ]
            weights = self._reweighed(own, weights)
            if not moved or len(live := torch.cat(moved).unique()) == 0:
                break
        if self._space.size is None:
            points = self._flowed(points, weights)
            own = self._own(points.flatten(0, 1)).unflatten(0, weights.shape)
            weights = self._reweighed(own, weights)
        return points, weights, self._levels(self._total(own, weights))

    def _exchange(
        self, points: Tensor, own: Tensor, weights: Tensor, live: Tensor, j: int
    ) -> Tensor:
        """Move point j of the `live` designs to its best jump or site; return those that gained."""
        trials, owner = self._space.coordinate_jumps(points[live, j])
        sites = self._drawn(len(live), _TRIED).flatten(0, 1)
        trials = torch.cat([trials, sites])
        owner = torch.cat([owner, indices(len(live), live).repeat_interleave(_TRIED)])
        matrix = self._total(own[live], weights[live])
        shares = self._problem.share * weights[live, j, None, None, None]
        rest = matrix - shares * own[live, j]

        def levels(rows: Tensor) -> Tensor:
            return self._levels(rest[owner[rows]] + shares[owner[rows]] * self._own(trials[rows]))

        reached = in_chunks(
            levels, indices(len(trials), live), 4 * max(self._problem.width, matrix[0].numel())
        )
        winners = best_of_each(reached, owner, len(live))
        winners = winners[reached[winners] > self._levels(matrix)[owner[winners]] + _GAIN / 100]
        if len(winners):
            points[live[owner[winners]], j] = trials[winners]
            own[live[owner[winners]], j] = self._own(trials[winners])
        return live[owner[winners]]

    def _reweighed(self, own: Tensor, weights: Tensor) -> Tensor:
        """Take multiplicative steps. A floor keeps every point able to show what it can do."""
        floor, levels = (
            1 / min(self._runs or math.inf, 8 * self._count),
            self._levels(self._total(own, weights)),
        )
        power = torch.ones_like(weights[:, :1])
        for _ in range(_REWEIGHINGS * (floor * self._count < 1 < self._count)):
            gradient = self._problem.objective.expand(
                self._total(own, weights), _SMOOTHING
            ).gradient
            pull = (own * gradient[:, None]).sum((2, 3, 4)).clamp_min(1e-30)
            spare = (weights * (pull / (pull * weights).sum(1, True)) ** power - floor).clamp_min(
                1e-9
            )
            trial = floor + spare / spare.sum(1, True) * (1 - floor * self._count)
            reached = self._levels(self._total(own, trial))
            is_gain = (reached >= levels)[:, None]
            weights, levels = trial.where(is_gain, weights), reached.maximum(levels)
            power = power * torch.where(is_gain, 1.3, 0.25)
        return weights

    def _flowed(self, points: Tensor, weights: Tensor) -> Tensor:
        def level(designs: Tensor) -> Tensor:
            matrix = self._total(
                self._own(designs.flatten(0, 1)).unflatten(0, weights.shape), weights
            )
            return self._problem.objective.smoothed(matrix, _SMOOTHING)

        # No design stops early, so that each keeps the row of its weights.
        return climb(level, points, self._space, tolerance=-1.0, steps=_FLOW_STEPS)[0]

    def _finish(self, design: Particles) -> None:
        """Finish by Newton's method, and again while scoring shows new worst cases."""
        for _ in range(_CASE_ROUNDS):
            problem, moves = self._problem, self._space.size is None
            start = 0.0 if problem.objective.is_smooth and self._count == 1 else 1e-3
            design = merge(problem, design, 1e-6)
            trial = (
                InteriorPoint(problem, move=moves, reweigh=len(design.points) > 1)
                .run(design, start, 1e-9, 60)
                .design
            )
            trial = merge(problem, trial.keep(trial.weights > 1e-6), 1e-4)
            design = max(
                snap(problem, merge(problem, trial, 1e-2)),
                snap(problem, trial),
                trial,
                design,
                key=lambda d: round(problem.score(d), 7),
            )
            sheet = self._whole_runs(design)
            if self._runs is not None and not clock.should_stop():
                sheet = self._recounted(sheet)
                sheet = self._on_steps(settle(problem, sheet) if moves else sheet, descend=True)
            if not self._offer(sheet) or clock.should_stop():
                return

    def _whole_runs(self, design: Particles) -> Particles:
        if self._runs is None:
            return design
        sheet = Design(*design).round(self._runs)
        return self._on_steps(Particles(sheet.points, sheet.weights), descend=False)

    def _recounted(self, sheet: Particles) -> Particles:
        """Move one run from one point to another, for as long as that gains."""
        assert self._runs is not None
        own, counts = self._own(sheet.points), (sheet.weights * self._runs).round()
        eye = identity(len(counts), counts)
        shifts = (eye[:, None] - eye).flatten(0, 1)
        while not clock.should_stop():
            trials = (counts + shifts)[(counts + shifts >= 0).all(1)]
            levels = in_chunks(lambda c: self._exact(own, c / c.sum(1, True)), trials, own.numel())
            if levels.max() <= self._exact(own, counts[None] / self._runs) + TIE:
                break
            counts = trials[levels.argmax()]
        return Particles(sheet.points, counts).keep(counts > 0)

    def _exact(self, own: Tensor, weights: Tensor) -> Tensor:
        return self._problem.objective.log_information(self._total(own, weights))[..., 0]

    def _on_steps(self, sheet: Particles, descend: bool) -> Particles:
        """Snap a sheet; to `descend`, go on by single steps while they gain."""
        rules, (points, weights) = self._rules, sheet
        if rules.steps is None:
            return sheet
        points = rules.snapped(points, self._sites, self._generator)
        gained = descend
        while gained and not clock.should_stop():
            gained = False
            for j in range(len(points)):
                near, is_feasible = rules.snap(
                    rules.neighbours(points[j : j + 1], 2), self._generator
                )
                near = torch.cat([points[j : j + 1], distinct(near[is_feasible[:, 0], 0])[0]])
                own = self._own(points).repeat(len(near), 1, 1, 1, 1)
                own[:, j] = self._own(near)
                levels = self._exact(own, weights)
                if levels.max() > levels[0] + TIE:
                    points[j], gained = near[levels.argmax()], True
        return Particles(points, weights)

    def _offer(self, design: Particles) -> bool:
        """Keep `design` if it is the best; say whether scoring it showed new worst cases."""
        listed = self._problem.score(design)
        solution = Solution.of(self._problem, design, self._optimum.certificate, thorough=False)
        self._problem = solution.problem
        if self.best is None or solution.level > self.best.level + TIE:
            self.best = solution
            if solution.level > -math.inf:
                self._listener(solution.problem.value(solution.level))
        return solution.level < listed - 1e-7
