"""B-spline terms of a formula, written as in patsy and R."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, unknown_name
from ..expressions.algebra import add, exactly, subtract, times, where
from ..expressions.names import split_outside_brackets
from ..expressions.operations import Node
from ..expressions.patsy import column_code
from ..expressions.spelling import as_float
from ..runtime.tensors import as_count, as_flag, as_number, as_tensor
from ..spaces.base import Space

# Higher degrees and more columns than any fit has use for.
_MAX_DEGREE, _MAX_COLUMNS = 9, 200
_OPTIONS = ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound")


class BSplines:
    """The basis `bs(x, df, knots, degree=3, include_intercept=False, lower_bound, upper_bound)`.

    The bounds default to the factor's range. `df` columns get evenly spaced knots, as a design has
    no data yet from which to take quantiles. Beyond the bounds the end pieces go on.
    """

    def __init__(self, piece: str, space: Space) -> None:
        from scipy.interpolate import BSpline

        self.name, options = _read(piece, space)
        self.column = space.factors.index(self.name)
        self.degree = as_count(options.get("degree", 3), "a spline's degree", 1, _MAX_DEGREE)
        self.is_whole = as_flag(options.get("include_intercept", False), "include_intercept")
        low = as_number(options.get("lower_bound", space.low[self.column]), "lower_bound")
        high = as_number(options.get("upper_bound", space.high[self.column]), "upper_bound")
        least = self.degree + self.is_whole
        count = as_count(options.get("df", least), f"df in {piece}", least, _MAX_COLUMNS)
        even = np.linspace(low, high, count - least + 2)[1:-1]
        knots = sorted(as_tensor(options.get("knots", even), "the knots").flatten().tolist())
        self.knots, self.bounds, self.size = knots, (low, high), len(knots) + least
        if not low < min(knots, default=high) or not max(knots, default=low) < high:
            raise InputError(f"the knots of {piece} must lie between {low:g} and {high:g}")
        if "df" in options and self.size != count:
            raise InputError(f"{piece} has knots for df={self.size}")
        ends = [[end] * (self.degree + 1) for end in (low, high)]
        basis = BSpline(
            [*ends[0], *knots, *ends[1]], np.eye(len(knots) + self.degree + 1), self.degree
        )
        # Each piece is its Taylor polynomial at its left end.
        self._starts = np.unique([low, *knots])
        terms = [
            basis(self._starts, order) / math.factorial(order) for order in range(self.degree + 1)
        ]
        self._taylor = np.stack(terms)[..., not self.is_whole :]

    def __call__(self, points: Tensor) -> Tensor:
        """Return the (n, size) columns."""
        x = points[:, self.column]
        starts, taylor = (torch.from_numpy(a).to(points) for a in (self._starts, self._taylor))
        piece = torch.bucketize(x.detach().contiguous(), starts[1:], right=True)
        values, offset = taylor[-1, piece], (x - starts[piece])[:, None]
        for order in reversed(range(self.degree)):
            values = taylor[order, piece] + offset * values
        return values

    def tree(self, position: int) -> Node:
        """Return one column as a tree."""
        tree: Node = 0.0
        for piece, start in enumerate(self._starts.tolist()):
            value: Node = 0.0
            for coefficient in self._taylor[::-1, piece, position].tolist():
                value = add(coefficient, times(subtract(self.name, start), value))
            tree = where(exactly("GtE", self.name, start), value, tree) if piece else value
        return tree

    def to_patsy(self) -> str:
        """Return the call that gives patsy these columns, whatever its data."""
        return (
            f"bs({column_code(self.name)}, knots={self.knots}, degree={self.degree}, "
            + "include_intercept=True, " * self.is_whole
            + "lower_bound={!r}, upper_bound={!r})".format(*self.bounds)
        )


def is_spline(piece: str) -> bool:
    """Say whether a piece of a formula is a call of `bs`."""
    return piece.startswith("bs(")


def _read(piece: str, space: Space) -> tuple[str, dict[str, Any]]:
    name, *arguments = split_outside_brackets(piece[3:-1], ",")
    name, options = name.strip("`"), {}
    if not piece.endswith(")") or name not in space.names or name in space.factors.labels:
        raise InputError(
            f"in {piece}, bs takes a numeric factor and then its options, as in bs(x, df=4)"
        )
    for position, argument in enumerate(arguments):
        key, _, text = argument.rpartition("=")
        key = key or _OPTIONS[min(position, len(_OPTIONS) - 1)]
        if key not in _OPTIONS:
            raise InputError(unknown_name(key, _OPTIONS, "option of bs"))
        items = [item for item in text.removeprefix("c").strip("()[]").split(",") if item]
        values = [{"True": 1.0, "False": 0.0}.get(item.title(), as_float(item)) for item in items]
        if None in values or (key != "knots" and len(values) != 1):
            raise InputError(
                f"in {piece}, {key} must be given as {'numbers' if key == 'knots' else 'a number'}"
            )
        options[key] = values if key == "knots" else values[0]
    return name, options
