"""The next support: points that Newton's method has moved, and points that come and go."""

import torch

from ...criteria.objectives.problem import Particles, Problem
from .interior_point import MAX_PARTICLES, InteriorPoint
from .iterate import Iterate
from .pricing import Columns
from .schedule import Schedule
from .support_reduction import essential, merge, without_repeats
from .tuning import TUNING, batch_size, capacity, is_movable

# Merging seldom joins more than this many heavy points into one.
_MOST_MERGED = 8


def moved(problem: Problem, state: Iterate, accuracy: float, target: float) -> Iterate | None:
    """Merge a support weighed to `accuracy` and let it move; `None` if that is unlikely to pay."""
    if any(
        basis.model.has_breaks and (basis.model.dear_columns or problem.objective.limits)
        for basis in problem.objective.bases
    ):
        # A point on a break that moves with the other factors cannot be held there.
        return None
    if state.design.weights.square().sum() * _MOST_MERGED * TUNING.moving < 1:
        return None
    design = essential(problem, state.design, accuracy)
    if not is_movable(problem, design):
        return None
    return InteriorPoint(problem, move=True).run(design, 3 * accuracy, target, TUNING.move_steps)


def exchanged(
    problem: Problem, state: Iterate, columns: Columns, schedule: Schedule, radius: float
) -> Particles:
    """Drop the points that are far from useful, and add the highest new ones.

    Points within `radius` of each other become one.
    """
    (guide, peaks), kept = columns, _useful(problem, state, schedule)
    if radius and not problem.objective.allows_singular:
        # The weights of a point and of its peak say how far it should move.
        kept = merge(problem, kept, radius)
    if guide is not state:
        kept = guide.design.blend(kept, schedule.barrier)
    mean = guide.sensitivity @ guide.design.weights
    new = peaks.points[peaks.values > mean.lerp(peaks.values[0], TUNING.worth_adding)]
    new = new[: capacity(problem)]
    new = (
        without_repeats(problem, new, radius, batch_size(problem))
        if radius and len(new) > 1
        else new
    )
    everything = Particles.equal(torch.cat([kept.points, new[: batch_size(problem)]]))
    return kept.blend(everything, schedule.barrier)


def _useful(problem: Problem, state: Iterate, schedule: Schedule) -> Particles:
    weights, batch = state.design.weights, batch_size(problem)
    room = min(capacity(problem) + schedule.cycles * batch, MAX_PARTICLES) - batch
    is_heavy = weights * len(weights) > schedule.accuracy**0.5
    reach = TUNING.nearly_useful[not problem.objective.is_smooth] * schedule.barrier
    useful = is_heavy | (state.sensitivity >= 1 - reach) | (schedule.cycles > 0)
    order = weights.masked_fill(~useful, 0).argsort(descending=True)
    return state.design.keep(order[: min(int(useful.sum()), room)])
