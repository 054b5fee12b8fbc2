import builtins
import contextlib
import math

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchdesign as td
from tests.support import LINE, tensor
from torchdesign.expressions.expression import Expression
from torchdesign.expressions.operations import FUNCTIONS

PIECES = [
    *"xab01.9+-*/^(),:`~[]{}'\" ",
    "**",
    "exp(",
    "I(",
    "C(",
    "poly(",
    "lambda",
    "__import__",
    "e9",
    "<=",
]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 19),
        ("-x^2", -9),
        ("2^x^0", 2),
        ("lambda * `dose (mg)`", 10),
        ("max(x, 4) + np.exp(0) + sin(pi/2)", 6),
        ("exp(x) / (1 + exp(x))", 1 / (1 + math.exp(-3))),
        ("4 / (exp(-x) + 1)", 4 / (1 + math.exp(-3))),
    ],
)
def test_values(text, value):
    names = {"x": tensor([3]), "lambda": tensor([2]), "dose (mg)": tensor([5])}
    assert float(Expression(text, names)(names, names["x"])) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a * 9**9**9", "too large"),
        ("a" + "+x" * 3000, "limit is 4000"),
        ("-" * 500 + "a", "deep"),
        ("a * x.real", "not allowed"),
        ("a * open(x)", "unknown function"),
        ("a * xx", "Did you mean 'x'"),
        ("a * (x", "brackets"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(td.InputError, match=words):
        td.Nonlinear(text, {"a": 1}, LINE)


@settings(max_examples=400)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
@example("__import__('builtins').__setattr__('was_run', 1)")
@example("x + I(exec('import builtins; builtins.was_run = 1'))")
@example("x + {setattr(__import__('builtins'), 'was_run', 1)}")
@example("(x + I(x^2) + I(x^3) + I(x^4))^60")
def test_any_text_gives_a_model_or_our_error_and_is_never_run(text):
    points = LINE.sample(3)
    for make in (
        lambda: td.Formula(text, LINE),
        lambda: td.Nonlinear(text, {"a": 1, "b": 2}, LINE),
    ):
        with contextlib.suppress(td.DesignError):
            assert len(make()(points)) == 3
    with contextlib.suppress(td.DesignError):
        assert LINE.where(text).dim == 1
    assert not hasattr(builtins, "was_run")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_derivative_of_every_function_matches_autograd(name):
    forms = ["-{}(a*x/b)^2 + a^-b", "{}(a*x, b - x)", "{}(a*x > 1, a*b*x, b - x)"]
    text = forms[FUNCTIONS[name][0] - 1].format(name)
    x = torch.linspace(0.05, 0.95, 10).double()
    a, b = (torch.full_like(x, value).requires_grad_() for value in (2.0, 2.1))
    expected = torch.autograd.grad(Expression(text)({"x": x, "a": a, "b": b}, x).sum(), (a, b))
    found = td.Nonlinear(text, {"a": 2.0, "b": 2.1})(x[:, None])
    assert torch.allclose(found, torch.stack(expected, 1), rtol=1e-12, atol=1e-14, equal_nan=True)
