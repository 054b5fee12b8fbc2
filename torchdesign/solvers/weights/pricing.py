"""The places in which column generation looks for new points, from cheap to dear."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from ...bounds.sensitivity import SensitivitySearch
from ...criteria.objectives.problem import Particles, Problem
from ...spaces.search.maximizer import Maximum
from ...spaces.search.peaks import Peaks, spread_out
from .iterate import Iterate
from .semidefinite import pencil_of
from .tuning import TUNING, batch_size, capacity


class Pricer(Protocol):
    """Finds the columns of a `problem` at which the sensitivity is highest."""

    problem: Problem

    def maximum(
        self,
        gradient: Tensor,
        support: Tensor,
        accuracy: float,
        *,
        thorough: bool = True,
        enough: float = math.inf,
    ) -> Maximum:
        """Maximise the sensitivity for H, starting also from the `support`; see `Maximizer`."""


class Columns(NamedTuple):
    """High points of the sensitivity at the iterate `guide`, highest first."""

    guide: Iterate
    peaks: Peaks

    @property
    def gap(self) -> float:
        """The most that log information can rise, as far as these points show."""
        return max(self.guide.gap(self.peaks.values[0]), self.guide.gap())

    @property
    def upper(self) -> float:
        """The bound on the optimum that would hold if no point were higher."""
        return self.guide.level + self.gap


#: From an iterate and the target gap to new points; or `None`, once the next phase has more.
Phase = Callable[[SensitivitySearch, Iterate, float], Columns | None]


def in_list(search: SensitivitySearch, state: Iterate, target: float) -> Columns:
    """Score every point of a finite space."""
    peaks = search.maximum(state.expansion.gradient, state.design.points, 0.0).peaks
    count = batch_size(search.problem)
    if len(search.lattice.points) > len(peaks.values):
        # The top of a long list is one cluster; cells bring in the other peaks.
        spread = peaks.take(spread_out(*peaks, count, search.problem.space))
        peaks = Peaks.merged(peaks.take(slice(count // 4)), spread)
    return Columns(state, peaks.take(slice(2 * count)))


def on_lattice(search: SensitivitySearch, state: Iterate, target: float) -> Columns | None:
    """Keep to ends and middles, which hold many an optimum exactly."""
    gradient = state.expansion.gradient
    columns = Columns(state, search.lattice(gradient).highest(batch_size(search.problem)))
    allowed = target if columns.gap <= target else TUNING.leeway * columns.gap
    return columns if state.gap(search.scattered(gradient).values.max()) <= allowed else None


def among_scattered(search: SensitivitySearch, state: Iterate, target: float) -> Columns | None:
    """Draw on the scattered points, which cost no call of the model."""
    known, problem = search.scattered(state.expansion.gradient), search.problem
    enough = TUNING.rough_gap if pencil_of(problem) is None else TUNING.semidefinite_gap
    if state.gap(known.values.max()) <= max(enough, TUNING.leeway * state.gap(), target):
        return None
    return Columns(
        state, Peaks.ranked(*known.take(spread_out(*known, batch_size(problem), problem.space)))
    )


def by_climbing(search: SensitivitySearch, state: Iterate, target: float) -> Columns:
    """Climb to the peaks, from the support and from the best points at hand."""
    return Columns(state, search_from(search, state, target, thorough=False).peaks)


def search_from(
    search: Pricer,
    state: Iterate,
    target: float,
    *,
    thorough: bool,
    enough: float = math.inf,
) -> Maximum:
    """Maximise the sensitivity of an iterate, as accurately as its weights deserve."""
    accuracy = TUNING.search_share * max(target, min(state.gap(), TUNING.rough_gap))
    starts = heaviest(search.problem, state.design)
    return search.maximum(
        state.expansion.gradient, starts, accuracy, thorough=thorough, enough=enough
    )


def heaviest(problem: Problem, design: Particles) -> Tensor:
    """Return the support points from which a search starts."""
    return design.points[
        design.weights.topk(min(capacity(problem) // 2, len(design.points))).indices
    ]
