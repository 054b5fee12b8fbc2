"""The bound is tight, and never above the true efficiency."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdesign as td
from experiments import families
from tests.support import LINE, Diamond, Harmonic, Precisions, cube, grid, grid_optimum, matrix_of
from torchdesign.criteria.objectives.problem import Particles
from torchdesign.solvers.weights.caratheodory import reduce
from torchdesign.solvers.weights.posing import pose

# Efficiencies for quadratic regression on [-1, 1], from the classical optima.
EFFICIENCY = {
    "D": lambda m: (np.linalg.det(m) * 27 / 4) ** (1 / 3),
    "A": lambda m: 8 / np.linalg.inv(m).trace(),
    "E": lambda m: np.linalg.eigvalsh(m)[0] / 0.2,
    "SP": lambda m: 4 / np.linalg.inv(m).diagonal().max(),
    "I": lambda m: (
        32 / 15 / (np.linalg.inv(m) @ [[1, 0, 1 / 3], [0, 1 / 3, 0], [1 / 3, 0, 0.2]]).trace()
    ),
}
QUADRATIC = td.Formula("x + x^2", LINE)


@pytest.mark.parametrize("criterion", EFFICIENCY)
@settings(max_examples=10)
@given(seed=st.integers(0, 10_000), count=st.integers(3, 9))
def test_the_bound_of_a_random_design_is_its_efficiency_and_no_more(criterion, seed, count):
    design = td.Design(
        LINE.sample(count, seed), np.random.default_rng(seed).dirichlet(np.ones(count))
    )
    truth = EFFICIENCY[criterion](matrix_of(QUADRATIC, design))
    bound = td.evaluate(design, QUADRATIC, LINE, criterion).efficiency_bound
    assert truth * (1 - 1e-6) - 1e-12 <= bound <= truth + 1e-12


def bump(x, centre, width):
    return torch.exp(-((x - x.new_tensor(centre)) / width).square().sum(1, keepdim=True))


TRAPS = {
    "narrow peak": (lambda x: torch.cat([x**0, x * (1 + 3 * bump(x, [0.6137], 3e-4))], 1), LINE),
    "many maxima": (
        lambda x: torch.cat([x**0, (300 * x).sin() * (1 - 0.01 * (x - 0.37) ** 2)], 1),
        LINE,
    ),
    "peak at a tiny scale": (
        lambda x: torch.cat([x**0, x + 2 * bump(x, [-1 + 1e-7], 3e-8)], 1),
        LINE,
    ),
    "peak in a plane": (
        lambda x: torch.cat([x[:, :1] ** 0, x * (1 + 4 * bump(x, [0.41, -0.63], 0.012))], 1),
        cube(2)[1],
    ),
    "ripples in a plane": (
        lambda x: torch.cat([x[:, :1] ** 0, x + 0.2 * (25 * x).sin() * (19 * x.flip(1)).cos()], 1),
        cube(2)[1],
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", TRAPS)
def test_no_point_of_a_dense_grid_breaks_the_equivalence_theorem(name, seed):
    model, space = TRAPS[name]
    result = td.optimal_design(model, space, seed=seed)
    axis = np.concatenate([np.linspace(-1, 1, 400_001), np.geomspace(1e-10, 1e-5, 9999) - 1])
    rows = model(grid(axis) if space.dim == 1 else grid(*[np.linspace(-1, 1, 1001)] * 2)).numpy()
    largest = (rows @ np.linalg.inv(matrix_of(model, result.design)) * rows).sum(1).max()
    assert result.status is td.Status.CONVERGED
    # Tidying changes M a little, and this test of it is first order in that change.
    assert largest <= rows.shape[1] * (1 + 1e-4)


@pytest.mark.parametrize(
    ("criterion", "objective"),
    [
        ("D", cp.log_det),
        ("E", cp.lambda_min),
        ("A", lambda m: -cp.tr_inv(m)),
        (
            td.COptimality([0, 1, 0, 2, 0, 1]),
            lambda m: -cp.matrix_frac(np.array([0, 1, 0, 2, 0, 1.0]), m),
        ),
    ],
)
def test_optima_on_a_table_match_cvxpy(criterion, objective):
    points = np.random.default_rng(0).normal(size=(60, 2))
    result = td.optimal_design(td.ResponseSurface(2), td.Candidates(points), criterion)
    expected = grid_optimum(td.ResponseSurface(2)(torch.from_numpy(points)).numpy(), objective)
    assert abs(result.value) == pytest.approx(abs(expected), rel=1e-5)


@pytest.mark.parametrize(("own", "value"), [(Harmonic(), 1 / 8), (Precisions(), 1 / 4)])
def test_a_users_criterion_is_solved_and_certified(own, value):
    result = td.optimal_design(QUADRATIC, LINE, own)
    assert result.value == pytest.approx(value, rel=1e-6) and result.status is td.Status.CONVERGED


def test_a_users_space_is_solved_and_certified():
    result = td.optimal_design("linear", Diamond())
    assert result.design.points.tolist() == [[-1, 0], [0, -1], [0, 1], [1, 0]]
    assert result.value == pytest.approx(np.log(1 / 4), abs=3e-6)


@given(seed=st.integers(0, 10_000), count=st.sampled_from([5, 40, 900]))
def test_tidying_keeps_the_information_matrix(seed, count):
    model, space = cube(2)
    design = Particles(
        space.sample(count, seed),
        torch.from_numpy(np.random.default_rng(seed).dirichlet(np.ones(count))),
    )
    with torch.no_grad():
        short = reduce(pose(model, space, td.DOptimality()), design)
    assert len(short.points) <= 15  # the monomials of degree 4 or less
    assert torch.allclose(
        td.information_matrix(model, *short),
        td.information_matrix(model, *design),
        rtol=0,
        atol=1e-9,
    )


@pytest.mark.parametrize("criterion", ["D", "A", "E", "SP", "I", "G"])
def test_a_singular_design_has_efficiency_zero_and_an_explanation(criterion):
    evaluation = td.evaluate([[-1], [1], [1]], QUADRATIC, LINE, criterion)
    assert evaluation.efficiency_bound == 0
    assert "cannot estimate Intercept and x^2" in evaluation.explanation
    assert evaluation.standard_errors.tolist() == pytest.approx([np.inf, (3 / 8) ** 0.5, np.inf])


@pytest.mark.parametrize("criterion", ["D", "G", "I"])
@pytest.mark.parametrize(
    ("shift", "scale"),
    [(0, 1e-12), (0, 1e12), (1e-12, 1e-12), (1e6, 1), (1e12, 1e3), (-1e12, 1e12)],
)
def test_the_units_of_factors_do_not_matter(criterion, shift, scale):
    plain = td.optimal_design("poly(x, 3)", LINE, criterion).design
    moved = td.optimal_design(
        "poly(x, 3)", td.Box({"x": (shift - scale, shift + scale)}), criterion
    ).design
    assert torch.allclose((moved.points - shift) / scale, plain.points, rtol=0, atol=1e-4)
    assert torch.allclose(moved.weights, plain.weights, rtol=0, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("criterion", ["D", "G", "I"])
@settings(max_examples=8)
@given(
    dose=st.integers(-12, 12), effect=st.integers(-12, 12), base=st.sampled_from([0, 1e-12, 1e12])
)
def test_the_units_of_parameters_do_not_matter(criterion, dose, effect, base):
    def design(unit, size, e0):
        model = td.Nonlinear("e0 + emax*d/(ed50 + d)", {"e0": e0, "emax": size, "ed50": 25 * unit})
        found = td.optimal_design(model, td.Box({"d": (0, 150 * unit)}), criterion).design
        return torch.cat([found.points[:, 0] / 150 / unit, found.weights])

    assert torch.allclose(
        design(10.0**dose, 10.0**effect, base), design(1, 1, 0), rtol=0, atol=1e-4
    )


def test_a_poisson_mean_of_1e93():
    points = td.optimal_design(td.GLM("x", [200, 14], "poisson"), LINE).design.points
    assert points.flatten().tolist() == pytest.approx([1 - 2 / 14, 1], abs=1e-5)


def test_a_model_that_loses_its_digits_is_not_certified():
    with pytest.warns(td.DesignWarning, match="short of the tolerance"):
        result = td.optimal_design(
            lambda x: torch.cat([x**0, x, x**2], 1), td.Box([(3e5 - 1, 3e5 + 1)])
        )
    assert result.status is td.Status.STALLED and 0.99 < result.efficiency_bound < 1 - 1e-6


def test_a_twin_peak_beside_a_support_point_is_not_missed():
    """Logit and Poisson models in four factors have dozens of peaks of nearly one height."""
    rng = np.random.default_rng(21)
    space = td.Box([(-rng.uniform(0.5, 2), rng.uniform(0.5, 2)) for _ in range(4)])
    for family in ("binomial", "poisson"):
        result = td.optimal_design(td.GLM("quadratic", rng.normal(0, 0.7, 15), family), space, "A")
        near = result.design.points.repeat(4000, 1)
        near = space.project(
            near
            + torch.from_numpy(
                rng.normal(0, 0.15, tuple(near.shape)) * (rng.random(tuple(near.shape)) < 0.5)
            )
        )
        assert result.sensitivity(near).max() * result.efficiency_bound <= 1 + 1e-7


@pytest.mark.long
@pytest.mark.parametrize("seed", [1034, 2025])
def test_singular_optima_whose_dual_wanders_are_certified(seed):
    assert td.optimal_design(*families.ordinary(seed).problem).status is td.Status.CONVERGED


@pytest.mark.parametrize("factors", [2, 3, 4])
def test_g_on_a_ball_reaches_the_number_of_parameters(factors):
    result = td.optimal_design("quadratic", td.Ball(factors), "G")
    assert result.value == pytest.approx((factors + 1) * (factors + 2) / 2, rel=1e-6)
    assert result.design.weights.min() > 1e-9


def test_the_search_reaches_the_far_end_of_a_short_edge():
    # The constraint cuts an edge just beside a corner, where the sensitivity has no slope.
    box = td.Box([(-1.41663, 0.85703), (-0.74564, 1.03861), (-0.94001, 1.70171)])
    space = box.where("0.76*x1 + 0.86*x2 + 0.38*x3 <= 0.49")
    result = td.optimal_design("(x1 + x2 + x3)^2", space, tolerance=1e-2, prove=False)
    end = [(0.49 - 0.86 * 1.03861 - 0.38 * 1.70171) / 0.76, 1.03861, 1.70171]
    assert result.sensitivity([end]).item() * result.efficiency_bound <= 1 + 1e-9


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_a_logarithmic_pole_is_refused_without_a_proof(seed):
    model = "x1 + x2 + x3 + log((x4 - 0.37)^2 + (x5 - 0.61)^2)"
    with pytest.raises(td.ModelError, match=r"x4 = 0\.37, x5 = 0\.61"):
        td.optimal_design(model, td.Box([(0, 1)] * 5), prove=False, seed=seed)
