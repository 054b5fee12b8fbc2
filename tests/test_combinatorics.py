"""Each construction has the property that defines it."""

import itertools

import numpy as np
import pytest

from torchdesign.solvers.sheets.combinatorics.fields import field
from torchdesign.solvers.sheets.combinatorics.fractions import regular_fractions
from torchdesign.solvers.sheets.combinatorics.hadamard import conference, hadamard
from torchdesign.solvers.sheets.combinatorics.orthogonal_arrays import orthogonal_array


def has_strength(array, levels, strength):
    for columns in itertools.combinations(range(len(levels)), strength):
        sizes = [levels[column] for column in columns]
        cells = np.ravel_multi_index(array[:, columns].T, sizes)
        if np.ptp(np.bincount(cells, minlength=np.prod(sizes))):
            return False
    return True


@pytest.mark.parametrize("order", [2, 3, 4, 8, 9, 25, 27, 49])
def test_fields_obey_their_laws(order):
    plus, times = field(order)
    a, b, c = np.indices((order,) * 3)
    assert (times[a, plus[b, c]] == plus[times[a, b], times[a, c]]).all()
    assert (np.sort(times[1:]) == np.arange(order)).all()


def test_hadamard_and_conference_matrices():
    for order in range(4, 92, 4):
        assert (hadamard(order).T @ hadamard(order) == order * np.eye(order)).all()
    for order in (4, 6, 8, 10, 12, 14, 16, 18, 20, 24, 26, 40):
        assert (conference(order).T @ conference(order) == (order - 1) * np.eye(order)).all()
    assert hadamard(10) is None and conference(22) is None


@pytest.mark.parametrize(
    ("runs", "levels"),
    [
        (9, [3] * 4),
        (16, [4] * 5),
        (16, [4] * 2 + [2] * 9),
        (16, [8] + [2] * 8),
        (18, [2] + [3] * 7),
        (18, [3] * 6 + [6]),
        (24, [4] + [2] * 20),
        (25, [5] * 6),
        (27, [3] * 13),
        (32, [2] + [4] * 9),
        (36, [2] * 11 + [3] * 12),
        (36, [3] * 13 + [2] * 3),
        (36, [6] * 3),
        (50, [2] + [5] * 11),
        (54, [2] + [3] * 25),
        (64, [4] * 21),
        (400, [5] * 8),
    ],
)
def test_the_catalogue_of_orthogonal_arrays(runs, levels):
    array, missed = orthogonal_array(levels, runs, np.random.default_rng(runs))
    assert missed == 0 and array.shape == (runs, len(levels)) and has_strength(array, levels, 2)


def test_an_array_that_cannot_exist_is_not_claimed():
    array, missed = orthogonal_array([6] * 4, 36, np.random.default_rng(0))
    assert missed == 1 and not has_strength(array, [6] * 4, 2)


@pytest.mark.parametrize(
    ("order", "basic", "factors"), [(2, 4, 5), (2, 5, 6), (2, 6, 8), (2, 7, 11), (3, 4, 5)]
)
def test_the_largest_fractions_of_resolution_five(order, basic, factors):
    pairs = {frozenset(pair) for pair in itertools.combinations(range(factors), 2)}
    arrays = regular_fractions(order, basic, factors, pairs, np.random.default_rng(0))
    assert any(has_strength(array, [order] * factors, 4) for array in arrays)
