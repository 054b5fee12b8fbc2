"""The last digits of a design of independent units, by Newton's method."""

from collections.abc import Iterator

from ...criteria.objectives.problem import Particles, Problem
from ..weights.interior_point import InteriorPoint
from ..weights.support_reduction import merge, snap

# Newton's matrix has the square of the number of coordinates, which may be this at most.
_MAX_COORDINATES = 600
# Runs whose vectors differ by these shares are tried as one, the bolder first.
_RADII = (1e-2, 1e-5)


def finished(problem: Problem, design: Particles, move: bool, reweigh: bool) -> Iterator[Particles]:
    """Yield the design with its points merged, moved and tidied, the tidiest first."""
    smoothing = 0.0 if problem.objective.is_smooth and not reweigh else 1e-3
    method = InteriorPoint(problem, move=move, reweigh=reweigh)
    sizes = set()
    for radius in _RADII:
        trial = merge(problem, design, radius) if move else design
        if len(trial.points) in sizes or trial.points.numel() > _MAX_COORDINATES:
            continue
        sizes.add(len(trial.points))
        trial = method.run(trial, smoothing, 1e-9, steps=60).design
        if reweigh:
            trial = trial.keep(trial.weights > 1e-6)
        if move:
            trial = merge(problem, trial, _RADII[-1])
            yield snap(problem, trial)
        yield trial
