"""Where the sensitivity is highest: the search behind new particles and behind the bound."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import distinct, in_chunks
from ..spaces.search import Peaks, find_peaks, hop, scatter, spread_out
from .problem import Problem

# Features are kept in memory up to this many entries (256 MB), and computed anew beyond it.
_CACHED = 2**25
# The lattice is listed up to this many points, which takes in three levels of eight factors.
LATTICE = 3**8
# Fresh points in a thorough search, and the fewest when each costs many scenarios.
_FRESH, _LEAST_FRESH = 2**13, 2**10
# Cells whose best point is climbed from, in a quick search and in a thorough one.
_QUICK_CELLS, _THOROUGH_CELLS = 24, 128
# A peak above this is a near miss; each adds this many starts to a thorough search.
_NEAR_MISS, _STARTS_PER_MISS = 0.9, 12
# Peaks of earlier searches that a thorough one starts from as well.
_REMEMBERED = 256


class Certificate(NamedTuple):
    """No design has log information above `upper`, if no sensitivity for H is above `highest`."""

    problem: Problem
    gradient: Tensor
    ceiling: float
    highest: float

    @property
    def upper(self) -> float:
        """The bound on the optimum."""
        return self.ceiling + float(np.log(self.highest))


class Sites:
    """Fixed points, whose features are kept if they fit."""

    def __init__(self, problem: Problem, points: Tensor) -> None:
        self._problem, self.points = problem, problem.here(points)
        self._features = (
            problem.features(self.points) if len(points) * problem.width <= _CACHED else None
        )

    def sensitivity(self, gradient: Tensor) -> Tensor:
        """Return the sensitivity at every point."""
        if self._features is None:
            return sensitivity_at(self._problem, gradient, self.points)
        return self._problem.sensitivity(self._features, gradient)


def sensitivity_at(problem: Problem, gradient: Tensor, points: Tensor) -> Tensor:
    """Return the (n,) sensitivities at (n, d) points."""
    return in_chunks(
        lambda rows: problem.sensitivity(problem.features(rows), gradient),
        points,
        4 * problem.width,
    )


class Pool:
    """A coarse lattice, and points scattered over the space. A listed space is its own lattice."""

    def __init__(self, problem: Problem, generator: np.random.Generator) -> None:
        self._problem, self._generator, self._space = problem, generator, problem.space
        listed = self._space._listed()
        #: Whether the lattice is the whole space, so that its maximum is exact.
        self.is_complete = listed is not None
        #: The size of the lattice, which must offer many points for each entry of M.
        self.most = most = max(
            256,
            min(
                max(LATTICE, 16 * problem.size**2),
                9 * LATTICE,
                _CACHED // 8 // problem.width // (1 + 3 * (problem.scenarios > 1)),
            ),
        )
        self.lattice = Sites(
            problem, self._space._lattice(most, generator) if listed is None else listed
        )
        self._memory = self.lattice.points[:0]
        self.is_sample = listed is None and self._space._lattice_size() > most

    @functools.cached_property
    def scattered(self) -> Sites:
        """The anchors, which already crowd around the model's narrow features."""
        anchors = max((basis.anchors for basis in self._problem.objective.bases), key=len)
        others = [
            b.anchors[len(self._problem.setting.anchors) :]
            for b in self._problem.objective.bases
            if b.anchors is not anchors
        ]
        points = torch.cat([anchors, *others])
        return Sites(
            self._problem,
            points if self._problem.existing is None else points[self._space.contains(points)],
        )

    def on_lattice(self, gradient: Tensor, support: Tensor, count: int) -> Peaks:
        """Return about `count` of the highest points of the lattice."""
        points, values = self.lattice.points, self.lattice.sensitivity(gradient)
        best = values.topk(min(count, len(values))).indices
        if self.is_complete and len(values) > LATTICE:
            # The top of a large table is one cluster; cells bring in the other peaks.
            leaders = values.topk(min(len(values), 64 * count)).indices
            best = torch.cat(
                [
                    best[: count // 4],
                    leaders[spread_out(points[leaders], values[leaders], count, self._space)],
                ]
            )
        if not self.is_sample:
            return Peaks.ranked(points[best], values[best])
        function = functools.partial(sensitivity_at, self._problem, gradient)
        starts = torch.cat(
            [points[best[: count // 2]], support[:: max(1, 2 * len(support) // count)]]
        )
        found = hop(function, starts, function(starts), self._space, 1e-9)
        return Peaks.ranked(
            torch.cat([found.points, points[best]]), torch.cat([found.values, values[best]])
        )

    def off_lattice(self, gradient: Tensor, count: int) -> Peaks:
        """Return about `count` high and well spread points of the scattered ones."""
        points, values = self.scattered.points, self.scattered.sensitivity(gradient)
        best = spread_out(points, values, count, self._space)
        return Peaks.ranked(points[best], values[best])

    def search(self, gradient: Tensor, support: Tensor, accuracy: float, thorough: bool) -> Peaks:
        """Climb from the `support` and the best of the pool; if `thorough`, of fresh points too."""
        if self.is_complete:
            return self.on_lattice(gradient, support, 4 * self._problem.size)
        found = self._search(gradient, support, accuracy, thorough)
        self.remember(gradient, found.points[found.values > _NEAR_MISS])
        return found

    def remember(self, gradient: Tensor, points: Tensor) -> None:
        """Keep one point of each height. A narrow peak, once found, may not be found again."""
        points = torch.cat([points, self._memory])
        if len(points):
            heights = sensitivity_at(self._problem, gradient, points).mul(1e5).round()
            first = np.unique(heights.cpu().numpy(), return_index=True)[1]
            self._memory = points[torch.from_numpy(first[::-1][:_REMEMBERED].copy())]

    def _search(self, gradient: Tensor, support: Tensor, accuracy: float, thorough: bool) -> Peaks:
        points = torch.cat([self.scattered.points, self.lattice.points])
        values = torch.cat(
            [self.scattered.sensitivity(gradient), self.lattice.sensitivity(gradient)]
        )
        cells = max(_THOROUGH_CELLS if thorough else _QUICK_CELLS, self._problem.size)
        starts = support[:: max(1, len(support) // (4 * cells))]
        starts = torch.cat([starts, self._memory]) if thorough else starts
        extra = self._fresh() if thorough else points[:0]
        found = self._climb(
            gradient, extra, Peaks(points, values), starts, cells, accuracy, not thorough
        )
        if not thorough or self._space.dim == 1 or found.values[0] > 1 + 100 * accuracy:
            return found
        # Peaks just short of the top mean a rugged landscape, where one more may be hiding. Only
        # a polynomial without any is simple enough to go without a second pass.
        heights = found.values[(found.values > _NEAR_MISS) & (found.values < 1 - 1e-4)]
        misses = len(heights.mul(1e6).round().unique())
        if not misses and all(b.setting.model._degree() for b in self._problem.objective.bases):
            return found
        beside = distinct(self._space._jumps(found.points[: 4 * cells]).flatten(0, 1))[0]
        extra, nothing = torch.cat([self._fresh(), beside]), Peaks(points[:0], values[:0])
        cells = max(2 * cells, _STARTS_PER_MISS * misses)
        more = self._climb(
            gradient, extra, nothing, self._shaken(support, 2 * cells), cells, accuracy
        )
        return Peaks.ranked(*(torch.cat(pair) for pair in zip(found, more, strict=True)))

    def _shaken(self, support: Tensor, count: int) -> Tensor:
        """Return points near the design's own, mostly on the same faces: twin peaks hide there."""
        origins = support[torch.from_numpy(np.arange(count) % len(support))]
        shape, random = tuple(origins.shape), self._generator
        inside = (
            ((origins > self._space.low.to(origins)) & (origins < self._space.high.to(origins)))
            .cpu()
            .numpy()
        )
        steps = random.normal(size=shape) * 10 ** random.uniform(-1.3, -0.2, (count, 1))
        steps *= inside | (random.random(shape) < 1 / self._space.dim)
        return self._space._slide(
            origins, self._problem.here(torch.from_numpy(steps) * self._space.scale)
        )

    def _fresh(self) -> Tensor:
        count = max(_LEAST_FRESH, min(_FRESH, _CACHED // 16 // self._problem.cost))
        return self._problem.here(scatter(self._space, count, self._generator))

    def _climb(
        self,
        gradient: Tensor,
        extra: Tensor,
        known: Peaks,
        support: Tensor,
        cells: int,
        accuracy: float,
        quick: bool = False,
    ) -> Peaks:
        """Climb from the `support`, and from the best in each cell of the other points."""
        function = functools.partial(sensitivity_at, self._problem, gradient)
        points = torch.cat([extra, known.points])
        values = torch.cat([function(extra), known.values]) if len(extra) else known.values
        cells = max(8, min(cells, _CACHED // 256 // self._problem.cost))
        chosen = points[spread_out(points, values, cells, self._space, peaks_only=True)]
        starts = torch.cat([chosen, support])
        return find_peaks(function, starts, self._space, accuracy, quick)
