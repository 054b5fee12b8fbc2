"""Newton's equations for the central path of the semidefinite program for E.

They have an unknown for each point, or else for each entry of the dual matrix X. The second form
takes thousands of points at little cost where the parameters are few.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime import clock
from ...runtime.tensors import row_sums
from .newton_system import factorize, newton_work


class Point(NamedTuple):
    """The (2, n) `vectors` w and s, and the (2, m, m) `matrices` Z and X; or a step in them."""

    vectors: Tensor
    matrices: Tensor

    def moved(self, step: "Point", lengths: Tensor) -> "Point":
        """Take `step`, with one of the two `lengths` for the primal and one for the dual."""
        return Point(
            self.vectors.addcmul(step.vectors, lengths[:, None]),
            self.matrices.addcmul(step.matrices, lengths[:, None, None]),
        )

    def complementarity(self) -> float:
        """Return w . s + trace(Z X), which is the duality gap of a feasible point."""
        return float(self.vectors.prod(0).sum() + self.matrices.prod(0).sum())


#: From a gap to aim at, and a first guess at the step whose square is corrected for, to the step.
#: The weights and the matrix each get half of the gap, however many the points.
Direction = Callable[[float, Point | None], Point]


class Equations:
    """The equations in the weights, for (n, r, m) `features` and the (m, m) matrix `unit`."""

    def __init__(self, features: Tensor, unit: Tensor) -> None:
        self._rows, self.unit = features.flatten(0, 1), unit
        self._count, self._responses, self._size = features.shape

    def moments(self, weights: Tensor) -> Tensor:
        """Return M for (n,) weights."""
        if self._responses > 1:
            weights = weights.repeat_interleave(self._responses)
        return (self._rows.T * weights) @ self._rows

    def forms(self, matrix: Tensor) -> Tensor:
        """Return f^T `matrix` f at each point."""
        return row_sums((self._rows @ matrix).mul_(self._rows).view(self._count, -1))

    def at(self, point: Point, inverses: Tensor) -> Direction:
        """Factor the equations at a point, given the `inverses` of its matrices."""
        (weights, spare), dual, inverse = point.vectors, point.matrices[1], inverses[0]
        rows, count, ratio = self._rows, self._count, spare / weights
        clock.spend(newton_work(_in_weights(count, self._responses, self._size)))
        matrix = (rows @ inverse @ rows.T).mul_(rows @ dual @ rows.T)
        if self._responses > 1:
            matrix = matrix.view(count, self._responses, count, -1).sum((1, 3))
        matrix.diagonal().add_(ratio)
        factor = factorize(matrix)

        def direction(gap: float, guess: Point | None) -> Point:
            aim, aims = inverse * (gap / 2 / self._size), torch.zeros_like(spare)
            if guess is not None:
                aim = aim.addmm_(guess.matrices[1] @ guess.matrices[0], inverse, alpha=-1)
                aims = (gap / 2 / count - guess.vectors.prod(0)) / weights
            change = _solve(factor, self.forms(aim) + aims - 1)
            primal = self.moments(change)
            wanted = torch.addmm(aim - dual, dual @ primal, inverse, alpha=-1)
            return Point(
                torch.stack([change, (aims - spare).addcmul_(ratio, change, value=-1)]),
                torch.stack([primal, wanted.lerp(wanted.T, 0.5)]),
            )

        return direction


class DualEquations(Equations):
    """The equations in the m(m + 1)/2 entries of X."""

    def __init__(self, features: Tensor, unit: Tensor) -> None:
        super().__init__(features, unit)
        first, second = torch.triu_indices(self._size, self._size, device=unit.device)
        self._first, self._second = first, second
        # Column j of `_basis` is the flattened symmetric matrix that unknown j stands for.
        basis = unit.new_zeros(self._size, self._size, len(first))
        places = torch.arange(len(first), device=unit.device)
        basis[first, second, places] += 1
        basis[second, first, places] += 1
        self._basis = basis.flatten(0, 1)
        self._products = 2 * (features[..., first] * features[..., second]).sum(1)

    def at(self, point: Point, inverses: Tensor) -> Direction:
        (weights, spare), (slack, dual), inverse = point.vectors, point.matrices, inverses[1]
        products, ratio, size = self._products, weights / spare, self._size
        residual = 1 - spare - self.forms(dual)
        clock.spend(newton_work(_in_entries(self._count, size)))
        paired = (slack @ self._basis.T.view(-1, size, size) @ inverse).flatten(1)
        factor = factorize((paired @ self._basis).addmm_(products.T * ratio, products))

        def direction(gap: float, guess: Point | None) -> Point:
            aim, aims = inverse * (gap / 2 / size) - slack, -weights
            if guess is not None:
                aim = aim.addmm_(guess.matrices[0] @ guess.matrices[1], inverse, alpha=-1)
                aims = aims.addcdiv_(gap / 2 / self._count - guess.vectors.prod(0), spare)
            aims = aims.addcmul_(ratio, residual, value=-1)
            entries = _solve(factor, aim.flatten() @ self._basis - aims @ products)
            rise = products @ entries
            change = aims.addcmul_(ratio, rise)
            return Point(
                torch.stack([change, residual - rise]),
                torch.stack([self.moments(change), (self._basis @ entries).view(size, size)]),
            )

        return direction


def _solve(factor: Tensor, side: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, side[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


def _in_weights(count: int, responses: int, size: int) -> float:
    return count**2 * (count / 3 + 4 * responses**2 * size)


def _in_entries(count: int, size: int) -> float:
    return (size * (size + 1) / 2) ** 2 * (2 * count + 2 * size**2 + size**2 / 6)


def operations(count: int, responses: int, size: int) -> float:
    """Return the arithmetic of one step on `count` points, in the cheaper form."""
    return min(_in_weights(count, responses, size), _in_entries(count, size))


def equations_for(features: Tensor, unit: Tensor) -> Equations:
    """Return the cheaper form of the equations."""
    is_plain = _in_weights(*features.shape) == operations(*features.shape)
    return (Equations if is_plain else DualEquations)(features, unit)
