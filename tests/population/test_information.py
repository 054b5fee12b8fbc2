"""One subject's information, against published figures, its definition, and simulation."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdesign as td
from tests.population import oracle
from tests.population.oracle import GUESS, HOURS, OMEGA, WARFARIN

RICH, EIGHT = [0.5, 1, 2, 6, 24, 36, 72, 120], td.Schedule(HOURS, 8)
AS_ODE = {"gut": "-ka*gut", "c": "(ka*gut - cl*c)/v"}, {"gut": 70, "c": 0}, GUESS, HOURS


@pytest.mark.parametrize("ode", [False, True])
def test_the_warfarin_example_has_the_published_determinants(ode):
    """Nyberg et al. (2015), as PopED computes it."""
    curve = td.ODE(*AS_ODE, observe="c") if ode else WARFARIN
    for full, published, digits in [(False, 5.996147e22, 1e-6), (True, 1.220371e24, 1e-5)]:
        model = td.Population(curve, EIGHT, OMEGA, proportional=0.01, full=full)
        matrix = 32 * td.information_matrix(model, [RICH])
        assert float(matrix.det()) == pytest.approx(published, rel=digits)


def test_the_warfarin_example_has_the_published_relative_errors():
    only = td.Schedule(HOURS, choices=[RICH])
    model = td.Population(WARFARIN, only, OMEGA, proportional=0.01)
    report = td.evaluate([RICH] * 32, model, only)
    published = [4.738266, 2.756206, 13.925829, 25.627205, 30.344316, 25.777327, 11.170784]
    assert report.relative_standard_errors.tolist() == pytest.approx(published, abs=1e-6)
    assert "error, %" in str(report)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("count", [2, 7])
def test_two_responses_with_correlated_and_normal_effects_follow_the_definition(full, count):
    texts = {"c": "a*exp(-k*t)", "e": "e0 + 3*exp(-k*t)/(1 + a*exp(-k*t))"}
    curve = td.Nonlinear(texts, {"a": 5, "k": 0.1, "e0": -1})
    between = {"a": 0.1, ("a", "k"): 0.03, "k": 0.05, "e0": 0.2}
    errors = {"proportional": {"c": 0.02}, "additive": [0.01, 0.3]}
    options = {"normal": "e0", "known": ["omega_e0", "k"], "full": full}
    model = td.Population(curve, td.Schedule(HOURS, count), between, **errors, **options)
    t = np.linspace(1, 30, count)

    def mean(p):
        decay = np.exp(-p[1] * t)
        return np.r_[p[0] * decay, p[2] + 3 * decay / (1 + p[0] * decay)]

    def covariance(p, v, means, slopes):
        omega = np.array([[v[0], v[3], 0], [v[3], v[1], 0], [0, 0, v[2]]])
        loads = slopes * [p[0], p[1], 1]
        noise = np.r_[v[4] * means[:count] ** 2 + v[5], [v[6]] * count]
        return loads @ omega @ loads.T + np.diag(noise)

    variances = [0.1, 0.05, 0.2, 0.03, 0.02, 0.01, 0.3]
    kept = [0, 2, 3, 4, 6, 7, 8, 9]
    expected = oracle.information(mean, [5, 0.1, -1], covariance, variances, full)[kept][:, kept]
    assert td.information_matrix(model, t[None]).numpy() == pytest.approx(expected, rel=1e-6)
    assert model.parameter_names == (
        *("a", "e0", "omega_a", "omega_k", "omega_a_k"),
        *("proportional_c", "additive_c", "additive_e"),
    )


def test_standard_errors_match_simulated_studies_of_a_linear_mixed_model():
    """In a balanced study the likelihood's maximum has a closed form, from each subject's line."""
    t, subjects, studies = np.array([0, 1, 3, 6.0]), 200, 4000
    omega, generator = np.array([[0.5, 0.1], [0.1, 0.2]]), np.random.default_rng(0)
    rows = np.column_stack([t**0, t])
    lines = generator.multivariate_normal([1, 2], omega, (studies, subjects))
    y = lines @ rows.T + 0.3**0.5 * generator.standard_normal((studies, subjects, 4))
    fitted = y @ np.linalg.pinv(rows).T
    noise = np.square(y - fitted @ rows.T).sum(2).mean(1) / 2
    centred = fitted - fitted.mean(1, keepdims=True)
    spread = centred.mT @ centred / subjects - noise[:, None, None] * np.linalg.inv(rows.T @ rows)
    estimates = [*fitted.mean(1).T, spread[:, 0, 0], spread[:, 1, 1], spread[:, 0, 1], noise]

    only, between = td.Schedule(HOURS, choices=[t]), pd.DataFrame(omega, ["a", "b"], ["a", "b"])
    line = td.Nonlinear("a + b*t", {"a": 1, "b": 2})
    model = td.Population(line, only, between, additive=0.3, normal=["a", "b"])
    errors = td.evaluate([t] * subjects, model, only).standard_errors
    # A standard deviation from 4,000 studies is itself uncertain by 1.1%.
    assert errors.tolist() == pytest.approx(np.std(estimates, 1), rel=0.04)


@pytest.mark.parametrize("full", [False, True])
def test_autograd_follows_the_times(full):
    model = td.Population(WARFARIN, td.Schedule(HOURS, 3), OMEGA, proportional=0.01, full=full)
    times = torch.tensor([[0.7, 5, 60], [2, 2, 90]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda t: td.information_matrix(model, t).logdet(), times, eps=1e-4, atol=1e-5
    )


def test_a_sample_of_nothing_with_no_error_adds_nothing():
    found = [
        td.information_matrix(
            td.Population(WARFARIN, td.Schedule(HOURS, len(t)), OMEGA, proportional=0.01), [t]
        )
        for t in ([0, 1, 24], [1, 24])
    ]
    assert torch.allclose(*found)


def test_a_jump_in_the_gradient_makes_no_spike_in_the_full_information():
    lagged = td.Nonlinear("where(t > lag, 1 - exp(-(t - lag)), 0)", {"lag": 2})
    model = td.Population(lagged, td.Schedule(HOURS, 1), {"lag": 0.1}, additive=0.1, full=True)
    near, far = (td.information_matrix(model, [[2 + step]]) for step in (1e-7, 1e-3))
    assert torch.allclose(near, far, rtol=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"between": {"cll": 0.1}}, "Did you mean 'cl'"),
        ({"between": {"cl": -0.1}}, "holds variances"),
        ({"between": {"cl": 0.1, "v": 0.1, ("cl", "v"): 0.5}}, "not its correlation"),
        ({"proportional": 0}, "have no error"),
        ({"additive": [1, 2]}, "one for each"),
        ({"known": ["sigma"]}, "unknown parameter"),
        ({"schedule": HOURS}, "needs a Schedule"),
        ({"model": "t"}, "Nonlinear or an ODE"),
        ({"model": td.Nonlinear(oracle.ORAL, GUESS, variance="mu^2")}, "noise is given by"),
        ({"model": td.Nonlinear("cl + v*t^ka", GUESS | {"cl": 0})}, "normal="),
    ],
)
def test_a_bad_population_is_refused(changes, message):
    arguments = {"model": WARFARIN, "schedule": EIGHT, "between": OMEGA, "proportional": 0.01}
    with pytest.raises(td.InputError, match=message):
        td.Population(**arguments | changes)


def test_a_mean_that_cancels_to_zero_is_not_taken_for_an_exact_sample():
    text = "70*ka/(v*(ka - cl/v))*(exp(-cl/v*t) - exp(-ka*t))"
    schedule = td.Schedule(td.Box({"t": (0, 120)}), 8)
    curve = td.Nonlinear(text, {"cl": 0.15, "v": 8, "ka": 1})
    model = td.Population(curve, schedule, {"cl": 0.07, "v": 0.02, "ka": 0.6}, proportional=0.01)
    times = [0.5, 1, 2, 6, 24, 36, 72, 120]
    at_zero, beside = (td.information_matrix(model, [[t, *times[1:]]]) for t in (0, 2.8e-17))
    assert torch.allclose(at_zero, beside)
    # The determinant for 32 subjects is that of PopED's tests.
    value = td.evaluate([times], model, schedule).value
    assert value + 7 * np.log(32) == pytest.approx(np.log(5.996147e22), abs=1e-5)
