"""Why a solve ended."""

import enum

from ..runtime import clock


class Status(enum.Enum):
    """Each member's value says what happened, and what to try next.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}))
    >>> result.status is td.Status.CONVERGED
    True
    """

    CONVERGED = "The efficiency bound meets the tolerance."
    FINISHED = "The search ran to its end."
    STATIONARY = "No small move of the particles helps; the bound says how good the design is."
    STEP_LIMIT = "The steps ran out while the design was still changing: allow more steps."
    TIME_LIMIT = "The time ran out, and this is the best design so far: raise time_limit."
    INTERRUPTED = "The solve was interrupted, and this is the best design so far."
    STALLED = (
        "The solve stopped short of the tolerance: try another seed, centre and scale the factors, "
        "or loosen the tolerance."
    )


def cut_off_status() -> Status | None:
    """Return the status of a solve that the clock has stopped, and `None` for any other."""
    timer = clock.current()
    return (
        Status.INTERRUPTED if timer.interrupted else Status.TIME_LIMIT if timer.timed_out else None
    )
