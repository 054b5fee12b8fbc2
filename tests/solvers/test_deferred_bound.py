"""An evaluation computes its bound when that is asked for."""

import math
import pickle

import pytest
import torch

import torchdesign as td
from torchdesign.api import scoring
from torchdesign.report import deferred

LINE, SHEET = td.Box({"x": (-1, 1)}), [-1, 0, 0, 1]
# The determinants are 1/8 for this sheet, and 4/27 for equal weights.
EFFICIENCY = (27 / 32) ** (1 / 3)


@pytest.fixture
def solves(monkeypatch):
    calls, solve = [], scoring.optimal_weights
    monkeypatch.setattr(
        scoring,
        "optimal_weights",
        lambda *given, **named: calls.append(1) or solve(*given, **named),
    )
    return calls


def test_standard_errors_need_no_optimum_and_the_bound_needs_one(solves):
    report = td.evaluate(SHEET, "x + x^2", LINE)
    assert report.value == pytest.approx(math.log(1 / 8)) and not solves
    assert report.coded.standard_errors["x^2"] == pytest.approx(1) and not solves
    assert report.efficiency_bound == pytest.approx(EFFICIENCY, abs=1e-6)
    assert report.coded.bound_method == "proved" and "94.49%" in str(report) and len(solves) == 1


def test_printing_gives_up_on_a_bound_that_is_expensive(solves, monkeypatch):
    monkeypatch.setattr(deferred, "_PRINTING_WORK", 1e6)
    report = td.evaluate(SHEET, "x + x^2", LINE)
    assert all("ask for .efficiency_bound" in str(report) for _ in range(2)) and len(solves) == 1
    assert report.efficiency_bound == pytest.approx(EFFICIENCY, abs=1e-6)
    assert "94.49%" in str(report)


def test_a_report_that_is_sent_elsewhere_still_finds_its_bound():
    report = pickle.loads(pickle.dumps(td.evaluate(SHEET, "x + x^2", LINE)))
    assert report.efficiency_bound == pytest.approx(EFFICIENCY, abs=1e-6)


@pytest.mark.parametrize("options", [{"time_limit": 100}, {"prove": True}])
def test_a_user_who_speaks_of_the_bound_gets_it_at_once(solves, options):
    td.evaluate(SHEET, "x + x^2", LINE, **options)
    assert len(solves) == 1


@pytest.mark.parametrize("changing", ["model", "mean", "space"])
def test_a_function_that_changes_later_does_not_change_the_bound(changing):
    power, model, space = 2, "x + x^2", LINE
    if changing == "model":
        model = lambda x: torch.cat([x**0, x, x**power], 1)  # noqa: E731
    elif changing == "mean":
        model = td.Nonlinear(lambda x, a, b, c: a + b * x + c * x**power, dict.fromkeys("abc", 1))
    else:
        space = td.Box({"x": (-3, 3)}).where(lambda x: x**2 - (power - 1))
    report = td.evaluate(SHEET, model, space)
    power = 4
    assert report.efficiency_bound == pytest.approx(EFFICIENCY, abs=1e-5)


def test_ctrl_c_in_the_bound_leaves_it_to_be_asked_for_again(monkeypatch):
    report, forward, calls = td.evaluate(SHEET, "x + x^2", LINE), td.Formula.vectors_at, []

    def interrupted(*given):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return forward(*given)

    monkeypatch.setattr(td.Formula, "vectors_at", interrupted)
    with pytest.raises(KeyboardInterrupt):
        _ = report.efficiency_bound
    assert report.efficiency_bound == pytest.approx(EFFICIENCY, abs=1e-6)


def test_a_model_that_is_given_other_coefficients_later_does_not_change_the_bound():
    model, other = (td.GLM(td.Formula("x", LINE), [0, slope]) for slope in (0, 9))
    report = td.evaluate(SHEET, model, LINE)
    model.load_state_dict(other.state_dict())
    # With a constant weight the ends are best, and have twice this sheet's variance of x.
    assert report.efficiency_bound == pytest.approx(0.5**0.5, abs=1e-6)
