"""Designs for differential equations, audited on their closed forms with numpy."""

import time

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchdesign as td
from tests.ode.kinetics import CASES, KV, infused, one
from torchdesign.models.dynamics import accuracy


def matrix_of(vectors, weights):
    return vectors.T @ (vectors * np.asarray(weights)[:, None])


def assert_optimal(result, vectors_at, others):
    """The equivalence theorem bounds the D-efficiency from below."""
    support, others = vectors_at(result.design.points.numpy()), vectors_at(others)
    scale = np.abs(support).max(0)
    matrix = matrix_of(support / scale, result.design.weights)
    variances = (np.linalg.solve(matrix, (others / scale).T) * (others / scale).T).sum(0)
    assert result.status is td.Status.CONVERGED
    assert result.value == pytest.approx(
        np.linalg.slogdet(matrix)[1] + 2 * np.log(scale).sum(), abs=1e-6
    )
    assert variances.max() <= len(matrix) * (1 + 2e-3)


@pytest.mark.parametrize(
    "name",
    [
        "infusion",
        "repeated boluses",
        "switch time as a parameter",
        "levels",
    ],
)
def test_designs_meet_the_equivalence_theorem(name):
    case = CASES[name]
    result = td.optimal_design(case.model(), case.space)
    # At a switch whose time is unknown, the closed form must be read on the same side.
    assert_optimal(
        result,
        lambda x: case.vectors(x + 1e-12 * np.eye(x.shape[1])[0]),
        case.space.sample(20_000).numpy(),
    )


def test_the_best_of_many_doses_after_a_lag_is_found():
    case = CASES["lag and bioavailability"]
    case = case._replace(
        guess={name: value for name, value in case.guess.items() if name != "F"},
        mean=lambda **named: CASES["lag and bioavailability"].mean(**named, F=1),
    )
    model = case.model(doses=td.Dose("G", 100, at="lag", every=12, count=7))
    result = td.optimal_design(model, case.space)
    times = np.r_[np.linspace(0, 168, 50_001), np.arange(0.4, 84, 12)][:, None]
    assert_optimal(result, lambda t: case.vectors(t + 1e-12), times)
    assert "t = 72.4 is to be taken just after" in str(result)


@pytest.mark.long
def test_an_optimum_on_a_ridge_across_two_factors():
    """Drug lost in the line makes a middling infusion best, and its end is the time to sample."""
    space = td.Box({"t": (0, 24), "d": (0.5, 12)})
    case = one(
        "-k*A",
        KV,
        space,
        lambda t, d, k, V: d / (1 + (d / 4) ** 2) * infused(t, k, d) / V,
        doses=td.Dose("A", "d/(1 + (d/4)^2)", duration="d"),
    )
    result = td.optimal_design(case.model(), space, tolerance=1e-3)
    lengths = np.linspace(0.5, 12, 2001)
    assert_optimal(result, case.vectors, np.r_[space.sample(9000).numpy(), np.c_[lengths, lengths]])
    assert np.abs(np.diff(result.design.points.numpy())).min() < 1e-3


def test_nearly_confounded_parameters_in_molar_units_converge():
    space = td.Box({"t": (0, 3600)})
    guess = {"kon": 1e6, "koff": 1e-3, "R": 1e-11}
    model = td.ODE(
        {"C": "kon*(R - C)*(2e-9 - C) - koff*C"}, {"C": 0}, guess, space, observe="C*1e12"
    )

    def mean(t, kon, koff, R):
        half = (R + 2e-9 + koff / kon) / 2
        high = half + np.sqrt(half**2 - 2e-9 * R)
        low = 2e-9 * R / high
        decay = np.exp(-kon * (high - low) * t)
        return 1e12 * low * high * (1 - decay) / (high - low * decay)

    case = CASES["molar units"]._replace(guess=guess, mean=mean)
    assert_optimal(td.optimal_design(model, space), case.vectors, space.sample(5000).numpy())


