"""Arithmetic written as text. It is parsed into a tree of known operations and never executed."""

import ast
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, unknown_name
from ..tensors import as_tensor
from .operations import FUNCTIONS, OPERATIONS, OPERATORS, Call, Node
from .program import Program

# Far beyond any model that a person types, and far below Python's recursion limit.
MAX_LENGTH = 4000
MAX_DEPTH = 100

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?:(?:np|torch|math)\.)?(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[-+*/^(),])"
    r"|(?P<other>\S)"
)


class Expression:
    """A parsed expression. `names` lists its variables in order of appearance.

    If `known` is given, any other name is refused.
    """

    def __init__(self, text: str, known: Collection[str] | None = None) -> None:
        check_length(text)
        self.text = text
        self._known = known
        self.names: list[str] = []
        self._words: list[str] = []
        source = _TOKEN.sub(self._placeholder, " ".join(text.split()))
        try:
            self.tree: Node = self._build(ast.parse(source.strip(), mode="eval").body, 0)
        except (SyntaxError, RecursionError, MemoryError):
            raise self._refuse("check its operators and brackets") from None
        self._known, self._program = None, Program([self.tree])

    def __call__(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """Evaluate on named tensors; the result has the shape of the (n,) tensor `like`."""
        (result,) = self._program(values)
        return (
            result.expand_as(like) if isinstance(result, Tensor) else torch.full_like(like, result)
        )

    def _refuse(self, reason: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"cannot read the expression {shown!r}: {reason}")

    def _placeholder(self, match: re.Match[str]) -> str:
        """Hide names from Python's parser, so that `lambda` or `dose (mg)` can be one."""
        if match["other"]:
            raise self._refuse(f"{match['other']!r} is not allowed")
        if match["symbol"]:
            return match["symbol"].replace("^", "**")
        self._words.append(match["number"] or "`" + (match["name"] or match["quoted"]))
        return f" _{len(self._words) - 1} "

    def _build(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self._refuse(f"it is nested more than {MAX_DEPTH} deep")
        if isinstance(node, ast.Name):
            return self._leaf(self._words[int(node.id[1:])])
        if isinstance(node, ast.BinOp) and type(node.op).__name__ in OPERATORS:
            operation, operands = type(node.op).__name__, [node.left, node.right]
        elif isinstance(node, ast.UnaryOp):
            operation, operands = type(node.op).__name__, [node.operand]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            operation, operands = self._words[int(node.func.id[1:])].lstrip("`"), node.args
            if operation not in FUNCTIONS:
                raise self._refuse(unknown_name(operation, FUNCTIONS, "function"))
            if len(operands) != FUNCTIONS[operation][0]:
                raise self._refuse(f"{operation} takes {FUNCTIONS[operation][0]} argument(s)")
        else:
            raise self._refuse("only numbers, names, + - * / ^ and functions are allowed")
        call = Call(operation, tuple(self._build(operand, depth + 1) for operand in operands))
        if all(isinstance(argument, float) for argument in call.arguments):
            numbers = [as_tensor(argument, "a constant") for argument in call.arguments]
            return self._finite(float(OPERATIONS[operation](*numbers)))
        return _stabilise(call)

    def _leaf(self, word: str) -> Node:
        if not word.startswith("`"):
            return self._finite(float(word))
        name = word[1:]
        if name == "pi" and name not in (self._known or ()):
            return math.pi
        if self._known is not None and name not in self._known:
            raise self._refuse(unknown_name(name, self._known))
        if name not in self.names:
            self.names.append(name)
        return name

    def _finite(self, number: float) -> float:
        if not math.isfinite(number):
            raise self._refuse("a constant in it is too large or undefined")
        return number


def check_length(text: Any) -> None:
    """Refuse anything but text of a sane length."""
    if not isinstance(text, str):
        raise InputError(f"expected text, not {type(text).__name__}")
    if len(text) > MAX_LENGTH:
        raise InputError(f"the text has {len(text)} characters; the limit is {MAX_LENGTH}")


def _stabilise(call: Call) -> Call:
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
