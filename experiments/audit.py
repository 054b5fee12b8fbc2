"""Check a result with numpy alone: its value, its worst case, and its bound.

Nothing here calls the library. The bound is tested by looking for a better design.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray
# Singular values, among columns of length 1, that are rounding, and that a value may leave out.
_NULL, _WEAK = 1e-10, 1e-7
#: From (k, m, m) inverse roots to the log information of each piece, (k, j), and a function from
#: the pieces' shares to the gradient of their mixture. The lowest piece counts.
Pieces = Callable[[Array], tuple[Array, Callable[[Array], Array]]]


class Region(NamedTuple):
    """A `propose`r of points, and how far each is outside; `free` marks the continuous factors."""

    propose: Callable[[np.random.Generator, int], Array]
    excess: Callable[[Array], Array]
    free: Array

    def inside(self, points: Array) -> Array:
        return self.excess(points) <= 0

    def uniform(self, rng: np.random.Generator, count: int) -> Array:
        points = self.propose(rng, count)
        return points[self.inside(points)]

    def toward(self, origins: Array, targets: Array) -> Array:
        """Return the last point inside on the way to each target."""
        near, far = origins.copy(), np.where(self.free, targets, origins)
        for _ in range(32):
            middle = (near + far) / 2
            good = self.inside(middle)[:, None]
            near, far = np.where(good, middle, near), np.where(good, far, middle)
        return near

    def candidates(self, rng: np.random.Generator, support: Array, count: int) -> Array:
        """Return points everywhere, on the boundary, and at all distances from the `support`."""
        spread = self.uniform(rng, count)
        if not self.free.any():
            return spread
        low, high = spread.min(0), spread.max(0)
        others = rng.permutation(spread)
        rim = self.toward(spread, spread + 9 * (spread - others))
        origins = support[rng.integers(len(support), size=len(spread))]
        steps = (rng.permutation(rim) - origins) * 10 ** rng.uniform(-4, 0, (len(spread), 1))
        # Setting a factor or two to an end keeps the others on their faces.
        changed = rng.random(origins.shape) < 1.5 / origins.shape[1]
        ends = np.where(rng.random(origins.shape) < 0.5, 2 * low - high, 2 * high - low)
        jumps = origins
        for column in rng.permutation(origins.shape[1]):
            mask = changed & (np.arange(origins.shape[1]) == column)
            jumps = self.toward(jumps, np.where(mask, ends, jumps))
        points = np.concatenate([spread, rim, origins + steps, jumps])
        return points[self.inside(points)]


class Twin(NamedTuple):
    """A problem stated again. `vectors` maps (n, d) points and (k, m) parameters to (k, n, m)."""

    region: Region
    vectors: Callable[[Array, Array], Array]
    pieces: Pieces
    #: The (k, m) scenarios, with their weights if they are averaged; else the worst counts.
    scenarios: Array
    weights: Array | None
    #: The value is the information to this power or, if it is 0, `multiple` times its logarithm.
    power: float
    multiple: float = 1.0
    #: The error of the twin's own integral or grid, in log information.
    error: float = 1e-6
    standardized: bool = False
    #: Singular values below the first of these are replaced by the second.
    cut: tuple[float, float] = (_NULL, np.inf)

    def level(self, value: float) -> float:
        return np.log(value) / self.power if self.power else value / self.multiple

    def score(self, vectors: Array, weights: Array, sharpness: float) -> tuple[float, Array]:
        """Return the log information, and the sensitivities of a smooth stand-in."""
        levels, gradient = self.pieces(
            inverse_roots(vectors * np.sqrt(weights)[:, None], *self.cut)
        )
        lowest = levels.min(1)
        if self.weights is None:
            level, shares = lowest.min(), np.exp(-sharpness * (levels - lowest.min()))
        else:
            scale = self.weights * np.exp(self.power * (lowest - lowest[0]))
            level = lowest[0] + np.log(scale.sum()) / self.power if self.power else scale @ lowest
            shares = np.exp(-sharpness * (levels - lowest[:, None]))
            shares *= (scale / shares.sum(1))[:, None]
        return level, (vectors @ gradient(shares / shares.sum()) * vectors).sum((0, 2))


def inverse_roots(rows: Array, null: float, filler: float) -> Array:
    """Return R such that R R^T is a generalised inverse of X^T X, for (k, n, m) rows X.

    Forming X^T X would lose half the digits, which a nearly singular design cannot spare.
    """
    rows = np.pad(rows, [(0, 0), (0, max(0, rows.shape[2] - rows.shape[1])), (0, 0)])
    root = np.linalg.qr(rows, mode="r")
    scales = np.linalg.norm(root, axis=1, keepdims=True).clip(1e-150)
    _, sizes, axes = np.linalg.svd(root / scales)
    if sizes.min() < null:
        # A column of mere rounding must not be scaled up to look like information.
        scales = np.maximum(scales, 1e-7 * scales.max(2, keepdims=True))
        _, sizes, axes = np.linalg.svd(root / scales)
    return (axes / scales / np.where(sizes < null, filler, sizes)[..., None]).mT


def variances(targets: Array) -> Pieces:
    """The largest of j sums of variances, for (k, j, m, c) targets: A, L, c, I, SP and G."""

    def pieces(roots: Array) -> tuple[Array, Callable[[Array], Array]]:
        half = roots.mT[:, None] @ targets
        pulled, sums = roots[:, None] @ half, (half**2).sum((2, 3)).clip(1e-300)
        return -np.log(sums), lambda s: np.einsum(
            "kj,kjac,kjbc->kab", s / sums, pulled, pulled, optimize=True
        )

    return pieces


def determinant(columns: Array) -> Pieces:
    """The volume of the confidence ellipsoid of some parameters: D and Ds."""

    def pieces(roots: Array) -> tuple[Array, Callable[[Array], Array]]:
        pulled = roots @ roots[:, columns].mT
        block, count = pulled[:, columns], len(columns)
        gradient = pulled @ np.linalg.solve(block, pulled.mT) / count
        return -np.linalg.slogdet(block)[1][:, None] / count, lambda s: s[..., None] * gradient

    return pieces


def spectrum(p: float) -> Pieces:
    """Kiefer's criterion of order p; an infinite one is E."""

    def pieces(roots: Array) -> tuple[Array, Callable[[Array], Array]]:
        values, vectors = np.linalg.eigh(roots @ roots.mT)
        values = values.clip(1e-300)

        def gradient(shares: Array) -> Array:
            return vectors * (shares * values)[:, None] @ vectors.mT

        if p == np.inf:
            return -np.log(values), gradient
        mean = (values**p).mean(1, keepdims=True)
        return -np.log(mean) / p, lambda s: gradient(s * values**p / mean / values.shape[1])

    return pieces


