"""Each interval operation holds the values that mpmath finds with 60 digits, and little else."""

import zlib
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import torch

from torchdesign.expressions.derivatives import derivative
from torchdesign.expressions.expression import Expression
from torchdesign.expressions.intervals.arithmetic import SMOOTH
from torchdesign.expressions.intervals.matrices import Ball, log_volume, singular_values
from torchdesign.expressions.intervals.program import IntervalProgram
from torchdesign.expressions.operations import FUNCTIONS, Call
from torchdesign.expressions.program import Program

SAME = "exp expm1 log log1p log10 sqrt sin cos tan asin acos atan sinh cosh tanh erf"
UNARY = {
    **{name: getattr(mp, name) for name in SAME.split()},
    "USub": lambda a: -a,
    "abs": abs,
    "log2": lambda a: mp.log(a, 2),
    "LogBase": lambda a: mp.log(a) if a else a,
    "sigmoid": lambda a: 1 / (1 + mp.exp(-a)),
    "logit": lambda a: mp.log(a / (1 - a)),
    "normal_cdf": mp.ncdf,
    "LogNormalCdf": lambda a: mp.log1p(-mp.ncdf(-a)) if a > 0 else mp.log(mp.ncdf(a)),
    "Asinh": mp.asinh,
    "Inverse": lambda a: 1 / a,
    "lgamma": mp.loggamma,
    "Digamma": mp.digamma,
    "Trigamma": lambda a: mp.psi(1, a),
}
BINARY = {
    "Add": lambda a, b: a + b,
    "Sub": lambda a, b: a - b,
    "Mult": lambda a, b: a * b,
    "Div": lambda a, b: a / b,
    "Pow": lambda a, b: a**b,
    "min": min,
    "max": max,
    "Hypot": mp.hypot,
    "LogAddExp": lambda a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b))),
}
TREES = {name: (Call(name, ("a",)), lambda a, b, f=f: f(a)) for name, f in UNARY.items()}
TREES |= {name: (Call(name, ("a", "b")), f) for name, f in BINARY.items()}
TREES |= {
    f"power {p}": (Call("Pow", ("a", p)), lambda a, b, p=p: a ** mp.mpf(p))
    for p in (-3.0, -2.0, -0.5, 0.0, 0.3, 2.0, 3.0, 4.0)
}
TREES |= {
    "PowerLog": (derivative(TREES["Pow"][0], "b"), lambda a, b: a**b * mp.log(a)),
    "1 - exp": (Expression("1 - exp(a)", "ab").tree, lambda a, b: -mp.expm1(a)),
    "exp - 1": (Expression("exp(a) - 1", "ab").tree, lambda a, b: mp.expm1(a)),
}


@pytest.fixture(autouse=True)
def precise_and_quiet():
    with mp.workdps(60), np.errstate(all="ignore"):
        yield


def random_boxes(generator, count):
    """Ends of many sizes, widths down to none, and whole numbers and zeros among them."""
    shape = (2, count)
    first = generator.normal(size=shape) * 10 ** generator.uniform(-3, 1.2, shape)
    first = np.where(generator.random(shape) < 0.2, first.round(), first)
    widths = 10 ** generator.uniform(-17, 1, shape) * (generator.random(shape) < 0.8)
    return np.sort([first, first + widths * generator.choice([-1, 1], shape)], 0)


def inside(generator, boxes):
    shares = generator.choice([0, 1, 0.5, generator.random()], boxes.shape[1:])
    return np.clip(boxes[0] + shares * (boxes[1] - boxes[0]), *boxes)


def exactly(number):
    numerator, denominator = (
        number.as_integer_ratio() if np.isfinite(number) else (float(number), 1)
    )
    return mp.mpf(numerator) / denominator


def test_every_operation_is_covered():
    others = {"ln", "expit", "pow", "floor", "mod", "where"}
    assert set(SMOOTH) | set(FUNCTIONS) <= set(TREES) | others


@pytest.mark.parametrize("dtype", [np.float64, np.longdouble])
@pytest.mark.parametrize(
    ("name", "is_positive"),
    [*((name, False) for name in TREES), *((name, True) for name in TREES if "Pow" in name)],
)
def test_an_operation_holds_its_values_and_is_tight_at_a_point(name, is_positive, dtype):
    (tree, function), generator = TREES[name], np.random.default_rng(zlib.crc32(name.encode()))
    boxes, program, tight = (
        random_boxes(generator, 150),
        IntervalProgram([tree], "ab", {}, False),
        0,
    )
    if is_positive:
        boxes = np.sort(np.abs(boxes), 0) + np.array([[0], [0.01]])
    ends = program(boxes.astype(dtype)).memory[program.values[0]][:, 0]
    for points in (inside(generator, boxes) for _ in range(3)):
        for (low, high), point, box in zip(ends.T, points.T, boxes.T, strict=True):
            try:
                value = function(*map(exactly, point))
            except (ZeroDivisionError, ValueError):
                continue
            if mp.im(value) == 0 and mp.isfinite(value) and not 0 < abs(value) < 1e-300:
                assert not exactly(low) > value and not exactly(high) < value, (point, box)
                if (box[:, 0] == box[:, 1]).all() and np.isfinite(high - low):
                    tight += 1
                    assert high - low <= 1e-11 * (
                        abs(float(value)) + (name in ("logit", "lgamma", "Digamma"))
                    )
    assert tight


