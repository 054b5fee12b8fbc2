"""Expressions as the Python that patsy evaluates. Nothing here runs it."""

import keyword
import math
from typing import Any

import numpy as np

from ..factors import Factors
from .operations import CONDITIONS, DECIMALS, Call, Node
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
            text = str(int(node)) if node % 1 == 0 and 0 <= node < 1e15 else repr(node)
            return f"({text})" if node < 0 else text
        case Call("Eq", (str() as name, float() as index)) if name in factors.labels:
            source, levels = level_code(name, factors)
            return f"(1 * ({source} == {levels[round(index)]!r}))"
    parts = [python_code(argument, factors) for argument in node.arguments]
    match node.operation:
        case "Gate" | "UAdd":
            return parts[-1]
        case "floor":
            return f"np.floor(np.round({bare(parts[0])}, {DECIMALS}))"
        case "Mod" | "mod":
            whole = f"np.floor(np.round({parts[0]} / {parts[1]}, {DECIMALS}))"
            return f"np.round({parts[0]} - {parts[1]} * {whole}, {DECIMALS})"
        case "USub" | "Not":
            return f"({'1 ' * (node.operation == 'Not')}- {parts[0]})"
        case name if name in _SIGNS:
            code = f"({parts[0]} {_SIGNS[name]} {parts[1]})"
            return f"(1 * {code})" if name in CONDITIONS else code
    return (
        f"{_FUNCTIONS.get(node.operation, f'np.{node.operation}')}({', '.join(map(bare, parts))})"
    )


def bare(code: str) -> str:
    """Return what `python_code` gave without its outer brackets."""
    return code[1:-1] if code.startswith("(") else code
