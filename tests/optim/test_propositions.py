"""The paper's propositions, on the second-order model in two factors."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchdesign as td
from tests.support import cube, grid, tensor

MODEL, SQUARE = cube(2)
DISC = td.Ball(2)
L = np.diag([1.0, 2, 3, 0, 1, 2])
# The E-optimal design on the square, as 20 runs.
OPTIMUM = grid([-1, 0, 1], [-1, 0, 1]).repeat_interleave(
    torch.tensor([1, 2, 1, 2, 8, 2, 1, 2, 1]), 0
)
TIGHT = {"torch": {"iterations": 20_000, "tolerance": 1e-10}, "cvxpylayers": {}}


def by_hand(points):
    """Return f (n, 6), its Jacobian (n, 6, 2) and M."""
    a, b = points.detach().numpy().T
    one, zero = np.ones_like(a), np.zeros_like(a)
    f = np.stack([one, a, b, a * a, b * b, a * b], 1)
    slopes = np.stack(
        [
            np.stack([zero, one, zero, 2 * a, zero, b], 1),
            np.stack([zero, zero, one, zero, 2 * b, a], 1),
        ],
        2,
    )
    return f, slopes, f.T @ f / len(f)


def field(points, matrix):
    f, slopes, _ = by_hand(points)
    return 2 * np.einsum("nid,ij,nj->nd", slopes, matrix, f)


def symmetric(space):
    """Return particles inside, on faces and on corners, with all symmetries of the square."""
    base = space.project(tensor([[1, 1], [1, 0.3], [0.5, 0.1], [0.2, 0.15], [0.9, 0], [0.1, 0.05]]))
    both = torch.cat([base, base.flip(1)])
    return torch.cat([both * tensor(signs) for signs in ([1, 1], [1, -1], [-1, 1], [-1, -1])])


def published_step(points, space, criterion, solver, lr, tolerance):
    x = torch.nn.Parameter(points.clone())
    options = {
        "multiplicity_tolerance": tolerance,
        "solver": solver,
        "solver_options": TIGHT[solver],
    }
    optimizer = td.optim.CWSA([x], space, MODEL, criterion, lr, **options)
    optimizer.step()
    return (x.detach() - points) / lr, optimizer


@pytest.mark.parametrize("name", "DLE")
def test_particle_gradient_is_the_wasserstein_gradient_over_n(name):
    x = SQUARE.sample(30).requires_grad_()
    inverse, lowest = np.linalg.inv(by_hand(x)[2]), np.linalg.eigh(by_hand(x)[2])[1][:, 0]
    criterion, matrix = {
        "D": (td.DOptimality(), inverse),
        "L": (td.LOptimality(L), -inverse @ L @ inverse),
        "E": (td.EOptimality(), np.outer(lowest, lowest)),
    }[name]
    criterion.value(td.information_matrix(MODEL, x)).backward()
    assert x.grad.numpy() == pytest.approx(field(x, matrix) / 30, rel=1e-8)


def test_wgf_steps_along_the_wasserstein_gradient():
    x = torch.nn.Parameter(SQUARE.sample(30))
    expected = (x.detach().numpy() + 0.01 * field(x, np.linalg.inv(by_hand(x)[2]))).clip(-1, 1)
    optimizer = td.optim.WGF([x], SQUARE, lr=0.01)
    td.DOptimality().loss(td.information_matrix(MODEL, x)).backward()
    optimizer.step()
    assert x.detach().numpy() == pytest.approx(expected, abs=1e-12)


def test_directional_derivative_at_a_repeated_eigenvalue():
    points = OPTIMUM.double()
    velocity = SQUARE.tangent(points, SQUARE.sample(20, seed=1))
    f, slopes, matrix = by_hand(points)
    values, vectors = np.linalg.eigh(matrix)
    assert values[:3] == pytest.approx([0.2] * 3)
    change = np.einsum("nid,nd,nj->ij", slopes, velocity.numpy(), f) / 20
    expected = np.linalg.eigvalsh(vectors[:, :3].T @ (change + change.T) @ vectors[:, :3])[0]
    ahead = td.EOptimality().value(td.information_matrix(MODEL, points + 1e-7 * velocity))
    assert (float(ahead) - 0.2) / 1e-7 == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", TIGHT)
def test_energy_identity_holds_as_the_step_shrinks(solver):
    points = symmetric(DISC)
    before, errors = np.linalg.eigvalsh(by_hand(points)[2])[0], []
    for lr in (1e-2, 1e-4):
        _, optimizer = published_step(points, DISC, "E", solver, lr, 1e-9)
        errors.append(abs((optimizer.value - before) / lr / optimizer.stationarity**2 - 1))
    assert errors[1] < 1e-3 and errors[1] < errors[0] / 20


@pytest.mark.long
@pytest.mark.parametrize("solver", TIGHT)
def test_stationarity_is_zero_at_the_optimum_but_only_with_the_whole_eigenspace(solver):
    _, optimizer = published_step(OPTIMUM, SQUARE, "E", solver, 0.1, 1e-9)
    assert optimizer.multiplicity == 3 and optimizer.stationarity < 1e-6
    _, optimizer = published_step(0.9 * OPTIMUM, SQUARE, "E", solver, 0.1, 1e-9)
    assert optimizer.stationarity > 0.1


@pytest.mark.parametrize("solver", TIGHT)
@pytest.mark.parametrize("criterion", ["E", "SP"])
@pytest.mark.parametrize("space", [SQUARE, DISC])
def test_direction_matches_the_full_problem_in_cvxpy(space, criterion, solver):
    """The reference maximises the directional derivative over all 2n velocities."""
    points = space.project(symmetric(space) * tensor([1.1, 1.3]) + 0.02)
    f, slopes, matrix = by_hand(points)
    x, count, tolerance = points.numpy(), len(points), 0.7 if criterion == "SP" else 2.0
    v = cp.Variable((count, 2))
    half = sum(slopes[:, :, d].T @ cp.diag(v[:, d]) @ f for d in range(2)) / count
    if criterion == "E":
        values, vectors = np.linalg.eigh(matrix)
        lowest = vectors[:, values <= (1 + tolerance) * values[0]]
        rate = cp.lambda_min(lowest.T @ (half + half.T) @ lowest)
    else:
        inverse = np.linalg.inv(matrix)
        lowest = inverse[:, inverse.diagonal() >= (1 - tolerance) * inverse.diagonal().max()]
        rate = cp.min(cp.diag(lowest.T @ (half + half.T) @ lowest))
    if space is SQUARE:
        cone = cp.multiply(x * (np.abs(x) == 1), v) <= 0
    else:
        cone = (
            cp.sum(cp.multiply(x * (np.linalg.norm(x, axis=1) > 1 - 1e-12)[:, None], v), axis=1)
            <= 0
        )
    speed = cp.Problem(cp.Maximize(rate), [cp.norm(v, "fro") <= count**0.5, cone]).solve(
        solver="CLARABEL"
    )

    velocity, optimizer = published_step(points, space, criterion, solver, 1e-8, tolerance)
    assert optimizer.multiplicity == lowest.shape[1] > 1
    assert optimizer.stationarity == pytest.approx(speed, rel=1e-5)
    assert np.abs(velocity.numpy() - speed * v.value).max() < 1e-3 * speed
