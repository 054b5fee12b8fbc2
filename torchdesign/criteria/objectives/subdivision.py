"""Adaptive cubature of g g^T: the cells with the largest errors are halved, again and again."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...designs.information import moments
from ...runtime import clock
from ...runtime.tensors import identity, in_chunks, indices
from ...spaces.quadrature import Chart, Rule, beta_rule, cartesian, product
from .moment_errors import HIDDEN_NODES, UNFELT, MeanMoments, integrand, relative_error, whitener_of
from .whitening import Basis

# The orders of the Gaussian rules on each cell and of its check, by the dimension. Above these
# dimensions, subdividing costs more than it gains.
CELL_ORDERS = {1: (12, 8), 2: (8, 6), 3: (6, 4), 4: (4, 3)}


# The first cells have one in so many of the nodes.
FIRST_SHARE = 16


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
        for order in CELL_ORDERS[chart.dim]:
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


def by_subdivision(basis: Basis, witnesses: Tensor, most: int, goal: float) -> MeanMoments | None:
    """Halve the cells with the largest errors, again and again: the best for peaks and kinks."""
    chart = basis.space.cube_chart()
    if chart is None or chart.dim not in CELL_ORDERS:
        return None
    order = CELL_ORDERS[chart.dim][0]
    most_cells = most // order**chart.dim
    if 2 * chart.pieces > most_cells:
        return None
    side = max(1, int((most_cells / FIRST_SHARE / chart.pieces) ** (1 / chart.dim)))
    corners = cartesian([basis.space.low.new_tensor(range(side))[:, None] / side] * chart.dim)
    piece, low = (
        indices(chart.pieces, corners).repeat_interleave(len(corners)),
        corners.repeat(chart.pieces, 1),
    )
    cells = _Cells.of(basis, chart, piece, low, torch.full_like(low, 1 / side))
    if not cells.mass[:, 0].sum() > 0:
        return None
    seen = basis.features(witnesses, True)
    while True:
        total = cells.mass[:, 0].sum()
        matrix = cells.integral[:, 0].sum(0) / total
        whitener = whitener_of(matrix)
        change = cells.integral.diff(dim=1)[:, 0] - cells.mass.diff(dim=1)[..., None, None] * matrix
        heights = integrand(cells.vectors.transpose(0, 1).flatten(1, 2), whitener)
        heights = heights.amax(0).view(cells.density.shape) * (cells.density > 0)
        hidden = _hidden(cells, heights, witnesses, integrand(seen, whitener).amax(0))
        errors = relative_error(change, whitener) / total + hidden
        error, room = float(errors.sum()), most_cells - len(errors)
        if error < goal or room <= 0 or clock.should_stop():
            return MeanMoments(matrix, error)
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
    return top.where(top > UNFELT * heights.amax(1), 0.0) * share * HIDDEN_NODES / heights.shape[1]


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
