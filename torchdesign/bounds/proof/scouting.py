"""Branch and bound as a search for features of a model that no sample shows."""

import contextlib

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.whitening import Basis
from ...errors import UntraceableError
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
# Anchors that show which sensitivities have been zero throughout.
_SEEN = 4096


class Scout:
    """Looks for points that a basis's anchors should have had."""

    def __init__(self) -> None:
        self._failures = 0

    def lost(self, basis: Basis) -> Tensor | None:
        """Return points at which the response depends on what the anchors cannot estimate."""
        if self._failures >= _FAILURES:
            return None
        coordinates = basis.coordinates()
        some = basis.anchors[:: 1 + len(basis.anchors) // _SEEN]
        is_zero = coordinates.model.vectors_at(some, basis.values).abs().amax((1, 2)) == 0
        is_zero &= coordinates.null.any(2)
        # The null space holds traces of the other parameters, which would hide so low a floor.
        found = None
        if is_zero.any():
            found = _above(basis, torch.diag_embed(is_zero).to(some), _ZERO, _WORK)
        if found is None and is_zero.sum() < coordinates.null.any(1).sum():
            found = _above(basis, coordinates.null * ~is_zero[..., None], _CANCELLED, _WORK)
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
