"""One search for the best n runs: exchanges that relocate runs, and flows that move them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from ...errors import CrowdedError, OutOfTimeError
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from ...runtime.tensors import distinct
from ...spaces.base import MAX_LISTED
from .aliasing import aliasing
from .candidates import CandidateSets
from .packing import packed
from .point_exchange import Exchange, ModelExchange
from .refinement import flow, settle, spread
from .restrictions import Rules
from .rounding import rounded
from .starts import Starts
from .swaps import descend

# Arithmetic, in rough nanoseconds, of a tabu search of effort 1; and the fixed cost of each step.
_BUDGET, _STEP_COST = 1.4e8, 2e5
# The effort of each round. Flows gain most at kinks, so those get more rounds.
_SMOOTH_ROUNDS, _KINKED_ROUNDS = (1.0, 0.05, 0.05, 0.05), (3.0, 0.5, 0.5, 0.5, 0.5, 0.5)
# Designs searched at once, and the best of them that then flow.
_DESIGNS, _FLOWING = 32, 8
# Under rules, the effort of each round.
_RULED_ROUNDS = (2.0, 0.3, 0.3, 0.3, 0.3)
# A round that gains less log information than this is the last, without kinks and with them.
_SMOOTH_GAIN, _KINKED_GAIN = 1e-3, 1e-5
# The entries of features that all the designs of one flow may hold.
_FLOW_BUDGET = 2e5
# Designs with more runs than this flow as distinct points with counts, and not run by run.
_MAX_SEPARATE = 300
# A design this close to the approximate optimum, in log information, cannot be improved usefully.
_CLOSE_ENOUGH = 1e-6
# Sheets this close are equally good, and the one with less aliasing wins.
_TIED = 1e-9
# Designs from algebra or a coordinate exchange that join the tabu search.
_OTHERS = 2
# With a dear model or many scenarios, no new round begins after this much work. The last phase
# settles the runs and adds their worst cases, at most so often, and has its own budget.
_ROUNDS_WORK, _SETTLE_ROUNDS, _SETTLE_WORK = 3e9, 12, 1.5e9


def is_better(sheet: Solution, other: Solution, slack: float) -> bool:
    """Say whether a sheet is within `slack` of another or above it, or as good and less aliased."""
    if sheet.level == -math.inf or sheet.level < other.level - max(slack, _TIED):
        return False
    space = sheet.problem.space
    return sheet.level >= other.level - slack or (
        aliasing(space, sheet.design) < aliasing(space, other.design)
    )


class SheetSearch:
    """Improves designs of `runs` runs. `best` always holds the best that obeys the `rules`."""

    def __init__(
        self,
        optimum: Solution,
        runs: int,
        rules: Rules,
        generator: np.random.Generator,
        listener: Listener = ignore,
    ) -> None:
        self._optimum, self._runs, self._rules = optimum, runs, rules
        self._listener, self._generator = listener, generator
        self._problem, self._space = optimum.problem, optimum.problem.space
        self._candidates = CandidateSets(optimum, runs, rules, generator)
        self._goal = optimum.certificate.upper - _CLOSE_ENOUGH
        self.best: Solution | None = None

    def from_scratch(self) -> None:
        """Search from the rounded optimum, from algebraic designs and from random ones."""
        start, rules = rounded(self._problem, self._optimum.design, self._runs), self._rules
        others = self._other_starts(start) if rules.metric is None and rules.steps is None else []
        if rules.are_free:
            # Among so many combinations, a sample of candidates is no match for coordinates.
            if not (
                others and self._space.has_coordinates and (self._space.size or 0) > MAX_LISTED
            ):
                self.search(start, fresh=True, others=others)
        elif self.best is None or self.best.level < self._goal:
            if self._space.size is None:
                free = SheetSearch(self._optimum, self._runs, Rules(self._space), self._generator)
                with clock.within(0.5):
                    free.from_scratch()
                assert free.best is not None
                start = free.best.design
            self._obey(max([start, *others], key=self._problem.score))
        self._descend()

    def _other_starts(self, start: Particles) -> list[Particles]:
        """Offer textbook designs, and what a coordinate exchange makes of them and of chance."""
        starts = Starts(self._optimum, self._runs, self._rules, self._generator.spawn(1)[0])
        found = starts.algebraic()
        for design in found[:1]:
            self._offer(design)
        if self.best is None or self.best.level < self._goal:
            found = starts.exchanged([start, *found], self._goal) + found
            for design in found[:1]:
                self._offer(design)
        floor = self._problem.score(start)
        return [design for design in found[:_OTHERS] if self._problem.score(design) > floor]

    def _descend(self) -> None:
        """Swap runs for any candidates, and let them settle again, until that gains nothing."""
        for _ in range(_SETTLE_ROUNDS):
            best = self.best
            if best is None or not -math.inf < best.level < self._goal or clock.should_stop():
                return
            board = self._candidates.board(self._candidates.for_swaps(best.design))
            design = descend(self._problem, board, best.design, self._runs)
            if self._problem.score(design) <= self._problem.score(best.design) + _TIED / 100:
                return
            if self._rules.are_free and self._space.size is None:
                design = settle(self._problem, design)
            if not self._offer(design, slack=0.0) and self.best is best:
                return

    def search(
        self, start: Particles, *, fresh: bool, others: Sequence[Particles] = ()
    ) -> Solution:
        """Improve `start` and any `others`, without rules; with `fresh`, random designs too."""
        began = clock.current().work
        self._offer(start)
        assert self.best is not None
        if clock.should_stop():
            return self.best
        smooth, movable = self._problem.objective.is_smooth, self._space.size is None
        sites, designs = (
            torch.cat([self._candidates.everywhere(), self._optimum.design.points]),
            [start, *others],
        )
        for count, effort in enumerate(_SMOOTH_ROUNDS if smooth else _KINKED_ROUNDS):
            before, fresh = self.best.level, fresh and count == 0
            if before >= self._goal or clock.should_stop():
                return self.best
            if clock.current().work > began + _ROUNDS_WORK:
                break
            designs = self._exchange(designs, sites, effort, fresh)
            if movable and not self._problem.objective.has_unlisted_cases:
                self._offer(designs[0])
            designs = self._flow(designs, fresh) if movable else designs
            self._offer_best(designs)
            if count and self.best.level < before + (_SMOOTH_GAIN if smooth else _KINKED_GAIN):
                break
            designs = [self.best.design, *designs[: _FLOWING // 2]]
            sites = torch.cat([sites, self._candidates.missed(self.best.design)])
        if movable:
            self._settle()
        return self.best

    def _obey(self, start: Particles) -> None:
        """Search under the rules, on candidates made around the free design `start`."""
        rules, wide = self._rules, self._candidates.everywhere()
        start = self._candidates.snapped(start, wide[0])
        for count, effort in enumerate(_RULED_ROUNDS):
            before = -math.inf if self.best is None else self.best.level
            sites = torch.cat([wide, self._candidates.around(start, far=count == 0)])
            found = self._exchange([start], sites, effort, fresh=count == 0)
            if not found and self.best is None:
                found = self._exchange([self._packed()], sites, effort, fresh=False)
            self._offer_best(found)
            assert self.best is not None
            if rules.metric is not None and rules.steps is None and self._space.size is None:
                moved = spread(self._problem, self.best.design.points, rules, self._candidates.old)
                self._offer(Particles.equal(moved))
            if self.best.level < before + _CLOSE_ENOUGH or clock.should_stop():
                return
            start = self.best.design

    def _packed(self) -> Particles:
        """Return runs that obey the rules where no sheet placed run by run does."""
        runs = self._runs
        points = packed(self._space, self._rules, runs, self._candidates.old, self._generator)
        if points is None and clock.should_stop():
            raise OutOfTimeError(
                f"the time ran out before {runs} runs were found that obey the rules. Raise "
                "time_limit"
            )
        if points is None:
            cure = "allow replicates" if self._rules.metric is None else "a smaller min_distance"
            raise CrowdedError(
                f"no {runs} runs were found that obey the rules: ask for fewer runs, or {cure}"
                + ", or a finer snap" * (self._rules.steps is not None)
            )
        return Particles.equal(points[self._candidates.promise(points).topk(runs).indices])

    def _exchange(
        self, designs: list[Particles], sites: Tensor, effort: float, fresh: bool
    ) -> list[Particles]:
        """Run the tabu search from `designs`; return its distinct results, best first."""
        problem, runs = self._problem, self._runs
        points, inverse = distinct(torch.cat([*(design.points for design in designs), sites]))
        setup = (problem, self._candidates.board(points), runs, self._generator)
        modelled = not problem.objective.is_smooth and runs >= 3 * problem.size
        exchange = ModelExchange(*setup, self._optimum) if modelled else Exchange(*setup)

        least_steps = 2 * min(runs, 100) if effort >= 1 else 20
        affordable = int(effort * _BUDGET / exchange.cost / least_steps)
        counts = self._starts(
            exchange,
            designs,
            inverse,
            max(1, min(_DESIGNS, exchange.most_designs, affordable)),
            fresh,
        )
        if len(counts) == 0:
            return []
        steps = max(int(effort * _BUDGET / (exchange.cost * len(counts) + _STEP_COST)), least_steps)
        patience = max(20, int(effort * problem.size * min(runs, 50)))
        counts, levels = exchange.improve(counts, steps, patience, self._goal)

        levels, order = levels.sort(descending=True, stable=True)
        differs = torch.cat([levels.new_ones(1).bool(), levels.diff().abs() > 1e-8])
        return [Particles(points, row / runs).keep(row > 0) for row in counts[order[differs]]]

    def _starts(
        self, exchange: Exchange, designs: list[Particles], places: Tensor, batch: int, fresh: bool
    ) -> Tensor:
        """Return about `batch` rows of counts: copies of `designs`, and if `fresh` random ones."""
        points = exchange.board.points
        counts = points.new_zeros(len(designs), len(points))
        for row, design in zip(counts, designs, strict=True):
            own, places = places.tensor_split([len(design.points)])
            row.index_add_(0, own, (design.weights * self._runs).round())
        if exchange.board.capacity is not None:
            # Runs are placed one by one, as near to the given design as the rules allow.
            scale = self._space.scale.to(points)
            distance = torch.cdist(points / scale, designs[0].points / scale).amin(1)
            counts = exchange.fill(
                torch.zeros_like(counts), 2 * counts.clamp_max(1) + (-distance).exp()
            )
        if len(counts):
            counts = counts.repeat(math.ceil((batch // 4 + 1 if fresh else batch) / len(counts)), 1)
        if len(counts) == 0 or (fresh and self._runs <= _MAX_SEPARATE):
            odds = self._candidates.promise(points).clamp_min(1e-3) ** 2
            counts = torch.cat([counts, exchange.random_designs(max(batch - len(counts), 1), odds)])
        return counts

    def _flow(self, designs: list[Particles], fresh: bool) -> list[Particles]:
        """Let the best designs flow, and with `fresh` random ones too; return them, best first."""
        problem, space = self._problem, self._space
        if self._runs > _MAX_SEPARATE:
            points, weights = designs[0]
            moved = flow(problem, points[None], weights)[0]
            return [Particles(moved[0], weights), designs[0]]
        affordable = int(_FLOW_BUDGET / (self._runs * problem.cost))
        count = max(2, min(_FLOWING, affordable))
        runs = torch.stack([design.as_runs(self._runs) for design in designs[:count]])
        # Replicates, and points of symmetry, feel no force that would part them.
        nudge = torch.from_numpy(self._generator.normal(0, 1e-3, tuple(runs.shape))) * space.scale
        runs = space.slide_within(runs.flatten(0, 1), nudge.to(runs).flatten(0, 1)).view_as(runs)
        extra = min(4 * _FLOWING, affordable // 10)
        if fresh and extra and not space.discrete.any():
            drawn = space.draw_points(extra * self._runs, self._generator)
            runs = torch.cat([runs, drawn.to(runs).view(extra, self._runs, -1)])
        runs, levels = flow(problem, runs, Particles.equal(runs[0]).weights)
        order = levels.argsort(descending=True, stable=True)
        return [*map(Particles.equal, runs[order[:count]]), designs[0]]

    def _offer(self, design: Particles, slack: float = -_TIED) -> bool:
        """Keep `design` if it is the best; say whether scoring it showed new worst cases."""
        solution = Solution.of(self._problem, design, self._optimum.certificate, thorough=False)
        learned, self._problem = solution.problem is not self._problem, solution.problem
        if self.best is not None and solution.is_provisional and clock.should_stop():
            return False
        if self.best is None or is_better(solution, self.best, slack):
            self.best = solution
            self._listener(solution.problem.value(solution.level))
        return learned

    def _offer_best(self, designs: list[Particles]) -> None:
        """A design can owe its lead to worst cases not listed yet, so try until none does."""
        waiting = list(designs[: 2 * _FLOWING])
        while waiting:
            levels = [self._problem.score(design) for design in waiting]
            if not self._offer(waiting.pop(int(np.argmax(levels)))) or (
                self.best and max(levels) <= self.best.level
            ):
                return

    def _settle(self) -> None:
        assert self.best is not None
        design, began = self.best.design, clock.current().work
        for _ in range(_SETTLE_ROUNDS):
            if clock.should_stop() or clock.current().work > began + _SETTLE_WORK:
                return
            design = settle(self._problem, design)
            listed = self._problem.score(design)
            if not self._offer(design, slack=2e-8) or listed < self.best.level + _CLOSE_ENOUGH:
                return
