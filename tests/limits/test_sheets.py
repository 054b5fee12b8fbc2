"""Run sheets under limits and budgets, spaces of few ingredients, and what goes with what."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

import torchdesign as td
from tests.blocks.oracle import quadratic


def root_determinant(rows):
    return np.linalg.det(rows.T @ rows) ** (1 / rows.shape[1])


def test_uranium_rods_keep_their_quotas_and_come_near_the_optimum():
    """Harman, Bachrata and Filova (2016)."""
    densities = [94.9, *np.arange(951, 968) / 10]
    rods = dict(
        zip(
            densities,
            [1, 3, 14, 59, 52, 29, 25, 32, 36, 29, 36, 38, 12, 10, 8, 2, 3, 3],
            strict=True,
        )
    )
    space = td.Levels({"density": densities, "additive": [0, 10, 20]})
    limits = [td.Total("density", exactly=rods), td.Total("additive", at_most=1965)]
    frame = td.optimal_design("quadratic", space, runs=392, subject_to=limits).to_frame()
    assert frame.density.value_counts().to_dict() == rods and frame.additive.sum() <= 1965
    assert root_determinant(quadratic((frame - [95.8, 10]) / [1, 10])) >= 62.19002813 * 0.999


def test_a_budget_buys_the_proved_optimum():
    space, budget = td.Levels({"x1": range(11), "x2": range(11)}), td.Budget("5 + x1 + 2*x2", 1000)
    result = td.optimal_design("quadratic", space, runs=budget, replicates=False)
    frame = result.to_frame()
    assert (5 + frame.x1 + 2 * frame.x2).sum() <= 1000 and not frame.duplicated().any()
    assert root_determinant(quadratic(frame)) >= 1441.624293 * 0.999
    assert result.value == pytest.approx(
        6 * math.log(root_determinant(quadratic(frame)) / len(frame))
    )


def test_the_bound_under_a_budget_is_that_of_the_closed_form():
    """A line's det is n0 n1. Half of the money goes to each end."""
    budget = td.Budget("2 + 5*x", 100)
    result = td.optimal_design("x", td.Box({"x": (0, 1)}), runs=budget)
    assert result.design.counts.tolist() == [22, 8]
    assert result.efficiency_bound == pytest.approx((22 * 8 / (25 * 50 / 7)) ** 0.5, abs=1e-5)
    assert result.limits.price.item() == pytest.approx(1 / 100, rel=1e-3)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_a_small_sheet_is_the_best_of_all_that_meet_the_limits(criterion):
    levels = np.linspace(-1, 1, 9)
    limits = [td.Total("exp(x)", at_most=5.5), td.Efficiency("D", 0.75, model="x")]
    sheets = np.array(list(itertools.combinations_with_replacement(levels, 6)))
    sheets = sheets[(np.exp(sheets).sum(1) <= 5.5) & (sheets.std(1) >= 0.75)]
    rows = sheets[..., None] ** [0, 1, 2]
    spectra = np.linalg.eigvalsh(rows.mT @ rows / 6).clip(1e-12)
    best = np.log(spectra).sum(1).max() if criterion == "D" else (1 / spectra).sum(1).min()
    result = td.optimal_design(
        "x + x^2", td.Levels({"x": levels}), criterion, runs=6, subject_to=limits
    )
    assert result.value == pytest.approx(best)


def test_points_move_to_use_up_a_total():
    result = td.optimal_design(
        "0 + sqrt(x)", td.Box({"x": (0.1, 1)}), runs=3, subject_to=td.Total("x^2", at_most=1)
    )
    assert result.to_frame().x.tolist() == pytest.approx([3**-0.5] * 3, abs=1e-4)
    assert (result.to_frame().x ** 2).sum() <= 1 + 1e-9


def test_two_of_four_ingredients_have_the_known_optima():
    space = td.Simplex(4).at_most(2)
    assert td.optimal_design("scheffe_quadratic", space, "I").value == pytest.approx(
        4.555017881, rel=1e-6
    )
    lattice = td.optimal_design("scheffe_quadratic", space, runs=10)
    assert lattice.value == pytest.approx(6 * math.log(1 / 16) - 10 * math.log(10))
    with pytest.raises(td.SpaceError, match="at_most"):
        td.Simplex(4).where(lambda x: (x > 0).sum(1) - 2.0)
    with pytest.raises(td.SpaceError, match="at most 2"):
        td.Simplex([(0, 0.4)] * 4).at_most(2)


