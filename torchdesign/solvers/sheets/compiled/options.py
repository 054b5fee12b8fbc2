"""The rows of one run, and the gain of each other option of one of its axes.

Replacing a row g by h multiplies the determinant by (1 - g'V g)(1 + h'V h) + (g'V h)^2, and the
fall of a sum of variances follows from the same three forms in G. They come either from the few
entries that the axis touches, or from a list of all vectors.
"""

import math

import numpy as np

from .arrays import VARIANCE, Chain, Listed, Menu, Products, Workspace
from .jit import part
from .updates import SINGULAR, add_product, dot, fill

_ONE = np.uint64(1)


@part
def amount(menu: Menu, options: np.ndarray) -> float:
    """Return 1 for a run that is taken, and 0 for an empty place."""
    return 1.0 if menu.taken < 0 else float(options[menu.taken] - menu.starts[menu.taken])


@part
def _section(menu: Menu, options: np.ndarray) -> int:
    section = 0
    for axis in range(len(options) - 1):
        first = menu.starts[axis]
        section = section * (menu.starts[axis + 1] - first) + options[axis] - first
    return section


@part
def _scale_at(products: Products, predictor: float) -> float:
    """Interpolate a GLM's root weight."""
    position = (predictor - products.lowest_predictor) / products.predictor_step
    below = min(max(int(position), 0), len(products.scales) - 2)
    low, high = products.scales[below], products.scales[below + 1]
    return low + (position - below) * (high - low)


@part
def _set_atoms(products: Products, options: np.ndarray, atoms: np.ndarray) -> None:
    for axis in range(len(options)):
        first = products.atom_starts[axis]
        for atom in range(products.atom_starts[axis + 1] - first):
            atoms[first + atom] = products.values[options[axis], atom]
    atoms[products.atom_starts[-1]] = 1.0


@part
def write_rows(
    menu: Menu,
    products: Products | None,
    listed: Listed | None,
    work: Workspace,
    place: int,
    options: np.ndarray,
    slot: int,
) -> None:
    """Write the rows of a run that has these `options` to every second slot from `slot` on."""
    blocks = menu.blocks[place]
    if products is not None:
        atoms, vector = work.atoms[min(slot, 1)], work.vectors[0, slot]
        _set_atoms(products, options, atoms)
        size = len(products.atoms)
        for j in range(size):
            vector[j] = atoms[products.atoms[j, 0]]
        for depth in range(1, products.atoms.shape[1]):
            for j in range(size):
                vector[j] *= atoms[products.atoms[j, depth]]
        for j in range(len(blocks)):
            vector[size + j] = blocks[j]
        for k in range(len(work.scales)):
            work.scales[k, slot] = amount(menu, options)
            if len(products.scales):
                work.predictors[k, slot] = dot(products.coefficients[k], vector)
                work.scales[k, slot] *= _scale_at(products, work.predictors[k, slot])
    if listed is not None:
        section, option = _section(menu, options), options[-1] - menu.starts[-2]
        scenarios, responses, _, size, _ = listed.vectors.shape
        for k in range(scenarios):
            for response in range(responses):
                own = slot + 2 * response
                work.scales[k, own] = listed.scales[k, response, section, option]
                for j in range(size):
                    work.vectors[k, own, j] = listed.vectors[k, response, section, j, option]
                for j in range(len(blocks)):
                    work.vectors[k, own, size + j] = blocks[j]


@part
def _growth(leaving: float, cross: float, entering: float) -> float:
    return max((1 - leaving) * (1 + entering) + cross * cross, SINGULAR)


@part
def _fall(
    leaving: float, cross: float, entering: float, out: float, mixed: float, into: float
) -> float:
    """Return the fall of a sum of variances, from the three forms in V and the three in G."""
    fall = (1 - leaving) * into + 2 * cross * mixed - (1 + entering) * out
    return fall / _growth(leaving, cross, entering)


