"""What the models behind an objective tell a search of their space."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...spaces.search.terrain import Terrain
from .whitening import Basis

# Scenarios whose breaks a search follows. Among more, each one's jump counts for little.
_SCENARIOS = 8


def terrain_of(bases: Sequence[Basis], cost: float) -> Terrain:
    """Return the terrain of a function of these bases' vectors."""

    def breaks(points: Tensor) -> tuple[Tensor, Tensor]:
        found = [
            basis.model.beside_breaks(
                points,
                None if basis.values is None else basis.values[:: 1 + basis.count // _SCENARIOS],
            )
            for basis in bases
        ]
        return torch.cat([beside for beside, _ in found]), torch.cat([rows for _, rows in found])

    is_polynomial = all(basis.model.polynomial_degree() is not None for basis in bases)
    has_breaks = any(basis.model.has_breaks for basis in bases)
    dear = sorted({column for basis in bases for column in basis.model.dear_columns})
    return Terrain(cost, is_polynomial, dear, breaks if has_breaks else None)
