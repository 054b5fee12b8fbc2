"""Columns of a user's table that may say how much of each row is run, or in which block."""

import math
import re
import warnings
from collections.abc import Sequence

from torch import Tensor

from ..errors import DesignWarning, InputError
from ..expressions.factors import Factors
from ..expressions.spelling import fold
from ..runtime.tensors import distinct
from ..tables.table import Table

# Weights typed to two decimals can miss their sum by this share.
_WEIGHT_SUM_SLACK = 0.02
# Headers that a printed design gives its counts.
_RUNS = re.compile(r"runs|replicates")
# Headers that may hold counts or a response. They are doubted only if no row is repeated.
_COUNTS = re.compile(
    r"((n|no|num|number)[\W_]*(of[\W_]*)?)?(runs|reps?|replicat(e|ion)s|repeats|subjects|patients"
    r"|participants|animals|units|samples|obs|observations|trials)"
    r"|n|n_?i|counts?|freq|frequency|sample\W?_?size"
)
# Headers that may hold weights, if their column sums to 1.
_SHARES = re.compile(r"w|wt|(weight|proportion|share|fraction|allocation)s?|p|prob(ability)?|mass")
# Headers that name blocks. Others, such as "day", are as often a note.
_BLOCKS = re.compile(r"blocks?|(whole|main|sub)?[\W_]*plots?")


def read_weights(table: Table, header: str, rows: Sequence[int] | None) -> Tensor | None:
    """Return the weights in the column `header`, or nothing if it is absent or a response."""
    if (position := table.find(header)) is None:
        return None
    name = table.headers[position]
    values = table.numbers_or_nan(position)[rows or slice(None)]
    if values.isnan().all():
        return None
    total = float(values.nansum())
    if math.isclose(total, 1, abs_tol=_WEIGHT_SUM_SLACK):
        return table.numbers(position)[rows or slice(None)]
    if not (values > 1).any() or math.isclose(total, 100, rel_tol=_WEIGHT_SUM_SLACK):
        raise InputError(
            f"column {name!r} sums to {total:g}. If it holds design weights, scale them to sum "
            "to 1; if a measurement, rename or drop it"
        )
    warnings.warn(
        f"each row is read as one run, and the column {name!r} as a measurement, since it sums to "
        f"{total:g}. If it holds design weights, scale them to sum to 1; if not, rename it",
        DesignWarning,
        stacklevel=3,
    )
    return None


def warn_of_counts(table: Table, factors: Factors, points: Tensor) -> None:
    """Warn of a column that seems to say how often each row is run, and is not read so."""
    read = {fold(name) for name in factors.names}
    if factors.sampling and table.find(factors.sampling.names[0]) is not None:
        read.add("subjects")
    for header in table.unsolved:
        if any(kind.fullmatch(fold(header)) for kind in (_SHARES, _RUNS, _COUNTS)):
            warnings.warn(
                f"each row is read as one run, and the column {header!r} is ignored: it holds "
                "formulas that were saved without their results. Open the file in a spreadsheet "
                "program, and save it",
                DesignWarning,
                stacklevel=3,
            )
    for position, header in enumerate(table.headers):
        word = fold(header)
        if word not in read and _SHARES.fullmatch(word) and _holds_shares(table, position):
            warnings.warn(
                f"each row is read as one run, and the column {header!r} is ignored. If it holds "
                "design weights, name it 'weight'; if not, rename it",
                DesignWarning,
                stacklevel=3,
            )
        if word in read or not (_RUNS.fullmatch(word) or _COUNTS.fullmatch(word)):
            continue
        is_summary = _RUNS.fullmatch(word) or len(distinct(points)[0]) == len(points)
        if is_summary and _holds_counts(table, position):
            warnings.warn(
                f"each row is read as one run, and the column {header!r} is ignored. If it "
                "counts runs, repeat the rows; if not, rename it",
                DesignWarning,
                stacklevel=3,
            )


def warn_of_blocks(table: Table, factors: Factors) -> None:
    """Warn of a column that seems to say which runs share a block, and is not read so."""
    read = {fold(name) for name in factors.names}
    for header in table.headers:
        if fold(header) not in read and _BLOCKS.fullmatch(fold(header)):
            warnings.warn(
                f"the runs are taken as independent, and the column {header!r} is ignored. If it "
                f"holds blocks, give blocks=Blocks(name={header!r}); if not, give blocks=[]",
                DesignWarning,
                stacklevel=3,
            )


def _holds_shares(table: Table, position: int) -> bool:
    values = table.numbers_or_nan(position)
    is_whole = math.isclose(float(values.sum()), 1, abs_tol=_WEIGHT_SUM_SLACK)
    return is_whole and len(values) > 1 and bool((values >= 0).all())


def _holds_counts(table: Table, position: int) -> bool:
    try:
        counts = table.numbers(position)
    except InputError:
        return False
    is_numbering = counts.sort().values.diff().eq(1).all() and counts.min() <= 1
    is_whole = ((counts % 1 == 0) & (counts >= 0)).all()
    return bool(is_whole and (counts > 1).any() and not is_numbering)
