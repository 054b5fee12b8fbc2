"""Vectors of parameters that differ from the guessed ones."""

from collections.abc import Sequence

from torch import Tensor

from ..errors import InputError
from .base import Model


def parameter_columns(model: Model, names: Sequence[str], what: str) -> list[int]:
    """Return the positions of `names` among the model's guessed parameters."""
    if model.nominal is None:
        raise InputError(
            f"{what} needs a model with guessed parameters (Nonlinear, GLM or ODE); the designs "
            "for this model do not depend on its parameters"
        )
    return model.parameter_positions(names)


def scenarios(model: Model, columns: Sequence[int], nodes: Tensor) -> Tensor:
    """Return (k, m) parameter vectors: `nodes` in the given columns, and nominal elsewhere."""
    assert model.nominal is not None
    values = model.nominal.to(nodes).repeat(len(nodes), 1)
    values[:, list(columns)] = nodes
    return values