def test_either_or_ingredients_match_a_list_of_their_corners():
    box = td.Box(dict.fromkeys("abcd", (0, 1)))
    corners = [c for c in itertools.product([0, 1], repeat=4) if not (c[0] * c[1] or c[2] * c[3])]
    found = td.optimal_design("linear", box.at_most(1, ["a", "b"]).at_most(1, ["c", "d"]), "A")
    assert found.value == pytest.approx(
        td.optimal_design("linear", td.Candidates(corners), "A").value, rel=1e-5
    )


def blend_corners():
    """At a corner all components but one are at a bound, or the binder or the pigment is."""
    corners = []
    for binder, pigment in itertools.product((0, 1), (4, 5)):
        columns, ends = [binder, 2, 3, pigment], [(15, 55), (15, 55), (5, 40), (2, 5)]
        for values, free in itertools.product(itertools.product(*ends), range(4)):
            rest = 100 - sum(values) + values[free]
            if ends[free][0] <= rest <= ends[free][1]:
                corners.append(np.zeros(6))
                corners[-1][columns] = [*values[:free], rest, *values[free + 1 :]]
    return np.unique(corners, axis=0)


@pytest.mark.long
@pytest.mark.parametrize("written", [True, False])
def test_either_or_blends_match_an_exchange_on_their_corners(written):
    parts = {"i1": (0, 55), "i2": (0, 55), "c": (15, 55), "a": (5, 40), "p1": (0, 5), "p2": (0, 5)}
    space = td.Simplex(parts, total=100)
    if written:
        space = space.where("i1 + i2 >= 15", "i1*i2 == 0").where("p1 + p2 >= 2", "0 == p1*p2")
    else:
        space = space.at_most(1, ["i1", "i2"]).where("i1 + i2 >= 15", "p1 + p2 >= 2")
        space = space.at_most(1, ["p1", "p2"])
    corners, weights = blend_corners(), np.ones(len(blend_corners())) / len(blend_corners())
    for _ in range(5000):
        weights *= (corners @ np.linalg.inv(corners.T * weights @ corners) * corners).sum(1) / 6
    best = np.linalg.slogdet(corners.T * weights @ corners)[1]
    result = td.optimal_design("scheffe_linear", space)
    points = result.design.points.numpy()
    assert not (points[:, 0] * points[:, 1]).any() and not (points[:, 4] * points[:, 5]).any()
    assert result.value == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("text", ["a*b == 0", "a == 0 or b == 0"])
def test_the_average_over_either_or_gives_each_face_an_equal_share(text):
    cross = td.Box({"a": (0, 1), "b": (-1, 2)}).where(text)
    result = td.optimal_design("a + b + a^2 + b^2", cross, "I")
    nodes, weights = np.polynomial.legendre.leggauss(3)
    arms = np.block([[(nodes + 1) / 2, 0 * nodes], [0 * nodes, 1.5 * nodes + 0.5]]).T
    rule, rows = (
        np.column_stack([np.ones(len(x)), x, x**2]) for x in (arms, result.design.points.numpy())
    )
    matrix = rows.T * result.design.weights.numpy() @ rows
    mean = rule.T * np.tile(weights, 2) / 4 @ rule
    assert result.value == pytest.approx(np.trace(np.linalg.solve(matrix, mean)), rel=1e-9)


def test_products_that_are_always_zero_are_named_alone():
    space = td.Box(dict.fromkeys("ab", (0, 1))).at_most(1)
    with pytest.raises(td.NotEstimableError, match=r"^a:b cannot be estimated"):
        td.optimal_design("a*b", space)


def test_clashing_either_or_constraints_are_named():
    with pytest.raises(td.SpaceError, match=r"x1\*x2 == 0"):
        td.Box([(0, 1)] * 2).where("x1 >= 0.5", "x2 >= 0.5", "x1*x2 == 0")


SAMPLE = td.Levels({"t": [0.5, 2, 8], "a": [0, 1], "b": [0, 1]})
CURVE = td.Nonlinear("(1 + a + 2*b)*c*exp(-k*t)", {"c": 2, "k": 0.3})
LIMITS = {
    "average": ({"subject_to": td.Average("b", at_most=0.3)}, lambda f: f.b.mean() <= 0.3),
    "total": ({"subject_to": td.Total("a + b", at_most=5)}, lambda f: (f.a + f.b).sum() <= 5),
    "floor": ({"subject_to": td.Efficiency("A", 0.7)}, None),
    "budget": ({"runs": td.Budget("1 + a + 5*b", 12)}, lambda f: (1 + f.a + 5 * f.b).sum() <= 12),
    "points": (
        {"max_points": 2},
        lambda f: len(f.drop(columns="block", errors="ignore").drop_duplicates()) <= 2,
    ),
    "sparse": ({}, lambda f: not (f.a * f.b).any()),
}
PARTNERS = {
    "blocks": {"blocks": td.Blocks(2)},
    "subjects": {},
    "prior": {"criterion": td.Bayesian("D", pd.DataFrame({"k": [0.1, 1]}))},
    "existing": {"existing": [[2, 1, 0]]},
}


