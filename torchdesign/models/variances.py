"""The variances of a population: between subjects, and of each sample."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from ..errors import ModelError
from ..expressions.names import in_order
from ..runtime.tensors import as_number, as_tensor
from ..tables.labelled import as_labelled, as_labelled_matrix, is_table
from .base import Model


class Covariance(NamedTuple):
    """An entry of Omega, for the parameters at two positions."""

    name: str
    value: float
    first: int
    second: int


class Residual(NamedTuple):
    """A variance of the samples of one `response`, or of all if that is `None`."""

    name: str
    value: float
    is_proportional: bool
    response: int | None


def read_between(between: Any, model: Model) -> list[Covariance]:
    """Return the variances in the order given, and then the covariances. Zeros are left out."""
    if is_table(between) and not isinstance(between, Mapping) and as_labelled(between) is None:
        between = _from_matrix(between)
    named = {} if between is None else as_labelled(between)
    if named is None:
        raise ModelError("between must map parameters to their variances, as in {'cl': 0.07}")
    found: dict[frozenset[int], Covariance] = {}
    for key, given in named.items():
        labels = key if isinstance(key, tuple) and len(key) == 2 else (key, key)
        first, second = (model.parameter_positions([label])[0] for label in labels)
        names = dict.fromkeys(model.parameter_names[position] for position in (first, second))
        value = as_number(given, f"the variance of {' and '.join(names)}")
        if frozenset((first, second)) in found:
            raise ModelError(f"between gives the entry of {' and '.join(names)} twice")
        if value < 0 and first == second:
            raise ModelError(f"between holds variances, so that of {key} cannot be {value:g}")
        found[frozenset((first, second))] = Covariance(
            "_".join(["omega", *names]), value, first, second
        )
    entries = sorted((c for c in found.values() if c.value), key=lambda c: c.first != c.second)
    size = len(model.parameter_names)
    matrix = as_tensor([[0.0] * size] * size, "between")
    for entry in entries:
        matrix[entry.first, entry.second] = matrix[entry.second, entry.first] = entry.value
    deviations = matrix.diagonal().sqrt().clamp_min(1e-100)
    if torch.linalg.eigvalsh(matrix / deviations / deviations[:, None])[0] < -1e-12:
        raise ModelError(
            "between is no covariance matrix: a pair's entry is its covariance, and not its "
            "correlation, and both of the pair need a variance"
        )
    return entries


def _from_matrix(table: Any) -> dict[Any, float]:
    labels, matrix = as_labelled_matrix(table, "between")
    if labels is None or matrix.shape != (len(labels),) * 2 or not torch.allclose(matrix, matrix.T):
        raise ModelError("a table for between must be symmetric, with the parameters as its labels")
    pairs = itertools.combinations_with_replacement(range(len(labels)), 2)
    return {(labels[i], labels[j]): float(matrix[i, j]) for i, j in pairs}


def read_residuals(proportional: Any, additive: Any, responses: Sequence[str]) -> list[Residual]:
    """Return the variances that are not zero. A list or a mapping has one for each response."""
    found = []
    for kind, given in (("proportional", proportional), ("additive", additive)):
        if (named := as_labelled(given)) is not None:
            given = in_order(named, responses, "response", default=0.0)
        values = as_tensor(given, kind).flatten().tolist()
        if len(values) not in (1, len(responses)) or min(values) < 0:
            raise ModelError(
                f"{kind} is a variance: one number that is not negative, or one for each of the "
                f"{len(responses)} responses"
            )
        places = (
            [(kind, None)]
            if len(values) == 1
            else [(f"{kind}_{n}", i) for i, n in enumerate(responses)]
        )
        pairs = zip(places, values, strict=True)
        found += [Residual(n, value, kind == "proportional", i) for (n, i), value in pairs if value]
    for index, name in enumerate(responses):
        if not any(residual.response in (None, index) for residual in found):
            raise ModelError(
                f"the samples{f' of {name}' * (len(responses) > 1)} have no error: give additive "
                "or proportional, as a variance"
            )
    return found
