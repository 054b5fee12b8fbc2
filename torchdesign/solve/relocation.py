"""One search for the best n runs: exchanges that relocate runs, and flows that move them."""

import math

import numpy as np
import torch
from torch import Tensor

from .._tensors import distinct
from ..design import Design
from ..errors import InputError
from ..spaces.search import scatter, spread_out
from .exchange import Board, Exchange, ModelExchange
from .monitor import Monitor
from .optimum import Solution
from .polish import flow, settle, spread
from .pool import LATTICE, sensitivity_at
from .problem import Particles
from .rules import Rules

# Arithmetic, in rough nanoseconds, of a tabu search of effort 1; and the fixed cost of each step.
_BUDGET, _STEP_COST = 1.4e8, 2e5
# The effort of each round. Flows gain most at kinks, so those get more rounds.
_SMOOTH_ROUNDS, _KINKED_ROUNDS = (1.0, 0.05, 0.05, 0.05), (3.0, 0.5, 0.5, 0.5, 0.5, 0.5)
# Designs searched at once, and the best of them that then flow.
_DESIGNS, _FLOWING = 32, 8
# Candidates taken from a lattice or table, and from off the lattice.
_ON_LATTICE, _OFF_LATTICE = 2200, 48
# Designs with more runs than this flow as distinct points with counts, and not run by run.
_MAX_SEPARATE = 300
# A design this close to the approximate optimum, in log information, cannot be improved usefully.
_CLOSE_ENOUGH = 1e-6


