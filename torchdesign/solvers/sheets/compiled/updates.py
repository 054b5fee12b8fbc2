"""Replacing some rows of a sheet: what that gains, and what it does to V and G.

By Woodbury's identity, V loses (F V)' D (F V), where F holds the old and the new vectors,
D = S (E + S F V F' S)^-1 S, S holds their scales, and E is 1 for a new row and -1 for an old one.
"""

import math

import numpy as np

from .arrays import UPDATES, VARIANCE, WEAR, Chain, Listed, Workspace
from .jit import part

#: A move that leaves less than this share of a determinant makes the sheet singular.
SINGULAR = 1e-12
# The rounding that a gentle update is taken to leave, so that V is recomputed now and then.
_LEAST_WEAR = 1e6


@part
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@part
def fill(out: np.ndarray, value: float) -> None:
    for j in range(len(out)):
        out[j] = value


@part
def add_product(vector: np.ndarray, matrix: np.ndarray, out: np.ndarray, used: np.ndarray) -> None:
    """Add `vector` @ `matrix` to `out`. Zeros cost nothing, and four rows go in each pass."""
    count = 0
    for j in range(len(matrix)):
        used[count] = j
        count += vector[j] != 0
    for first in range(0, count - 3, 4):
        a, b, c, d = used[first], used[first + 1], used[first + 2], used[first + 3]
        w, x, y, z = vector[a], vector[b], vector[c], vector[d]
        for j in range(matrix.shape[1]):
            out[j] += w * matrix[a, j] + x * matrix[b, j] + y * matrix[c, j] + z * matrix[d, j]
    for last in range(count - count % 4, count):
        a = used[last]
        w = vector[a]
        for j in range(matrix.shape[1]):
            out[j] += w * matrix[a, j]


@part
def multiply_old_rows(chain: Chain, work: Workspace, first: int, end: int) -> None:
    """Compute V f and G f for the old rows in the slots from `first` to `end`."""
    for q in range(len(chain.weights)):
        vectors = work.vectors[chain.scenarios[q] % len(work.vectors)]
        for slot in range(first, end, 2):
            out = work.by_inverse[q, slot]
            fill(out, 0.0)
            add_product(vectors[slot], chain.inverses[q], out, work.positions)
            work.own_forms[q, slot, 0] = dot(vectors[slot], out)
            if len(chain.gradients):
                out = work.by_gradient[q, slot]
                fill(out, 0.0)
                add_product(vectors[slot], chain.gradients[q], out, work.positions)
                work.own_forms[q, slot, 1] = dot(vectors[slot], out)


@part
def _forms(
    matrix: np.ndarray,
    vectors: np.ndarray,
    products: np.ndarray,
    forms: np.ndarray,
    work: Workspace,
    slots: int,
) -> None:
    """Complete the `products` of `matrix` with the new rows, and put F `matrix` F' in `forms`."""
    difference = work.spare[0]
    for old in range(0, slots, 2):
        for j in range(len(matrix)):
            difference[j] = vectors[old + 1, j] - vectors[old, j]
            products[old + 1, j] = products[old, j]
        add_product(difference, matrix, products[old + 1], work.positions)
    for a in range(slots):
        for b in range(a + 1):
            forms[a, b] = forms[b, a] = dot(vectors[a], products[b])


@part
def _invert(core: np.ndarray, slots: int) -> float:
    """Invert E + S F V F' S in place, and return the factor by which the determinant grows.

    The new rows are the first pivots, so that no sheet on the way is singular.
    """
    growth, half = 1.0, slots // 2
    for step in range(slots):
        k = 2 * step + 1 if step < half else 2 * (step - half)
        pivot = core[k, k]
        signed = pivot if step < half else -pivot
        if not signed > SINGULAR:
            return 0.0
        growth *= signed
        core[k, k] = 1.0
        for b in range(slots):
            core[k, b] /= pivot
        for a in range(slots):
            if a != k:
                factor = core[a, k]
                core[a, k] = 0.0
                for b in range(slots):
                    core[a, b] -= factor * core[k, b]
    return growth


