"""Weights under limits, against published optima, closed forms and cvxpy."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import torchdesign as td
from tests.blocks.oracle import quadratic
from tests.support import DOSE, EMAX

LINE = td.Box({"x": (-1, 1)})
AIMS = {
    "D": (cp.log_det, lambda value, best: (value - best) / 6),
    "A": (lambda m: -cp.matrix_frac(np.eye(6), m), lambda value, best: math.log(-best / value)),
    "E": (cp.lambda_min, lambda value, best: math.log(value / best)),
}


def by_cvxpy(rows, aim, rules):
    weights, size = cp.Variable(len(rows), nonneg=True), rows.shape[1]
    outer = np.einsum("ni,nj->ijn", rows, rows).reshape(size**2, -1)
    matrix = cp.reshape(outer @ weights, (size, size), order="C")
    matrix = (matrix + matrix.T) / 2
    stated = [cp.sum(weights) == 1, *rules(weights, matrix)]
    return cp.Problem(cp.Maximize(aim(matrix)), stated).solve("CLARABEL"), stated


def test_quotas_of_volunteers_give_the_published_allocation():
    """Huang, Tong and Yang: 200 are drawn from six cells."""
    cells = pd.DataFrame(itertools.product([0, 1], [0, 1, 2]), columns=["male", "age"])
    shares = td.Average(1, at_most=cells.assign(share=np.array([50, 40, 10, 200, 150, 50]) / 200))
    space = td.Levels({"male": [0, 1], "age": [0, 1, 2]})
    result = td.optimal_design(td.GLM("male + C(age)", [0, 3, 3, 3]), space, subject_to=shares)
    assert result.design.weights.tolist() == pytest.approx([0.25, 0.2, 0.05, 0.5], abs=1e-6)
    assert math.exp(result.value) == pytest.approx(2.88132583e-08, rel=1e-6)


def test_a_floor_for_the_straight_line_has_its_closed_form():
    """With a share w at the ends, the line's efficiency is the root of w."""
    result = td.optimal_design("x + x^2", LINE, subject_to=td.Efficiency("D", 0.9, model="x"))
    assert result.design.weights.tolist() == pytest.approx([0.405, 0.19, 0.405], abs=1e-6)
    assert result.design.weights[::2].sum() >= 0.81 and result.efficiency_bound > 1 - 1e-6
    # The quadratic's log efficiency is (4 log e + log(1 - e^2)) / 3, plus a constant.
    assert result.limits.price.item() == pytest.approx((4 / 0.9 - 1.8 / 0.19) / 3, rel=1e-3)


@pytest.mark.parametrize("seed", range(9))
def test_random_limits_on_a_table_agree_with_cvxpy(seed):
    generator, criterion = np.random.default_rng(seed), "DAE"[seed % 3]
    x = generator.uniform(-1, 1, (generator.integers(20, 80), 2))
    loads = np.column_stack([np.square(x).sum(1), x[:, 0] > 0, x[:, 1] ** 3])
    size, share, skew = generator.dirichlet(np.ones(len(x))) @ loads
    limits = [
        td.Average(lambda x1, x2: x1**2 + x2**2, at_most=size),
        td.Average("x1 > 0", at_least=share, at_most=share + 0.01),
        td.Average("x2^3", exactly=skew),
    ]
    aim, loss = AIMS[criterion]

    def rules(weights, _):
        means = loads.T @ weights
        return [means[0] <= size, means[1] >= share, means[1] <= share + 0.01, means[2] == skew]

    best, stated = by_cvxpy(quadratic(x), aim, rules)
    result = td.optimal_design("quadratic", td.Candidates(x), criterion, subject_to=limits)
    assert loss(result.value, best) == pytest.approx(0, abs=2e-6)
    assert result.efficiency_bound >= 1 - 1e-6 and result.bound_method == "enumerated"
    (a, b), weights = result.design.points.numpy().T, result.design.weights.numpy()
    assert weights @ (a**2 + b**2) <= size + 1e-12 and abs(weights @ b**3 - skew) < 1e-12
    unit = 6 if criterion == "D" else abs(best)
    assert result.limits.price.iloc[0] == pytest.approx(stated[1].dual_value / unit, rel=1e-2)


def test_a_floor_on_a_kinked_criterion_agrees_with_cvxpy():
    x = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)))
    best = by_cvxpy(quadratic(x), cp.log_det, lambda _, m: [m >> 0.9 * 0.2 * np.eye(6)])[0]
    result = td.optimal_design("quadratic", td.Candidates(x), subject_to=td.Efficiency("E", 0.9))
    assert result.value == pytest.approx(best, abs=1e-5) and result.status is td.Status.CONVERGED


