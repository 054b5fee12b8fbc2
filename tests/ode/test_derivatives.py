"""Regression vectors of differential equations, against complex steps on their closed forms."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import special

import torchdesign as td
from tests.ode.kinetics import CASES, DAY, KV, Case, infused, one


def assert_matches(model, case, points, tolerance=2e-8):
    expected = case.vectors(points)
    errors = np.abs(model(points).detach().numpy() - expected)
    assert (errors.max(0) <= tolerance * np.abs(expected).max(0)).all()


@pytest.mark.parametrize("name", CASES)
def test_derivatives_in_the_parameters(name):
    case = CASES[name]
    assert_matches(case.model(), case, case.space.sample(200))


@pytest.mark.parametrize("name", CASES)
def test_derivatives_in_the_factors(name):
    case = CASES[name]
    points = case.space.sample(30, seed=1).requires_grad_()
    mixture = 1 / np.abs(case.vectors(points.detach())).max(0)
    (slopes,) = torch.autograd.grad((case.model()(points) @ torch.tensor(mixture)).sum(), points)
    for column in (~case.space.discrete).nonzero()[:, 0]:
        step = 1e-6 * case.space.scale.diag()[column]
        ahead, behind = (case.vectors(points.detach() + s) @ mixture for s in (step, -step))
        expected = (ahead - behind) / 2e-6
        assert (slopes[:, column] * case.space.scale[column]).numpy() == pytest.approx(
            expected, rel=1e-4, abs=1e-4
        )


@pytest.mark.parametrize("observe", ["A/V", "log(A/V)"])
def test_accuracy_is_relative_far_into_the_tail(observe):
    case = one("-k*A", {"k": 3, "V": 1e9}, DAY, None, 1e-6, observe=observe)
    case = case._replace(
        mean=lambda t, k, V: (np.log if "log" in observe else np.copy)(1e-6 * np.exp(-k * t) / V)
    )
    times = torch.linspace(0.1, 24, 50).double()[:, None]
    assert case.model()(times).numpy() == pytest.approx(case.vectors(times), rel=1e-7, abs=0)


def test_accuracy_is_relative_at_the_start_of_a_chain():
    """The last of eight transit compartments holds a Poisson probability, 1e-25 at first."""
    rates = {"a0": "-k*a0"} | {f"a{i}": f"k*(a{i - 1} - a{i})" for i in range(1, 8)}
    case = Case(
        rates,
        dict.fromkeys(rates, 0) | {"a0": 1},
        {"k": 1.0},
        td.Box({"t": (1e-3, 24)}),
        lambda t, k: 7 * np.log(k * t) - k * t,
        {"observe": "log(a7)"},
    )
    times = torch.logspace(-3, 1.3, 40).double()[:, None]
    assert case.model()(times).numpy() == pytest.approx(case.vectors(times), abs=1e-6)


@pytest.mark.parametrize("width", [1e-1, 1e-3, 1e-5])
@pytest.mark.parametrize("as_text", [True, False])
def test_a_smooth_pulse_is_found_however_narrow(width, as_text):
    def rate(A, t, k, c):
        return torch.exp(-(((t - c) / width) ** 2) / 2) / width - k * A

    def mean(t, k, V, c):
        mass = np.sqrt(2 * np.pi) * special.ndtr((t - c) / width - k * width)
        return mass * np.exp(-k * (t - c) + (k * width) ** 2 / 2) / V

    # The derivative in c swings to 1 / width and back, and keeps the error of that swing.
    text = f"exp(-((t - c)/{width})^2/2)/{width} - k*A"
    case = one(text if as_text else rate, KV | {"c": 13.37}, DAY, mean)
    assert_matches(case.model(), case, DAY.sample(50), 2e-8 + 1e-8 / width)


def test_a_narrow_window_of_a_curved_condition_is_found():
    case = one(
        "1e4*((t - c)^2 < 1e-8) - k*A",
        KV | {"c": 7.7},
        DAY,
        lambda t, k, V, c: 2 * infused(t - c + 1e-4, k, 2e-4) / V,
    )
    assert_matches(case.model(), case, DAY.sample(50), 1e-5)


def test_transit_absorption_with_an_unknown_number_of_compartments():
    model = td.ODE(
        {"A": "k*exp(n*log(k*t) - k*t - lgamma(n + 1))"}, {"A": 0}, {"k": 2, "n": 3.4}, DAY
    )
    t = np.array([0.3, 1, 2, 5])
    ahead, behind = (special.gammainc(4.4 + step, 2 * t) for step in (1e-5, -1e-5))
    assert model(torch.tensor(t)[:, None])[:, 1].numpy() == pytest.approx(
        (ahead - behind) / 2e-5, rel=1e-6
    )


@pytest.mark.parametrize("name", ["bolus", "lag and bioavailability", "depot that runs empty"])
def test_a_point_does_not_depend_on_its_batch_or_on_earlier_calls(name):
    case = CASES[name]
    points, model = case.space.sample(40), case.model()
    alone = torch.cat([model(point) for point in points.flip(0).split(1)]).flip(0)
    together = case.model()(torch.cat([points, 3 * points]).requires_grad_())[:40]
    assert torch.equal(alone, together.detach())


def test_float32_and_times_beyond_the_space():
    case = CASES["lag and bioavailability"]
    points = torch.tensor([[12.0], [168.0], [200.0]])
    vectors = case.model()(points)
    assert vectors.dtype == torch.float32
    assert vectors.numpy() == pytest.approx(case.vectors(points.double()), rel=1e-6)


def test_a_sample_at_the_time_of_a_bolus_comes_after_it():
    space = td.Levels({"t": [0, 0.3, 0.6]})
    model = td.ODE({"A": 0}, {"A": 0}, {"F": 1}, space, doses=td.Dose("A", "F", every=0.1, count=9))
    assert model(space.listed_points()).flatten().tolist() == pytest.approx([1, 4, 7])
    assert model(torch.tensor([[0.7]])).item() == pytest.approx(8)


def test_a_factor_with_numeric_levels_has_derivatives_too():
    space = DAY * td.Levels({"dose": [1, 5]})
    point = torch.tensor([[2.0, 5.0]], dtype=torch.float64, requires_grad=True)
    td.ODE({"A": "-k*A"}, {"A": "dose"}, {"k": 0.5}, space)(point).sum().backward()
    assert point.grad[0, 1].item() == pytest.approx(-2 * np.exp(-1))


@pytest.mark.long
def test_a_function_that_cannot_be_read_is_still_differentiated():
    def rate(A, k, heat):
        return -torch.special.i0e(k * heat) * A

    space = td.Box({"t": (0, 3), "heat": (1, 2)})
    results = []
    for model in (
        td.ODE(rate, {"A": 1}, {"k": 0.7}, space),
        td.Nonlinear(
            lambda t, heat, k: torch.exp(-torch.special.i0e(k * heat) * t), {"k": 0.7}, space
        ),
    ):
        points = space.sample(2).requires_grad_()
        results.append(model(points))
        results.append(torch.autograd.grad(results[-1].sum(), points)[0])
    assert torch.allclose(results[0], results[2], atol=1e-8)
    assert torch.allclose(results[1], results[3], atol=1e-6)


def test_a_large_stiff_system():
    """Diffusion on 40 nodes, whose slowest mode decays at a known rate."""
    size, step = 40, np.pi / 41
    cells = ["0", *(f"u{i}" for i in range(size)), "0"]
    rates = {
        f"u{i}": f"D*({cells[i]} - 2*u{i} + {cells[i + 2]}) - (a + b + c)*u{i}" for i in range(size)
    }
    case = Case(
        rates,
        {f"u{i}": np.sin((i + 1) * step) for i in range(size)},
        {"D": 100, "a": 0.01, "b": 0.02, "c": 0.03},
        DAY,
        lambda t, D, a, b, c: np.sin(step) * np.exp(-(2 * D * (1 - np.cos(step)) + a + b + c) * t),
        {"observe": "u0"},
    )
    assert_matches(case.model(), case, DAY.sample(20))


def test_a_model_can_be_copied_and_pickled():
    case = CASES["switch time as a parameter"]
    model, points = case.model(), DAY.sample(5)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(points), model(points))


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize("rates", [{"y": "-k*y"}, lambda y, k: [-k * y]])
def test_it_matches_its_closed_form_in_parameters_time_and_initial_state(rates, unit):
    space = td.Box({"y0": (unit, 2 * unit), "t": (0, 3)})
    results = []
    for model in (
        td.ODE(rates, {"y": "s*y0"}, {"k": 4, "s": 1}, space),
        td.Nonlinear("s*y0*exp(-k*t)", {"k": 4, "s": 1}, space),
    ):
        x = space.sample(20).requires_grad_()
        features = model(x) / unit
        results.append(
            torch.cat([features, torch.autograd.grad(features.sum(), x)[0] * space.scale], 1)
        )
    assert torch.allclose(*results, rtol=0, atol=1e-7)
