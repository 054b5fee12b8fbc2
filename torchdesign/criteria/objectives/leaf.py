"""The base of the objectives that give one result for each scenario."""

import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import identity
from .protocol import Expansion, Face, Objective
from .whitening import Basis, misses

# A design's root has lost a direction once it is this much weaker than the strongest.
_SINGULAR = 1e-13
# For a criterion with singular optima, a direction weaker than this is left out of the inverse.
_DROPPED = 1e-7
# Share of the smoothing that goes into mixing in the anchors' design, where optima are singular.
_RIDGE = 1e-2
# Rough nanoseconds for one expansion, and for each block of M in it.
_CALL_WORK, _BLOCK_WORK = 5e5, 5e3


class Leaf(Objective):
    """An objective that is a function of Q, where Q Q^T is the inverse of M.

    Q is triangular unless the objective allows singular matrices.
    """

    def __init__(self, basis: Basis, targets: Tensor | None = None) -> None:
        """`targets` (k, m, c) spans what must be estimable; `None` means every parameter."""
        self.bases, self._span = [basis], targets
        if targets is None:
            basis.require_all()
        elif targets.shape[-1] < basis.size or basis.null.any():
            self.allows_singular, self.is_smooth = True, False
        else:
            unit = targets / targets.abs().amax(1, keepdim=True).clamp_min(1e-300)
            if (torch.linalg.matrix_rank(unit, rtol=_SINGULAR) < basis.size).any():
                self.allows_singular, self.is_smooth = True, False

    def _log(self, inverse_root: Tensor) -> Tensor:
        raise NotImplementedError

    def _expand(self, inverse_root: Tensor, smoothing: float) -> Expansion:
        raise NotImplementedError

    def _inverse_root(self, matrix: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
        """Return Q, and where M is not positive definite."""
        eye = identity(matrix.shape[-1], matrix)
        clock.spend(_CALL_WORK + _BLOCK_WORK * matrix.shape[:-2].numel())
        if self.allows_singular:
            # The ridge vanishes with the smoothing, and a gradient taken anywhere is a valid H.
            matrix = matrix + max(_RIDGE * smoothing, 1e-13) * eye
        root, info = torch.linalg.cholesky_ex(matrix, upper=True)
        failed = info > 0
        if failed.any():
            root = torch.where(failed[..., None, None], eye, root)
        return torch.linalg.solve_triangular(root, eye, upper=True), failed

    def log_information(self, matrix: Tensor) -> Tensor:
        inverse_root, failed = self._inverse_root(matrix, 0.0)
        return self._log(inverse_root).masked_fill(failed, -torch.inf)

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        inverse_root, failed = self._inverse_root(matrix, smoothing)
        expansion = self._expand(inverse_root, smoothing)
        exact, smooth = (value.masked_fill(failed, -torch.inf) for value in expansion[:2])
        return expansion._replace(exact=exact, smooth=smooth)

    def face(self, matrix: Tensor) -> Face:
        return Face(matrix.new_zeros(1), gradients=self.expand(matrix, 1e-8).gradient[None])

    def score(self, root: Tensor) -> Tensor:
        span, tolerance = self._span, singular_tolerance(self.bases[0])
        if span is None or not self.allows_singular:
            spectrum, eye = torch.linalg.svdvals(root), identity(root.shape[-1], root)
            lost = ~(spectrum[:, -1] > tolerance * spectrum[:, 0])
            inverse_root = torch.linalg.solve_triangular(
                torch.where(lost[:, None, None], eye, root), eye, upper=True
            )
            return self._log(inverse_root).masked_fill(lost, -torch.inf)
        inverse_root, null = pseudo_inverse_root(root, max(_DROPPED, tolerance))
        fine_root, fine_null = pseudo_inverse_root(root, tolerance)
        # A target outside the strong directions may still be estimable, badly, from a weak one.
        weak = misses(null, span).any(1)[:, None, None]
        lost = misses(torch.where(weak, fine_null, null), span).any(1)
        return self._log(torch.where(weak, fine_root, inverse_root)).masked_fill(lost, -torch.inf)


def singular_tolerance(basis: Basis) -> float:
    """Return the relative strength below which a direction of a design is the model's rounding."""
    return max(_SINGULAR, min(basis.noise, _DROPPED))


def pseudo_inverse_root(root: Tensor, tolerance: float = _SINGULAR) -> tuple[Tensor, Tensor]:
    """Return Q, with Q Q^T the pseudo-inverse of root^T root, and a basis of the null space."""
    _, spectrum, vectors = torch.linalg.svd(root)
    kept = spectrum > tolerance * spectrum[..., :1]
    return vectors.mT * torch.where(kept, 1 / spectrum, 0.0)[..., None, :], vectors.mT * ~kept[
        ..., None, :
    ]
