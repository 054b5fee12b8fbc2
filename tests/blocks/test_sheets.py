"""Frames, files, reports and refusals of sheets with blocks."""

import itertools
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import stats

import torchdesign as td
from tests.blocks import oracle
from tests.blocks.oracle import cube, information, two_levels

OVEN = td.Box({"oven": (150, 250), "time": (10, 60)})
NESTED = [td.Blocks(4, hold="a", name="whole"), td.Blocks(8, hold="b", ratio=2, name="sub")]
FACTORIAL = pd.DataFrame(
    itertools.product([0, 1], [-1.0, 1.0], [-1.0, 1.0], [-1.0, 1.0]), columns=["rep", *"abc"]
).assign(whole=np.repeat([1, 2, 3, 4], 4), sub=np.repeat(range(1, 9), 2))


@pytest.fixture(scope="module")
def nested():
    return td.optimal_design("interaction", two_levels(*"abc"), runs=16, blocks=NESTED)


def test_randomising_keeps_blocks_whole_and_shuffles_every_stratum(nested):
    plain, firsts = nested.to_frame(), set()
    for seed in range(40):
        frame = nested.to_frame(randomize=True, seed=seed)
        assert sorted(map(tuple, frame.to_numpy())) == sorted(map(tuple, plain.to_numpy()))
        assert [(frame[name].diff() != 0).sum() for name in ("whole", "sub")] == [4, 8]
        firsts.add(tuple(frame.iloc[0]))
    assert len(firsts) > 8


def test_randomising_keeps_the_order_of_covariates():
    days = {"day": [3, 3, 3, 3, 1, 1, 1, 1]}
    result = td.optimal_design("a*b + day", two_levels("a", "b"), covariates=days)
    frames = [result.to_frame(randomize=True, seed=seed) for seed in range(5)]
    assert all(frame.day.tolist() == days["day"] for frame in frames)
    assert len({tuple(frame.a) for frame in frames}) > 1


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_saved_sheet_reads_back_whole(tmp_path, suffix):
    space, path = td.Levels({"t": ["A", "B"]}), tmp_path / f"sheet.{suffix}"
    units = pd.DataFrame({"id": list("uvwxyz"), "age": [31.5, 40, 47, 52, 60, 75]})
    sites = td.Blocks(labels=["01", "=A1", "Süd"] * 2, name="site")
    result = td.optimal_design("t + age", space, blocks=sites, covariates=units)
    result.save(path)
    back = td.Design.from_frame(path, result.space, blocks=td.Blocks(name="site"))
    assert back.to_frame().equals(result.to_frame())
    report = td.evaluate(path, "t + age", space, blocks=td.Blocks(name="site"), covariates=units)
    assert report.value == pytest.approx(result.value)


def test_a_stored_sheet_with_blocks_still_opens():
    path, blocks = (
        Path(__file__).parents[1] / "data" / "sheet-blocks-1.csv",
        td.Blocks(name="batch"),
    )
    frame = td.Design.from_frame(path, OVEN, blocks=blocks).to_frame()
    assert frame.to_numpy().tolist() == [[2, 250, 60], [2, 250, 10], [1, 150, 10], [1, 150, 60]]


def test_a_result_is_scored_in_its_own_blocks_unless_told_otherwise(nested):
    problem, frame = ("interaction", nested.space), nested.to_frame(randomize=True, seed=0)
    assert td.evaluate(nested, *problem).value == pytest.approx(nested.value)
    assert td.evaluate(frame, *problem, blocks=NESTED).value == pytest.approx(nested.value)
    assert td.evaluate(nested, *problem, blocks=[]).value == pytest.approx(0, abs=1e-9)
    table = td.compare([nested, FACTORIAL.assign(c=FACTORIAL.b)], *problem, "D", blocks=NESTED)
    assert table.D.tolist() == pytest.approx([nested.efficiency_bound, 0], abs=1e-3)


def test_subplots_that_are_numbered_afresh_in_each_plot_are_told_apart():
    problem, afresh = ("interaction", two_levels(*"abc")), FACTORIAL.assign(sub=[1, 1, 2, 2] * 4)
    values = [td.evaluate(f, *problem, blocks=NESTED).value for f in (FACTORIAL, afresh)]
    assert values[0] == pytest.approx(values[1])


