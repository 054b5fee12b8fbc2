"""What replacing one run by another gains, from two rank-one updates."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...criteria.objectives.variance import Variances

#: Lets a singular start be inverted, and climb out. M is whitened, so it is far below any optimum.
RIDGE = 1e-7
#: Exchanges whose estimated gain is checked exactly, where the estimate is not itself exact.
SHORTLIST = 6
#: Ties are broken by noise of this size, so that rounding never decides one.
TIE = 1e-9
# Kinks are rounded off this much, so that an exchange which lifts several pieces counts.
_SMOOTHING = 0.1
# Products of pairs of entries are kept for all candidates while so many stay in the cache.
_PRODUCTS = 2**19

#: For one response: from (b, k, m, m) matrices A to old^T A new, old^T A old and new^T A new, which
#: broadcast to (b, k, p, c) for p runs that may leave and c that may enter.
Forms = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


class CandidateForms:
    """The `Forms` of exchanges among candidates with these (k, c, m) features of one response."""

    def __init__(self, features: Tensor) -> None:
        self._features = features

    @functools.cached_property
    def _products(self) -> tuple[Tensor, Tensor]:
        """The places of a matrix's upper half, and what each adds to each candidate's form."""
        entries = self._features[0].T
        rows, columns = torch.triu_indices(len(entries), len(entries), device=entries.device)
        products = entries[rows] * entries[columns] * (1 + (rows < columns))[:, None]
        return rows * len(entries) + columns, products

    def __call__(self, matrix: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the forms for symmetric matrices, and the (b, p) candidates that may leave."""
        features = self._features
        if len(features) == 1:
            # With one scenario the candidates are shared by the whole batch: plain products do.
            own = features[0, present] @ matrix[:, 0]
            cross = (own @ features[0].T)[:, None]
            entering = self._squares(matrix)
        else:
            pulled = matrix @ features.mT
            cross = features[:, present].transpose(0, 1) @ pulled
            entering = pulled.mul_(features.mT).sum(2, keepdim=True)
        leaving = entering.gather(3, present[:, None, None].expand(-1, len(features), -1, -1))
        return cross, leaving.mT, entering

    def _squares(self, matrix: Tensor) -> Tensor:
        columns = self._features[0].T
        if len(matrix) == 1 or columns.numel() * len(columns) > 2 * _PRODUCTS:
            pulled = (matrix.flatten(0, 2) @ columns).view(*matrix.shape[:3], -1)
            return pulled.mul_(columns).sum(2, keepdim=True)
        places, products = self._products
        return (matrix.flatten(1).index_select(1, places) @ products)[:, None, None]


def has_exact_gains(problem: Problem) -> bool:
    """Say whether `exchange_gains` ranks exchanges as the criterion does."""
    return problem.objective.is_determinant and problem.responses == 1


def has_ratio_gains(problem: Problem) -> bool:
    """Say whether each of `exchange_gains` is the factor by which one determinant grows."""
    return has_exact_gains(problem) and problem.scenarios == 1


def is_variance_sum(problem: Problem) -> bool:
    """Say whether each of `exchange_gains` is a multiple of the true fall in a sum of variances."""
    objective = problem.objective
    return isinstance(objective, Variances) and objective.is_smooth and problem.responses == 1


def exchange_smoothing(problem: Problem, runs: int) -> float:
    """Return the smoothing under which exchanges are compared."""
    return _SMOOTHING * min(1.0, 10 * problem.size / runs)


def exchange_gains(
    problem: Problem,
    matrix: Tensor,
    runs: int,
    forms: Sequence[Forms],
    gradient: Tensor | None = None,
) -> Tensor:
    """Return a (b, p, c) score of each exchange in designs with these (b, k, m, m) matrices.

    The updates give the change of a determinant, or of a sum of variances, exactly. Any other
    criterion is stood in for by the sum of variances that has its gradient. That is computed,
    unless given.
    """
    is_exact, total = has_exact_gains(problem), None
    if gradient is None:
        gradient = problem.objective.expand(matrix, exchange_smoothing(problem, runs)).gradient
    # The gradient of one log determinant is a multiple of the inverse.
    is_ratio = has_ratio_gains(problem)
    inverse = gradient * problem.size if is_ratio else torch.linalg.inv_ex(matrix).inverse
    inverse = inverse * (problem.share / runs)
    for form in forms:
        cross, leaving, entering = form(inverse)
        if is_exact:
            gain = cross.square_().addcmul_(1 - leaving, 1 + entering)
            if not is_ratio:
                shares = (gradient * matrix).sum((-2, -1), keepdim=True)
                gain = gain.clamp_min_(1e-300).log_().mul_(shares)
        else:
            mixed, out, into = form(gradient)
            gain = mixed.mul_(2 * cross).addcmul_(1 - leaving, into).addcmul_(1 + entering, -out)
            gain /= cross.square_().addcmul_(1 - leaving, 1 + entering).clamp_min_(1e-12)
        gain = gain[:, 0] if problem.scenarios == 1 else gain.sum(1)
        total = gain if total is None else total.add_(gain)
    assert total is not None
    return total


def changes(problem: Problem, runs: int, old: Tensor, new: Tensor) -> Tensor:
    """Return the (..., m, m) changes of M when runs with (..., r, m) features are exchanged."""
    both = torch.cat([new, old], -2).mT @ torch.cat([new, -old], -2)
    return both.mul_(problem.share / runs)
