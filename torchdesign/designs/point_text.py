"""Points as text, with as many digits as a reader needs."""

import math

from torch import Tensor

from ..expressions.factors import Factors

_ALL_DIGITS = 17


def columns_as_text(factors: Factors, points: Tensor) -> list[list[str]]:
    """Return the columns of (n, d) `points`. A sample that a subject does not give is blank."""
    cells = _told_apart(factors, points)
    if (sampling := factors.sampling) and sampling.has_lengths:
        counts = points[:, factors.index(sampling.COUNT)].tolist()
        for place, column in enumerate(map(factors.index, sampling.names)):
            cells[column] = [c * (n > place) for c, n in zip(cells[column], counts, strict=True)]
    return cells


def _told_apart(factors: Factors, points: Tensor) -> list[list[str]]:
    """Add digits until no two points print alike."""
    columns = dict(zip(factors.names, points.T.tolist(), strict=True))
    extra = dict.fromkeys(columns, 0)
    while True:
        cells = [_column(factors, name, values, extra[name]) for name, values in columns.items()]
        first: dict[tuple[str, ...], int] = {}
        twins = [(i, first.setdefault(row, i)) for i, row in enumerate(zip(*cells, strict=True))]
        vague = [name for name, v in columns.items() if any(v[i] != v[j] for i, j in twins)]
        if not vague or max(extra.values()) > _ALL_DIGITS:
            return cells
        extra |= {name: extra[name] + 1 for name in vague}


def _column(factors: Factors, name: str, values: list[float], extra: int) -> list[str]:
    """Show six digits of the values' spread, however far from zero they lie, and `extra`."""
    if name in factors.labels:
        return [factors.show(name, value) for value in values]
    size, spread = max(map(abs, values)), max(values) - min(values)
    digits = 6 + extra + (max(0, int(math.log10(size / spread))) if spread else 0)
    dust = 0 if extra else 1e-13 * size
    return [f"{0 if abs(v) <= dust else v:.{min(digits, _ALL_DIGITS)}g}" for v in values]
