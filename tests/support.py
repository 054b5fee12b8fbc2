"""Problems and independent calculations that several test files share."""

import cvxpy as cp
import numpy as np
import torch

import torchdesign as td

LINE = td.Box({"x": (-1, 1)})
DOSE = td.Box({"dose": (0, 150)})
EMAX = td.Nonlinear("e0 + emax*dose/(ed50 + dose)", {"e0": 0, "emax": 2 / 3, "ed50": 25}, DOSE)
HOURS = td.Box({"t": (0, 48)})
COMPARTMENT = td.Nonlinear(
    "s*(exp(-ke*t) - exp(-ka*t))", {"ka": 4.298, "ke": 0.05884, "s": 21.8}, HOURS
)


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def cube(k):
    return td.ResponseSurface(k), td.Box([(-1, 1)] * k)


def grid(*axes):
    return torch.cartesian_prod(*map(tensor, axes)).reshape(-1, len(axes))


def matrix_of(model, design):
    """Return M by numpy alone."""
    rows = model(design.points).numpy()
    rows = rows[:, None] if rows.ndim == 2 else rows
    return np.einsum("n,nri,nrj->ij", design.weights.numpy(), rows, rows)


def grid_optimum(rows, objective):
    """Return the best weights on fixed rows, by cvxpy; `objective` maps M to what is maximised."""
    weights = cp.Variable(len(rows), nonneg=True)
    size = rows.shape[1]
    outer = np.einsum("ni,nj->ijn", rows, rows).reshape(size * size, -1)
    matrix = cp.reshape(outer @ weights, (size, size), order="C")
    problem = cp.Problem(cp.Maximize(objective((matrix + matrix.T) / 2)), [cp.sum(weights) == 1])
    return problem.solve(solver="CLARABEL")


class Diamond(td.Space):
    """A user's space: |x1| + |x2| <= 1, which is a square turned by 45 degrees."""

    def __init__(self):
        super().__init__([(-1, 1), (-1, 1)])

    def project(self, points):
        turn = points.new_tensor([[1, 1], [1, -1]])
        return (points @ turn).clamp(-1, 1) @ turn / 2


class Harmonic(td.Criterion):
    """A user's smooth criterion, with the optima of A."""

    def information(self, matrix):
        return 1 / torch.linalg.inv(matrix).trace()


class Precisions(td.Criterion):
    """A user's criterion with kinks, with the optima of SP."""

    def information(self, matrix):
        return 1 / torch.linalg.inv(matrix).diagonal()
