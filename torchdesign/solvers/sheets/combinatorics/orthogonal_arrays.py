"""Arrays in which any two columns hold every pair of levels equally often.

Adding each element of a field to a difference scheme gives such an array, with one more column that
numbers the scheme's rows. Any column of s levels can then be replaced by an array of s runs, or
collapsed to a divisor of s. The arrays over fields, L18, L36 and L50 all arise in this way.
"""

from collections.abc import Sequence

import numpy as np

from .difference_schemes import difference_scheme
from .fields import field, prime_of
from .hadamard import hadamard

#: The numbers of levels that are still wanted, largest first.
Demand = tuple[int, ...]
#: Columns, each with its number of levels.
Columns = list[tuple[int, np.ndarray]]
# After so many part problems, each further one is given a single column.
_MAX_PARTS = 600


def orthogonal_array(
    levels: Sequence[int], runs: int, generator: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return a (runs, d) array, and how many of its columns could not be made orthogonal.

    Those are as even as can be, in random order. Chance also picks among the columns on offer.
    """
    demand = tuple(sorted((count for count in levels if count > 1), reverse=True))
    found = _Packer().packed(runs, demand)
    if generator.random() < 0.5 and not _without(demand, found):
        # Spare columns give a choice, and choices differ in their aliasing.
        wider = _Packer().packed(runs, demand + demand[-1:] * len(demand))
        found = found if _without(demand, wider) else wider
    waiting = [found[index] for index in generator.permutation(len(found))]
    columns, missed = [], 0
    for count in levels:
        place = next((i for i, (own, _) in enumerate(waiting) if own == count), None)
        missed += place is None and count > 1
        column = generator.permutation(runs) % count if place is None else waiting.pop(place)[1]
        columns.append(generator.permutation(count)[column])
    return _without_copies(np.array(columns).T, levels, generator), missed


def _without_copies(
    array: np.ndarray, levels: Sequence[int], generator: np.random.Generator
) -> np.ndarray:
    """Relabel the levels in each copy of an array that is one smaller array repeated."""
    rows, counts = np.unique(array, axis=0, return_counts=True)
    copies = int(np.gcd.reduce(counts))
    once = rows.repeat(counts // copies, 0)
    shifts = generator.integers(levels, size=(copies, 1, len(levels)))
    return ((once + shifts) % levels).reshape(array.shape)


def _without(demand: Demand, columns: Columns) -> Demand:
    rest = list(demand)
    for count, _ in columns:
        if count in rest:
            rest.remove(count)
    return tuple(rest)


def _freedom(columns: Columns) -> int:
    return sum(count - 1 for count, _ in columns)


class _Packer:
    """Tries every way to split the runs, and remembers the answers for the parts."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, Demand], Columns] = {}

    def packed(self, runs: int, demand: Demand) -> Columns:
        """Return the orthogonal columns that meet most of the `demand`."""
        kinds = sorted({count for count in demand if runs % count == 0}, reverse=True)
        demand = tuple(q for q in kinds for _ in range(min(demand.count(q), (runs - 1) // (q - 1))))
        if demand and (runs, demand) not in self._known:
            best: Columns = [(demand[0], np.arange(runs) % demand[0])]
            orders = [order for order in range(2, runs) if runs % order == 0]
            for order in sorted(orders, key=lambda order: order not in kinds):
                for rows_first in (False, True):
                    if len(best) < len(demand) and len(self._known) < _MAX_PARTS:
                        found = self._developed(runs // order, order, demand, rows_first)
                        best = max(best, found, key=_freedom)
            self._known[runs, demand] = max(best, *_from_signs(runs, demand), key=_freedom)
        return self._known.get((runs, demand), [])

    def _developed(self, rows: int, order: int, demand: Demand, rows_first: bool) -> Columns:
        """Fill the columns of a developed scheme, and that of its rows before or after them."""
        found: Columns = []

        def replace(column: np.ndarray, size: int) -> bool:
            inner = self.packed(size, _without(demand, found))
            found.extend((count, values[column]) for count, values in inner)
            return bool(inner)

        numbers, shifts = np.divmod(np.arange(rows * order), order)
        if rows_first:
            replace(numbers, rows)
        if self.packed(order, _without(demand, found)):
            for column in difference_scheme(rows, order)[numbers].T:
                shifted = field(order).plus[column, shifts] if prime_of(order) else column + shifts
                if not replace(shifted % order, order):
                    break
        if not rows_first:
            replace(numbers, rows)
        return found


def _from_signs(runs: int, demand: Demand) -> list[Columns]:
    """Return the columns of a Hadamard matrix; and of a doubled one, three of which make one."""
    found: list[Columns] = [[]]
    if 2 in demand and (signs := hadamard(runs)) is not None:
        found.append([(2, bits) for bits in (signs.T[1 : 1 + demand.count(2)] < 0) * 1])
    if 4 in demand and runs % 8 == 0 and (half := hadamard(runs // 2)) is not None:
        bits = (np.kron(half, [[1, 1], [1, -1]]).T < 0) * 1
        found.append([(4, 2 * bits[1] + bits[2]), *((2, b) for b in bits[4 : 4 + demand.count(2)])])
    return found
