"""Laws that every criterion obeys. A new criterion needs one row in PLAIN or BOUND."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Uniform

import torchdesign as td
from tests.support import Harmonic, Precisions, tensor
from torchdesign.criteria.objectives.directions import Directions
from torchdesign.designs.information import moment_root, moments
from torchdesign.solvers.weights.posing import pose

L = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
inv, eig = np.linalg.inv, np.linalg.eigvalsh
PLAIN = {
    "D": (td.DOptimality(), lambda m: np.linalg.slogdet(m)[1]),
    "A": (td.AOptimality(), lambda m: inv(m).trace()),
    "L": (td.LOptimality(L), lambda m: (L @ inv(m)).trace()),
    "c": (td.COptimality([1, 2, 3]), lambda m: inv(m) @ [1, 2, 3] @ [1, 2, 3]),
    "Ds": (td.DsOptimality([0, 2]), lambda m: -np.linalg.slogdet(inv(m)[::2, ::2])[1]),
    "E": (td.EOptimality(), lambda m: eig(m)[0]),
    "SP": (td.MinimaxVariance(), lambda m: inv(m).diagonal().max()),
    "Phi 3": (td.PhiOptimality(3), lambda m: np.mean(eig(m) ** -3) ** (1 / 3)),
    "Phi -0.5": (td.PhiOptimality(-0.5), lambda m: np.mean(eig(m) ** 0.5) ** -2),
    "Phi 0": (td.PhiOptimality(0), lambda m: np.linalg.det(m) ** (-1 / 3)),
    "compound": (
        td.Compound(["D", "E"], [3, 1]),
        lambda m: np.log(np.linalg.det(m) * eig(m)[0]) / 4,
    ),
    "own": (Harmonic(), lambda m: 1 / inv(m).trace()),
    "own with kinks": (Precisions(), lambda m: 1 / inv(m).diagonal().max()),
}
BOUND = {
    **{name: pair[0] for name, pair in PLAIN.items()},
    "I": td.IOptimality(),
    "G": td.GOptimality(),
    **{f"Bayesian {c}": td.Bayesian(c, {"k": Uniform(1.0, 2.0)}) for c in "DAE"},
    **{f"maximin {c}": td.Maximin(c, {"k": (1, 2)}) for c in "DAE"},
    "rivals": td.Compound(["A", "D"], models=[None, "x"]),
}
SPACE = td.Box({"x": (0, 2)})
MODEL = td.Nonlinear("a + b*exp(-k*x)", {"a": 1, "b": 3, "k": 1.5}, SPACE)
seeds = st.integers(0, 10_000)


@functools.cache
def objective_of(name):
    return pose(MODEL, SPACE, BOUND[name]).objective


def random_design(seed, count=12):
    return SPACE.sample(count, seed), tensor(np.random.default_rng(seed).dirichlet(np.ones(count)))


def random_matrix(seed):
    root = np.random.default_rng(seed).normal(size=(3, 5))
    return tensor(root @ root.T)


@pytest.mark.parametrize("name", PLAIN)
def test_value_is_the_textbooks_for_matrices_and_in_the_solvers(name):
    criterion, expected = PLAIN[name]
    points, weights = random_design(0)
    matrix = td.information_matrix(MODEL, points, weights)
    assert float(criterion.value(matrix)) == pytest.approx(expected(matrix.numpy()), rel=1e-9)
    assert float(criterion.bind(MODEL, SPACE).value(points, weights)) == pytest.approx(
        expected(matrix.numpy()), rel=1e-9
    )
    assert criterion.loss(2 * matrix) < criterion.loss(matrix)
    assert criterion.value(matrix.expand(2, 4, 3, 3)).shape == (2, 4)


@pytest.mark.parametrize("name", PLAIN)
@given(seed=seeds, factor=st.floats(1e-6, 1e6))
def test_information_is_concave_and_homogeneous(name, seed, factor):
    def phi(matrix):
        return float(PLAIN[name][0].information(matrix).min())

    first, second = random_matrix(seed), random_matrix(seed + 1)
    assert phi(factor * first) == pytest.approx(factor * phi(first), rel=1e-9)
    assert phi(first + second) >= (phi(first) + phi(second)) * (1 - 1e-12)


@pytest.mark.parametrize("name", PLAIN)
def test_both_routes_to_a_loss_have_the_same_gradient(name):
    criterion, x = PLAIN[name][0], SPACE.sample(8).requires_grad_()
    plain = torch.autograd.grad(criterion.loss(td.information_matrix(MODEL, x)), x)[0]
    bound = torch.autograd.grad(criterion.bind(MODEL, SPACE).loss(x), x)[0]
    assert (plain - bound).norm() < 1e-6 * plain.norm()


@pytest.mark.parametrize("name", BOUND)
@given(seed=seeds, smoothing=st.sampled_from([0.3, 1e-3, 1e-7]))
def test_every_gradient_supports_the_criterion_at_every_other_design(name, seed, smoothing):
    objective = objective_of(name)
    (points, weights), (others, shares) = random_design(seed), random_design(seed + 1)
    expansion = objective.expand(moments(objective.features(points), weights), smoothing)
    for x, w in ((points, weights), (others, shares)):
        features = objective.features(x)
        limit = expansion.ceiling + (expansion.gradient * moments(features, w)).sum().log()
        assert objective.score(moment_root(features, w)) <= limit + 1e-9


@pytest.mark.parametrize("name", BOUND)
@given(
    seed=seeds, smoothing=st.sampled_from([0.3, 1e-3, 1e-7]), size=st.sampled_from([1e-3, 1, 30])
)
def test_the_matrix_of_any_dual_estimate_supports_the_criterion(name, seed, smoothing, size):
    """Newton's method may leave its estimate of the dual anywhere, even outside the cone."""
    objective, (points, weights) = objective_of(name), random_design(seed)
    features = objective.features(points)
    expansion = objective.expand(moments(features, weights), smoothing)
    directions, dual = Directions(features, features), None
    for step in tensor(np.random.default_rng(seed).normal(size=(2, len(points)))):
        advance = expansion.curvature(directions, torch.ones(1).double(), dual).advance
        dual = advance(directions.combination(size * smoothing * weights * step))
    gradient, ceiling = expansion.supported(dual)
    assert torch.linalg.eigvalsh(gradient).min() >= -1e-9 * gradient.abs().max()
    for x, w in ((points, weights), random_design(seed + 1), random_design(seed + 2, 4)):
        others = objective.features(x)
        limit = ceiling + (gradient * moments(others, w)).sum().log()
        assert objective.score(moment_root(others, w)) <= limit + 1e-9


