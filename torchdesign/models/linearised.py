"""The information of one subject, with the curve taken as linear in the random effects."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ModelError
from ..runtime.tensors import identity, indices
from .variances import Covariance, Residual

# Up to so many observations, a product picks the entries of a matrix faster than indices do.
_PICKED = 12


class Linearised(NamedTuple):
    """Parameter vectors, `whole`, have the curve's `size` entries and then all the variances."""

    size: int
    between: list[Covariance]
    residuals: list[Residual]
    #: The parameters that have effects, and those among them whose effects are normal.
    random: list[int]
    normal: list[int]
    responses: int
    full: bool

    def effects(self, whole: Tensor) -> tuple[Tensor, Tensor]:
        """Return Omega, (s, q, q), and how far a unit of each effect moves its parameter."""
        count, start = len(self.random), self.size
        omega = whole.new_zeros(len(whole), count, count)
        for place, entry in enumerate(self.between, start):
            i, j = map(self.random.index, (entry.first, entry.second))
            omega[:, i, j] = omega[:, j, i] = whole[:, place]
        reach = whole[:, self.random]
        reach[:, [p in self.normal for p in self.random]] = 1
        return omega, reach

    def errors(self, whole: Tensor, means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the samples' variances, their slopes in the last parameters and the mean."""
        response, kinds = indices(means.shape[2], means) % self.responses, self.residuals
        mask = torch.stack(
            [response >= 0 if r.response is None else response == r.response for r in kinds]
        )
        is_proportional = mask & mask.new_tensor([r.is_proportional for r in kinds])[:, None]
        values = whole[:, -len(kinds) :]
        slope, floor = (
            (values @ own.to(means))[:, None] for own in (is_proportional, mask ^ is_proportional)
        )
        squares = means.square()
        parts = torch.addcmul(
            (mask ^ is_proportional).to(means), squares[:, :, None], is_proportional.to(means)
        )
        return torch.addcmul(floor, slope, squares), parts, 2 * slope * means

    def rows(
        self,
        whole: Tensor,
        slopes: Tensor,
        bends: Tensor | None,
        errors: tuple[Tensor, Tensor],
        scale: Tensor,
    ) -> Tensor:
        """Return C^-1 J above the halves of C^-1 dV C^-T / root 2, for V = C C'.

        Their squares sum to J'V^-1 J + trace(V^-1 dV V^-1 dV) / 2. `errors` holds the slopes that
        `errors` returns, and the (s, n, 1, o) `scale` gives each observation a variance of 1.
        """
        parts, steepness = errors
        omega, reach = (part[:, None] for part in self.effects(whole))
        # From here on, observations run along the last axis.
        slopes, eye = slopes.mT * scale, identity(slopes.shape[2], slopes)
        loads = slopes[:, :, self.random] * reach[..., None]
        root, failed = torch.linalg.cholesky_ex((omega @ loads).mT @ loads + eye, upper=True)
        if (failed > 0).any() and loads.isfinite().all():
            raise ModelError("the variances between subjects are not those of a covariance matrix")
        inverse = torch.linalg.solve_triangular(root, eye, upper=True)
        top, loads = slopes @ inverse, loads @ inverse

        def of_diagonals(diagonals: Tensor) -> Tensor:
            left = (inverse.mT[:, :, None] * diagonals[..., None, :]).flatten(2, 3)
            return (left @ inverse).unflatten(2, (-1, len(eye)))

        first = [self.random.index(entry.first) for entry in self.between]
        second = [self.random.index(entry.second) for entry in self.between]
        twice = slopes.new_tensor([1 + (a != b) for a, b in zip(first, second, strict=True)])
        between = (loads[:, :, first] * twice[:, None])[..., None] * loads[:, :, second, None]
        changes = [between, of_diagonals(parts * scale.square())]
        if self.full:
            changes.insert(0, of_diagonals(slopes * (steepness[:, :, None] * scale)))
        if bends is not None:
            turns = bends * scale[:, :, None] * reach[:, :, None, :, None]
            for place, position in enumerate(self.random):
                if position not in self.normal:
                    turns[:, :, position, place] += slopes[:, :, position]
            turns = (turns.flatten(2, 3) @ inverse).view(turns.shape)
            changes[0] = changes[0] + 2 * turns.mT @ (omega @ loads)[:, :, None]
        bottom = _halves(torch.cat(changes, 2))
        rows = top.new_zeros(*top.shape[:2], len(eye) + bottom.shape[3], whole.shape[1])
        rows[:, :, : len(eye), : top.shape[2]] = top.mT
        rows[:, :, len(eye) :, -bottom.shape[2] :] = bottom.mT
        return rows


def _halves(matrices: Tensor) -> Tensor:
    """Return the upper half of each symmetric part, scaled to half of its sum of squares."""
    size = matrices.shape[-1]
    i, j = torch.triu_indices(size, size, device=matrices.device)
    weights = (1 + (i != j).to(matrices)).sqrt() / 8**0.5
    flat = matrices.flatten(-2) if size > _PICKED else identity(size**2, matrices)
    picked = (flat[..., size * i + j] + flat[..., size * j + i]) * weights
    return picked if size > _PICKED else matrices.flatten(-2) @ picked
