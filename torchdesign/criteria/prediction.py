"""Criteria on the variance of the predicted mean over the space: I and G."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from .._tensors import CHUNK, distinct, in_chunks
from ..errors import DesignWarning
from ..information import moment_root, moments
from ..spaces.climb import Function
from ..spaces.quadrature import Rule
from ..spaces.search import find_peaks, scatter, spread_out
from .base import Classical
from .basis import Basis
from .determinant import Determinant
from .objective import Objective, pseudo_inverse_root
from .variance import Variances

# Nodes that one integral over the space may use, summed over scenarios.
_MAX_NODES = 2**18
# Two successive rules that agree this well, relative to the moments' size, have converged.
_CONVERGED = 1e-10
# An estimated error above this is worth a warning.
_ROUGH = 1e-3
# A search for the largest variance adds a point that beats those listed by this share.
_WORSE = 1e-9


class IOptimality(Classical):
    """Minimise the variance of the predicted mean, averaged uniformly over the space.

    Choose it when the aim is prediction. It is free of the parameters' units.
    """

    name, meaning, maximized = "I", "average prediction variance", False

    def _objective(self, basis: Basis) -> Objective:
        values, vectors = torch.linalg.eigh(space_moments(basis))
        values = values * (values > 1e-15 * values[:, -1:])
        return Variances(basis, (vectors * values.sqrt()[:, None])[:, :, None])


class GOptimality(Classical):
    """Minimise the largest variance of the predicted mean anywhere in the space.

    With constant noise, its approximate optima are those of D.
    """

    name, meaning, maximized = "G", "largest prediction variance", False

    def _objective(self, basis: Basis) -> Objective:
        stride = max(1, len(basis.anchors) // max(64, 4 * basis.size))
        lattice = basis.space._lattice(256, np.random.default_rng(0)).to(basis.anchors)
        sites = torch.cat([lattice, basis.anchors[::stride]])
        return LargestVariance(basis, distinct(sites[basis.space.contains(sites)])[0])


def space_moments(basis: Basis) -> Tensor:
    """Return the (k, m, m) mean of g g^T over the space, g being the gradient of the mean.

    Gaussian rules of rising order are tried until two agree. Without such a rule, or where it does
    not settle, the better of it and Sobol points is used.
    """
    space, most = basis.space, max(_MAX_NODES // basis.count, 2**12)
    degree = basis.setting.model._degree()

    def integrate(rule: Rule) -> Tensor:
        size = max(1, CHUNK // basis.width)
        blocks = zip(*(part.to(basis.anchors).split(size) for part in rule), strict=True)
        return torch.stack([moments(basis.features(x, True), w) for x, w in blocks]).sum(0)

    def difference(first: Tensor, second: Tensor) -> float:
        return float(((first - second).norm(dim=(1, 2)) / second.norm(dim=(1, 2))).max())

    order, error, result = 4 if degree is None else degree + 1, math.inf, None
    while (rule := space._rule(order, most)) is not None:
        previous, result = result, integrate(rule)
        error = math.inf if previous is None or not result.any() else difference(previous, result)
        exact = degree is not None or space.size is not None
        if exact or (error < max(_CONVERGED, 10 * basis.noise) and len(rule.nodes) > 64):
            return result
        order += max(1, order // 2 if space.dim > 1 else order)
    if result is not None and error < _ROUGH**2:
        return result
    halves = [integrate(Rule.equal(space._spread(most // 2, seed))) for seed in (0, 1)]
    if result is None or difference(*halves) / 2 < error:
        result, error = (halves[0] + halves[1]) / 2, difference(*halves) / 2
    if error > _ROUGH:
        message = f"the average over the space has a relative error of about {error:.0e}"
        warnings.warn(message, DesignWarning, stacklevel=2)
    return result


class LargestVariance(Variances):
    """The largest prediction variance over the listed `sites`, which `sharpened` extends."""

    has_unlisted_cases = True

    def __init__(self, basis: Basis, sites: Tensor) -> None:
        self._sites = sites
        super().__init__(
            basis, basis.features(sites, True).permute(0, 3, 1, 2), complete=not basis.null.any()
        )

    def equivalent(self) -> tuple[Objective, float] | None:
        """Apply the theorem of Kiefer and Wolfowitz, where the noise is constant."""
        basis = self.bases[0]
        if basis.count > 1 or self.allows_singular or basis.setting.model._is_weighted():
            return None
        return Determinant(basis), -math.log(basis.size)

    def sharpened(self, points: Tensor, weights: Tensor) -> Objective:
        basis = self.bases[0]
        root = moment_root(basis.features(points), weights)
        if not self.score(root).isfinite().all():
            return self
        inverse_root = pseudo_inverse_root(root)[0]
        pieces = self.pieces(inverse_root)
        scaled = inverse_root * (pieces.amin(-1) / 2).exp()[:, None, None]

        def variance(sites: Tensor) -> Tensor:
            vectors = basis.features(sites, True)
            return (vectors.flatten(1, 2) @ scaled).view(vectors.shape).square().sum((2, 3)).amax(0)

        sites, values = _highest(
            basis, variance, torch.cat([self._sites, points[basis.space.contains(points)]])
        )
        if values[0] <= 1 + _WORSE:
            return self
        # Sites that are far from the worst only slow the barrier down.
        excess = (pieces - pieces.amin(-1, keepdim=True)).amin(0)
        kept = self._sites[excess.argsort()[: max(512, 2 * basis.size**2)]]
        new = sites[values > 1 + _WORSE][: max(32, 4 * basis.size)]
        return LargestVariance(basis, torch.cat([kept, _thinned(new, basis)]))


def _highest(basis: Basis, function: Function, known: Tensor) -> tuple[Tensor, Tensor]:
    space = basis.space
    pool = space._listed()
    if pool is None:
        pool = scatter(space, 4096, np.random.default_rng(len(known)))
        pool = torch.cat([pool.to(known), basis.anchors[space.contains(basis.anchors)], known])
    values = in_chunks(function, pool.to(known), 4 * basis.width)
    if space._listed() is not None:
        values, order = values.topk(min(len(values), 256))
        return pool.to(known)[order], values
    return find_peaks(function, pool[spread_out(pool, values, 96, space, True)], space, _WORSE)


def _thinned(sites: Tensor, basis: Basis) -> Tensor:
    """Drop each site that nearly repeats an earlier one."""
    vectors = basis.features(sites, True).transpose(0, 1).flatten(1)
    close = torch.cdist(vectors, vectors) < 1e-3 * vectors.norm(dim=1)
    return sites[~close.tril(-1).any(1)]
