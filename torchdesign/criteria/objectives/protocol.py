"""A criterion bound to a model: all that any solver may ask of it.

An objective works with Phi = log phi(M), where phi is concave and phi(tM) = t phi(M). Its M is
(..., k, m, m), one whitened block for each of k scenarios. A `Leaf` gives one result for each
scenario; an objective that a solver sees gives exactly one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...designs.information import moment_root
from ...errors import UntraceableError
from ...runtime.tensors import identity, indices
from .correlation import Weighing, weighted
from .directions import Directions
from .units import Unit
from .whitening import Basis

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


class Aim(NamedTuple):
    """A criterion as Kiefer's mean of `order` p of the eigenvalues of K^T M^- K, for a proof.

    `targets` is (k, m, j, c): j matrices K, of which the worst counts; `None` is the identity. They
    are for the user's parameters if `is_raw`, and else for the whitened ones.
    """

    order: float
    targets: Tensor | None = None
    is_raw: bool = True


class Blend(NamedTuple):
    """A criterion as the mean of some `power` of the results of its `parts`, with `weights`."""

    power: float
    weights: Tensor
    parts: "Sequence[Objective]"


class Pencil(NamedTuple):
    """A criterion as `offset` plus the log of the largest t with M - t `unit` semidefinite."""

    unit: Tensor
    offset: float


class LowRank(NamedTuple):
    """A criterion as q pieces whose change under a few new rows has a closed form.

    Each piece has one of the `scenarios`, whose M it sees through one of the (q, m, m) orthogonal
    `projectors`. Up to a constant, Phi is the sum of `weights` times their log determinants. With
    (q, m, c) `targets` T, it is minus the log of the sum of `weights` times trace(T' M^-1 T).
    """

    scenarios: Tensor
    weights: Tensor
    projectors: Tensor
    targets: Tensor | None = None

    @classmethod
    def whole(cls, basis: Basis, weight: float, targets: Tensor | None = None) -> "LowRank":
        """Return one piece for all of M in each scenario."""
        like = basis.anchors
        unit = identity(basis.size, like).expand(basis.count, -1, -1)
        return cls(indices(basis.count, like), like.new_full((basis.count,), weight), unit, targets)

    @classmethod
    def joined(cls, *parts: "LowRank") -> "LowRank":
        """Put the pieces of several forms of one kind together."""
        scenarios, weights, projectors, targets = zip(*parts, strict=True)
        together = None if targets[0] is None else torch.cat(targets)
        return cls(torch.cat(scenarios), torch.cat(weights), torch.cat(projectors), together)

    def averaged(self, power: float, shares: Tensor) -> "LowRank | None":
        """Return the form of the mean of phi^`power` over the scenarios, if that has one."""
        if power != (0 if self.targets is None else -1):
            return None
        return self._replace(weights=self.weights * shares[self.scenarios])


class Lagrangian(NamedTuple):
    """An H taken apart, for a proof: the blocks of M and of H, for `main` and then for each floor.

    A floor is a problem, a good design for it, and the efficiency that must be kept. The `prices`
    are those of the (n, j) `loads` of n units, whose mean is at most 0 if the limits are met.
    """

    main: "Objective"
    blocks: list[tuple[Tensor, Tensor]]
    floors: Sequence[tuple[Any, Any, float]] = ()
    loads: Callable[[Tensor], Tensor] | None = None
    prices: Tensor | None = None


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
    #: The limits that it keeps. An optimum may need a further point for each.
    limits = 0
    #: The textbook value is phi^power or, if power is 0, multiple times log phi.
    power = 1.0
    multiple = 1.0

    def features(self, points: Tensor) -> Tensor:
        """Return the whitened (k, n, r, m) regression vectors."""
        return self.bases[0].features(points)

    def unit_features(self, unit: Unit, points: Tensor) -> Tensor:
        """Return the whitened (k, n, g r, m) vectors of n units."""
        return unit.rows(self.features(unit.runs(points).flatten(0, 1)), points)

    def prior_rows(self) -> Tensor:
        """Return a prior precision as (k, j, 1, m) whitened vectors, each of weight 1."""
        return self.bases[0].prior_rows()

    def root(self, points: Tensor, weights: Weighing) -> Tensor:
        """Return the (k, m, m) triangular root of a design's M, with any prior precision."""
        rows = weighted(self.bases, points, self.features(points), weights)
        return moment_root(rows, torch.ones_like(points[:, 0]), self.prior_rows())

    def log_information(self, matrix: Tensor) -> Tensor:
        """Return Phi for a batch of matrices, quickly; minus infinity where one is singular."""
        raise NotImplementedError

    def score(self, root: Tensor) -> Tensor:
        """Return Phi from a (k, m, m) root of M, with a careful test of estimability."""
        raise NotImplementedError

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        """Return the local model of Phi for a batch of matrices."""
        raise NotImplementedError

    def smoothed(self, matrix: Tensor, smoothing: float) -> Tensor:
        """Return the smooth stand-in at (..., k, m, m) matrices, which autograd can follow."""
        if self.is_smooth and not matrix.requires_grad:
            return self.log_information(matrix)[..., 0]
        with torch.no_grad():
            expansion = self.expand(matrix, smoothing)
        if not matrix.requires_grad:
            return expansion.smooth[..., 0]
        change = expansion.gradient * (matrix - matrix.detach())
        return expansion.smooth[..., 0] + change.sum((-3, -2, -1))

    def face(self, matrix: Tensor) -> Face:
        """Return the supporting matrices at one (k, m, m) matrix."""
        smoothing = 0.0 if self.is_smooth else FACE_SMOOTHING
        return Face(matrix.new_zeros(1), gradients=self.expand(matrix, smoothing).gradient[None])

    def sharpened(self, points: Tensor, weights: Weighing, thorough: bool = True) -> "Objective":
        """Return the objective with this design's worst cases added, or itself if it has them.

        A minimum over infinitely many cases is known only through a finite list, so until this
        returns the objective itself its values can be too high. A search that is not `thorough`
        is for designs that will be scored again.
        """
        return self

    def on(self, basis: Basis) -> "Objective":
        """Return a leaf that has unlisted cases on another basis, with the cases that it lists."""
        raise NotImplementedError

    def finer(self, points: Tensor | None = None, check: bool = False) -> "Objective | None":
        """Return the objective under a finer rule of integration, if it has one.

        With `points`, the result need only be good for scoring designs on them. A `check` of
        the finest rule may go one step beyond it.
        """
        return None

    def in_full(self) -> "Objective":
        """Return an objective that `finer` made for some points, as one for the whole space."""
        return self

    def guarded(self) -> "Objective":
        """Return the objective that is void for any design that fails at the ends of a prior."""
        return self

    def equivalent(self) -> "tuple[Objective, float] | None":
        """Return a simpler objective with the same approximate optima, and Phi at those."""
        return None

    def pencil(self) -> Pencil | None:
        """Return the objective as the smallest eigenvalue of one matrix, if it is that."""
        return None

    def low_rank(self) -> LowRank | None:
        """Return the objective as determinants, or as one sum of variances, if it is that."""
        return None

    def form(self) -> Aim | Blend:
        """Return the criterion in a form whose supporting matrices can be proved to be such."""
        if self.has_unlisted_cases:
            raise UntraceableError("takes a worst case, which is found by a search")
        raise UntraceableError("is not one of those whose concavity is known")

    def own_part(
        self, matrix: Tensor, gradient: Tensor, ceiling: float
    ) -> tuple["Objective", Tensor, Tensor, float]:
        """Return the criterion without any limits, with its part of M, of H and of the ceiling."""
        return self, matrix, gradient, ceiling

    def lagrangian(self, matrix: Tensor, gradient: Tensor) -> Lagrangian:
        """Return the parts of an H that was taken at `matrix`."""
        return Lagrangian(self, [(matrix, gradient)])

    def worst_parameters(self, root: Tensor) -> list[dict[str, float]]:
        """Return the parameter values at which a design does worst, if the objective has any."""
        return []

    @property
    def is_unsure(self) -> bool:
        """Whether the last `sharpened` could not confirm that its worst case is the worst."""
        return False

    @property
    def has_searched_cases(self) -> bool:
        """Whether the unlisted cases are too many to go through."""
        return self.has_unlisted_cases

    @property
    def has_hidden_parameters(self) -> bool:
        """Whether some direction is lost on the anchors. Other points may bring it back in."""
        return any(basis.null.any() for basis in self.bases)

    @property
    def margin(self) -> float:
        """The error that Phi may have, which the efficiency bound gives away."""
        return 2 * max(basis.noise for basis in self.bases)

    def value(self, log_information: Tensor) -> Tensor:
        """Convert Phi to the textbook's units."""
        return (
            (self.power * log_information).exp() if self.power else self.multiple * log_information
        )
