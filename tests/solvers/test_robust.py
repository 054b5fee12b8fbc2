import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as laws

import torchdesign as td
from tests.support import DOSE, EMAX, LINE
from torchdesign.criteria.objectives import worst_case
from torchdesign.runtime import clock

TIME = td.Box({"t": (0, 10)})
DECAY = td.Nonlinear("exp(-k*t)", {"k": 1}, TIME)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (laws.Uniform(1.0, 1.5), 1.25),
        (laws.Normal(2.0, 0.25), 2),
        (laws.LogNormal(0.0, 0.25), np.exp(1 / 32)),
        (laws.Gamma(20.0, 16.0), 1.25),
        (laws.TransformedDistribution(laws.Beta(2.0, 6.0), laws.AffineTransform(1.0, 1.0)), 1.25),
        ({"k": [1, 1.5, 1.25], "Weight": [1, 3, 0]}, 1.375),
    ],
)
def test_bayesian_decay_is_sampled_at_one_over_the_prior_mean(law, mean):
    """For a narrow prior one point is optimal, and the mean of 2 log t - 2kt peaks at 1 / E k."""
    prior = pd.DataFrame(law) if isinstance(law, dict) else {"k": law}
    result = td.optimal_design(DECAY, TIME, td.Bayesian("D", prior))
    assert result.design.points.flatten().tolist() == pytest.approx([1 / mean], rel=1e-4)
    assert result.value == pytest.approx(-2 * np.log(mean) - 2, abs=1e-6)


def local_value(criterion, design, ed50):
    model = td.Nonlinear(EMAX.mean, {"e0": 0, "emax": 2 / 3, "ed50": ed50}, DOSE)
    return float(criterion.value(td.information_matrix(model, design)))


@pytest.mark.long
@pytest.mark.parametrize(
    "criterion",
    [td.DOptimality(), td.AOptimality(), td.EOptimality(), td.COptimality([0, 0, 1])],
    ids=repr,
)
@pytest.mark.parametrize("options", [{}, {"runs": 7, "existing": [[0], [200]], "restarts": 1}])
def test_values_are_the_prior_mean_and_the_worst_case(criterion, options):
    result = td.optimal_design(
        EMAX, DOSE, td.Bayesian(criterion, {"ed50": laws.Uniform(5.0, 60.0)}), **options
    )
    mean = integrate.quad(lambda ed50: local_value(criterion, result.combined, ed50), 5, 60)[0] / 55
    assert result.value == pytest.approx(mean, rel=1e-5)
    assert result.efficiency_bound > (0.9 if options else 1 - 1e-6)

    result = td.optimal_design(EMAX, DOSE, td.Maximin(criterion, {"ed50": (5, 60)}), **options)
    values = [local_value(criterion, result.combined, ed50) for ed50 in np.linspace(5, 60, 56)]
    assert result.value == pytest.approx(
        min(values) if criterion.maximized else max(values), rel=1e-6
    )
    assert result.efficiency_bound > (0.9 if options else 1 - 1e-6)


def test_a_worst_case_inside_the_box_is_found_and_reported():
    """The local optimum for decay has information 1 / (k e)^2, which gives efficiencies."""
    result = td.optimal_design(DECAY, TIME, td.Maximin("D", {"k": (0.3, 6)}, standardized=True))
    k, t = np.geomspace(0.3, 6, 20_001)[:, None], result.design.points.numpy().T
    efficiency = (k * t * np.exp(1 - k * t)) ** 2 @ result.design.weights.numpy()
    assert efficiency.min() * (1 - 1e-6) <= result.value <= efficiency.min() * (1 + 1e-8)
    worst = sorted(case["k"] for case in result.worst_parameters)
    assert len(worst) >= 3 and worst[0] == pytest.approx(0.3) and worst[-1] == pytest.approx(6)
    assert np.interp(worst, k[:, 0], efficiency) == pytest.approx(efficiency.min(), rel=1e-4)


def test_sobol_points_serve_many_uncertain_parameters():
    space, names = (
        td.Levels({f"x{i}": [-1, 1] for i in range(4)}),
        ["Intercept", "x0", "x1", "x2", "x3"],
    )
    model = td.GLM(td.Formula("linear", space), [0] * 5, "poisson")
    result = td.optimal_design(
        model, space, td.Bayesian("D", {n: laws.Normal(0.2, 0.1) for n in names})
    )
    rows = model.basis(result.design.points).numpy()
    draws = stats.norm(0.2, 0.1).ppf(stats.qmc.Sobol(5, seed=0).random(2**14))
    matrices = np.einsum(
        "kn,ni,nj->kij", np.exp(draws @ rows.T) * result.design.weights.numpy(), rows, rows
    )
    assert result.value == pytest.approx(np.linalg.slogdet(matrices)[1].mean(), abs=5e-4)


