"""Arithmetic written as text. It is parsed into a tree of known operations and never executed."""

import ast
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, unknown_name
from ..runtime.tensors import as_tensor
from .factors import Factors
from .operations import FUNCTIONS, OPERATIONS, OPERATORS, Call, Node
from .program import Program
from .trees import gated, is_condition, stabilised

# Far beyond any model that a person types, and far below Python's recursion limit.
MAX_LENGTH = 4000
MAX_DEPTH = 100

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<label>'[^']*'|\"[^\"]*\")"
    r"|(?:(?:np|torch|math)\.)?(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|&&?|\|\|?|[-+*/^%(),<>=\[\]{}])"
    r"|(?P<other>\S)"
)
_KEYWORDS = ("and", "or", "not", "in", "if", "else")
_SYNONYMS = {"^": "**", "=": "==", "&": " and ", "&&": " and ", "|": " or ", "||": " or "}


class Expression:
    """A parsed expression. `names` lists its variables in order of appearance.

    If `known` is given, any other name is refused, and the text levels of `factors` can be compared
    with. Without it the expression is only good for its names.
    """

    def __init__(
        self, text: str, known: Collection[str] | None = None, factors: Factors | None = None
    ) -> None:
        check_length(text)
        self.text, self._known, self._factors = text, known, factors or Factors(())
        self.names: list[str] = []
        self._words: list[str] = []
        # A factor may be named "in" or "or", if the text can be read in no other way.
        parsed = self._parse(_KEYWORDS) or self._parse(())
        if parsed is None:
            raise self._refuse("check its operators and brackets")
        self.tree: Node = self._build(parsed, 0)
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

    def _parse(self, keywords: Collection[str]) -> ast.expr | None:
        def placeholder(match: re.Match[str]) -> str:
            """Hide names from Python's parser, so that `lambda` or `dose (mg)` can be one."""
            if match["other"]:
                raise self._refuse(f"{match['other']!r} is not allowed")
            if match["symbol"] or match["name"] in keywords:
                return _SYNONYMS.get(match[0], match[0])
            label = match["label"] and "'" + match["label"][1:-1]
            name = match["name"] or " ".join((match["quoted"] or "").split())
            self._words.append(label or match["number"] or "`" + name)
            return f" _{len(self._words) - 1} "

        try:
            return ast.parse(" ".join(_TOKEN.sub(placeholder, self.text).split()), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            return None

    def _word(self, node: ast.expr) -> str:
        """Return the number, `name or 'label that a node stands for; else nothing."""
        return self._words[int(node.id[1:])] if isinstance(node, ast.Name) else ""

    def _build(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self._refuse(f"it is nested more than {MAX_DEPTH} deep")
        match node:
            case ast.Name():
                return self._leaf(self._word(node))
            case ast.Compare(left, signs, others):
                triples = zip([left, *others], signs, others, strict=False)
                return self._joined("And", [self._comparison(*t, depth + 1) for t in triples])
            case ast.BoolOp(word, values):
                return self._joined(
                    type(word).__name__, [self._condition(v, depth + 1) for v in values]
                )
            case ast.UnaryOp(ast.Not(), operand):
                return self._call("Not", self._condition(operand, depth + 1))
            case ast.BinOp(left, sign, right) if type(sign).__name__ in OPERATORS:
                operation, operands = type(sign).__name__, [left, right]
            case ast.UnaryOp(sign, operand):
                operation, operands = type(sign).__name__, [operand]
            case ast.IfExp(test, first, second):
                operation, operands = "where", [test, first, second]
            case ast.Call(ast.Name() as function, operands, []):
                operation = self._word(function).lstrip("`")
                if operation not in FUNCTIONS:
                    raise self._refuse(unknown_name(operation, FUNCTIONS, "function"))
                if len(operands) != FUNCTIONS[operation][0]:
                    raise self._refuse(f"{operation} takes {FUNCTIONS[operation][0]} argument(s)")
            case _:
                raise self._refuse(
                    "only numbers, names, + - * / ^, conditions and functions are allowed"
                )
        return self._call(operation, *(self._build(operand, depth + 1) for operand in operands))

    def _call(self, operation: str, *arguments: Node) -> Node:
        if all(isinstance(argument, float) for argument in arguments):
            numbers = [as_tensor(argument, "a constant") for argument in arguments]
            return self._finite(float(OPERATIONS[operation](*numbers)))
        if operation != "where":
            return stabilised(Call(operation, arguments))
        test, first, second = arguments
        if isinstance(test, float):
            return first if test else second
        return Call("where", (test, gated(first, test), gated(second, Call("Not", (test,)))))

    def _joined(self, operation: str, parts: list[Node]) -> Node:
        """Join conditions in a balanced tree, which a long list does not make deep."""
        if len(parts) == 1:
            return parts[0]
        halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return self._call(operation, *(self._joined(operation, half) for half in halves))

    def _condition(self, node: ast.expr, depth: int) -> Node:
        built = self._build(node, depth)
        # A comparison of constants has become a number already.
        is_settled = isinstance(built, float) and any(
            isinstance(part, ast.Compare) for part in ast.walk(node)
        )
        if self._known is not None and not (is_settled or is_condition(built)):
            raise self._refuse("and, or and not join conditions, as in a == 1 or a == 2")
        return built

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr, depth: int) -> Node:
        if isinstance(sign, ast.In | ast.NotIn):
            items = right.elts if isinstance(right, ast.List | ast.Tuple | ast.Set) else [right]
            found = self._joined(
                "Or", [self._comparison(left, ast.Eq(), i, depth) for i in items] or [0.0]
            )
            return found if isinstance(sign, ast.In) else self._call("Not", found)
        operation, labels = type(sign).__name__, self._factors.labels
        for one, other in ((left, right), (right, left)):
            if (name := self._word(one)[1:]) in labels and self._word(one).startswith("`"):
                if operation not in ("Eq", "NotEq"):
                    raise self._refuse(
                        f"{name} has text levels, which compare only by ==, != and in"
                    )
                same = self._same_level(name, self._word(other))
                return same if operation == "Eq" else self._call("Not", same)
        return self._call(operation, self._build(left, depth), self._build(right, depth))

    def _same_level(self, name: str, word: str) -> Node:
        """Return the condition that the factor `name` is at a level, or equals another factor."""
        labels = self._factors.labels
        if word.startswith("`") and word[1:] in labels:
            shared = [f"'{label}" for label in labels[name] if label in labels[word[1:]]]
            both = [
                self._call("And", self._same_level(name, s), self._same_level(word[1:], s))
                for s in shared
            ]
            return self._joined("Or", both or [0.0])
        if not word.startswith("'") and word not in ("`True", "`False"):
            raise self._refuse(_how_to_compare(name, labels[name]))
        if word[1:] not in labels[name]:
            raise self._refuse(unknown_name(word[1:], labels[name], f"level of {name}"))
        return Call("Eq", (self._named(name), float(labels[name].index(word[1:]))))

    def _leaf(self, word: str) -> Node:
        name, constants = word[1:], {"pi": math.pi, "True": 1.0, "False": 0.0}
        if word.startswith("'"):
            if self._known is None:
                return 0.0
            raise self._refuse(
                f"the text {name!r} can only be compared with a factor that has text levels"
            )
        if not word.startswith("`"):
            return self._finite(float(word))
        if name in constants and name not in (self._known or ()):
            return constants[name]
        if self._known is not None and name not in self._known:
            raise self._refuse(unknown_name(name, self._known))
        if name in self._factors.booleans:
            labels = self._factors.labels[name]
            return self._same_level(name, "'True") if "True" in labels else 0.0
        if name in self._factors.labels:
            raise self._refuse(_how_to_compare(name, self._factors.labels[name]))
        return self._named(name)

    def _named(self, name: str) -> str:
        if name not in self.names:
            self.names.append(name)
        return name

    def _finite(self, number: float) -> float:
        if not math.isfinite(number):
            raise self._refuse("a constant in it is too large or undefined")
        return number


def _how_to_compare(name: str, labels: Sequence[str]) -> str:
    return (
        f"{name} has text levels, which are not numbers: compare it as in {name} == {labels[0]!r}"
    )


def check_length(text: Any) -> None:
    """Refuse anything but text of a sane length."""
    if not isinstance(text, str):
        raise InputError(f"expected text, not {type(text).__name__}")
    if len(text) > MAX_LENGTH:
        raise InputError(f"the text has {len(text)} characters; the limit is {MAX_LENGTH}")
