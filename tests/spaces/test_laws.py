"""Laws that every space obeys. A new space needs one row in SPACES."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdesign as td
from tests.support import Diamond

CUBE = td.Box([(-1, 1)] * 3)
SPACES = {
    "box": td.Box({"a": (1990, 2020), "b": (0, 1e-9)}),
    "ball": td.Ball(3, radius=2, center=[1, 0, -1]),
    "simplex": td.Simplex(4),
    "bounded simplex": td.Simplex([(10, 60), (20, 30), (0, 70)], total=100),
    "polytope": CUBE.where("x1 + 2*x2 <= 1", "x3 - x1 >= -0.5", "x1 + x2 + x3 <= 1"),
    "plane": CUBE.where("x1 + x2 == x3"),
    "cut simplex": td.Simplex(3).where("x1 <= 2*x2"),
    "thin mixture": td.Simplex([(0.3, 0.9), (0, 0.7), (1e-5, 3e-5)]).where("x1 <= 3*x2")
    * CUBE.where("x1 <= 0"),
    "ellipse": CUBE.where("x1^2 + 3*x2^2 <= 1"),
    "ring": td.Ball(2).where(lambda x1, x2: 0.25 - x1**2 - x2**2),
    "levels": td.Levels({"dose": [10, 0, 3], "drug": ["A", "B"]}),
    "many levels": td.Levels({f"x{i}": range(5) for i in range(30)}),
    "candidates": td.Candidates(np.random.default_rng(0).normal(size=(50, 2))),
    "product": td.Simplex(["a", "b"]) * td.Ball(2),
    "mixed": (td.Box({"t": (0, 10)}) * td.Levels({"n": [1, 2, 4]})).where("t * n <= 12"),
    "own": Diamond(),
    "few ingredients": td.Simplex([(0, 0.7)] * 7).at_most(3),
    "either or": (CUBE * td.Levels({"n": [0, 1]})).at_most(1, ["x1", "x2", "n"]),
    "overlapping choices": td.Simplex([(0, 0.8)] * 5).where(
        "x1 + x4 >= 0.1", "x1*x2 == 0", "x2 == 0 or x3 == 0"
    ),
    "schedule": td.Schedule(td.Box({"t": (0, 24)}), [(0, 4), (0, 12), (3, 12), (3, 24)], gap=0.5),
    "arms": td.Schedule(td.Box({"t": (0, 24), "dose": (1, 2)}), 3),
    "lengths": td.Schedule(td.Box({"t": (0, 24)}), [2, 4], gap=1),
    "visits": td.Schedule(td.Levels({"t": range(60), "arm": ["a", "b"]}), 5, gap=2),
}
CONVEX = [name for name, space in SPACES.items() if space.convex]
POLYTOPES = ["box", "simplex", "bounded simplex", "polytope", "plane", "cut simplex", "schedule"]
seeds = st.integers(0, 10_000)


def around(space, seed, count=20):
    noise = torch.from_numpy(np.random.default_rng(seed).normal(size=(count, space.dim)))
    return (space.low + space.high) / 2 + 1.5 * space.scale * noise


def test_convexity_is_recognised():
    assert set(SPACES) - set(CONVEX) == {
        "ring",
        "levels",
        "many levels",
        "candidates",
        "mixed",
        "lengths",
        "few ingredients",
        "either or",
        "overlapping choices",
        "visits",
    }


@pytest.mark.parametrize("name", SPACES)
def test_samples_are_feasible_and_seeded(name):
    space = SPACES[name]
    points = space.sample(200, seed=3)
    assert points.shape == (200, space.dim) and points.dtype == torch.float64
    assert space.contains(points).all()
    assert torch.equal(points, space.sample(200, seed=3))
    assert not torch.equal(points, space.sample(200, seed=4))


@pytest.mark.parametrize("name", SPACES)
@given(seed=seeds)
def test_projection_is_feasible_and_idempotent(name, seed):
    space = SPACES[name]
    projected = space.project(around(space, seed))
    assert space.contains(projected).all()
    assert ((space.project(projected) - projected).abs() <= 1e-9 * space.scale).all()


@pytest.mark.parametrize("name", [*POLYTOPES, "ball", "product", "own"])
@given(seed=seeds)
def test_projection_is_the_nearest_point(name, seed):
    space = SPACES[name]
    outside = around(space, seed)
    projected, others = space.project(outside), space.project(around(space, seed + 1, 200))
    angles = ((outside - projected)[:, None] * (others - projected[:, None]) / space.scale**2).sum(
        -1
    )
    assert angles.max() < 1e-9


@pytest.mark.parametrize("name", CONVEX)
def test_tangent_is_the_derivative_of_the_projection(name):
    space = SPACES[name]
    points = space.project(around(space, 0, 50))
    velocity = around(space, 1, 50) - (space.low + space.high) / 2
    difference = (space.project(points + 1e-6 * velocity) - points) / 1e-6
    assert ((space.tangent(points, velocity) - difference) / space.scale).abs().max() < 1e-4


def test_polytope_projection_matches_cvxpy():
    targets = around(CUBE, 5, 40)
    x = cp.Variable((40, 3))
    limits = [cp.abs(x) <= 1, x @ [1, 2, 0] <= 1, x @ [-1, 0, 1] >= -0.5, x @ [1, 1, 1] <= 1]
    cp.Problem(cp.Minimize(cp.sum_squares(x - targets.numpy())), limits).solve(
        solver="SCS", eps=1e-11
    )
    assert np.abs(SPACES["polytope"].project(targets).numpy() - x.value).max() < 1e-7


@pytest.mark.parametrize(
    ("space", "square"),
    [
        (td.Ball(3), 1 / 5),
        (td.Simplex(3), 1 / 6),
        (td.Box([(0, 1)] * 2).where("x1 + x2 <= 1"), 1 / 6),
        (td.Box([(0, 1)] * 3).where("x1 + x2 + x3 == 1"), 1 / 6),
        (td.Box([(0, 1)] * 2).where("x2 <= 0.001 * (1 - x1)"), 1 / 6),
        (td.Box([(-1, 1)] * 2).where("x1^2 + x2^2 <= 1"), 1 / 4),
    ],
)
def test_samples_and_integrals_are_uniform(space, square):
    """`square` is the mean of x1^2 in closed form. With M = 1, the I value of f = x1 equals it."""
    assert space.sample(20_000)[:, 0].square().mean() == pytest.approx(square, abs=0.006)
    point = space.project(torch.eye(space.dim).double()[:1])
    value = td.IOptimality().bind("0 + x1", space).value(point) * point[0, 0] ** 2
    assert float(value) == pytest.approx(square, rel=2e-4 if "^" in repr(space) else 1e-8)


@pytest.mark.parametrize("name", SPACES)
def test_every_point_that_a_search_is_offered_is_feasible(name):
    space, points = SPACES[name], SPACES[name].sample(20)
    jumps, owner = space.coordinate_jumps(points)
    corners = space.corner_points(10_000)
    lattice = space.lattice_points(300, np.random.default_rng(0))
    assert len(jumps) == len(owner) > 0 and 0 <= owner.min() <= owner.max() < 20
    assert space.contains(torch.cat([jumps, lattice, points if corners is None else corners])).all()


def test_the_corners_of_a_bounded_mixture():
    corners = td.Simplex([(0.1, 0.6), (0.2, 0.3), (0.0, 0.5)]).corner_points(100)
    expected = [[0.2, 0.3, 0.5], [0.3, 0.2, 0.5], [0.6, 0.2, 0.2], [0.6, 0.3, 0.1]]
    assert corners.numpy() == pytest.approx(np.array(expected))


def test_a_bounded_mixture_has_a_point_on_each_face():
    """Euler's formula for a polytope in three dimensions, whose corners are known."""
    space = td.Simplex([(0.1, 0.63), (0.2, 0.31), (0.0, 0.47), (0.0, 0.15)])
    centres, corners = torch.cat(list(space.face_centres(999))), len(space.corner_points(999))
    assert space.contains(centres).all()
    # Each corner of a simple polytope has three edges.
    assert len(centres) == corners + 3 * corners // 2 + (2 + corners // 2) + 1


@pytest.mark.parametrize("name", SPACES)
def test_rounding_changes_the_scale_and_no_point(name):
    space, rounded = SPACES[name], SPACES[name].rounded()
    assert rounded.contains(space.sample(50)).all()
    assert space.contains(rounded.project(around(space, 0))).all()
