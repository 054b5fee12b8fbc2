"""A concave function has one peak on a convex region, so every climb must reach it."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchdesign as td
from torchdesign.spaces.search.local_ascent import climb, newton_climb

CUBE, CAPS = td.Box([(-1, 1)] * 6), np.array([0.5, 0.3, 0.05, 0.6, 0.2, 0.004])
MIXTURE = td.Simplex([(0, cap) for cap in CAPS])


def squares(*factors):
    return " + ".join(f"x{i}^2" for i in factors)


REGIONS = {
    "cube without its corners": (
        CUBE.where(squares(1, 2, 3, 4, 5, 6) + " <= 3.5"),
        lambda x: [cp.abs(x) <= 1, cp.sum_squares(x) <= 3.5],
    ),
    "sliced ball": (
        td.Ball(6).where("x1 + x2 <= 0.3", "x3 >= -0.2", "x4 - x5 <= 0.1"),
        lambda x: [cp.sum_squares(x) <= 1, x[0] + x[1] <= 0.3, x[2] >= -0.2, x[3] - x[4] <= 0.1],
    ),
    "two cylinders": (
        CUBE.where(squares(1, 2, 3, 4) + " <= 1.5", squares(3, 4, 5, 6) + " <= 1.2"),
        lambda x: [cp.abs(x) <= 1, cp.sum_squares(x[:4]) <= 1.5, cp.sum_squares(x[2:]) <= 1.2],
    ),
    "exponential load": (
        CUBE.where("exp(x1) + exp(x2) + exp(x3) + exp(x4) <= 4", "x4 + x5 + x6 <= 1"),
        lambda x: [cp.abs(x) <= 1, cp.sum(cp.exp(x[:4])) <= 4, cp.sum(x[3:]) <= 1],
    ),
    "mixture with a curved limit": (
        MIXTURE.where(squares(1, 2, 4) + " <= 0.3"),
        lambda x: [x >= 0, x <= CAPS, cp.sum(x) == 1, cp.sum_squares(x[[0, 1, 3]]) <= 0.3],
    ),
    "mixture and disc": (
        td.Simplex([(0, 0.4)] * 4) * td.Ball(["u", "v"]),
        lambda x: [x[:4] >= 0, x[:4] <= 0.4, cp.sum(x[:4]) == 1, cp.sum_squares(x[4:]) <= 1],
    ),
}


@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize("seed", range(3))
def test_every_climb_reaches_the_peak_where_curved_faces_meet_others(name, seed):
    (space, rules), rng, x = REGIONS[name], np.random.default_rng(seed), cp.Variable(6)
    widths = (space.high - space.low).numpy()
    pull = rng.normal(size=6) ** 3 / widths
    bend = rng.normal(size=(6, 6)) * 10 ** rng.uniform(-1.5, 0, 6) / widths
    best = cp.Problem(cp.Maximize(pull @ x - cp.sum_squares(bend @ x)), rules(x)).solve(cp.CLARABEL)

    def concave(points):
        return points @ torch.from_numpy(pull) - (points @ torch.from_numpy(bend).T).square().sum(1)

    searched = space.rounded()
    for start in climb(concave, space.sample(4, seed), searched, tolerance=1e-9, steps=12)[0]:
        point, value = newton_climb(concave, start[None], searched, tolerance=1e-9, steps=25)
        assert space.contains(point).all()
        assert value.item() == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("is_mixture", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_climbs_do_not_jam_between_the_faces_of_a_polytope(is_mixture, seed):
    ranges, total = [(0, 0.3)] * 8, " + ".join(f"x{i}" for i in range(1, 9))
    space = td.Simplex(ranges) if is_mixture else td.Box(ranges).where(f"{total} <= 1")
    pull, x = np.random.default_rng(seed).random(8) ** 3, cp.Variable(8)
    rules = [x >= 0, x <= 0.3, cp.sum(x) == 1 if is_mixture else cp.sum(x) <= 1]
    best = cp.Problem(cp.Maximize(pull @ x - 0.1 * cp.sum_squares(x)), rules).solve(cp.CLARABEL)

    def concave(points):
        return points @ torch.from_numpy(pull) - 0.1 * points.square().sum(1)

    points, values, _ = climb(concave, space.sample(50, seed), space, tolerance=1e-12, steps=40)
    assert space.contains(points).all()
    assert values.tolist() == pytest.approx([best] * 50, abs=1e-7)


@pytest.mark.parametrize("height", [-0.4999, -0.49999])
def test_a_climb_reaches_the_rim_between_a_curved_face_and_a_flat_one(height):
    bowl = td.Box([(-1, 1), (-1, 1), (-0.5, 1)]).where("x1^2 + x2^2 + x3^2 <= 1")
    radius = (1 - height**2) ** 0.5
    start = torch.tensor([[0.8 * radius, 0.6 * radius, height]], dtype=torch.float64)

    def function(x):
        return 2 * x.square().sum(1) - 0.3 * x[:, 2] + 1e-3 * x[:, 0]

    value = newton_climb(function, start, bowl, tolerance=1e-12, steps=25)[1]
    # The value on the rim straight below the start, and the highest one.
    assert 2.15 + 0.8e-3 * 0.75**0.5 <= value.item() <= 2.15 + 1e-3 * 0.75**0.5 + 1e-9
