"""Designs for populations, against published optima and searches in numpy."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchdesign as td
from experiments import populations
from tests.population import oracle
from tests.population.oracle import HOURS, OMEGA, WARFARIN
from tests.support import DOSE, EMAX

LISTED = [0.5, 1, 2, 6, 24, 72, 120]


def warfarin(schedule):
    return td.Population(WARFARIN, schedule, OMEGA, proportional=0.01, additive=0.25), schedule


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


@pytest.mark.long
def test_one_group_of_eight_times_reaches_the_best_known_value():
    problem = warfarin(td.Schedule(td.Box({"t": (0.01, 120)}), 8))
    result = td.optimal_design(*problem, runs=32, max_points=1)
    assert log_det(32 * oracle.of_design(result.design)) >= 56.71721 - 1e-5
    assert len(result.design.points) == 1 and "1 group may be unable" in str(result)
    assert result.efficiency_bound < 0.9999


@pytest.mark.long
def test_two_dose_groups_that_share_their_times_reach_the_published_value():
    model, schedule = populations.daily_doses(closed=True)
    result = td.optimal_design(model, schedule, groups={"dose": [20, 40], "subjects": [20, 20]})
    frame = result.to_frame()
    assert (
        frame.dose.tolist() == [20] * 20 + [40] * 20
        and len(frame.drop(columns="dose").value_counts()) == 1
    )
    assert float((40 * td.information_matrix(model, frame)).logdet()) == pytest.approx(
        40.5277, abs=5e-5
    )
    assert result.value + 7 * math.log(40) == pytest.approx(40.5277, abs=5e-5)


def test_subjects_are_split_between_two_protocols_as_published():
    result = td.optimal_design(*warfarin(td.Schedule(HOURS, choices=[[1, 2, 3], [4, 5, 20, 120]])))
    assert result.value + 8 * math.log(100) == pytest.approx(57.747204, abs=1e-5)
    assert result.design.weights.tolist() == pytest.approx([0.2985, 0.7015], abs=1e-3)


@pytest.fixture(scope="module")
def every():
    """The information of every schedule of three distinct listed times."""
    return np.array([oracle.warfarin(t) for t in itertools.combinations(LISTED, 3)])


@pytest.fixture(scope="module")
def listed():
    return warfarin(td.Schedule(td.Levels({"t": LISTED}), 3, gap=0.5))


def test_weights_on_listed_times_match_cvxpy_and_lie_below_free_times(every, listed):
    scale = every.mean(0).diagonal() ** -0.5
    weights = cp.Variable(len(every), nonneg=True)
    matrix = cp.reshape(
        (every * scale * scale[:, None]).reshape(-1, 64).T @ weights, (8, 8), order="C"
    )
    best = cp.Problem(cp.Maximize(cp.log_det(matrix)), [cp.sum(weights) == 1]).solve("CLARABEL")
    result = td.optimal_design(*listed)
    assert result.value == pytest.approx(best - 2 * np.log(scale).sum(), abs=1e-5)

    free = td.optimal_design(*warfarin(td.Schedule(td.Box({"t": (0.5, 120)}), 3, gap=0.5)))
    inverse = np.linalg.inv(oracle.of_design(free.design))
    assert free.status is td.Status.CONVERGED and (free.design.points.diff() >= 0.5 - 1e-9).all()
    assert np.einsum("nij,ij->n", every, inverse).max() <= 8 and free.value > result.value


def test_two_groups_of_seven_subjects_are_the_best_of_all(every, listed):
    best = max(log_det((n * every[:, None] + (7 - n) * every) / 7).max() for n in range(1, 4))
    result = td.optimal_design(*listed, runs=7, max_points=2)
    assert len(result.design.points) <= 2 and result.value == pytest.approx(best, abs=1e-6)


def test_existing_subjects_a_prior_and_the_fixed_effects_alone(every, listed):
    old = pd.DataFrame({"ID": [1, 1, 1, 2, 2, 2], "t": [24, 1, 2, 0.5, 6, 120]})
    aim = td.Bayesian(td.DsOptimality(listed[0].fixed_effects), pd.DataFrame({"ka": [0.5, 2]}))
    result = td.optimal_design(*listed, aim, runs=1, existing=old)

    def value(new):
        totals = [
            sum(oracle.warfarin(t, (0.15, 8, ka)) for t in ([1, 2, 24], [0.5, 6, 120], new)) / 3
            for ka in (0.5, 2)
        ]
        return np.mean([log_det(total[:3, :3]) for total in totals])

    assert result.value == pytest.approx(
        max(map(value, itertools.combinations(LISTED, 3))), abs=1e-6
    )


def test_a_worst_case_is_that_of_the_returned_groups(listed):
    result = td.optimal_design(*listed, td.Maximin("D", {"ka": (0.5, 2)}), max_points=2)
    values = [
        log_det(oracle.of_design(result.design, lambda t, ka=ka: oracle.warfarin(t, (0.15, 8, ka))))
        for ka in np.linspace(0.5, 2, 31)
    ]
    assert result.value == pytest.approx(min(values), abs=1e-4) and len(result.design.points) <= 2


@pytest.mark.long
def test_a_flow_moves_subjects():
    problem = warfarin(td.Schedule(td.Box({"t": (0.5, 120)}), 2, gap=1))
    result = td.particle_flow(*problem, "D", particles=12, steps=60)
    assert problem[1].contains(result.design.points).all() and result.efficiency_bound > 0.97


def test_a_limit_on_points_serves_any_model():
    """Three parameters on three points have equal weights, and the middle dose a closed form."""
    aim = td.Bayesian("D", pd.DataFrame({"ed50": [0.5, 100]}))
    free, few = (td.optimal_design(EMAX, DOSE, aim, max_points=n) for n in (None, 3))
    doses = np.linspace(0.01, 149, 20000)
    each = [np.log(doses * (150 - doses) / (e + doses) ** 2) for e in (0.5, 100)]
    assert len(free.design.points) > 3 and few.status is td.Status.FINISHED
    assert few.design.points[:, 0].tolist() == pytest.approx(
        [0, doses[sum(each).argmax()], 150], abs=0.02
    )
    assert few.efficiency_bound == pytest.approx(math.exp((few.value - free.value) / 3), abs=1e-4)
    with pytest.raises(td.NotEstimableError, match="2 points are too few"):
        td.optimal_design(EMAX, DOSE, max_points=2)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_subjects_of_several_lengths_read_back(tmp_path, long, suffix):
    schedule = td.Schedule(td.Levels({"arm": ["a", "b"]}) * HOURS, [2, 3])
    design = td.Design([[1, 5, 120, 2, 1], [0.5, 2, 60, 3, 0], [1, 5, 120, 2, 1]], space=schedule)
    design.save(path := tmp_path / f"sheet.{suffix}", long=long)
    assert td.Design.from_frame(path, schedule).points.equal(design.points)
    assert design.to_frame().t_3.isna().tolist() == [True, False, True]
    assert design.to_frame(long=True)[:3].to_numpy().tolist() == [
        [1, 1, "b"],
        [1, 5, "b"],
        [2, 0.5, "a"],
    ]


def test_windows_cost_what_numpy_finds(listed):
    planned = np.array([[1, 6, 72], [0.5, 24, 120]])
    report = td.evaluate(planned, *listed)
    level = log_det(sum(map(oracle.warfarin, planned)))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    widths = np.array([0.25, 2, 12])
    shifts, shares = (np.array(list(itertools.product(v, repeat=3))) for v in (nodes, weights / 2))
    low = [np.maximum(t - widths, 0.5) for t in planned]
    spans = list(zip(low, planned + widths, strict=True))
    mean = sum(
        w * oracle.warfarin((a + b + s * (b - a)) / 2)
        for a, b in spans
        for s, w in zip(shifts, shares.prod(1), strict=True)
    )
    one, two = (
        [oracle.warfarin(t) for t in itertools.product(*zip(*s, strict=True))] for s in spans
    )
    worst = log_det(np.array(one)[:, None] + np.array(two)).min()
    found = report.window_efficiency(widths)
    assert found.typical == pytest.approx(math.exp((log_det(mean) - level) / 8), abs=1e-3)
    assert 0.98 < found.worst / math.exp((worst - level) / 8) <= 1 + 1e-6


def test_the_plot_puts_the_samples_on_the_typical_curve(listed):
    ax = td.plot.population(
        td.evaluate([[1, 6, 72], [1, 24, 120]], *listed), ax=Figure().subplots()
    )
    times, heights = ax.collections[-1].get_offsets().data.T
    assert times.tolist() == [1, 6, 24, 72, 120]
    assert heights == pytest.approx(oracle.oral(times, 0.15, 8, 1))


def test_a_trough_is_said_to_lie_just_before_the_dose():
    curve = td.Nonlinear("a + log(exp(-k*t) + (t >= 24)*exp(-k*(t - 24)))", {"a": 3, "k": 0.03})
    result = td.optimal_design(curve, td.Box({"t": (0, 30)}))
    assert 23.999 < result.design.points.max() < 24 and "must not be rounded to 24" in str(result)


def test_a_rich_pilot_in_counted_groups_goes_before_a_sparse_study():
    schedule = td.Schedule(td.Levels({"t": LISTED}), [2, 3]).where("samples == 2")
    pilot = pd.DataFrame({"t_1": [0.5, 1], "t_2": [2, 6], "t_3": [24, 120], "subjects": [3, 1]})
    result = td.optimal_design(*warfarin(schedule), runs=2, existing=pilot)
    old = 3 * oracle.warfarin([0.5, 2, 24]) + oracle.warfarin([1, 6, 120])
    each = np.array(
        [oracle.warfarin(t) for t in itertools.combinations_with_replacement(LISTED, 2)]
    )
    assert result.value == pytest.approx(log_det((old + each + each[:, None]) / 6).max(), abs=1e-6)


def test_variances_that_look_like_percentages_get_a_warning():
    with pytest.warns(td.DesignWarning, match="omega_cl is very large"):
        td.Population(WARFARIN, td.Schedule(HOURS, 2), {"cl": 30}, additive=1)


def test_the_largest_variance_for_given_groups_is_that_of_the_whole_space():
    # At x = 1 the variance of a x + b dose is 2 ((x - dose)^2 + dose^2), and 10 at its worst.
    space = td.Box({"x": (-1, 1), "dose": (0, 1)})
    result = td.optimal_design("0 + x + dose", space, "G", groups={"dose": [0, 1]})
    assert result.value == pytest.approx(10) and result.design.points[:, 0].abs().tolist() == [1, 1]


def test_rival_models_are_averaged_over_the_given_groups_too():
    # Each determinant is proportional to t^2 exp(-8 k t), so the best time is 1 / (4 mean k).
    space = td.Box({"dose": (1, 3), "t": (0, 10)})
    slow, fast = (td.Nonlinear("a*exp(-k*dose*t)", {"a": 1, "k": k}) for k in (0.5, 1.5))
    criterion = td.Compound("D", models=[None, fast])
    design = td.optimal_design(slow, space, criterion, groups={"dose": [1, 3]}).design
    assert design.points[:, 1].tolist() == pytest.approx([0.25, 0.25], rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_shared_times_are_found_on_a_narrow_peak(seed):
    schedule = td.Schedule(td.Box({"t": (0.25, 24)}) * td.Levels({"dose": [20, 40]}), 2)
    bolus = td.Nonlinear("dose/v*exp(-cl/v*t)", {"cl": 2, "v": 10})
    model = td.Population(bolus, schedule, {"cl": 0.1, "v": 0.05}, additive=0.01)
    groups = {"dose": [20, 40], "subjects": [10, 20]}
    design = td.optimal_design(model, schedule, groups=groups, seed=seed).design

    def covariance(theta, v, means, slopes):
        return slopes * theta**2 * v[:2] @ slopes.T + v[2] * np.eye(2)

    def log_det(times):
        def shape(theta):
            return np.exp(-theta[0] / theta[1] * np.array(times)) / theta[1]

        low, high = (
            oracle.information(lambda x, d=d: d * shape(x), (2, 10), covariance, [0.1, 0.05, 0.01])
            for d in (20, 40)
        )
        return np.linalg.slogdet(low + 2 * high)[1]

    best = max(map(log_det, itertools.combinations(np.geomspace(0.25, 24, 30), 2)))
    assert log_det(design.points[0, :2].tolist()) >= best
