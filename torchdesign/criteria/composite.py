"""What the criteria for unknown parameters have in common."""

from typing import Any

from ..errors import InputError
from .base import Classical, Criterion
from .names import as_criterion
from .objectives.protocol import Objective
from .objectives.whitening import Basis


class Composite(Classical):
    """A criterion made of others, which binds to a model on a space and not to one basis."""

    def make_objective(self, basis: Basis) -> Objective:
        raise InputError(f"{type(self).__name__} cannot stand inside Bayesian or Maximin")


def inner_criterion(criterion: Any, wrapper: str) -> Criterion:
    """Return the criterion that `wrapper` applies at each parameter value."""
    inner = as_criterion(criterion)
    if isinstance(inner, Composite):
        raise InputError(
            f"{type(inner).__name__} cannot stand inside {wrapper}. Wrap the plain criteria, and "
            "combine the results with Compound"
        )
    return inner
