"""The independent units of a layout, and the best settings that each can have.

A unit is an outermost block, or a run if there are no blocks. Each adds its own matrix to M.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Problem
from ...designs.blocks import Layout, Stratum
from ...designs.information import moment_root
from ...runtime import clock
from ...runtime.tensors import distinct, in_chunks, indices
from .exchange import STEP_COST, Exchange
from .flow import flow
from .held import redrawn, settled
from .held_exchange import improve_held
from .problem import matrices
from .scores import Sensitivity
from .settings import Settings
from .structure import Structure, components

# Searches for the best unit of one shape: in a quick pass, and in a thorough one. Each variant
# gets at least the third number, and in the second so many try every site.
_QUICK, _THOROUGH, _LEAST, _COMPLETE = 32, 96, 3, 4
# Gradient steps in each kind of pass, and the gain at which they stop.
_QUICK_FLOW, _THOROUGH_FLOW = (8, 1e-7), (60, 1e-11)


def nestings(layout: Layout) -> list[Layout]:
    """Return the layout if it is nested, and else the nested layouts that ignore some strata.

    Ignoring a stratum can only add information, and frees the factors that it holds.
    """
    strata = [stratum for stratum in layout.strata if stratum.ratio or stratum.hold]
    chains: dict[tuple[Stratum, ...], None] = {}
    for seed in strata:
        chain = [seed]
        for other in strata:
            if all(other.lies_within(link) or link.lies_within(other) for link in chain):
                chain.append(other)
        chains[tuple(stratum for stratum in strata if stratum in chain)] = None
    return [replace(layout, strata=chain) for chain in chains or [()]]


class Shape:
    """Units with one `structure`. Those that have the same given settings are one variant.

    `given` is (v, n, d), `counts` is (v,), and `own` holds a sheet's (c, n, d) units of each.
    """

    def __init__(
        self, problem: Problem, structure: Structure, units: Tensor, settings: Settings
    ) -> None:
        self._problem, self.structure, self._settings = problem, structure, settings
        is_given = structure.pinned | ~structure.is_new[:, None]
        variant = distinct((units * is_given).flatten(1))[1]
        self.own = [units[variant == index] for index in range(int(variant.max()) + 1)]
        self.given = torch.stack([own[0] for own in self.own])
        self.counts = variant.bincount().to(units)
        self._exchange = Exchange(problem, structure, settings)

    def feasible(self, targets: Tensor) -> Tensor:
        """Return (p, v, n, d) units near `targets`, or random ones where there are none."""
        given = self.given.expand_as(targets).flatten(0, 1)
        units, good = settled(self._settings.sections, self.structure, targets.flatten(0, 1), given)
        if not good.all():
            everything = torch.ones_like(given[~good, :, 0], dtype=torch.bool)
            drawn, is_found = redrawn(self._settings, self.structure, given[~good], everything)
            # A unit that has no feasible settings stays as it is, which only loosens the bound.
            units[~good] = torch.where(is_found[:, None, None], drawn, given[~good])
        return units.view(targets.shape)

    def best(self, gradient: Tensor, known: Tensor, thorough: bool) -> tuple[Tensor, Tensor]:
        """Return (j, v, n, d) units of high trace(H M), best first, and those (j, v) traces.

        The search starts from random units and from the best of the `known` ones.
        """
        structure, variants = self.structure, len(self.given)
        # Tolerances are for values near 1.
        share = structure.runs / structure.total
        gradient, wanted = (
            gradient / share,
            max(_LEAST, (_THOROUGH if thorough else _QUICK) // variants),
        )
        known, values = self._ranked(gradient, known)
        if structure.old < structure.runs and not clock.should_stop():
            starts = known[indices(wanted, known) % len(known)].flatten(0, 1)
            kept = min(len(known), max(1, wanted // 3)) * variants
            chosen = (indices(len(starts), starts) >= kept)[:, None].expand(starts.shape[:2])
            drawn, good = redrawn(self._settings, structure, starts, chosen)
            starts = torch.where(good[:, None, None], drawn, starts)
            found = self._climbed(gradient, starts, self._exchange, thorough)
            known, values = self._ranked(
                gradient, torch.cat([found.view(-1, *known.shape[1:]), known])
            )
            if thorough:
                exchange = Exchange(self._problem, structure, self._settings.finer(complete=True))
                leaders = known[: max(1, _COMPLETE // variants)]
                found = self._climbed(
                    gradient, leaders.flatten(0, 1), exchange, False, _THOROUGH_FLOW
                )
                known, values = self._ranked(gradient, torch.cat([found.view_as(leaders), known]))
        return known[:wanted], values[:wanted] * share

    def _traces(self, gradient: Tensor, units: Tensor) -> Tensor:
        clock.spend(STEP_COST / 4 + 20 * units[..., 0].numel() * self._problem.cost)
        return Sensitivity(gradient).levels(matrices(self._problem, self.structure, units))

    def _ranked(self, gradient: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """Sort each variant's units, with the repeats of a value last."""
        width = self._problem.width * max(self._problem.size, 4 * self.structure.runs)
        values = in_chunks(lambda part: self._traces(gradient, part), units.flatten(0, 1), width)
        values, order = values.view(units.shape[:2]).sort(dim=0, descending=True, stable=True)
        is_repeat = values.diff(dim=0, prepend=values[:1] + 1).abs() < 1e-12
        late = is_repeat.long().argsort(dim=0, stable=True)
        return units.take_along_dim(order.gather(0, late)[..., None, None], 0), values.gather(
            0, late
        )

    def _climbed(
        self,
        gradient: Tensor,
        starts: Tensor,
        exchange: Exchange,
        thorough: bool,
        flowing: tuple[int, float] | None = None,
    ) -> Tensor:
        structure, score, found = self.structure, Sensitivity(gradient), []
        steps = 4 + structure.runs * min(int(structure.free.sum()), 4)
        count, gain = flowing or _QUICK_FLOW
        for units in starts.split(exchange.most_designs):
            units = exchange.improve(score, units, steps, tabu=thorough and structure.runs > 1)[0]
            for _ in range(bool(structure.tiers) * (1 + thorough)):
                units = improve_held(self._problem, structure, self._settings, score, units)
                units = exchange.improve(score, units, steps, tabu=False)[0]
            traces = lambda units: self._traces(gradient, units)  # noqa: E731
            found.append(
                flow(
                    traces,
                    units,
                    self._settings.sections,
                    structure,
                    gain,
                    count * (1 + thorough),
                )[0]
            )
        return torch.cat(found)


