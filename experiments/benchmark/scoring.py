"""Models and criteria in numpy, which score every design independently of who made it."""

import itertools
from collections.abc import Callable

import numpy as np

from ..problems import LOGISTIC

Features = Callable[[np.ndarray], np.ndarray]


def second_order(x: np.ndarray) -> np.ndarray:
    """Return the (n, m) model matrix of the full quadratic model."""
    i, j = np.triu_indices(x.shape[1], 1)
    return np.column_stack([np.ones(len(x)), x, x**2, x[:, i] * x[:, j]])


def logistic(x: np.ndarray) -> np.ndarray:
    """Return the model matrix of the paper's logistic model, scaled by the root of its weight."""
    linear = np.column_stack([np.ones(len(x)), x])
    return linear / (2 * np.cosh(linear @ LOGISTIC / 2))[:, None]


def sigmoid_emax(x: np.ndarray) -> np.ndarray:
    """Return the gradient of e0 + emax x^h / (ed50^h + x^h) at 0, 1, 25 and 2."""
    dose = x[:, 0].clip(min=1e-300)
    share = dose**2 / (25**2 + dose**2)
    slope = share * (1 - share)
    return np.column_stack([np.ones(len(x)), share, -2 / 25 * slope, slope * np.log(dose / 25)])


def information(features: Features, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return M, after making the weights a proper design."""
    rows, weights = features(points), weights.clip(min=0)
    return rows.T * (weights / weights.sum()) @ rows


def smallest_eigenvalue(features: Features, points: np.ndarray, weights: np.ndarray) -> float:
    """Return the value of the E criterion."""
    return float(np.linalg.eigvalsh(information(features, points, weights))[0])


def log_determinant(points: np.ndarray) -> float:
    """Return log det M of a sheet, for the second-order model."""
    return float(np.linalg.slogdet(information(second_order, points, np.ones(len(points))))[1])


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
