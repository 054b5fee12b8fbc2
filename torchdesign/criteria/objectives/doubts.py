"""Warnings for problems whose answer is decided by their units, or by rounding in a table."""

import contextlib
import numbers
from typing import Any

from ...errors import InputError, ModelError, listing
from ...models.base import Model
from ...runtime import clock
from ...spaces.base import Space
from .regression import Regression

# Rows of a table that are enough to show the rank of a model on it.
_ROWS = 2000


def raw_units(model: Model, space: Space) -> str:
    """Name the units that set the sizes of the parameters; nothing if the factors are coded."""
    units = model.coded_units(space)
    if units is None:
        is_mixed = model.nominal is not None and len(model.nominal) > 1
        return "the parameters' own units" if is_mixed else ""
    raw = [
        n
        for n, *coding in zip(space.names, units.centre, units.scale, strict=True)
        if coding != [0, 1]
    ]
    return f"the units of {listing(raw)}" if raw else ""


def warn_of_scalar_precision(precision: Any, regression: Regression) -> None:
    """One precision for all parameters says much of some and little of others, in raw units."""
    is_scalar = isinstance(precision, numbers.Real) or getattr(precision, "ndim", None) == 0
    if is_scalar and precision > 0 and (units := raw_units(regression.model, regression.space)):
        clock.warn_once(
            f"prior_precision={float(precision):g} is the same for every parameter, so the answer "
            f"depends on {units}. Give a precision for each parameter by name, or code every "
            "range as (-1, 1)"
        )


def warn_of_rounded_mixture(regression: Regression) -> None:
    """Warn if a table estimates a formula only because its blends miss their total a little."""
    space, rows = regression.space, regression.anchors
    is_formula = regression.model.nominal is None and regression.model.coded_units(space)
    if not is_formula or space.listed_points() is None or not (mixture := space.mixture_columns()):
        return
    rows = rows[:: 1 + len(rows) // _ROWS]
    totals, exact = rows[:, mixture].sum(1, keepdim=True), rows.clone()
    exact[:, mixture] *= totals.mean() / totals
    # A formula that takes a component as categorical refuses the moved rows, and needs no warning.
    with contextlib.suppress(InputError, ModelError):
        if regression.light_basis(None, exact).rank < regression.light_basis(None, rows).rank:
            clock.warn_once(
                f"{listing(space.names[c] for c in mixture)} add up to {float(totals.mean()):.3g} "
                f"within {float((totals - totals.mean()).abs().max()):.1g} in every row, and only "
                "those small differences let this model be estimated. If they are a mixture, drop "
                "the intercept, as 'scheffe_linear' does"
            )
