"""Reports for practitioners, checked with statsmodels and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.outliers_influence import variance_inflation_factor

import torchdesign as td

SPACE = td.Box({"temp": (150, 200), "year": (1990, 2020)})
CODED = pd.DataFrame(
    [*itertools.product([-1, 0, 1], repeat=2), (0, 0), (0, 0), (1, 0.4)], columns=SPACE.names
)
SHEET = CODED * [25, 15] + [175, 2005]
TERMS = "temp + year + I(temp**2) + I(year**2) + temp:year"


def test_coded_estimates_are_those_of_a_fit_in_coded_units():
    report = td.evaluate(SHEET, "quadratic", SPACE, noise=2)
    columns = smf.ols("y ~ " + TERMS, CODED.assign(y=0.0)).exog
    covariance = 4 * np.linalg.inv(columns.T @ columns)
    errors = np.sqrt(covariance.diagonal())
    assert report.coded.standard_errors.to_numpy() == pytest.approx(errors, rel=1e-10)
    assert np.allclose(report.coded.correlations, covariance / np.outer(errors, errors))
    expected = [variance_inflation_factor(columns, column) for column in range(1, 6)]
    assert report.coded.variance_inflation.tolist() == pytest.approx(expected)
    assert report.degrees_of_freedom.tolist() == [6, 6, 2, 4]
    assert report.correlations.loc["year", "year^2"] < -0.99
    assert "coded units" in str(report) and "own units" in report.units
    assert "coded units" in td.plot.correlations(report).get_title()


def test_coding_never_changes_the_model():
    report = td.evaluate(SHEET, "temp + temp:year", SPACE).coded
    columns = np.c_[np.ones(12), SHEET.temp / 200, SHEET.temp / 200 * CODED.year]
    errors = np.sqrt(np.linalg.inv(columns.T @ columns).diagonal())
    assert report.standard_errors.to_numpy() == pytest.approx(errors)
    assert "except temp" in report.units


def test_a_logistic_model_in_coded_units_and_its_relative_errors():
    space, doses = td.Box({"dose": (10, 30)}), np.array([10.0, 14, 25, 30] * 5)
    report = td.evaluate(doses, td.GLM("dose", [-4, 0.25]), space)
    chance = 1 / (1 + np.exp(4 - 0.25 * doses))
    for view, x, guess in ((report, doses, [4, 0.25]), (report.coded, doses / 10 - 2, [1, 2.5])):
        columns = np.c_[np.ones(20), x] * np.sqrt(chance * (1 - chance))[:, None]
        errors = np.sqrt(np.linalg.inv(columns.T @ columns).diagonal())
        assert view.relative_standard_errors.to_numpy() == pytest.approx(100 * errors / guess)


def test_the_aliases_of_a_half_fraction():
    runs = [(a, b, a * b) for a in (-1, 1) for b in (-1, 1)]
    report = td.evaluate(np.array(runs) * 5 + 20, "linear", td.Box([(15, 25)] * 3))
    table = report.coded.aliases("interaction")
    assert list(table.columns) == ["x1:x2", "x1:x3", "x2:x3"]
    assert np.allclose(table, [[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0]])


def test_power_agrees_with_a_simulation():
    space = td.Levels({"material": list("ABC")}) * td.Box({"temp": (150, 200)})
    sheet = td.optimal_design("material + temp", space, runs=14).design.to_frame()
    effects = {"material": [0.5, 2.0], "temp": 0.8}
    power = td.evaluate(sheet, "material + temp", space, noise=1.2).coded.power(effects)
    coded = sheet.assign(temp=(sheet.temp - 175) / 25, y=0.0)
    columns, generator = smf.ols("y ~ material + temp", coded).exog, np.random.default_rng(0)
    fits = [
        sm.OLS(columns @ [3, 0.5, 2, 0.8] + generator.normal(0, 1.2, 14), columns).fit()
        for _ in range(2000)
    ]
    found = [(fit.f_test(np.eye(4)[1:3]).pvalue < 0.05, fit.pvalues[3] < 0.05) for fit in fits]
    # Three standard errors of the simulation.
    assert power.tolist() == pytest.approx(np.mean(found, 0), abs=1.5 / 2000**0.5)


def test_one_difference_stands_for_the_least_favourable_means():
    space = td.Levels({"material": list("ABCD")})
    report = td.evaluate([["A"], ["B"], ["C"], ["D"]] * 5, "material", space)
    expected = stats.ncf.sf(stats.f.isf(0.05, 3, 16), 3, 16, 5 * 2**2 / 2)
    assert report.power({"material": 2})["material"] == pytest.approx(expected)
    with pytest.raises(td.InputError, match="each of its 3"):
        report.power({"material": [1, 2]})


def test_the_fewest_runs_for_a_two_sample_test():
    # Tables give 17 in each group for a difference of one standard deviation; 16 and 17 fall short.
    result = td.fewest_runs("dose", td.Box({"dose": (0, 50)}), {"dose": 1.5}, noise=3)
    assert result.design.counts.tolist() == [17, 17]
    with pytest.raises(td.InputError, match="30 runs do not give"):
        td.fewest_runs("dose", td.Box({"dose": (0, 50)}), {"dose": 1.5}, noise=3, most=30)


def test_notebook_tables_keep_text_as_text():
    space = td.Levels({"<b>": ["<script>x</script>", "a&b"]})
    result = td.optimal_design("linear", space, runs=4)
    for thing in (result, result.design, td.evaluate(result, "linear", space)):
        page = thing._repr_html_()
        assert "<table>" in page and "&lt;b&gt;" in page
        assert "<script>" not in page and "<b>" not in page


def test_the_effects_of_a_term_are_matched_by_their_labels():
    space = td.Levels({"m": list("ABC")})
    report = td.evaluate([[level] for level in "A" * 8 + "B" * 8 + "CC"], "m", space)
    expected = stats.ncf.sf(stats.f.isf(0.05, 2, 15), 2, 15, 2**2 * 2 * 16 / 18)
    for effects in ([0, 2], pd.Series({"m[T.C]": 2, "m[T.B]": 0}), {"C": 2}):
        assert report.power({"m": effects})["m"] == pytest.approx(expected)
    with pytest.raises(td.DesignError, match="foo"):
        report.power({"m": pd.Series({"foo": 2, "bar": 0})})


def test_the_fewest_runs_where_rules_limit_their_number():
    space = td.Levels({"a": [-1, 0, 1], "b": [-1, 0, 1]})
    # The noncentral F law gives the best eight rows a power of 0.833, and the best seven 0.699.
    assert td.fewest_runs("linear", space, 1.5, replicates=False).design.runs == 8
    with pytest.raises(td.InputError, match="at most 9 runs"):
        td.fewest_runs("linear", space, 1, replicates=False)
    with pytest.raises(td.InputError, match="restarts"):
        td.fewest_runs("linear", space, 1, restart=8)
