"""Textbook designs, laid onto any space as starts for the search."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...bounds.sensitivity import LATTICE_POINTS
from ...criteria.objectives.problem import Particles, Problem
from ...runtime import clock
from ...spaces.base import Space
from ..weights.iterate import iterate_at
from .combinatorics.fields import prime_of
from .combinatorics.fractions import regular_fractions
from .combinatorics.hadamard import conference, hadamard
from .combinatorics.orthogonal_arrays import orthogonal_array

# Arrays of more runs are not built, but smaller ones are repeated.
_MAX_RUNS = 2048
# A value is a level if the optimum gives it this share of the weight of its factor's heaviest.
_USED = 0.1
# A factor whose optimal values are more than this many gets its ends and its middle.
_MAX_LEVELS = 9
# An array with exactly the runs wanted is drawn this often, for a choice of aliasing.
_DRAWS = 6
# Numbers of runs that are tried on each side of the one wanted.
_NEARBY = 3
# An array seems optimal if its gap is this small, at its own points and at so many others.
_OPTIMAL, _CHECKED = 1e-7, 2048


def algebraic_starts(
    problem: Problem, typical: Particles, runs: int, generator: np.random.Generator
) -> Iterator[Tensor]:
    """Yield (runs, d) designs, the likeliest first, on the levels that a `typical` one uses."""
    for points in _designs(problem, _levels(problem.space, typical), runs, generator):
        # Whole copies come first, and then some rows once more; or only some rows.
        yield points[np.resize(generator.permutation(len(points)), runs).tolist()]


def algebraic_optimum(problem: Problem, runs: int) -> Particles | None:
    """Return an array on the ends of all ranges that seems to have the best weights too.

    In many factors, checking that is far quicker than finding those weights.
    """
    space, generator = problem.space, np.random.default_rng(0)
    is_formula = all(b.model.polynomial_degree() is not None for b in problem.objective.bases)
    if not (is_formula and space.has_coordinates and space.lattice_size() > LATTICE_POINTS):
        return None
    ends = Particles.equal(problem.here(torch.stack([space.low, space.high])))
    levels, anchors = _levels(space, ends), problem.regression.anchors[:_CHECKED]
    drawn = [v[generator.integers(len(v), size=8 * problem.size).tolist()] for v in levels]
    if problem.score(Particles.equal(torch.stack(drawn, 1))) == -math.inf:
        return None
    # An array of any size will do, and a larger one is likelier to exist.
    for size in (runs, max(2 * runs, 2 * problem.size)):
        for points in _designs(problem, levels, size, generator):
            state = iterate_at(problem, Particles.equal(points), _OPTIMAL)
            if state.level > -math.inf and state.gap() < _OPTIMAL:
                top = problem.sensitivity_at(anchors, state.expansion.gradient).max()
                return state.design if state.gap(top) < _OPTIMAL else None
    return None


def _designs(
    problem: Problem, levels: list[Tensor], runs: int, generator: np.random.Generator
) -> Iterator[Tensor]:
    """Yield designs of about so many `runs`."""
    counts = [len(values) for values in levels]
    if sum(count > 1 for count in counts) < 3:
        return
    terms = {term for basis in problem.objective.bases for term in basis.model.interactions()}
    for array in _arrays(counts, terms, runs, generator):
        if clock.should_stop():
            return
        picks = torch.from_numpy(array % counts).to(levels[0].device).T
        columns = [values[pick] for values, pick in zip(levels, picks, strict=True)]
        yield problem.space.project(torch.stack(columns, 1))


def _levels(space: Space, design: Particles) -> list[Tensor]:
    """Return each factor's labels, or the values that a design gives it."""
    (points, weights), found = design, []
    for column, name in enumerate(space.names):
        if name in space.factors.labels:
            found.append(points.new_tensor(range(len(space.factors.labels[name]))))
            continue
        low, high = float(space.low[column]), float(space.high[column])
        cells = ((points[:, column] - low) / float(space.scale[column]) * 25).round().long()
        mass = cells.bincount(weights)
        used = (mass > _USED * mass.max()).nonzero()[:, 0]
        heaviest = ((cells == used[:, None]) * weights).argmax(1)
        is_listed = len(used) <= max(_MAX_LEVELS, len(space.factors.levels.get(name, ())))
        spare = points.new_tensor([low, (low + high) / 2, high])
        found.append(points[heaviest, column] if is_listed else spare)
    return found


def _arrays(
    counts: list[int], terms: set[frozenset[int]], runs: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield arrays of about `runs` rows. A column may have more levels than its factor."""
    most, size = max(counts), min(runs, _MAX_RUNS)
    order = next((q for q in range(most, 2 * most) if prime_of(q)), None)
    if order is not None:
        power = math.log(size) / math.log(order)
        for basic in sorted({math.floor(power + 1e-9), math.ceil(power - 1e-9)}):
            is_useful = terms or order**basic == size
            if is_useful and 2 <= basic < len(counts) and order**basic <= 1.5 * size:
                yield from regular_fractions(order, basic, len(counts), terms, generator)
    yield from _orthogonal(counts, size, generator)
    if order is not None and {*counts} - {1, order} and order**2 <= 1.5 * size:
        yield from _orthogonal([order if count > 1 else 1 for count in counts], size, generator)
    if (
        most == 2
        and size <= len(counts) <= 2 * size - 2
        and (signs := hadamard(2 * size)) is not None
    ):
        # With more factors than runs, half of a Hadamard matrix spreads the confounding evenly.
        yield (signs[signs[:, 1] > 0, 2 : 2 + len(counts)] < 0) * 1
    if most <= 3:
        yield from _from_conference(len(counts), most, size, generator)


def _orthogonal(
    counts: list[int], runs: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield the array of `runs` rows, and unless that is whole, the nearest whole ones."""
    array, missed = orthogonal_array(counts, runs, generator)
    yield array
    if not missed:
        yield from (orthogonal_array(counts, runs, generator)[0] for _ in range(_DRAWS - 1))
        return
    # Every pair of factors needs the product of its levels to divide the runs.
    stride = math.lcm(*(a * b for i, a in enumerate(counts) for b in counts[:i]))
    least, below = 1 + sum(counts) - len(counts), runs // stride * stride
    for sizes in (range(below, least - 1, -stride), range(below + stride, 3 * runs // 2, stride)):
        for size in [size for size in sizes[:_NEARBY] if size != runs and not clock.should_stop()]:
            array, missed = orthogonal_array(counts, size, generator)
            if not missed:
                yield from (array, array)
                break


def _from_conference(
    factors: int, most: int, runs: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield a two-level design for runs that are twice an odd number, or a definitive screen."""
    matrix = conference(runs if most == 2 else (runs - 1) // 4 * 2)
    if matrix is not None and len(matrix) >= factors + (most == 2):
        if most == 2:
            signs = matrix + np.eye(runs, dtype=int)
            yield ((signs * signs[:, :1])[:, 1 : 1 + factors] < 0) * 1
        else:
            half = matrix[:, generator.permutation(len(matrix))[:factors]]
            yield np.concatenate([half, -half, np.zeros((runs - 2 * len(half), factors), int)]) + 1
