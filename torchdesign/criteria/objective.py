"""A criterion bound to a model: all that any solver may ask of it.

An objective works with Phi = log phi(M), where phi is concave and phi(tM) = t phi(M). Its M is
(..., k, m, m), one whitened block for each of k scenarios. A `Leaf` gives one result for each
scenario; an objective that a solver sees gives exactly one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import identity
from .basis import Basis, misses
from .directions import Directions

# A design's root has lost a direction once it is this much weaker than the strongest.
_SINGULAR = 1e-13
# For a criterion with singular optima, a direction weaker than this is left out of the inverse.
_DROPPED = 1e-7
# Share of the smoothing that goes into mixing in the anchors' design, where optima are singular.
_RIDGE = 1e-2
# Smoothing of a criterion whose kinks the direction subproblem cannot represent.
FACE_SMOOTHING = 1e-3


class Curvature(NamedTuple):
    """Minus the (q, q) Hessian on some `Directions`, and the dual estimate after a change of M.

    A barrier's own Hessian is far too flat wherever a slack is too wide, so Newton's method
    overshoots. Weighing the slacks by the last step's estimate of the dual mends that.
    """

    form: Tensor
    advance: Callable[[Tensor], Any] = lambda change: None


class Expansion(NamedTuple):
    """An objective near one M, with its kinks rounded off by about `smoothing`."""

    #: Phi, and its concave smooth stand-in.
    exact: Tensor
    smooth: Tensor
    #: The gradient H of the stand-in. For every M', Phi(M') <= ceiling + log trace(H M').
    gradient: Tensor
    ceiling: Tensor
    #: From directions, a weight for each result, and a dual estimate or `None`.
    curvature: Callable[[Directions, Tensor, Any], Curvature]
    #: From a dual estimate to another valid gradient and ceiling; `None` if there are no kinks.
    support: Callable[[Any], tuple[Tensor, Tensor]] | None = None

    def supported(self, dual: Any) -> tuple[Tensor, Tensor]:
        """Return the supporting matrix and ceiling of a dual estimate.

        Near a kink it is far more accurate than the gradient, which divides by tiny slacks.
        """
        if dual is None or self.support is None:
            return self.gradient, self.ceiling
        return self.support(dual)


class Face(NamedTuple):
    """The pieces of a minimum, lowest first, with their heights `levels` (s,) above it.

    The supporting matrices are V S V^T for (k, m, s) `vectors` V and S of trace 1, or else the
    convex mixtures of the (s, k, m, m) `gradients`. All are relative to phi.
    """

    levels: Tensor
    vectors: Tensor | None = None
    gradients: Tensor | None = None

    def lowest(self, count: int) -> "Face":
        """Keep the first `count` pieces."""
        vectors = None if self.vectors is None else self.vectors[..., :count]
        return Face(
            self.levels[:count], vectors, None if self.gradients is None else self.gradients[:count]
        )


class Objective:
    """See the module's docstring."""

    bases: list[Basis]
    #: Whether Phi is twice differentiable and needs no smoothing.
    is_smooth = True
    #: Whether a singular M can have positive information.
    allows_singular = False
    #: Whether Phi is a sum of log determinants, whose exchanges have a closed form.
    is_determinant = False
    #: Whether Phi is a minimum over more cases than are listed; see `sharpened`.
    has_unlisted_cases = False
    #: The textbook value is phi^power or, if power is 0, multiple times log phi.
    power = 1.0
    multiple = 1.0

    def features(self, points: Tensor) -> Tensor:
        """Return the whitened (k, n, r, m) regression vectors."""
        return self.bases[0].features(points)

    def log_information(self, matrix: Tensor) -> Tensor:
        """Return Phi for a batch of matrices, quickly; minus infinity where one is singular."""
        raise NotImplementedError

    def score(self, root: Tensor) -> Tensor:
        """Return Phi from a (k, m, m) root of M, with a careful test of estimability."""
        raise NotImplementedError

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        """Return the local model of Phi for a batch of matrices."""
        raise NotImplementedError

    def face(self, matrix: Tensor) -> Face:
        """Return the supporting matrices at one (k, m, m) matrix."""
        smoothing = 0.0 if self.is_smooth else FACE_SMOOTHING
        return Face(matrix.new_zeros(1), gradients=self.expand(matrix, smoothing).gradient[None])

    def sharpened(self, points: Tensor, weights: Tensor) -> "Objective":
        """Return the objective with this design's worst cases added, or itself if it has them.

        A minimum over infinitely many cases is known only through a finite list, so until this
        returns the objective itself its values can be too high.
        """
        return self

    def finer(self, points: Tensor | None = None) -> "Objective | None":
        """Return the objective under a finer rule of integration, if it has one.

        With `points`, the result need only be good for scoring designs on them.
        """
        return None

    def equivalent(self) -> "tuple[Objective, float] | None":
        """Return a simpler objective with the same approximate optima, and Phi at those."""
        return None

    def worst_parameters(self, root: Tensor) -> list[dict[str, float]]:
        """Return the parameter values at which a design does worst, if the objective has any."""
        return []

    @property
    def margin(self) -> float:
        """The error that Phi may have, which the efficiency bound gives away."""
        return 2 * max(basis.noise for basis in self.bases)

    def value(self, log_information: Tensor) -> Tensor:
        """Convert Phi to the textbook's units."""
        return (
            (self.power * log_information).exp() if self.power else self.multiple * log_information
        )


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
        if self.allows_singular:
            # The ridge vanishes with the smoothing, and a gradient taken anywhere is a valid H.
            matrix = matrix + max(_RIDGE * smoothing, 1e-13) * eye
        root, info = torch.linalg.cholesky_ex(matrix, upper=True)
        failed = info > 0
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
        span = self._span
        if span is None or not self.allows_singular:
            spectrum, eye = torch.linalg.svdvals(root), identity(root.shape[-1], root)
            lost = ~(spectrum[:, -1] > _SINGULAR * spectrum[:, 0])
            inverse_root = torch.linalg.solve_triangular(
                torch.where(lost[:, None, None], eye, root), eye, upper=True
            )
            return self._log(inverse_root).masked_fill(lost, -torch.inf)
        inverse_root, null = pseudo_inverse_root(root, _DROPPED)
        fine_root, fine_null = pseudo_inverse_root(root, _SINGULAR)
        # A target outside the strong directions may still be estimable, badly, from a weak one.
        weak = misses(null, span).any(1)[:, None, None]
        lost = misses(torch.where(weak, fine_null, null), span).any(1)
        return self._log(torch.where(weak, fine_root, inverse_root)).masked_fill(lost, -torch.inf)


def pseudo_inverse_root(root: Tensor, tolerance: float = _SINGULAR) -> tuple[Tensor, Tensor]:
    """Return Q, with Q Q^T the pseudo-inverse of root^T root, and a basis of the null space."""
    _, spectrum, vectors = torch.linalg.svd(root)
    kept = spectrum > tolerance * spectrum[..., :1]
    return vectors.mT * torch.where(kept, 1 / spectrum, 0.0)[..., None, :], vectors.mT * ~kept[
        ..., None, :
    ]
