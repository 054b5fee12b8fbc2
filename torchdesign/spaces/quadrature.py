"""Rules for integrating over intervals, simplices, balls and their products."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import CPU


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


def cartesian(blocks: Sequence[Tensor]) -> Tensor:
    """Return every combination of one row from each (n_i, d_i) block, side by side."""
    rows = blocks[0]
    for block in blocks[1:]:
        rows = torch.cat([rows.repeat_interleave(len(block), 0), block.repeat(len(rows), 1)], 1)
    return rows


def product(rules: Sequence[Rule | None], most: float = math.inf) -> Rule | None:
    """Return the product rule, or `None` if a part has none or it exceeds `most` nodes."""
    parts = [rule for rule in rules if rule is not None]
    if len(parts) < len(rules) or math.prod(len(rule.nodes) for rule in parts) > most:
        return None
    weights = cartesian([rule.weights[:, None] for rule in parts]).prod(1)
    return Rule(cartesian([rule.nodes for rule in parts]), weights)


def beta_rule(order: int, a: float = 1, b: float = 1) -> Rule:
    """Return the Gaussian rule of the Beta(a, b) law on [0, 1]; the default is uniform."""
    from scipy.special import roots_jacobi

    nodes, weights = roots_jacobi(order, b - 1, a - 1)
    return Rule.of((nodes + 1) / 2, weights)


def simplex_rule(order: int, corners: int, most: int) -> Rule | None:
    """Return barycentric nodes (n, corners): a uniform mixture breaks into independent betas."""
    sticks = product([beta_rule(order, 1, corners - 1 - j) for j in range(corners - 1)], most)
    if sticks is None:
        return None
    left = torch.nn.functional.pad((1 - sticks.nodes).cumprod(1), (1, 0), value=1.0)
    return Rule(left * torch.nn.functional.pad(sticks.nodes, (0, 1), value=1.0), sticks.weights)


def ball_rule(order: int, dim: int, most: int) -> Rule | None:
    """Return a rule on the unit ball: each coordinate, given those before, is a symmetric beta."""
    shapes = [(dim - j + 1) / 2 for j in range(dim)]
    parts = product([beta_rule(order, shape, shape) for shape in shapes], most)
    if parts is None:
        return None
    heights = 2 * parts.nodes - 1
    radii = torch.nn.functional.pad((1 - heights**2).sqrt().cumprod(1)[:, :-1], (1, 0), value=1.0)
    return Rule(heights * radii, parts.weights)


def sobol(count: int, dim: int, seed: int) -> Tensor:
    """Return (count, dim) scrambled Sobol points strictly inside the unit cube."""
    with CPU:
        engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
        return engine.draw(count, dtype=torch.float64).clamp(2.0**-31, 1 - 2.0**-31)
