"""Random programs in torch, made of every operation that can be traced, on every type."""

import numpy as np
import torch
from torch.nn import functional

aten = torch.ops.aten
TYPES = [torch.bool, torch.int32, torch.int64, torch.float32, torch.float64]
NUMBERS = [True, False, 0, 1, 2, -1, -3, 7, 0.0, 1.0, 0.1, -2.5, 1e-20, 1e20]
SIZE = 3

_UNARY = (
    "exp exp2 expm1 log log1p log2 log10 sqrt rsqrt abs sin cos tan asin acos atan sinh cosh tanh "
    "asinh atanh erf erfc sigmoid logit lgamma reciprocal neg floor ceil trunc frac sign sgn relu "
    "logical_not bitwise_not clone"
)
_ACTIVATIONS = "softplus elu selu gelu silu mish logsigmoid leaky_relu hardtanh"
# The second operand of these may be a Python number.
_SCALAR = (
    "add sub rsub mul div pow xlogy remainder fmod floor_divide lt le gt ge eq ne "
    "bitwise_and bitwise_or bitwise_xor clamp_min clamp_max"
)
_BINARY = (
    f"{_SCALAR} minimum maximum hypot logaddexp heaviside logical_and logical_or logical_xor dot"
)
_IN_PLACE = "add_ sub_ mul_ div_ lt_ eq_ clamp_min_ remainder_"
_REDUCTIONS = "sum mean prod amax amin max min any all"
_PLACES = torch.tensor([2, 0, 1])
_EDGES = torch.tensor([-1.0, 0.1, 2.0], dtype=torch.float64)


def _first(function):
    return lambda a, b, c, number, dtype: function(a)


def _pair(function):
    return lambda a, b, c, number, dtype: function(a, b)


def _with_number(function):
    return lambda a, b, c, number, dtype: function(a, number)


def _after_number(function):
    return lambda a, b, c, number, dtype: function(number, a)


def _in_place(name):
    return lambda a, b: getattr(a.clone(), name)(b)


def _into_constant(name):
    return lambda a, b, c, number, dtype: getattr(_EDGES.to(dtype, copy=True), name)(a)


def _assigned(a, index, value):
    a = a.clone()
    a[index] = value
    return a


def _square(a, b):
    return torch.stack([a, b, a.flip(0)])


