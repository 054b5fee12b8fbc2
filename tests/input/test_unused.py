"""Every argument, and every column that looks meant, is used, refused or named in a warning."""

import io
import itertools
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from scipy import stats

import torchdesign as td

from ..support import LINE

PLANE = td.Box({"x": (0, 100), "z": (0, 100)})


@pytest.mark.parametrize("header", ["subjects", "Patients", "n", "n_runs", "count", "No. reps"])
def test_a_column_of_counts_is_named(header):
    with pytest.warns(td.DesignWarning, match=f"{header!r} is ignored"):
        td.Design.from_frame(pd.DataFrame({"x": [-1, 0, 1], header: [20, 10, 20]}), LINE)


def test_a_response_called_count_is_not_doubted_where_rows_repeat():
    sheet = pd.DataFrame({"x": [-1, -1, 1, 1], "count": [3, 5, 9, 12]})
    assert td.Design.from_frame(sheet, LINE).runs == 4


def test_a_response_called_weight_is_a_measurement():
    old = pd.DataFrame({"x": [-1, 1, 1], "Weight": [249.1, 251.3, np.nan]})
    with pytest.warns(td.DesignWarning, match="'Weight' as a measurement"):
        assert td.optimal_design("x", LINE, runs=1, existing=old).to_frame().x.sum() == 0
    assert td.Design.from_frame(old.assign(Weight=np.nan), LINE).runs == 3
    with pytest.raises(td.InputError, match="sums to 100"):
        td.Design.from_frame(old.assign(Weight=[50, 25, 25]), LINE)


def test_noise_does_not_scale_a_population():
    schedule = td.Schedule(td.Levels({"t": [0.5, 4, 24]}), 3)
    curve = td.Nonlinear("100/v*exp(-cl/v*t)", {"cl": 3, "v": 30})
    model = td.Population(curve, schedule, {"cl": 0.09}, proportional=0.02, additive=0.001)
    sheet = pd.DataFrame({"t_1": [0.5], "t_2": [4], "t_3": [24], "subjects": [30]})
    with pytest.warns(td.DesignWarning, match="noise=0.2 is ignored"):
        report = td.evaluate(sheet, model, schedule, noise=0.2)
    # Subjects who were measured without error would leave this much.
    assert report.relative_standard_errors["cl"] >= 100 * np.sqrt(0.09 / 30)


def test_noise_of_a_count_is_named_as_a_dispersion():
    model = td.GLM("x", {"Intercept": 0, "x": 0}, family="poisson")
    with pytest.warns(td.DesignWarning, match="dispersion"):
        assert td.evaluate([-1, 1] * 2, model, LINE, noise=2).standard_errors.x == pytest.approx(1)


def workbook(rows, result=None, recalculates=True):
    """Return an xlsx file whose formulas have the saved `result`."""
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = recalculates
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            if result is not None:
                text = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{result}</v>", text)
            target.writestr(name, text)
    changed.seek(0)
    return changed


def test_a_formula_with_no_result_is_refused_where_it_is_needed():
    rows = [["x", "z"], [10, 5], ["=A2*2", "=B2*4"], [100, 100]]
    for result in (None, 0):
        with pytest.raises(td.InputError, match=r"column 'x', row 3: .* without its result"):
            td.Design.from_frame(workbook(rows, result), PLANE)
    assert td.Design.from_frame(workbook(rows, 20), PLANE).points[1].tolist() == [20, 20]
    assert td.Design.from_frame(workbook(rows, 0, False), PLANE).points[1].tolist() == [0, 0]
    spare = [["x", "z", "y"], [10, 5, "=A2+B2"], [None, None, "=A3+B3"]]
    assert td.Design.from_frame(workbook(spare), PLANE).runs == 1


def test_options_that_do_nothing_are_named(tmp_path):
    design = td.Design([-1, 1], space=LINE)
    design.save(path := tmp_path / "runs.csv")
    with pytest.warns(td.DesignWarning, match="sheet='Runs' is ignored"):
        td.Design.from_frame(td.File(path, sheet="Runs"), LINE)
    with pytest.warns(td.DesignWarning, match="seed is ignored"):
        design.to_frame(seed=3)
    with pytest.warns(td.DesignWarning, match="restarts is ignored"):
        td.optimal_design("x", LINE, restarts=5)


