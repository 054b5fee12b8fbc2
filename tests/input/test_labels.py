"""Whatever has labels is matched by them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchdesign as td
from tests.support import DOSE, EMAX, LINE, tensor

DRUGS = td.Box({"dose": (0, 10)}) * td.Levels({"drug": ["old", "new"]})
OVEN = td.Box({"heat": (20, 80), "time": (5, 15)})
RUNS = {"time": [5.0, 5, 15, 15], "heat": [20.0, 80, 20, 80]}
TABLES = [dict, pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table]
TABLES += [lambda c: pd.DataFrame(c).to_records(index=False)]
TABLES += [lambda c: pd.DataFrame(c).to_dict("records")]
NAMED = [dict, pd.Series, lambda d: pd.DataFrame([d]), lambda d: pl.DataFrame([d])]
NAMED += [lambda d: pd.DataFrame({"term": list(d), "estimate": list(d.values())})]


@pytest.mark.parametrize("make", NAMED)
def test_coefficients_and_parameters(make):
    glm = td.GLM(td.Formula("dose + drug", DRUGS), make({"drug[T.new]": 3, "dose": 2, "const": 1}))
    assert glm.nominal.tolist() == [1, 2, 3]
    curve = td.Nonlinear(lambda x, a, b: a * x + b**2, make({"b": 3.0, "a": 1.0}), LINE)
    slopes = dict(zip(curve.parameter_names, curve(tensor([[0.5]]))[0].tolist(), strict=True))
    assert slopes == {"a": 0.5, "b": 6}


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ({"Intercept": 1, "dose": 2}, r"none for drug\[T.new\]"),
        ({"Intercept": 1, "doze": 2, "drug[T.new]": 3}, "Did you mean 'dose'"),
        ({"Intercept": 1, "dose": 2, "drug[T.old]": 3}, "another baseline"),
    ],
)
def test_labels_that_do_not_match_are_refused(named, words):
    with pytest.raises(td.ModelError, match=words):
        td.GLM(td.Formula("dose + drug", DRUGS), pd.Series(named))


@pytest.mark.parametrize("make", TABLES)
def test_tables(make):
    """A 2 x 2 factorial estimates a slope with an error of one over the factor's range."""
    errors = td.evaluate(make(RUNS), "heat + time", OVEN).standard_errors
    assert errors[["heat", "time"]].tolist() == pytest.approx([1 / 60, 1 / 10])
    assert td.Candidates(make(RUNS)).names == ("time", "heat")
    matrix = td.information_matrix(td.Formula("0 + heat", OVEN), make(RUNS))
    assert matrix.item() == pytest.approx((20**2 + 80**2) / 2)


def test_a_frame_is_read_in_order_for_a_model_without_names():
    matrix = td.information_matrix(td.Formula("0 + x1", td.Box([(0, 99)] * 2)), pd.DataFrame(RUNS))
    assert matrix.item() == pytest.approx((5**2 + 15**2) / 2)


@pytest.mark.parametrize("make", [dict, pd.Series])
def test_targets_and_effects(make):
    """On [-1, 1], the best variance of a quadratic's slope is 1, and that of its bend 4."""
    target = td.COptimality(make({"x^2": 1, "x": 0, "Intercept": 0}))
    assert td.optimal_design("x + x^2", LINE, target).value == pytest.approx(4, rel=1e-5)
    report = td.evaluate(pd.DataFrame(RUNS), "heat + time", OVEN)
    power = report.power(make({"time": 0, "heat": 9}))
    assert power.to_dict() == pytest.approx({"time": 0.05, "heat": 1}, abs=1e-4)


def test_a_matrix_of_weights():
    names = ["x^2", "Intercept", "x"]
    weights = pd.DataFrame(np.diag([1.0, 0, 0]), names, names).iloc[::-1]
    result = td.optimal_design("x + x^2", LINE, td.LOptimality(weights))
    assert result.value == pytest.approx(4, rel=1e-5)


def test_ranges():
    frame = pd.DataFrame({"high": [15, 80], "low": [5, 20]}, ["time", "heat"])
    for ranges in (frame, frame.T, frame.reset_index(), pd.DataFrame(RUNS).iloc[[0, 3]]):
        box = td.Box(ranges)
        assert (box.names, box.low.tolist(), box.high.tolist()) == (
            ("time", "heat"),
            [5, 20],
            [15, 80],
        )


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_draws(make):
    """With one value of ED50, the middle dose is ED50 * top / (2 ED50 + top)."""
    prior = td.Bayesian("D", make({"ed50": [50.0, 50.0], "emax": [1.0, 2.0]}))
    points = td.optimal_design(EMAX, DOSE, prior).design.points
    assert points[1].item() == pytest.approx(30, abs=1e-3)


def test_a_list_that_could_be_in_the_order_of_r_warns_and_shows_each_term():
    space = td.Box(dict.fromkeys("abc", (-1, 1)))
    formula = td.Formula("(a + b + c)^2", space)
    with pytest.warns(td.DesignWarning, match=f"{formula.parameter_names[3]} = 4,"):
        td.GLM(formula, [1, 2, 3, 4, 5, 6, 7])
    td.GLM(formula, [1] + [0] * 6)
    td.GLM(td.Formula("a + b + a:b + c", space), torch.arange(5))


def test_points_given_to_a_space_or_a_model():
    for points in (pd.DataFrame({"time": [20], "heat": [50]}), [[50, 20]], np.array([[50, 20]])):
        assert OVEN.project(points).tolist() == [[50, 15]] and not OVEN.contains(points)
        assert td.Formula("time + heat", OVEN)(points).tolist() == [[1, 20, 50]]
    with pytest.raises(td.InputError, match="a column for each of heat and time"):
        OVEN.contains([50])


def test_a_column_of_counts_is_not_ignored_in_silence():
    with pytest.warns(td.DesignWarning, match="'Runs' is ignored"):
        td.Design.from_frame({**RUNS, "Runs": [3, 1, 1, 3]}, OVEN)
    assert td.Design.from_frame({**RUNS, "Runs": [2, 1, 4, 3]}, OVEN).runs == 4
