"""The trees of a function, on every path that its levels and conditions can take."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from ...errors import UntraceableError
from ...runtime.thread_warnings import silenced
from ..algebra import call, where
from ..factors import Factors
from ..operations import Node
from ..trees import variables
from .agreement import Comparison
from .exits import ExitGuard
from .recorder import UNKNOWN, Recorder

#: From (k,) inputs, and the levels that are held at a (1,) constant each, to any tensor.
Traced = Callable[[Tensor, dict[str, Tensor]], Tensor]

# The function runs once for each combination of levels, and for each path through its conditions.
_MAX_COMBINATIONS, _MAX_PATHS = 512, 128


def trace(
    function: Traced,
    names: Sequence[str],
    examples: Tensor,
    factors: Factors,
    held: Collection[str],
    *,
    branches: bool,
) -> list[Node]:
    """Return a tree in `names` for each entry of the output, checked at the (n, k) `examples`.

    The trees are also checked on both sides of each of their conditions. If the function needs the
    factors `held` as constants, they go through their levels. With `branches`, both ways of each
    `if` on a value are followed.
    """
    levels = {
        name: factors.levels.get(name) or range(len(factors.labels[name]))
        for name in held
        if name in factors.levels or name in factors.labels
    }

    def on_paths(fixed: dict[str, float]) -> list[Node]:
        example = examples[0].clone()
        for name, level in fixed.items():
            example[names.index(name)] = level
        constants = {name: examples.new_tensor([level]) for name, level in fixed.items()}
        return on_all_paths(lambda x: function(x, constants), names, example, branches)

    def by_level(fixed: dict[str, float]) -> list[Node]:
        name = next((name for name in levels if name not in fixed), None)
        if name is None:
            return on_paths(fixed)
        cases = [(float(v), by_level(fixed | {name: float(v)})) for v in levels[name]]
        return _select(name, sorted(cases, key=lambda case: case[0]))

    try:
        trees = on_paths({})
    except UntraceableError:
        if not levels or math.prod(map(len, levels.values())) > _MAX_COMBINATIONS:
            raise
        trees = by_level({})

    def at_point(x: Tensor) -> Tensor:
        return function(x, {name: x[names.index(name), None] for name in levels})

    comparison = Comparison(at_point, trees, names)
    is_varied = (examples != examples[0]).any(0).tolist()
    moving = [
        name
        for name, varies in zip(names, is_varied, strict=True)
        if varies and name not in factors.levels and name not in factors.labels
    ]
    if comparison.differing(examples).any() or comparison.differs_at_an_edge(examples, moving):
        raise UntraceableError("does something that cannot be followed")
    return trees


def _select(name: str, cases: list[tuple[float, list[Node]]]) -> list[Node]:
    """Join the trees of each level. Between the levels nothing is known."""
    if len(cases) == 1:
        return [where(call("Eq", name, cases[0][0]), tree, math.nan) for tree in cases[0][1]]
    half = len(cases) // 2
    test = call("Lt", name, (cases[half - 1][0] + cases[half][0]) / 2)
    return _either(test, _select(name, cases[:half]), _select(name, cases[half:]))


def _either(test: Node, first: list[Node], second: list[Node]) -> list[Node]:
    if len(first) != len(second):
        raise UntraceableError("returns results of different sizes")
    return [where(test, a, b) for a, b in zip(first, second, strict=True)]


def on_all_paths(
    function: Callable[[Tensor], Tensor], names: Sequence[str], example: Tensor, branches: bool
) -> list[Node]:
    """Return the trees of `function` as they are recorded, with no check."""
    runs = itertools.count()

    def follow(taken: dict[Node, bool]) -> list[Node]:
        """Run with the outcomes `taken`, and take every further condition as false."""
        further: dict[Node, bool] = {}

        def decide(test: Node) -> bool:
            if not branches or next(runs) > _MAX_PATHS**2:
                raise recorder.refuse("branches on the values of its input")
            return taken[test] if test in taken else further.setdefault(test, False)

        recorder = Recorder(decide)
        trees = _record(function, names, example, recorder)
        if len(further) + len(taken) > _MAX_PATHS:
            raise UntraceableError("branches on the values of its input")
        while further:
            test = further.popitem()[0]
            trees = _either(test, follow(taken | further | {test: True}), trees)
        return trees

    trees = follow({})
    if any(UNKNOWN in variables(tree) for tree in trees):
        raise UntraceableError("uses the position of a maximum")
    return trees


def _record(
    function: Callable[[Tensor], Tensor], names: Sequence[str], example: Tensor, recorder: Recorder
) -> list[Node]:
    with torch.inference_mode(False), silenced(Warning):
        inputs = example.detach().clone()
        recorder.write(inputs, np.array(names, dtype=object))
        try:
            with ExitGuard(recorder), recorder:
                output = function(inputs)
        except Exception as error:
            # A path that no input takes may well fail. The caller has tried the real ones.
            raise UntraceableError(recorder.flaw or f"cannot be followed ({error})") from None
    if recorder.flaw:
        raise UntraceableError(recorder.flaw)
    return list(recorder.read(output).ravel())
