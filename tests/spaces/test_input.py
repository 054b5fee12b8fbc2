import numpy as np
import pandas as pd
import pytest
import torch

import torchdesign as td

SQUARE = td.Box({"time": (0, 1), "heat": (0, 1)})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: td.Box({"dose": (5, 1)}), "dose has low 5 above high 1"),
        (lambda: td.Box({"dose": (0, float("inf"))}), "finite"),
        (lambda: td.Box([0, 1]), "pair"),
        (lambda: td.Ball(0), "at least 1"),
        (lambda: td.Simplex([(0.6, 1), (0.6, 1)]), "lower bounds sum to 1.2"),
        (lambda: td.Levels({"g": ["a", 1]}), "all numbers or all text"),
        (lambda: td.Levels({"g": ["a", "a"]}), "twice"),
        (lambda: td.Levels({"g": "abc"}), "must be a list"),
        (lambda: SQUARE * td.Levels({"time": [1]}), "two factors are named 'time'"),
        (lambda: SQUARE.where("tme <= 1"), "Did you mean 'time'"),
        (lambda: SQUARE.where("time + heat"), "needs a comparison"),
        (lambda: SQUARE.where(lambda time, heat: time + heat < 1), "no gradient"),
        (lambda: SQUARE.where("time^2 + heat^2 >= 3"), "empty"),
        (lambda: td.Levels({"g": ["a", "b"]}).where("g != 'c'"), "level of g"),
    ],
)
def test_bad_spaces_name_the_cause(make, words):
    with pytest.raises(td.InputError, match=words):
        make()


def test_an_empty_region_names_only_the_constraints_that_clash():
    with pytest.raises(td.SpaceError) as caught:
        SQUARE.where("time + heat >= 1.5", "time >= 0.1", "time + 2*heat <= 1")
    assert "time + heat >= 1.5" in str(caught.value) and "time + 2*heat <= 1" in str(caught.value)
    assert "time >= 0.1" not in str(caught.value)


def test_constraints_on_levels_can_be_strict_chained_or_on_labels():
    space = td.Levels({"a": [1, 2, 3], "b": [1, 2, 3], "g": ["u", "v"]})
    kept = space.where("1 < a <= b", "g != 'u'").sample(200).unique(dim=0)
    assert kept.tolist() == [[2, 2, 1], [2, 3, 1], [3, 3, 1]]


def test_a_function_of_x_gets_all_points_even_beside_a_factor_named_x():
    space = td.Box({"x": (0, 1), "y": (0, 1)}).where(lambda x: x[:, 0] + x[:, 1] - 1)
    assert space.contains(torch.tensor([[0.2, 0.7], [0.4, 0.7]]).double()).tolist() == [True, False]


def test_a_huge_set_of_levels_is_searched_without_listing():
    space = td.Levels({f"x{i}": [-1, 0, 1] for i in range(25)})
    result = td.optimal_design("linear", space)
    assert result.value == pytest.approx(0, abs=26e-6)  # M = I, at the corners
    assert result.status is td.Status.CONVERGED


def test_a_rare_level_in_a_long_table_is_found():
    frame = pd.DataFrame({"x": np.arange(-100_000, 100_001) / 100_000, "g": "common"})
    frame.loc[100_000, "g"] = "rare"
    result = td.optimal_design("x + g", td.Candidates(frame))
    assert result.design.points.tolist() == [[-1, 0], [0, 1], [1, 0]]


@pytest.mark.long
def test_a_region_too_small_to_hit_by_chance_is_sampled_inside():
    space = td.Box([(-1, 1)] * 3).where("(x1 - 0.5)^2 + x2^2 + x3^2 <= 1e-4")
    assert space.sample(4000)[:, 1].square().mean() == pytest.approx(1e-4 / 5, rel=0.1)
    # Shrinking the ball by 0.01 scales each linear term by that, and each quadratic by its square.
    whole = td.optimal_design("quadratic", td.Ball(3)).value
    assert td.optimal_design("quadratic", space).value == pytest.approx(
        whole + 30 * np.log(0.01), abs=2e-5
    )


