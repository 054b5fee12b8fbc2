"""Every built-in function and its slope against mpmath, from the middle far into the tails."""

import math

import mpmath as mp
import pytest
import torch

import torchdesign as td
from torchdesign.expressions.derivatives import derivative
from torchdesign.expressions.operations import FUNCTIONS, Call
from torchdesign.expressions.program import Program
from torchdesign.models.families import LINKS

SIZES = [1e-100, 1e-18, 1e-9, 1e-3, 0.3, 0.9, 1 - 1e-9, 1.7, 3.1, 8.3, 20.4, 36.6, 300.5, 700.5]
POINTS = [sign * size for size in [*SIZES, 1e9 + 0.5, 1e100] for sign in (1, -1)]
# Slopes are differences over this share of the argument, which leave hundreds of digits.
DIGITS, STEP = 500, "1e-40"
# The relative error allowed, beyond what a rounding of the argument causes.
ERROR, UNDERFLOW = 1e-13, 1e-290


def sigmoid(a):
    return 1 / (1 + mp.exp(-a))


SAME = "exp expm1 log ln log1p log10 sqrt sin cos tan asin acos atan sinh cosh tanh erf"
EXACT = {
    **{name: getattr(mp, name) for name in SAME.split()},
    "abs": abs,
    "log2": lambda a: mp.log(a, 2),
    "sigmoid": sigmoid,
    "expit": sigmoid,
    "logit": lambda a: mp.log(a / (1 - a)),
    "lgamma": lambda a: mp.re(mp.loggamma(a)),
    "normal_cdf": mp.ncdf,
    "LogNormalCdf": lambda a: mp.log(mp.ncdf(a)),
    "Asinh": mp.asinh,
    "Hypot": lambda a: mp.hypot(a, 2),
    "LogAddExp": lambda a: mp.log(mp.exp(a) + mp.exp(2)),
}
MEANS = {
    "logit": sigmoid,
    "probit": mp.ncdf,
    "cloglog": lambda a: -mp.expm1(-mp.exp(a)),
    "loglog": lambda a: mp.exp(-mp.exp(-a)),
    "cauchit": lambda a: mp.atan(a) / mp.pi + 0.5,
    "log": mp.exp,
    "identity": lambda a: a,
    "inverse": lambda a: 1 / a,
    "sqrt": lambda a: a**2,
}


@pytest.fixture(autouse=True)
def precise():
    with mp.workdps(DIGITS):
        yield


def expansion(function, point):
    """Return a function's value and two derivatives, or nothing where it is not a real number."""
    step = abs(point) * mp.mpf(STEP) if abs(point) < 1 else mp.mpf(STEP)
    try:
        low, value, high = (function(mp.mpf(point) + k * step) for k in (-1, 0, 1))
    except (ValueError, ZeroDivisionError):
        return None
    found = [value, (high - low) / (2 * step), (high - 2 * value + low) / step**2]
    return found if all(mp.im(part) == 0 and abs(part) < 1e300 for part in found[:2]) else None


def is_close(found, exact, change):
    return abs(found - exact) <= ERROR * (abs(exact) + abs(change)) + UNDERFLOW


def in_torch(tree):
    program = Program([tree, derivative(tree, "a")])
    return lambda a: map(float, program({"a": torch.tensor(a, dtype=torch.float64)}))


def in_casadi(tree):
    casadi = pytest.importorskip("casadi")
    from torchdesign.models.dynamics.symbols import translator

    symbol = casadi.SX.sym("a")
    value = translator({"a": symbol})([tree])
    function = casadi.Function("f", [symbol], [value, casadi.jacobian(value, symbol)])
    return lambda a: map(float, function(a))


def test_every_function_is_covered():
    assert set(FUNCTIONS) - set(EXACT) == {"floor", "mod", "min", "max", "pow", "where"}
    assert set(LINKS) == set(MEANS)


@pytest.mark.parametrize("interpreter", [in_torch, in_casadi])
@pytest.mark.parametrize("name", EXACT)
def test_a_function_and_its_slope_keep_their_digits(name, interpreter):
    ours = interpreter(Call(name, ("a", 2.0) if name in ("Hypot", "LogAddExp") else ("a",)))
    cases = [(a, exact) for a in POINTS if (exact := expansion(EXACT[name], a))]
    if (name, interpreter) == ("LogNormalCdf", in_torch):
        # As in torch's own backward pass, this slope has a relative error of a^2 roundings.
        cases = [(a, exact) for a, exact in cases if a > -40]
    wrong = []
    for a, (value, slope, bend) in cases:
        found, found_slope = ours(a)
        if not (is_close(found, value, a * slope) and is_close(found_slope, slope, a * bend)):
            wrong.append((a, found, float(value), found_slope, float(slope)))
    assert len(cases) > 5 and not wrong, wrong


@pytest.mark.parametrize("name", LINKS)
def test_a_link_keeps_its_digits(name):
    link, wrong = LINKS[name], []
    for a in (a for a in POINTS if abs(a) < 40):
        mean, slope, bend = expansion(MEANS[name], a)
        eta = torch.tensor(a, dtype=torch.float64)
        parts = [(link.mean(eta), mean, slope), (link.log_slope(eta).exp(), abs(slope), bend)]
        if 0 < mean < 1:
            parts.append((link.log_mean(eta).exp(), mean, slope))
            parts.append((link.log_complement(eta).exp(), 1 - mean, slope))
        for found, exact, rate in parts:
            if not is_close(float(found), exact, a * rate):
                wrong.append((a, float(found), float(exact)))
    assert not wrong


@pytest.mark.parametrize(("dtype", "digits"), [(torch.float32, 7), (torch.float64, 15)])
def test_a_whole_number_is_its_own_floor(dtype, digits):
    whole = torch.logspace(0, digits, 2000, dtype=torch.float64).round().to(dtype)
    found = td.Formula("0 + floor(x) + mod(x, 1)", td.Box({"x": (0, 1e15)}))(whole[:, None])
    assert torch.equal(found[:, 0], whole) and not found[:, 1].any()


@pytest.mark.parametrize("interpreter", [in_torch, in_casadi])
@pytest.mark.parametrize("b", [-2.0, 0.1, 7.0])
def test_division_with_a_remainder_is_that_of_python(b, interpreter):
    quotient, rest = (interpreter(Call(name, ("a", b))) for name in ("Quotient", "Remainder"))
    for a in (-7.5, -1e-13, 0.3, 1.0, 14.0, 1e12 + 0.5):
        assert (*quotient(a), *rest(a)) == (a // b, 0, a % b, 1)


def test_a_ratio_that_is_meant_to_be_whole_is_not_rounded_down():
    model = td.Formula("0 + floor(x/0.1)", td.Box({"x": (0, 1)}))
    assert math.floor(0.3 / 0.1) == 2
    assert model(torch.tensor([[0.3]], dtype=torch.float64)).item() == 3
