"""Expressions as the Python that patsy evaluates. Nothing here runs it."""

import keyword
import math
from typing import Any

import numpy as np

from .factors import Factors
from .operations import CONDITIONS, DECIMALS, FLOOR_SHIFT, Call, Node
from .spelling import as_float

_SIGNS = {
    **{"Add": "+", "Sub": "-", "Mult": "*", "Div": "/"},
    **{"Pow": "**", "pow": "**"},
    **{"Eq": "==", "NotEq": "!=", "Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">="},
}
_FUNCTIONS = {
    **{"ln": "np.log", "asin": "np.arcsin", "acos": "np.arccos", "atan": "np.arctan"},
    **{"min": "np.minimum", "max": "np.maximum", "And": "np.minimum", "Or": "np.maximum"},
    **{name: f"scipy.special.{name}" for name in ("erf", "expit", "logit")},
    "lgamma": "scipy.special.gammaln",
    **{"sigmoid": "scipy.special.expit", "normal_cdf": "scipy.special.ndtr"},
}
_OVERFLOWING = ("Mult", "Pow", "pow")
# These give integers if their arguments are integers.
_TYPE_KEEPING = ("Add", "Sub", "USub", "UAdd", "abs", "min", "max", "where", "Gate")
# Digits of a numeric level that survive any spreadsheet.
_DIGITS = 12


def column_code(name: str) -> str:
    """Return the code for a factor's column."""
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if is_plain else f"Q({name!r})"


def level_code(name: str, factors: Factors) -> tuple[str, list[Any]]:
    """Return the code for a factor with levels, and its levels, such that a saved sheet matches."""
    if name in factors.booleans:
        return column_code(name), [label == "True" for label in factors.labels[name]]
    if name in factors.labels:
        # Read from a file, levels such as "1" and "2" are numbers.
        labels = factors.labels[name]
        is_retyped = all(
            as_float(label) is not None or label in ("True", "False") for label in labels
        )
        return column_code(name) + ".astype('str')" * is_retyped, list(labels)
    levels = factors.levels[name]
    places = _DIGITS - 1 - math.floor(math.log10(max(map(abs, levels)) or 1))
    rounded = np.round(levels, places).tolist()
    return column_code(name) + f".round({places})" * (rounded != list(levels)), rounded


def python_code(node: Node, factors: Factors) -> str:
    """Return the code for a tree, with brackets around every part that is not a name or a call."""
    match node:
        case str():
            return column_code(node)
        case float():
            text = str(int(node)) if _is_whole(node) else repr(node)
            return f"({text})" if node < 0 else text
        case Call("Eq", (str() as name, float() as index)) if name in factors.labels:
            source, levels = level_code(name, factors)
            return f"(1 * ({source} == {levels[round(index)]!r}))"
    parts = [python_code(argument, factors) for argument in node.arguments]
    if node.operation in _OVERFLOWING and not any(map(_is_float, node.arguments)):
        # A column that is read from a file may hold integers, which wrap round at 9e18.
        is_number = [isinstance(argument, float) for argument in node.arguments]
        if any(is_number):
            parts[is_number.index(True)] = _float_code(node.arguments[is_number.index(True)])
        else:
            parts[0] = f"(1.0 * {parts[0]})"
    match node.operation:
        case "Gate" | "UAdd":
            return parts[-1]
        case "floor":
            return f"np.floor({parts[0]} + {FLOOR_SHIFT})"
        case "Mod" | "mod":
            whole = f"np.floor({parts[0]} / {parts[1]} + {FLOOR_SHIFT})"
            return f"np.round({parts[0]} - {parts[1]} * {whole}, {DECIMALS})"
        case "USub" | "Not":
            return f"({'1 ' * (node.operation == 'Not')}- {parts[0]})"
        case name if name in _SIGNS:
            code = f"({parts[0]} {_SIGNS[name]} {parts[1]})"
            return f"(1 * {code})" if name in CONDITIONS else code
    return (
        f"{_FUNCTIONS.get(node.operation, f'np.{node.operation}')}({', '.join(map(bare, parts))})"
    )


def _float_code(number: Node) -> str:
    return f"({number!r})" if repr(number).startswith("-") else repr(number)


def _is_float(node: Node) -> bool:
    """Say whether the code of `node` gives floats, whatever the type of the columns."""
    if isinstance(node, Call):
        if node.operation in _TYPE_KEEPING:
            is_choice = node.operation in ("where", "Gate")
            return any(map(_is_float, node.arguments[1:] if is_choice else node.arguments))
        return node.operation not in CONDITIONS
    return isinstance(node, float) and not _is_whole(node)


def _is_whole(number: float) -> bool:
    return number % 1 == 0 and 0 <= number < 1e15


def bare(code: str) -> str:
    """Return what `python_code` gave without its outer brackets."""
    return code[1:-1] if code.startswith("(") else code
