"""Linear models whose entries are products of powers, level indicators and expressions."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError, listing
from ..expressions.algebra import call, fold, over, subtract, times
from ..expressions.expression import Expression
from ..expressions.factors import Factors
from ..expressions.operations import Node
from ..runtime.tensors import CPU, as_tensor
from ..spaces.base import Space
from .base import Coding, Model, Units, check_points
from .bsplines import BSplines


class Indicator(NamedTuple):
    """One where the factor in `column` has this `level`, and zero elsewhere; less a `centre`."""

    column: int
    level: float
    centre: float = 0.0


class SplineColumn(NamedTuple):
    """One column of a spline's basis."""

    basis: BSplines
    position: int


class Term(NamedTuple):
    """The product of each factor to its entry of `powers`, and of the `others`."""

    powers: tuple[int, ...]
    others: tuple[Indicator | Expression | SplineColumn, ...] = ()

    def with_power(self, column: int, power: int) -> "Term":
        """Return this term with one power replaced."""
        return Term((*self.powers[:column], power, *self.powers[column + 1 :]), self.others)


class Terms(Model):
    """A regression vector with one entry for each term."""

    _selectors: Tensor
    _centre: Tensor | None
    _scale: Tensor | None

    def __init__(self, factors: Factors, terms: Sequence[Term]) -> None:
        super().__init__()
        self.factors, self._terms = factors, list(terms)
        self._others = list(dict.fromkeys(other for term in terms for other in term.others))
        self.categorical_columns = {o.column for o in self._others if isinstance(o, Indicator)}
        # Every entry is a product of `depth` picks from: 1, the factors, the others. Picking by
        # matrix product is several times faster than indexing, above all in the backward pass.
        dim = len(factors.names)
        picks = [
            [1 + column for column, power in enumerate(term.powers) for _ in range(power)]
            + [1 + dim + self._others.index(other) for other in term.others]
            for term in terms
        ]
        depth = max(1, *map(len, picks))
        padded = torch.tensor([row + [0] * (depth - len(row)) for row in picks], device=CPU)
        selectors = torch.nn.functional.one_hot(padded, 1 + dim + len(self._others))
        self.register_buffer("_selectors", selectors.permute(1, 2, 0).contiguous().double())
        self.register_buffer("_centre", None)
        self.register_buffer("_scale", None)

    def forward(self, points: Tensor) -> Tensor:
        points = check_points(points, self.factors)
        atoms = points
        if self._centre is not None and self._scale is not None:
            atoms = (points - self._centre.to(points)) / self._scale.to(points)
        if self._others:
            atoms = torch.cat([atoms, torch.stack(list(self._other_atoms(points)), 1)], 1)
        atoms = torch.nn.functional.pad(atoms, (1, 0), value=1.0)
        picked = [atoms @ selector for selector in self._selectors.to(points)]
        return functools.reduce(Tensor.mul_, picked)

    def _other_atoms(self, points: Tensor) -> Iterator[Tensor]:
        columns, splines = self.factors.columns(points), {}
        levels = {column: self._levels(points, column) for column in self.categorical_columns}
        for other in self._others:
            if isinstance(other, Indicator):
                yield (levels[other.column] == other.level).to(points.dtype) - other.centre
            elif isinstance(other, SplineColumn):
                if other.basis not in splines:
                    splines[other.basis] = other.basis(points)
                yield splines[other.basis][:, other.position]
            else:
                yield other(columns, points[:, 0])

    def _levels(self, points: Tensor, column: int) -> Tensor:
        """Return a categorical factor's column. Any other value would pass for the baseline."""
        name, values = self.factors.names[column], points[:, column].detach()
        known = self.factors.levels.get(name) or range(len(self.factors.labels[name]))
        if not torch.isin(values, values.new_tensor(known)).all():
            values = Factors((name,), levels={name: tuple(known)}).at_levels(values[:, None])[:, 0]
            strays = values[~torch.isin(values, values.new_tensor(known))]
            if len(strays):
                raise InputError(
                    f"{name} = {float(strays[0]):.15g} is not one of its levels, "
                    f"{listing(f'{level:g}' for level in known)}, and the model takes {name} "
                    "as categorical"
                )
        return values

    def trees(self, space: Space) -> list[list[Node]]:
        names = self.factors.names
        atoms: list[Node] = list(names)
        if self._centre is not None and self._scale is not None:
            triples = zip(names, self._centre.tolist(), self._scale.tolist(), strict=True)
            atoms = [over(subtract(name, centre), scale) for name, centre, scale in triples]

        def other(part: Indicator | Expression | SplineColumn) -> Node:
            if isinstance(part, Indicator):
                indicator = call("Eq", names[part.column], float(part.level))
                return subtract(indicator, part.centre) if part.centre else indicator
            return part.tree if isinstance(part, Expression) else part.basis.tree(part.position)

        def entry(term: Term) -> Node:
            pairs = zip(atoms, term.powers, strict=True)
            powers = [x if p == 1 else call("Pow", x, float(p)) for x, p in pairs if p]
            return fold(times, [1.0, *powers, *map(other, term.others)])

        return [[entry(term) for term in self._terms]]

    def polynomial_degree(self) -> int | None:
        polynomial = all(isinstance(other, Indicator) for other in self._others)
        return max(sum(term.powers) for term in self._terms) if polynomial else None

    def coded_on(self, space: Space) -> Coding:
        """Centre each factor whose lower powers are all present: the span stays the same.

        Raw powers of a range far from zero lose their differences to rounding.
        """
        middles = ((space.low + space.high) / 2).tolist()
        centre = [middle * self._may_shift(column) for column, middle in enumerate(middles)]
        return self.in_units(Units(centre, space.scale.tolist()))

    def _may_shift(self, column: int) -> bool:
        raised = [term for term in self._terms if term.powers[column]]
        return {t.with_power(column, t.powers[column] - 1) for t in raised} <= {*self._terms}

    def coded_units(self, space: Space) -> Units | None:
        """Map ranges to [-1, 1]. A factor that cannot be centred is scaled to a size of 1."""
        units, mixture = Units([], []), space.mixture_columns()
        for column, (low, high) in enumerate(
            zip(space.low.tolist(), space.high.tolist(), strict=True)
        ):
            if column in mixture or space.names[column] in space.factors.labels or low == high:
                centre, scale = 0.0, 1.0
            elif self._may_shift(column):
                centre, scale = (low + high) / 2, (high - low) / 2
            else:
                centre, scale = 0.0, max(-low, high)
            units.centre.append(centre)
            units.scale.append(scale)
        return units

    def interactions(self) -> set[frozenset[int]]:
        found = (
            {column for column, power in enumerate(term.powers) if power}
            | {other.column for other in term.others if isinstance(other, Indicator)}
            for term in self._terms
        )
        return {frozenset(columns) for columns in found if len(columns) > 1}

    def rescaled(self, units: Units) -> "Terms":
        """Return these terms in other units, whether or not they then span the same model."""
        twin = self._copy()
        twin._centre, twin._scale = (as_tensor(part, "the units").to(self.device) for part in units)
        return twin

    def with_terms(self, terms: Sequence[Term]) -> "Terms":
        """Return a model of other terms, with the factors in the same units."""
        other = Terms(self.factors, terms).to(self.device)
        other._centre, other._scale = self._centre, self._scale
        return other

    def in_units(self, units: Units) -> Coding:
        position, (centre, scale) = {term: index for index, term in enumerate(self._terms)}, units
        if len(position) < len(self._terms) or (not any(centre) and set(scale) == {1.0}):
            return Coding(self)
        matrix = [[0.0] * len(position) for _ in position]
        for term, index in position.items():
            spans = [range(0 if c else p, p + 1) for p, c in zip(term.powers, centre, strict=True)]
            for lower in itertools.product(*spans):
                matrix[position[Term(lower, term.others)]][index] = math.prod(
                    math.comb(p, q) * (-c / h) ** (p - q) / h**q
                    for p, q, c, h in zip(term.powers, lower, centre, scale, strict=True)
                )
        change = as_tensor(matrix, "the powers of the ranges").to(self.device)
        return Coding(self.rescaled(units), change, float(change.diagonal().log().sum()))
