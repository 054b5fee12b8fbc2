"""The mean of g g^T over a space, g being the gradient of the mean response: the matrix of I.

Errors are measured relative to that matrix in every direction, so a feature that a rule barely
feels counts in full. The anchors, which crowd around narrow features, witness those that it misses.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import DesignWarning, ModelError
from ..information import moments
from ..runtime import clock
from ..spaces.quadrature import Chart, Rule, beta_rule, cartesian, product
from ..tensors import CHUNK, identity, in_chunks, indices
from .whitening import Basis

# Nodes that one rule may have, summed over scenarios, and the fewest that it may always have.
_MAX_NODES, _LEAST_NODES = 2**18, 2**12
# Estimated errors at which a rule is finished, worth a warning, and of no use.
_CONVERGED, _ROUGH, _UNRESOLVED = 1e-8, 1e-3, 0.3
# A direction this much weaker than the strongest counts as that weak.
_FLOOR = 1e-13
# An anchor where the integrand is this many times higher than at any node around it marks a
# feature between the nodes. Such a feature is taken to fill the room of so many nodes.
_UNFELT, _HIDDEN_NODES = 4.0, 3.0
# The orders of the Gaussian rules on each cell and of its check, by the dimension. Above these
# dimensions, subdividing costs more than it gains.
_ORDERS = {1: (12, 8), 2: (8, 6), 3: (6, 4), 4: (4, 3)}


class _Estimate(NamedTuple):
    matrix: Tensor
    error: float


def space_moments(basis: Basis) -> Tensor:
    """Return the (k, m, m) mean. Each kind of rule is tried in turn, until one is accurate."""
    space, degree = basis.space, basis.model.polynomial_degree()
    most = max(_MAX_NODES // basis.count // basis.model.relative_cost, _LEAST_NODES)
    if degree is not None or space.size is not None:
        exact = space.quadrature_rule((degree or 0) + 1, max(most, _MAX_NODES // basis.count))
        if exact is not None:
            return _integrate(basis, exact)
    witnesses = basis.anchors[space.contains(basis.anchors)]
    best, goal = _Estimate(witnesses[:0], math.inf), max(_CONVERGED, 10 * basis.noise)
    for method in (_by_rising_order, _by_subdivision, _by_sampling):
        best = min(method(basis, witnesses, most, goal) or best, best, key=lambda e: e.error)
        if best.error < max(goal, _ROUGH**2) or (best.error < _UNRESOLVED and clock.should_stop()):
            break
    if best.error > _UNRESOLVED:
        cure = "Raise time_limit" if clock.should_stop() else "Narrow the space, or use D or G"
        raise ModelError(
            "the average prediction variance cannot be computed: the response has a feature that "
            f"is too narrow to integrate over {space}. {cure}"
        )
    if best.error > _ROUGH:
        warnings.warn(
            f"the average over the space has a relative error of about {best.error:.0e}; the value "
            "and the bound are those of the rule used",
            DesignWarning,
            stacklevel=2,
        )
    return best.matrix


def _integrate(basis: Basis, rule: Rule) -> Tensor:
    size = max(1, CHUNK // basis.width)
    blocks = zip(*(part.to(basis.anchors).split(size) for part in rule), strict=True)
    return torch.stack([moments(basis.features(x, True), w) for x, w in blocks]).sum(0)


def _whitener(matrix: Tensor) -> Tensor:
    """Return the (k, m, m) transform under which `matrix` is the identity."""
    values, vectors = torch.linalg.eigh(matrix)
    return (
        vectors * torch.maximum(values, _FLOOR * values[:, -1:]).clamp_min(1e-300).rsqrt()[:, None]
    )


def _relative(change: Tensor, whitener: Tensor) -> Tensor:
    """Return the root mean square of the relative errors in (..., k, m, m), in the worst scenario."""
    sizes = (whitener.mT @ change @ whitener).norm(dim=(-2, -1)).nan_to_num(torch.inf)
    return sizes.amax(-1) / math.sqrt(change.shape[-1])


def _heights(vectors: Tensor, whitener: Tensor) -> Tensor:
    """Return the (k, n) integrand of (k, n, r, m) vectors, scaled so that its mean is 1."""
    whitened = (vectors.flatten(1, 2) @ whitener).view(vectors.shape)
    return whitened.square().mean(3).sum(2)


def _checked(
    basis: Basis, witnesses: Tensor, rule: Rule, matrix: Tensor, other: Tensor
) -> _Estimate:
    """Return `matrix`, with its distance from an `other` estimate plus what `rule` may miss."""
    whitener = _whitener(matrix)

    def highest(points: Tensor) -> Tensor:
        blocks = points.to(matrix).split(max(1, CHUNK // basis.width))
        return torch.stack(
            [_heights(basis.features(x, True), whitener).amax(1) for x in blocks]
        ).amax(0)

    seen = highest(witnesses)
    hidden = (seen * (seen > _UNFELT * highest(rule.nodes))).max()
    error = _relative(other - matrix, whitener) + _HIDDEN_NODES * hidden / len(rule.nodes)
    return _Estimate(matrix, float(error))


def _by_rising_order(basis: Basis, witnesses: Tensor, most: int, goal: float) -> _Estimate | None:
    """Raise the order of one Gaussian rule until two agree: the best for a smooth response."""
    space, order, rules = basis.space, 4, []
    most = most // 16 if int((~space.discrete).sum()) in _ORDERS else most
    while not clock.should_stop() and (
        rule := space.quadrature_rule(order, min(most, 64**space.dim))
    ):
        rules.append((rule, _integrate(basis, rule)))
        if (
            len(rules) > 1
            and _relative(rules[-2][1] - rules[-1][1], _whitener(rules[-1][1])) < goal
        ):
            break
        order += order // 2
    return _checked(basis, witnesses, *rules[-1], rules[-2][1]) if len(rules) > 1 else None


def _by_sampling(basis: Basis, witnesses: Tensor, most: int, goal: float) -> _Estimate:
    """Average two independent sets of evenly spread points, which grow while time remains."""
    for count in (most // 64, most // 2):
        halves = [Rule.equal(basis.space.even_points(count, seed)) for seed in (0, 1)]
        first, second = (_integrate(basis, half) for half in halves)
        if clock.should_stop():
            break
    rule = Rule.equal(torch.cat([half.nodes for half in halves]))
    return _checked(basis, witnesses, rule, (first + second) / 2, first)


class _Cells(NamedTuple):
    """Boxes in the pieces of a chart, with two rules on each."""

    piece: Tensor
    low: Tensor
    width: Tensor
    #: The integrals of 1, (c, 2), and of g g^T, (c, 2, k, m, m), by the rule and by its check.
    mass: Tensor
    integral: Tensor
    #: At the rule's nodes: g, (c, k, n, r, m), and the density, (c, n).
    vectors: Tensor
    density: Tensor
    #: The corners, (c, 2, d), of a box that holds the cell's image in the space.
    extent: Tensor

    @classmethod
    def of(cls, basis: Basis, chart: Chart, piece: Tensor, low: Tensor, width: Tensor) -> "_Cells":
        def place(unit: Tensor) -> Rule:
            where = (low[:, None] + width[:, None] * unit).flatten(0, 1)
            placed = chart.place(piece.repeat_interleave(len(unit)), where)
            return Rule(*(part.to(basis.anchors).unflatten(0, (len(piece), -1)) for part in placed))

        parts = []
        for order in _ORDERS[chart.dim]:
            rule = product([beta_rule(order)] * chart.dim)
            assert rule is not None
            points, density = place(rule.nodes)
            weights = density * (rule.weights * width.prod(1, True)).to(density)
            # The model need not be defined outside the space.
            points = torch.where(density[..., None] > 0, points, basis.space.sample(1).to(points))
            vectors = (
                basis.features(points.flatten(0, 1), True)
                .unflatten(1, density.shape)
                .transpose(0, 1)
            )
            parts.append((weights.sum(1), moments(vectors, weights[:, None]), vectors, density))
        outline = place(cartesian([low.new_tensor([[0], [0.5], [1]])] * chart.dim)).nodes
        mass, integral = (torch.stack([part[i] for part in parts], 1) for i in (0, 1))
        extent = torch.stack([outline.amin(1), outline.amax(1)], 1)
        return cls(piece, low, width, mass, integral, *parts[0][2:], extent)


def _by_subdivision(basis: Basis, witnesses: Tensor, most: int, goal: float) -> _Estimate | None:
    """Halve the cells with the largest errors, again and again: the best for peaks and kinks."""
    chart = basis.space.cube_chart()
    if chart is None or chart.dim not in _ORDERS:
        return None
    order = _ORDERS[chart.dim][0]
    most_cells = most // order**chart.dim
    if 4 * chart.pieces > most_cells:
        return None
    zeros = basis.space.low.new_zeros(chart.pieces, chart.dim)
    cells = _Cells.of(basis, chart, indices(chart.pieces, zeros), zeros, zeros + 1)
    if not cells.mass[:, 0].sum() > 0:
        return None
    seen = basis.features(witnesses, True)
    while True:
        total = cells.mass[:, 0].sum()
        matrix = cells.integral[:, 0].sum(0) / total
        whitener = _whitener(matrix)
        change = cells.integral.diff(dim=1)[:, 0] - cells.mass.diff(dim=1)[..., None, None] * matrix
        heights = _heights(cells.vectors.transpose(0, 1).flatten(1, 2), whitener)
        heights = heights.amax(0).view(cells.density.shape) * (cells.density > 0)
        hidden = _hidden(cells, heights, witnesses, _heights(seen, whitener).amax(0))
        errors = _relative(change, whitener) / total + hidden
        error, room = float(errors.sum()), most_cells - len(errors)
        if error < goal or room <= 0 or clock.should_stop():
            return _Estimate(matrix, error)
        worst = errors.topk(min(room, int((errors >= errors.max() / 8).sum()))).indices
        rough = _roughness((heights * cells.density)[worst], order, chart.dim).cpu()
        unfelt, chosen = (2 * hidden > errors)[worst, None].cpu(), worst.cpu()
        axis = torch.where(unfelt | ~rough.any(1, True), cells.width[chosen], rough).argmax(1)
        cells = _halved(basis, chart, cells, chosen, axis)


def _hidden(cells: _Cells, heights: Tensor, witnesses: Tensor, seen: Tensor) -> Tensor:
    """Return what each cell may hide between its nodes, given the heights `seen` at witnesses."""

    def highest(extent: Tensor) -> Tensor:
        inside = ((witnesses >= extent[:, :1]) & (witnesses <= extent[:, 1:])).all(2)
        return seen.where(inside, 0.0).amax(1)

    top = in_chunks(highest, cells.extent, witnesses.numel())
    share = cells.width.prod(1).to(top) / cells.width.prod(1).sum().item()
    return (
        top.where(top > _UNFELT * heights.amax(1), 0.0) * share * _HIDDEN_NODES / heights.shape[1]
    )


def _roughness(values: Tensor, order: int, dim: int) -> Tensor:
    """Return the size, (c, dim), of the two highest Legendre terms along each axis of each cell."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    terms = np.polynomial.legendre.legvander(nodes, order - 1)[:, -2:] * weights[:, None]
    grid, last = values.view(-1, *[order] * dim), torch.from_numpy(terms).to(values)
    sizes = [(grid.movedim(1 + axis, -1) @ last).abs().flatten(1).sum(1) for axis in range(dim)]
    return torch.stack(sizes, 1)


def _halved(basis: Basis, chart: Chart, cells: _Cells, chosen: Tensor, axis: Tensor) -> _Cells:
    piece, low, width = (part[chosen] for part in cells[:3])
    half = width * identity(chart.dim, width)[axis] / 2
    new = _Cells.of(
        basis, chart, piece.repeat(2), torch.cat([low, low + half]), (width - half).repeat(2, 1)
    )
    kept = torch.ones_like(cells.piece, dtype=torch.bool).index_fill_(0, chosen, False)
    return _Cells(*(torch.cat([old[kept], part]) for old, part in zip(cells, new, strict=True)))
