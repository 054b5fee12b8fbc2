"""A formula's entries in the notation of patsy, which statsmodels reads."""

from collections.abc import Sequence

from ..expressions.factors import Factors
from ..expressions.patsy import level_code, python_code
from .bsplines import BSplines
from .entries import Entry, Piece


def patsy_formula(entries: Sequence[Entry], factors: Factors) -> tuple[str, list[str]]:
    """Return the right-hand side, and the name that patsy gives each entry's column.

    Categorical factors are written as such, which lets statsmodels test whole terms. Where patsy
    would code them otherwise, every column is written out.
    """
    # A factor named C, as in so many factorials, hides patsy's function of that name.
    is_plain = all(entry.is_plain for entry in entries) and "C" not in factors.names
    terms, columns = [], []
    for entry in entries:
        codes = [_code(piece, factors, is_plain) for piece in entry.pieces if not _is_absent(piece)]
        terms.append(":".join(code for code, _ in codes))
        columns.append(":".join(code + suffix for code, suffix in codes) or "Intercept")
    written = [term for term in dict.fromkeys(terms) if term]
    return " + ".join(["0"] * all(terms) + written) or "1", columns


def _is_absent(piece: Piece) -> bool:
    return isinstance(piece.source, str) and piece.choice is None


def _code(piece: Piece, factors: Factors, is_plain: bool) -> tuple[str, str]:
    """Return a piece's code, and what patsy appends to it in the name of this column."""
    source, choice, is_full = piece
    if isinstance(source, BSplines):
        call = source.to_patsy()
        return (call, f"[{choice}]") if is_plain else (f"np.asarray({call})[:, {choice}]", "")
    if isinstance(source, str):
        assert choice is not None
        column, levels = level_code(source, factors)
        if is_plain:
            return f"C({column}, levels={levels!r})", f"[{'' if is_full else 'T.'}{levels[choice]}]"
        code = f"(1 * ({column} == {levels[choice]!r}))"
    else:
        code = python_code(source.tree, factors)
    if code.startswith("("):
        code = f"{'np.asarray' if 'I' in factors.names else 'I'}{code}"
    return code, ""
