"""Blocks that cost, chosen units, capped and proved bounds, and floors on worst cases."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import torchdesign as td
from tests.blocks import oracle

LINE = td.Box({"x": (-1, 1)})
GRID = np.linspace(-1, 1, 11).round(1)
LISTED = td.Levels({"x": GRID.tolist()})


def best_log_det(rows, limits=lambda weights: []):
    weights = cp.Variable(len(rows), nonneg=True)
    aim = cp.Maximize(cp.log_det(rows.T @ cp.diag(weights) @ rows))
    return cp.Problem(aim, [cp.sum(weights) == 1, *limits(weights)]).solve(cp.CLARABEL)


def test_a_budget_buys_whole_blocks_and_pays_for_each():
    # A plate of 4 runs costs 18, so 100 buys five.
    plates = td.Blocks(size=4, cost=10, name="plate")
    space = oracle.two_levels("a", "b")
    frame = td.optimal_design("a + b", space, runs=td.Budget(2, 100), blocks=plates).to_frame()
    assert frame.groupby("plate").size().tolist() == [4] * 5
    assert (frame.groupby("plate")[["a", "b"]].sum() == 0).all().all()


def test_the_fewest_runs_fill_whole_blocks():
    space, plots = oracle.two_levels("a", "b"), td.Blocks(size=2, hold="a")
    result = td.fewest_runs("a + b", space, {"a": 1.5}, blocks=plots)
    fewer = td.optimal_design("a + b", space, runs=result.design.runs - 2, blocks=plots)
    powers = [td.evaluate(r, "a + b", space).coded.power({"a": 1.5}).a for r in (fewer, result)]
    assert powers[0] < 0.8 <= powers[1] and oracle.is_held(result.to_frame(), "block", "a")


def test_the_best_units_are_chosen_and_the_bound_allows_for_the_choice():
    weights = np.random.default_rng(0).normal(size=9).round(2)
    space = oracle.two_levels("arm")
    result = td.optimal_design("arm + kg", space, runs=5, covariates={"kg": weights})
    best = max(
        np.linalg.slogdet(rows.T @ rows / 5)[1]
        for units in itertools.combinations(weights, 5)
        for arms in itertools.product([-1, 1], repeat=5)
        for rows in [np.c_[np.ones(5), arms, units]]
    )
    rows = np.array([[1, arm, kg] for arm in (-1, 1) for kg in weights])
    relaxed = best_log_det(rows, lambda w: [w[:9] + w[9:] <= 1 / 5])
    assert result.value == pytest.approx(best) and result.to_frame().kg.is_unique
    assert 0.995 < result.efficiency_bound / math.exp((best - relaxed) / 3) <= 1 + 1e-6


@pytest.mark.parametrize("limits", [[], [td.Average("x", at_least=0.15)]], ids=["free", "limited"])
def test_without_replicates_the_bound_is_for_capped_weights_and_is_proved(limits):
    options = {"replicates": False, "subject_to": limits}
    result = td.optimal_design("x + x^2", LISTED, runs=7, **options)
    relaxed = best_log_det(
        oracle.quadratic(GRID[:, None]), lambda w: [w <= 1 / 7] + [w @ GRID >= 0.15] * len(limits)
    )
    true = math.exp((result.value - relaxed) / 3)
    for found in (result, td.evaluate(result, "x + x^2", LISTED, **options)):
        assert 0.998 * true < found.proved_bound <= found.efficiency_bound <= true + 1e-6


def test_a_bound_with_limits_is_proved_on_a_finite_space():
    limit = td.Average("x^2", at_most=0.3)
    result = td.optimal_design("x + x^2", LISTED, runs=9, subject_to=limit)
    relaxed = best_log_det(oracle.quadratic(GRID[:, None]), lambda w: [w @ GRID**2 <= 0.3])
    assert result.proved_bound == pytest.approx(math.exp((result.value - relaxed) / 3), abs=1e-5)
    assert "proved to be" in str(result)


def test_a_limit_that_does_not_bind_leaves_a_screening_sheet_orthogonal():
    space = td.Levels({f"x{i}": [-1, 1] for i in range(1, 20)})
    result = td.optimal_design("linear", space, runs=20, subject_to=td.Average("x1", at_most=0.9))
    assert result.value == pytest.approx(0, abs=1e-9)


def test_a_floor_on_the_largest_variance_holds_between_the_listed_points():
    # With weight w at each end of a parabola the largest variance is 1 / w, and the least is 3.
    result = td.optimal_design("x + x^2", LINE, "A", subject_to=td.Efficiency("G", 0.9))
    assert result.design.weights.tolist() == pytest.approx([0.3, 0.4, 0.3], abs=1e-5)
    assert 0.9 - 1e-9 <= result.limits.used.iloc[0] < 0.90001


DOSES = td.Box({"x": (0, 10)})
CURVE = td.Nonlinear("top*x/(half + x)", {"top": 1, "half": 2})


def matrices(design, halves):
    x, half = design.points.numpy().T, np.asarray(halves)[:, None]
    rows = np.stack([x / (half + x), x / (half + x) ** 2], -1)
    return rows.transpose(0, 2, 1) * design.weights.numpy() @ rows


@pytest.mark.parametrize("runs", [None, pytest.param(9, marks=pytest.mark.long)])
def test_a_floor_on_a_worst_case_holds_for_all_parameters(runs):
    floor = td.Efficiency(td.Maximin("D", {"half": (0.3, 6)}, standardized=True), 0.95)
    result = td.optimal_design(CURVE, DOSES, "A", runs=runs, subject_to=floor)
    best, halves = td.optimal_design(CURVE, DOSES, floor.criterion), np.linspace(0.3, 6, 300)
    # Each value's own optimum has half its runs at 10, and half at 10 half / (2 half + 10).
    local = [matrices(td.Design([10 * h / (2 * h + 10), 10]), [h])[0] for h in halves]
    worst = np.sqrt(np.linalg.det(matrices(result.design, halves)) / np.linalg.det(local)).min()
    assert 0.95 - 1e-6 < worst / best.value < 0.96


@pytest.mark.parametrize(
    ("criterion", "halves", "summary"),
    [
        (td.Bayesian("G", pd.DataFrame({"half": [0.5, 2, 6]})), [0.5, 2, 6], np.mean),
        (td.Maximin("G", {"half": (1, 6)}), np.linspace(1, 6, 101), np.max),
    ],
    ids=["prior", "worst case"],
)
def test_the_largest_variance_is_taken_for_each_value_of_the_parameters(criterion, halves, summary):
    def value(design):
        x, half = np.linspace(0, 10, 4001), np.asarray(halves)[:, None]
        rows = np.stack([x / (half + x), x / (half + x) ** 2], -1)
        return summary((rows @ np.linalg.inv(matrices(design, halves)) * rows).sum(2).max(1))

    result = td.optimal_design(CURVE, DOSES, criterion)
    rivals = [td.Design([x, 10], [w, 1 - w]) for x in (1, 1.25, 1.5) for w in (0.5, 0.55, 0.6)]
    assert result.value == pytest.approx(value(result.design), rel=1e-5)
    assert result.value < min(map(value, rivals))


def test_a_glm_in_random_blocks_says_that_its_information_is_approximate():
    result = td.optimal_design(td.GLM("x", [0, 1]), LISTED, runs=4, blocks=td.Blocks(2))
    assert "marginal quasi-likelihood" in str(result)


@pytest.mark.parametrize("total", [61, 100, 143])
@pytest.mark.parametrize("seed", range(2))
def test_what_is_left_of_a_budget_is_used_by_trading_several_runs(total, seed):
    budget, space = td.Budget("2 + 5*x", total), td.Levels({"x": [0, 1]})
    counts = td.optimal_design("x", space, runs=budget, seed=seed).design.counts
    assert counts.prod() == max((total - 7 * dear) // 2 * dear for dear in range(total // 7))


ARMS = td.Box({"t": (1, 2)}) * td.Levels({"arm": ["A", "B"]})
HALVES = {"arm": ["A", "B"], "runs": [4, 4]}


@pytest.mark.parametrize("ratio", [1, math.inf])
def test_groups_are_spread_over_the_blocks(ratio):
    result = td.optimal_design("arm", ARMS, groups=HALVES, blocks=td.Blocks(2, ratio=ratio))
    frame = result.to_frame()
    assert frame.value_counts(["block", "arm"]).tolist() == [2] * 4 and frame.t.nunique() == 1
    assert result.limits.empty


@pytest.mark.parametrize("hours", [8, 11])
def test_groups_are_balanced_against_a_covariate(hours):
    options = {"groups": HALVES, "covariates": {"hour": range(hours)}}
    frame = td.optimal_design("arm + hour", ARMS, **options).to_frame()
    assert frame.groupby("arm").hour.agg(["size", "sum"]).nunique().tolist() == [1, 1]


def test_blocks_can_hold_the_factor_of_the_groups():
    result = td.optimal_design("arm", ARMS, groups=HALVES, blocks=td.Blocks(4, hold="arm"))
    frame = result.to_frame()
    assert oracle.is_held(frame, "block", "arm") and frame.arm.value_counts().tolist() == [4, 4]
    with pytest.raises(td.InputError, match="as Levels"):
        td.optimal_design("t", ARMS, groups={"t": [1, 2]}, runs=4, blocks=td.Blocks(2))


@pytest.mark.parametrize("size", [3, 4, 5, 7])
def test_a_sheet_that_fixed_blocks_absorb_whole_is_singular(size):
    frame = pd.DataFrame({"arm": ["A"] * size + ["B"] * size, "t": 1})
    report = td.evaluate(frame, "arm", ARMS, blocks=td.Blocks(2, ratio=math.inf))
    assert report.value == -math.inf and report.standard_errors.iloc[0] == math.inf


@pytest.mark.parametrize("old", [None, {"x": [0, 10], "block": [1, 1]}])
def test_the_blocks_that_a_budget_buys_are_numbered_without_gaps(old):
    blocks, budget = td.Blocks(size=2, cost=1), td.Budget("1 + x", 60)
    result = td.optimal_design(
        "x", td.Box({"x": (0, 10)}), runs=budget, blocks=blocks, existing=old
    )
    labels = result.to_frame().block.tolist()
    assert labels == [1 + run // 2 for run in range(len(labels))]


def test_a_limit_for_each_block_goes_through_a_covariate():
    space, days = td.Box({"x": (0, 10)}), td.Blocks(2)
    with pytest.raises(td.DesignError, match="as a covariate too"):
        td.optimal_design(
            "x", space, runs=4, blocks=days, subject_to=td.Total("x", at_most=7, by="block")
        )
    limit, given = td.Total("x", at_most=7, by="day"), {"day": list("aabb")}
    result = td.optimal_design("x", space, runs=4, blocks=days, covariates=given, subject_to=limit)
    assert sorted(result.to_frame().x) == pytest.approx([0, 0, 7, 7], abs=1e-5)


@pytest.mark.long
def test_a_start_has_all_its_runs_where_the_weights_have_hundreds_of_points():
    space, limit = td.Levels(dict.fromkeys("abcdefgh", (-1, 0, 1))), td.Average("a", at_most=-0.4)
    result = td.optimal_design("quadratic", space, runs=50, subject_to=limit)
    assert result.design.runs == 50 and result.to_frame().a.mean() <= -0.4 + 1e-12