def test_conditions_on_a_range_put_points_on_their_thresholds():
    limits = [td.Average("dose > 60", at_most=0.1), td.Average("dose == 100", at_least=0.05)]
    result = td.optimal_design(EMAX, DOSE, subject_to=limits)
    doses, ed50 = np.r_[np.arange(10, 25, 0.25), np.arange(0, 151, 10)], float(EMAX.nominal[2])
    rows = np.column_stack([doses**0, doses / (ed50 + doses), 100 * doses / (ed50 + doses) ** 2])

    def rules(weights, _):
        return [(doses > 60) @ weights <= 0.1, (doses == 100) @ weights >= 0.05]

    best = by_cvxpy(rows, cp.log_det, rules)[0] + 2 * math.log(float(EMAX.nominal[1]) / 100)
    assert best - 1e-6 <= result.value <= best + 1e-3 and result.status is td.Status.CONVERGED
    assert {60, 100} <= {round(dose, 5) for dose in result.design.points[:, 0].tolist()}


def test_an_average_by_level_is_the_mean_within_it():
    space = td.Box({"x": (0, 1)}) * td.Levels({"arm": ["a", "b"]})
    limit = td.Average("x", by="arm", at_most={"a": 0.1, "b": 0.3})
    frame = td.optimal_design("x*arm", space, subject_to=limit).to_frame()
    means = (frame.x * frame.weight).groupby(frame.arm).sum() / frame.groupby("arm").weight.sum()
    assert means.tolist() == pytest.approx([0.1, 0.3], abs=1e-5)


def test_few_points_keep_a_limit_and_beat_the_obvious_design():
    limit = td.Average("dose > 60", at_most=0.1)
    result = td.optimal_design(EMAX, DOSE, max_points=3, subject_to=limit)
    free = td.optimal_design(EMAX, DOSE)
    assert len(result.design.points) == 3 and result.limits.met.all()
    assert result.value >= free.value + math.log(0.45**2 * 0.1 * 27) - 1e-5


def test_no_time_still_gives_weights_that_meet_the_limits():
    limits = [td.Average("dose", exactly=20), td.Average("dose == 0", at_least=0.3)]
    with pytest.warns(td.DesignWarning, match="time ran out"):
        design = td.optimal_design(EMAX, DOSE, subject_to=limits, time_limit=0).design
    doses = design.points[:, 0]
    assert (
        abs(design.weights @ doses - 20) < 1e-8 and design.weights[doses == 0].sum() >= 0.3 - 1e-10
    )


def test_a_report_says_which_limits_a_design_breaks():
    limits = [td.Total("x", at_most=0), td.Average("x^2", at_most=0.75)]
    report = td.evaluate([-1, 0, 1, 1], "x", LINE, subject_to=limits)
    assert report.limits.used.tolist() == [1, 0.75] and report.limits.met.tolist() == [False, True]
    assert "total of x is 1, not at most 0" in report.explanation
    assert report.efficiency_bound == pytest.approx(((0.75 - 1 / 16) / 0.75) ** 0.5, abs=1e-5)


LOW = td.Average("dose", at_most=10)


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {
                "subject_to": [
                    LOW,
                    td.Average("dose == 0", at_least=0.1),
                    td.Average("dose > 100", at_least=0.2),
                ]
            },
            "limits average of dose <= 10 and average of dose > 100 >= 0.2 together",
        ),
        ({"subject_to": [LOW, td.Efficiency("D", 0.95)]}, "dose <= 10 and D-efficiency >= 0.95"),
        ({"subject_to": td.Average("dose", at_most=0)}, "can estimate"),
        ({"subject_to": td.Total("dose", at_most=9)}, "needs runs="),
        ({"subject_to": "dose <= 3"}, "space.where"),
        ({"subject_to": td.Average("doze", at_most=9)}, "doze"),
        ({"subject_to": td.Average("log(dose)", at_most=9)}, "undefined at dose = 0"),
        ({"subject_to": td.Average(1, by="dose", at_most=0.5)}, "levels"),
        ({"subject_to": td.Average("dose == 0", exactly=0.5), "runs": 5}, "no design of 5 runs"),
        ({"runs": td.Budget("dose", 100)}, "positive cost"),
        ({"runs": td.Budget("5 + dose", 4)}, "pays for no run"),
    ],
)
def test_limits_that_cannot_hold_are_refused_by_name(options, message):
    with pytest.raises(td.InputError, match=message):
        td.optimal_design(EMAX, DOSE, **options)
