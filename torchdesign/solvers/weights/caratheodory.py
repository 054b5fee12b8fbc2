"""Dropping the points that M does not need, by Caratheodory's argument."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...criteria.objectives.directions import Directions
from ...criteria.objectives.problem import Particles, Problem
from ...designs.information import moments
from ...runtime import clock
from ...runtime.tensors import TINY, in_chunks, indices

# A point whose f f^T lies this close to the span of the others', relative to its size, is in it.
_DEPENDENT = 1e-13
# With more parameters `reduce` takes minutes, and the solver keeps under m(m + 1)/2 points anyway.
MAX_REDUCED = 110
# Up to this many points `reduce` is too quick to be worth cutting short.
_QUICK = 1000
# Pivots on so many columns stay in the cache, and reach the other columns in one product.
_PANEL = 48


def reduce(problem: Problem, design: Particles) -> Particles:
    """Return a design with the same M, or a larger multiple, whose f f^T are independent.

    This leaves at most m(m + 1)/2 points. A large design is
    halved again and again, by applying it to groups of points, while time remains.
    """
    features = problem.features(design.points)
    groups = max(256, math.comb(problem.size + 1, 2) * problem.scenarios * 3 // 4)
    while len(design.points) > 1.5 * groups:
        if clock.should_stop():
            return design
        count = len(design.points)
        spare = -count % groups
        weights = pad(design.weights, (0, spare)).view(-1, groups).T
        members = pad(features, (0, 0, 0, 0, 0, spare)).unflatten(1, (-1, groups)).transpose(1, 2)
        mass = weights.sum(1)
        kept = _independent(_gram_of_groups(members, weights / mass[:, None]), mass)
        weights = (weights * (kept / mass)[:, None]).T.flatten()[:count]
        design, features = (
            Particles(design.points, weights).keep(weights > 0),
            features[:, weights > 0],
        )
        groups = max(2 * int((kept > 0).sum()), 256)
    if len(design.points) > _QUICK and clock.should_stop():
        return design
    eye = torch.ones_like(features[:, 0, 0]).diag_embed()
    weights = _independent(Directions(features, features).gram(eye, eye), design.weights)
    return Particles(design.points, weights).keep(weights > 0)


def _gram_of_groups(members: Tensor, weights: Tensor) -> Tensor:
    """Return the Gram matrix of the entries of each group's M; `members` are (k, g, n, r, m)."""
    scenarios, groups, size = *members.shape[:2], members.shape[-1]
    rows, columns = torch.triu_indices(size, size, device=members.device)

    def entries(chosen: Tensor) -> Tensor:
        matrices = moments(members[:, chosen], weights[chosen]).flatten(2)
        upper = matrices.gather(2, (rows * size + columns).expand(scenarios, len(chosen), -1))
        return upper.transpose(0, 1).flatten(1)

    means = in_chunks(entries, indices(groups, weights), scenarios * size**2).cpu().numpy()
    # Numpy sees that this product is symmetric, and computes half of it.
    return torch.from_numpy(means @ means.T)


def _independent(gram: Tensor, weights: Tensor) -> Tensor:
    """Return weights with the same sum of vectors, on independent ones, given their Gram matrix."""
    sizes = gram.diagonal().sqrt().clamp_min(TINY).cpu()
    gram = gram.cpu().div_(sizes).div_(sizes[:, None])
    if len(gram) <= 64:
        # Most designs are small and independent already, and need not wait for scipy's import.
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed and factor.diagonal().min() ** 2 > 1e3 * _DEPENDENT:
            return weights
    mass = _pivot(gram.numpy(), (weights.cpu() * sizes).numpy(), 1 / sizes.numpy())
    # When two weights reach zero in one pivot, one of them stays behind as rounding.
    mass[mass < _DEPENDENT * mass.max()] = 0
    return (torch.from_numpy(mass) / sizes).to(weights)


def _pivot(gram: np.ndarray, mass: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Shift `mass` along the null space of `gram`, never raising its cost, until none is left."""
    from scipy.linalg import lapack, solve_triangular

    factor, order, rank, _ = lapack.dpstrf(gram.T, overwrite_a=True, tol=_DEPENDENT * len(gram))
    basic, others = order[:rank] - 1, order[rank:] - 1
    lightest = np.argsort(mass[others], kind="stable")
    others = others[lightest]
    tableau = np.asfortranarray(
        solve_triangular(factor[:rank, :rank], factor[:rank, rank:][:, lightest])
    )
    held = mass[basic]
    for start in range(0, len(others), _PANEL):
        panel, rest = slice(start, start + _PANEL), tableau[:, start + _PANEL :]
        rows, update = _pivot_panel(tableau[:, panel], others[panel], basic, held, mass, cost)
        rest += (rest[rows].T @ update.T).T
    result = np.zeros_like(mass)
    result[basic] = held
    return result


def _pivot_panel(
    columns: np.ndarray,
    points: np.ndarray,
    basic: np.ndarray,
    held: np.ndarray,
    mass: np.ndarray,
    cost: np.ndarray,
) -> tuple[list[int], np.ndarray]:
    """Empty each of the `points` or swap it into the basis, changing `basic` and `held` in place.

    Returns the pivots' rows and U, such that any other column c becomes c + U c[rows].
    """
    from scipy.linalg import blas

    count, rows = len(points), []
    work = np.asfortranarray(np.hstack([columns, np.zeros_like(columns)]))
    for position, index in enumerate(points):
        column = work[:, position]
        # Emptying this point into the basis keeps M; so does the reverse, which may be cheaper.
        sign = -1 if cost[basic] @ column > cost[index] * (1 + 1e-9) else 1
        drain = -sign * column
        room = np.where(drain > 1e-9, held, np.inf) / np.maximum(drain, 1e-9)
        row = int(room.argmin())
        if sign == 1 and room[row] >= mass[index]:
            np.maximum(held + mass[index] * column, 0, out=held)
            continue
        np.maximum(held - room[row] * drain, 0, out=held)
        held[row], basic[row] = mass[index] - sign * room[row], index
        rows.append(row)
        later = work[:, position + 1 : count + len(rows)]
        ratios = np.append(later[row, :-1], 1) / column[row]
        column[row] -= 1
        blas.dger(-1.0, column, ratios, a=later, overwrite_a=True)
    return rows, work[:, count : count + len(rows)]
