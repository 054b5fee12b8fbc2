"""Run sheets match the textbooks, and no single swap improves one."""

import ast
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import torchdesign as td
from tests.test_combinatorics import has_strength


def lettered(levels):
    return td.Levels({f"f{i}": list("abcdefg"[:count]) for i, count in enumerate(levels)})


def rows_of(result):
    return result.design.points.repeat_interleave(result.design.counts, 0).numpy()


def quadratic(x):
    pairs = itertools.combinations(x.T, 2)
    return np.column_stack([np.ones(len(x)), x, x**2, *(a * b for a, b in pairs)])


@pytest.mark.parametrize("runs", range(4, 52, 4))
def test_saturated_two_level_sheets_are_orthogonal(runs):
    result = td.optimal_design("linear", td.Box([(10, 20)] * (runs - 1)), runs=runs)
    columns = np.c_[np.ones(runs), (rows_of(result) - 15) / 5]
    assert np.array_equal(columns.T @ columns, runs * np.eye(runs))
    assert result.status is td.Status.CONVERGED


@pytest.mark.parametrize(
    ("runs", "levels", "criterion"),
    [(18, [2] + [3] * 7, "D"), (25, [5] * 6, "I"), (36, [2] * 11 + [3] * 12, "D")],
)
def test_text_factors_get_an_orthogonal_array(runs, levels, criterion):
    result = td.optimal_design("linear", lettered(levels), criterion, runs=runs)
    assert has_strength(rows_of(result).astype(int), levels, 2)


@pytest.mark.parametrize(
    ("model", "factors", "runs", "resolution"),
    [("interaction", 8, 64, 5), ("linear", 8, 16, 4), ("linear", 5, 16, 5), ("linear", 12, 24, 4)],
)
def test_the_least_aliased_of_equal_sheets_wins(model, factors, runs, resolution):
    result = td.optimal_design(model, td.Box([(0, 1)] * factors), runs=runs)
    assert has_strength(rows_of(result).astype(int), [2] * factors, resolution - 1)


def test_chosen_interactions_get_columns_of_their_own():
    model = "+".join(f"x{i}" for i in range(1, 10)) + "+ x1:x2 + x1:x3 + x4:x5 + x6:x9 + x2:x7"
    assert td.optimal_design(model, td.Box([(-1, 1)] * 9), runs=16).value == pytest.approx(0)


def test_a_run_added_to_an_array():
    # Ehlich's bound for n = 1 mod 4 runs and m columns is (n - 1)^(m - 1) (n - 1 + m).
    space = td.Levels({f"f{i}": [-1, 1] for i in range(18)})
    value = td.optimal_design("linear", space, runs=21).value
    assert value + 19 * np.log(21) == pytest.approx(18 * np.log(20) + np.log(39))


@pytest.mark.long
@pytest.mark.parametrize("replicates", [True, False])
@pytest.mark.parametrize("criterion", ["D", "A", "E"])
def test_no_swap_with_a_row_of_a_long_table_helps(criterion, replicates):
    table = np.random.default_rng(1).uniform(-1, 1, (4000, 2))
    result = td.optimal_design(
        "quadratic", td.Candidates(table), criterion, runs=30, replicates=replicates
    )
    score = {
        "D": lambda values: np.log(values).mean(-1),
        "A": lambda values: -np.log((1 / values).sum(-1)),
        "E": lambda values: np.log(values[..., 0]),
    }[criterion]
    runs = rows_of(result)
    is_used = (table[:, None] == runs).all(2).any(1)
    own, others = quadratic(runs), quadratic(table if replicates else table[~is_used])
    matrix, added = own.T @ own, others[:, :, None] * others[:, None]
    best = max(score(np.linalg.eigvalsh(matrix - np.outer(f, f) + added)).max() for f in own)
    assert best <= score(np.linalg.eigvalsh(matrix)) + 1e-9
    assert replicates or is_used.sum() == 30


@pytest.mark.long
@pytest.mark.parametrize("replicates", [True, False])
def test_no_change_of_one_level_helps_in_a_space_too_large_to_list(replicates):
    levels = [7, 6, 6, 5, 5, 4, 4, 3]
    runs = rows_of(td.optimal_design("linear", lettered(levels), runs=45, replicates=replicates))

    def log_det(sheet):
        dummies = [sheet[:, [i]] == np.arange(1, count) for i, count in enumerate(levels)]
        columns = np.column_stack([np.ones(45), *dummies])
        return np.linalg.slogdet(columns.T @ columns)[1]

    for run, factor in itertools.product(range(45), range(len(levels))):
        for level in range(levels[factor]):
            changed = runs.copy()
            changed[run, factor] = level
            assert log_det(changed) <= log_det(runs) + 1e-7
    assert replicates or len(np.unique(runs, axis=0)) == 45


SQUARE = td.Box({"x": (0, 1), "y": (0, 1)})


