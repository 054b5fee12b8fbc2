"""Problems nearer to real work, each audited with numpy alone."""

import itertools

import numpy as np
import pytest
from scipy import stats
from torch.distributions import Uniform

import torchdesign as td
from experiments import audit, families
from experiments.random_problems import faults
from torchdesign.criteria.objectives.splines import Spline
from torchdesign.solvers.weights.schedule import Schedule


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", families.HARD, ids=lambda family: family.__name__)
def test_a_hard_problem_converges_and_passes_the_audit(family, seed):
    case = family(seed)
    result = td.optimal_design(*case.problem)
    assert result.status is td.Status.CONVERGED and faults(case, result, seed) == []


@pytest.mark.long
def test_the_audit_sees_a_wrong_value_worst_case_and_bound():
    case = families.oscillation(0)
    twin, points = case.twin(), case.problem[1].rows.numpy()
    weights = np.full(len(points), 1 / len(points))
    true = td.evaluate(points, *case.problem)
    assert audit.faults(twin, points, weights, true.value, true.efficiency_bound, points) == []
    better = true.value * 0.99 if twin.power else true.value + 0.01
    (fault,) = audit.faults(twin, points, weights, better, true.efficiency_bound, points)
    assert "value is off" in fault
    (fault,) = audit.faults(twin, points, weights, true.value, 0.999999, points)
    assert "another design is better" in fault


def test_the_audit_sees_a_target_that_a_singular_design_cannot_estimate():
    line = audit.Region(None, lambda x: np.abs(x[:, 0]) - 1, np.array([True]))
    points, weights = np.array([[-1.0], [1.0]]), np.full(2, 0.5)

    def found(target):
        pieces = audit.variances(np.reshape(target, (1, 1, 3, 1)))
        twin = audit.Twin(
            line, lambda x, _: x[None] ** [0, 1, 2], pieces, np.ones((1, 3)), None, -1
        )
        return audit.faults(twin, points, weights, 1.0, 1.0, np.zeros((1, 1)))

    # Two ends give the slope of a parabola with variance 1, and say nothing of its bend.
    assert found([0.0, 1, 0]) == []
    assert any("all but lacks" in fault for fault in found([0.5, 1, -0.5]))


def test_a_worst_case_among_hundreds_of_dips():
    space = td.Levels({"x": [1, 2.3, 3.7, 5.2, 7.1, 8.3, 9.9]})
    model = td.Nonlinear("a*sin(k*x)", {"a": 1, "k": 5})
    result = td.optimal_design(model, space, td.Maximin("D", {"k": (3, 28)}))
    x, w = result.design.points.numpy().T, result.design.weights.numpy()
    k = np.linspace(3, 28, 1_000_001)[:, None]
    f, g = np.sin(k * x), x * np.cos(k * x)
    worst = np.log(((f * f @ w) * (g * g @ w) - (f * g @ w) ** 2).min())
    assert worst - 1e-5 <= result.value <= worst + 1e-7


def test_ranges_in_which_no_design_can_estimate_the_model_are_refused():
    model = td.Nonlinear("e0 + emax*x/(c + x)", {"e0": 0, "emax": 1, "c": 25})
    with pytest.raises(td.NotEstimableError, match="emax = "):
        td.optimal_design(model, td.Box({"x": (0, 150)}), td.Maximin("D", {"emax": (-1, 2.3)}))


@pytest.mark.long
def test_a_standardized_worst_case_in_two_parameters():
    """The local optimum for a logistic curve has the determinant 0.0501185 whatever a and b."""
    model = td.Nonlinear("1/(1 + exp(-b*(x - a)))", {"a": 0, "b": 1}, family="binomial")
    criterion = td.Maximin("D", {"a": (-1, 1), "b": (1, 2)}, standardized=True)
    result = td.optimal_design(model, td.Box({"x": (-5, 5)}), criterion)
    x, w = result.design.points.numpy().T, result.design.weights.numpy()
    a, b = (m.reshape(-1, 1) for m in np.meshgrid(np.linspace(-1, 1, 2001), np.linspace(1, 2, 41)))
    z = b * (x - a)
    m0, m1, m2 = (stats.logistic.pdf(z) * z**power @ w for power in range(3))
    best = (1.5434046384 * stats.logistic.pdf(1.5434046384)) ** 2
    assert result.value == pytest.approx(np.sqrt((m0 * m2 - m1**2).min() / best), rel=1e-6)
    assert result.status is td.Status.CONVERGED