#: Each step takes three tensors, a Python number and a type, and uses those that it needs.
STEPS = {
    **{name: _first(getattr(torch, name)) for name in f"{_UNARY} {_REDUCTIONS}".split()},
    **{name: _first(getattr(functional, name)) for name in _ACTIVATIONS.split()},
    **{name: _pair(getattr(torch, name)) for name in _BINARY.split()},
    **{f"{name} number": _with_number(getattr(torch, name)) for name in _SCALAR.split()},
    **{f"number {name}": _after_number(getattr(torch, name)) for name in ("pow", "remainder")},
    **{name: _pair(_in_place(name)) for name in _IN_PLACE.split()},
    **{f"{name} number": _with_number(_in_place(name)) for name in _IN_PLACE.split()},
    **{f"constant {name}": _into_constant(name) for name in _IN_PLACE.split()},
    "number +": lambda a, b, c, number, dtype: number + a,
    "number -": lambda a, b, c, number, dtype: number - a,
    "number /": lambda a, b, c, number, dtype: number / a,
    "to": lambda a, b, c, number, dtype: a.to(dtype),
    "add alpha": lambda a, b, c, number, dtype: torch.add(a, b, alpha=number),
    "sub alpha": lambda a, b, c, number, dtype: torch.sub(a, b, alpha=number),
    "div floor": lambda a, b, c, number, dtype: torch.div(a, b, rounding_mode="floor"),
    "div trunc": lambda a, b, c, number, dtype: torch.div(a, b, rounding_mode="trunc"),
    "out": lambda a, b, c, number, dtype: torch.add(a, b, out=torch.empty(SIZE, dtype=dtype)),
    "log_ndtr": _first(torch.special.log_ndtr),
    "gelu tanh": _first(lambda a: functional.gelu(a, approximate="tanh")),
    "softplus beta": _first(lambda a: functional.softplus(a, beta=-2, threshold=3)),
    "logit eps": _first(lambda a: torch.logit(a, eps=0.125)),
    "copy": _pair(_in_place("copy_")),
    "constant copy": _into_constant("copy_"),
    "fill": _pair(lambda a, b: a.clone().fill_(b[0])),
    "fill number": _with_number(_in_place("fill_")),
    "zero": _first(lambda a: a.clone().zero_()),
    "lerp": lambda a, b, c, number, dtype: torch.lerp(a, b, c),
    "addcmul": lambda a, b, c, number, dtype: torch.addcmul(a, b, c, value=number),
    "addcdiv": lambda a, b, c, number, dtype: torch.addcdiv(a, b, c, value=number),
    "clamp": lambda a, b, c, number, dtype: torch.clamp(a, b, c),
    "clamp numbers": lambda a, b, c, number, dtype: torch.clamp(a, number, 2.5),
    "where": lambda a, b, c, number, dtype: torch.where(a > 0, b, c),
    "where number": lambda a, b, c, number, dtype: torch.where(a > b, number, c),
    "masked_fill": lambda a, b, c, number, dtype: a.masked_fill(b > c, number),
    "threshold": lambda a, b, c, number, dtype: functional.threshold(a, number, 2.5),
    "tanh_backward": _pair(aten.tanh_backward),
    "sigmoid_backward": _pair(aten.sigmoid_backward),
    "threshold_backward": lambda a, b, c, number, dtype: aten.threshold_backward(a, b, number),
    "sum as": lambda a, b, c, number, dtype: a.sum(dtype=dtype),
    "prod as": lambda a, b, c, number, dtype: a.prod(0, dtype=dtype),
    "cumsum": lambda a, b, c, number, dtype: a.cumsum(-1, dtype=dtype),
    "cumprod": _first(lambda a: a.cumprod(0)),
    "any of one": _first(lambda a: a[:, None].any(1)),
    "max along": _pair(lambda a, b: torch.stack([a, b]).max(0).values),
    "sum along": _pair(lambda a, b: _square(a, b).sum(1)),
    **{
        f"norm {order}": _first(lambda a, order=order: torch.linalg.vector_norm(a, order))
        for order in (0, 1, 2, 3, -1, np.inf, -np.inf)
    },
    "logsumexp": _first(lambda a: a.logsumexp(0)),
    "softmax": _first(lambda a: a.softmax(0)),
    "log_softmax": _first(lambda a: a.log_softmax(0)),
    "mv": lambda a, b, c, number, dtype: _square(a, b) @ c,
    "mm": lambda a, b, c, number, dtype: (c[None] @ _square(a, b))[0],
    "bmm": lambda a, b, c, number, dtype: (a[:, None, None] @ b[:, None, None]).flatten(),
    "addmv": lambda a, b, c, number, dtype: torch.addmv(a, _square(a, b), c, beta=number),
    "addmm": lambda a, b, c, number, dtype: torch.addmm(a, c[None], _square(a, b), alpha=number),
    "baddbmm": lambda a, b, c, number, dtype: torch.baddbmm(a, b[None, :1, None], c[None, None]),
    "searchsorted": _first(lambda a: torch.searchsorted(_EDGES, a, side="right")),
    "searchsorted rows": _pair(
        lambda a, b: torch.searchsorted(torch.stack([_EDGES, 2 * _EDGES]), _square(a, b)[:2]).sum(0)
    ),
    "bucketize": _first(lambda a: torch.bucketize(a.contiguous(), _EDGES)),
    "look up": _pair(lambda a, b: a[(b > 0).long() - (b > 1).long() * 2]),
    "cat": _pair(lambda a, b: torch.cat([a, b])[::2]),
    "repeat": _first(lambda a: a.repeat(2)[1:4]),
    "roll": _first(lambda a: a.roll(1)),
    "tril": _pair(lambda a, b: _square(a, b).tril()[1]),
    "triu": _pair(lambda a, b: _square(a, b).triu()[1]),
    "diag_embed": _first(lambda a: a.diag_embed()[1]),
    "take": _first(lambda a: a.take(_PLACES)),
    "index_select": _first(lambda a: a.index_select(0, _PLACES)),
    "gather": _first(lambda a: a.gather(0, _PLACES)),
    "embedding": _first(lambda a: functional.embedding(_PLACES, a[:, None])),
    "index_copy": _pair(lambda a, b: a.index_copy(0, _PLACES, b)),
    "index_put": _pair(lambda a, b: _assigned(a, _PLACES[:2], b[:2])),
    "assign": _pair(lambda a, b: _assigned(a, slice(1, None), b[:2])),
    "assign number": lambda a, b, c, number, dtype: _assigned(a, b > c, number),
    "select_scatter": _pair(lambda a, b: a.select_scatter(b[0], 0, 1)),
    "slice_scatter": _pair(lambda a, b: a.slice_scatter(b[:2], 0, 1)),
    "select_backward": _first(lambda a: aten.select_backward(a[0], [SIZE], 0, 1)),
    "slice_backward": _first(lambda a: aten.slice_backward(a[:2], [SIZE], 0, 1, SIZE, 1)),
    "pad": _first(lambda a: functional.pad(a, (1, 0))[:SIZE]),
}
#: Near zero, torch's own result for these has only the absolute accuracy of its operand.
CANCELLING = ("gelu", "gelu tanh", "log_softmax")
_EARLY = [name for name in STEPS if name not in CANCELLING]


