"""What a layout does to a sheet: it correlates the runs, and ties their settings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...designs.blocks import Layout, Stratum
from ...expressions.factors import Factors
from ...runtime.tensors import indices

# Indicators of blocks are zeros and ones, so a singular value is either rounding or far above this.
_RANK = 1e-9


class Tier(NamedTuple):
    """Factors, as a (d,) mask of `columns`, that are set once for each group of runs."""

    columns: Tensor
    #: Each run's group, (n,), and the first run of each group.
    group: Tensor
    leaders: Tensor
    #: Whether each group may be set at all: it has no run that was made already.
    is_open: Tensor

    def total(self, values: Tensor) -> Tensor:
        """Sum (b, n, ...) values in each group."""
        empty = values.new_zeros(len(values), len(self.leaders), *values.shape[2:])
        return empty.index_add_(1, self.group, values)

    def everywhere(self, flags: Tensor) -> Tensor:
        """Say for each run whether (b, n) `flags` hold throughout its group."""
        return (self.total((~flags).long()) == 0)[:, self.group]


class Structure:
    """A layout of `runs` runs, of which the first `old` were made already.

    `root` is the symmetric root of `precision`, which is V^-1 over the `total` number of runs.
    Tiers are in order, coarsest first. Tensors are made on the device of `like`.
    """

    def __init__(
        self, layout: Layout, factors: Factors, runs: int, old: int, total: int, like: Tensor
    ) -> None:
        self.layout, self.runs, self.old, self.total = layout, runs, old, total
        self._factors, device = factors, like.device
        self.root = torch.from_numpy(whitening(layout.strata, runs) / total**0.5).to(like)
        self.precision = self.root @ self.root
        self.is_new = indices(runs, like) >= old
        self.pinned = torch.tensor([n in layout.covariates for n in factors.names], device=device)
        ties: dict[tuple[int, ...], list[str]] = {}
        for name in factors.names:
            if holding := [stratum for stratum in layout.strata if name in stratum.hold]:
                ties.setdefault(tuple(components(holding, runs)), []).append(name)
        self.tiers, self.free = [], ~self.pinned
        for codes in sorted(ties, key=max):
            columns = torch.tensor([name in ties[codes] for name in factors.names], device=device)
            leaders = torch.from_numpy(np.unique(codes, return_index=True)[1]).to(device)
            self.tiers.append(
                Tier(columns, torch.tensor(codes, device=device), leaders, leaders >= old)
            )
            self.free = self.free & ~columns

    def part(self, layout: Layout, rows: Sequence[int]) -> "Structure":
        """Return the structure of some `rows`, in order, under a `layout` of the whole sheet."""
        old = sum(row < self.old for row in rows)
        return Structure(layout.take(rows), self._factors, len(rows), old, self.total, self.root)

    def tied(self, designs: Tensor) -> Tensor:
        """Return (b, n, d) designs in which new runs have their leaders' held settings."""
        for tier in self.tiers:
            shared = designs[:, tier.leaders[tier.group]]
            designs = torch.where(tier.columns & self.is_new[:, None], shared, designs)
        return designs

    def products(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return X'WX, (..., m, m), and WX, for the (..., r, n, m) rows X of each response."""
        pulls = self.precision @ rows
        return rows.flatten(-3, -2).mT @ pulls.flatten(-3, -2), pulls

    def whitened(self, features: Tensor) -> Tensor:
        """Return (..., n, r, m) rows whose squares sum to M, from the features of the runs."""
        return (self.root @ features.flatten(-2)).view(features.shape)


def whitening(strata: Sequence[Stratum], runs: int) -> np.ndarray:
    """Return V^-1/2, for V = I + the sum of ratio Z Z'. Fixed blocks are projected out."""
    root = np.eye(runs)
    if fixed := [stratum.indicators() for stratum in strata if stratum.is_fixed]:
        vectors, values, _ = np.linalg.svd(np.hstack(fixed), full_matrices=False)
        root -= (vectors * (values > _RANK)) @ vectors.T
    if random := [s.indicators() * s.ratio**0.5 for s in strata if not s.is_fixed]:
        vectors, values, _ = np.linalg.svd(root @ np.hstack(random), full_matrices=False)
        root -= (vectors * (1 - (1 + values**2) ** -0.5)) @ vectors.T
    return root


def components(strata: Sequence[Stratum], runs: int) -> np.ndarray:
    """Number the sets of runs that a chain of shared blocks connects, in order of appearance."""
    first, before = np.arange(runs), None
    every = [stratum.codes for stratum in strata]
    while not np.array_equal(first, before):  # type: ignore[arg-type]
        before = first
        for codes in every:
            least = np.full(runs, runs)
            np.minimum.at(least, codes, first)
            first = least[codes]
    return np.unique(first, return_inverse=True)[1]
