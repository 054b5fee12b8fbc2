"""The ranges of a maximin criterion, as a unit box."""

import math

import torch
from torch import Tensor

from ...models.base import Model
from ...models.parameters import parameter_columns, scenarios
from ...runtime.tensors import distinct
from ...spaces.box import Box
from ...spaces.quadrature import cartesian, sobol

# A range whose ends differ by more than this factor is searched on a logarithmic scale.
_WIDE = 10


class ParameterBox:
    """Maps (k, p) points of [0, 1]^p, the cases, to parameters of `model` within `ranges`."""

    def __init__(self, ranges: Box, model: Model) -> None:
        self._ranges, self._model = ranges, model
        self._columns = parameter_columns(model, ranges.names, "Maximin")
        self.unit = Box([(0, 1)] * ranges.dim)

    def grid(self, most: int) -> Tensor:
        """Return about `most` cases: a lattice or, if none is that small, corners and others."""
        side = int(most ** (1 / self.unit.dim) + 1e-9)
        if side >= 2:
            return cartesian(
                [self.unit.low.new_tensor(range(side))[:, None] / (side - 1)] * self.unit.dim
            )
        inside = sobol(most // 2, self.unit.dim, 0)
        return distinct(torch.cat([inside.round(), inside]))[0]

    def _parameters(self, cases: Tensor) -> Tensor:
        low, high = self._ranges.low, self._ranges.high
        ratios = (low * high > 0) & ((high / low).abs().log().abs() > math.log(_WIDE))
        values = torch.where(ratios, low * (high / low) ** cases, torch.lerp(low, high, cases))
        return torch.where(cases == 1, high, values)

    def vectors(self, cases: Tensor) -> Tensor:
        """Return the model's whole (k, m) parameter vectors."""
        return scenarios(self._model, self._columns, self._parameters(cases))

    def named(self, cases: Tensor) -> list[dict[str, float]]:
        """Return each case as a mapping from the uncertain parameters to their values."""
        rows = self._parameters(cases).tolist()
        return [dict(zip(self._ranges.names, row, strict=True)) for row in rows]
