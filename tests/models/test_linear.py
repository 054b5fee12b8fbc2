import numpy as np
import patsy
import pytest
import torch

import torchdesign as td
from tests.support import LINE, cube, grid, tensor

MIXED = td.Box({"x": (1, 2), "z": (-1, 1)}) * td.Levels(
    {"g": ["a", "b", "c"], "h": ["u", "v"], "n": [1, 2, 5]}
)


def test_response_surface_has_the_papers_order():
    assert td.ResponseSurface(3)(tensor([[2, 3, 5]])).tolist() == [
        [1, 2, 3, 5, 4, 9, 25, 6, 10, 15]
    ]


def test_orthonormal_surface_has_identity_moments():
    nodes, weights = np.polynomial.legendre.leggauss(3)
    matrix = td.information_matrix(
        td.ResponseSurface(3, True), grid(*[nodes] * 3), grid(*[weights] * 3).prod(1)
    )
    assert torch.allclose(matrix, torch.eye(10).double(), atol=1e-14)


@pytest.mark.parametrize(
    "text", ["x + x^2", "x + x**2", "y ~ x + I(x^2)", "poly(x, 2)", "quadratic", "x + I(x*x)"]
)
def test_every_spelling_of_a_square_is_a_square(text):
    assert td.Formula(text, LINE)(tensor([[3]])).tolist() == [[1, 3, 9]]


@pytest.mark.parametrize("text", ["x + x:x", "x*x", "x + (x)^2", "x + (x - 1)^2", "2*x"])
def test_a_formula_that_would_silently_shrink_is_refused(text):
    with pytest.raises(td.InputError, match=r"x\^2|I\(|coefficients"):
        td.Formula(text, LINE)


def test_terms_keep_the_written_order_and_have_names():
    names = td.Formula("x:z + g + log(x)^2 + z", MIXED).parameter_names
    assert names == ("Intercept", "x:z", "g[T.b]", "g[T.c]", "(log(x))^2", "z")


@pytest.mark.parametrize(
    "text",
    [
        "g*h",
        "0 + g + h",
        "g:h",
        "x:g",
        "x*g - 1",
        "g/x",
        "(x + z + g)**2",
        "C(n)*x",
        "0 + g:h + x",
        "g + g:h",
    ],
)
def test_categorical_coding_spans_what_patsy_spans_at_full_rank(text):
    design = td.Design(MIXED.sample(300), space=MIXED)
    ours, theirs = (
        td.Formula(text, MIXED)(design.points).numpy(),
        patsy.dmatrix(text, design.to_frame()),
    )
    ranks = {np.linalg.matrix_rank(part) for part in (ours, theirs, np.hstack([ours, theirs]))}
    assert ranks == {ours.shape[1]}


def test_shorthands():
    assert td.Formula("scheffe_quadratic", td.Simplex(3)).parameter_names == (
        "x1",
        "x2",
        "x3",
        "x1:x2",
        "x1:x3",
        "x2:x3",
    )
    assert "g^2" not in td.Formula("quadratic", MIXED).parameter_names
    assert len(td.Formula("interaction", cube(4)[1]).parameter_names) == 11


def test_a_model_follows_its_factors_to_another_column_order():
    model = td.Formula("0 + a + b^2", td.Box({"a": (0, 1), "b": (0, 2)}))
    result = td.optimal_design(model, td.Box({"b": (0, 2), "a": (0, 1)}))
    assert result.value == pytest.approx(np.log(16 / 3), abs=2e-6)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x: x[:, 0], r"shape \(7,\)"),
        (lambda x: torch.cat([x, x.sqrt()], 1), "NaN at x = -1"),
        (lambda x: torch.cat([x, 1 / (x - 0.3217)], 1), "infinite at .*x = 0.3217"),
        (lambda x: x.detach().exp(), "not differentiable"),
        (lambda x: x - x.mean(), "other points"),
        (lambda x: x[:, [0, 1]], "failed"),
        (td.ResponseSurface(2), "does not fit"),
        (3, "must be a module"),
    ],
)
def test_bad_models_name_the_cause(model, words):
    with pytest.raises(td.ModelError, match=words):
        td.optimal_design(model, LINE)


def test_confounded_parameters_are_named():
    with pytest.raises(td.NotEstimableError, match="a and b cannot both be estimated"):
        td.optimal_design(td.Nonlinear("c + a*b*x", {"a": 1, "b": 2, "c": 0}), LINE)
    with pytest.raises(td.NotEstimableError, match="Intercept, x1, x2 and x3 cannot all"):
        td.optimal_design("linear", td.Simplex(3))


def test_a_users_module_is_left_as_it_was():
    module = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Dropout(), torch.nn.Tanh())
    before = {name: p.clone() for name, p in module.named_parameters()}
    for model in (module, td.Nonlinear(module[0])):
        assert td.optimal_design(model, LINE).status is td.Status.CONVERGED
    assert module.training
    for name, parameter in module.named_parameters():
        assert torch.equal(parameter, before[name]) and parameter.dtype == torch.float32
        assert parameter.requires_grad and parameter.grad is None


@pytest.mark.parametrize(
    ("text", "size"), [("scheffe_linear", 4), ("0 + a + b + c + g", 4), ("scheffe", 9)]
)
def test_a_mixture_beside_a_categorical_factor_can_be_estimated(text, size):
    space = td.Levels({"g": ["u", "v"]}) * td.Simplex(["a", "b", "c"])
    rows = td.Formula(text, space)(space.sample(50))
    assert np.linalg.matrix_rank(rows) == rows.shape[1] == size


def test_a_numpy_model_works_on_a_finite_space():
    result = td.optimal_design(
        lambda x: np.column_stack([np.ones(len(x)), x]), td.Levels({"x": [0, 1, 2]})
    )
    assert result.design.points.tolist() == [[0], [2]]