@pytest.mark.long
def test_a_linear_mixture_of_twelve_reaches_the_optimum_on_its_corners():
    low = np.array([0.35, 0.05, 0.05, 0.02, 0, 0, 0, 0, 0, 0.001, 0, 0])
    high = np.array([0.6, 0.2, 0.2, 0.15, 0.1, 0.08, 0.07, 0.05, 0.03, 0.005, 0.02, 0.12])
    result = td.optimal_design("scheffe_linear", td.Simplex(np.column_stack([low, high])))
    ends = low + np.array(list(itertools.product([0, 1], repeat=12))) * (high - low)
    corners = (ends[:, None] + np.eye(12) * (1 - ends.sum(1))[:, None, None]).reshape(-1, 12)
    corners = corners[((corners >= low - 1e-12) & (corners <= high + 1e-12)).all(1)]
    points = result.design.points.numpy()
    inverse = np.linalg.inv(points.T * result.design.weights.numpy() @ points)
    assert result.status is td.Status.CONVERGED
    # Tidying changes M a little, and this test of it is first order in that change.
    assert (corners @ inverse * corners).sum(1).max() <= 12 * (1 + 1e-3)


@pytest.mark.long
def test_a_steep_logistic_model_in_sixteen_factors_has_no_higher_peak_on_any_edge():
    theta = np.random.default_rng(16).normal(size=17) * 5
    result = td.optimal_design(td.GLM("linear", theta), td.Box([(-1, 1)] * 16))
    assert result.status is td.Status.CONVERGED
    rows = np.column_stack([np.ones(len(result.design.points)), result.design.points.numpy()])
    weights = result.design.weights.numpy() * stats.logistic.pdf(rows @ theta)
    inverse = np.linalg.inv(rows.T * weights @ rows)
    corners = np.array(list(itertools.product([1], *[[-1.0, 1.0]] * 16)))
    eta, pulled, highest = corners @ theta, corners @ inverse, 0
    form = (pulled * corners).sum(1)
    for axis, wanted in itertools.product(range(1, 17), np.linspace(-1.2, 1.2, 49)):
        step = ((wanted - eta) / theta[axis]).clip(0, 2) * (corners[:, axis] < 0)
        along = form + 2 * step * pulled[:, axis] + step**2 * inverse[axis, axis]
        highest = max(highest, (along / (2 + 2 * np.cosh(eta + step * theta[axis]))).max())
    assert 17 * 0.999 < highest <= 17 * (1 + 1e-4)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the mean over the prior")
def test_a_run_sheet_under_a_prior_in_five_parameters():
    """The best of 30 starts of scipy's L-BFGS-B has a mean log determinant of -19.19."""
    low = {"Intercept": -3, "x1": 4, "x2": 5, "x3": -6, "x4": -2.5}
    prior = td.Bayesian("D", {name: Uniform(end, end + 6) for name, end in low.items()})
    model = td.GLM("linear", [end + 3 for end in low.values()])
    result = td.optimal_design(model, td.Box([(-1, 1)] * 4), prior, runs=6)
    rows = np.column_stack([np.ones(6), result.design.to_frame()])
    draws = np.array([*low.values()]) + 6 * stats.qmc.Sobol(5, seed=1).random(2**16)
    matrices = np.einsum("kn,ni,nj->kij", stats.logistic.pdf(draws @ rows.T) / 6, rows, rows)
    assert result.value == pytest.approx(np.linalg.slogdet(matrices)[1].mean(), abs=5e-3)
    assert result.value > -19.3 and result.status is td.Status.FINISHED


