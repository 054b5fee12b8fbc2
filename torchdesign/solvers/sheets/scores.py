"""What an exchange raises: the criterion for a sheet, and the sensitivity for its bound.

Every move takes old old' from M and adds new new', for two vectors in each scenario and response.
So its gain follows from three quadratic forms, by two rank-one updates.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...criteria.objectives.protocol import Objective
from ...criteria.objectives.variance import Variances
from ...criteria.objectives.weighted_sum import WeightedSum
from ...runtime.tensors import identity
from .tuning import RIDGE, TUNING

#: From (b, k, m, m) matrices A to old'A new, old'A old and new'A new. They broadcast to
#: (b, k, r, p, q), for q moves of each of p runs, and the first has that shape.
Forms = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
#: From the forms of some moves to the (b, p, q) rise of each of a score's values.
Gains = Callable[[Forms], list[Tensor]]

# A move that leaves less than this share of a determinant makes the sheet singular.
_SINGULAR = 1e-12
# At a kink, each of these smoothings gives another tangent.
_TANGENTS = (1e-4, 1e-2)


class Score(Protocol):
    """Values of (..., k, m, m) matrices: the one to raise, and then one for each floor."""

    #: The problem whose features make those matrices.
    problem: Problem
    #: Whether `near` gives the true gains, and not estimates.
    is_exact: bool
    #: The rounding of kinks under which moves are compared.
    smoothing: float

    def values(self, matrix: Tensor, smoothing: float = 0.0) -> Tensor:
        """Return the (..., 1 + floors) values. With a `smoothing`, autograd can follow them."""

    def near(self, matrix: Tensor) -> tuple[Tensor, Gains]:
        """Return the values at (b, k, m, m) matrices, and the means to score moves from there."""

    def ceilings(self, probes: Tensor, matrix: Tensor, forms: Forms) -> Tensor:
        """Bound the first value after moves from one `matrix`, by its tangents at some `probes`."""


class Information:
    """The log information of a sheet of so many `runs`, for a `problem` and for its `floors`."""

    def __init__(self, problem: Problem, floors: Sequence[Problem], runs: int) -> None:
        objectives = [own.objective for own in (problem, *floors)]
        together = WeightedSum(objectives, [1.0] * len(objectives))
        self.problem = problem.with_objective(together) if floors else problem
        self._parts = [(part, scenarios, size) for part, _, scenarios, size in together.blocks()]
        self.is_exact = self.problem.responses == 1 and all(map(_has_closed_form, objectives))
        # More runs start nearer to the best, and need less.
        self.smoothing = TUNING.smoothing * min(1.0, problem.size / runs) ** 0.5
        self._ridge = RIDGE * identity(self.problem.size, problem.anchors)

    def values(self, matrix: Tensor, smoothing: float = 0.0) -> Tensor:
        matrix, found = matrix + self._ridge, []
        for objective, scenarios, size in self._parts:
            own = matrix[..., scenarios, :size, :size]
            if smoothing:
                found.append(objective.smoothed(own, smoothing))
            else:
                found.append(objective.log_information(own)[..., 0])
        return torch.stack(found, -1).clamp_min(-1e9).nan_to_num(-1e9)

    def near(self, matrix: Tensor) -> tuple[Tensor, Gains]:
        matrix = matrix + self._ridge
        inverse, gradient, values = (
            torch.linalg.inv_ex(matrix).inverse,
            torch.zeros_like(matrix),
            [],
        )
        for objective, scenarios, size in self._parts:
            own = matrix[:, scenarios, :size, :size]
            expansion = objective.expand(own, self.smoothing)
            gradient[:, scenarios, :size, :size] = expansion.gradient
            # The expansion of a criterion with singular optima is flattered by its ridge.
            values.append(
                objective.log_information(own) if objective.allows_singular else expansion.exact
            )
        # Each scenario's share of the criterion, over the parameters that share its determinant.
        shares = (gradient * matrix).sum((2, 3)) / (inverse * matrix).sum((2, 3))
        is_determinant = [objective.is_determinant for objective, _, _ in self._parts]

        def gains(forms: Forms) -> list[Tensor]:
            cross, leaving, entering = forms(inverse)
            falls = None
            if not all(is_determinant):
                mixed, out, into = forms(gradient)
                falls = mixed.mul_(cross).mul_(2).addcmul_(1 - leaving, into)
                falls = falls.addcmul_(1 + entering, -out)
            growth = cross.square_().addcmul_(1 - leaving, 1 + entering).clamp_min_(_SINGULAR)
            return [
                _determinant_gains(growth[:, k], shares[:, k])
                if falls is None or objective.is_determinant
                else _variance_gains(falls[:, k].div_(growth[:, k]))
                for objective, k, _ in self._parts
            ]

        return torch.cat(values, -1).clamp_min(-1e9).nan_to_num(-1e9), gains

    def ceilings(self, probes: Tensor, matrix: Tensor, forms: Forms) -> Tensor:
        (objective, scenarios, size), found = self._parts[0], []
        for smoothing in _TANGENTS[: 1 if objective.is_smooth else None]:
            tangent = objective.expand(
                (probes + self._ridge)[:, scenarios, :size, :size], smoothing
            )
            for own, ceiling in zip(tangent.gradient, tangent.ceiling, strict=True):
                gradient = torch.zeros_like(matrix)
                gradient[0, scenarios, :size, :size] = own
                _, leaving, entering = forms(gradient)
                mean = (gradient * (matrix + self._ridge)).sum() + _summed(entering - leaving)
                found.append((ceiling + mean.log()).nan_to_num(torch.inf))
        return torch.stack(found).amin(0)


class NearOptimum(Information):
    """Predicts gains by a quadratic model around the `best` M, whose supporting matrix is `slope`.

    At a kink no local slope says much of a move. With many runs the good sheets lie close to the
    best weights, and the curvature of a barrier there tells which moves keep its pieces level.
    """

    def __init__(self, problem: Problem, runs: int, best: Tensor, slope: Tensor) -> None:
        super().__init__(problem, [], runs)
        # The exchange follows the model, and keeps the sheets whose true values are best.
        self.is_exact, self._best, self._slope = True, best, slope
        self._barrier = problem.objective.expand(best, TUNING.model_smoothing).gradient
        self._stiffness, product = problem.size / TUNING.model_smoothing, self._barrier @ best
        # A change that lifts all the pieces evenly is no loss.
        self._even = float((product * product.mT).sum() / (self._barrier * best).sum().square())

    def near(self, matrix: Tensor) -> tuple[Tensor, Gains]:
        barrier, away = self._barrier, matrix - self._best
        lift = (barrier * away).sum((2, 3), keepdim=True)
        bend = barrier @ away @ barrier - self._even * lift * barrier
        slope = self._slope - self._stiffness * bend

        def gains(forms: Forms) -> list[Tensor]:
            _, leaving, entering = forms(slope)
            mixed, out, into = forms(barrier[None])
            uneven = mixed.square_().mul_(-2).add_(into.square()).add_(out.square())
            uneven = uneven.sub_((into - out).square_(), alpha=self._even)
            return [_summed(uneven.mul_(-self._stiffness / 2).add_(entering).sub_(leaving))]

        return self.values(matrix), gains


def _has_closed_form(objective: Objective) -> bool:
    return objective.is_determinant or (isinstance(objective, Variances) and objective.is_smooth)


def _determinant_gains(growth: Tensor, shares: Tensor) -> Tensor:
    """Return the rise of a weighted sum of log determinants, given the `growth` of each."""
    return _summed(growth.log_().mul_(shares[..., None, None, None]))


def _variance_gains(falls: Tensor) -> Tensor:
    """Return the rise of minus the log of a sum of variances, given their relative `falls`.

    Any other criterion is stood in for by the sum of variances that has its gradient.
    """
    return _summed(falls).neg_().clamp_min_(_SINGULAR - 1).log1p_().neg_()


def _summed(terms: Tensor) -> Tensor:
    terms = terms.flatten(1, 2)
    return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)


class Sensitivity:
    """The trace of H M, for a `gradient` H."""

    is_exact, smoothing = True, 0.0

    def __init__(self, problem: Problem, gradient: Tensor) -> None:
        self.problem, self._gradient = problem, gradient

    def values(self, matrix: Tensor, smoothing: float = 0.0) -> Tensor:
        return (matrix * self._gradient).sum((-3, -2, -1))[..., None]

    def near(self, matrix: Tensor) -> tuple[Tensor, Gains]:
        def gains(forms: Forms) -> list[Tensor]:
            _, leaving, entering = forms(self._gradient[None])
            return [_summed(entering - leaving)]

        return self.values(matrix), gains

    def ceilings(self, probes: Tensor, matrix: Tensor, forms: Forms) -> Tensor:
        values, gains = self.near(matrix)
        return values[..., None] + gains(forms)[0]
