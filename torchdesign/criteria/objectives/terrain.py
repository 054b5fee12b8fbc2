"""What the models behind an objective tell a search of their space."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...spaces.search.terrain import Terrain
from .units import Unit
from .whitening import Basis

# Scenarios whose breaks a search follows. Among more, each one's jump counts for little.
_SCENARIOS = 8


def terrain_of(bases: Sequence[Basis], cost: float, unit: Unit | None = None) -> Terrain:
    """Return the terrain of a function of these bases' vectors, on runs or on a larger `unit`."""
    unit = Unit(bases[0].space) if unit is None else unit

    def breaks(points: Tensor) -> tuple[Tensor, Tensor]:
        runs = unit.runs(points)
        found = [
            basis.model.beside_breaks(
                runs.flatten(0, 1),
                None if basis.values is None else basis.values[:: 1 + basis.count // _SCENARIOS],
            )
            for basis in bases
        ]
        beside = torch.cat([own for own, _ in found])[:, unit.columns]
        rows = torch.cat([own for _, own in found]) // runs.shape[1]
        return torch.cat([beside, points[rows, len(unit.columns) :]], 1), rows

    is_polynomial = all(basis.model.polynomial_degree() is not None for basis in bases)
    has_breaks = any(basis.model.has_breaks for basis in bases)
    dear = {column for basis in bases for column in basis.model.dear_columns}
    own = [place for place, column in enumerate(unit.columns) if column in dear]
    return Terrain(cost, is_polynomial, own, breaks if has_breaks else None)
