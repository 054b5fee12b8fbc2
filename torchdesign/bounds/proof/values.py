"""The steps of a proof around the maximum: that H supports the criterion, and a design's value.

A built-in criterion is a power mean of the eigenvalues of K^T M^- K. By Hölder's inequality it is
at most trace(H M) over the conjugate mean of the eigenvalues of K^T H K, for any H = L L^T and any
M. Means over a prior, and compounds, have conjugate means in the same way. So both steps come down
to singular values. Constant factors are left out, as they cancel in an efficiency.
"""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ...criteria.objectives.protocol import Aim, Blend, Objective
from ...criteria.objectives.scenarios import Mean
from ...criteria.objectives.whitening import ESTIMABLE, Coordinates
from ...errors import UntraceableError
from ...expressions.intervals.matrices import Ball, defect, log_volume, rounding, singular_values
from ...runtime.tensors import EPSILON

# Rounding in the targets and the coding, which are products of some tens of numbers at most.
_GIVEN = 64 * EPSILON
# Rounding in a few logarithms, exponentials and sums, relative to the largest log.
_LOGS = 1e-13


def leaves(objective: Objective) -> Iterator[Objective]:
    """Yield the objectives that have one basis each, in the order of `bases`."""
    try:
        form = objective.form()
    except UntraceableError as flaw:
        raise UntraceableError(f"the criterion {flaw}") from None
    for part in form.parts if isinstance(form, Blend) else ():
        yield from leaves(part)
    if isinstance(form, Aim):
        yield objective


def has_rule(objective: Objective, priors: bool = True) -> bool:
    """Say whether a criterion integrates over the space or, if `priors` count, over a prior."""
    form = objective.form()
    if isinstance(form, Aim):
        return form.order == 1 and not form.is_raw
    return (priors and isinstance(objective, Mean)) or any(has_rule(p, priors) for p in form.parts)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()


def _log_mean(logs: np.ndarray, power: float, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the log of (sum of weights exp(logs)^power)^(1 / power) over the last axis."""
    if math.isinf(power):
        return logs.max(-1) if power > 0 else logs.min(-1)
    if power == 0:
        return (weights * logs).sum(-1)
    terms = power * logs + np.log(weights)
    top = np.nan_to_num(terms.max(-1, keepdims=True))
    return (top[..., 0] + np.log(np.exp(terms - top).sum(-1))) / power


def _lowered(logs: np.ndarray, power: float = 1.0) -> np.ndarray:
    return logs - _LOGS * (100 + np.abs(logs)) / min(abs(power) or 1, 1)


class Part:
    """One basis, with its criterion's (k, j, m, c) targets for the coded parameters."""

    def __init__(self, leaf: Objective, coordinates: Coordinates) -> None:
        aim, self._allows_singular = leaf.form(), leaf.allows_singular
        assert isinstance(aim, Aim)
        self._order, self.whitener, self._inverse = (
            aim.order,
            _array(coordinates.whitener),
            _array(coordinates.inverse),
        )
        size = self.whitener.shape[-1]
        given = (
            np.eye(size)[None, None] if aim.targets is None else _array(aim.targets).swapaxes(1, 2)
        )
        if not aim.is_raw:
            # Any fixed basis serves a determinant, and an integral's rule is taken as it is.
            self._targets = Ball.near(self._inverse.mT[:, None] @ given)
        elif coordinates.coding is None:
            self._targets = Ball.near(given, _GIVEN)
        else:
            self._targets = Ball.near(_array(coordinates.coding).T, _GIVEN).times(
                Ball.near(given, _GIVEN)
            )

    def _spread(self, root: np.ndarray, targets: Ball, power: float, end: int) -> np.ndarray:
        """Bound the log of a power sum of the eigenvalues of K^T L L^T K, from one `end`."""
        product = targets.after(root.mT)
        if power == 0:
            return 2 * log_volume(product)[end] / product.middle.shape[-1]
        return _log_mean(2 * np.log(singular_values(product)[end]), power)

    def log_polar(self, root: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Return (k,) lower bounds on log(trace(H M) / phi(M)) over all M, for H of this `root`.

        `matrix` is the whitened M at which H was taken.
        """
        middle, radius = (np.broadcast_to(p, (len(root), *p.shape[1:])) for p in self._targets)
        if middle.shape[1] > 1:
            # The worst of several variances is at least any mean of them. M H M shows the best one.
            whitened = self.whitener.mT @ middle[..., 0].mT
            sizes = np.abs(whitened).max(1, keepdims=True)
            unit = whitened / sizes
            factors = np.square(np.linalg.solve(unit, matrix @ self._inverse @ root)).sum(-1)
            shares = factors * np.square(
                (unit * np.linalg.solve(matrix, unit)).sum(1) * sizes[:, 0]
            )
            roots = np.sqrt(shares / shares.sum(1, keepdims=True) * (1 - rounding(shares.shape[1])))
            middle, radius = (
                (p[..., 0].mT * roots[:, None])[:, None]
                for p in (middle, radius + EPSILON * np.abs(middle))
            )
        conjugate = 1.0 if self._order == math.inf else self._order / (1 + self._order)
        spread = self._spread(root, Ball(middle[:, 0], radius[:, 0]), conjugate, 0)
        return _lowered(spread + math.log(middle.shape[-1]) * (conjugate == 0), conjugate)

    def log_value(self, vectors: Ball, weights: np.ndarray) -> np.ndarray:
        """Return (k,) lower bounds on log phi for (k, r, m, n) `vectors` with (n,) weights.

        If Q^T M Q is within d of the identity, then the inverse of M is at most Q Q^T / (1 - d).
        """
        rows = Ball(
            *(
                np.concatenate(list((part * np.sqrt(weights)).swapaxes(0, 1)), -1)
                for part in vectors
            )
        )
        rows = Ball(
            rows.middle, rows.radius * (1 + 4 * EPSILON) + 4 * EPSILON * np.abs(rows.middle)
        )
        size, whitened = self.whitener.shape[-1], self.whitener.mT @ rows.middle
        frame, values, _ = np.linalg.svd(
            np.pad(whitened, ((0, 0), (0, 0), (0, size))), full_matrices=False
        )
        # No singular design estimates a target exactly once its points are rounded.
        ridge = ESTIMABLE**1.5 * (self._allows_singular & (values[:, -1:] < ESTIMABLE))
        scales = 1 / np.sqrt(values**2 + ridge)
        inverse_root = self.whitener @ (frame * scales[:, None])
        even = rows.after(inverse_root.mT)
        gram = even.times(even.transposed)
        gram.middle[:] += np.eye(size) * (ridge * scales**2)[:, None]
        cases = (
            Ball(*(p[:, j] for p in self._targets)) for j in range(self._targets.middle.shape[1])
        )
        spread = np.max([self._spread(inverse_root, case, self._order, 1) for case in cases], 0)
        return _lowered(np.log(np.maximum(1 - defect(gram), 0)) - spread, self._order)


def combined(objective: Objective, results: Iterator[np.ndarray], is_polar: bool) -> np.ndarray:
    """Return a lower bound on the objective's log value or log polar, from those of its leaves."""
    form = objective.form()
    if isinstance(form, Aim):
        return next(results)
    logs = np.concatenate([combined(part, results, is_polar) for part in form.parts])
    weights, power = _array(form.weights), form.power
    logs, weights = logs[weights > 0], weights[weights > 0] / weights.sum()
    if is_polar:
        logs, power = logs - np.log(weights), -math.inf if power == 1 else power / (power - 1)
    return _lowered(_log_mean(logs, power, weights)[None], power) - _LOGS * np.abs(logs).max()
