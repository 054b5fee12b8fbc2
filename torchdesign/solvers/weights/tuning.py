"""The tuning numbers of column generation. They change its speed, and never what a bound means."""

import math
from dataclasses import dataclass

from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from .central_path import operations
from .interior_point import MAX_PARTICLES
from .semidefinite import pencil_of


@dataclass(frozen=True)
class Tuning:
    """Gaps and accuracies are in log information."""

    #: Above this many points, a first-order method finds their weights sooner than Newton's.
    first_order_above: int = 300
    #: That method is poor at kinks, so for E Newton's goes on up to this much arithmetic a step.
    newton_operations: float = 4e8
    #: A start whose whitened M has an eigenvalue below this misses too much, and is completed.
    poor_start: float = 1e-3
    #: Accuracy of the first weights, and of later ones as a share of the gap.
    first_accuracy: float = 1e-2
    accuracy_share: float = 0.03
    #: The barrier starts at this share of the gap, and new points get that share of the weight.
    barrier_share: float = 0.3
    #: A gap within this factor of the weights' own error calls for better weights, not new points.
    #: A large support is dear to extend, and its dual misses other points by more.
    leeway: float = 2.0
    large_leeway: float = 200.0
    #: A certificate may miss the target by this factor, which leaves tidying a quarter of the goal.
    near_miss: float = 1.5
    #: Points at hand are enough while they show a gap above this. The semidefinite programme for
    #: E is far quicker than moving points along a kink, and goes on with them for longer.
    rough_gap: float = 0.03
    semidefinite_gap: float = 1e-3
    #: Newton's method moves at most this many points, in so many steps. It moves fewer under
    #: worst cases, whose many kinks make its steps short.
    moving: int = 48
    move_steps: int = 30
    moving_under_cases: int = 16
    #: A move's unknowns, squared and times the entries of a point's features, are at most this.
    move_work: float = 3e7
    #: A move pays if the gap then falls to this share. Each that does not doubles the wait.
    move_gain: float = 0.3
    #: A search finds peaks to this share of the gap, or of the target.
    search_share: float = 0.03
    #: A peak joins the support if it has this share of the highest one's excess.
    worth_adding: float = 0.05
    #: Newton's steps cost the cube of the support, and more points at once save no rounds.
    largest_batch: int = 512
    #: A light point stays if its sensitivity is within so many barriers of the top: without
    #: kinks, and with them, where the dual needs points that the design does not.
    nearly_useful: tuple[float, float] = (2.0, 30.0)
    #: A round makes progress if the gap falls to this share. After so many rounds without, no point
    #: is dropped, since that can send the dual in circles; after so many, the solve stalls.
    progress: float = 0.9
    cycling: int = 4
    patience: int = 16
    #: A sensitivity this high may be a pole of the model, which no design could ever answer.
    suspicious: float = 100.0
    #: Rounds of adding worst cases, and of going on after a design has refuted its own certificate.
    case_rounds: int = 60
    refutations: int = 12
    #: While worst cases are missing, the design is solved to this share of what they cost it.
    case_accuracy: float = 0.2
    #: Adding them may be given up after so many rounds in which that cost stays above this share.
    case_patience: int = 3
    case_progress: float = 0.8
    #: The share of the time for listing them. The rest is for the last, thorough searches.
    case_time: float = 0.8
    #: A goal that has spent its work settles for this tolerance.
    rough_tolerance: float = 1e-2


TUNING = Tuning()


@dataclass(frozen=True)
class Goal:
    """The `fine` tolerance, until the clock has counted so much `work`; then a rough one."""

    fine: float
    work: float = math.inf
    #: Whether only the bound on the optimum is wanted, to compare other designs with.
    is_yardstick: bool = False
    #: Whether the weights may stay spread over a whole lattice, since no sheet is made from them.
    may_spread: bool = False

    @property
    def tolerance(self) -> float:
        """The share of efficiency that may be lost."""
        return (
            self.fine
            if clock.current().work < self.work
            else max(self.fine, TUNING.rough_tolerance)
        )

    def loss(self, problem: Problem) -> float:
        """Return the log information that may be lost, once the model's own error is given away."""
        margin = problem.objective.margin
        return max(self.tolerance - margin, margin)


def batch_size(problem: Problem) -> int:
    """Return the points that one round may add: half of what an optimum can need."""
    return min(max(32, 2 * problem.size, _entries(problem) // 2), TUNING.largest_batch)


def capacity(problem: Problem) -> int:
    """Return the points that the support may hold: three times what an optimum can need."""
    return min(max(256, 3 * _entries(problem)), MAX_PARTICLES)


def _entries(problem: Problem) -> int:
    return problem.size * (problem.size + 1) // 2 + problem.objective.limits


def is_movable(problem: Problem, design: Particles) -> bool:
    """Say whether moving this support by Newton's method is likely to beat adding points."""
    count = len(design.points)
    work = (design.points.numel() + count) ** 2 * problem.width
    most = TUNING.moving_under_cases if problem.objective.has_unlisted_cases else TUNING.moving
    return count <= most and work <= TUNING.move_work


def suits_newton(problem: Problem, count: int) -> bool:
    """Say whether Newton's method weighs `count` points sooner than a first-order method."""
    return count <= TUNING.first_order_above or (
        pencil_of(problem) is not None
        and operations(count, problem.responses, problem.size) <= TUNING.newton_operations
    )
