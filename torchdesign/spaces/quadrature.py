"""Rules for integrating over intervals, simplices, balls and their products."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.tensors import CPU

# For a Beta law whose shapes sum to more, the usual formula for the weights overflows.
_MODERATE = 50


class Rule(NamedTuple):
    """Nodes (n, d) with weights (n,) that sum to 1."""

    nodes: Tensor
    weights: Tensor

    @classmethod
    def equal(cls, nodes: Tensor) -> "Rule":
        """Give every node the same weight."""
        return cls(nodes, nodes.new_full((len(nodes),), 1 / len(nodes)))

    @classmethod
    def of(cls, nodes: np.ndarray, weights: np.ndarray) -> "Rule":
        """Make a one-dimensional rule from arrays."""
        return cls(torch.from_numpy(nodes)[:, None], torch.from_numpy(weights / weights.sum()))


class Chart(NamedTuple):
    """A space as the image of several unit cubes, the `pieces`, each of dimension `dim`.

    `place` maps (n,) pieces and (n, dim) coordinates to points, and to the density of the uniform
    measure there, up to a constant.
    """

    pieces: int
    dim: int
    place: Callable[[Tensor, Tensor], Rule]

    def times(self, other: "Chart") -> "Chart":
        """Return the chart of a product of spaces."""

        def place(piece: Tensor, unit: Tensor) -> Rule:
            first = self.place(piece // other.pieces, unit[:, : self.dim])
            second = other.place(piece % other.pieces, unit[:, self.dim :])
            return Rule(torch.cat([first.nodes, second.nodes], 1), first.weights * second.weights)

        return Chart(self.pieces * other.pieces, self.dim + other.dim, place)

    def where(self, contains: Callable[[Tensor], Tensor]) -> "Chart":
        """Return the chart with no density at the points that `contains` rejects."""

        def place(piece: Tensor, unit: Tensor) -> Rule:
            points, density = self.place(piece, unit)
            return Rule(points, density * contains(points))

        return self._replace(place=place)


def cartesian(blocks: Sequence[Tensor]) -> Tensor:
    """Return every combination of one row from each (n_i, d_i) block, side by side."""
    if len(blocks) == 1:
        return blocks[0]
    left, right = cartesian(blocks[: len(blocks) // 2]), cartesian(blocks[len(blocks) // 2 :])
    shape = (len(left), len(right), -1)
    return torch.cat([left[:, None].expand(shape), right[None].expand(shape)], 2).flatten(0, 1)


def product(rules: Sequence[Rule | None], most: float = math.inf) -> Rule | None:
    """Return the product rule, or `None` if a part has none or it exceeds `most` nodes."""
    parts = [rule for rule in rules if rule is not None]
    if len(parts) < len(rules) or math.prod(len(rule.nodes) for rule in parts) > most:
        return None
    weights = cartesian([rule.weights[:, None] for rule in parts]).prod(1)
    return Rule(cartesian([rule.nodes for rule in parts]), weights)


def beta_rule(order: int, a: float = 1, b: float = 1) -> Rule:
    """Return the Gaussian rule of the Beta(a, b) law on [0, 1]; the default is uniform."""
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import roots_jacobi

    if a + b <= _MODERATE:
        nodes, weights = roots_jacobi(order, b - 1, a - 1)
        return Rule.of((nodes + 1) / 2, weights)
    # From the recurrence of Jacobi's polynomials, by the method of Golub and Welsch.
    n = np.arange(order)
    s = 2 * n + a + b - 2
    middle = 0.5 + (a - b) * (a + b - 2) / (2 * s * (s + 2))
    beside = n * (n + a - 1) * (n + b - 1) * (n + a + b - 2) / (s**2 * (s**2 - 1))
    nodes, vectors = eigh_tridiagonal(middle, np.sqrt(beside[1:]))
    return Rule.of(nodes, vectors[0] ** 2)


def sparse_grid(order: int, dim: int) -> Rule:
    """Return Smolyak's rule on the unit cube, which is exact to total degree 2 order - 1.

    It adds and subtracts small product rules, each with more than one node in only a few factors.
    """
    lines = [beta_rule(count) for count in range(1, order + 1)]
    nodes, weights = [], []
    for extra in range(max(0, order - dim), order):
        factor = (-1) ** (order - 1 - extra) * math.comb(dim - 1, order - 1 - extra)
        for raised in itertools.combinations_with_replacement(range(dim), extra):
            columns = sorted(set(raised)) or [0]
            part = product([lines[raised.count(column)] for column in columns])
            assert part is not None
            nodes.append(part.nodes.new_full((len(part.nodes), dim), 0.5))
            nodes[-1][:, columns] = part.nodes
            weights.append(factor * part.weights)
    return Rule(torch.cat(nodes), torch.cat(weights))


def simplex_rule(order: int, corners: int, most: int) -> Rule | None:
    """Return barycentric nodes (n, corners): a uniform mixture breaks into independent betas."""
    sticks = product([beta_rule(order, 1, corners - 1 - j) for j in range(corners - 1)], most)
    if sticks is None:
        return None
    return Rule(broken_stick(sticks.nodes).nodes, sticks.weights)


def broken_stick(shares: Tensor) -> Rule:
    """Map [0, 1]^d onto barycentric coordinates (n, d + 1), with the density of that map."""
    left = pad((1 - shares).cumprod(1), (1, 0), value=1.0)
    return Rule(left * pad(shares, (0, 1), value=1.0), left[:, :-1].prod(1))


def ball_rule(order: int, dim: int, most: int) -> Rule | None:
    """Return a rule on the unit ball: each coordinate, given those before, is a symmetric beta."""
    shapes = [(dim - j + 1) / 2 for j in range(dim)]
    parts = product([beta_rule(order, shape, shape) for shape in shapes], most)
    if parts is None:
        return None
    return Rule(nested_heights(2 * parts.nodes - 1), parts.weights)


def nested_heights(heights: Tensor) -> Tensor:
    """Map [-1, 1]^d onto the unit ball: each height is a share of the room that is left."""
    return heights * pad((1 - heights**2).sqrt().cumprod(1)[:, :-1], (1, 0), value=1.0)


def sobol(count: int, dim: int, seed: int) -> Tensor:
    """Return (count, dim) scrambled Sobol points strictly inside the unit cube."""
    with CPU:
        engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
        return engine.draw(count, dtype=torch.float64).clamp(2.0**-31, 1 - 2.0**-31)