@part
def _falls_to_gains(chain: Chain, gains: np.ndarray, count: int) -> None:
    if len(chain.gradients):
        for option in range(count):
            gains[option] = -math.log(max(1 - gains[option] / chain.figures[VARIANCE], SINGULAR))


@part
def _atom_forms(products: Products, chain: Chain, work: Workspace, q: int, axis: int) -> None:
    """Write u_a'V u_b, and in the last column u_a'V f, for the atoms of one axis; and so for G.

    u_a is the derivative of the vector f in atom a. Its nonzero entries are the `slopes`. Only
    b <= a is written, and that counts twice unless they are equal.
    """
    first, entries, slopes = products.atom_starts[axis], products.use_entries, work.spare[0]
    atoms, starts = products.atom_starts[axis + 1] - first, products.use_starts[first:]
    inverse, by_inverse, out = chain.inverses[q], work.by_inverse[q, 0], work.squares
    # Computing V's forms twice costs less than a test in the innermost loop.
    gradient = chain.gradients[q] if len(chain.gradients) else inverse
    by_gradient = work.by_gradient[q, 0]
    for a in range(atoms):
        for b in range(a + 1):
            in_inverse, in_gradient = 0.0, 0.0
            for use in range(starts[a], starts[a + 1]):
                slope, i = slopes[use], entries[use]
                if slope == 0:
                    continue
                one, two = 0.0, 0.0
                if a == b:
                    one, two = slope / 2 * inverse[i, i], slope / 2 * gradient[i, i]
                other, end = starts[b], min(starts[b + 1], use)
                while other < end:
                    one += slopes[other] * inverse[i, entries[other]]
                    two += slopes[other] * gradient[i, entries[other]]
                    other += _ONE
                in_inverse += 2 * slope * one
                in_gradient += 2 * slope * two
            out[0, a, b], out[1, a, b] = in_inverse, in_gradient
        one, two = 0.0, 0.0
        for use in range(starts[a], starts[a + 1]):
            one += slopes[use] * by_inverse[entries[use]]
            two += slopes[use] * by_gradient[entries[use]]
        out[0, a, atoms], out[1, a, atoms] = one, two


@part
def _shifted(forms: np.ndarray, shifts: np.ndarray, atoms: int) -> tuple[float, float]:
    """Return d'A f and d'A d, where d is the change of the vector when its atoms shift."""
    along, square = 0.0, 0.0
    for a in range(atoms):
        along += shifts[a] * forms[a, atoms]
        for b in range(a + 1):
            square += shifts[a] * shifts[b] * forms[a, b]
    return along, square


@part
def gains_by_products(
    menu: Menu, products: Products, chain: Chain, work: Workspace, place: int, axis: int
) -> None:
    """Score every option of one axis, for the run in slot 0."""
    first, start = products.atom_starts[axis], menu.starts[axis]
    atoms, count = products.atom_starts[axis + 1] - first, menu.starts[axis + 1] - start
    now, slopes, shifts, rises = work.atoms[0], work.spare[0], work.spare[1], work.spare[2]
    for use in range(products.use_starts[first], products.use_starts[first + atoms]):
        slope = 1.0
        for depth in range(products.use_others.shape[1]):
            slope *= now[products.use_others[use, depth]]
        slopes[use] = slope
    fill(work.gains[:count], 0.0)
    in_inverse, in_gradient = work.squares[0], work.squares[1]
    has_gradient, is_weighted = len(chain.gradients) > 0, len(products.scales) > 0
    for q in range(len(chain.weights)):
        k, own, own_fall = chain.scenarios[q], work.own_forms[q, 0, 0], work.own_forms[q, 0, 1]
        _atom_forms(products, chain, work, q, axis)
        for a in range(atoms if is_weighted else 0):
            rises[a] = 0.0
            for use in range(products.use_starts[first + a], products.use_starts[first + a + 1]):
                rises[a] += slopes[use] * products.coefficients[k, products.use_entries[use]]
        old = work.scales[k, 0]
        for option in range(count):
            if start + option == chain.options[place, axis]:
                continue
            for a in range(atoms):
                shifts[a] = products.values[start + option, a] - now[first + a]
            new = float(option) if axis == menu.taken else 1.0
            if is_weighted:
                new *= _scale_at(products, work.predictors[k, 0] + dot(shifts[:atoms], rises))
            along, square = _shifted(in_inverse, shifts, atoms)
            leaving, cross = old * old * own, old * new * (own + along)
            entering = new * new * (own + 2 * along + square)
            if has_gradient:
                along, square = _shifted(in_gradient, shifts, atoms)
                out, mixed = old * old * own_fall, old * new * (own_fall + along)
                into = new * new * (own_fall + 2 * along + square)
                work.gains[option] += _fall(leaving, cross, entering, out, mixed, into)
            else:
                work.gains[option] += chain.weights[q] * math.log(_growth(leaving, cross, entering))
    _falls_to_gains(chain, work.gains, count)


