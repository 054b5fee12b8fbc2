"""Regular fractions: each factor is a linear function of k basic ones, over a field."""

import itertools
from collections.abc import Collection, Iterator

import numpy as np

from .fields import field

# Words up to this length are counted. Avoiding them all gives resolution VII.
_LONGEST = 6
# Tries with ties broken by chance, beyond those that take the first of equals.
_RANDOM_TRIES = 4


def regular_fractions(
    order: int,
    basic: int,
    factors: int,
    interactions: Collection[frozenset[int]],
    generator: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield (order^basic, factors) arrays that keep the `interactions` apart if they can.

    Factors are added one by one, each where it makes the fewest short words. That can block a later
    factor, so the longest word that counts varies, and so does the pool of columns.
    """
    numbers, places = field(order), order ** np.arange(basic)
    vectors = np.arange(order**basic)[:, None] // places % order
    # Columns whose entries do not cancel make no word of odd length: a foldover.
    odd = vectors.sum(1) % order == 1 if order == 2 else vectors[:, -1] == 1
    tries = [(length, None, False) for length in range(_LONGEST, 2, -1)]
    pools = [(_LONGEST, odd, False), (_LONGEST, odd, True)]
    for length, pool, by_chance in [*tries, *pools, *[(4, None, True)] * _RANDOM_TRIES]:
        ties = generator.permutation(len(vectors)) if by_chance else np.arange(len(vectors))
        chosen = _greedy(order, vectors, factors, interactions, length, pool, ties)
        array = np.zeros((len(vectors), factors), int)
        for digit in range(basic):
            products = numbers.times[vectors[:, digit, None], vectors[chosen, digit]]
            array = numbers.plus[array, products]
        yield array


def _greedy(
    order: int,
    vectors: np.ndarray,
    factors: int,
    interactions: Collection[frozenset[int]],
    longest: int,
    pool: np.ndarray | None,
    ties: np.ndarray,
) -> list[int]:
    """Return the number of each factor's vector."""
    numbers, places = field(order), order ** np.arange(vectors.shape[1])
    # Row j counts the ways to reach each vector by combining j factors.
    sums = np.zeros((longest, len(vectors)))
    sums[0, 0] = 1
    effects, chosen = sums[0].copy(), [0] * factors
    shifts: dict[int, np.ndarray] = {}

    def spread(counts: np.ndarray, factor: int) -> np.ndarray:
        return counts[..., shifts[factor]].sum(-2)

    busy = [sum(factor in term for term in interactions) for factor in range(factors)]
    for factor in sorted(range(factors), key=lambda f: -busy[f]):
        others = {term - {factor} for term in interactions if factor in term}
        partners = sums[0].copy()
        for rest in (rest for rest in others if rest and rest <= shifts.keys()):
            *_, last = itertools.accumulate(rest, spread, initial=sums[0])
            partners += last
        clashes = np.zeros(len(vectors))
        for partner in np.flatnonzero(partners):
            clashes += effects[numbers.plus[vectors, vectors[partner]] @ places]
        barred = np.zeros(len(vectors)) if pool is None else ~pool
        best = chosen[factor] = int(np.lexsort([ties, *sums[::-1], clashes, barred])[0])
        multiples = numbers.times[1:, vectors[best]]
        shifts[factor] = numbers.plus[vectors, multiples[:, None]] @ places
        sums[1:] += spread(sums[:-1], factor)
        effects += spread(partners, factor)
    return chosen