def largest(dtype):
    """Return the size up to which the product of a few numbers stays within `dtype`."""
    if dtype == torch.bool:
        return 2
    return (
        torch.finfo(dtype).max ** 0.4 if dtype.is_floating_point else torch.iinfo(dtype).max ** 0.3
    )


def require_in_range(value):
    """Beyond its range a type has no real numbers, and a division of integers can even crash."""
    sizes, most = value.double().abs(), largest(value.dtype)
    if not ((sizes < most) & ((sizes > 1 / most) | (sizes == 0))).all():
        raise OverflowError


class RandomProgram:
    """From nine numbers to three. Its `last` step follows up to two others, on mixed types."""

    def __init__(self, generator, last):
        def pick(options):
            return options[generator.integers(len(options))]

        self.types = [pick([*TYPES, *[torch.float64] * 3]) for _ in range(3)]
        if generator.random() < 0.5:
            self.types = self.types[:1] * 3
        names = [*(pick(_EARLY) for _ in range(pick([0, 0, 1, 2]))), last]
        self.steps = [
            (name, generator.permutation(3).tolist(), pick(NUMBERS), pick(TYPES)) for name in names
        ]

    def values(self, inputs, nudges=None, check=require_in_range):
        """Return the three operands, and then the result of each step.

        `nudges` maps a position among those to the shares by which its entries are changed.
        """
        values = []

        def keep(value):
            if nudges and len(values) in nudges and value.is_floating_point():
                sizes = value.detach().abs()
                value = value + nudges[len(values)].to(value) * sizes.where(sizes > 0, 1.0)
            check(value)
            values.append(value)

        for row, dtype in zip(inputs.view(3, SIZE), self.types, strict=True):
            keep(row > 0.5 if dtype == torch.bool else row.to(dtype))
        for name, order, number, dtype in self.steps:
            operands = [values[-1 - back] for back in order]
            keep(STEPS[name](*operands, number, dtype).flatten().expand(SIZE))
        return values

    def __call__(self, inputs, nudges=None):
        return self.values(inputs, nudges)[-1].double()

    def unchecked(self, inputs):
        return self.values(inputs, check=lambda value: None)[-1]

    def __repr__(self):
        return f"{self.steps} on {self.types}"


def random_inputs(generator, count):
    """Return (count, 9) numbers: ordinary, whole, tenths, just short of whole, and extreme."""
    shape = (count, 3 * SIZE)
    normal = generator.normal(size=shape)
    kinds = [
        generator.random(shape),
        3 * normal,
        (2 * normal).round(),
        normal.round(1),
        (2 * normal).round() - 1e-13,
        normal * 10 ** generator.uniform(0, 3, shape),
        normal * 10 ** generator.uniform(-30, 0, shape),
        normal * 10 ** generator.uniform(-200, 200, shape),
    ]
    return torch.from_numpy(np.choose(np.arange(count)[:, None] % len(kinds), kinds))
