"""An objective for runs that are not independent."""

import torch
from torch import Tensor

from ...criteria.objectives.correlation import Correlation, Weighing
from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.units import OptionalRun


class SheetProblem(Problem):
    """A design has a point for each place of a sheet with this `correlation`, old ones first."""

    def __init__(self, problem: Problem, correlation: Correlation) -> None:
        super().__init__(problem.regression, problem.objective, unit=problem.unit)
        self.correlation, self.notes = correlation, problem.notes

    def weighed(self, design: Particles) -> tuple[Tensor, Weighing]:
        runs, amounts = self.unit.runs(design.points)[:, 0], self.unit.amounts(design.points)[:, 0]
        if amounts.all():
            return runs, self.correlation
        if not amounts.any():
            return runs, amounts
        taken = amounts.nonzero()[:, 0]
        return runs[taken], self.correlation.take(taken.tolist())

    def weighing(self, runs: Particles) -> Weighing:
        return self.correlation

    def root(self, design: Particles) -> Tensor:
        return self.objective.root(*self.weighed(design))


def block_scales(problem: Problem, correlation: Correlation, points: Tensor) -> Tensor | None:
    """Return the (k, n, r) factor by which each of n units feels its blocks, unless all are 1."""
    if not correlation.indicators.numel():
        return None
    scales = correlation.scales(problem.objective.bases, problem.unit.runs(points)[:, 0])
    if not isinstance(problem.unit, OptionalRun):
        return scales
    amounts = problem.unit.amounts(points).expand(problem.scenarios, -1, problem.responses)
    return amounts if scales is None else torch.mul(amounts, scales)