@part
def _listed_forms(
    table: np.ndarray,
    matrix: np.ndarray,
    product: np.ndarray,
    squares: np.ndarray,
    blocks: np.ndarray,
    work: Workspace,
    row: int,
) -> None:
    """Write f'A g and f'A f to two spare rows, for each f of a `table` in a place's `blocks`.

    A is the `matrix`, `product` is A g, and the `squares` are f'A f without the blocks.
    """
    size, count = table.shape
    cross, entering, by_blocks = work.spare[row], work.spare[row + 1], work.spare[4]
    fill(cross[:count], dot(blocks, product[size:]))
    add_product(product, table, cross, work.positions)
    fill(by_blocks[: len(matrix)], 0.0)
    add_product(blocks, matrix[size:], by_blocks, work.positions)
    shared = dot(blocks, by_blocks[size:])
    for c in range(count):
        entering[c] = squares[c] + shared
    for j in range(size):
        by_blocks[j] *= 2
    add_product(by_blocks, table, entering, work.positions)


@part
def gains_from_list(menu: Menu, listed: Listed, chain: Chain, work: Workspace, place: int) -> None:
    """Score every option of the last axis, for the run whose rows are in the first even slots.

    Several responses are scored one by one, which makes the gains estimates.
    """
    section, count = _section(menu, chain.options[place]), listed.vectors.shape[-1]
    gains, blocks, forms = work.gains, menu.blocks[place], work.spare
    fill(gains[:count], 0.0)
    for q in range(len(chain.weights)):
        k, weight = chain.scenarios[q], chain.weights[q]
        for response in range(listed.vectors.shape[1]):
            table, new = listed.vectors[k, response, section], listed.scales[k, response, section]
            slot = 2 * response
            old, squares = work.scales[k, slot], chain.listed_variances[q, response, section]
            leaving = old * old * work.own_forms[q, slot, 0]
            pulled = work.by_inverse[q, slot]
            _listed_forms(table, chain.inverses[q], pulled, squares, blocks, work, 0)
            if len(chain.gradients):
                squares, pulled = (
                    chain.listed_falls[q, response, section],
                    work.by_gradient[q, slot],
                )
                _listed_forms(table, chain.gradients[q], pulled, squares, blocks, work, 2)
                out = old * old * work.own_forms[q, slot, 1]
                for c in range(count):
                    both, square = old * new[c], new[c] * new[c]
                    cross, entering = both * forms[0, c], square * forms[1, c]
                    mixed, into = both * forms[2, c], square * forms[3, c]
                    gains[c] += _fall(leaving, cross, entering, out, mixed, into)
            else:
                for c in range(count):
                    cross, entering = old * new[c] * forms[0, c], new[c] * new[c] * forms[1, c]
                    gains[c] += weight * math.log(_growth(leaving, cross, entering))
    _falls_to_gains(chain, gains, count)
