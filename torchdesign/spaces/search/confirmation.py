"""Independent searches of a function that has more peaks than one search can visit."""

import numpy as np
import torch

from ...runtime import clock
from ...runtime.tensors import distinct
from ..base import Space
from .local_ascent import Function
from .maximizer import Maximizer
from .peaks import Peaks
from .terrain import Terrain

# A search that ends at more different peaks than this has seldom found any of them twice. Points
# in one cell of this width, in unit coordinates, count as one.
_RUGGED, _CELL = 64, 0.1
# So many searches must reach the same highest value, to this much, among at most that many.
_AGREEING, _SAME_HEIGHT, _MOST_SEARCHES = 3, 1e-4, 32


def confirmed(
    function: Function,
    peaks: Peaks,
    space: Space,
    generator: np.random.Generator,
    cost: float,
    accuracy: float,
) -> tuple[Peaks, bool]:
    """Add to the `peaks` of a rugged function; also say whether its maximum is still in doubt."""
    if len(distinct((peaks.points / (_CELL * space.scale)).round())[0]) <= _RUGGED:
        return peaks, False
    tops, nothing = peaks.values[:1], peaks.take(slice(0))
    while (tops > tops.max() - _SAME_HEIGHT).sum() < _AGREEING:
        if len(tops) == _MOST_SEARCHES or clock.should_stop():
            return peaks, True
        search = Maximizer(space, peaks.points, generator, Terrain(cost))
        found = search(function, nothing, space.draw_points(_RUGGED, generator), accuracy).peaks
        peaks, tops = Peaks.merged(peaks, found), torch.cat([tops, found.values[:1]])
    return peaks, False
