"""Published and classical optima, stated as a user would state them."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchdesign as td
from experiments.problems import ROWS
from tests.support import COMPARTMENT, DOSE, EMAX, HOURS, LINE, cube, tensor

TRIG = " + ".join(f"cos({k}*x) + sin({k}*x)" for k in (1, 2, 3))
CONTRASTS = np.column_stack([-np.ones(4), np.eye(4)])
LOGISTIC = td.Nonlinear("1/(1 + exp(-b*(x - a)))", {"a": 0, "b": 1}, family="binomial")
PEAK = "log(ka/ke)/(ka - ke)"
TIMES, RATES = td.Box({"t": (0, 20)}), {"k1": 0.7, "k2": 0.2}
REACTOR = td.Levels(
    {"c0": range(1, 6), "T": np.linspace(273.15, 323.15, 5), "t": range(0, 201, 20)}
)
RATE = "exp(th0 + th1*(T - 273.15)/T) * A^al"
POISSON = td.Nonlinear(
    "exp(b0 + b1*x1 + b2*x2 + b3*x3)", {"b0": 1, "b1": -0.8, "b2": 2, "b3": 5}, family="poisson"
)

# Name: model, space, criterion, value, and the power of the value that is an efficiency (for a
# log determinant, its order). Where no source is named, the result is classical.
CASES = {
    "quadratic I": ("x + x^2", LINE, "I", 32 / 15, -1),
    "cubic in years": ("poly(x, 3)", td.Box({"x": (1990, 2020)}), "D", 27.22200157402385, 4),
    "trigonometric": (TRIG, td.Box({"x": (0, 2 * math.pi)}), "D", -6 * math.log(2), 7),
    "square D": (*cube(2), "D", -4.47177648463567, 6),
    # The R package AlgDesign.
    "cube D": (*cube(3), "D", -7.455395925748125, 10),
    "Wynn's polygon": (
        "linear",
        td.Box([(-1, 2)] * 2).where("3*x2 - x1 <= 4", "3*x1 - x2 <= 4"),
        "D",
        math.log(81 / 32),
        3,
    ),
    "Scheffe I": ("scheffe_quadratic", td.Simplex(3), "I", 3.240611433540388, -1),
    # The tests of Kirstine.jl.
    "compartment D": (COMPARTMENT, HOURS, "D", 7.388692365969863, 3),
    "area under the curve": (
        COMPARTMENT,
        HOURS,
        td.COptimality("s*(1/ke - 1/ka)"),
        2193.8846405416257,
        -1,
    ),
    "peak": (COMPARTMENT, HOURS, td.COptimality(f"s*(exp(-ke*{PEAK}) - exp(-ka*{PEAK}))"), 1.0, -1),
    "compartment Bayesian": (
        COMPARTMENT,
        HOURS,
        td.Bayesian("D", {"ka": Uniform(3.298, 5.298), "ke": Uniform(0.04884, 0.06884)}),
        7.37603786987956,
        3,
    ),
    # The R package DoseFinding.
    "minimum effective dose": (
        EMAX,
        DOSE,
        td.COptimality(lambda emax, ed50: 0.2 * ed50 / (emax - 0.2)),
        19400.510204081816,
        -1,
    ),
    "Poisson": (POISSON, td.Box([(0, 10), (-1, 1), (0, 1)]), "D", 20.454822555520437, 4),
    "singular Ds": (*cube(2), td.DsOptimality(["x1", "x2", "x1:x2"]), 0.0, 3),
    "square E": (*cube(2), "e", 0.2, 1),
    # The R package ICAOD.
    "logistic Bayesian": (
        LOGISTIC,
        td.Box({"x": (-3, 3)}),
        td.Bayesian("D", {"a": Uniform(-3.0, 3.0), "b": Uniform(0.1, 2.0)}),
        -3.9305672107191,
        2,
    ),
    "standardized maximin": (
        td.Nonlinear("a + b*log(dose + c)", {"a": 2, "b": 2, "c": 5}),
        DOSE,
        td.Maximin("D", {"c": (1, 15)}, standardized=True),
        0.9132353559389705,
        1,
    ),
    "logistic maximin": (
        LOGISTIC,
        td.Box({"x": (-1, 4)}),
        td.Maximin("D", {"a": (0, 2.5), "b": (1, 3)}),
        -4.225387658534198,
        2,
    ),
    "largest variance": ("x + x^2", LINE, "SP", 4.0, -1),
    "heteroscedastic G": (
        td.Nonlinear("a + b*x", {"a": 1, "b": 1}, variance="1/(x + 5)"),
        LINE,
        "G",
        5 / 12,
        -1,
    ),
    "Box and Lucas": (
        td.Nonlinear("k1/(k1 - k2)*(exp(-k2*t) - exp(-k1*t))", RATES),
        TIMES,
        "D",
        -1.8067099346164464,
        2,
    ),
    "Box and Lucas as an ODE": (
        td.ODE({"A": "-k1*A", "B": "k1*A - k2*B"}, {"A": 1, "B": 0}, RATES, TIMES, observe="B"),
        TIMES,
        "D",
        -1.8067099346164464,
        2,
    ),
    # The examples of pydex.
    "batch reactor": (
        td.ODE(
            {"A": f"-{RATE}", "B": f"nu*{RATE}"},
            {"A": "c0", "B": 0},
            {"th0": -4.5, "th1": 2.2, "al": 1, "nu": 0.5},
            REACTOR,
        ),
        REACTOR,
        "D",
        -1.7555087358788737,
        4,
    ),
    # The R package ForLion.
    "discharge": (
        td.GLM("la + lb + es + pu + v + es:pu", [-7.5, 1.5, -0.2, -0.15, 0.25, 0.35, 0.4]),
        td.Box({"v": (25, 45)}) * td.Levels({name: [-1, 1] for name in ("la", "lb", "es", "pu")}),
        "D",
        -11.274729663959498,
        7,
    ),
    "control and treatments": (
        "0 + C(g)",
        td.Levels({"g": range(5)}),
        td.LOptimality(CONTRASTS.T @ CONTRASTS),
        36.0,
        -1,
    ),
    "8-cube D": (*cube(8), "D", -25.89341, 45),
    "8-cube E": (*cube(8), "E", 0.2, 1),
    "8-ball E": (td.ResponseSurface(8), td.Ball(8), "E", 1 / 82, 1),
    **{
        row.title: (*row.problem, row.optimum, {"D": 21, "E": 1, "SP": -1}[row.problem[2]])
        for row in ROWS.values()
    },
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_reached_and_certified(name):
    model, space, criterion, value, power = CASES[name]
    result = td.optimal_design(model, space, criterion)
    efficiency = (
        (result.value / value) ** power
        if abs(power) == 1
        else math.exp((result.value - value) / power)
    )
    # The references themselves are good to about 1e-6.
    assert efficiency == pytest.approx(1, abs=2e-6)
    assert result.status is td.Status.CONVERGED
    assert 1 - 1e-6 <= result.efficiency_bound <= efficiency * (1 + 2e-6)
    assert space.contains(result.design.points).all()


def test_singular_optima_have_their_own_few_points():
    peak = td.optimal_design(*CASES["peak"][:3]).design.points
    assert peak.flatten().tolist() == pytest.approx(
        [math.log(4.298 / 0.05884) / (4.298 - 0.05884)], abs=1e-7
    )
    area = td.optimal_design(*CASES["area under the curve"][:3]).design
    assert area.points.flatten().tolist() == pytest.approx([0.2327, 17.633], rel=5e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("factors", "runs", "least"),
    [
        (2, 6, -5.16056),
        (3, 10, -8.92735),
        (4, 15, -12.83333),
        (5, 21, -16.35469),
        (6, 40, -19.59424),
        (5, 100, -14.33640),
    ],
)
def test_exact_designs_match_the_best_of_optimaldesign_and_pyoptex(factors, runs, least):
    model, space = cube(factors)
    result = td.optimal_design(model, space, runs=runs)
    sheet = tensor(result.design.to_frame())
    assert len(sheet) == runs and sheet.abs().max() <= 1
    assert result.value == pytest.approx(np.linalg.slogdet(model(sheet).T @ model(sheet) / runs)[1])
    assert result.value >= least and result.status is td.Status.FINISHED


@pytest.mark.long
def test_exact_e_design_beats_the_papers():
    assert td.optimal_design(*cube(5), "E", runs=100).value >= 0.195


def test_exact_g_design_matches_the_best_known():
    """Walsh's design of 8 runs; the value is checked on a dense grid."""
    model, space = cube(2)
    result = td.optimal_design(model, space, "G", runs=8)
    rows = model(torch.cartesian_prod(*[torch.linspace(-1, 1, 401).double()] * 2))
    variances = (rows @ td.information_matrix(model, result.design).inverse() * rows).sum(1)
    assert variances.max() <= result.value * (1 + 1e-9) <= 6.822603910309 * (1 + 1e-5)


def test_exact_design_for_several_responses():
    """The example in the documentation of PICOS."""
    text = "100000300000100 002000100000010 000204000000100 100000020000004 "
    text += "102000301200120 011100301000220 120000330510020 103010320010020"
    blocks = tensor([[int(digit) for digit in word] for word in text.split()]).view(8, 3, 5)
    result = td.optimal_design(
        lambda x: blocks[x[:, 0].long()], td.Levels({"j": range(8)}), runs=20
    )
    assert result.value == pytest.approx(8.023081051204558, abs=1e-9)
    assert result.design.counts.tolist() == [5, 1, 1, 6, 7]
