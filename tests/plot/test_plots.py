import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import torchdesign as td
from tests.support import DOSE, EMAX, LINE, cube

NASTY = r"$\frac{$ <b>x</b>"


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def test_convergence_draws_the_mean_a_band_and_the_optimum():
    ax = rendered(td.plot.convergence({"flow": [[0, 2, 4], [2, 4]], "_other": [1, 1]}, optimum=5))
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 3, 4], [1, 1], [5, 5]]
    assert len(ax.collections) == 1
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "flow",
        "_other",
        "Optimum",
    ]


def test_convergence_by_time_on_given_axes():
    result, ax = td.particle_flow(*cube(2), "D", steps=5, relocate=False), plt.subplots()[1]
    assert td.plot.convergence(result, by="time", ax=ax) is ax
    assert (
        list(ax.lines[0].get_xdata()) == result.history.seconds and ax.get_ylabel() == "log det M"
    )


def test_areas_are_weights():
    sizes = td.plot.design(td.Design([[0, 0], [1, 1]], [1, 3])).collections[0].get_sizes()
    assert sizes[1] / sizes[0] == pytest.approx(3)


def test_the_sensitivity_curve_is_the_standardised_variance():
    x, y = td.plot.sensitivity(td.optimal_design("x + x^2", LINE)).lines[0].get_data()
    assert y == pytest.approx(1 - 1.5 * x**2 * (1 - x**2), abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "space"),
    [
        ("quadratic", td.Ball(2)),
        ("quadratic", td.Box([(0, 1)] * 3)),
        ("scheffe", td.Simplex([(0.1, 0.6), (0.1, 1), (0, 0.5)])),
        ("scheffe", td.Simplex(4)),
        ("scheffe", td.Simplex(2)),
        ("linear", td.Candidates(np.random.default_rng(0).normal(size=(30, 2)))),
        ("linear", td.Levels({NASTY: [NASTY, "_b"]})),
        ("linear", td.Box({NASTY: (0, 1)}) * td.Levels({"$g$": [NASTY, "b"]})),
    ],
    ids=repr,
)
def test_every_kind_of_space_is_drawn_and_text_stays_literal(model, space):
    result = td.optimal_design(model, space)
    evaluation = td.evaluate(result, model, space)
    assert rendered(td.plot.design(result)).collections
    assert rendered(td.plot.sensitivity(result)).has_data()
    assert rendered(td.plot.correlations(evaluation)).images
    assert rendered(td.plot.fraction_of_design_space({NASTY: evaluation})).lines
    assert (
        "<b>"
        not in result._repr_html_() + evaluation._repr_html_() + result.to_frame()._repr_html_()
    )


def test_fraction_of_design_space_of_a_line():
    """With runs at both ends the variance is (1 + x^2) / 2, and the fraction is |x|."""
    x, y = td.plot.fraction_of_design_space(td.evaluate([-1, 1], "x", LINE)).lines[0].get_data()
    assert y == pytest.approx((1 + x**2) / 2, abs=0.02)


def test_efficiency_by_runs():
    results = td.sweep({"model": "x", "space": LINE, "runs": runs} for runs in (3, 2))
    assert td.plot.efficiency_by_runs(results).lines[0].get_ydata() == pytest.approx(
        [1, (8 / 9) ** 0.5], abs=1e-6
    )


@pytest.mark.long
def test_robustness_shows_local_efficiencies():
    space = td.Box({"t": (0, 10)})
    ax = td.plot.robustness(
        td.Design([1.0]), td.Nonlinear("exp(-k*t)", {"k": 1}), space, "D", {"k": (0.5, 2)}
    )
    k, efficiency = rendered(ax).lines[0].get_data()
    assert efficiency == pytest.approx((k * np.exp(1 - k)) ** 2, rel=1e-5)
    ranges = {"ed50": (2, 100), "emax": (1, 2)}
    assert rendered(
        td.plot.robustness(td.Design([0, 20, 150]), EMAX, DOSE, "D", ranges)
    ).collections
