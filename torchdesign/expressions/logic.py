"""From a condition to functions g that are not positive where it holds."""

import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..errors import SpaceError
from .operations import Call, Node
from .trees import variables

_OPPOSITES = {"Eq": "NotEq", "Lt": "GtE", "LtE": "Gt", "And": "Or"}
_OPPOSITES |= {second: first for first, second in _OPPOSITES.items()}
# Each alternative between conditions on continuous factors multiplies the constraints, as does
# each abs or max in a sum.
_MAX_CLAUSES = 64


class Limit(NamedTuple):
    """The condition `tree` <= 0, or = 0 if an `equality`. It `is_thin` if it holds an equality."""

    tree: Node
    equality: bool
    is_thin: bool


def limits(condition: Node, moving: Collection[str], text: str) -> Iterator[Limit]:
    """Yield limits that together say `condition`, with gradients in the `moving` variables."""
    for clause in _clauses(condition, frozenset(moving), text):
        sides = [side for side in clause if not variables(side).isdisjoint(moving)]
        tests, is_thin = (
            [side for side in clause if side not in sides],
            any(map(_is_equality, sides)),
        )
        if len(clause) == len(sides) == 1:
            excess = _excess(sides[0])
            pieces = [] if is_thin else list(itertools.islice(_pieces(excess), _MAX_CLAUSES + 1))
            for piece in pieces if 0 < len(pieces) <= _MAX_CLAUSES else [excess]:
                yield Limit(piece, is_thin, is_thin)
        else:
            for choice in itertools.product(*map(_excesses, sides)):
                yield Limit(_either(list(choice), tests), False, is_thin)


def _is_equality(node: Node) -> bool:
    return isinstance(node, Call) and node.operation == "Eq"


def _clauses(
    node: Node, moving: frozenset[str], text: str, negated: bool = False
) -> list[list[Node]]:
    """Return lists of alternatives that must all hold: comparisons, or any conditions on levels."""
    if not isinstance(node, Call):
        return [[float(bool(node) != negated)]]
    if not variables(node) & moving:
        return [[Call("Not", (node,)) if negated else node]]
    if node.operation == "Not":
        return _clauses(node.arguments[0], moving, text, not negated)
    operation = _OPPOSITES[node.operation] if negated else node.operation
    if operation == "NotEq":
        raise SpaceError(f"in {text!r}, != can compare only factors that have levels")
    if operation not in ("And", "Or"):
        return [[Call(operation, node.arguments)]]
    first, second = (_clauses(part, moving, text, negated) for part in node.arguments)
    clauses = first + second if operation == "And" else [a + b for a in first for b in second]
    equalities = [
        sum(_is_equality(c) and bool(variables(c) & moving) for c in cs) for cs in clauses
    ]
    if operation == "Or" and sum(2**count for count in equalities) > _MAX_CLAUSES:
        raise SpaceError(
            f"{text!r} has too many alternatives: list the values as Levels, or split it"
        )
    return clauses


def _excess(comparison: Node) -> Node:
    """Return g. An optimum lies on the boundary, so a continuous region is taken as closed."""
    assert isinstance(comparison, Call)
    return Call("Sub", comparison.arguments[:: -1 if comparison.operation in ("Gt", "GtE") else 1])


def _pieces(node: Node, largest: bool = True) -> Iterator[Node]:
    """Yield trees of which `node` is the `largest`, or else the smallest.

    A search follows an edge between two constraints far better than a kink within one.
    """
    match node:
        case Call("abs", (inner,)) if largest:
            yield from _pieces(Call("max", (inner, Call("USub", (inner,)))))
        case Call("max" | "min" as name, parts) if largest == (name == "max"):
            for part in parts:
                yield from _pieces(part, largest)
        case Call("Add" | "Sub" as name, (left, right)):
            for first in _pieces(left, largest):
                for second in _pieces(right, largest == (name == "Add")):
                    yield Call(name, (first, second))
        case Call("USub", (inner,)):
            yield from (Call("USub", (piece,)) for piece in _pieces(inner, not largest))
        case Call("Mult", (float() as rate, Call() as inner)):
            yield from _pieces(Call("Mult", (inner, rate)), largest)
        case Call("Mult" | "Div" as name, (inner, float() as rate)):
            yield from (Call(name, (p, rate)) for p in _pieces(inner, largest == (rate > 0)))
        case _:
            yield node


def _excesses(comparison: Node) -> list[Node]:
    return [_excess(comparison), Call("USub", (_excess(comparison),))][
        : 1 + _is_equality(comparison)
    ]


def _either(excesses: list[Node], tests: list[Node]) -> Node:
    """Return a g that is not positive where one of the `excesses` is not, or a test holds."""
    tree: Node = 1.0 if not excesses else excesses[0]
    for other in excesses[1:]:
        # Unlike a minimum, this has one side's whole gradient at a tie.
        tree = Call("where", (Call("LtE", (tree, other)), tree, other))
    for test in tests:
        tree = (
            (-1.0 if test else tree)
            if isinstance(test, float)
            else Call("where", (test, -1.0, tree))
        )
    return tree
