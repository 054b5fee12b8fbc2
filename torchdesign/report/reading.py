"""Designs that users hand back: to be scored, or as runs already made."""

from typing import Any

import torch

from ..designs.design import Design, as_design
from ..expressions.factors import is_rounded
from ..spaces.base import Space, check_space
from .result import design_of


def read_design(design: Any, space: Space, blocks: Any = ()) -> Design:
    """Read a `Design`, `Result`, table or array of runs, which have no `blocks`.

    If those are `None`, the user has not said so, and may have forgotten them.
    """
    design = as_design(design_of(design), check_space(space), doubts_blocks=blocks is None)
    if (sampling := space.factors.sampling) is not None and not sampling.has_lengths:
        columns, design.points = [*map(space.factors.index, sampling.names)], design.points.clone()
        design.points[:, columns] = design.points[:, columns].sort(1).values
    if (
        space.listed_points() is not None
        and len(space.factors.levels) + len(space.factors.labels) < space.dim
    ):
        # A row of a table of candidates is still that row after a file has rounded it.
        nearest = space.project(design.points)
        is_row = is_rounded(design.points, nearest, (space.high - space.low).to(nearest)).all(
            1, True
        )
        design.points = torch.where(is_row, nearest, design.points)
    return design
