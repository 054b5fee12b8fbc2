import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import torchdesign as td
from tests.support import LINE

SPACE = td.Box({"heat": (20, 80)}) * td.Levels({"metal": ["zinc", "iron", "tin"]})
FORMULA = "metal + heat"


@pytest.fixture(scope="module")
def design():
    return td.optimal_design(FORMULA, SPACE, runs=11).design


def test_errors_correlations_and_power_match_a_simulated_experiment(design):
    evaluation, sheet = (
        td.evaluate(design, FORMULA, SPACE, noise=2),
        design.to_frame(randomize=True, seed=1),
    )
    effects = np.array([1, 3, 0, 0.05])
    template = smf.ols(f"y ~ {FORMULA}", sheet.assign(y=0.0))
    assert template.exog_names == list(evaluation.standard_errors.index)
    responses = template.exog @ effects + np.random.default_rng(0).normal(0, 2, (4000, 11))
    fits = [sm.OLS(y, template.exog).fit() for y in responses]
    estimates = np.array([fit.params for fit in fits])
    # Each margin is about four standard errors of the simulation.
    assert evaluation.standard_errors.to_numpy() == pytest.approx(estimates.std(0), rel=0.045)
    assert evaluation.correlations.to_numpy() == pytest.approx(np.corrcoef(estimates.T), abs=0.06)
    assert evaluation.power(effects).to_numpy() == pytest.approx(
        np.mean([f.pvalues < 0.05 for f in fits], 0), abs=0.03
    )
    assert evaluation.standard_errors.to_numpy() ** 2 == pytest.approx(
        4 * fits[0].normalized_cov_params.diagonal()
    )
    assert evaluation.power({"heat": 0}, alpha=0.1).to_dict() == pytest.approx({"heat": 0.1})


@pytest.mark.filterwarnings("ignore")
def test_glm_errors_match_statsmodels():
    x = np.repeat([-1, 0.2, 1], 10)
    fit = sm.GLM(np.exp(1 + 0.5 * x), sm.add_constant(x), sm.families.Poisson()).fit()
    evaluation = td.evaluate(x, td.GLM("x", [1, 0.5], "poisson"), LINE)
    assert evaluation.standard_errors.to_numpy() == pytest.approx(fit.bse, rel=1e-6)
    wald = stats.norm.sf(stats.norm.isf(0.025) + np.array([-0.5, 0.5]) / fit.bse[1]).sum()
    assert evaluation.power({"x": 0.5})["x"] == pytest.approx(wald, abs=1e-5)
    assert evaluation.prediction_variance([[1]]).item() == pytest.approx(
        fit.get_prediction([1, 1]).se_mean[0] ** 2, rel=1e-6
    )


def test_power_needs_runs_to_spare():
    with pytest.raises(td.InputError, match="no run to spare"):
        td.evaluate([-1, 1], "x", LINE).power(1)
    with pytest.raises(td.InputError, match="number of runs"):
        td.evaluate(td.Design([-1, 1], [1, 1]), "x", LINE).power(1)


def test_compare_tabulates_efficiencies():
    table = td.compare(
        {"ends": [-1, 1], "halves": [-0.5, 0.5], "one": [1, 1]}, "x", LINE, ["D", "E"]
    )
    assert list(table.index) == ["ends", "halves", "one"] and list(table.columns) == ["D", "E"]
    assert table.to_numpy() == pytest.approx(np.array([[1, 1], [0.5, 0.25], [0, 0]]), abs=1e-6)


def test_points_outside_the_space_are_pointed_out():
    assert "1 of its points lie outside" in td.evaluate([-1, 2], "x", LINE).explanation


def test_a_design_follows_its_names_and_labels_to_another_space(design):
    other = td.Levels({"metal": ["tin", "zinc", "iron"]}) * td.Box({"heat": (20, 80)})
    moved = td.evaluate(design, FORMULA, other).design.to_frame()
    assert moved[["heat", "metal"]].to_numpy().tolist() == design.to_frame().to_numpy().tolist()
