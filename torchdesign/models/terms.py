"""Linear models whose entries are products of powers, level indicators and expressions."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError, listing
from ..expressions.algebra import call, fold, over, subtract, times
from ..expressions.expression import Expression
from ..expressions.factors import Factors
from ..expressions.operations import Node
from ..runtime.tensors import CPU, as_tensor, identity
from ..spaces.base import Space
from .base import Coding, Factored, Model, Units, check_points
from .bsplines import BSplines

# Enough draws to meet every combination of levels that has a term, and the share of its size by
# which a sum of terms may miss another through rounding.
_DRAWS_PER_TERM, _SAME_SPAN = 32, 1e-9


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
    _picks: Tensor
    _centre: Tensor | None
    _scale: Tensor | None

    def __init__(self, factors: Factors, terms: Sequence[Term]) -> None:
        super().__init__()
        self.factors, self._terms = factors, list(terms)
        self._others = list(dict.fromkeys(other for term in terms for other in term.others))
        self.categorical_columns = {o.column for o in self._others if isinstance(o, Indicator)}
        # Every entry is a product of `depth` picks from: 1, the factors, the others. Picking by
        # matrix product is several times faster in the backward pass, and copying rows without one.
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
        self.register_buffer("_picks", padded.T.contiguous(), persistent=False)
        self.register_buffer("_centre", None)
        self.register_buffer("_scale", None)

    def forward(self, points: Tensor) -> Tensor:
        return self._products(self._atoms(check_points(points, self.factors)))

    def _atoms(self, points: Tensor) -> Tensor:
        """Return the factors in this model's units, followed by the other parts of its terms."""
        atoms = points
        if self._centre is not None and self._scale is not None:
            atoms = (points - self._centre.to(points)) / self._scale.to(points)
        if self._others:
            atoms = torch.cat([atoms, torch.stack(list(self._other_atoms(points)), 1)], 1)
        return atoms

    def _products(self, atoms: Tensor) -> Tensor:
        if atoms.requires_grad:
            atoms = torch.nn.functional.pad(atoms, (1, 0), value=1.0)
            return functools.reduce(Tensor.mul_, [atoms @ own for own in self._selectors.to(atoms)])
        rows = torch.nn.functional.pad(atoms.T, (0, 0, 1, 0), value=1.0)
        picked = [rows.index_select(0, own) for own in self._picks.to(atoms.device)]
        return functools.reduce(Tensor.mul_, picked).T

    def factored(self, values: Tensor | None) -> Factored | None:
        linked = [self._columns_of(other) for other in self._others]
        # A constant part goes with the first factor.
        owners = [*range(len(self.factors.names)), *(min(own, default=0) for own in linked)]

        def parts(points: Tensor, columns: Tensor) -> Tensor:
            return self._products(self._atoms(points).where(columns[owners], 1.0))

        return Factored(parts, linked, identity(len(self._terms), self._selectors))

    def _columns_of(self, part: Indicator | Expression | SplineColumn) -> set[int]:
        if isinstance(part, Expression):
            return {self.factors.index(name) for name in part.names}
        return {part.column if isinstance(part, Indicator) else part.basis.column}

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
        units = Units([], space.scale.tolist())
        for column, middle in enumerate(((space.low + space.high) / 2).tolist()):
            units.centre.append(middle if self._may_shift(column, units) else 0.0)
        return self.in_units(units)

    def _may_shift(self, column: int, units: Units) -> bool:
        """Say whether the terms still span the same model if a factor has another origin."""
        shifted = [c for c, centre in enumerate(units.centre) if centre] + [column]
        lower = {
            Term(powers, term.others)
            for term in self._terms
            if term.powers[column]
            for powers in _lower_powers(term, shifted)
        }
        return all(self._as_sum(term, units) for term in lower - {*self._terms})

    def _as_sum(self, term: Term, units: Units) -> dict[int, float]:
        """Return the multiples of this model's terms that add up to another `term`, if any do.

        The indicators of all levels of a factor add up to 1, and a mixture to its total.
        """
        if units.sample is None:
            return {}

        def split(whole: Term) -> tuple[tuple[int, ...], Term]:
            own = tuple(p if c in units.mixture else 0 for c, p in enumerate(whole.powers))
            return tuple(map(operator.sub, whole.powers, own)), Term(own, whole.others)

        shared, wanted = split(term)
        cores = {i: split(own)[1] for i, own in enumerate(self._terms) if split(own)[0] == shared}
        if not cores:
            return {}
        columns = Terms(self.factors, [*cores.values(), wanted])(units.sample)
        known, target = columns[:, :-1], columns[:, -1:]
        fit = torch.linalg.lstsq(known, target, driver="gelsd")
        is_exact = (known @ fit.solution - target).norm() < _SAME_SPAN * target.norm()
        if fit.rank < len(cores) or not is_exact:
            return {}
        return dict(zip(cores, fit.solution[:, 0].tolist(), strict=True))

    def coded_units(self, space: Space) -> Units | None:
        """Map ranges to [-1, 1]. A factor that cannot be centred is scaled to a size of 1."""
        mixture = space.mixture_columns()
        has_sums = bool(mixture or self.categorical_columns)
        sample = space.sample(_DRAWS_PER_TERM * len(self._terms)) if has_sums else None
        units = Units([], [], sample, mixture)
        for column, (low, high) in enumerate(
            zip(space.low.tolist(), space.high.tolist(), strict=True)
        ):
            if column in mixture or space.names[column] in space.factors.labels or low == high:
                centre, scale = 0.0, 1.0
            elif self._may_shift(column, units):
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
        twin._centre, twin._scale = (
            as_tensor(part, "the units").to(self.device) for part in units[:2]
        )
        return twin

    def with_terms(self, terms: Sequence[Term]) -> "Terms":
        """Return a model of other terms, with the factors in the same units."""
        other = Terms(self.factors, terms).to(self.device)
        other._centre, other._scale = self._centre, self._scale
        return other

    def in_units(self, units: Units) -> Coding:
        position = {term: index for index, term in enumerate(self._terms)}
        centre, scale = units.centre, units.scale
        if len(position) < len(self._terms) or (not any(centre) and set(scale) == {1.0}):
            return Coding(self)
        matrix = [[0.0] * len(position) for _ in position]
        for term, index in position.items():
            for powers in _lower_powers(term, [c for c, own in enumerate(centre) if own]):
                lower = Term(powers, term.others)
                parts = {position[lower]: 1.0} if lower in position else self._as_sum(lower, units)
                factor = math.prod(
                    math.comb(p, q) * (-c / h) ** (p - q) / h**q
                    for p, q, c, h in zip(term.powers, powers, centre, scale, strict=True)
                )
                for row, multiple in parts.items():
                    matrix[row][index] += factor * multiple
        change = as_tensor(matrix, "the powers of the ranges").to(self.device)
        return Coding(self.rescaled(units), change, float(change.diagonal().log().sum()))


def _lower_powers(term: Term, shifted: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Return the powers that a term expands into, if some factors are `shifted`."""
    spans = [range(0 if c in shifted else p, p + 1) for c, p in enumerate(term.powers)]
    return itertools.product(*spans)