@pytest.mark.parametrize("power", [3, 5])
def test_a_spline_meets_its_values_and_slopes(power):
    nodes = np.random.default_rng(0).random((12, 2))
    values = np.sin(3 * nodes[:, 0]) * np.exp(nodes[:, 1])
    slopes = np.column_stack([3 * np.cos(3 * nodes[:, 0]) * np.exp(nodes[:, 1]), values])
    slopes[:3] = np.nan
    spline = Spline(nodes, values, slopes, power)
    found = [(spline(nodes + step) - spline(nodes - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert spline(nodes) == pytest.approx(values, abs=1e-9)
    assert np.transpose(found)[3:] == pytest.approx(slopes[3:], abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("seed", [18001, 18009, 18201, 18225, 18249])
def test_g_reaches_the_number_of_parameters_around_a_spot(seed):
    """That is Kiefer and Wolfowitz's theorem. Here weights that do for D are too rough for G."""
    result = td.optimal_design(*families.peak(seed).problem[:2], "G", prove=False)
    assert result.status is td.Status.CONVERGED
    assert result.value == pytest.approx(5, rel=1e-6)


@pytest.mark.long
def test_a_singular_optimum_that_a_move_has_found_stays_in_the_support(monkeypatch):
    """Without it, new points creep toward that one point for hundreds of rounds."""
    rounds, note = [], Schedule.note
    monkeypatch.setattr(Schedule, "note", lambda *given: rounds.append(note(*given)))
    case = families.ordinary(19057)
    result = td.optimal_design(*case.problem, prove=False)
    assert result.status is td.Status.CONVERGED and len(rounds) < 100
    assert faults(case, result, 0) == []


def test_a_spline_keeps_its_values_where_nodes_crowd_at_a_bend():
    nodes = np.r_[np.linspace(0, 1, 9), 0.11 + 2e-3 * np.arange(5)][:, None]
    values = np.hypot(nodes[:, 0] - 0.113, 2e-3)
    spline = Spline(nodes, values, (nodes - 0.113) / values[:, None], 5)
    assert spline(nodes) == pytest.approx(values, abs=1e-12)


@pytest.mark.long
def test_a_rough_curve_of_local_optima_hides_no_worse_case():
    """At this frequency the splines agree with each other far better than with the optimum."""
    model, space, criterion = families.ordinary(21102).problem
    result, (a, b, _, d), c = (
        td.optimal_design(model, space, criterion),
        model.nominal.tolist(),
        21.346,
    )
    local = td.Nonlinear("a + b*sin(c*x1 + d)", {"a": a, "b": b, "c": c, "d": d})

    def log_det(design):
        x = design.points.numpy()[:, 0]
        rows = np.stack([x**0, np.sin(c * x + d), b * x * np.cos(c * x + d), b * np.cos(c * x + d)])
        return np.linalg.slogdet(rows * design.weights.numpy() @ rows.T)[1]

    efficiency = np.exp(
        (log_det(result.design) - log_det(td.optimal_design(local, space).design)) / 4
    )
    assert result.status is td.Status.CONVERGED and result.value <= efficiency + 1e-6


def test_a_design_that_rounding_would_ruin_says_so():
    curve = td.Nonlinear("a*(exp(-k*t) - exp(-b*t))", {"a": 21.8, "k": 0.05884, "b": 4.298})
    hours, area = td.Box({"t": (0, 30)}), td.COptimality("a*(1/k - 1/b)")
    result = td.optimal_design(curve, hours, area)
    assert len(result.design.points) == 2 and "design is singular" in str(result)
    mixed = td.optimal_design(curve, hours, td.Compound([area, "D"], [0.99, 0.01]))
    # The slope's optimum is singular too, but lies at the round ends.
    slope = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), td.COptimality([0, 1, 0]))
    assert len(slope.design.points) == 2 and "singular" not in str(slope) + str(mixed)
