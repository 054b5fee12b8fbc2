"""A user's information function as an objective, with derivatives from autograd."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...designs.information import moments
from ...errors import DesignWarning, InputError
from ...runtime.tensors import TINY, identity, in_chunks, indices, weighted_total
from .directions import Directions
from .leaf import Leaf
from .protocol import Curvature, Expansion, Face
from .smoothing import SoftMinimum
from .whitening import Basis

# Differences of gradients give the curvature, since a second backward pass through `eigh` is NaN
# at repeated eigenvalues. This is their spacing, relative to M.
_SPACING = 1e-6
# Slack for rounding in the checks of homogeneity and concavity.
_LAW_TOLERANCE = 1e-6
# Where the gradient is undefined, it is taken this far away. That costs the bound its square.
_NUDGE = 1e-8
# Uneven matrices in which concavity is tried, the decades that their weights span, and the excess
# over a tangent that rounding cannot explain.
_UNEVEN, _DECADES, _EXCESS = 128, 3, 1e-3
_NOT_CONCAVE = (
    "information(matrix) must be concave, or no bound on efficiency holds. A maximum or a norm is "
    "not; a minimum of concave pieces is"
)


class Custom(Leaf):
    """The minimum over the pieces that `information` returns for M in the user's units.

    Results are in the units of `value`, if one is given.
    """

    def __init__(
        self,
        information: Callable[[Tensor], Tensor],
        basis: Basis,
        value: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(basis)
        self._information, self._vectorised = information, True
        self._back = torch.linalg.inv(basis.transform)
        shape = (2, 8, basis.count, basis.size, basis.size + 2)
        roots = torch.from_numpy(np.random.default_rng(0).standard_normal(shape)).to(self._back)
        first, second = roots @ roots.mT
        count = self._check_laws(first, second)
        if self._crosses_tangent(_uneven_matrices(basis), count):
            raise InputError(_NOT_CONCAVE)
        self.is_smooth = count == 1
        if value is not None:
            self._adopt_units(value, torch.cat([first, 7 * second]))

    def _pieces(self, matrix: Tensor) -> Tensor:
        """Return log phi_j, (..., k, j), for whitened (..., k, m, m) matrices."""
        plain = (self._back.mT @ matrix @ self._back).flatten(0, -3)
        pieces = None
        if self._vectorised and len(plain) > 1:
            try:
                pieces = torch.vmap(self._information)(plain)
            except RuntimeError:
                self._vectorised = False
        if pieces is None:
            pieces = torch.stack([self._information(one) for one in plain])
        return pieces.reshape(*matrix.shape[:-2], -1).log()

    def _adopt_units(self, value: Callable[[Tensor], Tensor], matrices: Tensor) -> None:
        """Find the power of phi, or the multiple of log phi, that `value` is."""
        levels = self._pieces(matrices)[:, 0].amin(-1)
        plain = self._back[0].T @ matrices[:, 0] @ self._back[0]
        values = torch.stack([value(matrix).reshape(()) for matrix in plain])
        for is_power, target in ((True, values.log()), (False, values)):
            slope = round(float(target @ levels / (levels @ levels)), 6)
            fits = (target - slope * levels).abs().max() < _LAW_TOLERANCE * target.abs().max()
            # A mean of higher powers over a prior would not be concave.
            if fits and slope and (slope <= 1 or not is_power):
                self.power, self.multiple = (slope, 1.0) if is_power else (0.0, slope)
                return
        warnings.warn(
            "value(matrix) is neither a power of information(matrix), up to the first, nor a "
            "multiple of its logarithm, so results report the information",
            DesignWarning,
            stacklevel=2,
        )

    def _check_laws(self, first: Tensor, second: Tensor) -> int:
        """Try the laws on which the bound rests on random matrices; return the number of pieces."""
        with torch.enable_grad():
            here = self._pieces(first.requires_grad_())
        if not here.requires_grad or not here.isfinite().all():
            raise InputError(
                "information(matrix) must be positive, and computed with torch operations"
            )
        here, first = here.detach(), first.detach()
        if ((self._pieces(2 * first) - here).exp() - 2).abs().max() > _LAW_TOLERANCE:
            raise InputError(
                "information(matrix) must double when the matrix does: return det(M)^(1/m) rather "
                "than log det M, or 1/variance rather than minus the variance"
            )
        if (
            torch.logaddexp(here, self._pieces(second))
            > self._pieces(first + second) + _LAW_TOLERANCE
        ).any():
            raise InputError(_NOT_CONCAVE)
        gradient = self._gradient(first, torch.ones_like(here) / here.shape[-1])
        if ((gradient * first).sum((-2, -1)) - 1).abs().max() > _LAW_TOLERANCE**0.5:
            raise InputError(
                "the gradient of information(matrix) does not match its values: compute all of it "
                "with torch operations, without .item(), .detach() or numpy"
            )
        return here.shape[-1]

    def _crosses_tangent(self, matrices: Tensor, count: int) -> bool:
        """Say whether a piece, at one of (n, k, m, m) `matrices`, tops its tangent at another."""
        piece, vectorised = indices(len(matrices), matrices) % count, self._vectorised
        try:
            levels, tripled = self._pieces(matrices), self._pieces(3 * matrices)
            gradient = self._gradient(matrices, identity(count, matrices)[piece, None])
        except (InputError, RuntimeError):
            # It may fail on matrices that no solve comes near.
            self._vectorised = vectorised
            return False
        rises = torch.einsum("akij,bkij->kab", gradient, matrices)
        own = levels[..., piece].permute(1, 2, 0)
        is_above = (own - own.diagonal(dim1=1, dim2=2)[..., None]).exp() > (1 + _EXCESS) * rises
        # Where the function has lost its digits, it does not even triple with the matrix.
        errors = ((tripled - levels).exp() - 3).abs().amax(-1).T
        is_sound = errors + (rises.diagonal(dim1=1, dim2=2) - 1).abs() < _LAW_TOLERANCE / 100
        return bool((is_above & is_sound[..., None] & is_sound[:, None]).any())

    def _gradient(self, matrix: Tensor, shares: Tensor) -> Tensor:
        """Return the gradient of the mixture of pieces that has these `shares`."""
        uneven = torch.ones_like(matrix[..., 0]).cumsum(-1).diag_embed()
        for where in (matrix, matrix + _NUDGE * matrix @ uneven @ matrix):
            with torch.enable_grad():
                leaf = where.detach().clone().requires_grad_()
                pieces = self._pieces(leaf)
                (gradient,) = torch.autograd.grad(weighted_total(pieces, shares), leaf)
            # Where the value itself is void, no solver will use the gradient.
            gradient = gradient.where(pieces.isfinite().all(-1)[..., None, None], 0.0)
            if gradient.isfinite().all():
                return (gradient + gradient.mT) / 2
        raise InputError(
            "the gradient of information(matrix) is NaN or infinite, so no bound can be given. A "
            "common cause is torch.where with a branch that is undefined where it is not taken"
        )

    def _each_gradient(self, matrix: Tensor, count: int) -> Tensor:
        """Return the (j, k, m, m) gradients of the pieces at one (k, m, m) matrix."""
        choices = matrix.new_ones(count).diag()[:, None]
        return self._gradient(matrix.expand(count, -1, -1, -1), choices)

    def _log(self, inverse_root: Tensor) -> Tensor:
        return (
            self._pieces(_matrix(inverse_root)).amin(-1).nan_to_num(-torch.inf, neginf=-torch.inf)
        )

    def _expand(self, inverse_root: Tensor, smoothing: float) -> Expansion:
        matrix = _matrix(inverse_root)
        pieces = self._pieces(matrix).nan_to_num(-1e6, neginf=-1e6)
        soft = SoftMinimum.of(pieces, max(smoothing, TINY))
        gradient = self._gradient(matrix, soft.shares)

        def curvature(directions: Directions, weights: Tensor, dual: Any) -> Curvature:
            changes = directions.matrices().transpose(0, 1)
            sizes = (inverse_root.mT @ changes @ inverse_root).norm(dim=(2, 3), keepdim=True)
            steps = _SPACING / sizes.clamp_min(TINY)
            moved = in_chunks(
                lambda m: self._gradient(m, soft.shares),
                matrix + steps * changes,
                8 * matrix.numel(),
            )
            form = ((gradient - moved) / steps * weights[:, None, None]).flatten(
                1
            ) @ changes.flatten(1).T
            form = (form + form.T) / 2
            if self.is_smooth:
                return Curvature(form)
            each = self._each_gradient(matrix, pieces.shape[-1])
            next_shares = soft.bend(
                form, torch.stack([directions.pair(g) for g in each], 1), weights, dual
            )
            return Curvature(form, lambda change: next_shares((each * change).sum((2, 3)).T))

        def support(dual: Tensor) -> tuple[Tensor, Tensor]:
            shares = soft.mixture(dual)
            return self._gradient(matrix, shares), (shares * pieces).sum(-1)

        exact, ceiling = pieces.amin(-1), (soft.shares * pieces).sum(-1)
        if self.is_smooth:
            return Expansion(exact, exact, gradient, ceiling, curvature)
        return Expansion(exact, soft.value, gradient, ceiling, curvature, support)

    def face(self, matrix: Tensor) -> Face:
        levels, order = self._pieces(matrix)[0].sort()
        return Face(levels - levels[0], gradients=self._each_gradient(matrix, len(levels))[order])


def _uneven_matrices(basis: Basis) -> Tensor:
    """Return the (n, k, m, m) whitened M of designs on a few points with very unequal weights."""
    generator, shape = np.random.default_rng(0), (max(2, _UNEVEN // basis.count), basis.size)
    rows = generator.integers(len(basis.anchors), size=shape)
    weights = 10 ** -(_DECADES * generator.random(shape) * generator.random((shape[0], 1)))
    features = basis.features(basis.anchors[rows.ravel().tolist()]).unflatten(1, shape)
    own = moments(features.transpose(0, 1), torch.from_numpy(weights).to(features)[:, None])
    floor = (1 + own.diagonal(dim1=2, dim2=3).sum(2))[..., None, None] / basis.size / 10**_DECADES
    return own + floor * identity(basis.size, own)


def _matrix(inverse_root: Tensor) -> Tensor:
    root = torch.linalg.inv(inverse_root)
    return root.mT @ root