@pytest.mark.parametrize("name", ["Floor", "Quotient", "Remainder"])
def test_exact_rounding_down_holds_what_fractions_give(name):
    pairs = [(a, b) for a in (-7.5, -1e-13, 0.3, 1, 3 - 1e-13, 1e17) for b in (-2.0, 0.1, 7.0)]
    tree = Call(name, ("a",) if name == "Floor" else ("a", "b"))
    program, points = IntervalProgram([tree], "ab", {}), np.array(pairs).T
    ends = program(np.array([points, points])).memory[program.values[0]][:, 0]
    for (low, high), pair in zip(ends.T, pairs, strict=True):
        a, b = map(Fraction, pair)
        assert low <= {"Floor": a // 1, "Quotient": a // b, "Remainder": a % b}[name] <= high
        assert high - low <= 7.1 + 1e-13 * abs(a)


def test_a_power_times_its_logarithm_is_finite_down_to_a_base_of_zero():
    program = IntervalProgram([TREES["PowerLog"][0]], "ab", {}, False)
    tops = 10.0 ** -np.arange(3, 20)
    boxes = np.array([[-tops, 0 * tops + 0.3], [tops, 0 * tops + 0.7]])
    low, high = program(boxes).memory[program.values[0]][:, 0]
    bases = tops * np.logspace(-30, 0, 1000)[:, None]
    assert (low <= (bases**0.3 * np.log(bases)).min(0)).all() and not (high < 0).any()
    assert low == pytest.approx(tops**0.3 * np.log(tops), rel=1e-12)


TEXTS = [
    "floor(a) + mod(a, b)",
    "(a < b) + 2*(a <= b) + 4*(a == b) + 8*(b != a) + 16*(a >= 0) + 32*(a > 0)",
    "where(a > 0 and not b > 1 or a < -2, sqrt(abs(a)), b)",
    "min(a, b)*max(a, 0) + abs(a - b)",
    "a*exp(-b^2)/(1 + a^2) + sin(a*b)",
]


@pytest.mark.parametrize("text", TEXTS)
def test_jumps_kinks_and_slopes_hold_what_torch_computes(text):
    generator, tree = np.random.default_rng(0), Expression(text, "ab").tree
    boxes, program = random_boxes(generator, 5000), IntervalProgram([tree], "ab", {})
    run = program(boxes, slopes=True)
    for points in (inside(generator, boxes) for _ in range(4)):
        leaf = torch.tensor(points, requires_grad=True)
        (values,) = Program([tree])(dict(zip("ab", leaf, strict=True)))
        found = [values.detach()]
        found += torch.autograd.grad(values.sum(), leaf)[0] if values.requires_grad else []
        for place, numbers in zip([*program.values, *program.slopes[0]], found, strict=False):
            low, high = run.memory[place][:, 0]
            slack = 1e-11 * (np.abs(numbers.numpy()) + np.abs(points).sum(0))
            assert not ((numbers.numpy() < low - slack) | (numbers.numpy() > high + slack)).any()


@pytest.mark.parametrize("seed", range(5))
def test_products_and_singular_values_hold_those_of_every_matrix_in_the_ball(seed):
    generator = np.random.default_rng(seed)
    left, right = generator.normal(size=(1, 5, 4)), generator.normal(size=(1, 4, 3))
    right *= 10.0 ** generator.integers(-9, 9, 3)
    radius = 1e-13 * np.abs(right) * (seed % 2)
    product = Ball(right, radius).after(left)
    shifts = mp.matrix((radius * generator.choice([-1, 1], right.shape))[0].tolist())
    exact = mp.matrix(left[0].tolist()) * (mp.matrix(right[0].tolist()) + shifts)
    errors = np.array((exact - mp.matrix(product.middle[0].tolist())).tolist())
    assert (np.abs(errors) <= product.radius[0]).all()
    values, (low, high) = mp.svd_r(exact, compute_uv=False), singular_values(product)[:, 0]
    assert all(a <= value <= b for a, value, b in zip(low, values, high, strict=True))
    low, high = log_volume(product)[:, 0]
    assert low - 1e-13 <= sum(map(mp.log, values)) <= high + 1e-13 < low + 1e-9