KINKED = {
    "abs(a) + 2*abs(b - c) <= 1": (lambda a, b, c: abs(a) + 2 * abs(b - c) <= 1, True),
    "max(a, b) - min(b, c) < 0.4": (lambda a, b, c: max(a, b) - min(b, c) < 0.4, True),
    "-abs(a)/2 >= max(b, 0) - 0.3": (lambda a, b, c: -abs(a) / 2 >= max(b, 0) - 0.3, True),
    "min(a, b)*-2 + abs(c) <= 1": (lambda a, b, c: min(a, b) * -2 + abs(c) <= 1, True),
    "abs(abs(a) - 0.5) <= b": (lambda a, b, c: abs(abs(a) - 0.5) <= b, False),
    "abs(a) - abs(b) <= 0.1": (lambda a, b, c: abs(a) - abs(b) <= 0.1, False),
    "not max(a, b) <= 0.2": (lambda a, b, c: max(a, b) > 0.2, False),
    "c*abs(a) <= 0.1": (lambda a, b, c: c * abs(a) <= 0.1, False),
}


@pytest.mark.parametrize("text", KINKED)
def test_convex_kinks_become_flat_faces_of_the_same_region(text):
    (holds, is_flat), box = KINKED[text], td.Box(dict.fromkeys("abc", (-1, 1)))
    space, points = box.where(text), box.sample(500)
    assert space.contains(points).tolist() == [holds(*point) for point in points.tolist()]
    assert space.is_polytope == is_flat


def test_a_sum_of_many_kinks_stays_one_constraint():
    box = td.Box([(-1, 1)] * 30)
    space = box.where(" + ".join(f"abs({name})" for name in box.names) + " <= 15")
    points = box.sample(200)
    assert torch.equal(space.contains(points), points.abs().sum(1) <= 15)


@pytest.mark.parametrize(
    ("text", "tiny", "holds"),
    [
        ("a/b <= 2", 1e-12, False),
        ("a/b <= 2", 1e-200, False),
        ("a/b >= 2", 1e-12, True),
        ("log(b) >= -1", 1e-13, False),
        ("sqrt(b) >= 0.5", 1e-24, False),
        ("log(b) >= -20", 3e-9, True),
    ],
)
def test_a_steep_constraint_is_judged_by_its_value_and_not_its_tangent(text, tiny, holds):
    space = td.Box({"a": (0, 1), "b": (0, 1)}).where(text)
    assert space.contains([[0.5, tiny]]).item() == holds


@pytest.mark.long
@pytest.mark.parametrize("runs", [None, 6])
def test_a_ratio_holds_where_its_denominator_vanishes(runs):
    space = td.Simplex(["water", "cement", "sand"]).where("water/cement <= 0.6")
    result = td.optimal_design("scheffe_quadratic", space, runs=runs)
    water, cement, _ = result.design.points.T
    assert (water / cement <= 0.6 + 1e-6).all() and space.contains(result.design.points).all()
    # The region is a triangle, whose optimum is its corners and the middles of its edges.
    corners = np.array([[0, 0, 1], [0, 1, 0], [0.375, 0.625, 0]])
    best = np.vstack([corners, (corners + np.roll(corners, 1, 0)) / 2])
    rows = np.hstack([best, best * np.roll(best, 1, 1)])
    assert result.value == pytest.approx(np.linalg.slogdet(rows.T @ rows / 6)[1], abs=1e-5)


@pytest.mark.long
def test_a_setting_beside_a_jump_of_a_constraint_must_not_be_rounded():
    space = td.Box({"a": (0, 1), "b": (0, 1)}).where("floor(3*a) + b <= 2.5")
    assert "must not be rounded to 1" in str(td.optimal_design("linear", space, prove=False))


def test_numpy_in_a_constraint_is_not_met_with_advice_to_detach():
    with pytest.raises(td.SpaceError, match=r"calls numpy\. Compute it with torch"):
        td.Box({"a": (0, 1), "b": (0, 1)}).where(lambda a, b: np.exp(a) + b - 2)
