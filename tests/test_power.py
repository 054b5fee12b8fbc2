"""Power against the analysis of variance, and against Wald's formula at the effect."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchdesign as td

GRINDS = ["fine", "medium", "coarse"]


def f_power(shift, tested, spare):
    return stats.ncf.sf(stats.f.isf(0.05, tested, spare), tested, spare, shift)


def wald_power(shift, tested=1):
    return stats.ncx2.sf(stats.chi2.isf(0.05, tested), tested, shift)


def factorial(levels, repeats):
    return pd.DataFrame([*itertools.product(*levels.values())] * repeats, columns=[*levels])


def test_a_slope_is_averaged_over_the_levels_that_it_interacts_with():
    levels = {"heat": [80, 100], "grind": GRINDS}
    report = td.evaluate(factorial(levels, 3), "heat*grind", td.Levels(levels))
    # In a balanced sheet of 18 runs the averaged slope has variance 1/18.
    assert report.coded.power({"heat": 0.75}).item() == pytest.approx(f_power(18 * 0.75**2, 1, 12))
    assert report.coded.standard_errors["heat"] == pytest.approx(6**-0.5)
    assert "first level" in str(report)
    assert td.fewest_runs("heat*grind", td.Levels(levels), {"heat": 0.75}).design.runs <= 18


def test_unbalanced_power_is_that_of_sum_contrasts_in_any_order_of_levels():
    levels = {"x": [-1, 1], "g": [*"abc"], "h": [*"uvw"]}
    sheet = factorial(levels, 2).drop([0, 1, 5, 11, 16, 20, 33])
    g, h = (
        pd.get_dummies(sheet[n]).to_numpy(float) @ np.array([[1, 0], [0, 1], [-1, -1]])
        for n in "gh"
    )
    x = sheet[["x"]].to_numpy(float)
    rows = np.hstack([x**0, x, g, h, x * g, (g[:, :, None] * h[:, None]).reshape(-1, 4)])
    covariance, spare = np.linalg.inv(rows.T @ rows), len(rows) - 12
    pairs = np.array([[1, -1], [2, 1], [1, 2]])

    def least(contrasts, where):
        return 1 / np.diag(contrasts @ covariance[where, where] @ contrasts.T).max()

    expected = {
        "x": f_power(1 / covariance[1, 1], 1, spare),
        "g": f_power(least(pairs, slice(2, 4)), 2, spare),
        "g:h": f_power(least(np.kron(pairs, pairs), slice(8, 12)), 4, spare),
    }
    for order in ("abc", "cab", "bca"):
        space = td.Levels(levels | {"g": [*order], "h": [*"uvw"][:: -1 if order < "c" else 1]})
        found = td.evaluate(sheet, "x*g + g*h", space).coded.power(dict.fromkeys(expected, 1))
        assert found.to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["scheffe_quadratic", "0 + a + b + c + a:b + I(a*c*(a - c))"])
def test_coded_power_of_a_mixture_is_in_proportions(formula):
    blends = np.array([p for p in itertools.product(range(4), repeat=3) if sum(p) == 3] * 2) / 3
    rows = td.Formula(formula, td.Simplex([*"abc"]))(blends).numpy()
    expected = f_power(4 / np.diag(np.linalg.inv(rows.T @ rows)), 1, 20 - rows.shape[1])
    for total in (1, 100):
        report = td.evaluate(blends * total, formula, td.Simplex([*"abc"], total=total))
        assert report.coded.power(2).to_numpy() == pytest.approx(expected)


def test_a_trial_is_powered_at_the_effect_and_not_at_the_guess():
    arms = td.Levels({"arm": ["control", "drug"]})
    control, drug = special.logit([0.2, 0.05])
    model, effect = td.GLM(td.Formula("arm", arms), [control, 0]), {"arm[T.drug]": drug - control}
    report = td.evaluate(factorial({"arm": ["control", "drug"]}, 40), model, arms)
    variance = (1 / (0.2 * 0.8) + 1 / (0.05 * 0.95)) / 40
    for own in (report, report.coded):
        assert own.power(effect).item() == pytest.approx(
            wald_power((drug - control) ** 2 / variance)
        )
    each = (
        (stats.norm.isf(0.025) + stats.norm.isf(0.2)) ** 2 * 40 * variance / (drug - control) ** 2
    )
    assert td.fewest_runs(model, arms, effect).design.runs == pytest.approx(2 * each, abs=2)


def test_a_coded_slope_of_a_count_model_is_tested_at_its_size():
    space = td.Box({"dose": (10, 30)})
    model = td.GLM("dose", {"Intercept": 1, "dose": 0.02}, family="poisson")
    # The coded intercept, 1 + 0.02 * 20, stays as guessed.
    means = np.exp(1.4 + np.array([-0.3, 0.3]))
    found = td.evaluate([10, 30] * 5, model, space).coded.power({"dose": 0.3}).item()
    assert found == pytest.approx(wald_power(0.3**2 / ((1 / (5 * means)).sum() / 4)))


def test_one_difference_in_a_glm_does_not_depend_on_the_order_of_levels():
    sheet, found = pd.DataFrame({"g": [*"a" * 20, *"b" * 35, *"c" * 50]}), []
    logits = {"a": -1.0, "b": -1.5, "c": 0.2}
    for order in ("abc", "cba"):
        space = td.Levels({"g": [*order]})
        guess = [logits[order[0]], *(logits[n] - logits[order[0]] for n in order[1:])]
        report = td.evaluate(sheet, td.GLM(td.Formula("g", space), guess), space)
        found.append(report.coded.power({"g": 1.5}).item())
    assert found[0] == pytest.approx(found[1]) and 0.3 < found[0] < 0.7


def test_a_nonlinear_effect_is_tested_with_the_information_that_it_gives():
    space, times = td.Box({"t": (0, 10)}), np.array([0.0, 1, 2, 4] * 3)
    model = td.Nonlinear("a*exp(-k*t)", {"a": 2, "k": 0.1}, space)
    rows = np.column_stack([np.exp(-times), -2 * times * np.exp(-times)])
    expected = f_power(1 / np.linalg.inv(rows.T @ rows)[1, 1], 1, 10)
    assert td.evaluate(times, model, space).power({"k": 1}).item() == pytest.approx(expected)


def test_an_effect_at_which_the_model_fails_is_named():
    space = td.Box({"x": (0, 1)})
    model = td.GLM("x", {"Intercept": 0.2, "x": 0.1}, link="identity")
    report = td.evaluate([0, 1] * 10, model, space)
    with pytest.raises(td.InputError, match="does not hold at the effect given for x"):
        report.power({"x": 0.9})
    with pytest.warns(td.DesignWarning, match="does not hold"):
        assert report.power([0.3, 0.9]).isna().tolist() == [False, True]
    with pytest.raises(td.InputError, match="does not hold"):
        td.fewest_runs(model, space, 0.9)


def test_the_power_for_two_levels_does_not_depend_on_which_is_the_baseline():
    powers = []
    for levels, intercept, slope in (("ab", -2, 1.5), ("ba", -0.5, -1.5)):
        space = td.Levels({"arm": list(levels)})
        model = td.GLM(td.Formula("arm", space), [intercept, slope])
        report = td.evaluate(pd.DataFrame({"arm": list("ab") * 60}), model, space)
        powers.append(report.coded.power({"arm": math.copysign(1, slope)}).iloc[0])
    # Wald's test, with the rarer arm kept at its log odds of -2.
    deviation = math.sqrt(sum((2 + 2 * math.cosh(odds)) / 60 for odds in (-2, -1)))
    wald = stats.norm.cdf(1 / deviation - 1.959964) + stats.norm.cdf(-1 / deviation - 1.959964)
    assert powers == pytest.approx([wald, wald], abs=1e-6)


@pytest.mark.parametrize(
    ("limit", "allows"),
    [
        (td.Total("x == 1", at_most=4), lambda ones, runs: ones <= 4),
        (td.Total("x == 1", at_least=9), lambda ones, runs: ones >= 9),
        (td.Average("x == 1", exactly=0.2), lambda ones, runs: 5 * ones == runs),
    ],
    ids=["at most", "at least", "share"],
)
def test_the_fewest_runs_pass_over_counts_that_cannot_meet_a_limit(limit, allows):
    def power(ones, runs):
        shift = 2 / math.sqrt(1 / ones + 1 / (runs - ones))
        return stats.ncf.sf(stats.f.isf(0.05, 1, runs - 2), 1, runs - 2, shift**2)

    fewest = min(
        n for n in range(3, 30) for k in range(1, n) if allows(k, n) and power(k, n) >= 0.8
    )
    assert td.fewest_runs("x", td.Levels({"x": [-1, 1]}), 1, subject_to=limit).design.runs == fewest


def test_one_effect_size_tests_a_text_factor_whole_in_any_order_of_its_levels():
    def power(sizes):
        # The least favourable case has the two smallest groups 1.6 apart, and the third between.
        small, next_small, _ = sorted(sizes)
        freedom, shift = sum(sizes) - 3, 1.6**2 / (1 / small + 1 / next_small)
        return stats.ncf.sf(stats.f.isf(0.05, 2, freedom), 2, freedom, shift)

    old = {"g": list("A" * 12 + "BBBCCC")}
    needed = next(n for n in range(1, 30) if power((12, 3 + n // 2, 3 + n - n // 2)) >= 0.8)
    for order in ("ABC", "BAC"):
        space = td.Levels({"g": list(order)})
        assert td.fewest_runs("g", space, 1.6, existing=old).design.runs == needed


@pytest.mark.parametrize(
    ("formula", "same", "effect"), [("0 + g + x", "g + x", {"x": 1}), ("g + g:x", "g*x", {"g": 2})]
)
def test_a_factor_is_centred_whenever_that_keeps_the_model(formula, same, effect):
    space = td.Box({"x": (100, 120)}) * td.Levels({"g": ["A", "B"]})
    sheet = {"x": [100, 100, 120, 120] * 3, "g": ["A", "B"] * 6}
    freedom = 12 - len(td.Formula(same, space).parameter_names)
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, 12)
    for text in (formula, same):
        assert td.evaluate(sheet, text, space).coded.power(effect).item() == pytest.approx(expected)


def test_a_process_factor_beside_a_mixture_is_centred():
    space = td.Simplex(2) * td.Box({"heat": (100, 120)})
    sheet = [[a, 1 - a, heat] for a in (0, 1) for heat in (100, 120)] * 3
    errors = td.evaluate(sheet, "0 + x1 + x2 + heat", space).coded.standard_errors
    assert errors.tolist() == pytest.approx([6**-0.5, 6**-0.5, 12**-0.5])


def test_existing_runs_that_have_the_power_already_are_pointed_out():
    with pytest.warns(td.DesignWarning, match="not needed"):
        td.fewest_runs("x", td.Box({"x": (-1, 1)}), 2, existing=[-1, 1] * 10)