def shapes_of(
    problem: Problem, structure: Structure, layout: Layout, points: Tensor, settings: Settings
) -> list[Shape]:
    """Split the (n, d) runs of a sheet into the units of a nested `layout`."""
    unit, codes = components(layout.strata, structure.runs), [s.codes for s in layout.strata]
    alike: dict[tuple[int, ...], list[list[int]]] = {}
    for index in range(unit.max() + 1):
        rows = np.flatnonzero(unit == index)
        sizes = [np.bincount(code)[code[rows]] for code in codes]
        keys = [key for size, code in zip(sizes, codes, strict=True) for key in (code[rows], size)]
        rows = rows[np.lexsort([rows, *keys, rows >= structure.old])]
        pattern = [int(c) for stratum in layout.take(rows.tolist()).strata for c in stratum.codes]
        alike.setdefault((int((rows < structure.old).sum()), *pattern), []).append(rows.tolist())
    return [
        Shape(problem, structure.part(layout, each[0]), points[each, :], settings)
        for each in alike.values()
    ]


class UnitProblem(Problem):
    """A point is one unit of every variant of each of the `shapes`, with all runs in a row.

    Its vectors count each unit as often as the layout has it. So weights on such points are
    weights on whole units, in which each variant keeps its share.
    """

    def __init__(self, problem: Problem, shapes: list[Shape], yardstick: str) -> None:
        super().__init__(problem.regression, problem.objective)
        self.shapes, self.yardstick = shapes, yardstick

    def split(self, points: Tensor) -> Iterator[tuple[Shape, Tensor]]:
        """Yield each shape with its (p, v, n, d) units."""
        parts = points.split([shape.given.numel() for shape in self.shapes], 1)
        for shape, part in zip(self.shapes, parts, strict=True):
            yield shape, part.unflatten(1, shape.given.shape)

    def features(self, points: Tensor) -> Tensor:
        runs = points.shape[1] // self.space.dim
        return in_chunks(self._features, points, 4 * runs * self.width, dim=1)

    def _features(self, points: Tensor) -> Tensor:
        parts = []
        for shape, units in self.split(points):
            rows = self.objective.features(units.flatten(0, 2)).unflatten(1, units.shape[:3])
            rows = shape.structure.whitened(rows) * shape.counts.sqrt()[:, None, None, None]
            parts.append(rows.flatten(2, 4))
        rows = torch.cat(parts, 2)
        if rows.shape[2] <= self.size:
            return rows
        return moment_root(rows[..., None, :], torch.ones_like(rows[0, 0, :, 0]))