def test_an_integral_that_does_not_settle_warns():
    model = td.Nonlinear("a*x + sin(k*x)", {"a": 1, "k": 1})
    problem = model, td.Levels({"x": [1, 2, 3.3]}), td.Bayesian("D", {"k": laws.Uniform(0.0, 9e3)})
    with pytest.warns(td.DesignWarning, match="finer rule"):
        result = td.optimal_design(*problem)
    with pytest.warns(td.DesignWarning, match="finer rule"):
        report = td.evaluate(result, *problem)
    assert "a finer rule of integration moves it by" in str(result)
    assert "a finer rule of integration moves it by" in str(report)


def test_a_dear_model_keeps_a_rule_that_it_can_afford_and_says_how_rough_that_is():
    """With all weight on t = 1, log det M is 2 log(2 + cos k), whose mean has a closed form."""
    model = td.Nonlinear("2*k + sin(k*t)", {"k": 1})
    problem = model, td.Levels({"t": [1]}), td.Bayesian("D", {"k": laws.Uniform(0.0, 16 * np.pi)})
    mean = 2 * np.log(1 + 3**0.5 / 2)
    cheap = td.optimal_design(*problem)
    assert cheap.value == pytest.approx(mean, abs=1e-5) and "finer rule" not in str(cheap)
    model.relative_cost = 2**17
    with pytest.warns(td.DesignWarning, match="finer rule"):
        dear = td.optimal_design(*problem)
    stated = float(re.search(r"moves it by (.*)% in", str(dear))[1]) / 100
    assert stated == pytest.approx(abs(dear.value - mean), rel=0.2)


def test_rival_models_give_the_classical_compromise():
    """For a line and a quadratic, p at each end maximises log(2p)/2 + log(4p^2 (1 - 2p))/3."""
    result = td.optimal_design("x", LINE, td.Compound("D", models=[None, "x + x^2"]))
    assert result.design.weights.tolist() == pytest.approx([7 / 18, 2 / 9, 7 / 18], abs=1e-5)
    assert torch.equal(result.design.points.flatten(), torch.tensor([-1.0, 0, 1]).double())


def test_a_search_that_the_clock_ends_still_gives_the_worst_case_that_it_saw(monkeypatch):
    def expire(*_):
        clock.current().deadline = clock.current().cutoff = 0
        raise td.errors.OutOfTimeError("the time ran out")

    monkeypatch.setattr(worst_case, "confirmed", expire)
    model, times = td.Nonlinear("sin(k*t)", {"k": 1}, TIME), np.array([7.0, 10.0])
    design = td.Design(times[:, None], space=TIME)
    with pytest.warns(td.DesignWarning):
        report = td.evaluate(design, model, TIME, td.Maximin("D", {"k": (1, 2.3)}))
    rates = np.linspace(1, 2.3, 400_001)[:, None]
    worst = np.log(np.square(times * np.cos(rates * times)).mean(1).min())
    assert report.value == pytest.approx(worst, abs=1e-5)
    assert report.bound_method == "cut short" and "among the cases tried" in str(report)


LAG = td.Nonlinear("where(t > lag, a*(1 - exp(-k*(t - lag))), 0)", {"a": 1, "k": 0.5, "lag": 1})


def lagged_log_det(design, lags):
    since = design.points.numpy()[:, 0] - lags[:, None]
    fall = np.exp(-0.5 * since)
    rows = np.stack([1 - fall, since * fall, -0.5 * fall], 2) * (since > 0)[..., None]
    return np.linalg.slogdet(rows.mT * design.weights.numpy() @ rows)[1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the mean over the prior")
@pytest.mark.parametrize("aim", [lambda b: b, lambda b: td.Compound([b, b])], ids=["one", "sum"])
def test_a_sheet_for_a_threshold_serves_its_whole_prior(aim):
    prior = td.Bayesian("D", {"lag": stats.uniform(0.5, 2.5)})
    result = td.optimal_design(LAG, td.Box({"t": (0, 24)}), aim(prior), runs=4, prove=False)
    lags = np.linspace(0.5, 3 - 1e-9, 20001)
    rival = lagged_log_det(td.Design([[1.869], [3.001], [4.62], [24]]), lags).mean()
    assert (result.design.points >= lags[-1]).sum() >= 3
    assert lagged_log_det(result.design, lags).mean() > rival - 0.01
    assert result.status is td.Status.FINISHED and result.value > -np.inf


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The solve stopped short")
@pytest.mark.parametrize(("runs", "status"), [(None, "STALLED"), (8, "FINISHED")])
def test_worst_cases_without_end_leave_the_best_design_met(runs, status):
    aim = td.Maximin("D", {"lag": (0.5, 3)})
    result = td.optimal_design(LAG, td.Box({"t": (0, 24)}), aim, runs=runs)
    lags = np.r_[np.linspace(0.5, 3, 2001), result.design.points.numpy()[:, 0].clip(0.5, 3)]
    assert result.status.name == status
    assert result.value == pytest.approx(lagged_log_det(result.design, lags).min(), abs=1e-4)
    assert result.value > max(result.history.value) - 0.01
    rival = td.Design([[1.5], [2.25], [3.001], [4.5], [24]])
    assert result.value > lagged_log_det(rival, lags).min()
