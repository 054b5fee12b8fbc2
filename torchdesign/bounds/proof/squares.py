"""A bound on a polynomial sensitivity by sums of squares, which a flat ridge does not hinder.

If t - psi = s0 + the sum of s_j c_j, for sums of squares s and constraints c >= 0, then psi <= t.
A semidefinite programme finds them. Whatever its answer leaves of that identity is bounded
afterwards, so the solver need not be trusted.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from ...errors import UntraceableError
from ...expressions.algebra import substituted
from ...expressions.intervals.matrices import Ball, rounding
from ...expressions.operations import Call, Node
from ...runtime import clock
from ...runtime.tensors import EPSILON
from .boxes import Cover
from .vectors import Vectors

#: From the sorted positions of a monomial's variables to its exact coefficient.
Polynomial = dict[tuple[int, ...], Fraction]

# The programme's time grows with the sixth power of the number of monomials.
_MAX_MONOMIALS, _MAX_DEGREE = 70, 8
# Limits whose products are constraints too.
_PAIRED = 6


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = defaultdict(Fraction)
    for (first, x), (second, y) in itertools.product(a.items(), b.items()):
        result[tuple(sorted(first + second))] += x * y
    if _degree(result) > _MAX_DEGREE:
        raise UntraceableError
    return result


def _degree(polynomial: Polynomial) -> int:
    return max((len(monomial) for monomial, value in polynomial.items() if value), default=0)


def _expanded(trees: list[Node], variables: Mapping[str, Polynomial]) -> list[Polynomial]:
    @functools.cache
    def of(node: Node) -> Polynomial:
        match node:
            case float() if math.isfinite(node):
                return {(): Fraction(node)}
            case str() if node in variables:
                return variables[node]
            case Call("Add" | "Sub" as sign, (a, b)):
                first, second = of(a), of(b if sign == "Add" else Call("USub", (b,)))
                return {
                    key: first.get(key, 0) + second.get(key, Fraction()) for key in first | second
                }
            case Call("USub", (a,)):
                return {monomial: -value for monomial, value in of(a).items()}
            case Call("Mult", (a, b)):
                return _product(of(a), of(b))
            case Call("Div", (a, b)) if _degree(of(b)) == 0 and of(b).get(()):
                return _product(of(a), {(): 1 / of(b)[()]})
            case Call("Pow", (a, float() as power)) if power in range(1, _MAX_DEGREE + 1):
                return functools.reduce(_product, [of(a)] * int(power))
        raise UntraceableError

    return [of(tree) for tree in trees]


class SumsOfSquares:
    """The problem in coordinates u that range over [-1, 1], if it is a small polynomial."""

    def __init__(self, vectors: Vectors, cover: Cover) -> None:
        if vectors.trees is None or cover.is_discrete.any():
            raise UntraceableError
        ends = [
            (Fraction(low), Fraction(high)) for low, high in zip(cover.low, cover.high, strict=True)
        ]
        variables: dict[str, Polynomial] = {
            name: {(): (low + high) / 2, (i,): (high - low) / 2}
            for i, (name, (low, high)) in enumerate(zip(cover.names, ends, strict=True))
        }
        variables |= {n: {(): Fraction(v[0])} for n, v in vectors.constants.items() if len(v) == 1}
        *self._entries, limits = (
            _expanded(substituted(trees, cover.region.solved), variables)
            for trees in (*vectors.trees, cover.region.limits)
        )
        self._dim, self._vectors = len(ends), vectors
        self.degree = max(1, *(_degree(entry) for entries in self._entries for entry in entries))
        #: The number of monomials in a square, and whether some limit is curved.
        self.size = math.comb(self._dim + self.degree, self.degree)
        self.is_curved = any(_degree(limit) > 1 for limit in limits)
        if self.size > _MAX_MONOMIALS:
            raise UntraceableError
        sides: list[Polynomial] = [
            {(): Fraction(1), (i, i): Fraction(-1)} for i in range(self._dim)
        ]
        rooms = [
            {key: -value / max(map(abs, limit.values())) for key, value in limit.items()}
            for limit in limits
            if _degree(limit)
        ]
        # Between two limits, the sensitivity often falls as their product does.
        rooms += [_product(a, b) for a, b in itertools.combinations(rooms[:_PAIRED], 2)]
        self._constraints: list[Polynomial] = [
            {(): Fraction(1)},
            *sides,
            *(r for r in rooms if _degree(r) <= 2 * self.degree),
        ]

    def _monomials(self, degree: int) -> list[tuple[int, ...]]:
        choose = itertools.combinations_with_replacement
        return [
            monomial for size in range(degree + 1) for monomial in choose(range(self._dim), size)
        ]

    def _maps(self) -> list[np.ndarray]:
        """Return for each constraint the rows (term, i, j, factor) that a Gram matrix adds to."""
        terms = {monomial: index for index, monomial in enumerate(self._monomials(2 * self.degree))}
        maps = []
        for constraint in self._constraints:
            basis = list(enumerate(self._monomials(self.degree - (_degree(constraint) + 1) // 2)))
            rows = [
                (terms[tuple(sorted(a + b + key))], i, j, float(value))
                for (i, a), (j, b) in itertools.product(basis, basis)
                for key, value in constraint.items()
                if value
            ]
            maps.append(np.array(rows))
        return maps

    def upper(self, roots: list[np.ndarray]) -> float:
        """Return a bound on the sum of |L^T f|^2 over the region, for (k, m, s) `roots` L."""
        monomials, maps, parts = self._monomials(self.degree), self._maps(), []
        for entries, root, basis in zip(self._entries, roots, self._vectors.bases, strict=True):
            table = np.array([[float(entry.get(key, 0)) for key in monomials] for entry in entries])
            ball = Ball.near(table.reshape(basis.responses, basis.size, -1), EPSILON).after(
                root.mT[:, None]
            )
            parts.append(Ball(*(part.reshape(-1, len(monomials)) for part in ball)))
        factor = Ball(*map(np.concatenate, zip(*parts, strict=True)))
        count = len(self._monomials(2 * self.degree))
        total = _coefficients(factor.transposed.times(factor), maps[0], count)
        for gram, rows in zip(_solved(total.middle, maps), maps, strict=True):
            values, frame = np.linalg.eigh(np.nan_to_num(gram))
            half = frame * np.sqrt(values.clip(0))
            more = _coefficients(Ball.near(half.T).after(half), rows, count)
            total = Ball(
                total.middle + more.middle,
                total.radius + more.radius + EPSILON * (total.size + more.size),
            )
        # The sum is psi plus terms that are not negative, and no monomial exceeds 1.
        return float((1 + rounding(count)) * total.size.sum())


def _coefficients(gram: Ball, rows: np.ndarray, count: int) -> Ball:
    term, i, j = rows[:, :3].astype(int).T
    spread = np.abs(rows[:, 3]) * (gram.radius + rounding(len(rows)) * gram.size)[i, j]
    return Ball(
        np.bincount(term, rows[:, 3] * gram.middle[i, j], count), np.bincount(term, spread, count)
    )


def _solved(sensitivity: np.ndarray, maps: list[np.ndarray]) -> list[np.ndarray]:
    """Return Gram matrices that leave the least constant, and no other term, of the sum."""
    import clarabel
    from scipy import sparse

    sizes, blocks = [int(rows[:, 1].max()) + 1 for rows in maps], []
    for rows, size in zip(maps, sizes, strict=True):
        term, (first, last) = rows[:, 0].astype(int), np.sort(rows[:, 1:3].astype(int)).T
        values = rows[:, 3] / np.where(first == last, 1, math.sqrt(2))
        shape = (len(sensitivity), size * (size + 1) // 2)
        blocks.append(sparse.csr_array((values, (term, last * (last + 1) // 2 + first)), shape))
    matrix = sparse.hstack(blocks, format="csr")
    unknowns, settings = matrix.shape[1], clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, max(clock.time_left(), 1e-3)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    answer = clarabel.DefaultSolver(
        sparse.csc_matrix((unknowns, unknowns)),
        matrix[[0]].toarray()[0],
        sparse.csc_matrix(sparse.vstack([matrix[1:], -sparse.identity(unknowns)])),
        np.r_[-sensitivity[1:], np.zeros(unknowns)],
        [clarabel.ZeroConeT(len(sensitivity) - 1), *map(clarabel.PSDTriangleConeT, sizes)],
        settings,
    ).solve()
    grams = [np.zeros((size, size)) for size in sizes]
    for gram, packed in zip(
        grams, np.split(np.array(answer.x), np.cumsum([b.shape[1] for b in blocks])), strict=False
    ):
        gram[np.tril_indices(len(gram))] = packed / math.sqrt(2)
        gram[np.diag_indices(len(gram))] *= math.sqrt(2)
    return grams
