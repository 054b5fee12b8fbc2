"""Branch and bound as a search for features of a model that no sample shows."""

import contextlib

import numpy as np
import torch
from torch import Tensor

from ..errors import UntraceableError
from ..objectives.whitening import Basis
from .bounding import Bounder
from .boxes import Cover
from .branch_and_bound import BranchAndBound
from .proof import CHEAP_WORK, climbed
from .vectors import Vectors

# Where parameters are truly confounded nothing is ever found, so the search gets little work, and
# is given up after so many failures.
_WORK, _FAILURES = CHEAP_WORK / 6, 3
# A lost direction is felt once its square exceeds this: where it mixes sensitivities that cancel,
# and where they have all been zero.
_CANCELLED, _ZERO = 1e-16, 1e-250
# A point marks a missed feature if its leverage is this many times that of every anchor.
_STRIKING = 4.0


class Scout:
    """Looks for points that a basis's anchors should have had."""

    def __init__(self) -> None:
        self._failures = 0

    def lost(self, basis: Basis) -> Tensor | None:
        """Return points at which the response depends on what the anchors cannot estimate."""
        if self._failures >= _FAILURES:
            return None
        null = basis.coordinates().null
        seen = (
            basis.coordinates()
            .model.vectors_at(basis.anchors[:256], basis.values)
            .abs()
            .amax((1, 2))
        )
        is_zero = not (seen[:, None] @ null.abs() > 1e-12).any()
        found = _above(basis, null, _ZERO if is_zero else _CANCELLED, _WORK)
        self._failures += found is None
        return found

    def striking(self, basis: Basis) -> Tensor | None:
        """Return points that carry far more information than any anchor."""
        floor = _STRIKING * float(basis.features(basis.anchors).square().sum((0, 2, 3)).max())
        return _above(basis, basis.coordinates().whitener, floor, _WORK)


def _above(basis: Basis, root: Tensor, floor: float, work: float) -> Tensor | None:
    """Return points at which the sum of |L^T f|^2 exceeds `floor`, for a (k, m, s) `root` L."""
    model = basis.coordinates().model

    def function(points: Tensor) -> Tensor:
        return (model.vectors_at(points, basis.values) @ root[:, None]).square().sum((0, 2, 3))

    with contextlib.suppress(UntraceableError), np.errstate(all="ignore"):
        cover, vectors = Cover(basis.space), Vectors([basis])
        bounder = Bounder(vectors, cover, [root.cpu().numpy()])
        search = BranchAndBound(
            bounder,
            floor,
            floor,
            lambda rows, least: climbed(cover, vectors, rows, function, least),
        )
        while not search.peaks and search.work < work and search.step():
            pass
        if search.peaks:
            return torch.cat([peaks.points for peaks in search.peaks])
    return None