def test_a_split_split_plot_has_the_textbooks_degrees_of_freedom_and_power():
    report = td.evaluate(FACTORIAL, "a*b*c", two_levels(*"abc"), blocks=NESTED, noise=2)
    freedom = report.degrees_of_freedom
    assert freedom[["model", "whole", "sub", "residual"]].tolist() == [8, 2, 2, 4]
    assert report.strata[["a", "b", "a:b", "c"]].tolist() == ["whole", "sub", "sub", "residual"]
    # The expected mean squares are 1 + 2*2 + 4*1, 1 + 2*2 and 1, times the noise.
    for name, square, count in [("a", 9, 2), ("a:b", 5, 2), ("a:c", 1, 4)]:
        power = stats.ncf.sf(stats.f.isf(0.05, 1, count), 1, count, 1.5**2 * 16 / (4 * square))
        assert report.power({name: 1.5})[name] == pytest.approx(power)


def test_a_stratum_without_freedom_has_no_power():
    half, blocks = FACTORIAL[:8], td.Blocks(hold="a", name="whole")
    report = td.evaluate(half, "a + c", two_levels(*"abc"), blocks=blocks)
    with pytest.warns(td.DesignWarning, match="variance between wholes"):
        power = report.power({"a": 50, "c": 5})
    assert power.a == 0 and power.c > 0.99


@pytest.fixture(scope="module")
def irregular():
    generator = np.random.default_rng(1)
    plot = np.repeat(range(8), [3, 4, 5, 3, 4, 6, 2, 5])
    w, s = generator.uniform(-1, 1, 8)[plot], generator.uniform(-1, 1, len(plot))
    noise = 2 * generator.normal(size=8)[plot] + generator.normal(size=len(plot))
    return pd.DataFrame({"plot": plot, "w": w, "s": s, "y": noise})


def test_standard_errors_are_those_of_generalised_least_squares(irregular):
    blocks = td.Blocks(hold="w", ratio=2.5, name="plot")
    report = td.evaluate(irregular, "quadratic", cube("w", "s"), blocks=blocks, noise=3)
    matrix = information(oracle.quadratic(irregular[["w", "s"]]), irregular, plot=2.5)
    assert report.standard_errors.tolist() == pytest.approx(
        3 * np.linalg.inv(matrix).diagonal() ** 0.5
    )


def test_standard_errors_are_those_of_a_mixed_model_at_its_fitted_variances():
    """The plots are balanced, so the observed information of statsmodels is the expected one."""
    generator, plot = np.random.default_rng(1), np.repeat(range(9), 3)
    frame = pd.DataFrame({"plot": plot, "w": plot % 3 - 1, "s": [-1, 0, 1] * 9})
    y = 2 * generator.normal(size=9)[plot] + generator.normal(size=27)
    fit = sm.MixedLM(y, oracle.quadratic(frame[["w", "s"]]), plot).fit()
    blocks = td.Blocks(hold="w", ratio=fit.cov_re[0, 0] / fit.scale, name="plot")
    report = td.evaluate(frame, "quadratic", cube("w", "s"), blocks=blocks, noise=fit.scale**0.5)
    assert report.standard_errors.tolist() == pytest.approx(fit.bse_fe, rel=1e-5)


def test_fixed_blocks_give_the_errors_of_least_squares_with_indicators(irregular):
    frame = irregular.assign(oven=200 + 50 * irregular.s, time=35 + 25 * np.cos(range(32)))
    rows = np.hstack(
        [oracle.quadratic(frame[["oven", "time"]])[:, 1:], oracle.indicators(frame["plot"])]
    )
    fit = sm.OLS(frame.y, rows).fit()
    blocks = td.Blocks(ratio=math.inf, name="plot")
    report = td.evaluate(frame, "quadratic", OVEN, "A", blocks=blocks, noise=fit.scale**0.5)
    assert report.standard_errors.tolist() == pytest.approx(fit.bse[:5].tolist())
    assert report.value == pytest.approx(32 * (fit.bse[:5] ** 2).sum() / fit.scale)
    assert report.degrees_of_freedom["residual"] == fit.df_resid


def test_with_fixed_blocks_predictions_are_differences_from_the_mean(irregular):
    frame, blocks = irregular.assign(w=np.cos(range(32))), td.Blocks(ratio=math.inf, name="plot")
    moments = oracle.cube_moments(2)
    centred = (moments - np.outer(moments[0], moments[0]))[1:, 1:]
    matrix = information(oracle.quadratic(frame[["w", "s"]])[:, 1:], frame, plot=math.inf) / 32
    report = td.evaluate(frame, "quadratic", cube("w", "s"), "I", blocks=blocks)
    assert report.value == pytest.approx(np.trace(np.linalg.solve(matrix, centred)))


