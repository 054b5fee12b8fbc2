"""Anything with labels, so that it is matched by them and never by position."""

import io
import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from ..errors import InputError
from ..expressions.spelling import fold
from ..runtime.tensors import as_tensor

_LOW, _HIGH = ("low", "lower", "min", "minimum", "from"), ("high", "upper", "max", "maximum", "to")


if TYPE_CHECKING:
    import pandas as pd


def is_path(value: Any) -> bool:
    """Say whether `value` is a file, by its path or opened."""
    return isinstance(value, str | os.PathLike | io.IOBase)


def is_pandas(value: Any, kind: str) -> bool:
    """Say whether `value` is a pandas object of this kind, without importing pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def is_table(value: Any) -> bool:
    """Say whether `value` has named columns."""
    return (
        isinstance(value, Mapping)
        or is_path(value)
        or is_pandas(value, "DataFrame")
        or _is_foreign(value)
        or bool(getattr(getattr(value, "dtype", None), "names", None))
        or (
            isinstance(value, list | tuple)
            and bool(value)
            and all(_row(row) is not None for row in value)
        )
    )


def _is_foreign(value: Any) -> bool:
    """Say whether `value` is a table of polars, pyarrow or their like."""
    return any(hasattr(type(value), name) for name in ("collect_schema", "schema", "__dataframe__"))


def _row(value: Any) -> Mapping[Any, Any] | None:
    if hasattr(value, "_asdict"):
        return value._asdict()
    if (
        is_pandas(value, "Series")
        and len(value)
        and all(isinstance(label, str) for label in value.index)
    ):
        if not value.index.is_unique:
            raise InputError(
                f"the label {value.index[value.index.duplicated()][0]!r} is given twice"
            )
        return dict(value.items())
    return dict(value.items()) if isinstance(value, Mapping | nn.ParameterDict) else None


def as_frame(source: Any) -> "pd.DataFrame":
    """Return a table that is not a file as a pandas frame."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return source
    if not is_table(source):
        raise InputError(
            f"expected a data frame or the path of a file, not {type(source).__name__}"
        )
    if _is_foreign(source):
        source = _foreign_columns(source)
    elif isinstance(source, list | tuple):
        source = [_row(row) for row in source]
    elif isinstance(source, Mapping):
        source = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in source.items()}
        source = [source] if source and all(map(np.isscalar, source.values())) else source
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"the columns do not form a table: {error}") from None


def _foreign_columns(source: Any) -> dict[str, Any]:
    import narwhals as nw
    import pandas as pd

    try:
        frame = nw.from_native(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"a {type(source).__name__} cannot be read as a table: {error}") from None
    columns = {}
    for column in (frame.collect() if isinstance(frame, nw.LazyFrame) else frame).iter_columns():
        values = column.to_numpy() if column.dtype.is_numeric() else column.to_list()
        if column.dtype in (nw.Enum, nw.Categorical):
            values = pd.Categorical(values, column.cat.get_categories().to_list())
        columns[column.name] = values
    return columns


def as_labelled(value: Any) -> Mapping[Any, Any] | None:
    """Return a mapping, a labelled Series, or a table of one row or column as a mapping."""
    if (row := _row(value)) is not None or is_path(value) or not is_table(value):
        return row
    frame = as_frame(value)
    if (
        frame.shape[1] == 2
        and len(frame) > 1
        and all(isinstance(cell, str) for cell in frame.iloc[:, 0])
    ):
        frame = frame.set_index(frame.columns[0])
    column = _row(frame.iloc[:, 0]) if frame.shape[1] == 1 else None
    return column or (_row(frame.iloc[0]) if len(frame) == 1 else None)


def as_ranges(value: Any) -> Any:
    """Return ranges with labels as a mapping of name to (low, high), and others as they are."""
    if is_table(value) and not isinstance(value, Mapping) and not is_path(value):
        frame = as_frame(value)
        if frame.shape[1] == 3 and all(isinstance(cell, str) for cell in frame.iloc[:, 0]):
            frame = frame.set_index(frame.columns[0])
        ends = {fold(label) for label in frame.columns} <= {*_LOW, *_HIGH}
        has_named_rows = (
            _row(frame.iloc[:, 0]) is not None and fold(frame.index[0]) not in _LOW + _HIGH
        )
        frame = (
            frame
            if ends or has_named_rows or len(frame) != 2 or _row(frame.iloc[0]) is None
            else frame.T
        )
        pairs = [_ends(row) for _, row in frame.iterrows()]
        return dict(zip(frame.index, pairs, strict=True)) if _row(frame.iloc[:, 0]) else pairs
    named = _row(value)
    return value if named is None else {name: _ends(pair) for name, pair in named.items()}


def _ends(pair: Any) -> Any:
    named = {fold(label): end for label, end in (_row(pair) or {}).items()}
    ends = [[named[word] for word in words if word in named] for words in (_LOW, _HIGH)]
    if len(ends[0]) == len(ends[1]) == 1:
        return ends[0] + ends[1]
    return pair.tolist() if is_pandas(pair, "Series") else pair


def as_labelled_matrix(value: Any, what: str) -> tuple[list[str] | None, Tensor]:
    """Return a square matrix's labels, and the matrix with its rows in its columns' order."""
    frame = as_frame(value) if is_table(value) and not is_path(value) else None
    if frame is None or not all(isinstance(label, str) for label in frame.columns):
        return None, as_tensor(value, what)
    if all(isinstance(label, str) for label in frame.index):
        if sorted(frame.index) != sorted(frame.columns):
            raise InputError(f"the rows and the columns of {what} must have the same labels")
        frame = frame.loc[frame.columns]
    return list(frame.columns), as_tensor(frame.to_numpy(), what)
