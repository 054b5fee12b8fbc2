"""The other tools in the benchmark, and the scoring that is independent of all of them."""

import contextlib
import io
import itertools
import time
import warnings
from collections.abc import Callable

import numpy as np

from .problems import LOGISTIC

Features = Callable[[np.ndarray], np.ndarray]


def second_order(x: np.ndarray) -> np.ndarray:
    """Return the (n, m) model matrix of the full quadratic model."""
    i, j = np.triu_indices(x.shape[1], 1)
    return np.column_stack([np.ones(len(x)), x, x**2, x[:, i] * x[:, j]])


def logistic(x: np.ndarray) -> np.ndarray:
    """Return the model matrix of the paper's logistic model, scaled by the root of its weight."""
    linear = np.column_stack([np.ones(len(x)), x])
    return linear / (2 * np.cosh(linear @ LOGISTIC / 2))[:, None]


def information(features: Features, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return M, after making the weights a proper design."""
    rows, weights = features(points), weights.clip(min=0)
    return rows.T * (weights / weights.sum()) @ rows


def grid(levels: int, dim: int, radius: float, round_: bool) -> np.ndarray:
    """Return an equispaced grid on a cube, or its points in the inscribed ball."""
    points = np.array(list(itertools.product(np.linspace(-radius, radius, levels), repeat=dim)))
    return points[np.linalg.norm(points, axis=1) <= radius + 1e-12] if round_ else points


def grid_sdp(
    features: Features, points: np.ndarray, solver: str, **options: float
) -> tuple[float, float]:
    """Solve for E-optimal weights on a grid with cvxpy; return the seconds and the value."""
    import cvxpy as cp
    from scipy.sparse import csc_array, hstack

    start = time.perf_counter()
    rows = features(points)
    size = rows.shape[1]
    blocks = [
        csc_array((part[:, :, None] * part[:, None]).reshape(len(part), -1).T)
        for part in np.array_split(rows, 1 + len(rows) // 4096)
    ]
    weights, level = cp.Variable(len(points), nonneg=True), cp.Variable()
    matrix = cp.reshape(hstack(blocks) @ weights, (size, size), order="C")
    problem = cp.Problem(cp.Maximize(level), [matrix >> level * np.eye(size), cp.sum(weights) == 1])
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        problem.solve(solver=solver, **options)
    seconds = time.perf_counter() - start
    if weights.value is None:
        return seconds, 0.0
    return seconds, np.linalg.eigvalsh(information(features, points, weights.value))[0]


def coordinate_exchange(factors: int, runs: int) -> tuple[float, float]:
    """Run pyoptex from 50 starts on three levels; return the seconds and log det M."""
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
    parameters = create_parameters(
        columns, default_fn(columns, Dopt(), model2Y2X(model, columns)), runs
    )
    with contextlib.redirect_stderr(io.StringIO()):
        # One start first, so that compiling is not timed.
        create_fixed_structure_design(parameters, n_tries=1)
        start = time.perf_counter()
        sheet, _ = create_fixed_structure_design(parameters, n_tries=50)
    seconds = time.perf_counter() - start
    return seconds, np.linalg.slogdet(
        information(second_order, sheet.to_numpy(float), np.ones(runs))
    )[1]


def split_plot_value(points: np.ndarray, size: int, criterion: str) -> float:
    """Return log det M, or the average prediction variance, of a second-order split plot.

    Consecutive runs form plots of this `size`, whose variance equals that of the runs.
    """
    plots = np.kron(np.eye(len(points) // size), np.ones((size, size)))
    rows = second_order(points)
    matrix = rows.T @ np.linalg.solve(np.eye(len(points)) + plots, rows) / len(points)
    if criterion == "D":
        return np.linalg.slogdet(matrix)[1]
    nodes, weights = np.polynomial.legendre.leggauss(3)
    rule = [np.array(list(itertools.product(v, repeat=points.shape[1]))) for v in (nodes, weights)]
    return np.trace(np.linalg.solve(matrix, information(second_order, rule[0], rule[1].prod(1))))


def split_plot(
    held: int, free: int, plots: int, size: int, criterion: str, starts: int
) -> tuple[float, float]:
    """Run pyoptex's split-plot search, with its update formulas; return the seconds and value."""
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
    parameters = create_parameters(columns, default_fn(columns, metric, model2Y2X(model, columns)))
    with contextlib.redirect_stderr(io.StringIO()):
        create_splitk_plot_design(parameters, n_tries=1)
        start = time.perf_counter()
        sheet, _ = create_splitk_plot_design(parameters, n_tries=starts)
    seconds = time.perf_counter() - start
    return seconds, split_plot_value(sheet.to_numpy(float), size, criterion)