def test_the_plot_has_a_band_for_each_held_setting(nested):
    ax = td.plot.blocks(nested, ax=Figure().subplots())
    shown = nested.to_frame()[list("abc")].to_numpy().T
    assert (ax.images[0].get_array() == (shown + 1) / 2).all()
    assert [label.get_text() for label in ax.get_xticklabels()] == list("1234")


FIXED = td.Blocks(4, ratio=math.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"blocks": td.Blocks(2, hold="oven", name="batch")},
            r"oven and oven\^2 need at least 3 batches",
        ),
        ({"blocks": td.Blocks(4, hold="oven", ratio=math.inf)}, "cannot vary inside the blocks"),
        ({"blocks": FIXED, "runs": 8}, "8 runs are too few.*fixed blocks take 4"),
        ({"blocks": FIXED, "criterion": td.COptimality("Intercept")}, "blocks absorb Intercept"),
        ({"blocks": td.Blocks(5)}, "12 runs do not make 5 equal blocks"),
        ({"blocks": td.Blocks([5, 5])}, "hold 10 runs, but there are 12"),
        ({"blocks": td.Blocks(3), "runs": None}, "need runs="),
        ({"blocks": td.Blocks()}, "nothing says which runs share"),
        ({"blocks": 3}, "must be a Blocks"),
        ({"blocks": [td.Blocks(2), td.Blocks(4)]}, "name= of its own"),
        ({"blocks": td.Blocks(3, name="Oven")}, "also names a factor"),
        ({"blocks": td.Blocks(3, hold="owen")}, "Did you mean 'oven'"),
        ({"covariates": {"age": range(11)}}, "a row for each of the 12 runs"),
        ({"covariates": {"time": range(12)}}, "outside its range"),
        ({"covariates": np.arange(12)}, "named columns"),
    ],
)
def test_an_impossible_layout_is_refused_in_the_users_terms(options, message):
    with pytest.raises(td.InputError, match=message):
        td.optimal_design(**{"model": "quadratic", "space": OVEN, "runs": 12} | options)


@pytest.mark.parametrize(
    "arguments",
    [
        {"blocks": 0},
        {"blocks": [2, 1.5]},
        {"ratio": -1},
        {"ratio": math.nan},
        {"labels": [1, None]},
    ],
)
def test_bad_blocks_are_refused(arguments):
    with pytest.raises(td.InputError):
        td.Blocks(**arguments)


def test_a_recorded_drift_does_not_move_a_held_factor_out_of_its_stratum():
    frame = pd.DataFrame({"block": np.repeat(range(4), 3), "b": [-1, 0, 1] * 4})
    frame["a"] = np.repeat([-1, 1, -1, 1], 3) * np.tile([1, 0.99, 1], 4)
    report = td.evaluate(frame, "a + b", cube("a", "b"), blocks=td.Blocks())
    assert report.strata.a == "block" and report.degrees_of_freedom.block == 2
    with pytest.warns(td.DesignWarning, match="changes a inside"):
        td.compare(frame, "a + b", cube("a", "b"), "D", blocks=td.Blocks(hold="a"))


def test_ids_stay_as_given_and_do_not_stop_the_shuffling():
    ids = [20250101000000001 + n for n in range(8)]
    units = {"id": ids, "tag": [f"00{n}" for n in range(8)], "litter": list("xxxxyyyy")}
    result = td.optimal_design(
        "a*b", two_levels("a", "b"), covariates=units, blocks=td.Blocks(name="litter")
    )
    frames = [result.to_frame(randomize=True, seed=seed) for seed in range(5)]
    for frame in frames:
        assert [*map(int, frame.id)] == ids and frame.tag.tolist() == units["tag"]
        assert (frame.groupby("litter")[["a", "b"]].sum() == 0).all().all()
    assert len({tuple(frame.a) for frame in frames}) > 1


def test_what_may_be_meant_otherwise_is_refused_or_pointed_out(nested):
    with pytest.raises(td.InputError, match="empty cell"):
        td.optimal_design("linear", OVEN, covariates={"h": [1, 2, math.nan, 4, 5, 6]})
    with pytest.raises(td.InputError, match="existing runs have blocks"):
        td.optimal_design("linear", nested.space, runs=2, existing=nested)
    afresh, blocks = FACTORIAL.assign(sub=[1, 1, 2, 2] * 4), [NESTED[0], td.Blocks(name="sub")]
    assert "subs cross the wholes" in str(
        td.evaluate(afresh, "linear", nested.space, blocks=blocks)
    )
