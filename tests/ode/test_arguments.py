"""An ODE solves the rates that were given, and uses or refuses each of its arguments."""

import math

import pytest
import torch

import torchdesign as td
from tests.support import tensor
from torchdesign.expressions.algebra import call
from torchdesign.expressions.tracing.elementwise import ELEMENTWISE

HOURS, CHAIN = td.Box({"t": (0, 12)}), {"A": "-k*A", "B": "k*A"}


def test_a_number_plus_a_condition_is_a_sum_in_a_rate():
    """A falls at the rate 2k to 5, and at k from then on, where it is 5 sqrt(20) exp(-kt)."""
    model = td.ODE(lambda A, k: [-k * A * (1 + (A > 5))], {"A": 100}, {"k": 0.5}, HOURS)
    expected = [-2 * 100 * math.exp(-1), -8 * 5 * math.sqrt(20) * math.exp(-4)]
    assert model(tensor([[1], [8]]))[:, 0].tolist() == pytest.approx(expected, rel=1e-7)


def test_rates_in_which_the_floor_of_time_is_taken():
    model = td.ODE(lambda t, k: [k * (t // 2 + t % 2)], {"A": 0}, {"k": 0.5}, HOURS)
    assert model(tensor([[5]])).item() == pytest.approx((2 + 2) + (2 + 2 + 0.5), rel=1e-8)


def test_a_tree_that_is_wrong_only_along_the_solution_is_not_used(monkeypatch):
    def capped(a):
        return call("abs", call("Mult", a, call("exp", call("Mult", -1e-9, call("Pow", a, 4.0)))))

    monkeypatch.setitem(ELEMENTWISE, "abs", capped)
    model = td.ODE(lambda A, k: [-k * A.abs()], {"A": 100}, {"k": 0.1}, HOURS, rtol=1e-4)
    assert model(tensor([[2]])).item() == pytest.approx(-200 * math.exp(-0.2), rel=1e-3)


def test_a_function_that_has_changed_since_it_was_read_is_refused():
    speed, space = [1.0], HOURS * td.Box({"dose": (1, 2)})
    model = td.ODE(lambda A, k: [-speed[0] * k * A], {"A": "dose"}, {"k": 0.5}, space)
    speed[0] = 2.0
    with pytest.raises(td.ModelError, match=r"dose = 1\.234.*other values"):
        model(tensor([[2, 1.234]]))


def test_a_mapping_names_the_responses_and_gives_their_expressions():
    observe, variance = {"B": "log(A)", "sum": "A + 2*B"}, {"sum": 4, "B": 1}
    model = td.ODE(CHAIN, {"A": 1, "B": 0}, {"k": 0.5}, HOURS, observe=observe, variance=variance)
    assert model.responses == ("B", "sum")
    assert model(tensor([[2]])).flatten().tolist() == pytest.approx([-2, math.exp(-1)], rel=1e-7)


@pytest.mark.parametrize("observe", [[], {}, 3, {"A": 1}, ["A", None], {"A", "B"}, torch.log])
def test_observe_is_refused_unless_it_holds_expressions_in_order(observe):
    with pytest.raises(td.ModelError, match="observe must be"):
        td.ODE(CHAIN, {"A": 1, "B": 0}, {"k": 0.5}, HOURS, observe=observe)


def test_a_rate_for_something_that_is_no_state_is_refused():
    with pytest.raises(td.ModelError, match=r"not for \['A', 'B'\]"):
        td.ODE(lambda A, k: {"A": -k * A, "B": k * A}, {"A": 1}, {"k": 0.5}, HOURS)


def test_an_interval_between_doses_without_a_count_warns():
    with pytest.warns(td.DesignWarning, match="given once"):
        td.Dose("A", 100, every=12)


def test_samples_on_both_sides_of_one_dose_get_one_note():
    model = td.ODE(
        {"A": "-k*A"}, {"A": 1}, {"k": 0.5, "F": 1}, HOURS, doses=td.Dose("A", "F", at=3)
    )
    (both,), (before,) = (model.remarks(tensor(t)) for t in ([[3 - 1e-9], [3]], [[3 - 1e-9]]))
    assert "both sides of the dose or switch at t = 3:" in both
    assert "t = 3 is to be taken just before" in before


@pytest.mark.parametrize("rest", [0.7, 1.37, 2.9])
def test_rates_that_are_only_rounding_at_a_steady_state_keep_their_trees(rest):
    """Without trees, a function of the time would give a warning."""

    def rates(A, k, t):
        return [torch.lerp(k * rest * 3 / 7, -k * A, 0.3)]

    model = td.ODE(rates, {"A": rest}, {"k": 0.37}, HOURS, observe="k*A")
    assert model(tensor([[2]])).item() == pytest.approx(rest, rel=1e-7)
