"""Sheets that the tabu search would not find by itself: from algebra, and by coordinates."""

import numpy as np
import torch

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.tensors import distinct
from .algebraic_starts import algebraic_starts
from .aliasing import aliasing
from .candidates import ON_LATTICE
from .coordinate_exchange import CoordinateExchange
from .restrictions import Rules

# Work of one coordinate exchange, in rough nanoseconds; and the designs that it takes at once.
_BUDGET, _DESIGNS = 1.5e9, 8
# Its steps for each run: those that a batch must afford, and the most that pay.
_LEAST_STEPS, _MOST_STEPS = 3, 25
# The algebraic designs that are scored may have this many entries in all their features.
_SCORED = 2**25
# Sheets of more runs than this are as good as their rounded weights.
_MAX_RUNS = 20_000


class Starts:
    """Makes designs of `runs` runs that obey `rules.replicates`. Each list has its best first."""

    def __init__(
        self, optimum: Solution, runs: int, rules: Rules, generator: np.random.Generator
    ) -> None:
        self._optimum, self._problem, self._runs = optimum, optimum.problem, runs
        self._replicates, self._generator = rules.replicates, generator
        space = optimum.problem.space
        self._has_factors = runs <= _MAX_RUNS and space.has_coordinates

    def algebraic(self) -> list[Particles]:
        """Return textbook designs, with runs added or removed where their numbers differ."""
        if not self._has_factors:
            return []
        most = max(1, _SCORED // (self._runs * self._problem.cost))
        made = algebraic_starts(self._optimum, self._runs, self._generator)
        return self._ranked([runs for _, runs in zip(range(most), made, strict=False)])

    def exchanged(self, designs: list[Particles], goal: float) -> list[Particles]:
        """Improve `designs` and random ones by coordinates, if the space is too large to offer."""
        problem, runs, generator = self._problem, self._runs, self._generator
        if (
            not self._has_factors
            or problem.space.lattice_size() <= ON_LATTICE
            or clock.should_stop()
        ):
            return []
        exchange = CoordinateExchange(problem, runs, self._replicates, generator)
        affordable = int(_BUDGET / exchange.cost / (_LEAST_STEPS * runs))
        count = max(1, min(_DESIGNS, exchange.most_designs, affordable))
        given = self._ranked([design.as_runs(runs) for design in designs])
        # One search goes on from the best at hand. Restarts need others to differ.
        chosen = given[: count // 2 if count > 1 else generator.integers(2)]
        starts = [design.as_runs(runs) for design in chosen]
        while len(starts) < count:
            starts.append(problem.here(problem.space.draw_points(runs, generator)))
        steps = min(max(exchange.steps(_BUDGET, count), 30), _MOST_STEPS * runs)
        if exchange.width == 0:
            return []
        return self._ranked(list(exchange.improve(torch.stack(starts), steps, goal)[0]))

    def _ranked(self, sheets: list[torch.Tensor]) -> list[Particles]:
        """Order the sheets that are allowed by their value, and the best by their aliasing."""
        problem, found = self._problem, []
        old = (
            problem.regression.anchors[:0]
            if problem.existing is None
            else problem.old_runs().points
        )
        for runs in sheets:
            points, inverse = distinct(runs)
            unused = len(distinct(torch.cat([points, old]))[0]) - (
                len(distinct(old)[0]) if len(old) else 0
            )
            if self._replicates or unused == len(runs):
                design = Particles(points, inverse.bincount().to(points) / len(runs))
                found.append((round(problem.score(design), 9), design))
        found.sort(key=lambda pair: -pair[0])
        best = [design for level, design in found if level >= found[0][0] - 2e-9]
        if len(best) > 1:
            best.sort(key=lambda design: aliasing(problem.space, design))
        return best + [design for _, design in found[len(best) :]]
