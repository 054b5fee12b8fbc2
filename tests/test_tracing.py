"""A traced function computes what torch does, and one that cannot be traced is refused."""

import math

import numpy as np
import pytest
import torch
from torch.nn import functional

from torchdesign.errors import UntraceableError
from torchdesign.expressions.algebra import call
from torchdesign.expressions.derivatives import derivative
from torchdesign.expressions.factors import Factors
from torchdesign.expressions.program import Program
from torchdesign.expressions.tracing.elementwise import ELEMENTWISE
from torchdesign.expressions.tracing.trace import trace

NAMES = ["a", "b", "c"]
TABLE = torch.tensor([0.2, 0.5, 0.7], dtype=torch.float64)
UNARY = (
    "exp exp2 expm1 log log1p log2 log10 sqrt rsqrt abs sin cos tan asin acos atan sinh cosh tanh "
    "asinh atanh erf erfc sigmoid logit lgamma reciprocal square neg"
)
SIGNED = "floor ceil trunc frac sign relu"
ACTIVATIONS = "softplus elu selu gelu silu mish logsigmoid leaky_relu hardtanh relu6 softsign"
BINARY = (
    "add sub mul div pow minimum maximum hypot xlogy logaddexp remainder fmod floor_divide "
    "lt le gt ge eq ne dot heaviside"
)


def across_zero(function):
    return lambda x: function(9 * x - 4)


def of_pairs(function):
    return lambda x: function(x, x.flip(0))


def in_place(x):
    out = torch.zeros(2, 3, dtype=x.dtype)
    out[1] = x
    out.T[0, 0] += x[2]
    return out.mul_(x).clamp_(max=0.3)


def masked(x):
    x = x.clone()
    x[x > 0.5] = 2.0
    return x


def network():
    layers = [torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2), torch.nn.Softmax(1)]
    return torch.nn.Sequential(*layers).double()


FUNCTIONS = {
    **{name: getattr(torch, name) for name in UNARY.split()},
    **{name: across_zero(getattr(torch, name)) for name in SIGNED.split()},
    **{name: across_zero(getattr(functional, name)) for name in ACTIVATIONS.split()},
    **{name: of_pairs(getattr(torch, name)) for name in BINARY.split()},
    "normal": lambda x: torch.special.ndtr(x) + torch.special.log_ndtr(x),
    "reductions": lambda x: torch.stack(
        [x.sum(), x.mean(), x.prod(), x.max(), x.amin(), x.norm(), x.norm(1), x.logsumexp(0)]
    ),
    "along axes": lambda x: torch.outer(x, x).cumsum(1).cumprod(0).max(1).values.log_softmax(0),
    "products": lambda x: (x[:, None] @ x[None] @ x).lerp(x, 0.3).addcmul(x, x, value=2),
    "copies": lambda x: functional.pad(torch.cat([x, 1 - x]).roll(1)[[0, 4]].repeat(2), (1, 2)),
    "conditions": lambda x: (
        torch.where((x > 0.3) & ~(x > 0.6) | (x < 0.1), x, 1.0) + (x > 0.5).any()
    ),
    "casts": lambda x: (5 * x).long() + (x > 0.5).double(),
    "lookup": lambda x: TABLE[torch.searchsorted(TABLE, x) - 1] * x,
    "in place": in_place,
    "masked": masked,
    "network": network(),
    "branches": lambda x: min(x[0], x[1]) if x[2] > 0.5 else (x[0] if x[1] < 0.2 else -x[2]),
}


def traced(function, branches=True):
    examples = torch.from_numpy(np.random.default_rng(0).uniform(0.05, 0.95, (1, 3)))
    return trace(lambda x, _: function(x), NAMES, examples, Factors(()), (), branches=branches)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_trees_agree_with_torch_at_other_inputs(name):
    function = FUNCTIONS[name] if name != "network" else lambda x: FUNCTIONS[name](x[None])
    points = torch.from_numpy(np.random.default_rng(1).uniform(0.01, 0.99, (200, 3)))
    values = Program(traced(function))(dict(zip(NAMES, points.T, strict=True)))
    ours = torch.stack([value + 0 * points[:, 0] for value in values], 1)
    theirs = torch.stack([function(point).flatten().double() for point in points])
    assert torch.allclose(ours, theirs, rtol=1e-12, atol=1e-13)


def values_at(trees, *point):
    named = dict(zip(NAMES, torch.tensor(point, dtype=torch.float64), strict=True))
    return [float(value) for value in Program(trees)(named)]


