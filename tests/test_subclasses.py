"""Overriding a method of a built-in criterion, model or space has its effect."""

import numpy as np
import pytest
import torch

import torchdesign as td
from tests.support import LINE, Harmonic

# The A-optimal design for a quadratic on [-1, 1] has these weights, and variances that sum to 8.
A_WEIGHTS = [0.25, 0.5, 0.25]


@pytest.mark.parametrize(
    ("parent", "arguments"),
    [
        (td.DOptimality, ()),
        (td.EOptimality, ()),
        (td.MinimaxVariance, ()),
        (td.GOptimality, ()),
        (td.COptimality, ([0, 1, 0],)),
        (td.Compound, (["D", "E"],)),
    ],
)
def test_a_new_information_replaces_the_parents_closed_forms(parent, arguments):
    criterion = type("Trace", (parent,), {"information": Harmonic.information})(*arguments)
    result = td.optimal_design("x + x^2", LINE, criterion)
    assert result.design.weights.tolist() == pytest.approx(A_WEIGHTS, abs=1e-4)
    assert result.value == pytest.approx(1 / 8) and "custom criterion" in str(result)
    assert float(criterion.loss(2 * torch.eye(4))) == pytest.approx(-0.5)


def test_a_new_information_may_call_its_parents():
    class Rescaled(td.AOptimality):
        def information(self, matrix):
            return 3 * super().information(matrix)

    assert td.optimal_design("x + x^2", LINE, Rescaled()).value == pytest.approx(3 / 8)


def test_a_new_value_is_what_is_optimised_and_reported():
    class Sum(td.MinimaxVariance):
        def value(self, matrix):
            return torch.linalg.inv(matrix).trace()

    class Volume(td.Criterion):
        def information(self, matrix):
            return torch.linalg.det(matrix) ** (1 / 3)

        def value(self, matrix):
            return torch.logdet(matrix)

    assert td.optimal_design("x + x^2", LINE, Sum()).value == pytest.approx(8)
    assert td.optimal_design("x + x^2", LINE, Volume()).value == pytest.approx(np.log(4 / 27))


def test_a_value_in_units_that_cannot_be_followed_warns():
    class Percent(Harmonic):
        def value(self, matrix):
            return 100 - self.information(matrix)

    with pytest.warns(td.DesignWarning, match="report the information"):
        assert td.optimal_design("x + x^2", LINE, Percent()).value == pytest.approx(1 / 8)


@pytest.mark.parametrize(
    ("parent", "arguments"),
    [
        (td.Formula, ("x", td.Box({"x": (0, 9)}))),
        (td.GLM, ("x", [0, 0])),
        (td.Nonlinear, ("a + b*x", {"a": 1, "b": 1})),
    ],
)
def test_a_new_forward_is_the_model(parent, arguments):
    """With the weight exp(-x), a line is best fitted at 0 and 2."""

    def forward(self, points):
        return parent.forward(self, points) * (-points / 2).exp()

    model = type("Fading", (parent,), {"forward": forward})(*arguments)
    design = td.optimal_design(model, td.Box({"x": (0, 9)})).design
    assert design.points.flatten().tolist() == pytest.approx([0, 2], abs=1e-4)


def test_a_new_forward_is_called_at_each_value_of_a_prior():
    """t exp(-(k + 1) t) is best sampled at 1 / (1 + E k), if the prior is narrow."""

    class Fading(td.Nonlinear):
        def forward(self, points):
            return super().forward(points) * (-points).exp()

    model, prior = Fading("exp(-k*t)", {"k": 9}), td.Bayesian("D", {"k": [0.9, 1.1]})
    result = td.optimal_design(model, td.Box({"t": (0, 9)}), prior)
    assert result.design.points.item() == pytest.approx(0.5, abs=1e-4)


def test_a_new_projection_is_the_region():
    class Disc(td.Box):
        def project(self, points):
            return points / points.norm(dim=1, keepdim=True).clamp_min(1)

    space = Disc([(-1, 1)] * 2)
    assert space.sample(500).norm(dim=1).max() <= 1
    assert td.optimal_design("linear", space).value == pytest.approx(np.log(1 / 4), abs=3e-6)


@pytest.mark.parametrize(
    ("parent", "restate", "expected"),
    [
        (td.DOptimality, lambda value: value / 3, np.log(4 / 27) / 3),
        (td.AOptimality, torch.sqrt, 8**0.5),
        (td.EOptimality, lambda value: value, 0.2),
    ],
)
def test_a_new_value_may_be_the_parents_in_other_units(parent, restate, expected):
    class Restated(parent):
        def value(self, matrix):
            return restate(super().value(matrix))

    result = td.optimal_design("x + x^2", LINE, Restated())
    assert result.value == pytest.approx(expected, rel=1e-5)
    assert result.status is td.Status.CONVERGED


def test_a_new_value_that_does_not_scale_is_refused():
    class Mixed(td.DOptimality):
        def value(self, matrix):
            return super().value(matrix) + matrix.trace()

    with pytest.raises(td.InputError, match="fixed factor"):
        td.optimal_design("x", LINE, Mixed())


def test_a_new_sample_is_what_i_averages_over():
    """With half of the samples at each of -1/2 and 1/2, the best mean variance is 1 + 1/4."""

    class Inner(td.Box):
        def sample(self, count, seed=0):
            return (torch.arange(count).double() % 2 - 0.5)[:, None]

    assert td.optimal_design("x1", Inner([(-1, 1)]), "I").value == pytest.approx(1.25, rel=1e-5)


@pytest.mark.parametrize(
    ("parent", "arguments", "name", "method"),
    [
        (td.Box, {"x": (-1, 1)}, "contains", lambda self, points: points[:, 0] < 0.5),
        (td.Candidates, {"x": [-1, 0, 1]}, "contains", lambda self, points: points[:, 0] < 0.5),
        (td.Levels, {"x": [-1, 0, 1]}, "project", lambda self, points: points.clamp_max(0)),
    ],
)
def test_a_method_that_denies_points_of_the_space_is_refused(parent, arguments, name, method):
    with pytest.raises(td.SpaceError, match="disagree"):
        td.optimal_design("x", type("Part", (parent,), {name: method})(arguments))


@pytest.mark.parametrize(
    "information",
    [
        lambda m: torch.det(m).abs() ** (1 / 3) + m.norm(),
        lambda m: torch.maximum(torch.det(m).abs() ** (1 / 3), 0.7 * m[1, 1]),
        lambda m: torch.maximum(1 / m.inverse().trace(), 0.15 / m.inverse()[1, 1]),
        lambda m: torch.stack([m.trace(), torch.det(m).abs() ** (1 / 3) + m.norm()]),
    ],
)
def test_a_criterion_that_is_concave_only_among_even_designs_is_refused(information):
    criterion = type("Slip", (td.Criterion,), {"information": staticmethod(information)})()
    with pytest.raises(td.InputError, match="must be concave"):
        td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), criterion)


def test_a_method_replaced_on_one_built_in_criterion_is_refused():
    criterion = td.DOptimality()
    criterion.information = lambda matrix: 1 / matrix.inverse().trace()
    with pytest.raises(td.InputError, match="in a subclass"):
        td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), criterion)