def halves(smooth: Pieces, other: Pieces) -> Pieces:
    """The mean of two log informations, the first of which has one piece."""

    def pieces(roots: Array) -> tuple[Array, Callable[[Array], Array]]:
        (one, first), (two, second) = smooth(roots), other(roots)
        return (one + two) / 2, lambda s: (first(s.sum(1, keepdims=True)) + second(s)) / 2

    return pieces


def best_rival(twin: Twin, points: Array, weights: Array, others: Array, steps: int = 60) -> float:
    """Return the highest log information that shifting weight to the `others` is found to give."""
    own = twin.vectors(points, twin.scenarios)
    best, few = -np.inf, slice(None, None, max(1, len(twin.scenarios) // 16))
    rough = twin._replace(
        scenarios=twin.scenarios[few], weights=None if twin.weights is None else twin.weights[few]
    )
    vectors = rough.vectors(np.concatenate([points, others]), rough.scenarios)
    start = np.concatenate([weights, np.full(len(others), 1e-6 / len(others))])
    promise = rough.score(vectors, start, 30)[1][len(points) :]
    chosen = np.concatenate(
        [np.argsort(-promise)[:100], np.arange(0, len(others), 1 + len(others) // 50)]
    )
    vectors = np.concatenate([own, twin.vectors(others[chosen], twin.scenarios)], 1)
    for share, sharpness in ((1e-1, 30), (1e-3, 1000)):
        mixed = np.concatenate([(1 - share) * weights, np.full(len(chosen), share / len(chosen))])
        for _ in range(steps):
            level, sensitivity = twin.score(vectors, mixed, sharpness)
            best = max(best, level)
            mixed = mixed * sensitivity.clip(1e-3, 1e3) ** 0.5
            mixed /= mixed.sum()
    return best


def faults(
    twin: Twin, points: Array, weights: Array, value: float, bound: float, others: Array
) -> list[str]:
    """Return what is wrong with a result, trying the feasible `others` for a better design."""
    found = [] if (twin.region.excess(points) <= 1e-8).all() else ["a point is outside the region"]
    if twin.standardized:
        # Each rival is at most its scenario's optimum, so these efficiencies are not too low.
        worst = np.inf
        for scenario in twin.scenarios[:: 1 + len(twin.scenarios) // 12, None]:
            local = twin._replace(scenarios=scenario)
            own = local.score(local.vectors(points, scenario), weights, 1.0)[0]
            worst = min(worst, own - best_rival(local, points, weights, others[::8]))
        if np.log(value) > worst + 1e-5:
            found.append(f"the worst efficiency is {np.exp(worst):.6f} or less")
        return found
    own = twin.vectors(points, twin.scenarios)
    *levels, filled = (
        twin._replace(cut=cut).score(own, weights, 1.0)[0]
        for cut in ((_NULL, np.inf), (_WEAK, np.inf), (_WEAK, _WEAK))
    )
    level = min(levels, key=lambda one: abs(one - twin.level(value)))
    if filled < level - np.log(1e4):
        found.append("the target needs a direction that the design all but lacks")
    excess = twin.level(value) - level
    # A grid can miss the very worst case, but cannot make one up.
    is_grid = twin.weights is None and twin.error > 1e-6
    if not -twin.error <= excess <= (1e-6 if is_grid else twin.error):
        found.append(f"the value is off by {excess:.1e}")
    gain = best_rival(twin, points, weights, others) - level
    if not gain <= -np.log(max(bound, 1e-300)) + twin.error:
        found.append(f"another design is better by {gain:.1e}")
    return found