@part
def replacement_gain(chain: Chain, work: Workspace, slots: int) -> tuple[float, float]:
    """Return the rise in log information if the rows in the slots are replaced, and its wear."""
    gain, fall, wear = 0.0, 0.0, _LEAST_WEAR
    for q in range(len(chain.weights)):
        scenario, core = chain.scenarios[q], work.cores[q]
        vectors, scales = work.vectors[scenario % len(work.vectors)], work.scales[scenario]
        _forms(chain.inverses[q], vectors, work.by_inverse[q], core, work, slots)
        for a in range(slots):
            for b in range(slots):
                core[a, b] *= scales[a] * scales[b]
            core[a, a] += 1.0 if a % 2 else -1.0
            wear = max(wear, core[a, a] ** 2)
        growth = _invert(core, slots)
        if growth == 0:
            return -math.inf, wear
        wear = max(wear, 1 / growth**2)
        for a in range(slots):
            for b in range(slots):
                core[a, b] *= scales[a] * scales[b]
        if len(chain.gradients):
            forms = work.gradient_forms[q]
            _forms(chain.gradients[q], vectors, work.by_gradient[q], forms, work, slots)
            for a in range(slots):
                for b in range(slots):
                    fall += core[a, b] * forms[a, b]
        else:
            gain += chain.weights[q] * math.log(growth)
    if len(chain.gradients):
        left = 1 - fall / chain.figures[VARIANCE]
        gain = -math.log(left) if left > SINGULAR else -math.inf
    return gain, wear


@part
def turn(work: Workspace) -> float:
    """Return the squared sine of the angle, under V, between the first old row and its new one."""
    vectors, products = work.vectors[0], work.by_inverse[0]
    squares = dot(vectors[0], products[0]) * dot(vectors[1], products[1])
    return 1 - dot(vectors[0], products[1]) ** 2 / squares if squares > 0 else 1.0


@part
def replace_rows(
    chain: Chain, work: Workspace, listed: Listed | None, slots: int, wear: float
) -> None:
    """Update V and G for the change that `replacement_gain` has just scored.

    With K = D F V, V loses K' F V. G loses K'Y + Y'K, where Y = F G - F G F' K / 2.
    """
    for q in range(len(chain.weights)):
        inverse, pulled, k = chain.inverses[q], work.by_inverse[q], work.spare
        size = len(inverse)
        for slot in range(slots):
            fill(k[slot, :size], 0.0)
            add_product(work.cores[q, slot], pulled[:slots], k[slot], work.positions)
        for old in range(0, slots, 2):
            for i in range(size):
                a, b = k[old, i], k[old + 1, i]
                for j in range(size):
                    inverse[i, j] -= a * pulled[old, j] + b * pulled[old + 1, j]
        if len(chain.gradients):
            _update_gradient(chain, work, q, slots)
        if listed is not None:
            _update_listed(chain, work, listed, q, slots)
    chain.figures[WEAR] += wear
    chain.counts[UPDATES] += slots // 2


@part
def _update_gradient(chain: Chain, work: Workspace, q: int, slots: int) -> None:
    gradient, y, k = chain.gradients[q], work.by_gradient[q], work.spare
    core, forms = work.cores[q], work.gradient_forms[q]
    for a in range(slots):
        for b in range(slots):
            chain.figures[VARIANCE] -= core[a, b] * forms[a, b]
            for j in range(len(gradient)):
                y[a, j] -= forms[a, b] / 2 * k[b, j]
    for old in range(0, slots, 2):
        new = old + 1
        for i in range(len(gradient)):
            a, b, c, d = k[old, i], k[new, i], y[old, i], y[new, i]
            for j in range(len(gradient)):
                gradient[i, j] -= a * y[old, j] + b * y[new, j] + c * k[old, j] + d * k[new, j]


@part
def _update_listed(chain: Chain, work: Workspace, listed: Listed, q: int, slots: int) -> None:
    """Carry the change of V and G over to their forms at every listed vector."""
    vectors, core = listed.vectors[chain.scenarios[q]], work.cores[q]
    count = vectors.shape[-1]
    by_inverse, by_k, by_y = work.spare, work.spare[slots], work.spare[slots + 1]
    for response in range(vectors.shape[0]):
        for section in range(vectors.shape[1]):
            table = vectors[response, section]
            for a in range(slots):
                fill(by_inverse[a, :count], 0.0)
                add_product(work.by_inverse[q, a], table, by_inverse[a], work.positions)
            for a in range(slots):
                fill(by_k[:count], 0.0)
                for b in range(slots):
                    for c in range(count):
                        by_k[c] += core[a, b] * by_inverse[b, c]
                variances = chain.listed_variances[q, response, section]
                for c in range(count):
                    variances[c] -= by_k[c] * by_inverse[a, c]
                if len(chain.gradients):
                    fill(by_y[:count], 0.0)
                    add_product(work.by_gradient[q, a], table, by_y, work.positions)
                    falls = chain.listed_falls[q, response, section]
                    for c in range(count):
                        falls[c] -= 2 * by_k[c] * by_y[c]
