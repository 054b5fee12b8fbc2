"""The information of many sheets at once, in a form that a change of a few runs can update.

With blocks, M = (F'F - T'C T) / n, where T = Z'S F and C = (Z'S S Z + R^-1)^-1; the symbols are
those of `Correlation`. F'F, T and Z'S S Z are sums over the runs. Independent runs have no Z.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...runtime.tensors import TINY
from ..problem.sheet_problem import block_scales
from ..problem.structure import Structure

# A run that keeps less than this share of its information is alone in a fixed block.
_ALONE = 1e-9
# Where weights vary, fixed blocks are taken as random ones of about the inverse of this ratio.
_NEARLY_FIXED = 1e-8


class Sheets(NamedTuple):
    """The (b, n, d) points in the n places of b sheets, and the (b, n) weights of those places."""

    points: Tensor
    weights: Tensor

    @classmethod
    def equal(cls, points: Tensor) -> "Sheets":
        """Give every place the same weight."""
        return cls(points, torch.full_like(points[..., 0], 1 / points.shape[1]))

    @classmethod
    def joined(cls, *parts: "Sheets") -> "Sheets":
        """Put several batches in one."""
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def take(self, which: Tensor | slice) -> "Sheets":
        """Select some sheets."""
        return Sheets(self.points[which], self.weights[which])

    def where(self, is_kept: Tensor, other: "Sheets") -> "Sheets":
        """Keep these sheets where a (b,) flag is set, and take the `other` ones elsewhere."""
        return Sheets(
            self.points.where(is_kept[:, None, None], other.points),
            self.weights.where(is_kept[:, None], other.weights),
        )


class Rows(NamedTuple):
    """The (..., k, r, n, m) `vectors` of n runs, and (..., k, r, n) `scales` unless S is I."""

    vectors: Tensor
    scales: Tensor | None


class Sums(NamedTuple):
    """F'F / n; and with blocks T / n, and Z'S S Z unless that is the same for every sheet."""

    own: Tensor
    pulls: Tensor | None = None
    sizes: Tensor | None = None

    def changed(self, given: "Sums", taken: "Sums") -> "Sums":
        """Return the (b, s, ...) sums after s changes, each of which adds and takes away some."""
        own, pulls, sizes = (
            None if now is None or new is None or old is None else now[:, None] + new - old
            for now, new, old in zip(self, given, taken, strict=True)
        )
        assert own is not None
        return Sums(own, pulls, sizes)

    def take(self, *index: Tensor | slice) -> "Sums":
        """Select along the leading axes."""
        pulls, sizes = (None if part is None else part[index] for part in self[1:])
        return Sums(self.own[index], pulls, sizes)


class Conditional(NamedTuple):
    """What the other runs of their blocks tell of p runs. Leading axes are (b, k, r).

    Given the others, a run with vector f and scale s adds u u' to n M, where
    u = (f - s centre) / sqrt(1 + s^2 variance).
    """

    #: That u for the runs as they are, (..., p, m).
    own: Tensor
    centre: Tensor | None = None
    variance: Tensor | None = None
    #: The rows of V^-1 F, and the (..., p, p) part of V^-1, which a swap of two runs needs.
    residuals: Tensor | None = None
    precision: Tensor | None = None


class SheetInformation:
    """Computes M for sheets of one `structure`."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self._correlation = problem, structure.correlation
        self._indicators, self._total = self._correlation.indicators, structure.total
        self.has_blocks = bool(self._indicators.numel())
        #: The `short_rows` of a unit in one scenario.
        self.responses = problem.responses
        if not self.has_blocks:
            self.responses = min(problem.responses, problem.size)
            return
        bases = problem.objective.bases
        ratios = torch.cat([self._correlation.ratios(b).expand(b.count, -1) for b in bases])
        ratios = ratios[:1] if (ratios == ratios[:1]).all() else ratios
        # Scaling Z by the roots of the ratios turns R^-1 into ones, and zeros for fixed blocks.
        self._is_fixed = ratios.isinf()[:, None]
        self._roots = ratios.sqrt().masked_fill(ratios.isinf(), 1.0)[:, None, None]
        marks = self._indicators * self._roots
        sizes = marks.mT @ marks + (~self._is_fixed).to(marks).diag_embed()
        self._inverse = torch.linalg.pinv(sizes, hermitian=True, rtol=1e-14)

    def rows(self, points: Tensor) -> Rows:
        """Return the rows of (..., n, d) points."""
        flat, shape = points.flatten(0, -2), points.shape[:-1]
        vectors = self.problem.features(flat).unflatten(1, shape).movedim(0, -4).transpose(-3, -2)
        scales = block_scales(self.problem, self._correlation, flat)
        if scales is not None:
            scales = scales.unflatten(1, shape).movedim(0, -3).mT
        return Rows(vectors, scales)

    def short_rows(self, points: Tensor) -> Rows:
        """Return rows that have the same squares, and are no more than the parameters.

        A subject has dozens of rows, and every move would pay for each of them.
        """
        vectors, scales = self.rows(points)
        if self.responses == vectors.shape[-3]:
            return Rows(vectors, scales)
        triangles = torch.linalg.qr(vectors.transpose(-3, -2), mode="r").R
        signs = torch.ones_like(triangles[..., 0]).copysign(triangles.diagonal(dim1=-2, dim2=-1))
        return Rows((triangles * signs[..., None]).transpose(-3, -2), None)

    def sums(self, rows: Rows, weights: Tensor, places: Tensor | None = None) -> Sums:
        """Sum the rows of whole sheets, or of some (..., n) `places`. Weights may be negative."""
        weights = weights[..., None, None, :, None]
        weighted = rows.vectors * weights
        own = weighted.flatten(-3, -2).mT @ rows.vectors.flatten(-3, -2)
        if not self.has_blocks:
            return Sums(own)
        marks = (
            self._indicators if places is None else self._indicators[places][..., None, None, :, :]
        )
        marks = marks * self._roots
        if rows.scales is None:
            return Sums(own, marks.mT @ weighted)
        marks = marks * rows.scales[..., None]
        return Sums(own, marks.mT @ weighted, marks.mT @ (marks * weights * self._total))

    def matrix(self, sums: Sums) -> Tensor:
        """Return the (..., k, m, m) M, with any prior and existing runs."""
        matrix = sums.own
        if sums.pulls is not None:
            lost = sums.pulls.mT @ self._block_covariance(sums) @ sums.pulls
            matrix = matrix - self._total * lost.sum(-3)
        base = self.problem.base
        return matrix if base is None else base + self.problem.share * matrix

    def matrices(self, sheets: Sheets) -> Tensor:
        """Return M for each of some sheets."""
        return self.matrix(self.sums(self.rows(sheets.points), sheets.weights))

    def _block_covariance(self, sums: Sums) -> Tensor:
        """Return C, the covariance of the blocks' effects if the parameters were known."""
        if sums.sizes is None:
            return self._inverse
        largest = (sums.sizes.detach().diagonal(dim1=-2, dim2=-1) * self._is_fixed).amax(-1, True)
        prior = torch.where(self._is_fixed, _NEARLY_FIXED * largest + TINY, 1.0)
        return torch.linalg.inv_ex(sums.sizes + prior.diag_embed()).inverse

    def conditional(self, rows: Rows, sums: Sums, places: Tensor) -> Conditional:
        """Return what the rest of their sheets tell of the runs in (p,) `places`."""
        vectors = rows.vectors[..., places, :]
        if sums.pulls is None:
            unit = torch.ones_like(places, dtype=vectors.dtype).diag()
            return Conditional(vectors, residuals=vectors, precision=unit)
        marks = self._indicators[places] * self._roots
        pulled = marks @ self._block_covariance(sums)
        fitted, covariance = self._total * pulled @ sums.pulls, pulled @ marks.mT
        own = covariance.diagonal(dim1=-2, dim2=-1)[..., None]
        scales = torch.ones_like(own) if rows.scales is None else rows.scales[..., places, None]
        kept = (1 - scales.square() * own).clamp_min(_ALONE)
        residuals = vectors - scales * fitted
        return Conditional(
            residuals * kept.rsqrt(),
            (fitted - own * scales * vectors) / kept,
            own / kept,
            residuals,
            torch.ones_like(own[..., 0]).diag_embed() - scales * covariance * scales.mT,
        )
