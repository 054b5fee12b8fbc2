"""The dimension of the faces of a box on which a sensitivity must reach its maximum.

Suppose the vector is affine in the factors once j linear combinations of them are held, as a
logistic model's is once its predictor is. The sensitivity is then convex on each slice that holds
them, so it is highest at a corner of the slice, which lies on a face of dimension j.
"""

import functools
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...expressions.operations import Call, Node
from ...expressions.trees import variables

_SUMS = ("Add", "Sub", "USub", "UAdd")


def face_dimension(
    trees: Sequence[Node], factors: Collection[str], constants: Mapping[str, np.ndarray]
) -> float:
    """Return that j for trees in the continuous `factors`, or infinity if they have none."""
    held: set[Node] = set()

    def moves(node: Node) -> bool:
        return not variables(node).isdisjoint(factors)

    def degree(node: Node, holding: bool) -> float:
        return degrees(node, holding) if moves(node) and not (holding and node in held) else 0

    @functools.cache
    def degrees(node: Node, holding: bool) -> float:
        if not isinstance(node, Call):
            return 1
        parts = [degree(argument, holding) for argument in node.arguments]
        if node.operation in _SUMS:
            return max(parts)
        if node.operation == "Mult" or (node.operation == "Div" and parts[1] == 0):
            return sum(parts)
        return math.inf if any(parts) else 0

    @functools.cache
    def collect(node: Node, is_inside: bool) -> None:
        moving = [a for a in node.arguments if moves(a)] if isinstance(node, Call) else []
        if is_inside and degree(node, False) == 1 and len(moving) != 1:
            held.add(node)
        elif isinstance(node, Call):
            for position, argument in enumerate(node.arguments):
                is_linear = node.operation in (*_SUMS, "Mult") or (node.operation, position) == (
                    "Div",
                    0,
                )
                collect(argument, is_inside or not is_linear)

    for tree in trees:
        collect(tree, False)
    if any(degree(tree, True) > 1 for tree in trees):
        return math.inf
    # Each scenario may have a combination of its own.
    return sum(max(len(constants.get(name, [0])) for name in variables(node)) for node in held)
