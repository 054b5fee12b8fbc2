"""From the text of a formula to its list of terms, each a list of pieces of text."""

import itertools
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from ..errors import InputError
from .expression import MAX_DEPTH, check_length
from .factors import Factors
from .names import split_outside_brackets

# More terms than any solver here can take; `(a + b + ...)^20` is refused before it is expanded.
MAX_TERMS = 2000
# Raw powers lose their differences to rounding long before this degree.
_MAX_DEGREE = 99

_NAME = r"(?:`[^`]+`|[^\W\d][\w.]*)"
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_POWER = re.compile(r"\s*(?:\*\*|\^)\s*(-?[0-9]*\.?[0-9]+)")
_POLY = re.compile(rf"poly\(\s*({_NAME})\s*,\s*(?:degree\s*=\s*)?([0-9]+)\s*\)")


def read_terms(
    text: str, factors: Factors, components: Callable[[], tuple[int, ...]]
) -> list[list[str]]:
    """Return the terms in the order written, the intercept (an empty term) first.

    `components` returns the columns that form a mixture.
    """
    check_length(text)
    terms = None if text.strip() in factors.names else _shorthand(text, factors, components)
    if terms is None:
        terms = _parse(text, factors)
    if not 0 < len(terms) <= MAX_TERMS:
        raise InputError(
            f"the formula has {'too many' if terms else 'no'} terms; it needs from 1 to {MAX_TERMS}"
        )
    return terms


def _shorthand(
    text: str, factors: Factors, components: Callable[[], tuple[int, ...]]
) -> list[list[str]] | None:
    word = re.sub(r"[\s_-]+", " ", text.strip().lower().replace("é", "e"))
    names = [f"`{name}`" for name in factors.names]
    single, pairs = [[name] for name in names], itertools.combinations(names, 2)
    squares = [
        [f"`{name}`**2"]
        for name in factors.names
        if name not in factors.labels and len(factors.levels.get(name, range(3))) > 2
    ]
    terms: Iterable[Iterable[str]]
    match word:
        case "linear":
            terms = [[], *single]
        case "interaction" | "interactions":
            terms = itertools.chain([[]], single, pairs)
        case "quadratic":
            terms = itertools.chain([[]], single, squares, pairs)
        case "scheffe linear":
            terms = single
        case "scheffe" | "scheffe quadratic" | "scheffe special cubic":
            blend = [names[column] for column in components()] or names
            # The components sum to a constant, so products with a factor hold its main effect.
            blending = (pair for pair in pairs if pair[0] in blend or pair[1] in blend)
            triples = itertools.combinations(blend, 3) if "cubic" in word else ()
            terms = itertools.chain(([name] for name in blend), blending, triples)
        case _:
            return None
    return [list(term) for term in itertools.islice(terms, MAX_TERMS + 1)]


def _parse(text: str, factors: Factors) -> list[list[str]]:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    hidden: dict[str, str] = {}
    source = _hide_pieces(split_outside_brackets(text, "~")[-1], factors, hidden)
    try:
        tree = DefaultFormulaParser(include_intercept=False).get_ast(source)
        _inspect(tree, hidden)
        formula = Formula(source, _ordering="none")
    except InputError:
        raise
    except Exception as error:
        # formulaic raises many types, and its messages show the placeholders.
        raise InputError(
            f"cannot read the formula {text[:80]!r}: join its terms with + - * : / and brackets"
        ) from error
    return [[hidden[f.expr] for f in term.factors if f.expr != "1"] for term in formula]


def _hide_pieces(text: str, factors: Factors, hidden: dict[str, str]) -> str:
    """Replace each name or call, with its power, by a placeholder, so formulaic sees no code."""

    def placeholder(piece: str) -> str:
        piece = f"`{piece}`" if piece in factors.names else piece
        key = re.sub(rf"({_QUOTED})|(?<=\w)(\s)\s*(?=\w)|\s+", lambda m: m[1] or m[2] or "", piece)
        name = next((name for name, seen in hidden.items() if seen == key), f"v{len(hidden)}")
        hidden[name] = key
        return name

    output, position = [], 0
    while position < len(text):
        if poly := _POLY.match(text, position):
            if len(poly[2]) > 9 or int(poly[2]) > _MAX_DEGREE:
                raise InputError(
                    f"the degree of poly({poly[1]}, ...) is too high: the limit is {_MAX_DEGREE}"
                )
            powers = [poly[1], *(f"{poly[1]}**{p}" for p in range(2, int(poly[2]) + 1))]
            output.append("(" + "+".join(map(placeholder, powers[: int(poly[2])])) + ")")
            position = poly.end()
        elif name := re.compile(_NAME).match(text, position):
            end = _call_end(text, name.end())
            piece = text[position:end]
            piece = piece[2:-1] if piece.startswith("I(") else piece
            if power := _POWER.match(text, end):
                piece = f"{piece}**{power[1]}" if end == name.end() else f"({piece})**{power[1]}"
                end = power.end()
            output.append(placeholder(piece))
            position = end
        elif text[position] in "+-*:/^()0123456789" or text[position].isspace():
            output.append(text[position].strip() or " ")
            position += 1
        else:
            raise InputError(
                f"cannot read the formula {text[:80]!r}: {text[position]!r} is not allowed"
            )
    return "".join(output)


def _call_end(text: str, start: int) -> int:
    """Return where the bracketed arguments that open at `start` close, if any open there."""
    if not text.startswith("(", start):
        return start
    depth = 0
    for match in re.compile(rf"{_QUOTED}|[()]").finditer(text, start):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0:
            return match.end()
    raise InputError(f"cannot read the formula {text[:80]!r}: a bracket is never closed")


def _inspect(node: Any, hidden: dict[str, str], depth: int = 0) -> tuple[set[str], int]:
    """Return the pieces under `node` and a cap on its terms; refuse what would silently shrink."""
    if node is None or not hasattr(node, "operator"):
        token = getattr(node, "token", "1")
        if token not in hidden and token not in ("0", "1"):
            raise InputError(f"a formula's terms take no coefficients, but it has {token}")
        return {token} & hidden.keys(), 1
    symbol = node.operator.symbol
    depth += symbol not in "+-"
    if depth > MAX_DEPTH:
        raise InputError(f"the formula is nested more than {MAX_DEPTH} deep")
    if symbol in ("**", "^"):
        pieces, count = _inspect(node.args[0], hidden, depth)
        if len(pieces) < 2:
            raise InputError("a power of one bracketed term is written as I((x - 1)^2)")
        # formulaic forms every ordered product before it removes the repeats.
        count = count ** min(int(node.args[1].token), 64) // 32
    else:
        parts = [_inspect(argument, hidden, depth) for argument in node.args]
        pieces, counts = set().union(*(part[0] for part in parts)), [part[1] for part in parts]
        if symbol in ("*", ":") and (twice := parts[0][0] & parts[1][0]):
            piece = hidden[min(twice)].strip("`")
            raise InputError(f"the formula multiplies {piece} by itself: write {piece}^2 for that")
        count = math.prod(counts) * (symbol in "*:") + sum(counts) * (symbol != ":")
    if count > MAX_TERMS:
        raise InputError(f"the formula expands to more than {MAX_TERMS} terms")
    return pieces, max(count, len(pieces), 1)
