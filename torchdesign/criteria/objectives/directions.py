"""Many low-rank changes of M at once, and the bilinear forms that a Newton step needs of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.tensors import CHUNK, row_sums

# Up to this many parameters for each response, writing each change out as a matrix is faster.
_EXPLICIT = 10


class Directions(NamedTuple):
    """The q changes dM_i = sym(left_i^T right_i), where both factors are (k, q, r, m)."""

    left: Tensor
    right: Tensor

    def part(self, scenarios: slice, size: int | None = None) -> "Directions":
        """Keep some scenarios, and their first `size` parameters."""
        left = self.left[scenarios, ..., :size]
        return Directions(
            left, left if self.right is self.left else self.right[scenarios, ..., :size]
        )

    def matrices(self) -> Tensor:
        """Return the changes as (k, q, m, m)."""
        if self.left.shape[2] == 1:
            changes = self.left.mT * self.right
        else:
            changes = self.left.mT @ self.right
        return changes if self.right is self.left else (changes + changes.mT) / 2

    def combination(self, coefficients: Tensor) -> Tensor:
        """Return the (k, m, m) sum of the changes times their (q,) `coefficients`."""
        change = (self.left * coefficients[:, None, None]).flatten(1, 2).mT @ self.right.flatten(
            1, 2
        )
        return (change + change.mT) / 2

    def pair(self, matrix: Tensor) -> Tensor:
        """Return trace(matrix dM_i), (k, q), for a symmetric (k, m, m) matrix."""
        products = (self.left.flatten(1, 2) @ matrix).view(self.left.shape)
        return row_sums((products * self.right).flatten(2))

    def along(self, vectors: Tensor) -> Tensor:
        """Return v^T dM_i v, (k, q, j), for each column v of (k, m, j) `vectors`."""
        left = self.left.flatten(1, 2) @ vectors
        right = left if self.right is self.left else self.right.flatten(1, 2) @ vectors
        return (left * right).unflatten(1, self.left.shape[1:3]).sum(2)

    def gram(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the (q, q) sum over scenarios of trace(first dM_i second dM_j)."""
        scenarios, count, responses, size = self.left.shape
        explicit = size <= _EXPLICIT * responses * (1 + (scenarios > 1))
        stride = max(1, CHUNK // (count * size**2 if explicit else (count * responses) ** 2))
        total = None
        for start in range(0, scenarios, stride):
            block = slice(start, start + stride)
            form = self.part(block)._explicit if explicit else self.part(block)._factored
            term = form(first[block], second[block])
            total = term if total is None else total.add_(term)
        assert total is not None
        return total

    def _explicit(self, first: Tensor, second: Tensor) -> Tensor:
        changes = self.matrices()
        rows = changes.flatten(1, 2)
        one, two = (rows @ first).view(changes.shape), (rows @ second).view(changes.shape)
        return one.permute(1, 0, 3, 2).flatten(1) @ two.transpose(0, 1).flatten(1).T

    def _factored(self, first: Tensor, second: Tensor) -> Tensor:
        count, responses = self.left.shape[1:3]
        left, right = self.left.flatten(1, 2), self.right.flatten(1, 2)
        if self.right is self.left:
            form = left @ first @ left.mT
            form = form.square_() if second is first else form.mul_(left @ second @ left.mT)
        else:
            cross = (left @ first @ right.mT).mul_(right @ second @ left.mT)
            form = (left @ first @ left.mT).mul_(right @ second @ right.mT)
            form = form.addcmul_(right @ first @ right.mT, left @ second @ left.mT)
            form = form.add_(cross).add_(cross.mT).div_(4)
        form = form[0] if len(form) == 1 else form.sum(0)
        return form if responses == 1 else form.view(count, responses, count, -1).sum((1, 3))


def add_outer(form: Tensor, rows: Tensor, coefficients: Tensor) -> Tensor:
    """Add the sum of coefficients_j rows_j rows_j^T to a (q, q) `form`, in place."""
    return torch.addmm(form, rows.T * coefficients, rows, out=form)
