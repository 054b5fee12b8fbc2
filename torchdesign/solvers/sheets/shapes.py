"""The independent parts of a sheet, and the best settings that each can have.

A part is an outermost block, or a run if there are no blocks. Each adds its own matrix to M.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...designs.blocks import Layout
from ...runtime import clock
from ...runtime.tensors import distinct, indices
from ..problem.structure import Structure, components
from .crowding import InSupply
from .exchange import exchange_of
from .flow import Flow
from .held import redrawn, settled
from .held_moves import improve_held
from .information import Sheets
from .judge import FORBIDDING, Demands, Judge
from .scores import Sensitivity
from .settings import Settings
from .tuning import TUNING


class Shape(Protocol):
    """Parts of one `structure`. A column holds v of them, and each stands for some `counts`."""

    structure: Structure
    counts: Tensor
    #: The (c, n, d) parts of the sheet that is to be bounded.
    own: Tensor
    #: Whether `best` tries everything, and whether it chooses the v parts together.
    is_exact: bool
    is_selection: bool

    def first(self, count: int) -> Tensor:
        """Return (count, v, n, d) parts: the sheet's own, and then random ones."""

    def best(self, gradient: Tensor, known: Tensor, thorough: bool) -> Tensor:
        """Return (j, v, n, d) parts of high trace(H M), the best first."""