@pytest.mark.parametrize(
    ("function", "point", "expected"),
    [
        (lambda x: 1 + (x > 5), (4, 5, 6), [1, 1, 2]),
        (lambda x: True + (x > 5), (4, 5, 6), [1, 1, 1]),
        (lambda x: (x > 4) + (x > 5), (4, 5, 6), [0, 1, 1]),
        (lambda x: x.sum(dtype=torch.int64), (1.5, 1.5, -0.5), [2]),
        (lambda x: x.long().masked_fill(x > 5, 2.5), (4.5, -4.5, 6), [4, -4, 2]),
        (lambda x: (x / 0.1).floor(), (0.3, 0.5, -1e-20), [0.3 / 0.1 // 1, 5, -1]),
        (lambda x: x // 0.1, (1, 0.25, -1), [1 // 0.1, 2, -1 // 0.1]),
        (lambda x: x % 7, (1e20, -1, 14), [10**20 % 7, 6, 0]),
        (torch.asinh, (1e-18, -1e9, 1e200), [1e-18, math.asinh(-1e9), math.asinh(1e200)]),
        (lambda x: x.logsumexp(0), (1000, 1000, -1e20), [1000 + math.log(2)]),
        (functional.logsigmoid, (-1000, 0, 100), [-1000, -math.log(2), -math.exp(-100)]),
        (lambda x: x[0].hypot(x[1]), (3e-200, 4e-200, 0), [5e-200]),
    ],
)
def test_trees_keep_the_types_and_the_digits_of_torch(function, point, expected):
    assert values_at(traced(function), *point) == pytest.approx(expected, rel=1e-14, abs=0)


def test_a_clamped_number_has_its_whole_slope_at_the_limit():
    (tree,) = traced(lambda x: x[0].clamp(1, 2))
    assert [values_at([derivative(tree, "a")], a, 0, 0) for a in (0, 1, 2)] == [[0], [1], [1]]


@pytest.mark.parametrize(
    "condition",
    [
        lambda x: x[0] > 3,
        lambda x: (x[0] - 0.731234).abs() < 1e-7,
        lambda x: (x[0] * x[1] - 0.1234).square() < 1e-12,
    ],
)
def test_a_wrong_rule_is_caught_on_the_side_of_a_condition_that_no_example_takes(
    condition, monkeypatch
):
    examples = torch.from_numpy(np.random.default_rng(0).uniform(0.05, 0.95, (12, 3)))

    def trees():
        return trace(
            lambda x, _: 1 + condition(x), NAMES, examples, Factors(()), (), branches=False
        )

    assert len(trees()) == 1
    monkeypatch.setitem(ELEMENTWISE, "add", lambda a, b, alpha: call("Or", a, b))
    with pytest.raises(UntraceableError, match="cannot be followed"):
        trees()


def test_an_edge_that_single_precision_moves_is_no_disagreement():
    examples = torch.from_numpy(np.random.default_rng(0).uniform(0.05, 0.95, (12, 3)))
    trees = trace(
        lambda x, _: (x.float() > 0.3) * 2.0, NAMES, examples, Factors(()), (), branches=False
    )
    assert values_at(trees, 0.2, 0.4, 0.6) == [0, 2, 2]


def swallowing(x):
    try:
        return x * float(x[0])
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: x if x[0] > 0.5 else -x, "branches"),
        (lambda x: x * math.exp(x[0]), "plain number"),
        (swallowing, "plain number"),
        (lambda x: torch.from_numpy(x.numpy() * 2), "leaves torch"),
        (lambda x: x * x.tolist()[0], "leaves torch"),
        (lambda x: x * torch.tensor([x[0]]), "list of tensors"),
        (lambda x: x * torch.as_tensor([[1.0 + (x[0] > 5).double()]]), "list of tensors"),
        (lambda x: x * x.new_tensor((x[1],)), "list of tensors"),
        (lambda x: x[[(x[0] > 5).long()]], "list of tensors"),
        (lambda x: x * torch.Tensor([x[0]]), "plain number"),
        (lambda x: x * torch.Tensor([x[0] > 5]), "branches"),
        (lambda x: x * [1, 2][x[0].long()], "plain number"),
        (lambda x: x * torch.equal(x, x.flip(0)), "operation equal"),
        (lambda x: (x > 0.5).byte() - 1, "uint8"),
        (lambda x: x.half(), "float16"),
        (lambda x: torch.fmax(x.log(), x), "operation fmax"),
        (torch.special.i0, "operation i0"),
        (lambda x: x + torch.rand(3), "random"),
        (lambda x: x[x > 0.5], "picks entries"),
        (lambda x: x.max(0).indices * x, "position of a maximum"),
    ],
)
def test_what_has_no_tree_is_refused(function, words):
    with pytest.raises(UntraceableError, match=words):
        traced(function, branches=False)
