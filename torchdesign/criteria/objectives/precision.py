"""What is known of the parameters before any run: a precision, which adds to the information."""

from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...expressions.names import positions_of
from ...models.base import Model
from ...runtime.tensors import as_number, as_tensor
from ...tables.labelled import as_labelled, as_labelled_matrix, is_table

# An eigenvalue or an asymmetry this small, in a matrix scaled to a unit diagonal, is rounding.
_ROUNDING = 1e-10


def precision_root(given: Any, runs: int, model: Model, names: tuple[str, ...]) -> Tensor:
    """Return (j, m) rows R, where R^T R is the user's `prior_precision` over the `runs`."""
    matrix = _matrix(given, model, names)
    if (matrix.diagonal() < 0).any():
        raise InputError("prior_precision must not be negative")
    sizes = matrix.diagonal().sqrt()
    scales = torch.where(sizes > 0, sizes, 1.0)
    unit = matrix / scales / scales[:, None]
    values, vectors = torch.linalg.eigh(unit)
    if (unit - unit.T).abs().max() > 1e3 * _ROUNDING or values[0] < -_ROUNDING:
        raise InputError("prior_precision must be a symmetric, positive semidefinite matrix")
    return ((vectors * values.clamp_min(0).sqrt()).T * sizes)[values > _ROUNDING] / runs**0.5


def _matrix(given: Any, model: Model, names: tuple[str, ...]) -> Tensor:
    def positions(labels: Any) -> list[int]:
        return positions_of(labels, names, "parameter", model.parameter_aliases())

    size, what = len(names), "prior_precision"
    matrix = as_tensor([[0.0] * size] * size, what)
    if (named := as_labelled(given)) is not None:
        seen: set[int] = set()
        for label, value in named.items():
            own = model.whole_term(label) or positions([label])
            if seen & set(own):
                raise InputError(f"{what} is given twice for {label!r}")
            seen |= set(own)
            matrix[own, own] = as_number(value, f"the {what} of {label}")
        return matrix
    labels, values = as_labelled_matrix(given, what)
    if values.ndim == 0:
        wanted = values.new_tensor([name != "Intercept" for name in names])
        return wanted.diag() * as_number(given, what)
    places = list(range(size)) if labels is None else positions(labels)
    values = values.diag() if values.ndim == 1 and not is_table(given) else values
    if values.shape != (len(places),) * 2:
        raise InputError(
            f"{what} must be a number, a mapping by name, or a {size} by {size} matrix, but has "
            f"shape {tuple(values.shape)}"
        )
    matrix[[[place] for place in places], places] = values.to(matrix)
    return matrix
