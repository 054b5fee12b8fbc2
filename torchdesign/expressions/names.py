"""Matching the names of parameters, however statsmodels, R or a spreadsheet spelled them."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..errors import DesignWarning, ModelError, listing, unknown_name
from .spelling import as_float, fold

_INTERCEPTS = ("intercept", "(intercept)", "const", "constant")
_QUOTED = r"""'[^']*'|"[^"]*\"|`[^`]*`"""


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at each `separator` that stands in no brackets or quotes."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(rf"{_QUOTED}|[][()]|{re.escape(separator)}", text):
        depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(match[0], 0)
        if match[0] == separator and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]


def canonical(name: str) -> tuple[str, ...]:
    """Return the form under which `I(x ** 2):C(g)[T.b]` and `g[T.b]:x^2` are the same."""
    if name.strip().lower() in _INTERCEPTS:
        return ("Intercept",)
    return tuple(sorted(map(_canonical_piece, split_outside_brackets(name, ":"))))


def _canonical_piece(piece: str) -> str:
    stem, level = piece.strip(), ""
    if match := re.fullmatch(r"(\w+\(.*\)|[^[]*)\[((?:T\.)?)(.*)\]", stem):
        stem, value = match[1], as_float(match[3])
        level = f"[{match[2]}{match[3] if value is None else f'{value:.12g}'}]"
    if match := re.fullmatch(r"[IC]\((.*)\)", stem):
        stem = split_outside_brackets(match[1], ",")[0]
    stem = re.sub(r"""Q\((['"])(.*?)\1\)""", r"\2", stem)
    stem = re.sub(r"(\*\* ?\d+)\.0(?!\d)", r"\1", stem)
    return re.sub(r"\bnp\.|[\s`]", "", stem).replace("**", "^") + level


def find_name(label: object, names: Sequence[str], aliases: Sequence[str] = ()) -> int | None:
    """Return the position of the one name, or its alias, that `label` spells most closely."""
    for key in (str, lambda text: "".join(text.split()), canonical, fold):
        wanted = key(str(label))
        found = {
            i for known in (names, aliases) for i, name in enumerate(known) if key(name) == wanted
        }
        if found:
            return found.pop() if len(found) == 1 else None
    return None


def positions_of(
    labels: Iterable[object], names: Sequence[str], kind: str, aliases: Sequence[str] = ()
) -> list[int]:
    """Return the position of each label among `names`, refusing unknown and repeated ones."""
    positions: list[int] = []
    splines = []
    for label in labels:
        position = find_name(label, names, aliases)
        if position is None:
            raise ModelError(unknown_name(label, names, kind) + _other_baseline(str(label), names))
        if position in positions:
            raise ModelError(f"the {kind} {names[position]!r} is given twice")
        positions.append(position)
        if "bs(" in str(label) and label != names[position] and "lower_bound" not in str(label):
            splines.append(str(label))
    if splines:
        warnings.warn(
            f"if {splines[0]!r} comes from a fit, it belongs to other knots: patsy takes them, and "
            "the bounds, from the data. Fit with Formula.to_patsy()",
            DesignWarning,
            stacklevel=2,
        )
    return positions


def _other_baseline(label: str, names: Sequence[str]) -> str:
    def factors(name: str) -> list[str]:
        return [piece.partition("[")[0] for piece in canonical(name)]

    if "[" in label and factors(label) in map(factors, names):
        return ". If it comes from a fit with another baseline, fit again with Formula.to_patsy()"
    return ""


def in_order(
    named: Mapping[Any, Any],
    names: Sequence[str],
    kind: str,
    aliases: Sequence[str] = (),
    default: Any = None,
) -> list[Any]:
    """Return the values of `named` in the order of `names`. Any that is missing needs `default`."""
    given = dict(zip(positions_of(named, names, kind, aliases), named.values(), strict=True))
    missing = [name for position, name in enumerate(names) if position not in given]
    if missing and default is None:
        raise ModelError(
            f"{len(given)} {kind}s were given for {len(names)}: none for {listing(missing)}"
        )
    return [given.get(position, default) for position in range(len(names))]
