"""What a search failed to find is never stated as a fact, and odd requests never crash."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import torchdesign as td
from experiments.odd_requests import outcome_of

PLANT = td.Box({"T": (5, 80), "p": (0.5, 5)})


def total_information(points):
    rows = np.column_stack([np.ones(len(points)), points])
    return np.linalg.det(rows.T @ rows) ** (1 / 3)


@pytest.mark.parametrize(
    "cost",
    [
        "1 + 10*(T != 22) + 10*(p != 1)",
        "1 + 10*(T != 22 or p != 1)",
        lambda T, p: 1 + 10 * (T != 22) + 10 * (p != 1),
        "11 - 10*exp(-1e4*((T - 22)^2 + (p - 1)^2))",
    ],
)
def test_the_bound_of_a_budget_knows_of_its_one_cheap_setting(cost):
    result = td.optimal_design("linear", PLANT, runs=td.Budget(cost, 220))
    # This rival costs 220 at most, under each of the costs.
    rival = np.repeat([[22, 1], [22, 5], [80, 1], [80, 5.0]], [67, 6, 6, 1], axis=0)
    efficiency = total_information(result.to_frame().to_numpy()) / total_information(rival)
    assert 0.8 < result.efficiency_bound <= efficiency + 1e-6


def test_a_cheapest_run_that_is_not_sure_is_said_to_be_so():
    def cost(x1):
        return torch.special.i0(x1)

    result = td.optimal_design("x1", td.Box([(-1, 1)]), runs=td.Budget(cost, 10))
    assert "If the search missed a cheaper one" in str(result)
    sure = td.optimal_design("x1", td.Box([(-1, 1)]), runs=td.Budget("1 + x1^2", 10))
    assert "missed" not in str(sure)


@pytest.mark.long
def test_a_bounded_population_has_no_pole():
    curve = td.Nonlinear(
        "a*exp(-al*t) + b*exp(-be*t) + g*exp(-ga*t)",
        {"a": 50, "al": 20, "b": 10, "be": 0.5, "g": 1, "ga": 0.002},
    )
    schedule, between = td.Schedule(td.Box({"t": (0, 2000)}), 3), {"a": 0.1, "be": 0.1, "ga": 0.1}
    model = td.Population(curve, schedule, between, proportional=0.02, additive=0.001)
    assert td.optimal_design(model, schedule).efficiency_bound > 0.99


def test_a_search_with_no_time_does_not_call_the_model_inestimable():
    with pytest.warns(td.DesignWarning, match="time"):
        result = td.optimal_design(
            "quadratic", td.Box([(-1, 1)] * 11), "I", runs=99, time_limit=0.1
        )
    assert np.linalg.matrix_rank(result.model(result.design.points).numpy()) == 78


def test_a_searched_bound_under_a_prior_names_its_rule():
    model, prior = td.Nonlinear("exp(-k*x)", {"k": 1}), {"k": stats.uniform(1, 2)}
    result = td.optimal_design(model, td.Box({"x": (0, 5)}), td.Bayesian("D", prior), prove=False)
    assert "efficient, for the rule of integration used" in str(result)


def test_refusals_tell_what_is_sure_from_what_was_searched():
    limit = [td.Average("x1^2", at_least=2)]
    with pytest.raises(td.InputError, match=r"^no design on this space meets"):
        td.optimal_design("x1", td.Levels({"x1": [-1, 0, 1]}), subject_to=limit)
    with pytest.raises(td.InputError, match="as far as a search can tell"):
        td.optimal_design("x1", td.Box([(-1, 1)]), subject_to=limit)
    with pytest.raises(td.SpaceError, match="empty, or too small for a search"):
        td.Box([(-1, 1)] * 2).where("x1^2 + x2^2 <= -1")
    with pytest.raises(td.NotEstimableError, match="points tried"):
        td.optimal_design(td.Nonlinear("a + b*(x1 > 5)", {"a": 1, "b": 1}), td.Box([(-1, 1)]))


@pytest.mark.parametrize("runs", [1, 2, 3, 4])
def test_a_few_runs_are_added_to_a_mixture(runs):
    lattice = np.array([p for p in itertools.product(range(3), repeat=3) if sum(p) == 2]) / 2
    result = td.optimal_design("scheffe_quadratic", td.Simplex(3), runs=runs, existing=lattice)
    # Each point of a saturated design that is repeated doubles the determinant.
    assert result.value >= np.log(4.0**-6 * 2**runs) - 6 * np.log(6 + runs) - 1e-6


@pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(s, marks=pytest.mark.long) for s in range(20, 100))]
)
def test_an_odd_request_gives_a_sound_sheet_or_a_design_error(seed):
    outcome, details = outcome_of(seed)
    assert outcome in ("SOUND", "REFUSED"), details


def test_limits_do_not_bring_back_replicates():
    space, budget = td.Levels({"x": [-1, 0, 1]}), td.Budget("2 + x", 8)
    result = td.optimal_design("x", space, runs=budget, replicates=False)
    assert result.design.counts.tolist() == [1, 1, 1]


@pytest.mark.parametrize("relation", ["exactly", "at_most", "at_least"])
def test_quotas_that_use_up_all_runs_do_not_clash(relation):
    space = td.Levels({f"x{i}": [-1, 0, 1] for i in range(4)})
    third = td.Average("x0", **{relation: [1 / 3] * 3})
    design = td.optimal_design("quadratic", space, subject_to=third).design
    assert design.to_frame().groupby("x0").weight.sum().tolist() == pytest.approx([1 / 3] * 3)
