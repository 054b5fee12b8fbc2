"""Where the sensitivity is highest: the search behind new support points and behind the bound."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..criteria.objectives.problem import Problem
from ..criteria.objectives.terrain import terrain_of
from ..runtime.tensors import identity, in_chunks
from ..spaces.search.maximizer import Maximizer, Maximum, Method
from ..spaces.search.peaks import Peaks

# Features are kept in memory up to this many entries (256 MB), and computed anew beyond it.
_CACHED = 2**25
# A lattice may have this many points, or more for each entry of M: so many if that makes it whole,
# and so many in a sample. One pass over its features stays within the budget of entries.
LATTICE_POINTS, _WHOLE_PER_ENTRY, _SAMPLE_PER_ENTRY, _LATTICE_WORK = 2**13, 16, 2, 2**22
# A lattice is cut down to this size, and no further.
_LEAST_LATTICE = 256
# A list is scored whole unless all but this share of it can be ruled out. The ridge keeps a
# singular H usable for that, and outweighs the rounding.
_SCORED_SHARE, _RIDGE = 0.25, 1e-4


class _Sites:
    """Fixed points, whose features are kept if they fit."""

    def __init__(self, problem: Problem, points: Tensor) -> None:
        self._problem, self.points = problem, problem.here(points)
        fits = len(points) * problem.width <= _CACHED
        self._features = problem.features(self.points) if fits else None
        # The last H under which all points were scored, with a ridge, and those scores.
        self._reference: tuple[Tensor, Tensor] | None = None

    @functools.cached_property
    def lengths(self) -> Tensor:
        """The (n,) squared lengths of the points' vectors."""

        def squares(features: Tensor) -> Tensor:
            return torch.linalg.vector_norm(features.flatten(2), dim=2).square().sum(0)

        if self._features is not None:
            return squares(self._features)
        problem = self._problem
        return in_chunks(lambda x: squares(problem.features(x)), self.points, 16 * problem.width)

    def above(self, gradient: Tensor, floor: float) -> Peaks:
        """Return the highest point, and at least all those whose sensitivity is above `floor`.

        If H is at most c times an earlier one, so is each sensitivity. Most points of a long table
        need therefore not be scored again.
        """
        problem, constant = self._problem, 0.0
        if problem.base is not None:
            constant = float((gradient * problem.base).sum())
        if self._reference is not None:
            root, earlier = self._reference
            half = torch.linalg.solve_triangular(root, gradient, upper=False)
            ratios = torch.linalg.eigvalsh(
                torch.linalg.solve_triangular(root, half.mT, upper=False)
            )
            rows = (earlier * ratios.max() * (1 + _RIDGE) >= floor - constant).nonzero()[:, 0]
            if 0 < len(rows) < _SCORED_SHARE * len(self.points):
                found = self._scored(gradient, rows)
                if found.values.max() >= floor:
                    return found
        found, ridge = self(gradient), _RIDGE * float(gradient.abs().max())
        root, failed = torch.linalg.cholesky_ex(gradient + ridge * identity(problem.size, gradient))
        if not failed.any():
            self._reference = root, found.values - constant + problem.share * ridge * self.lengths
        return found

    def _scored(self, gradient: Tensor, rows: Tensor) -> Peaks:
        points = self.points.index_select(0, rows)
        if self._features is None:
            return Peaks(points, self._problem.sensitivity_at(points, gradient))
        features = self._features.index_select(1, rows)
        return Peaks(points, self._problem.sensitivity(features, gradient))

    def __call__(self, gradient: Tensor) -> Peaks:
        """Return every point with its sensitivity."""
        if self._features is None:
            return Peaks(self.points, self._problem.sensitivity_at(self.points, gradient))
        return Peaks(self.points, self._problem.sensitivity(self._features, gradient))


class SensitivitySearch:
    """A coarse `lattice`, points `scattered` over the space, and the maximiser that starts there.

    A space that can be listed is its own lattice.
    """

    def __init__(self, problem: Problem, generator: np.random.Generator) -> None:
        self.problem, self.generator, space = problem, generator, problem.space
        listed = space.listed_points()
        #: Whether the lattice is the whole space.
        self.is_complete = listed is not None
        whole = space.lattice_size() <= _WHOLE_PER_ENTRY * problem.size**2
        wanted = max(
            LATTICE_POINTS, space.lattice_size() if whole else _SAMPLE_PER_ENTRY * problem.size**2
        )
        # Each scenario has its own small products, which are slower than one large one.
        affordable = _LATTICE_WORK // problem.width // min(problem.scenarios, 4)
        #: The most points that are worth weighing at once.
        self.most = max(_LEAST_LATTICE, min(wanted, affordable))
        #: Whether the lattice is a random part of a larger one.
        self.is_sample = listed is None and space.lattice_size() > self.most
        self.lattice = _Sites(
            problem, space.lattice_points(self.most, generator) if listed is None else listed
        )
        terrain = terrain_of(problem.objective.bases, problem.cost, problem.unit)
        self._maximizer = Maximizer(space, self.lattice.points, generator, terrain)

    @functools.cached_property
    def scattered(self) -> _Sites:
        """The anchors, which already crowd around the model's narrow features."""
        shared = self.problem.regression.anchors
        zoomed = [basis.anchors[len(shared) :] for basis in self.problem.objective.bases]
        points = self.problem.unit.covering(torch.cat([shared, *zoomed]))
        points = torch.cat([points, self.problem.missed])
        return _Sites(self.problem, points[self.problem.space.contains(points)])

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
        function = functools.partial(self.problem.sensitivity_at, gradient=gradient)
        if self.is_complete and len(self.lattice.points) > LATTICE_POINTS:
            floor = float(function(support).median())
            peaks = self.lattice.above(gradient, floor).highest(LATTICE_POINTS // 4)
            return Maximum(peaks, float(peaks.values[0]), Method.ENUMERATED)
        known = self.lattice(gradient)
        known = known if self.is_complete else Peaks.joined(self.scattered(gradient), known)
        support = torch.cat([support, self.problem.missed])
        return self._maximizer(function, known, support, accuracy, thorough=thorough, enough=enough)

    def refuse_pole(self, point: Tensor) -> None:
        """Refuse a model that is infinite at or beside one of the runs of this unit."""
        for run in self.problem.unit.runs(point[None])[0]:
            for basis in self.problem.objective.bases:
                basis.refuse_pole(run)
