"""Criteria by their letters."""

from typing import Any

from ..errors import InputError, unknown_name
from .base import Classical, Criterion
from .determinant import DOptimality
from .prediction import GOptimality, IOptimality
from .spectral import EOptimality
from .variance import AOptimality, MinimaxVariance

_LETTERS = {
    kind.name: kind
    for kind in (DOptimality, AOptimality, EOptimality, MinimaxVariance, IOptimality, GOptimality)
}
_WITH_ARGUMENTS = {"C": "COptimality", "L": "LOptimality", "DS": "DsOptimality"}


def as_criterion(criterion: Any) -> Criterion:
    """Return a `Criterion`, or the one that a letter stands for."""
    if isinstance(criterion, Classical) and {"information", "value"} & vars(criterion).keys():
        raise InputError(
            f"a method is replaced on one {type(criterion).__name__}, whose closed forms would "
            "ignore that: override it in a subclass"
        )
    if isinstance(criterion, Criterion):
        return criterion
    if not isinstance(criterion, str):
        raise InputError(f"expected a criterion such as 'D' or DOptimality(), not {criterion!r}")
    letter = criterion.strip().upper()
    if letter in _WITH_ARGUMENTS:
        raise InputError(f"{criterion!r} needs a target: use {_WITH_ARGUMENTS[letter]}(...)")
    if letter not in _LETTERS:
        raise InputError(unknown_name(criterion, _LETTERS, "criterion"))
    return _LETTERS[letter]()
