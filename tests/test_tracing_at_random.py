"""Random programs and their trees have the same values and the same gradients."""

import contextlib
import itertools
import re
import zlib

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.random_programs import CANCELLING, SIZE, STEPS, RandomProgram, largest, random_inputs
from torchdesign.errors import UntraceableError
from torchdesign.expressions.derivatives import derivatives
from torchdesign.expressions.program import Program
from torchdesign.expressions.tracing.elementwise import ELEMENTWISE
from torchdesign.expressions.tracing.recorder import COPIES
from torchdesign.expressions.tracing.reductions import REDUCTIONS
from torchdesign.expressions.tracing.trace import on_all_paths

NAMES = [f"x{i}" for i in range(3 * SIZE)]
EXAMPLE = 1.5 + torch.arange(len(NAMES), dtype=torch.float64)
POINTS = 8
# Most draws for a step such as `bitwise_not` have types that torch refuses.
DRAWS = 5000
# Results may differ by so many roundings of the narrowest type in the program.
ROUNDINGS = 1000
# Torch does these on whole numbers in ways that real numbers do not have.
NO_TREE = "powers that may be negative|operation bitwise"


class Seen(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__.removesuffix("_"))
        return func(*args, **(kwargs or {}))


def programs(step):
    """Yield programs that end in `step` and that torch can run, with their trees and inputs."""
    generator = np.random.default_rng(zlib.crc32(step.encode()))
    for _ in range(DRAWS):
        program = RandomProgram(generator, step)
        try:
            program(EXAMPLE)
        except (RuntimeError, TypeError, OverflowError):
            continue
        try:
            trees = on_all_paths(program.unchecked, NAMES, EXAMPLE, branches=False)
        except UntraceableError as flaw:
            assert re.search(NO_TREE, str(flaw)), program
            continue
        yield program, trees, random_inputs(generator, POINTS)


def evaluated(trees, points):
    values = Program(trees)(dict(zip(NAMES, points.T, strict=True)))
    return torch.stack([value + torch.zeros_like(points[:, 0]) for value in values], 1)


def scatter(function, point, positions, share):
    """Return how far `function` moves if each number at these `positions` is rounded otherwise."""
    shares = torch.cat([part * share * torch.eye(SIZE) for part in (1, -1, 0.1, -0.1)])
    usual, total = function(point), 0.0
    for position, row in itertools.product(positions, shares):
        with contextlib.suppress(OverflowError):
            total += (function(point, {position: row}) - usual).abs().nan_to_num(torch.inf)
    return torch.zeros_like(usual) + total


def has_value(program, point, steps, value, slope):
    dtype = torch.float32 if any(s.dtype == torch.float32 for s in steps) else torch.float64
    error, theirs = ROUNDINGS * torch.finfo(dtype).eps, program(point)
    # A rounding of the inputs moves the result by this much, whoever computes it.
    sizes = theirs.abs() + (slope * point).nan_to_num(0.0, 0.0, 0.0).abs().sum(1)
    if program.steps[-1][0] in CANCELLING:
        sizes = sizes + max(step.double().abs().max() for step in steps)
    excess = (value - theirs).abs() - error * sizes - 1 / largest(dtype)
    # Unlike an input, the result of a step may have been rounded to the other side of a jump.
    rounded = range(3, len(steps) - 1)
    return (excess <= 0).all() or (
        rounded and (excess <= scatter(program, point, rounded, error)).all()
    )


def has_gradient(program, point, steps, slope):
    def gradient(x, nudges=None):
        return torch.autograd.functional.jacobian(lambda x: program(x, nudges), x)

    try:
        theirs = gradient(point)
    except RuntimeError:
        # Torch has no derivative for a few operations, such as heaviside.
        return True
    # Torch's backward pass multiplies a whole number by a Python number in float32.
    dtype = torch.float64 if all(s.dtype == torch.float64 for s in steps) else torch.float32
    error, is_defined = ROUNDINGS * torch.finfo(dtype).eps, theirs.isfinite() & slope.isfinite()
    excess = (slope - theirs).abs() - error * (1 + theirs.where(is_defined, 0.0).abs().max())
    # At a kink there is no one right slope, and torch's own changes with a nudge.
    return (excess <= 0)[is_defined].all() or (
        (excess <= scatter(gradient, point, range(len(steps) - 1), error))[is_defined].all()
    )


def compare(program, trees, points):
    """Assert that the trees are right wherever torch is, and return at how many points that is."""
    if torch.float32 in program.types:
        points = points.float().double()
    slopes = torch.stack([evaluated(derivatives(trees, name), points) for name in NAMES], 2)
    compared = 0
    for point, value, slope in zip(points, evaluated(trees, points), slopes, strict=True):
        try:
            steps = program.values(point)
            assert has_value(program, point, steps, value, slope), (program, point.tolist())
            assert has_gradient(program, point, steps, slope), (program, point.tolist())
            compared += 1
        except OverflowError:
            continue
        except RuntimeError as error:
            assert "ZeroDivisionError" in str(error)
    return compared


@pytest.mark.parametrize("count", [2, pytest.param(40, marks=pytest.mark.long)])
@pytest.mark.parametrize("step", STEPS)
def test_trees_have_the_values_and_the_gradients_of_their_program(step, count):
    compared = 0
    for done, case in enumerate(programs(step), 1):
        compared += compare(*case)
        if done >= count and compared >= POINTS:
            return
    pytest.fail("too few of the programs can be run")


def test_the_programs_use_every_operation_that_has_a_rule():
    seen = Seen()
    for step in STEPS:
        program = next(programs(step))[0]
        with seen:
            program(EXAMPLE)
    assert not {*ELEMENTWISE, *REDUCTIONS, *COPIES} - seen.names