@pytest.mark.parametrize("name", BOUND)
def test_gradient_and_curvature_match_finite_differences(name):
    objective, (points, weights) = objective_of(name), random_design(1)
    features = objective.features(points)
    matrix = moments(features, weights)
    directions = Directions(features, features.roll(1, 1))
    steps = 1e-6 * directions.matrices().transpose(0, 1)
    here, ahead, behind = (
        objective.expand(m, 0.05) for m in (matrix, matrix + steps, matrix - steps)
    )
    slopes = directions.pair(here.gradient).sum(0)
    assert ((ahead.smooth - behind.smooth)[:, 0] / 2e-6 - slopes).norm() < 1e-5 * slopes.norm()
    bends = torch.stack(
        [directions.pair(change).sum(0) for change in (behind.gradient - ahead.gradient) / 2e-6]
    )
    assert (
        here.curvature(directions, torch.ones(1).double(), None).form - bends
    ).norm() < 1e-4 * bends.norm()


def test_the_factored_and_the_explicit_hessian_agree():
    rng = np.random.default_rng(0)
    left, right, first, second = (
        tensor(rng.normal(size=s)) for s in [(2, 5, 2, 4)] * 2 + [(2, 4, 4)] * 2
    )
    for directions in (Directions(left, right), Directions(left, left)):
        forms = [
            form(first + first.mT, second + second.mT)
            for form in (directions._explicit, directions._factored)
        ]
        assert torch.allclose(*forms)