@pytest.mark.parametrize("round_off", [np.float32, lambda blends: blends.round(2)])
def test_an_intercept_that_only_rounding_can_estimate_is_named(round_off):
    blends = np.array([p for p in itertools.product(range(8), repeat=3) if sum(p) == 7]) / 7
    table = td.Candidates(round_off(blends).astype(float))
    assert td.optimal_design("scheffe_linear", table, runs=3).efficiency_bound > 0.999
    with pytest.warns(td.DesignWarning, match="only those small differences"):
        td.optimal_design("linear", table, runs=8)


def test_raw_units_are_named_where_they_decide_the_answer():
    corners = [[0, 0], [0, 100], [100, 0], [100, 100]]
    with pytest.warns(td.DesignWarning, match="under A and E depend on the units of x and z"):
        td.compare([corners], "linear", PLANE)
    assert td.compare([corners], "linear", PLANE, ["D", "I"]).min(axis=None) > 0.999
    with pytest.warns(td.DesignWarning, match="prior_precision=1 .* units of x and z"):
        td.optimal_design("linear", PLANE, runs=2, prior_precision=1)
    td.optimal_design("linear", PLANE, runs=2, prior_precision={"x": 2500, "z": 2500})


def test_compare_names_a_design_that_leaves_the_space():
    with pytest.warns(td.DesignWarning, match="wide: 2 of its points lie outside"):
        td.compare({"wide": [-2, 2], "ends": [-1, 1]}, "x", LINE, ["D"])


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="scipy has only its older distributions")
def test_both_kinds_of_scipy_distribution_are_priors():
    model, space = td.Nonlinear("exp(-k*x)", {"k": 1}), td.Box({"x": (0, 10)})
    for law in (stats.Uniform(a=1, b=3), stats.uniform(1, 2)):
        # The mean of log(x exp(-k x)) is highest at 1 / E k.
        points = td.optimal_design(model, space, td.Bayesian("D", {"k": law})).design.points
        assert torch.allclose(points, points.new_tensor(0.5), atol=1e-3)


def test_a_printed_value_says_that_it_is_for_one_run():
    result = td.optimal_design("x", LINE, td.COptimality([0, 1]), runs=100)
    for printed in (result, td.evaluate(result, "x", LINE, result.criterion)):
        assert ": 1 (variance of the target, scaled to one run)" in str(printed)


def test_huge_requests_name_their_limit():
    with pytest.raises(td.InputError, match="limit is 10,000,000 runs"):
        td.optimal_design("x", LINE, runs=td.Budget("2 + x", 1e15))
    with pytest.raises(td.InputError, match=r"2,?000"):
        td.optimal_design("x", LINE, blocks=td.Blocks([10**9, 10**9]))


@pytest.mark.parametrize("header", ["weights", "Proportion"])
def test_a_column_that_may_hold_weights_is_not_ignored_in_silence(header):
    with pytest.warns(td.DesignWarning, match=header):
        td.Design.from_frame({"x": [0, 1], header: [0.3, 0.7]}, td.Box({"x": (0, 1)}))


@pytest.mark.parametrize("header", ["weight", "runs"])
def test_amounts_that_are_formulas_without_results_are_named(tmp_path, header):
    book = openpyxl.Workbook()
    for row in (["x", header], [0, "=1/10"], [10, "=9/10"]):
        book.active.append(row)
    book.save(tmp_path / "sheet.xlsx")
    with pytest.warns(td.DesignWarning, match=f"'{header}' is ignored: it holds formulas"):
        td.evaluate(tmp_path / "sheet.xlsx", "x", td.Box({"x": (0, 10)}))


def test_a_column_of_blocks_is_named_unless_the_user_has_decided():
    space, sheet = td.Box({"x": (0, 1)}), {"block": [1, 1, 2, 2], "x": [0, 0, 1, 1]}
    with pytest.warns(td.DesignWarning, match="'block' is ignored"):
        td.evaluate(sheet, "x", space)
    with pytest.warns(td.DesignWarning, match="'block' is ignored"):
        td.optimal_design("x", space, runs=2, existing=sheet)
    assert td.evaluate(sheet, "x", space, blocks=[]).standard_errors["x"] == pytest.approx(1)
    blocked = td.evaluate(sheet, "x", space, blocks=td.Blocks())
    assert blocked.standard_errors["x"] == pytest.approx(3**0.5)


def test_snap_on_levels_alone_is_named():
    with pytest.warns(td.DesignWarning, match="snap is ignored"):
        td.optimal_design("x", td.Levels({"x": [0, 1, 3]}), runs=2, snap=2)
