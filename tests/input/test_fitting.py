"""Formulas against patsy and statsmodels: splines, `to_patsy`, and priors from a fit."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from scipy import integrate, stats
from torch import distributions

import torchdesign as td
from tests.support import tensor

SPACE = td.Box({"x": (1, 4), "z": (-1, 1), "flow rate": (0, 2)}) * td.Levels(
    {"g": ["old", "new", "mid"], "n": [1 / 3, 2, 5], "on": [True, False]}
)


@pytest.mark.parametrize(
    "text",
    [
        "x + x^2 + g + x:g",
        "(x + z + g)^2",
        "0 + g + poly(x, 3)",
        "C(n)*z + on",
        "log(x) + I(x/(1 + z^2)) + `flow rate` + max(z, 0)",
        "x:g + g:on",
        "bs(x, df=5) + bs(z, knots=[-0.2, 0.4], degree=2):on",
        "I(where(g == 'new', x, 0)) + I(z > 0)",
        "floor(x) + mod(x, 0.7) + I(mod(n, 2) == 0)",
        "quadratic",
    ],
)
def test_a_fit_with_to_patsy_gives_back_the_coefficients(text, tmp_path):
    formula, design = td.Formula(text, SPACE), td.Design(SPACE.sample(200), space=SPACE)
    truth = np.arange(1.0, len(formula.parameter_names) + 1)
    design.save(tmp_path / "sheet.csv")
    for frame in (design.to_frame(), pd.read_csv(tmp_path / "sheet.csv")):
        frame["y"] = formula(design.points).numpy() @ truth
        fit = smf.ols("y ~ " + formula.to_patsy(), frame).fit()
        assert td.GLM(formula, fit.params).nominal.numpy() == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("n^2", 25e18),
        ("I(n*m)", 15e18),
        ("n:m", 15e18),
        ("I(4000000000*n)", 20e18),
        ("I((n + m)^3)", 512e27),
        ("I(max(n, m)*abs(m))", 15e18),
        ("I(n^(m/1000000000))", 125e27),
        ("I(n^-1)", 2e-10),
    ],
)
def test_columns_of_integers_do_not_wrap_round(term, expected):
    formula = td.Formula(f"0 + {term}", td.Box({"n": (1, 1e10), "m": (1, 1e10)}))
    sheet = pd.DataFrame({"n": [5 * 10**9], "m": [3 * 10**9]})
    found = np.asarray(patsy.dmatrix(formula.to_patsy(), sheet)).item()
    assert found == pytest.approx(expected, rel=1e-12, abs=0)


def test_splines_are_those_of_patsy():
    x = np.linspace(1, 4, 31)
    ours = td.Formula("0 + bs(x, df=5)", td.Box({"x": (1, 4)}))(tensor(x)[:, None])
    assert ours.numpy() == pytest.approx(np.asarray(patsy.bs(x, knots=[2, 3])))


def test_coefficients_of_a_spline_with_the_datas_knots_warn():
    frame = pd.DataFrame({"x": [1, 1.1, 1.2, 1.5, 2, 4], "y": range(6)})
    with pytest.warns(td.DesignWarning, match="other knots"):
        td.GLM(td.Formula("bs(x, df=4)", SPACE), smf.ols("y ~ bs(x, df=4)", frame).fit().params)


def test_a_summary_is_not_taken_for_draws():
    with pytest.raises(td.InputError, match="row mean is marked"):
        td.Bayesian("D", pd.DataFrame({"k": [1.0, 2, 4]}).describe())


def test_a_linear_spline_is_best_fitted_at_its_knots():
    result = td.optimal_design("bs(x, knots=[3, 4], degree=1)", td.Box({"x": (0, 10)}))
    assert result.design.points.flatten().tolist() == pytest.approx([0, 3, 4, 10], abs=1e-4)


@pytest.mark.parametrize(
    "blends",
    [
        td.Box(dict.fromkeys("abc", (0, 1))).where("a + b + c == 1"),
        td.Candidates(
            {"a": [1, 0, 0, 0.5, 0.33], "b": [0, 1, 0, 0.5, 0.33], "c": [0, 0, 1, 0, 0.33]}
        ),
    ],
)
def test_scheffe_formulas_find_the_components(blends):
    other = td.Levels({"heat": [20, 50, 80]})
    for text in ("scheffe_linear", "scheffe_quadratic", "scheffe_special_cubic"):
        expected = td.Formula(text, td.Simplex(["a", "b", "c"]) * other).parameter_names
        assert td.Formula(text, blends * other).parameter_names == expected


def test_booleans_come_back_as_booleans():
    for space in (td.Levels({"on": [True, False]}), td.Candidates({"on": [True, False]})):
        frame = td.optimal_design("on", space, runs=2).design.to_frame()
        assert frame.on.dtype == bool and sorted(frame.on) == [False, True]
        assert td.Design.from_frame(frame, space).points.flatten().tolist() == [0, 1]


# One run at t = 1 has log det M = -2k under exp(-k t), so the prior mean of that shows E k.
DECAY, ONCE = td.Nonlinear("exp(-k*t)", {"k": 1}), td.Levels({"t": [1]})


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (distributions.HalfNormal(2.0), 2 * (2 / np.pi) ** 0.5),
        (distributions.Beta(2.0, 2000.0), 2 / 2002),
        (distributions.Beta(0.3, 0.02), 0.3 / 0.32),
        (stats.triang(0.5, 1, 2), 2),
    ],
)
def test_laws_of_one_parameter(law, mean):
    value = td.evaluate([1], DECAY, ONCE, td.Bayesian("D", {"k": law})).value
    assert value == pytest.approx(-2 * mean, rel=1e-4)


def test_a_joint_normal_prior_in_every_form():
    """The log determinant of a logistic model depends on normal predictors, one at each point."""
    space, formula = td.Levels({"x": [-1, 2]}), "x"
    frame = pd.DataFrame({"x": [-1, 2] * 20, "y": [0, 1, 0, 1, 0, 0, 1, 1, 0, 1] * 4})
    fit = smf.glm("y ~ x", frame, family=sm.families.Binomial()).fit()
    mean, covariance = fit.params, fit.cov_params()
    expected = np.log(9 / 4)
    for row in np.array([[1, -1], [1, 2]]):
        law = stats.norm(row @ mean, (row @ covariance @ row) ** 0.5)
        expected += integrate.quad(lambda e, f=law.pdf: f(e) * stats.logistic.logpdf(e), -9, 9)[0]
    turned = distributions.MultivariateNormal(
        tensor(mean[::-1].to_list()), tensor(covariance.to_numpy()).flip(0, 1)
    )
    priors = [fit, (mean[::-1], covariance), (mean.to_list(), covariance.to_numpy())]
    priors += [distributions.MultivariateNormal(tensor(mean), tensor(covariance))]
    for prior in [*priors, {("x", "Intercept"): turned}, {("x", "Intercept"): (mean, covariance)}]:
        report = td.evaluate([-1, 2], td.GLM(formula, [0, 0]), space, td.Bayesian("D", prior))
        assert report.value == pytest.approx(expected, abs=1e-5)


def test_a_joint_prior_of_the_wrong_size_is_refused():
    prior = distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
    with pytest.raises(td.InputError, match="for 2 parameters, but the model has 1"):
        td.evaluate([1], DECAY, ONCE, td.Bayesian("D", prior))