class Relocation:
    """Improves designs of `runs` runs. `best` always holds the best that obeys the `rules`."""

    def __init__(
        self,
        optimum: Solution,
        runs: int,
        rules: Rules,
        monitor: Monitor,
        generator: np.random.Generator,
    ) -> None:
        self._optimum, self._runs, self._rules = optimum, runs, rules
        self._monitor, self._generator = monitor, generator
        self._problem, self._space = optimum.problem, optimum.problem.space
        existing = self._problem.existing
        self._old = (
            optimum.design.points[:0] if existing is None else self._problem.here(existing.points)
        )
        self._goal = optimum.upper - _CLOSE_ENOUGH
        self.best: Solution | None = None

    def from_scratch(self) -> None:
        """Search from the rounded optimum and from random designs."""
        rounded = Design(*self._optimum.design).round(self._runs)
        start = Particles(rounded.points, rounded.weights)
        if self._rules.are_free or self._space.size is None:
            free = (
                self
                if self._rules.are_free
                else Relocation(
                    self._optimum, self._runs, Rules(self._space), self._monitor, self._generator
                )
            )
            free.search(start, self._optimum.design.points, fresh=True)
            assert free.best is not None
            start = free.best.design
        if not self._rules.are_free:
            self._obey(start)

    def search(self, start: Particles, targets: Tensor, *, fresh: bool) -> None:
        """Improve `start`, offering it `targets`; with `fresh`, also begin from random designs."""
        self._offer(start)
        sites, designs = torch.cat([self._sites(), targets]), [start]
        for count, effort in enumerate(
            _SMOOTH_ROUNDS if self._problem.objective.is_smooth else _KINKED_ROUNDS
        ):
            assert self.best is not None
            before = self.best.level
            if before >= self._goal or self._monitor.should_stop():
                return
            designs = self._exchange(designs, sites, effort, fresh and count == 0)
            if self._space.size is None:
                designs = self._flow(designs, fresh and count == 0)
            self._offer_best(designs)
            if count and self.best.level < before + (
                1e-3 if self._problem.objective.is_smooth else 1e-5
            ):
                break
            designs = [self.best.design, *designs[: _FLOWING // 2]]
            sites = torch.cat([sites, self._better_sites()])
        if self._space.size is None:
            self._settle()

    def _sensitivity(self, points: Tensor) -> Tensor:
        certificate = self._optimum.certificate
        return sensitivity_at(certificate.problem, certificate.gradient, points)

    def _sites(self, off_lattice: int = _OFF_LATTICE) -> Tensor:
        """Return the lattice, or its most promising part, and good points spread off it."""
        listed, here = self._space._listed(), self._problem.here
        lattice = here(self._space._lattice(LATTICE, self._generator) if listed is None else listed)
        most = max(
            _ON_LATTICE // math.isqrt(self._problem.scenarios),
            0 if self._rules.are_free else 3 * self._runs,
        )
        if len(lattice) > most:
            values = self._sensitivity(lattice)
            lattice = lattice[
                torch.cat(
                    [
                        values.topk(most * 3 // 4).indices,
                        spread_out(lattice, values, min(most // 4, 256), self._space),
                    ]
                )
            ]
        if self._space.size is not None:
            return lattice
        others = here(scatter(self._space, 16 * off_lattice, self._generator))
        return torch.cat(
            [
                lattice,
                others[spread_out(others, self._sensitivity(others), off_lattice, self._space)],
            ]
        )

    def _better_sites(self) -> Tensor:
        """Return points near the best design's own, which the lattice's sample may have missed."""
        assert self.best is not None
        points = self.best.design.points[:_MAX_SEPARATE]
        if (
            self._space.size is not None
            and self._space.size <= _ON_LATTICE
            or (
                self._space.size is None
                and 3**self._space.dim <= _ON_LATTICE
                and not self._space.discrete.any()
            )
        ):
            return points
        listed = self._space._listed()
        pool = (
            self._space._jumps(points).flatten(0, 1)
            if listed is None
            else self._problem.here(listed)
        )
        matrix = self._problem.matrix(
            self._problem.features(self.best.design.points), self.best.design.weights
        )
        values = sensitivity_at(
            self._problem, self._problem.objective.expand(matrix, 0.1).gradient, pool
        )
        return pool[values.topk(min(len(pool), _ON_LATTICE // 4)).indices]

    def _board(self, points: Tensor) -> Board:
        capacity = clashes = None
        if not self._rules.replicates:
            listed = self._space._listed()
            supply = points if listed is None else self._problem.here(listed)
            rows, inverse = distinct(torch.cat([points, supply, self._old]))
            amounts = [
                torch.zeros_like(points[:, 0]),
                torch.ones_like(supply[:, 0]),
                -self._old_counts(),
            ]
            capacity = points.new_zeros(len(rows)).index_add_(0, inverse, torch.cat(amounts))[
                inverse[: len(points)]
            ]
        if self._rules.metric is not None:
            clashes = self._rules.clashes(points, points).to(points)
            capacity = (~self._rules.clashes(points, self._old).any(1)).to(points)
        return Board(points, capacity, clashes)

    def _old_counts(self) -> Tensor:
        existing = self._problem.existing
        return self._old[:, 0] if existing is None else self._problem.here(existing.counts)

    def _exchange(
        self, designs: list[Particles], sites: Tensor, effort: float, fresh: bool
    ) -> list[Particles]:
        """Run the tabu search from `designs`; return its distinct results, best first."""
        points, inverse = distinct(torch.cat([*(d.points for d in designs), sites]))
        setup = (self._problem, self._board(points), self._runs, self._generator)
        objective = self._problem.objective
        modelled = not objective.is_smooth and self._runs >= 3 * self._problem.size
        exchange = ModelExchange(*setup, self._optimum) if modelled else Exchange(*setup)
        counts = points.new_zeros(len(designs), len(points))
        for row, design, where in zip(
            counts,
            designs,
            inverse.split([*(len(d.points) for d in designs), len(sites)]),
            strict=False,
        ):
            row.index_add_(0, where, (design.weights * self._runs).round())
        odds = self._sensitivity(points).clamp_min(1e-3) ** 2
        if not self._rules.are_free:
            # Runs are placed one by one, as near to the free design as the rules allow.
            nearness = -torch.cdist(
                points / self._space.scale.to(points),
                designs[0].points / self._space.scale.to(points),
            ).amin(1)
            counts = exchange.fill(
                torch.zeros_like(counts), 2 * counts.clamp_max(1) + nearness.exp()
            )
        least_steps = 2 * min(self._runs, 100) if effort >= 1 else 20
        batch = max(
            1,
            min(
                _DESIGNS, exchange.most_designs, int(effort * _BUDGET / exchange.cost / least_steps)
            ),
        )
        if len(counts):
            counts = counts.repeat(math.ceil((batch // 4 + 1 if fresh else batch) / len(counts)), 1)
        if fresh and (self._runs <= _MAX_SEPARATE or not len(counts)):
            counts = torch.cat([counts, exchange.random_designs(max(batch - len(counts), 1), odds)])
        if not len(counts):
            raise InputError(
                f"no {self._runs} runs were found that obey the rules: ask for fewer runs, a "
                "smaller min_distance or finer steps, or allow replicates"
            )
        steps = max(int(effort * _BUDGET / (exchange.cost * len(counts) + _STEP_COST)), least_steps)
        patience = max(20, int(effort * self._problem.size * min(self._runs, 50)))
        counts, levels = exchange.improve(counts, steps, patience, self._monitor, self._goal)
        levels, order = levels.sort(descending=True, stable=True)
        differs = torch.cat([levels.new_ones(1).bool(), levels.diff().abs() > 1e-8])
        return [Particles(points, row / self._runs).keep(row > 0) for row in counts[order[differs]]]

    def _flow(self, designs: list[Particles], fresh: bool) -> list[Particles]:
        """Let the best designs flow, and with `fresh` random ones too; return them, best first."""
        if self._runs > _MAX_SEPARATE:
            points, weights = designs[0]
            return [
                Particles(
                    flow(self._problem, points[None], weights, 60, self._monitor)[0][0], weights
                ),
                designs[0],
            ]
        count = max(2, min(_FLOWING, int(2e5 / (self._runs * self._problem.width))))
        runs = torch.stack(
            [
                d.points.repeat_interleave((d.weights * self._runs).round().long(), 0)
                for d in designs[:count]
            ]
        )
        # Replicates, and points of symmetry, feel no force that would part them.
        nudge = (
            torch.from_numpy(self._generator.normal(0, 1e-3, tuple(runs.shape))) * self._space.scale
        )
        runs = self._space._slide(runs.flatten(0, 1), nudge.to(runs).flatten(0, 1)).view_as(runs)
        extra = min(4 * _FLOWING, int(2e4 / (self._runs * self._problem.width))) * fresh
        if extra and not self._space.discrete.any():
            drawn = self._space._draw(extra * self._runs, self._generator)
            runs = torch.cat([runs, drawn.to(runs).view(extra, self._runs, -1)])
        runs, levels = flow(
            self._problem, runs, Particles.equal(runs[0]).weights, 60, self._monitor
        )
        return [
            *(
                Particles.equal(runs[i])
                for i in levels.argsort(descending=True, stable=True)[:count]
            ),
            designs[0],
        ]

    def _offer(self, design: Particles, slack: float = -1e-9) -> bool:
        """Keep `design` if it is the best; say whether scoring it showed new worst cases."""
        solution = self._optimum.of(design, self._problem)
        learned, self._problem = solution.problem is not self._problem, solution.problem
        if (
            self.best is None
            or solution.level >= self.best.level - slack
            and solution.level > -math.inf
        ):
            self.best = solution
            self._monitor.record(solution.problem.value(solution.level))
        return learned

    def _offer_best(self, designs: list[Particles]) -> None:
        """A design can owe its lead to worst cases that are not listed yet, so try until none does."""
        waiting = list(designs[: 2 * _FLOWING])
        while waiting:
            levels = [self._problem.score(design) for design in waiting]
            if not self._offer(waiting.pop(int(np.argmax(levels)))) or (
                self.best and max(levels) <= self.best.level
            ):
                return

    def _settle(self) -> None:
        assert self.best is not None
        design = self.best.design
        for _ in range(12):
            if self._monitor.should_stop():
                return
            design = settle(self._problem, design, self._monitor)
            listed = self._problem.score(design)
            if not self._offer(design, slack=2e-8) or listed < self.best.level + _CLOSE_ENOUGH:
                return

    def _obey(self, start: Particles) -> None:
        """Search under the rules, on candidates made around the free design `start`."""
        rules, wide = self._rules, self._sites(max(256, 2 * min(self._runs, _MAX_SEPARATE)))
        reach = max(2, min(self._runs, 600 // (len(start.points) * self._space.dim)))
        if rules.steps is not None:
            snapped, feasible = rules.snap(torch.cat([start.points, wide]), self._generator)
            if not feasible.any():
                raise InputError("no point of the space lies on the given steps")
            wide = snapped[feasible[:, 0], 0]
            start = Particles(
                torch.where(
                    feasible[: len(start.points), :1], snapped[: len(start.points), 0], wide[0]
                ),
                start.weights,
            )
        for effort in (2.0, 0.3, 0.3, 0.3, 0.3):
            before = -math.inf if self.best is None else self.best.level
            near = (
                rules.neighbours(start.points[:_MAX_SEPARATE], reach)
                if self._space.size is None
                else start.points
            )
            if rules.steps is not None:
                snapped, feasible = rules.snap(near, self._generator)
                near = distinct(snapped[feasible])[0]
            near = near[torch.from_numpy(self._generator.permutation(len(near))[:_ON_LATTICE])]
            self._offer_best(
                self._exchange([start], torch.cat([wide, near]), effort, self.best is None)
            )
            assert self.best is not None
            if rules.metric is not None and rules.steps is None and self._space.size is None:
                self._offer(
                    Particles.equal(
                        spread(self._problem, self.best.design.points, rules, self._old)
                    )
                )
            if self.best.level < before + 1e-7 or self._monitor.should_stop():
                return
            start, reach = self.best.design, 2
