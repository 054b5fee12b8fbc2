"""Weights on whole sheets, as a problem and a pricer for column generation."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...designs.information import moment_root
from ...runtime import clock
from ...runtime.tensors import in_chunks, indices
from ...spaces.search.maximizer import Maximum, Method
from ...spaces.search.peaks import Peaks
from ..problem.sheet_problem import block_scales
from .settings import Settings
from .shapes import Shape
from .tuning import TUNING

# The relative accuracy of the highest value that a flow reaches.
_ACCURACY = 1e-8


class WholeSheets(Problem):
    """A point is a column: one part for each variant of each of the `shapes`, all runs in a row.

    Its vectors count each part as often as the sheet has it. So weights on such points are weights
    on whole parts, in which each variant keeps its share.
    """

    def __init__(self, problem: Problem, shapes: list[Shape]) -> None:
        super().__init__(
            problem.regression, problem.objective, problem.existing, problem.share, problem.unit
        )
        self._of_runs, self.shapes = problem, shapes
        self._runs = sum(len(shape.counts) * shape.structure.runs for shape in shapes)
        self.responses = min(self.size, self._runs * problem.responses)
        self.width, self.cost = (
            self.scenarios * self.responses * self.size,
            self._runs * problem.cost,
        )

    def split(self, points: Tensor) -> Iterator[tuple[Shape, Tensor]]:
        """Yield each shape with its (p, v, n, d) parts."""
        sizes = [(len(shape.counts), *shape.own.shape[1:]) for shape in self.shapes]
        parts = points.split(list(map(math.prod, sizes)), 1)
        for shape, part, size in zip(self.shapes, parts, sizes, strict=True):
            yield shape, part.unflatten(1, size)

    def features(self, points: Tensor) -> Tensor:
        return in_chunks(self._features, points, 4 * self._runs * self._of_runs.width, dim=1)

    def _rows(self, shape: Shape, parts: Tensor) -> Tensor:
        """Return (k, ..., n, r, m) rows whose squares sum to the matrices of (..., n, d) parts."""
        flat, correlation = parts.flatten(0, -2), shape.structure.correlation
        rows = self._of_runs.features(flat).unflatten(1, parts.shape[:-1])
        scales = block_scales(self._of_runs, correlation, flat)
        scales = None if scales is None else scales.unflatten(1, parts.shape[:-1])
        return correlation.whitened(self.objective.bases, rows, scales)

    def _features(self, points: Tensor) -> Tensor:
        each = [
            (self._rows(shape, parts) * shape.counts.sqrt()[:, None, None, None]).flatten(2, 4)
            for shape, parts in self.split(points)
        ]
        rows = torch.cat(each, 2)
        clock.spend(len(points) * self.cost * (10 + self.size))
        if rows.shape[2] <= self.size:
            return rows
        return moment_root(rows[..., None, :], torch.ones_like(rows[0, 0, :, 0]))

    def own_matrix(self) -> Tensor:
        """Return the M of the sheet that the shapes were taken from."""
        rows = torch.cat([self._rows(shape, shape.own).flatten(1, 3) for shape in self.shapes], 1)
        return self.matrix(rows[:, None], rows.new_ones(1))

    def first_columns(self) -> Particles:
        """Return the sheet's own parts, and enough random ones to estimate everything."""
        own = min(max(int(shape.counts.max()) for shape in self.shapes), TUNING.places)
        count = 2 * own + 8 + 4 * self.size // self._runs
        columns = torch.cat([shape.first(count).flatten(1) for shape in self.shapes], 1)
        return Particles.equal(columns).blend(Particles.equal(columns[:own]), 0.5)


class SheetPricer:
    """Finds the best columns part by part. The j-th best of each variant make the j-th peak."""

    def __init__(self, problem: WholeSheets, runs: Problem, settings: Settings) -> None:
        self.problem: Problem = problem
        self._whole, self._runs, self._settings = problem, runs, settings
        self._known: Tensor | None = None

    def maximum(
        self,
        gradient: Tensor,
        support: Tensor,
        accuracy: float,
        *,
        thorough: bool = True,
        enough: float = math.inf,
    ) -> Maximum:
        """A thorough search goes on while it finds much more. Its last rise is a margin."""
        shapes = self._whole.shapes
        if all(shape.is_exact for shape in shapes):
            peaks = self._peaks(gradient, support, thorough)
            return Maximum(peaks, float(peaks.values[0]), Method.ENUMERATED)
        self._settings.favour(lambda sites: self._runs.sensitivity_at(sites, gradient))
        peaks, rise = self._peaks(gradient, support, False), 0.0
        for _ in range(TUNING.confirmations if thorough else 0):
            before, peaks = float(peaks.values[0]), self._peaks(gradient, support, True)
            rise = max(float(peaks.values[0]) - before, 0.0)
            if rise <= 10 * accuracy * before or clock.should_stop():
                break
        method = Method.SEARCHED if thorough and not clock.should_stop() else Method.CUT_SHORT
        error = _ACCURACY if self.problem.space.size is None else 0.0
        return Maximum(peaks, float(peaks.values[0]) * (1 + error) + rise, method)

    def _peaks(self, gradient: Tensor, support: Tensor, thorough: bool) -> Peaks:
        known = support if self._known is None else torch.cat([self._known, support])
        found = [shape.best(gradient, parts, thorough) for shape, parts in self._whole.split(known)]
        ranks = indices(max(map(len, found)), known)
        self._known = torch.cat([parts[ranks % len(parts)].flatten(1) for parts in found], 1)
        points = torch.cat([self._known, self._crossed(self._known[:1], support[: TUNING.flowing])])
        return Peaks.ranked(points, self.problem.sensitivity_at(points, gradient))

    def _crossed(self, best: Tensor, support: Tensor) -> Tensor:
        """Return columns of the `support` in which some variants have their `best` parts.

        These let the weights treat the variants separately. A selection must stay whole.
        """
        crossed = []
        for shape, parts in self._whole.split(torch.cat([best, support])):
            draws = 1 if shape.is_selection else parts.shape[1]
            is_best = self._settings.random(len(parts), draws, 1, 1) < 0.5
            crossed.append(parts[:1].where(is_best, parts)[1:].flatten(1))
        return torch.cat(crossed, 1)
