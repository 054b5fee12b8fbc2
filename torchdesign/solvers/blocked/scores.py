"""What an exchange raises: the criterion for a sheet, and the sensitivity for the bound."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime.tensors import identity
from ..sheets.gains import (
    RIDGE,
    Forms,
    exchange_gains,
    exchange_smoothing,
    has_exact_gains,
    has_ratio_gains,
    is_variance_sum,
)

#: From the forms of each response to what each change gains, roughly in the units of the levels.
Gains = Callable[[Sequence[Forms]], Tensor]


class Score(Protocol):
    """A function of (b, k, m, m) matrices."""

    #: Whether the gains rank changes as the levels would.
    is_exact: bool

    def levels(self, matrix: Tensor) -> Tensor:
        """Return one value for each matrix."""

    def near(self, matrix: Tensor) -> tuple[Tensor, Gains]:
        """Return the levels, and the means to score changes."""


class Information:
    """The log information of a sheet, whose M is that of its runs plus any prior precision."""

    def __init__(self, problem: Problem, runs: int) -> None:
        self._problem = problem
        self._smoothing = exchange_smoothing(problem, runs) / 10
        self.is_exact = has_exact_gains(problem) or is_variance_sum(problem)
        self._base = RIDGE * identity(problem.size, problem.regression.anchors)
        self._base = self._base + (0 if problem.base is None else problem.base)

    def levels(self, matrix: Tensor) -> Tensor:
        return self._problem.objective.smoothed(matrix + self._base, self._smoothing)

    def near(self, matrix: Tensor) -> tuple[Tensor, Gains]:
        problem, matrix = self._problem, matrix + self._base
        expansion = problem.objective.expand(matrix, self._smoothing)
        gains = functools.partial(exchange_gains, problem, matrix, 1, gradient=expansion.gradient)
        if not has_ratio_gains(problem):
            return expansion.smooth[:, 0], gains
        return expansion.smooth[:, 0], lambda forms: gains(forms).sub_(1).div_(problem.size)


class Sensitivity:
    """The trace of H M."""

    is_exact = True

    def __init__(self, gradient: Tensor) -> None:
        self._gradient = gradient

    def levels(self, matrix: Tensor) -> Tensor:
        return (matrix * self._gradient).sum((-3, -2, -1))

    def near(self, matrix: Tensor) -> tuple[Tensor, Gains]:
        return self.levels(matrix), self._gains

    def _gains(self, forms: Sequence[Forms]) -> Tensor:
        first, *others = (new - old for _, old, new in (form(self._gradient) for form in forms))
        return sum(others, first).sum(1)
