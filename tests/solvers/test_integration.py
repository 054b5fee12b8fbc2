"""The average behind I adapts to the model."""

import numpy as np
import pytest
import torch

import torchdesign as td
from tests.support import tensor


def test_a_spot_in_a_wide_window_is_integrated():
    """The spot lies far from every edge, so a fine grid around it gives the mean."""
    space = td.Box({"h": (6, 11), "n": (100, 135)})
    guess = {"b": 0, "A": 1, "c": 8.23, "g": 0.03, "d": 121.4, "k": 0.3}
    model = td.Nonlinear("b + A*exp(-((h-c)/g)^2/2 - ((n-d)/k)^2/2)", guess, space)
    result = td.optimal_design(model, space, "I")

    def rows(u, v):
        shapes = np.stack([u**0, u / 0.03, u**2 / 0.03, v / 0.3, v**2 / 0.3], 1)
        return np.column_stack([u**0, shapes * np.exp(-(u**2 + v**2) / 2)[:, None]])

    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-10, 10, 201)] * 2))
    mean = rows(u, v).T @ rows(u, v) * (0.1 * 0.03) * (0.1 * 0.3) / (5 * 35)
    mean[0, 0] = 1
    own = rows(*((result.design.points.numpy() - [8.23, 121.4]) / [0.03, 0.3]).T)
    matrix = own.T * result.design.weights.numpy() @ own
    assert result.value == pytest.approx(np.trace(np.linalg.solve(matrix, mean)), rel=1e-7)
    assert result.status is td.Status.CONVERGED and len(own) >= 6


@pytest.mark.long
@pytest.mark.parametrize(
    ("space", "area"),
    [
        (td.Box([(0, 1)] * 2), 1),
        (td.Ball(2), np.pi),
        (td.Simplex(3), 1 / 2),
        (td.Box([(0, 1)] * 2).where("x1 + x2 <= 1.5"), 7 / 8),
        (td.Box([(0, 1)] * 2) * td.Levels({"z": [0, 1]}), 1),
        (td.Box([(0, 1)] * 2).where("x1^2 + x2^2 <= 1"), np.pi / 4),
    ],
    ids=str,
)
def test_a_spot_is_integrated_on_every_kind_of_space(space, area):
    """One run at the top has M = 1, so the value is the mean square of the spot."""

    def spot(x):
        return torch.exp(-((x[:, :2] - x.new_tensor([0.31, 0.42])) / 0.004).square().sum(1, True))

    top = tensor([[0.31, 0.42, 0.27][: space.dim]])
    value = float(td.IOptimality().bind(spot, space).value(top))
    assert value == pytest.approx(
        np.pi * 0.004**2 / 2 / area, rel=1e-4 if "^" in str(space) else 1e-7
    )


def test_a_spot_that_no_node_feels_is_found_from_the_design_being_scored():
    def model(x):
        return 1 + 1e3 * torch.exp(-(((x - 0.6137) / 1e-7) ** 2))

    mean = 1 + 1e-7 * np.sqrt(np.pi) * (2e3 + 1e6 / np.sqrt(2))
    value = td.evaluate([0.6137], model, td.Box([(0, 1)]), "I").value
    assert value == pytest.approx(mean / 1001**2, rel=1e-6)


def test_a_kink_is_integrated():
    value = td.IOptimality().bind(lambda x: (x - 0.3).abs().sqrt(), td.Box([(0, 1)]))
    assert float(value.value(tensor([[1.3]]))) == pytest.approx((0.3**2 + 0.7**2) / 2, rel=1e-7)


def test_a_spot_that_no_rule_resolves_is_refused():
    def spot(x):
        return torch.cat([x[:, :1] ** 0, torch.exp(-((x - 0.4) / 0.02).square().sum(1, True))], 1)

    with pytest.raises(td.ModelError, match="too narrow to integrate"):
        td.optimal_design(spot, td.Box([(0, 1)] * 6), "I")
