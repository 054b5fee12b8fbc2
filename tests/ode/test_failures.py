"""What cannot be solved, or assured, is named."""

import math
import re

import pytest
import torch

import torchdesign as td
from tests.ode.kinetics import DAY


def number_after(words, error):
    return float(re.search(rf"{words} = ([-+.\de]*\d)", str(error.value))[1])


def test_a_blow_up_names_its_time_state_and_setting():
    space = td.Box({"t": (0, 5), "y0": (0.1, 2)})
    with pytest.raises(td.ModelError, match=r"could not be solved.*y blows up") as error:
        td.ODE({"x": "-x", "y": "k*y^2"}, {"x": 1, "y": "y0"}, {"k": 1}, space)
    assert number_after("beyond t", error) == pytest.approx(1 / number_after("y0", error), rel=1e-4)


def test_a_blow_up_after_the_last_allowed_time_does_no_harm():
    space = td.Box({"t": (0, 5), "y0": (0.1, 2)}).where("t*y0 <= 0.8")
    model = td.ODE({"y": "k*y^2"}, {"y": "y0"}, {"k": 1}, space)
    assert model(torch.tensor([[0.25, 2.0]]).double()).item() == pytest.approx(4)


def test_a_failure_under_a_prior_names_the_parameters():
    model = td.ODE({"y": "k*y^2"}, {"y": 1}, {"k": 0.01}, DAY)
    with pytest.raises(td.ModelError, match=r"when k = 0.1: y blows up"):
        td.optimal_design(model, DAY, td.Bayesian("D", {"k": [0.01, 0.1]}))


@pytest.mark.parametrize(
    ("rate", "words", "time"),
    [
        ("log(3 - t) - k*A", "the rate of A is undefined", 3),
        ("-k + 1e-9*log(A)", "the rate of A is undefined", 2),
        ("-k + 1e-9*A^1.5", "root or a power of a negative number", 2),
        ("where(A > 0.5, -k, k)", "back and forth", 1),
    ],
)
def test_an_undefined_rate_names_its_time(rate, words, time):
    with pytest.raises(td.ModelError, match=words) as error:
        td.ODE({"A": rate}, {"A": 1}, {"k": 0.5}, DAY)
    assert number_after("beyond t", error) == pytest.approx(time, rel=0.1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: td.Dose("B", 1), "unknown state 'B'"),
        (lambda: td.Dose("A", 1, count=3), "needs every"),
        (lambda: td.Dose("A", 1, every=0, count=3), "positive"),
        (lambda: td.Dose("A", 1, every=2, count=2.5), "whole number"),
        (lambda: td.Dose("A", 1, at=-1), "0 or more"),
        (lambda: td.Dose("A", 1, at="k - 1"), "at = -0.5"),
        (lambda: td.Dose("A", 1, duration="-k"), "duration = -0.5"),
        (lambda: td.Dose("A", math.nan), "finite"),
        (lambda: td.Dose("A", "t"), "sampling time"),
        (lambda: td.Dose("A", "kk"), "Did you mean 'k'"),
        (lambda: td.Dose("A", 1, every=1e-6, count=math.inf), "over 10,000 doses"),
        (lambda: td.Dose(100, "A"), "state first"),
        (lambda: ("A", 100), "must be a list such as"),
    ],
)
def test_bad_doses_name_the_cause(make, words):
    with pytest.raises(td.InputError, match=words):
        td.ODE({"A": "-k*A"}, {"A": 0}, {"k": 0.5}, DAY, doses=make())


@pytest.mark.long
@pytest.mark.parametrize(
    "rates", [{"A": "100*(t == 5) - k*A"}, lambda A, t, k: math.exp(-t) - k * A]
)
def test_inputs_that_cannot_be_assured_point_to_dose(rates):
    with pytest.warns(td.DesignWarning, match="Dose"):
        td.ODE(rates, {"A": 1}, {"k": 0.5}, td.Box({"t": (0, 6)}))


def test_a_function_that_cuts_a_gradient_is_refused():
    with pytest.raises(td.ModelError, match="wrong derivative in k"):
        td.ODE(lambda A, k, c: -math.exp(k) * c * A, {"A": 1}, {"k": -1, "c": 0.2}, DAY)


def test_an_infinite_rate_at_an_unknown_lag_is_refused():
    with pytest.raises(td.ModelError, match="infinite at a switch"):
        td.ODE({"A": "where(t > lag, (t - lag)^-0.3, 0)"}, {"A": 0}, {"lag": 1}, DAY)
