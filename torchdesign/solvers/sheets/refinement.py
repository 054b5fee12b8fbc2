"""Moving the points of exact designs off any grid."""

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from ...runtime.tensors import TINY, weighted_total
from ...spaces.search.local_ascent import climb
from ..weights.interior_point import InteriorPoint
from ..weights.support_reduction import merge, snap
from .restrictions import Rules

# A sharp kink stops a gradient method at once, so it is rounded off, in so many stages down to the
# last. The first is for a saturated design: more runs start nearer to the best, and need less.
_FIRST_SMOOTHING, _LAST_SMOOTHING, _STAGES = 0.3, 1e-3, 4
# Newton's method, and the solver that keeps distances, take this many coordinates at most.
_MAX_NEWTON, _MAX_SPACED = 600, 240
# The most gradient steps of a flow.
_STEPS = 60


def flow(problem: Problem, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Let (b, n, d) designs with shared (n,) weights flow uphill; return them and their levels."""
    # A design that overtakes the best does so within about a step for each coordinate.
    objective, patience = problem.objective, points[0].numel()

    def matrices(designs: Tensor) -> Tensor:
        features = problem.features(designs.flatten(0, 1)).unflatten(1, designs.shape[:2])
        return problem.matrix(features.transpose(0, 1), weights)

    first = _FIRST_SMOOTHING * min(max(problem.size / len(weights), 0.1), 1.0)
    stages = np.geomspace(_LAST_SMOOTHING, first, 1 if objective.is_smooth else _STAGES)
    for smoothing in stages[::-1].tolist():

        def level(designs: Tensor, smoothing: float = smoothing) -> Tensor:
            return objective.smoothed(matrices(designs), smoothing)

        if not clock.should_stop():
            points = climb(
                level,
                points,
                problem.space,
                tolerance=1e-6 * smoothing,
                steps=_STEPS,
                patience=patience,
            )[0]
    return points, objective.log_information(matrices(points))[:, 0]


def settle(problem: Problem, design: Particles) -> Particles:
    """Merge the runs that have met, and finish the positions by Newton's method."""
    best, level = design, problem.score(design)
    for radius in (1e-2, 1e-5):
        trial = merge(problem, design, radius)
        if trial.points.numel() <= _MAX_NEWTON:
            trial = (
                InteriorPoint(problem, move=True, reweigh=False)
                .run(trial, 0.0 if problem.objective.is_smooth else 1e-3, 1e-9, steps=50)
                .design
            )
        else:
            moved = flow(problem, trial.points[None], trial.weights)[0]
            trial = Particles(moved[0], trial.weights)
        trial = merge(problem, trial, 1e-5)
        for tidied in (snap(problem, trial), trial):
            if problem.score(tidied) >= level - 1e-8:
                return tidied
    return best


def spread(problem: Problem, points: Tensor, rules: Rules, old: Tensor) -> Tensor:
    """Improve (n, d) runs while keeping them the minimum distance apart, also from `old` runs."""
    from scipy.optimize import minimize

    space, start = problem.space, points
    if points.numel() > _MAX_SPACED or rules.metric is None:
        return points
    scale = space.scale.to(points) * ~space.discrete.to(points.device)
    metric, weights = rules.metric.to(points), Particles.equal(points).weights
    first, second = torch.triu_indices(len(points), len(points) + len(old), 1, device=points.device)

    def place(shift: np.ndarray) -> Tensor:
        return start + torch.from_numpy(shift).to(start).view_as(start) * scale

    def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            leaf = space.slide_within(start, place(shift) - start).requires_grad_()
            matrix = problem.matrix(problem.features(leaf), weights)
            expansion = problem.objective.expand(matrix.detach(), _LAST_SMOOTHING**2)
            (gradient,) = torch.autograd.grad(weighted_total(matrix, expansion.gradient), leaf)
        return min(-float(expansion.smooth), 1e6), -(gradient * scale).nan_to_num(
            0.0
        ).flatten().cpu().numpy()

    def room(shift: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return every constraint's slack, and its gradient in the shift."""
        moved = place(shift)
        everything = torch.cat([moved, old])
        apart = (everything[first] - everything[second]) * metric
        length = apart.norm(dim=1, keepdim=True)
        own = torch.ones_like(everything[:, 0]).diag()[:, : len(moved), None]
        pairs = (own[first] - own[second]) * (apart / length.clamp_min(TINY) * metric * scale)[
            :, None
        ]
        normals, slack = space.faces(moved)
        faces = -own[: len(moved), None] * normals[:, :, None]
        return torch.cat([length[:, 0] - 1 - 1e-10, slack.flatten()]), torch.cat(
            [pairs, faces.flatten(0, 1)]
        ).flatten(1)

    def watch(_: np.ndarray) -> None:
        if clock.should_stop():
            raise StopIteration

    constraint = {
        "type": "ineq",
        "fun": lambda s: room(s)[0].cpu().numpy(),
        "jac": lambda s: room(s)[1].cpu().numpy(),
    }
    answer = minimize(
        loss,
        np.zeros(points.numel()),
        jac=True,
        method="SLSQP",
        constraints=constraint,
        callback=watch,
        options={"ftol": 1e-12, "maxiter": 100},
    )
    moved = space.slide_within(start, (place(answer.x) - start).nan_to_num(0.0))
    crowded = rules.clashes(moved, torch.cat([moved, old])).triu(1).any()
    return (
        points
        if crowded or problem.score(Particles.equal(moved)) < problem.score(Particles.equal(points))
        else moved
    )
