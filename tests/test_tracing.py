"""A traced function computes what torch does, and one that cannot be traced is refused."""

import math

import numpy as np
import pytest
import torch
from torch.nn import functional

from torchdesign.errors import UntraceableError
from torchdesign.factors import Factors
from torchdesign.text.program import Program
from torchdesign.tracing.trace import trace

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
        (torch.special.i0, "operation i0"),
        (lambda x: x + torch.rand(3), "random"),
        (lambda x: x[x > 0.5], "picks entries"),
        (lambda x: x.max(0).indices * x, "position of a maximum"),
    ],
)
def test_what_has_no_tree_is_refused(function, words):
    with pytest.raises(UntraceableError, match=words):
        traced(function, branches=False)
