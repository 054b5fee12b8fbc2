"""Sheets with blocks reach known values, and obey their layout in every kind of space."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import torchdesign as td
from tests.blocks import oracle
from tests.blocks.oracle import cube, information, is_held, log_det, quadratic, two_levels
from tests.support import Diamond

OVEN = td.Box({"oven": (150, 250), "time": (10, 60)})
EMAX = td.Nonlinear("e0 + emax*d/(ed50 + d)", {"e0": 0, "emax": 1, "ed50": 25})
DOSE = td.Box({"d": (0, 150)})


def emax_rows(d, ed50=25):
    d = np.asarray(d, float)
    return np.column_stack([d**0, d / (ed50 + d), -d / (ed50 + d) ** 2])


@pytest.mark.long
@pytest.mark.parametrize(
    ("names", "plots", "runs", "best"),
    [(("w", "s"), 4, 20, 0.7174444444), (("w", "a", "b", "c", "d"), 6, 30, 0.739394998)],
)
def test_i_optimal_split_plots_reach_the_best_known_values(names, plots, runs, best):
    blocks = td.Blocks(plots, hold="w")
    result = td.optimal_design("quadratic", cube(*names), "I", runs=runs, blocks=blocks)
    frame = result.to_frame()
    matrix = information(quadratic(frame[list(names)]), frame, block=1)
    variance = np.trace(np.linalg.solve(matrix, oracle.cube_moments(len(names))))
    assert variance <= best * 1.001 and is_held(frame, "block", "w")
    assert result.value == pytest.approx(runs * variance)


def test_a_split_plot_leaves_the_grid():
    """Goos and Vandebroek (2003) have 9 plots of 3. The value is that after leaving 3 levels."""
    space, blocks = cube("w", "a", "b"), td.Blocks(9, hold="w")
    frame = td.optimal_design("quadratic", space, runs=27, blocks=blocks).to_frame()
    matrix = information(quadratic(frame[["w", "a", "b"]]), frame, block=1)
    assert np.linalg.det(matrix) ** 0.1 >= 7.966413631 * (1 - 1e-5)


def test_a_split_split_plot_reaches_the_best_known_determinant():
    space = two_levels("w1", "w2", "s", "t1", "t2", "t3")
    blocks = [td.Blocks(8, hold=["w1", "w2"], name="whole"), td.Blocks(16, hold="s", name="sub")]
    frame = td.optimal_design("interaction", space, runs=32, blocks=blocks).to_frame()
    matrix = information(oracle.interactions(frame[list(space.names)]), frame, whole=1, sub=1)
    assert np.linalg.det(matrix) >= 4.801323179e26 * 0.999
    assert is_held(frame, "whole", "w1", "w2") and is_held(frame, "sub", "s", "whole")


@pytest.mark.long
def test_seven_factors_in_four_fixed_blocks_reach_the_best_known_value():
    space, blocks = two_levels(*"abcdefg"), td.Blocks(4, ratio=math.inf)
    result = td.optimal_design("interaction", space, runs=32, blocks=blocks)
    frame = result.to_frame()
    value = log_det(oracle.interactions(frame[list("abcdefg")])[:, 1:], frame, block=math.inf)
    assert math.exp(value / 28) >= 0.8169862597 * 0.999 and result.value == pytest.approx(value)
    assert "the intercept is absorbed" in str(result)


@pytest.mark.parametrize(("treatments", "size", "criterion"), [(13, 4, "D"), (7, 3, "I")])
def test_a_balanced_incomplete_block_design_is_found_and_certified(treatments, size, criterion):
    space, blocks = td.Levels({"t": range(treatments)}), td.Blocks(treatments, ratio=math.inf)
    result = td.optimal_design("C(t)", space, criterion, runs=treatments * size, blocks=blocks)
    counts = pd.crosstab(*(result.to_frame()[name] for name in ("t", "block"))).to_numpy()
    assert (counts @ counts.T == 1 + (size - 1) * np.eye(treatments)).all()
    assert result.status is td.Status.CONVERGED and result.efficiency_bound > 1 - 1e-6


def test_rows_and_columns_make_a_latin_square():
    rows = td.Blocks(labels=np.repeat(list("abcd"), 4), ratio=math.inf, name="row")
    columns = td.Blocks(labels=[1, 2, 3, 4] * 4, ratio=math.inf, name="column")
    result = td.optimal_design("t", td.Levels({"t": list("ABCD")}), blocks=[rows, columns])
    frame = result.to_frame()
    assert all((pd.crosstab(frame.t, frame[name]) == 1).all().all() for name in ("row", "column"))
    assert result.efficiency_bound > 1 - 1e-6


def test_a_strip_plot_is_the_best_of_all():
    rows, columns = np.repeat(range(3), 4), np.tile(range(4), 3)
    blocks = [
        td.Blocks(labels=rows, hold="a", ratio=2, name="row"),
        td.Blocks(labels=columns, hold="b", ratio=0.5, name="column"),
    ]
    result = td.optimal_design("a*b", two_levels("a", "b"), blocks=blocks)
    frame = result.to_frame()
    sheets = (
        np.column_stack([np.take(s[:3], rows), np.take(s[3:], columns)])
        for s in itertools.product([-1, 1], repeat=7)
    )
    best = max(log_det(oracle.interactions(x), frame, row=2, column=0.5) for x in sheets)
    assert result.value == pytest.approx(best) and 0 < result.efficiency_bound < 1
    assert is_held(frame, "row", "a") and is_held(frame, "column", "b")
    assert "as if there were no" in str(result)


def test_harvilles_units_get_their_best_treatments():
    u = np.array([0.46, 0.54, 0.58, 0.6, 0.73, 0.77, 0.82, 0.84, 0.89, 0.95])
    result = td.optimal_design("C(t) + u + u^2", td.Levels({"t": range(5)}), covariates={"u": u})

    def value(t):
        rows = np.column_stack([np.eye(5)[t], u, u**2])
        return np.linalg.slogdet(rows.T @ rows / 10)[1]

    frame = result.to_frame()
    assert frame.u.tolist() == u.tolist()
    assert value(frame.t.astype(int)) == pytest.approx(value([0, 1, 2, 3, 4] * 2))


def test_a_factorial_is_ordered_free_of_a_quadratic_trend():
    aim, hours = td.DsOptimality(list("abcd")), {"t": range(16)}
    result = td.optimal_design(
        "a + b + c + d + t + t^2", two_levels(*"abcd"), aim, covariates=hours
    )
    frame = result.to_frame()
    assert not (frame[list("abcd")].T @ np.vander(frame.t, 3)).to_numpy().any()


def test_a_constraint_can_tie_a_factor_to_a_covariate():
    space = td.Box({"dose": (0, 10), "mass": (40, 100)}).where("dose <= 0.1*mass")
    masses = {"mass": [45, 50, 60, 70, 80, 95]}
    frame = td.optimal_design("dose + mass", space, covariates=masses).to_frame()
    assert frame.mass.tolist() == masses["mass"]
    assert (np.isclose(frame.dose, 0, atol=1e-6) | np.isclose(frame.dose, 0.1 * frame.mass)).all()


TABLE = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (60, 1)), columns=["x2"])
SPACES = {
    "cut": cube("x1", "x2").where("x1 + 2*x2 <= 1"),
    "disc": td.Ball(2),
    "own": Diamond(),
    "table": td.Candidates(TABLE.assign(x1=[-1, 0, 0.5, 1] * 15)[["x1", "x2"]]),
    "levels": td.Levels({"x1": [-1, 0, 1], "x2": np.linspace(-1, 1, 21)}).where("x1*x2 < 0.55"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SPACES)
def test_held_factors_stay_held_where_the_space_ties_them_to_free_ones(name):
    space, blocks = SPACES[name], td.Blocks(4, hold="x1")
    result = td.optimal_design("x1*x2", space, runs=8, blocks=blocks)
    frame = result.to_frame()
    assert space.contains(result.design.points).all() and is_held(frame, "block", "x1")

    # With two runs in a plot, each takes an end of its section. So only the plots are sought.
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 41), np.linspace(-1, 1, 201))))
    grid = space.listed_points().numpy() if space.size else grid[space.contains(grid).numpy()]
    ends = pd.DataFrame(grid).groupby(0)[1].agg(["min", "max"])
    plots = [oracle.interactions(np.array([[w, a], [w, b]])) for w, (a, b) in ends.iterrows()]
    each = np.array([rows.T @ np.linalg.inv(np.eye(2) + 1) @ rows / 8 for rows in plots])
    choices = np.array(list(itertools.combinations_with_replacement(range(len(each)), 4)))
    best = np.linalg.slogdet(each[choices].sum(1))[1].max()
    assert best - 1e-6 <= result.value <= best + 0.1


def test_a_mixture_in_fixed_blocks_loses_one_component_and_keeps_its_steps():
    blocks = td.Blocks(3, ratio=math.inf)
    result = td.optimal_design("scheffe_quadratic", td.Simplex(3), runs=9, blocks=blocks, snap=0.1)
    frame = result.to_frame()
    x = frame[["x1", "x2", "x3"]].to_numpy()
    assert np.allclose(x.sum(1), 1) and np.allclose(x, x.round(1), atol=1e-12)
    rows = np.delete(oracle.interactions(x), [0, 1], 1)
    assert result.value == pytest.approx(log_det(rows, frame, block=math.inf))
    assert "x1 is absorbed" in str(result)


@pytest.mark.parametrize("ratio", [0.5, math.inf])
def test_a_nonlinear_model_matches_an_independent_optimiser(ratio):
    result = td.optimal_design(EMAX, DOSE, runs=6, blocks=td.Blocks(3, ratio=ratio))
    frame, kept = result.to_frame(), slice(ratio == math.inf, None)
    weights = oracle.precision(frame, block=ratio) / 6

    def loss(d):
        rows = emax_rows(d)[:, kept]
        return -np.linalg.slogdet(rows.T @ weights @ rows)[1]

    rival = scipy.optimize.differential_evolution(loss, [(0, 150)] * 6, seed=0, tol=1e-4)
    assert result.value == pytest.approx(-loss(frame.d)) and result.value >= -rival.fun - 1e-6


def test_a_prior_is_averaged_inside_the_blocks():
    draws, blocks = (
        pd.DataFrame({"e0": [1, 2, 3], "ed50": [5, 25, 80]}),
        td.Blocks(4, ratio=math.inf),
    )
    result = td.optimal_design(EMAX, DOSE, td.Bayesian("D", draws), runs=8, blocks=blocks)
    frame = result.to_frame()
    values = [log_det(emax_rows(frame.d, e)[:, 1:], frame, block=math.inf) for e in draws.ed50]
    assert result.value == pytest.approx(np.mean(values)) and result.efficiency_bound > 0.97


@pytest.mark.long
@pytest.mark.parametrize(
    ("criterion", "formula"),
    [
        ("A", lambda inverse: np.trace(inverse)),
        ("E", lambda inverse: 1 / np.linalg.eigvalsh(inverse)[-1]),
        (td.DsOptimality(["s", "s^2"]), lambda v: -np.linalg.slogdet(v[2:5:2, 2:5:2])[1]),
    ],
)
def test_other_criteria_have_their_values_with_unequal_blocks_and_a_prior(criterion, formula):
    blocks = td.Blocks([2, 3, 3, 4], hold="w", ratio=3)
    options = {"blocks": blocks, "prior_precision": 0.5}
    result = td.optimal_design("quadratic", cube("w", "s"), criterion, **options)
    frame = result.to_frame()
    matrix = information(quadratic(frame[["w", "s"]]), frame, block=3) + np.diag([0] + [0.5] * 5)
    assert result.value == pytest.approx(formula(np.linalg.inv(matrix / 12)))
    assert frame.groupby("block").size().tolist() == [2, 3, 3, 4]
    assert 0.8 < result.efficiency_bound <= 1


def test_existing_runs_keep_their_blocks_and_an_old_block_can_go_on():
    old = pd.DataFrame(
        {"day": ["Mon", "Mon", "Tue"], "oven": [160, 160, 240], "time": [10, 60, 10]}
    )
    days = td.Blocks(labels=["Tue", "Wed", "Wed", "Thu", "Thu"], hold="oven", name="day")
    result = td.optimal_design("oven*time + oven^2", OVEN, blocks=days, existing=old, snap=5)
    frame = result.to_frame()
    assert frame.stage.tolist() == ["existing"] * 3 + ["new"] * 5 and result.design.runs == 5
    assert frame[:3].oven.tolist() == [160, 160, 240] and is_held(frame, "day", "oven")
    rows = np.delete(quadratic(frame[["oven", "time"]]), 4, 1)
    assert result.value == pytest.approx(log_det(rows, frame, day=1), abs=1e-5)


def test_existing_runs_without_a_column_are_blocked_by_their_held_factors():
    old, blocks = [[150, 10], [250, 60], [150, 60]], td.Blocks(2, hold="oven")
    result = td.optimal_design("linear", OVEN, runs=4, blocks=blocks, existing=old)
    assert result.to_frame().block.tolist() == [1, 2, 1, 3, 3, 4, 4]
    assert "one block for each setting of oven" in str(result)


@pytest.mark.long
def test_restarts_in_other_processes_give_the_serial_sheet():
    options = {"runs": 8, "blocks": td.Blocks(4, hold="oven"), "restarts": 2}
    serial, parallel = (td.optimal_design("linear", OVEN, n_jobs=n, **options) for n in (1, 2))
    assert serial.to_frame().equals(parallel.to_frame())


def test_no_time_still_gives_a_sheet_that_obeys_the_layout():
    with pytest.warns(td.DesignWarning, match="time ran out"):
        options = {"blocks": td.Blocks(6, hold="oven"), "snap": 5, "time_limit": 0}
        result = td.optimal_design("quadratic", OVEN, runs=18, **options)
    frame = result.to_frame()
    assert is_held(frame, "block", "oven") and (frame[["oven", "time"]] % 5 == 0).all().all()


def test_the_best_sheet_need_not_lie_over_the_best_on_the_grid():
    known = [(0, 1), (1, -0.2), (-1, -1), (-1, 1), (0.2, -1), (1, 1), (-1, 1), (-1, 0)]
    known += [(1, -1), (-1, -1), (1, 1), (-0.1, 0.1)]
    result = td.optimal_design(
        "quadratic", cube("a", "b"), "I", blocks=td.Blocks([4] * 3, ratio=math.inf)
    )
    moments = oracle.cube_moments(2)
    matrix = information(quadratic(known)[:, 1:], result.to_frame(), block=math.inf) / 12
    centred = (moments - np.outer(moments[0], moments[0]))[1:, 1:]
    assert result.value <= np.trace(np.linalg.solve(matrix, centred))


@pytest.mark.parametrize("seed", [0, 1])
def test_runs_and_equal_blocks_come_sorted(seed):
    blocks = td.Blocks([2, 3, 2], ratio=math.inf)
    sheet = td.optimal_design("x", td.Levels({"x": [-1, 1]}), blocks=blocks, seed=seed).to_frame()
    assert sheet.block.tolist() == [1, 1, 2, 2, 2, 3, 3]
    assert sheet.x.tolist() in ([-1, 1, -1, -1, 1, -1, 1], [-1, 1, -1, 1, 1, -1, 1])
    plots = td.Blocks(4, hold="oven")
    sheet = td.optimal_design("oven + time", OVEN, runs=8, blocks=plots, seed=seed).to_frame()
    assert sheet.oven.tolist() == [150] * 4 + [250] * 4 and sheet.time.tolist() == [10, 60] * 4
