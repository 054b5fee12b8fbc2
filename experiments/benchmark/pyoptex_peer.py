"""Run sheets and split plots from pyoptex, one start at a time."""

import contextlib
import io
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .scoring import log_determinant, split_plot_value

STARTS = 50


class Best(NamedTuple):
    """The best `value` of all starts, and the `seconds` that one waits for it on average."""

    value: float
    seconds: float


def _best(create: Callable[[], Any], score: Callable[[np.ndarray], float], sign: int) -> Best:
    with contextlib.redirect_stderr(io.StringIO()):
        # One start first, so that compiling is not timed.
        create()
        start = time.perf_counter()
        sheets = [create()[0] for _ in range(STARTS)]
    seconds = time.perf_counter() - start
    values = np.array([sign * score(sheet.to_numpy(float)) for sheet in sheets])
    return Best(sign * values.max(), seconds / (values >= values.max() - 1e-9).sum())


def coordinate_exchange(factors: int, runs: int) -> Best:
    """Search for a D-optimal second-order sheet on three levels."""
    from pyoptex._seed import set_seed
    from pyoptex.doe.fixed_structure import (
        Factor,
        create_fixed_structure_design,
        create_parameters,
        default_fn,
    )
    from pyoptex.doe.fixed_structure.metric import Dopt
    from pyoptex.utils.model import model2Y2X, partial_rsm_names

    set_seed(0)
    columns = [Factor(f"x{index}", type="continuous") for index in range(factors)]
    model = partial_rsm_names({column.name: "quad" for column in columns})
    setup = create_parameters(columns, default_fn(columns, Dopt(), model2Y2X(model, columns)), runs)
    return _best(lambda: create_fixed_structure_design(setup, n_tries=1), log_determinant, 1)


def split_plot(held: int, free: int, plots: int, size: int, criterion: str) -> Best:
    """Search for a second-order split plot on three levels, with pyoptex's update formulas."""
    from pyoptex._seed import set_seed
    from pyoptex.doe.fixed_structure import Factor
    from pyoptex.doe.fixed_structure.splitk_plot import (
        Plot,
        create_parameters,
        create_splitk_plot_design,
        default_fn,
    )
    from pyoptex.doe.fixed_structure.splitk_plot.metric import Dopt, Iopt
    from pyoptex.utils.model import model2Y2X, partial_rsm_names

    set_seed(0)
    strata = [Plot(level=1, size=plots, ratio=1)] * held + [Plot(level=0, size=size)] * free
    columns = [Factor(f"x{index}", plot, type="continuous") for index, plot in enumerate(strata)]
    model = partial_rsm_names({column.name: "quad" for column in columns})
    metric = Dopt() if criterion == "D" else Iopt()
    setup = create_parameters(columns, default_fn(columns, metric, model2Y2X(model, columns)))
    return _best(
        lambda: create_splitk_plot_design(setup, n_tries=1),
        lambda sheet: split_plot_value(sheet, size, criterion),
        1 if criterion == "D" else -1,
    )
