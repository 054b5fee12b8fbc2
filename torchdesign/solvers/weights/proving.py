"""Proving an optimum's bound, and solving again wherever the proof finds a higher peak."""

from dataclasses import replace

import numpy as np

from ...bounds.solution import Solution
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from .optimum import solve
from .tuning import TUNING, Goal

# A proof may give away this share of what the solve has left of its tolerance, and at least this.
_SLACK_SHARE, _LEAST_SLACK = 0.5, 1e-10


def with_proof(
    solution: Solution,
    goal: Goal,
    prove: bool | None,
    generator: np.random.Generator,
    listener: Listener = ignore,
    *,
    tidy: bool = True,
) -> Solution:
    """Return the solution with a proof: at any cost if `prove`, and where cheap if it is `None`."""
    if prove is False or solution.certificate.proof is not None:
        return solution
    for left in reversed(range(TUNING.refutations)):
        spare = goal.fine - (1 - solution.efficiency_bound)
        slack = max(_SLACK_SHARE * (spare if spare > 0 else goal.fine), _LEAST_SLACK)
        missed = solution.problem.missed[:0]
        with clock.aside(), clock.interruptible():
            certificate, missed = solution.certificate.proved(bool(prove), slack)
            solution = replace(solution, certificate=certificate)
        if len(missed) == 0 or left == 0 or clock.should_stop():
            break
        again = solve(
            solution.problem.with_missed(missed),
            goal,
            generator,
            listener,
            start=solution.design,
            tidy=tidy,
        )
        if again.is_cut_short:
            # An unfinished search knows less than the proof that went before it.
            better = max(solution, again, key=lambda found: found.level)
            return replace(better, certificate=solution.certificate.tested_at(better.design.points))
        solution = again
    return solution
