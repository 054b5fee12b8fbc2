"""What blocks do to the information of a sheet.

M = F'(I + S Z R Z' S)^-1 F / n. F holds the runs' vectors, Z says which runs share a block, and R
holds the variance ratios. S holds the roots of the runs' weights, and is I for constant noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ...designs.blocks import Stratum
from ...runtime.tensors import TINY, identity
from .whitening import Basis

# Columns of length 1 that mark blocks have singular values far above this, or else only rounding.
_RANK = 1e-9
# An entry that keeps less than this share of the largest is rounding.
_ABSORBED = 1e-13


class Correlation:
    """The `strata` of so many `runs`, whose information is divided by `total`."""

    def __init__(self, strata: Sequence[Stratum], runs: int, total: int, like: Tensor) -> None:
        self.strata, self.runs, self.total = tuple(strata), runs, total
        columns = [s.indicators() if s.ratio else np.zeros((runs, 0)) for s in strata]
        #: Z, with a row for each run, and a column for each block that has an effect.
        self.indicators = torch.from_numpy(np.hstack([np.zeros((runs, 0)), *columns])).to(like)
        self._counts = [column.shape[1] for column in columns]
        self._roots: dict[tuple[float, ...] | None, Tensor] = {}

    def take(self, rows: Sequence[int]) -> "Correlation":
        """Return the correlation of some of the runs."""
        strata = [replace(s, labels=tuple(s.labels[row] for row in rows)) for s in self.strata]
        return Correlation(strata, len(rows), self.total, self.indicators)

    def ratios(self, basis: Basis) -> Tensor:
        """Return the variance ratio of each column of Z in the scenarios of one basis."""
        if not basis.feels_blocks:
            return self.indicators.new_zeros(self.indicators.shape[1])
        each = basis.ratios or [stratum.ratio for stratum in self.strata]
        return self.indicators.new_tensor(np.repeat(each, self._counts))

    def scales(self, bases: Sequence[Basis], runs: Tensor) -> Tensor | None:
        """Return the (k, n, r) diagonal of S at (n, d) runs, or nothing if it is I."""
        found = [basis.noise_scales(runs) if self.indicators.numel() else None for basis in bases]
        if all(own is None for own in found):
            return None
        responses = max(basis.responses for basis in bases)
        return torch.cat(
            [
                runs.new_ones(basis.count, len(runs), responses)
                if own is None
                else pad(own, (0, responses - basis.responses), value=1.0)
                for own, basis in zip(found, bases, strict=True)
            ]
        )

    def whitened(self, bases: Sequence[Basis], features: Tensor, scales: Tensor | None) -> Tensor:
        """Return rows whose squares sum to M, from (k, ..., n, r, m) features and `scales`."""
        if not self.indicators.numel():
            return features / self.total**0.5
        counts, parts = [basis.count for basis in bases], []
        for place, (basis, own) in enumerate(zip(bases, features.split(counts), strict=True)):
            if not basis.feels_blocks:
                parts.append(own)
            elif scales is None:
                parts.append((self._root(basis) @ own.flatten(-2)).view(own.shape))
            else:
                marks = scales.split(counts)[place].mT[..., None] * self.indicators
                rows = _decorrelated(own.transpose(-3, -2), marks, self.ratios(basis))
                parts.append(rows.transpose(-3, -2))
        rows = torch.cat(parts)
        if any(stratum.is_fixed for stratum in self.strata):
            # What fixed blocks absorb must be gone, and not left as information of rounding size.
            sizes = features.detach().abs().amax((-3, -2, -1), keepdim=True)
            rows = rows.masked_fill(rows.abs() < _ABSORBED * sizes, 0.0)
        return rows / self.total**0.5

    def _root(self, basis: Basis) -> Tensor:
        if basis.ratios not in self._roots:
            unit = identity(self.runs, self.indicators)
            self._roots[basis.ratios] = _decorrelated(unit, self.indicators, self.ratios(basis))
        return self._roots[basis.ratios]


#: How the runs of a design count toward M: by their (n,) weights, or as a sheet with blocks.
Weighing = Tensor | Correlation


def weighted(bases: Sequence[Basis], runs: Tensor, features: Tensor, weighing: Weighing) -> Tensor:
    """Return rows whose squares sum to M, from the (k, n, r, m) features of (n, d) runs."""
    if isinstance(weighing, Tensor):
        return features * weighing.sqrt()[:, None, None]
    return weighing.whitened(bases, features, weighing.scales(bases, runs))


def whitening(strata: Sequence[Stratum], runs: int) -> np.ndarray:
    """Return V^-1/2, for V = I + the sum of ratio Z Z'. Fixed blocks are projected out."""
    unit = torch.from_numpy(np.eye(runs))
    marks = np.hstack([np.zeros((runs, 0)), *(stratum.indicators() for stratum in strata)])
    ratios = np.repeat([s.ratio for s in strata], [s.count for s in strata]).astype(float)
    return _decorrelated(unit, torch.from_numpy(marks), torch.from_numpy(ratios)).numpy()


def _decorrelated(rows: Tensor, marks: Tensor, ratios: Tensor) -> Tensor:
    """Return V^-1/2 times (..., n, m) `rows`, where V = I + `marks` diag(`ratios`) `marks`'."""
    is_fixed = ratios.isinf()
    if is_fixed.any():
        fixed = normalize(marks[..., is_fixed], dim=-2, eps=TINY)
        vectors, values, _ = torch.linalg.svd(fixed, full_matrices=False)
        vectors = vectors * (values > _RANK)[..., None, :]
        rows, marks = (part - vectors @ (vectors.mT @ part) for part in (rows, marks))
    if not is_fixed.all():
        random = marks[..., ~is_fixed] * ratios[~is_fixed].sqrt()
        vectors, values, _ = torch.linalg.svd(random, full_matrices=False)
        lost = 1 - (1 + values.square()).rsqrt()
        rows = rows - (vectors * lost[..., None, :]) @ (vectors.mT @ rows)
    return rows
