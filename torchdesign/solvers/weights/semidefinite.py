"""E-optimal weights on given points, as a semidefinite program.

It is: minimise sum(w) with w >= 0 and Z = M(w) - U positive semidefinite. Its dual is: maximise
trace(U X) with X positive semidefinite and s = 1 - f^T X f >= 0 at each point. Both are solved
together by Mehrotra's predictor and corrector.
"""

import math

import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.protocol import Pencil
from ...runtime import clock
from ...runtime.tensors import identity
from .active_set import ActiveSet, suits_active_set
from .central_path import Equations, Point, equations_for
from .interior_point import InteriorPoint
from .iterate import Iterate, iterate_at

# A healthy run takes about 12 steps. Only the dual's feasibility needs any beyond the target.
_MAX_STEPS, _SPARE_STEPS = 50, 8
# The share of the way to the boundary that a short step goes, and a full one.
_TO_BOUNDARY = (0.9, 0.99)
# Where rounding stops the method, the general one gets at least so many of the heaviest points.
_RETRIED = 512


class Semidefinite:
    """Reweighs designs as `InteriorPoint` does, for a problem whose objective is a `pencil`."""

    def __init__(self, problem: Problem, pencil: Pencil) -> None:
        self._problem, self._pencil = problem, pencil
        self._last: tuple[Iterate, Equations, Point] | None = None

    def run(self, design: Particles, start: float, target: float) -> Iterate:
        """Reweigh a design that is about `start` from the best, until at most `target` is left.

        The last answer, given again, goes on from where it stood.
        """
        problem, found = self._problem, None
        if self._last is not None and self._last[0].design is design:
            found = self._solved(design.points, self._last[0].features, *self._last[1:], target)
        else:
            features, gap = problem.features(design.points), min(max(start, target), 1.0)
            weights = design.weights * (1 - gap) + gap / len(design.weights)
            level = float(problem.objective.log_information(problem.matrix(features, weights)))
            if level > -math.inf:
                unit = self._pencil.unit * math.exp(level - self._pencil.offset)
                system = equations_for(features[0], unit)
                point = _first_point(system, weights, gap)
                found = self._solved(design.points, features, system, point, target)
        if found is not None and (found.gap() <= target or clock.should_stop()):
            return found
        # The general method keeps more digits, since it never leaves the central path.
        if len(design.points) > (most := max(_RETRIED, 2 * problem.size**2)):
            design = design if found is None else found.design
            design = design.keep(design.weights.topk(most).indices)
        general = InteriorPoint(problem).run(design, start, target)
        return min(general, found or general, key=Iterate.gap)

    def _solved(
        self, points: Tensor, features: Tensor, system: Equations, point: Point, target: float
    ) -> Iterate | None:
        weights, dual = (point := _follow(system, point, target)).vectors[0], point.matrices[1]
        if not weights.isfinite().all() or torch.linalg.cholesky_ex(dual).info:
            return None
        state = iterate_at(
            self._problem, Particles(points, weights / weights.sum()), target, features
        )
        gradient = dual[None] / (dual * state.matrix).sum()
        ceiling = self._pencil.offset - (gradient * self._pencil.unit).sum((1, 2)).log()
        self._last = (state.with_support(self._problem, gradient, ceiling), system, point)
        return self._last[0]


def weigher(problem: Problem) -> Semidefinite | ActiveSet | InteriorPoint:
    """Return the fastest method that finds the best weights on given points."""
    if (pencil := pencil_of(problem)) is not None:
        return Semidefinite(problem, pencil)
    return ActiveSet(problem) if suits_active_set(problem) else InteriorPoint(problem)


def pencil_of(problem: Problem) -> Pencil | None:
    """Return the objective as the smallest eigenvalue of the new runs' M, if it is that."""
    return problem.objective.pencil() if problem.base is None else None


def _first_point(system: Equations, weights: Tensor, gap: float) -> Point:
    """Return a nearly central point beside `weights`, whose M must be at least U."""
    weights = weights * (1 + gap)
    slack = system.moments(weights) - system.unit
    dual = torch.linalg.inv_ex(slack).inverse
    dual = (dual + dual.T) / (2 * (dual * system.unit).sum())
    spare = (1 - system.forms(dual)).maximum((dual * slack).sum() / len(weights) / weights)
    return Point(torch.stack([weights, spare]), torch.stack([slack, dual]))


# Autograd keeps books on each small operation, also with gradients off.
@torch.inference_mode()
def _follow(system: Equations, point: Point, target: float) -> Point:
    """Return the first point whose gap is within `target`, or else the best."""
    best, least, spare, pace = point, _gap(system, point), _SPARE_STEPS, clock.Pace()
    for _ in range(_MAX_STEPS):
        if least <= target or spare == 0 or pace.should_stop():
            break
        spare -= point.complementarity() <= target
        if (reached := _step(system, point, target / 2)) is None:
            break
        point, gap = reached, _gap(system, reached)
        best, least = (point, gap) if gap < least else (best, least)
    return best


def _gap(system: Equations, point: Point) -> float:
    """Return the most that the log of the smallest eigenvalue can rise."""
    weights, dual = point.vectors[0], point.matrices[1]
    return float((weights.sum() * system.forms(dual).max() / (dual * system.unit).sum()).log())


def _step(system: Equations, point: Point, least: float) -> Point | None:
    """Return the next point, aiming at a gap of `least` or more; `None` if rounding forbids."""
    roots, failed = torch.linalg.cholesky_ex(point.matrices)
    if failed.any():
        return None
    whiteners = torch.linalg.solve_triangular(roots, identity(len(system.unit), roots), upper=False)
    direction = system.at(point, whiteners.mT @ whiteners)

    def room(step: Point) -> Tensor:
        """Return how far the primal and the dual can go, up to twice the step."""
        changes = (whiteners @ step.matrices @ whiteners.mT).nan_to_num_(0.0, 0.0, 0.0)
        lowest = torch.linalg.eigvalsh(changes)[:, 0]
        return -1 / lowest.minimum((step.vectors / point.vectors).amin(1)).clamp_max(-0.5)

    guess, gap = direction(0.0, None), point.complementarity()
    shortest = float((lengths := room(guess).clamp_max(1)).min())
    fall = max(point.moved(guess, lengths).complementarity() / gap, 0.0)
    step = direction(max(gap * fall ** max(1, 3 * shortest**2), min(least, gap / 2)), guess)
    share = _TO_BOUNDARY[0] + shortest * (_TO_BOUNDARY[1] - _TO_BOUNDARY[0])
    return point.moved(step, (share * room(step)).clamp_max(1))
