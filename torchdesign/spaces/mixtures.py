"""Finding the components of a mixture among the columns of some points."""

import numpy as np
import torch
from torch import Tensor

from ..expressions.factors import Factors

# Blends typed to two decimals, such as 0.33 three times, miss their total by this share.
_TYPED = 0.015
# Rows that are looked at.
_ROWS = 10_000
# Columns of length 1 whose least singular value is above this have no sum that is nearly constant.
_UNRELATED = 0.7


def summing_columns(points: Tensor, factors: Factors) -> tuple[int, ...]:
    """Return numeric columns that vary, but have nearly the same sum in every row."""
    points = points[:: 1 + len(points) // _ROWS]
    is_numeric = points.new_tensor([name not in factors.labels for name in factors.names]).bool()
    columns = (is_numeric & (points.amax(0) > points.amin(0))).nonzero()[:, 0]
    if not 1 < len(columns) < len(points):
        return ()
    centred = points[:, columns] - points[:, columns].mean(0)
    sizes = centred.norm(dim=0)
    _, spectrum, vectors = torch.linalg.svd(torch.linalg.qr(centred / sizes, mode="r").R)
    if spectrum[-1] > _UNRELATED:
        return ()
    null = vectors[spectrum <= max(float(spectrum[-1]), 1e-9)]
    # Each row of the projector involves one mixture, even if there are several.
    for relation in null.T @ null:
        chosen = columns[relation.abs() > 0.02 * relation.abs().max()]
        totals, ranges = points[:, chosen].sum(1), np.ptp(points[:, chosen].numpy(), axis=0)
        slack = 2 * _TYPED * min(float(totals.mean().abs()), 2 * ranges.max(initial=0))
        if len(chosen) > 1 and totals.max() - totals.min() <= slack:
            return tuple(chosen.tolist())
    return ()
