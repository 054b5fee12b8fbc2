"""The bound on whole blocks, against cvxpy over a list of every block."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import torchdesign as td
from tests.blocks import oracle

LEVELS = [-1.0, 0.0, 1.0]
SPACE = td.Levels({"w": LEVELS, "s": LEVELS})
AIMS = {
    "D": (cp.log_det, lambda value, best: math.exp((value - best) / 6)),
    "A": (lambda m: -cp.matrix_frac(np.eye(6), m), lambda value, best: -best / value),
    "E": (cp.lambda_min, lambda value, best: value / best),
}


def best_weights(kinds, aim):
    """`kinds` pairs a number of units with the matrices that each may add."""
    matrix, rules = 0, []
    for count, each in kinds:
        weights = cp.Variable(len(each), nonneg=True)
        rules.append(cp.sum(weights) == count)
        matrix += cp.reshape(
            np.reshape(each, (len(each), -1)).T @ weights, each[0].shape, order="C"
        )
    return cp.Problem(cp.Maximize(aim((matrix + matrix.T) / 2)), rules).solve(solver="CLARABEL")


def plots(size, ratio, runs):
    inverse, found = np.linalg.inv(np.eye(size) + ratio), []
    for w, inside in itertools.product(
        LEVELS, itertools.combinations_with_replacement(LEVELS, size)
    ):
        rows = oracle.quadratic([[w, s] for s in inside])
        found.append(rows.T @ inverse @ rows / runs)
    return found


def is_tight(bound, true):
    """The bound never overstates, and knows the loss to a few percent of itself."""
    return true**1.03 - 1e-5 <= bound <= true + 1e-6


@pytest.mark.long
@pytest.mark.parametrize("criterion", AIMS)
@pytest.mark.parametrize(("sizes", "ratio"), [([3, 3, 3, 3], 1), ([2, 2, 2, 5], 4)])
def test_the_bound_is_the_efficiency_against_the_best_weights_on_plots(criterion, sizes, ratio):
    aim, efficiency = AIMS[criterion]
    best = best_weights([(sizes.count(k), plots(k, ratio, sum(sizes))) for k in set(sizes)], aim)
    blocks = td.Blocks(sizes, hold="w", ratio=ratio)
    result = td.optimal_design("quadratic", SPACE, criterion, blocks=blocks)
    assert is_tight(result.efficiency_bound, efficiency(result.value, best))

    poor = result.to_frame().assign(s=([-1, 0, 1, 1] * 3)[: sum(sizes)])
    report = td.evaluate(poor, "quadratic", SPACE, criterion, blocks=blocks)
    assert is_tight(report.efficiency_bound, efficiency(report.value, best))
    assert report.proved_bound == 0 and report.bound_method == "searched"


def test_covariates_are_compared_with_the_best_weights_on_each_unit():
    ages = [20.0, 20.0, 35.0, 50.0, 55.0, 80.0, 90.0]
    result = td.optimal_design("quadratic", td.Levels({"x": LEVELS}), covariates={"age": ages})
    rows = [oracle.quadratic([[x, age / 50] for x in LEVELS]) for age in ages]
    best = best_weights([(1, [np.outer(r, r) / 7 for r in own]) for own in rows], cp.log_det)
    frame = result.to_frame()
    value = oracle.log_det(oracle.quadratic(frame / [1, 50]), frame)
    assert is_tight(result.efficiency_bound, math.exp((value - best) / 6))
    assert "each unit" in str(result)


def test_a_narrow_peak_counts_in_the_bound_of_a_sheet_that_misses_it():
    model = td.Nonlinear(
        "a + b*x + c*(1 + 15*exp(-((x - 0.3)/0.002)^2))*x^2", dict.fromkeys("abc", 1)
    )
    space, blocks = td.Box({"x": (-1, 1)}), td.Blocks(3, ratio=math.inf)
    best = td.optimal_design(model, space, runs=6, blocks=blocks)
    report = td.evaluate(pd.DataFrame({"x": [-1, 0, 0, 1, 1, -1]}), model, space, blocks=blocks)
    assert np.abs(best.to_frame().x - 0.3).min() < 0.002
    assert report.efficiency_bound <= math.exp((report.value - best.value) / 2) + 1e-6


def test_a_sheet_that_breaks_a_hold_is_told_so():
    frame = pd.DataFrame({"block": [1, 1, 2, 2], "w": [-1, 1, -1, 1], "s": [-1, 1, 1, -1]})
    report = td.evaluate(frame, "linear", SPACE, blocks=td.Blocks(hold="w"))
    assert "changes w inside some blocks" in report.explanation