@pytest.mark.long
@pytest.mark.parametrize("partner", PARTNERS)
@pytest.mark.parametrize("limit", LIMITS)
def test_each_pairing_works(limit, partner):
    (own, holds), model = LIMITS[limit], CURVE
    space = SAMPLE.at_most(1, ["a", "b"]) if limit == "sparse" else SAMPLE
    if partner == "subjects":
        space = td.Schedule(space, 2)
        model = td.Population(CURVE, space, {"k": 0.1}, additive=0.1)
    options = {"runs": 6} | own | PARTNERS[partner]
    result = td.optimal_design(model, space, **options)
    assert 0.5 < result.efficiency_bound <= 1
    if holds is not None:
        assert holds(result.design.to_frame())
    elif partner not in ("existing", "blocks"):
        assert td.evaluate(result, model, space, "A").efficiency_bound >= 0.7
    else:
        assert result.limits.used.item() >= 0.7


def emax_log_det(doses):
    rows = np.column_stack([np.ones(len(doses)), *(doses / (25 + doses) ** k for k in (1, 2))])
    return np.linalg.slogdet(rows.T @ rows)[1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "known", "holds"),
    [
        (
            {"runs": 20, "subject_to": td.Total("d", exactly=601)},
            [0] * 9 + [18.875] * 8 + [150] * 3,
            lambda d: abs(d.sum() - 601) < 1e-6,
        ),
        ({"runs": td.Budget("20 + d", 65)}, [0, 1, 4], lambda d: (20 + d).sum() <= 65 + 1e-7),
        (
            {"runs": 20, "max_points": 3, "snap": 10, "subject_to": td.Average("d", exactly=40)},
            [0] * 8 + [50] * 10 + [150] * 2,
            lambda d: d.sum() == 800 and d.nunique() == 3,
        ),
    ],
)
def test_equalities_and_tight_budgets_do_as_well_as_a_sheet_made_by_hand(options, known, holds):
    model = td.Nonlinear("e0 + emax*d/(ed50 + d)", {"e0": 0, "emax": 1, "ed50": 25})
    doses = td.optimal_design(model, td.Box({"d": (0, 150)}), **options).to_frame().d
    assert holds(doses) and emax_log_det(doses) >= emax_log_det(np.array(known)) - 1e-6


def test_a_quota_of_nobody_has_the_price_of_its_first_run():
    """With the ends alone, the middle's sensitivity is 1/2, and none is wanted there."""
    line = td.Levels({"x": [-1, 0, 1]})
    idle = td.optimal_design("x", line, subject_to=td.Average("x", at_most={0: 0}))
    assert idle.limits.price.item() == 0
    # Without the right end, its sensitivity is 5.
    dear = td.optimal_design("x", line, subject_to=td.Average("x", at_most={1: 0}))
    assert dear.limits.price.item() == pytest.approx(4, rel=1e-3)


def test_a_budget_takes_a_prior_precision_by_the_name_of_a_term():
    space = td.Levels({"x": [-1, 0, 1], "drug": ["a", "b", "c"]})
    budget, precision = td.Budget("1 + x^2", 8), {"drug": 2}
    result = td.optimal_design("x + drug", space, runs=budget, prior_precision=precision)
    frame = result.to_frame()
    rows = np.c_[np.ones(len(frame)), frame.x, frame.drug == "b", frame.drug == "c"]
    matrix = (rows.T @ rows + np.diag([0, 0, 2, 2])) / len(rows)
    assert result.value == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_workers_share_the_restarts_and_find_the_same_sheet():
    space = td.Levels({"a": [-1, 0, 1], "b": [-1, 0, 1]})
    options = {"runs": 8, "subject_to": td.Total("a^2 + b^2", at_most=9), "restarts": 2}
    serial, shared = (td.optimal_design("quadratic", space, n_jobs=n, **options) for n in (1, 2))
    pd.testing.assert_frame_equal(serial.to_frame(), shared.to_frame())


def test_a_face_that_constraints_force_into_another_has_no_share_of_the_average():
    # With a = 0, b is 0 too. The region is a square, whose corners give 1 + 1/3 + 1/3.
    space = td.Box(dict.fromkeys("abc", (0, 1))).where("a*b == 0", "b <= 2*a")
    assert td.optimal_design("a + c", space, "I").value == pytest.approx(5 / 3, rel=1e-6)