@pytest.mark.long
def test_robertsons_stiff_system():
    space, guess = td.Box({"t": (0, 40)}), np.array([0.04, 3e7, 1e4])
    rates = {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"}
    model = td.ODE(
        rates,
        {"a": 1, "b": 0, "c": 0},
        dict(zip(["k1", "k2", "k3"], guess, strict=True)),
        space,
        observe=["a", "1e4*b"],
    )
    result = td.optimal_design(model, space)
    times = result.design.points.numpy()[:, 0]

    def observed(k):
        def slopes(t, y):
            flows = k * [y[0], y[1] ** 2, y[1] * y[2]]
            return [flows[2] - flows[0], flows[0] - flows[1] - flows[2], flows[1]]

        path = solve_ivp(slopes, (0, 40), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16)
        return (path.y[:2].T * [1, 1e4]).ravel()

    steps = 1e-3 * np.diag(guess)
    vectors = np.stack(
        [(observed(guess + h) - observed(guess - h)) / 2 / h.sum() for h in steps], 1
    )
    matrix = matrix_of(vectors, result.design.weights.numpy().repeat(2))
    assert result.status is td.Status.CONVERGED
    assert result.value == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_the_solvers_error_goes_into_the_bound(rtol):
    case = CASES["oscillator"]
    exact = td.Nonlinear("a*cos(w*t)", case.guess, case.space)
    design = td.optimal_design(exact, case.space)
    with pytest.warns(td.DesignWarning) if rtol > 1e-4 else np.errstate():
        rough = td.evaluate(design, case.model(rtol=rtol), case.space)
        bound = rough.efficiency_bound
    error = abs(rough.value - design.value) / 2
    assert 0 < error < 1 - bound < 100 * rtol


@pytest.mark.long
def test_priors_and_run_sheets_agree_with_the_closed_form():
    case = CASES["infusion"]
    exact = td.Nonlinear("100*(exp(-k*max(t - 1, 0)) - exp(-k*t))/k/V", case.guess, case.space)
    prior = td.Bayesian("D", {"k": torch.distributions.Uniform(0.1, 0.4)})
    for options in (
        {"criterion": prior},
        {"runs": 5},
        {"criterion": td.Maximin("D", {"k": (0.1, 0.4)})},
    ):
        ours, theirs = (td.optimal_design(m, case.space, **options) for m in (case.model(), exact))
        assert ours.value == pytest.approx(theirs.value, abs=1e-5)


@pytest.fixture
def now(monkeypatch):
    """Return the reading of a clock that advances only by 5 ms for each trajectory."""
    reading, integrate = [0.0], accuracy.integrate

    def slow(*arguments):
        reading[0] += 0.005
        return integrate(*arguments)

    monkeypatch.setattr(accuracy, "integrate", slow)
    monkeypatch.setattr(time, "time", lambda: reading[0])
    return reading


def test_the_time_limit_holds_when_each_setting_needs_a_solution(now):
    case = CASES["dose, its time and its length as factors"]
    model, began = case.model(), now[0]
    with pytest.warns(td.DesignWarning, match="time ran out"):
        td.optimal_design(model, case.space, time_limit=1)
    assert now[0] - began < 3


SPREAD = torch.distributions.LogNormal(0.0, 0.3)


@pytest.mark.parametrize("limit", [0, 2, pytest.param(9, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": td.Bayesian("D", {"a": SPREAD, "b": SPREAD, "k": SPREAD})},
        {"criterion": td.Bayesian("A", {"k": SPREAD}), "runs": 5},
        {"criterion": td.Maximin("D", {"k": (0.5, 2), "b": (0.5, 2)}, standardized=True)},
    ],
    ids=["prior", "sheet", "maximin"],
)
def test_the_time_limit_holds_when_each_scenario_needs_many_solutions(now, options, limit):
    space = td.Box({"t": (0, 4), "dose": (1, 3)})
    model = td.ODE({"y": "b - k*y"}, {"y": "a*dose"}, dict.fromkeys("abk", 1), space)
    began = now[0]
    with pytest.warns(td.DesignWarning, match="time ran out"):
        result = td.optimal_design(model, space, time_limit=limit, **options)
    assert now[0] - began < limit + 2
    assert result.status is td.Status.TIME_LIMIT and np.isfinite(result.value)
    assert result.bound_method == "cut short"
