"""The largest prediction variance on a space: the objective of G."""

import math

import numpy as np
import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import distinct
from ...spaces.search.maximizer import Maximizer
from ...spaces.search.peaks import Peaks
from .correlation import Weighing
from .determinant import Determinant
from .leaf import pseudo_inverse_root
from .protocol import Objective
from .terrain import terrain_of
from .variance import Variances
from .whitening import Basis

# A point joins the list if its variance beats those listed by this share.
_WORSE = 1e-9
# Points whose vectors differ by less than this share are one case.
_SAME_CASE = 1e-3
# The list starts from about this many points, and keeps this many, or more for a large model.
_FIRST_SITES, _KEPT_SITES = 256, 512
# Searches for the peaks of several scenarios, at most.
_ROUNDS = 40


class LargestVariance(Variances):
    """The largest prediction variance over the listed `sites`, which `sharpened` extends."""

    has_unlisted_cases = True

    def __init__(self, basis: Basis, sites: Tensor | None = None) -> None:
        if sites is None:
            lattice = basis.space.lattice_points(_FIRST_SITES, np.random.default_rng(0))
            stride = max(1, len(basis.anchors) // max(_FIRST_SITES // 4, 4 * basis.size))
            sites = torch.cat([lattice.to(basis.anchors), basis.anchors[::stride]])
            sites = distinct(sites[basis.space.contains(sites)])[0]
        self._sites = sites
        super().__init__(
            basis, basis.features(sites, True).permute(0, 3, 1, 2), complete=not basis.null.any()
        )

    @property
    def has_searched_cases(self) -> bool:
        return self.bases[0].space.listed_points() is None

    def equivalent(self) -> tuple[Objective, float] | None:
        """Apply the theorem of Kiefer and Wolfowitz, where the noise is constant."""
        basis = self.bases[0]
        if basis.count > 1 or self.allows_singular or basis.model.is_weighted():
            return None
        return Determinant(basis), -math.log(basis.size)

    def on(self, basis: Basis) -> Objective:
        return LargestVariance(basis, self._sites)

    def sharpened(self, points: Tensor, weights: Weighing, thorough: bool = True) -> Objective:
        # The peak of one scenario can hide that of another, until it is listed.
        sharp = self
        for _ in range(_ROUNDS if self.bases[0].count > 1 and thorough else 1):
            before, sharp = sharp, sharp._extended(points, weights, thorough)
            if sharp is before or clock.should_stop():
                break
        return sharp

    def _extended(self, points: Tensor, weights: Weighing, thorough: bool) -> "LargestVariance":
        basis = self.bases[0]
        root = self.root(points, weights)
        if not self.score(root).isfinite().all():
            return self
        inverse_root = pseudo_inverse_root(root)[0]
        pieces = self.pieces(inverse_root)
        scaled = inverse_root * (pieces.amin(-1) / 2).exp()[:, None, None]

        def variance(sites: Tensor) -> Tensor:
            vectors = basis.features(sites, True)
            return (vectors.flatten(1, 2) @ scaled).view(vectors.shape).square().sum((2, 3)).amax(0)

        space, known = basis.space, self._sites
        if space.size is None:
            others = torch.cat([basis.anchors, points])
            known = torch.cat([known, others[space.contains(others)]])
        terrain = terrain_of([basis], basis.width * basis.model.relative_cost)
        search = Maximizer(space, points, np.random.default_rng(len(known)), terrain)
        excess = (pieces - pieces.amin(-1, keepdim=True)).amin(0)
        nearly_worst = self._sites[excess.argsort()[: (3 + basis.count) * basis.size]]
        sites, values = search(
            variance, Peaks(known, variance(known)), nearly_worst, _WORSE, thorough=thorough
        ).peaks
        if values[0] <= 1 + _WORSE:
            return self
        # Sites that are far from the worst only slow the barrier down.
        most = max(_KEPT_SITES, 2 * basis.size**2, 2 * basis.size * basis.count)
        kept = self._sites[excess.argsort()[:most]]
        new = sites[values > 1 + _WORSE][: max(_FIRST_SITES // 4, 4 * basis.size)]
        return LargestVariance(basis, torch.cat([kept, _thinned(new, basis)]))


def _thinned(sites: Tensor, basis: Basis) -> Tensor:
    """Drop each site that nearly repeats an earlier one."""
    vectors = basis.features(sites, True).transpose(0, 1).flatten(1)
    close = torch.cdist(vectors, vectors) < _SAME_CASE * vectors.norm(dim=1)
    return sites[~close.tril(-1).any(1)]
