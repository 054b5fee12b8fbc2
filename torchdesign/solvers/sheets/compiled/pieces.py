"""The criterion for the kernel's rows, and V and G computed afresh.

M is the Schur complement of the blocks in the information A of the longer rows. So the variances
are read from A^-1, and log det M is log det A less the log determinant of the blocks' part.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....criteria.objectives.protocol import LowRank
from ....runtime.tensors import identity
from ..information import Rows
from ..judge import Judge
from .arrays import LEVEL, VARIANCE, WEAR, Chain, Listed
from .vectors import array

# Keeps a singular sheet invertible. M is whitened, so this changes the gains at a useful sheet by a
# few parts in ten thousand; a smaller one would cost the updates of G all their digits.
_RIDGE = 1e-4


class Pieces(NamedTuple):
    """For each of q pieces, A is `bases` plus the squares of the rows times `frames`."""

    scenarios: np.ndarray
    weights: np.ndarray
    frames: np.ndarray
    bases: np.ndarray
    targets: np.ndarray | None

    def refresh(self, chain: Chain, listed: Listed | None) -> None:
        """Compute V, G and the level from the chain's rows."""
        rows = (chain.vectors * chain.scales[..., None])[self.scenarios] @ self.frames
        root = np.linalg.cholesky(rows.mT @ rows + self.bases)
        inverse_root = np.linalg.inv(root)
        half = inverse_root @ self.frames.mT
        chain.inverses[:] = half.mT @ half
        if self.targets is None:
            volumes = 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(1)
            chain.figures[LEVEL] = self.weights @ volumes
        else:
            errors = inverse_root @ self.targets * np.sqrt(self.weights)[:, None, None]
            slopes = half.mT @ errors
            chain.gradients[:] = slopes @ slopes.mT
            chain.figures[VARIANCE] = np.square(errors).sum()
            chain.figures[LEVEL] = -math.log(chain.figures[VARIANCE])
        if listed is not None:
            self._refresh_listed(listed, chain.inverses, chain.listed_variances)
            self._refresh_listed(listed, chain.gradients, chain.listed_falls)
        chain.figures[WEAR] = 0.0

    def _refresh_listed(self, listed: Listed, matrices: np.ndarray, forms: np.ndarray) -> None:
        size = listed.vectors.shape[-2]
        for scenario, matrix, out in zip(self.scenarios, matrices, forms, strict=False):
            vectors = listed.vectors[scenario]
            np.einsum("...jc,...jc->...c", matrix[:size, :size] @ vectors, vectors, out=out)


def pieces_of(judge: Judge, form: LowRank, whiteners: Tensor, given: Rows) -> Pieces:
    """Return the pieces for vectors that the (k, t, m) `whiteners` turn into the problem's.

    `given` holds the rows of a sheet, whose old runs count as known.
    """
    problem, structure = judge.score.problem, judge.structure
    correlation, size = structure.correlation, problem.size
    blocks = correlation.indicators.shape[1]
    if given.scales is not None and form.targets is None:
        form = _with_block_pieces(form, problem.scenarios)
    ratios = torch.cat([correlation.ratios(b).expand(b.count, -1) for b in problem.objective.bases])
    roots = ratios.sqrt().masked_fill(ratios.isinf(), 1.0)
    scales = torch.ones_like(given.vectors[..., 0]) if given.scales is None else given.scales
    marks = scales[..., None] * correlation.indicators * roots[:, None, None]
    old = torch.cat([given.vectors, marks], -1)[:, :, : structure.old].flatten(1, 2)

    known = _RIDGE * identity(size, old) + (0 if problem.base is None else problem.base)
    known = known.expand(problem.scenarios, -1, -1) * (structure.total / problem.share)
    # A fixed block has no prior, but needs a trace of one in case it is empty.
    trace = _RIDGE**2 * scales.square().amax((1, 2))[:, None]
    known = _diagonal(known, torch.where(ratios.isinf(), trace, 1.0)) + old.mT @ old

    seen = _diagonal(form.projectors, torch.ones_like(roots[form.scenarios]))
    bases = seen @ known[form.scenarios] @ seen + identity(size + blocks, seen) - seen
    frames = _diagonal(whiteners, roots)[form.scenarios] @ seen
    targets = None
    if form.targets is not None:
        targets = array(pad(form.targets / form.targets.abs().max(), (0, 0, 0, blocks)))
    return Pieces(array(form.scenarios), array(form.weights), array(frames), array(bases), targets)


def _with_block_pieces(form: LowRank, scenarios: int) -> LowRank:
    totals = form.weights.new_zeros(scenarios).index_add_(0, form.scenarios, form.weights)
    own = totals.nonzero()[:, 0]
    return LowRank.joined(form, LowRank(own, -totals[own], torch.zeros_like(form.projectors[own])))


def _diagonal(matrices: Tensor, entries: Tensor) -> Tensor:
    """Return (k, t + b, m + b) matrices, whose diagonals go on with the (k, b) `entries`."""
    rows, columns = matrices.shape[1:]
    count = entries.shape[1]
    return pad(matrices, (0, count, 0, count)) + pad(entries.diag_embed(), (columns, 0, rows, 0))