class Searched:
    """Parts whose best settings the exchange finds. Those given the same ones are one variant."""

    is_exact = is_selection = False

    def __init__(
        self, problem: Problem, structure: Structure, own: Tensor, settings: Settings
    ) -> None:
        self._problem, self.structure, self._settings, self.own = problem, structure, settings, own
        is_given, self._demands = ~structure.is_new[:, None], Demands()
        if structure.choices is None:
            is_given = is_given | structure.pinned
        else:
            rule = InSupply(problem.unit, own[0, :0], structure.pinned, structure.choices)
            self._demands = Demands(rules=[rule])
        variant = distinct((own * is_given).flatten(1))[1]
        self._variants = [own[variant == index] for index in range(int(variant.max()) + 1)]
        self.counts = variant.bincount().to(own)

    def first(self, count: int) -> Tensor:
        own = torch.stack([each[indices(count, each) % len(each)] for each in self._variants], 1)
        repeats = min(max(map(len, self._variants)), count // 2)
        given, chosen = own.flatten(0, 1), torch.ones_like(own[..., 0], dtype=torch.bool)
        # A sheet made elsewhere may break what the layout asks for.
        parts, is_good = settled(self._settings.sections, self.structure, given, given)
        chosen[:repeats] = ~is_good.view(count, -1, 1)[:repeats]
        return self._redrawn(parts, chosen.flatten(0, 1)).view(own.shape)

    def _redrawn(self, parts: Tensor, chosen: Tensor) -> Tensor:
        """A part that has no feasible settings stays as it is, which only loosens the bound."""
        drawn, is_good = redrawn(self._settings, self.structure, parts, chosen)
        return drawn.where(is_good[:, None, None], parts)

    def best(self, gradient: Tensor, known: Tensor, thorough: bool) -> Tensor:
        return self.ranked(gradient, known, thorough)[0]

    def ranked(self, gradient: Tensor, known: Tensor, thorough: bool) -> tuple[Tensor, Tensor]:
        """Return (j, v, n, d) parts, best first, and (j, v) values that order them all.

        The search starts from random parts and from the best of the `known` ones.
        """
        structure, variants = self.structure, len(self.counts)
        # Tolerances are for values near 1.
        score = Sensitivity(self._problem, gradient * (structure.total / structure.runs))
        judge, starts = Judge(score, structure, self._demands), TUNING.most_chains
        wanted = max(TUNING.finishing, (3 * starts if thorough else starts) // variants)
        known, values = self._sorted(judge, known)
        if structure.old < structure.runs and not clock.should_stop():
            parts = known[indices(wanted, known) % len(known)].flatten(0, 1)
            kept = min(len(known), max(1, wanted // 3)) * variants
            chosen = (indices(len(parts), parts) >= kept)[:, None].expand(parts.shape[:2])
            found = self._climbed(judge, self._redrawn(parts, chosen), self._settings, thorough)
            known, values = self._sorted(
                judge, torch.cat([found.view(-1, *known.shape[1:]), known])
            )
        if structure.old < structure.runs and thorough and not clock.should_stop():
            leaders = known[: max(1, TUNING.finishing // variants)]
            settings = self._settings.finer(complete=True)
            found = self._climbed(judge, leaders.flatten(0, 1), settings, False, is_last=True)
            known, values = self._sorted(judge, torch.cat([found.view_as(leaders), known]))
        return known[:wanted], values[:wanted]

    def _sheets(self, parts: Tensor) -> Sheets:
        return Sheets(parts, torch.full_like(parts[..., 0], 1 / self.structure.total))

    def _sorted(self, judge: Judge, parts: Tensor) -> tuple[Tensor, Tensor]:
        """Sort the parts of each variant, with the repeats of a value last."""
        clock.spend(TUNING.step_work + 20 * parts[..., 0].numel() * self._problem.cost)
        values = judge.merits(self._sheets(parts.flatten(0, 1))).view(parts.shape[:2])
        values, order = values.sort(dim=0, descending=True, stable=True)
        is_repeat = values.diff(dim=0, prepend=values[:1] + 1).abs() < 1e-12
        late = is_repeat.long().argsort(dim=0, stable=True)
        return parts.take_along_dim(order.gather(0, late)[..., None, None], 0), values.gather(
            0, late
        )

    def _climbed(
        self, judge: Judge, parts: Tensor, settings: Settings, thorough: bool, is_last: bool = False
    ) -> Tensor:
        structure, exchange = self.structure, exchange_of(judge, settings)
        steps = 4 + structure.runs * min(int((~structure.pinned).sum()), 4)
        flow, found = Flow(judge, settings.sections), []
        flowing = (2 * TUNING.flow_steps, [1e-5]) if is_last else (TUNING.flow_steps // 4, [0.1])
        for sheets in map(self._sheets, parts.split(exchange.most_chains)):
            if thorough and structure.runs > 1:
                sheets = exchange.improve(sheets, steps)
            sheets = exchange.descend(sheets, steps)
            for _ in range((2 if thorough else 1) if structure.tiers else 0):
                sheets = exchange.descend(improve_held(judge, settings, sheets, FORBIDDING), steps)
            found.append(flow(sheets, *flowing).points)
        return torch.cat(found)


#: From H, and whether to be thorough, to (c, d) candidates and their (c,) values.
Offer = Callable[[Tensor, bool], tuple[Tensor, Tensor]]


class Selected:
    """Single runs that are the best of an `offer`, each of which has `room` for so many."""

    is_selection = True

    def __init__(
        self,
        structure: Structure,
        own: Tensor,
        offer: Offer,
        room: Tensor,
        is_exact: bool,
        settings: Settings,
    ) -> None:
        self.structure, self.own, self.is_exact = structure, own, is_exact
        self.counts, self._offer, self._random = (
            torch.ones_like(own[:, 0, 0]),
            offer,
            settings.random,
        )
        self._rows = indices(len(room), room).repeat_interleave(room.clamp_max(len(own)).long())

    def first(self, count: int) -> Tensor:
        return self.own.expand(count, -1, -1, -1)

    def best(self, gradient: Tensor, known: Tensor, thorough: bool) -> Tensor:
        """Return the best selection, and others that differ from it in the close calls."""
        points, values = self._offer(gradient, thorough)
        count = len(self.own)
        values, order = values[self._rows].topk(min(3 * count, len(self._rows)))
        spread = (values[count // 2] - values[-1]) * torch.linspace(
            0, 1, TUNING.flowing, device=values.device
        ).to(values).square()
        noisy = values + spread[:, None] * self._random(len(spread), len(values))
        return points[self._rows[order[noisy.topk(count).indices.sort(1).values]]][:, :, None]


def listed_offer(problem: Problem, points: Tensor) -> Offer:
    """Return the offer of some points as they are."""

    def offer(gradient: Tensor, thorough: bool) -> tuple[Tensor, Tensor]:
        clock.spend(TUNING.step_work + len(points) * problem.cost * (5 + problem.size / 10))
        return points, problem.sensitivity_at(points, gradient)

    return offer


def _among_choices(
    problem: Problem, structure: Structure, own: Tensor, settings: Settings
) -> Shape:
    """Return the choice of units, each at its own best settings."""
    assert structure.choices is not None
    choices, kinds = distinct(structure.choices)
    every = own[:1].repeat(len(choices), 1, 1)
    every[:, 0, structure.pinned] = choices
    single = structure.part(structure.layout, [0], has_choices=False)
    searched = Searched(problem, single, every, settings)
    known = searched.first(2)

    def offer(gradient: Tensor, thorough: bool) -> tuple[Tensor, Tensor]:
        nonlocal known
        known, values = searched.ranked(gradient, known, thorough)
        return known[0, :, 0], values[0]

    return Selected(single, own, offer, kinds.bincount(), False, settings)


def shapes_of(
    problem: Problem, structure: Structure, layout: Layout, points: Tensor, settings: Settings
) -> list[Shape]:
    """Split the (n, d) runs of a sheet into the parts of a nested `layout`."""
    part, codes = components(layout.strata, structure.runs), [s.codes for s in layout.strata]
    alike: dict[tuple[int, ...], list[list[int]]] = {}
    for index in range(part.max() + 1):
        rows = np.flatnonzero(part == index)
        sizes = [np.bincount(code)[code[rows]] for code in codes]
        keys = [key for size, code in zip(sizes, codes, strict=True) for key in (code[rows], size)]
        rows = rows[np.lexsort([rows, *keys, rows >= structure.old])]
        pattern = [int(c) for stratum in layout.take(rows.tolist()).strata for c in stratum.codes]
        alike.setdefault((int((rows < structure.old).sum()), *pattern), []).append(rows.tolist())
    shapes = list[Shape]()
    for each in alike.values():
        own = structure.part(layout, each[0])
        is_choice = own.choices is not None and own.runs == 1 and own.old == 0
        shapes.append(
            (_among_choices if is_choice else Searched)(problem, own, points[each, :], settings)
        )
    return shapes
