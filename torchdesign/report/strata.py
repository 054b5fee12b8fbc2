"""The degrees of freedom of a sheet with blocks, stratum by stratum.

A stratum has the rank that its blocks add to the model, to the fixed blocks and to the blocks
around its own. In a balanced split plot, that is the usual analysis of variance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ..criteria.objectives.correlation import Correlation, weighted
from ..criteria.objectives.whitening import misses
from ..designs.blocks import Stratum
from ..designs.design import Design
from ..runtime.tensors import distinct
from .estimates import Estimates

# A singular value below this is rounding. The columns are whitened, or zeros and ones.
_RANK = 1e-8
# A parameter whose variance would be so many times larger under fixed blocks rests on their means.
_FAINT = 4.0


class Freedom:
    """The `counts` of a design's degrees of freedom by source, and those of each parameter."""

    def __init__(self, estimates: Estimates, design: Design) -> None:
        self._basis, self._strata = estimates.basis, design.layout.strata
        responses, runs = self._basis.responses, design.runs
        assert runs is not None
        self._model, self._responses = estimates.rank, responses
        #: The source against which each parameter is tested.
        self.sources = ["residual"] * self._basis.size
        if not self._strata:
            cells = len(design.merged().points) * responses
            self.counts = self._with_residual({}, runs * responses, self._model, cells)
            return
        self._runs_made = points = design.points.to(self._basis.anchors)
        self._columns = self._basis.features(points)[0].flatten(0, 1).cpu().numpy()
        scales = self._basis.noise_scales(points) if any(s.ratio for s in self._strata) else None
        #: The root of each observation's weight, by which its row is already multiplied.
        self._scales = None if scales is None else scales.flatten().cpu().numpy()
        alike = Stratum("", tuple(distinct(points)[1].tolist()), (), 0.0)
        fixed = [stratum for stratum in self._strata if stratum.is_fixed]
        counts = {}
        for index, stratum in enumerate(self._strata):
            if stratum.is_fixed:
                before = [s for s in self._strata[:index] if s.is_fixed]
                counts[stratum.name] = self._rank([stratum, *before]) - self._rank(before)
            else:
                outer = [*fixed, *self._around(index)]
                counts[stratum.name] = self._rank([stratum, *outer], True) - self._rank(outer, True)
        self._assign(counts, estimates.unit_errors.cpu().numpy(), runs)
        self.counts = self._with_residual(
            counts,
            runs * responses,
            self._rank(self._strata, True),
            self._rank([alike, *self._strata]),
        )

    def _with_residual(
        self, blocks: dict[str, int], runs: int, used: int, cells: int
    ) -> dict[str, int]:
        parts = {"residual": runs - used, "pure error": runs - cells, "lack of fit": cells - used}
        return {"model": self._model, **blocks, **parts}

    def _around(self, index: int) -> list[Stratum]:
        """Return the strata around one. Of two with the same blocks, the first is outside."""
        own = self._strata[index]
        return [
            other
            for place, other in enumerate(self._strata)
            if own.lies_within(other) and (other.count < own.count or place < index)
        ]

    def _indicators(self, strata: Sequence[Stratum]) -> np.ndarray:
        each = [np.kron(stratum.indicators(), np.eye(self._responses)) for stratum in strata]
        marks = np.hstack([self._columns[:, :0], *each])
        return marks if self._scales is None else marks * self._scales[:, None] / self._scales.max()

    def _rank(self, strata: Sequence[Stratum], with_model: bool = False) -> int:
        columns = np.hstack([self._indicators(strata), *[self._columns] * with_model])
        return int(np.linalg.matrix_rank(columns, _RANK)) if columns.size else 0

    def _whitened(self, strata: Sequence[Stratum]) -> np.ndarray:
        """Return the model's columns without the correlation that these blocks cause."""
        runs = len(self._runs_made)
        features, blocks = (
            self._basis.features(self._runs_made),
            Correlation(strata, runs, 1, self._runs_made),
        )
        return (
            weighted([self._basis], self._runs_made, features, blocks)[0]
            .flatten(0, 1)
            .cpu()
            .numpy()
        )

    def _assign(self, counts: dict[str, int], errors: np.ndarray, runs: int) -> None:
        """Give each parameter the outermost random stratum between whose blocks it is estimated.

        One that barely varies inside them, as a recorded setting may, counts as not varying there,
        and takes a degree of freedom from the stratum.
        """
        transform, none = self._basis.transform, np.zeros(len(errors), dtype=bool)
        found = []
        for stratum in (stratum for stratum in self._strata if not stratum.is_fixed):
            others = [replace(s, ratio=math.inf) if s is stratum else s for s in self._strata]
            inside = self._whitened(others)
            _, values, vectors = np.linalg.svd(np.linalg.qr(inside, mode="r"))
            rank, is_lost = int((values > _RANK).sum()), none
            if rank < len(vectors):
                null = torch.from_numpy(vectors[rank:].T).to(transform)
                is_lost = misses(null[None], transform.mT)[0].cpu().numpy()
            roots = transform[0].cpu().numpy() @ vectors[:rank].T / values[:rank]
            is_faint = ~is_lost & (np.square(roots).sum(1) > _FAINT * errors**2 / runs)
            found.append((stratum, is_lost, is_faint))
        taken = none
        for stratum, is_lost, is_faint in sorted(
            found, key=lambda f: (f[0].count, counts[f[0].name])
        ):
            counts[stratum.name] = max(counts[stratum.name] - int((is_faint & ~taken).sum()), 0)
            for position in np.flatnonzero((is_lost | is_faint) & ~taken):
                self.sources[position] = stratum.name
            taken = taken | is_lost | is_faint
