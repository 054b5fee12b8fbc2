"""What a layout does to a sheet: it correlates the runs, and ties their settings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.correlation import Correlation
from ...designs.blocks import Layout, Stratum
from ...expressions.factors import Factors
from ...runtime.tensors import indices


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
    """The places of a sheet, of which the first `old` hold runs that were made already.

    The `layout` correlates them, and ties or gives some of their settings. M is divided by `total`.
    `choices` holds the (u, c) covariates of units from which the runs are chosen, if there are more
    than places. Tiers are in order, coarsest first. Tensors are made on the device of `like`.
    """

    def __init__(
        self,
        layout: Layout,
        factors: Factors,
        runs: int,
        like: Tensor,
        old: int = 0,
        total: int | None = None,
        choices: Tensor | None = None,
    ) -> None:
        self.layout, self.runs, self.old, self.total = layout, runs, old, total or runs
        self._factors, device = factors, like.device
        self.choices = None if choices is None else choices.to(like)
        self.correlation = Correlation(layout.strata, runs, self.total, like)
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

    def part(self, layout: Layout, rows: Sequence[int], has_choices: bool = True) -> "Structure":
        """Return the structure of some `rows`, in order, under a `layout` of the whole sheet."""
        old, like = sum(row < self.old for row in rows), self.correlation.indicators
        part, choices = layout.take(rows), self.choices if has_choices else None
        return Structure(part, self._factors, len(rows), like, old, self.total, choices)

    def tied(self, designs: Tensor) -> Tensor:
        """Return (b, n, d) designs in which new runs have their leaders' held settings."""
        for tier in self.tiers:
            shared = designs[:, tier.leaders[tier.group]]
            designs = torch.where(tier.columns & self.is_new[:, None], shared, designs)
        return designs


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
