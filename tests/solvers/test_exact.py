import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import torchdesign as td
from tests.support import COMPARTMENT, DOSE, EMAX, HOURS, LINE, cube

VALUES = {
    "D": lambda m: np.linalg.slogdet(m)[1],
    "A": lambda m: -(1 / np.linalg.eigvalsh(m).clip(1e-12)).sum(-1),
    "E": lambda m: np.linalg.eigvalsh(m)[..., 0],
}


@pytest.mark.parametrize("old", [0, 2])
@pytest.mark.parametrize("replicates", [True, False])
@pytest.mark.parametrize("criterion", VALUES)
def test_the_best_rows_of_a_table_match_enumeration(criterion, replicates, old):
    points = np.random.default_rng(1).normal(size=(14, 2))
    rows, model = np.column_stack([np.ones(14), points, points.prod(1)]), "interaction"
    choices = (
        itertools.combinations_with_replacement(range(14), 5)
        if replicates
        else itertools.combinations(range(old, 14), 5)
    )
    sheets = rows[[[*range(old), *choice] for choice in choices]]
    best = VALUES[criterion](sheets.transpose(0, 2, 1) @ sheets / (5 + old)).max()
    existing = points[:old] if old else None
    result = td.optimal_design(
        model, td.Candidates(points), criterion, runs=5, replicates=replicates, existing=existing
    )
    assert result.value == pytest.approx(abs(best) if criterion == "A" else best, rel=1e-9)


def test_a_row_listed_twice_can_be_chosen_twice():
    result = td.optimal_design(
        "x1", td.Candidates([-1, -1, -0.5, 0, 0.5, 1]), runs=4, replicates=False
    )
    assert result.design.to_frame()["x1"].tolist() == [-1, -1, 0.5, 1]


def test_a_multiple_of_the_optimum_is_certified_and_others_say_why_not():
    result = td.optimal_design(EMAX, DOSE, runs=24)
    assert result.design.counts.tolist() == [8, 8, 8] and result.status is td.Status.CONVERGED
    result = td.optimal_design(EMAX, DOSE, runs=4)
    assert result.efficiency_bound == pytest.approx((27 / 32) ** (1 / 3), rel=1e-6)
    assert result.status is td.Status.FINISHED and "4 runs may be unable to reach 100%" in str(
        result
    )


def test_very_many_runs():
    result = td.optimal_design(*cube(2), runs=100_003)
    assert result.design.counts.sum() == 100_003 and result.efficiency_bound > 0.99999


def test_fewer_runs_than_parameters_can_estimate_one_target():
    result = td.optimal_design("x + x^2", LINE, td.COptimality([1, 0.3, 0.09]), runs=1)
    assert result.design.points.item() == pytest.approx(0.3, abs=1e-7)
    assert result.value == pytest.approx(1, rel=1e-6)


def test_new_runs_complete_singular_old_ones():
    old = pd.DataFrame({" X": ["-1", "1", None, "1", "-1"], "y": [3, 4, None, 5, 6]})
    before = old.copy()
    result = td.optimal_design("x + x^2", LINE, runs=2, existing=old)
    assert result.design.to_frame()["x"].tolist() == [0, 0]
    assert result.value == pytest.approx(np.log(4 / 27)) and result.efficiency_bound > 0.999999
    assert result.to_frame()["stage"].tolist() == ["existing"] * 4 + ["new"] * 2
    assert td.evaluate(result.combined, "x + x^2", LINE).value == pytest.approx(result.value)
    assert old.equals(before)


def test_old_runs_outside_the_space_can_make_the_model_estimable():
    result = td.optimal_design("x + x^2", td.Levels({"x": [0, 1]}), runs=2, existing=[[5]])
    assert result.design.points.tolist() == [[0], [1]]
    assert result.value == pytest.approx(np.log(20**2 / 27))


def test_a_minimum_distance_packs_runs_from_the_ends():
    sheet = td.optimal_design("x", LINE, runs=6, min_distance=0.1).design.points.flatten()
    assert sheet.tolist() == pytest.approx([-1, -0.9, -0.8, 0.8, 0.9, 1], abs=1e-8)
    assert len(td.optimal_design("x", LINE, runs=11, min_distance=0.2).design.points) == 11


def test_sampling_times_keep_apart_from_each_other_and_from_old_ones():
    result = td.optimal_design(
        COMPARTMENT, HOURS, runs=8, min_distance={"t": 0.25}, existing=[[1.4]]
    )
    assert result.combined.points.flatten().sort().values.diff().min() >= 0.25 - 1e-9
    by_hand = [0.2, 0.45, 1.15, 1.4, 1.65, 1.9, 18.1, 18.35, 18.6]
    assert result.value >= td.DOptimality().value(td.information_matrix(COMPARTMENT, by_hand))


def test_steps_give_the_best_design_on_the_instruments_grid():
    result = td.optimal_design(EMAX, DOSE, runs=3, snap=10)
    values = [
        td.DOptimality().value(td.information_matrix(EMAX, [0, d, 150])) for d in range(10, 150, 10)
    ]
    assert result.design.points.flatten().tolist() == [0, 20, 150]
    assert result.value == pytest.approx(float(max(values)))


@pytest.mark.parametrize("steps", [0.05, {"x1": 0.05}])
def test_snapped_mixtures_stay_feasible_and_are_scored_as_snapped(steps):
    space = td.Simplex([(0.13, 0.62), (0.11, 0.8), (0.07, 0.55)]).where("x1 + 0.5*x2 <= 0.68")
    model = td.Formula("scheffe_quadratic", space)
    result = td.optimal_design(model, space, runs=8, snap=steps)
    points = result.design.points
    stepped = points if steps == 0.05 else points[:, :1]
    assert all(value == round(round(value * 20) / 20, 2) for value in stepped.flatten().tolist())
    assert space.contains(points).all() and torch.allclose(points.sum(1), torch.ones(1).double())
    assert result.value == pytest.approx(
        np.linalg.slogdet(td.information_matrix(model, result.design))[1]
    )


@pytest.mark.parametrize("seed", range(3))
def test_runs_off_any_grid_have_the_digits_of_box_and_draper(seed):
    alpha = (4 - 13**0.5) / 3
    result = td.optimal_design(*cube(2), runs=6, seed=seed)
    settings = result.design.points.abs().flatten().sort().values
    assert settings.tolist() == pytest.approx([alpha] * 2 + [3 * alpha] * 2 + [1] * 8, abs=2e-6)
