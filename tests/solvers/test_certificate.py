"""A certificate checks its H, and every design that it scores is a test of it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchdesign as td
from tests.support import LINE, cube, grid, matrix_of, tensor
from torchdesign.criteria.objectives.determinant import Determinant
from torchdesign.criteria.objectives.problem import Particles
from torchdesign.runtime.tensors import own_grad_mode
from torchdesign.solvers.weights.optimum import against, solve
from torchdesign.solvers.weights.posing import pose
from torchdesign.solvers.weights.tuning import Goal
from torchdesign.spaces.search.confirmation import confirmed
from torchdesign.spaces.search.maximizer import Maximizer
from torchdesign.spaces.search.peaks import Peaks, along_line
from torchdesign.spaces.search.terrain import Terrain

NEEDLE = [[-1.0], [0.31234]]


def needle(x):
    return torch.cat([x**0, x + 20 * torch.exp(-(((x - 0.31234) / 1e-6) ** 2))], 1)


def test_a_design_on_a_needle_is_compared_with_the_best_on_that_needle():
    """On two points, weights p and 1 - p have the efficiency 2 sqrt(p (1 - p))."""
    design, truth = td.Design(NEEDLE, [0.99, 0.01]), 2 * (0.99 * 0.01) ** 0.5
    assert truth * (1 - 1e-6) <= td.evaluate(design, needle, LINE).efficiency_bound <= truth
    table = td.compare({"ends": [-1, 1], "needle": design}, needle, LINE, "D")
    assert table["D"].tolist() == pytest.approx([2 / 21.31234, truth], rel=2e-6)


def test_a_refuted_certificate_is_withdrawn_and_the_search_goes_on():
    rng, design = np.random.default_rng(0), Particles(tensor(NEEDLE), tensor([0.99, 0.01]))
    with own_grad_mode():
        blind = solve(pose(needle, LINE, td.DOptimality()), Goal(1e-6), rng)
        assert blind.level < blind.problem.score(design)
        assert blind.certificate.efficiency(blind.problem.score(design), 0.0) == 0
        bound = against(blind, design, Goal(1e-6), rng).efficiency_bound
    assert bound == pytest.approx(2 * (0.99 * 0.01) ** 0.5, rel=2e-6)


def test_a_design_just_above_the_bound_is_not_rounded_into_success():
    with own_grad_mode():
        found = solve(pose("x", LINE, td.DOptimality()), Goal(1e-9), np.random.default_rng(0))
    assert replace(found, level=found.certificate.upper + 5e-7).efficiency_bound < 1 - 4e-7


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda e: e._replace(ceiling=e.ceiling - 0.1), "does not support"),
        (
            lambda e: e._replace(gradient=0.99 * e.gradient),
            "does not support",
        ),
        (
            lambda e: e._replace(gradient=e.gradient - e.gradient.max() * torch.eye(6)),
            "semidefinite",
        ),
    ],
)
def test_a_matrix_that_does_not_support_the_criterion_gives_no_bound(monkeypatch, spoil, words):
    honest = Determinant._expand
    monkeypatch.setattr(Determinant, "_expand", lambda *given: spoil(honest(*given)))
    with pytest.raises(td.SolverError, match=words):
        td.optimal_design(*cube(2))


def test_a_criterion_whose_gradient_is_nan_is_refused():
    class Root(td.Criterion):
        def information(self, matrix):
            volume = torch.linalg.det(matrix)
            return torch.where(volume > 0, volume ** (1 / 3), (-volume) ** (1 / 3) * 0)

    with pytest.raises(td.InputError, match=r"gradient of information.*NaN"):
        td.optimal_design("x + x^2", LINE, Root())


def test_a_criterion_whose_gradient_is_cut_is_refused():
    class Cut(td.Criterion):
        def information(self, matrix):
            variances = torch.linalg.inv(matrix).diagonal()
            return 1 / (variances[0] + variances[1:].sum().detach())

    with pytest.raises(td.InputError, match="does not match its values"):
        td.optimal_design("x + x^2", LINE, Cut())


def test_a_peak_is_found_where_the_models_slope_is_nan():
    """x exp(-x) peaks at 1, where the information is exp(-2)."""

    def model(x):
        return torch.where(x >= 0, x * (-x).exp(), (-x).sqrt())

    result = td.optimal_design(model, td.Box({"x": (0, 3000)}))
    assert result.status is td.Status.CONVERGED
    assert result.efficiency_bound <= np.exp(result.value + 2)


@pytest.mark.parametrize("criterion", [td.DsOptimality("x"), td.COptimality([0, 1, 0])], ids=repr)
def test_runs_outside_the_space_are_scored_with_all_their_parameters(criterion):
    """On -1 and 1 the square is the intercept, but not on other runs."""
    space = td.Levels({"x": [-1, 1]})
    assert td.evaluate([0, 5], "x + x^2", space, criterion).efficiency_bound == 0
    rows = np.vander([0, 0.3, 0.5], 3, increasing=True)
    bound = td.evaluate(rows[:, 1], "x + x^2", space, criterion).efficiency_bound
    assert bound == pytest.approx(1 / np.linalg.inv(rows.T @ rows / 3)[1, 1], rel=1e-6)
    with pytest.raises(td.NotEstimableError):
        criterion.bind("x + x^2", space).value(tensor([[0], [5]]))


def test_rounding_does_not_make_a_singular_design_estimable():
    """On a circle 1 = x1^2 + x2^2, which far from zero holds only to eight digits."""
    angles = np.linspace(0, 6, 12)
    points = 1e4 + np.column_stack([np.cos(angles), np.sin(angles)])

    def model(x):
        return torch.cat([x[:, :1] ** 0, x, x**2, x.prod(1, True)], 1)

    assert td.evaluate(points, model, td.Box([(1e4 - 1, 1e4 + 1)] * 2)).efficiency_bound == 0


def test_a_result_says_how_its_bound_was_found():
    levels, wave = td.Levels({"x": [-1, 0, 1]}), td.Nonlinear("exp(k*x)", {"k": 1})
    assert td.optimal_design("x", levels, "G").bound_method == "enumerated"
    assert td.optimal_design("x", LINE).bound_method == "proved"
    assert td.optimal_design("x", LINE, prove=False).bound_method == "searched"
    assert td.evaluate([1], wave, levels, td.Maximin("D", {"k": (1, 2)})).bound_method == "searched"


def test_the_deepest_of_many_dips_is_confirmed_or_declared_doubtful():
    """A product of waves has 125 peaks, and a tilt makes the one at (0.9, 0.9, 0.9) the highest."""
    box, generator = td.Box([(0, 1)] * 3), np.random.default_rng(0)

    def waves(x):
        return 1 + torch.cos(10 * np.pi * (x - 0.1)).mean(1) / 4 - (x - 0.9).square().sum(1) / 99

    def noise(x):
        # Each of 1e18 cells has a height of its own, so no two searches can find the same top.
        cell = (1e6 * x).floor() @ x.new_tensor([1, 2**0.5, 3**0.5])
        return 1 - torch.sin(1 + cell).abs().log()

    points = box.sample(200) * 0.7
    peaks, is_unsure = confirmed(
        waves, Peaks.ranked(points, waves(points)), box, generator, 9, 1e-9
    )
    assert not is_unsure and peaks.points[0].tolist() == pytest.approx([0.9] * 3, abs=1e-4)
    assert confirmed(noise, Peaks.ranked(points, noise(points)), box, generator, 1e5, 1e-3)[1]


def test_a_bound_maximin_criterion_gives_the_worst_case_outside_a_solve():
    """One run at t = 1 has the information exp(-2k), which is least at the highest rate."""
    model, space = td.Nonlinear("exp(-k*t)", {"k": 1}), td.Box({"t": (0, 9)})
    bound = td.Maximin("D", {"k": (1, 3)}).bind(model, space)
    assert float(bound.value(tensor([[1.0]]))) == pytest.approx(-6)


def test_a_large_design_passes_the_equivalence_theorem_with_its_own_matrix():
    model, space = cube(8)
    matrix = matrix_of(model, td.optimal_design(model, space).design)
    rows = model(grid(*[[-1, 0, 1]] * 8)).numpy()
    assert (rows @ np.linalg.inv(matrix) * rows).sum(1).max() <= len(matrix) * (1 + 1e-6)


@pytest.mark.parametrize("free", [(0, 4), (1, 2, 7), (0, 3, 5, 9)])
def test_a_narrow_peak_on_one_of_thousands_of_faces_is_found(free):
    space = td.Simplex([(0, 0.13 + 0.013 * i) for i in range(10)])
    is_free, rest = torch.isin(torch.arange(10), torch.tensor(free)), space.high.clone()
    rest[is_free] = 0
    peak = rest * (rest.cumsum(0) < 0.9)
    peak += is_free * (1 - peak.sum()) / len(free)
    assert space.contains(peak[None]) and (peak < space.high)[is_free].all()

    def function(x):
        return 1 + 0.01 * torch.exp(-((x - peak) / 0.01).square().sum(1))

    start = space.sample(1)
    search = Maximizer(space, start, np.random.default_rng(0), Terrain(50, is_polynomial=True))
    found = search(function, Peaks(start, function(start)), start, 1e-9)
    assert found.ceiling == pytest.approx(1.01)


@pytest.mark.parametrize(
    ("function", "tops"),
    [
        (lambda x: -((x - 0.3217) ** 2), [0.3217]),
        (lambda x: x**2 - x / 2, [-1, 1]),
        # The parabola's top lies beyond the cliff, so the seed stays.
        (lambda x: torch.where(x < 0.301, torch.where(x < 0.299, x - 9, x), x - 1.4), [0.3, 1]),
    ],
)
def test_starts_on_a_line_are_its_local_maxima_and_never_below_their_seeds(function, tops):
    points = tensor(np.random.default_rng(0).permutation(np.linspace(-1, 1, 41))[:, None])
    seeds = Peaks(points, function(points[:, 0]))
    found = along_line(lambda x: function(x[:, 0]), seeds, 8, LINE)
    assert found.points[:, 0].tolist() == pytest.approx(tops, abs=1e-12)
    assert torch.equal(found.values, function(found.points[:, 0]))


def test_remembered_features_follow_no_later_change_of_their_tensors():
    with own_grad_mode():
        problem, points = pose("x", LINE, td.DOptimality()), tensor([[-1.0], [0.5]])
        first = problem.features(points)
        kept = first.clone()
        first.zero_()
        assert torch.equal(problem.features(points), kept)
        points[1] = -1.0
        assert torch.equal(problem.features(points), kept[:, [0, 0]])