@pytest.mark.long
@pytest.mark.parametrize(
    ("space", "runs", "distance"),
    [
        (SQUARE, 16, 0.3),
        (SQUARE, 25, 0.25),
        (td.Box({"t": (0, 24)}), 13, 2),
        # The best packings of eight and ten points in a square keep 0.5176 and 0.4213.
        (SQUARE, 8, 0.51),
        (SQUARE, 10, 0.41),
        (td.Ball(2), 7, 0.98),
    ],
)
def test_a_feasible_distance_is_not_refused(space, runs, distance):
    result = td.optimal_design("quadratic", space, runs=runs, min_distance=distance)
    assert pdist(rows_of(result)).min() >= distance * (1 - 1e-9)
    assert result.design.runs == runs and space.contains(result.design.points).all()


@pytest.mark.long
def test_a_distance_that_cannot_be_kept_is_refused():
    with pytest.raises(td.InputError, match="no 14 runs"):
        td.optimal_design("t", td.Box({"t": (0, 24)}), runs=14, min_distance=2)


def test_the_advice_names_a_snap_that_does_as_well():
    space = td.Box({"a": (0, 10), "b": (20, 80)})
    free = td.optimal_design("quadratic", space, runs=6)
    steps = ast.literal_eval(free.advice.partition("snap=")[2].rstrip("."))
    snapped = td.optimal_design("quadratic", space, runs=6, snap=steps)
    assert np.exp((snapped.value - free.value) / 6) > 0.999
    assert free.advice in str(free) and not snapped.advice


def test_the_advice_names_levels_only_if_they_do_as_well():
    # The best three points for this model are the ends, and one within 1% of the middle.
    model, line = "x + I(x^2 + x^3/50)", td.Box({"x": (-1, 1)})
    near, far = (
        td.optimal_design(model, line, runs=3),
        td.optimal_design("quadratic", SQUARE, runs=6),
    )
    assert near.advice.endswith("Levels({'x': [-1, 0, 1]}).")
    assert np.exp((np.log(4 / 27) - near.value) / 3) > 0.999
    assert "Levels" not in far.advice and not td.optimal_design("quadratic", SQUARE, runs=9).advice


NAMES = ["Intercept", "x1", "x2", "x1^2", "x2^2", "x1:x2"]
TIED = np.diag([0.0, 0, 0, 2, 2, 1]) + np.diag([0, 0, 0, 1, 0], 1) + np.diag([0, 0, 0, 1, 0], -1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("criterion", "given", "matrix"),
    [
        ("D", 2, np.diag([0, 2, 2, 2, 2, 2])),
        ("A", {"x2:x1": 3, "x1^2": 1, "x2^2": 1}, np.diag([0, 0, 0, 1, 1, 3])),
        ("E", TIED, TIED),
        ("G", pd.DataFrame(TIED, NAMES, NAMES).iloc[::-1, ::-1], TIED),
    ],
)
@pytest.mark.filterwarnings("ignore:.*prior_precision:torchdesign.DesignWarning")
def test_a_prior_precision_adds_to_the_runs_information(criterion, given, matrix):
    space, old = td.Box([(1, 4)] * 2), np.array([[2.0, 2.0]])
    result = td.optimal_design(
        "quadratic", space, criterion, runs=3, existing=old, prior_precision=given
    )
    grid = quadratic(np.array(list(itertools.product(np.linspace(1, 4, 121), repeat=2))))

    def value(new):
        rows = quadratic(np.r_[old, new])
        inverse = np.linalg.inv((rows.T @ rows + matrix) / 4)
        return {
            "D": -np.linalg.slogdet(inverse)[1],
            "A": np.trace(inverse),
            "E": 1 / np.linalg.eigvalsh(inverse)[-1],
            "G": ((grid @ inverse) * grid).sum(1).max(),
        }[criterion]

    assert result.value == pytest.approx(value(rows_of(result)), rel=1e-4)
    corners = itertools.combinations([(1, 1), (1, 4), (4, 1), (4, 4)], 3)
    sign = 1 if criterion in "DE" else -1
    assert all(sign * result.value >= sign * value(np.array(c)) - 1e-7 for c in corners)
    report = td.evaluate(result, "quadratic", space, criterion, prior_precision=given)
    assert report.value == pytest.approx(result.value, rel=1e-7)


def test_a_prior_allows_a_term_that_the_levels_cannot_estimate_and_is_proved():
    # With p on the square alone, det(X'X + P) is n^2 p at the best, whatever the square's column.
    result = td.optimal_design(
        "x + x^2", td.Levels({"x": [-1, 1]}), runs=4, prior_precision={"x^2": 3}
    )
    assert result.value == pytest.approx(np.log(4 * 4 * 3 / 4**3))
    assert 1 - 1e-6 < result.proved_bound <= 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior_precision": 1}, "needs runs"),
        ({"prior_precision": -1, "runs": 4}, "negative"),
        ({"prior_precision": {"z": 1}, "runs": 4}, "z"),
        ({"prior_precision": np.eye(2), "runs": 4}, "3 by 3"),
        ({"prior_precision": np.eye(3) + 2 * np.eye(3)[::-1], "runs": 4}, "semidefinite"),
        ({"prior_precision": {"x": 1}, "runs": 1}, "at least 2 beyond the prior"),
    ],
)
def test_a_bad_prior_precision_is_refused(options, words):
    with pytest.raises(td.DesignError, match=words):
        td.optimal_design("linear", SQUARE, **options)
