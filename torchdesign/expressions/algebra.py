"""Building trees, with constants folded and zeros and ones left out."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import torch

from ..runtime.tensors import CPU
from .operations import OPERATIONS, Call, Node


def call(operation: str, *arguments: Node) -> Node:
    """Return the tree of an operation, or its value if the arguments are numbers."""
    if all(isinstance(argument, float) for argument in arguments):
        numbers = (torch.tensor(a, dtype=torch.float64, device=CPU) for a in arguments)
        return float(OPERATIONS[operation](*numbers))
    return Call(operation, arguments)


def add(a: Node, b: Node) -> Node:
    """Return a + b."""
    return b if a == 0.0 else a if b == 0.0 else call("Add", a, b)


def negative(a: Node) -> Node:
    """Return -a."""
    return a.arguments[0] if isinstance(a, Call) and a.operation == "USub" else call("USub", a)


def subtract(a: Node, b: Node) -> Node:
    """Return a - b."""
    return a if b == 0.0 else negative(b) if a == 0.0 else call("Sub", a, b)


def times(a: Node, b: Node) -> Node:
    """Return a b."""
    if a == 0.0 or b == 0.0:
        return 0.0
    return b if a == 1.0 else a if b == 1.0 else call("Mult", a, b)


def over(a: Node, b: Node) -> Node:
    """Return a / b."""
    return a if a == 0.0 or b == 1.0 else call("Div", a, b)


def square(a: Node) -> Node:
    """Return a^2."""
    return call("Mult", a, a)


def where(test: Node, a: Node, b: Node) -> Node:
    """Return a where the `test` is not zero, and b elsewhere."""
    if isinstance(test, float):
        return a if test else b
    return a if a is b else Call("where", (test, a, b))


def exactly(test: str, a: Node, b: Node) -> Node:
    """Return a comparison in which, unlike in text, nearly equal numbers are not equal."""
    return (
        call(test, a, b)
        if math.inf in (a, b) or -math.inf in (a, b)
        else call(test, subtract(a, b), 0.0)
    )


def substituted(trees: Sequence[Node], values: Mapping[str, Node]) -> list[Node]:
    """Return the trees with some variables replaced."""

    @functools.cache
    def of(node: Node) -> Node:
        if isinstance(node, Call):
            return Call(node.operation, tuple(map(of, node.arguments)))
        return values.get(node, node) if isinstance(node, str) else node

    return [of(tree) for tree in trees]


def fold(join: Callable[[Node, Node], Node], parts: Sequence[Node]) -> Node:
    """Join one or more `parts` in a balanced tree, which a long list does not make deep."""
    half = len(parts) // 2
    return join(fold(join, parts[:half]), fold(join, parts[half:])) if half else parts[0]
