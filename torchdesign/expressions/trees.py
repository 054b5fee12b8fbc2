"""Questions about the tree of an expression, and rewrites of it."""

import functools

from .operations import CONDITIONS, Call, Node


def is_condition(node: Node) -> bool:
    """Say whether `node` is a comparison, or several joined by and, or and not."""
    return isinstance(node, Call) and node.operation in CONDITIONS


def gated(branch: Node, test: Node) -> Node:
    """Return a branch of `where` whose gradient is cut off unless the `test` holds."""
    match branch:
        case str() | Call("Gate", _):
            return Call("Gate", (test, branch))
        case Call(operation, arguments) if not is_condition(branch):
            return Call(operation, tuple(gated(argument, test) for argument in arguments))
    return branch


def stabilised(call: Call) -> Call:
    """Rewrite a / (1 + exp(z)) with a sigmoid, which cannot overflow."""
    match call:
        case Call(
            "Div",
            (top, Call("Add", (1.0, Call("exp", (z,)) as e) | (Call("exp", (z,)) as e, 1.0))),
        ):
            if top == e:
                return Call("sigmoid", (z,))
            sigmoid = Call("sigmoid", (Call("USub", (z,)),))
            return sigmoid if top == 1.0 else Call("Mult", (top, sigmoid))
    return call


def as_monomial(node: Node) -> dict[str, int] | None:
    """Return the powers if `node` is a product of whole powers of names, and else `None`."""
    match node:
        case str():
            return {node: 1}
        case Call("Pow", (str() as name, float() as power)) if power >= 1 and power % 1 == 0:
            return {name: int(power)}
        case Call("Mult", (left, right)):
            first, second = as_monomial(left), as_monomial(right)
            if first and second:
                return {name: first.get(name, 0) + second.get(name, 0) for name in first | second}
    return None


def is_affine(node: Node) -> bool:
    """Say whether `node` is a constant plus a weighted sum of names."""
    match node:
        case Call("Add" | "Sub" | "USub" | "UAdd", arguments):
            return all(map(is_affine, arguments))
        case Call("Mult", (float(), other) | (other, float())) | Call("Div", (other, float())):
            return is_affine(other)
    return not isinstance(node, Call)


@functools.lru_cache(maxsize=4096)
def variables(node: Node) -> frozenset[str]:
    """Return the names in a tree."""
    if isinstance(node, Call):
        return frozenset().union(*map(variables, node.arguments))
    return frozenset([node] if isinstance(node, str) else [])
