"""The loads of all averages and totals, as further blocks of M.

A run's vector in such a block is (1, loads), so the first row of the block holds the mean loads.
Whatever keeps M, as merging and reducing a design do, then keeps the limits too.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...criteria.objectives.protocol import Objective
from ...criteria.objectives.units import Unit
from ...criteria.objectives.whitening import Basis
from ...errors import InputError
from ...models.base import Model
from ...runtime.tensors import distinct, in_chunks, indices
from ...spaces.base import Space
from .rows import MAX_ROWS, Rows

# Blocks have the model's size, and at least this one.
_LEAST_SIZE = 4
# Anchors that are moved onto each jump.
_JUMPING = 128
# A search moves a point onto a jump only from this near, in unit coordinates.
_NEAR = 0.03


class Loads(Model):
    """The (n, j) loads of n units under some `groups` of rows, each scaled to a size of 1.

    The scale is taken from the `anchors`, which are runs of the `space`.
    """

    def __init__(self, groups: Sequence[Rows], unit: Unit, space: Space, anchors: Tensor) -> None:
        super().__init__()
        self.groups, self._unit, self._single = groups, unit, Unit(space)
        self.rows = [row for group in groups for row in group.rows]
        if len(self.rows) > MAX_ROWS:
            raise InputError(f"there are {len(self.rows):,} bounds; the limit is {MAX_ROWS:,}")
        self.has_breaks = any(group.quantity.has_jumps for group in groups)
        self.is_equality = anchors.new_tensor([row.sign == 0 for row in self.rows]).bool()
        beside = self._beside(anchors[:: 1 + len(anchors) // _JUMPING], math.inf)[0]
        #: Runs on the jumps, and beside them.
        self.edges = distinct(beside[space.contains(beside)])[0] if len(beside) else beside
        units = unit.covering(torch.cat([anchors, self.edges]))
        sizes = in_chunks(lambda some: self._unscaled(unit, some), units, len(self.rows))
        sizes = sizes.abs().amax(0)
        self.scales = sizes.where(sizes > 0, 1.0)

    def _unscaled(self, unit: Unit, points: Tensor) -> Tensor:
        runs, amounts = unit.runs(points), unit.amounts(points)
        return torch.cat([points[:, :0], *(group.loads(runs, amounts) for group in self.groups)], 1)

    def forward(self, points: Tensor) -> Tensor:
        return self._unscaled(self._unit, points) / self.scales

    def of_runs(self, runs: Tensor) -> Tensor:
        """Return the loads of single runs, such as those made already."""
        return self._unscaled(self._single, runs) / self.scales

    def excess(self, means: Tensor) -> Tensor:
        """Return by how much (..., j) mean loads break their rows."""
        return means.abs().where(self.is_equality, means)

    def polynomial_degree(self) -> int | None:
        return 1 if all(group.quantity.is_plain for group in self.groups) else None

    def beside_breaks(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        return self._beside(points, _NEAR)

    def _beside(self, points: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        found = [group.quantity.beside_jumps(points, reach) for group in self.groups]
        rows = torch.cat([indices(0, points), *(own for _, own in found)])
        return torch.cat([points[:0], *(own for own, _ in found)]), rows


class LoadBlocks(Objective):
    """Lays `loads` out as blocks of a given size. It has no value of its own."""

    def __init__(self, loads: Loads, size: int, anchors: Tensor) -> None:
        self.loads, self._count = loads, len(loads.rows)
        self._each = max(1, min(self._count, max(size, _LEAST_SIZE) - 1))
        # A last block has no loads, so that its constant can be read back from an H.
        self._blocks = max(1, -(-self._count // self._each)) + 1
        self.bases = [_Blocks(loads, self._blocks, self._each + 1, anchors)]

    def features(self, points: Tensor) -> Tensor:
        return self._laid_out(self.loads.of_runs(points))

    def unit_features(self, unit: Unit, points: Tensor) -> Tensor:
        return self._laid_out(self.loads(points))

    def _laid_out(self, loads: Tensor) -> Tensor:
        loads = pad(loads, (0, self._blocks * self._each - self._count))
        blocks = pad(loads.view(len(loads), self._blocks, self._each), (1, 0), value=1.0)
        return blocks.transpose(0, 1)[:, :, None]

    def prior_rows(self) -> Tensor:
        return self.loads.scales.new_zeros(self._blocks, 0, 1, self._each + 1)

    def means(self, matrix: Tensor) -> Tensor:
        """Return the (..., j) mean loads in (..., k, m, m) blocks, or their changes."""
        return matrix[..., 0, 1 : self._each + 1].flatten(-2)[..., : self._count]

    def pairing(self, factors: Tensor, constant: Tensor, last: Tensor) -> Tensor:
        """Return blocks H whose trace(H M) is two constants plus `factors` times the means."""
        halves = pad(factors / 2, (0, self._blocks * self._each - self._count))
        halves = halves.unflatten(-1, (self._blocks, self._each))
        blocks = halves.new_zeros(*halves.shape[:-1], self._each + 1, self._each + 1)
        blocks[..., 0, 1:] = blocks[..., 1:, 0] = halves
        blocks[..., 0, 0, 0], blocks[..., -1, 0, 0] = constant, last
        return blocks


class _Blocks(Basis):
    """What searches ask of a basis. Loads are not whitened, and lose no direction."""

    noise, feels_blocks = 0.0, False

    def __init__(self, loads: Loads, count: int, size: int, anchors: Tensor) -> None:
        self.model, self.values, self.anchors = loads, None, torch.cat([anchors, loads.edges])
        self.count, self.size, self.responses, self.rank = count, size, 1, count
        self.null = anchors.new_zeros(count, size, size)

    def refuse_pole(self, point: Tensor) -> None:
        """A load may jump, and is checked where it is computed."""
