"""From many starts to the peaks above them."""

import functools

from torch import Tensor

from ..base import Space
from .coordinate_ascent import hill_climb
from .local_ascent import Function, climb, newton_climb
from .peaks import Peaks

# The most gradient steps before Newton's method, each of whose steps costs several of them.
_GRADIENT_STEPS = 12
# Newton steps, and rounds of jumping and climbing again: in a quick search and in a thorough one.
_QUICK, _THOROUGH = (3, 2), (25, 4)
# A small gradient step can mean a ridge as well as a peak, so this many leaders get Newton steps
# in any case. They, and a quarter of the rest, then try to jump.
_LEADERS = 16


def jump(function: Function, starts: Peaks, space: Space, gain: float) -> Peaks:
    """Set one factor at a time to an end, the middle or another level, while that gains `gain`."""
    return hill_climb(function, starts, space.coordinate_jumps, gain, 2 * space.dim + 2)


def screen(function: Function, starts: Tensor, space: Space, accuracy: float) -> Peaks:
    """Let thousands of starts climb a little, to show which are worth finishing."""
    if space.size is not None:
        return Peaks.ranked(starts, function(starts))
    points, values, _ = climb(function, starts, space, tolerance=accuracy, steps=_GRADIENT_STEPS)
    return Peaks.ranked(points, values)


def find_peaks(
    function: Function, starts: Tensor, space: Space, accuracy: float, thorough: bool
) -> Peaks:
    """Climb and jump from (b, d) `starts` until no move gains more than `accuracy`.

    Unless `thorough`, slow climbs are left unfinished.
    """
    if space.size is not None:
        return Peaks.ranked(*jump(function, Peaks(starts, function(starts)), space, 0.0))
    steps, rounds = _THOROUGH if thorough else _QUICK
    newton = functools.partial(newton_climb, function, tolerance=accuracy / 10, steps=steps)
    if space.dim == 1:
        return Peaks.ranked(*newton(starts, space))
    found = []
    for _ in range(rounds):
        points, values, unfinished = climb(
            function, starts, space, tolerance=accuracy / 10, steps=_GRADIENT_STEPS
        )
        unfinished[values.topk(min(len(values), _LEADERS)).indices] = True
        points[unfinished], values[unfinished] = newton(points[unfinished], space)
        found.append(Peaks.ranked(points, values))
        leaders = found[-1].take(slice(_LEADERS + len(values) // 4))
        landed = jump(function, leaders, space, accuracy)
        found.append(landed.take(landed.values > leaders.values))
        starts = found[-1].points
        if len(starts) == 0:
            break
    return Peaks.merged(*found)
