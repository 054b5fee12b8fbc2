"""Generalised least squares in numpy, from the columns of a frame."""

import itertools
import math

import numpy as np

import torchdesign as td


def cube(*names):
    return td.Box(dict.fromkeys(names, (-1, 1)))


def two_levels(*names):
    return td.Levels({name: [-1, 1] for name in names})


def quadratic(x):
    x = np.asarray(x, float)
    i, j = np.triu_indices(x.shape[1], 1)
    return np.column_stack([np.ones(len(x)), x, x**2, x[:, i] * x[:, j]])


def interactions(x):
    return np.delete(quadratic(x), range(1 + x.shape[1], 1 + 2 * x.shape[1]), 1)


def indicators(column):
    return np.eye(len(set(column)))[np.unique(np.asarray(column), return_inverse=True)[1]]


def precision(frame, **ratios):
    """Return V^-1 for the named columns; an infinite ratio projects the blocks out."""
    each = {name: indicators(frame[name]) for name in ratios}
    random = [r * each[name] @ each[name].T for name, r in ratios.items() if r < math.inf]
    inverse = np.linalg.inv(np.eye(len(frame)) + sum(random))
    if fixed := [each[name] for name, ratio in ratios.items() if ratio == math.inf]:
        z = np.hstack(fixed)
        inverse -= inverse @ z @ np.linalg.pinv(z.T @ inverse @ z, 1e-10) @ z.T @ inverse
    return inverse


def information(rows, frame, **ratios):
    """Return the total information, not divided by the runs."""
    return rows.T @ precision(frame, **ratios) @ rows


def log_det(rows, frame, **ratios):
    return np.linalg.slogdet(information(rows, frame, **ratios) / len(frame))[1]


def cube_moments(dim):
    nodes, weights = np.polynomial.legendre.leggauss(3)
    rows = quadratic(list(itertools.product(nodes, repeat=dim)))
    return rows.T * np.prod(list(itertools.product(weights / 2, repeat=dim)), 1) @ rows


def is_held(frame, block, *names):
    return bool((frame.groupby(block)[list(names)].nunique() == 1).all().all())
