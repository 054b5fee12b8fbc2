"""The certificate of a sheet whose runs are not free: they have a layout, or may not repeat.

No sheet beats the best weights on whole sheets. Those come from column generation, and their
columns from the parts of the sheet, each of which is searched alone.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...bounds.certificate import Certificate
from ...bounds.proof.listed import Caps
from ...criteria.objectives.problem import Particles, Problem
from ...designs.blocks import Layout, Stratum, plural
from ...errors import listing
from ...runtime import clock
from ...runtime.tensors import distinct, identity
from ...spaces.search.maximizer import Method
from ..limits.weights import without_lift
from ..problem.rules import Rules
from ..problem.structure import Structure
from ..problem.task import MAX_DISTINCT_RUNS, Task
from ..weights.column_generation import ColumnGeneration
from ..weights.iterate import Iterate
from ..weights.pricing import Columns, search_from
from ..weights.schedule import Schedule
from ..weights.tuning import Goal
from .crowding import apart_rule
from .settings import Settings
from .shapes import Selected, Shape, listed_offer, shapes_of
from .tuning import TUNING
from .whole_sheets import SheetPricer, WholeSheets

# The share of the time that leaves enough for the last thorough search.
_TIME = 0.6


class Relaxation(NamedTuple):
    """A set of designs that holds every sheet: weights on columns of these `shapes`."""

    problem: Problem
    shapes: list[Shape]
    yardstick: str
    caps: Caps | None = None


class _SheetGeneration(ColumnGeneration):
    """Bounds a sheet whose log information is `level`, for so much `work`."""

    def __init__(
        self, pricer: SheetPricer, whole: WholeSheets, level: float, tolerance: float, work: float
    ) -> None:
        super().__init__(pricer, Goal(tolerance), whole.first_columns(), Schedule())
        self._level, self._end, self._is_steadied = level, clock.current().work + work, False
        # The H of the sheet itself is all that an ideal sheet needs.
        matrix = whole.own_matrix()
        if level == -math.inf:
            matrix = matrix + identity(whole.size, matrix)
        expansion, first = whole.objective.expand(matrix, 1e-7), self.best.dual
        sensitivity = whole.sensitivity(first.features, expansion.gradient)
        self._own = self._priced(
            Iterate(first.design, first.features, matrix, expansion, sensitivity)
        )
        self.best.level = max(self.best.level, level)
        self.best.promise(self._own)

    @property
    def target(self) -> float:
        loss = min(self.best.promised - self._level, 1.0)
        return max(super().target, TUNING.share_of_loss * loss)

    def is_done(self) -> bool:
        return super().is_done() or clock.current().work > self._end

    def first_support(self) -> Particles:
        self.schedule.restart(1.0, self.target)
        return self.best.design.blend(Particles.equal(self.certify(self._own).peaks.points), 0.5)

    def _priced(self, guide: Iterate) -> Columns:
        return Columns(guide, search_from(self.pricer, guide, 0.0, thorough=False).peaks)

    def price(self, state: Iterate) -> Columns:
        """Price under the mean of this H and the best so far, which keeps H from swinging."""
        guide, new, old = state, state.expansion, self.best.dual.expansion
        if self._is_steadied:
            other = old.gradient * (old.ceiling - new.ceiling).exp()
            guide = state.with_support(self.problem, (new.gradient + other) / 2, new.ceiling)
        columns = self._priced(guide)
        # Once a mean finds no column that the weights would take, their own H must have its turn.
        # Under limits, the ceiling of a mean would not be known.
        news = self.problem.sensitivity_at(columns.peaks.points[:1], new.gradient)[0]
        is_useful = state.gap(news) > 2 * self.schedule.accuracy
        self._is_steadied = is_useful and not self.problem.objective.limits
        return columns


def sheet_certificates(
    task: Task,
    design: Particles,
    limited: Problem | None,
    tolerance: float,
    generator: np.random.Generator,
) -> Iterator[tuple[Certificate, float]]:
    """Yield certificates for a sheet, each with how far it may lie above its best weights.

    `limited` is the problem in which the weights under any limits were found.
    """
    if task.structure is None and _caps(task) is None:
        return
    settings = Settings(task.problem, Rules(task.problem.space), generator, design.points[:0])
    relaxations = clock.insist(lambda: list(_relaxations(task, design, limited, settings)))
    level, work = task.scoring.score(design), TUNING.bound_work / len(relaxations)
    for done, relaxation in enumerate(relaxations):
        if done == 0 or not clock.should_stop():
            with clock.within(1 / (len(relaxations) - done)):
                found = _certified(relaxation, settings, level, tolerance, work)
            yield found


def _certified(
    relaxation: Relaxation, settings: Settings, level: float, tolerance: float, work: float
) -> tuple[Certificate, float]:
    whole = WholeSheets(relaxation.problem, relaxation.shapes)
    pricer = SheetPricer(whole, relaxation.problem, settings)
    solver = clock.insist(_SheetGeneration, pricer, whole, level, tolerance, work)
    with clock.interruptible(), clock.within(_TIME):
        solver.run()
    certificate = clock.insist(solver.best.certificate, solver.allowance)
    problem = copy.copy(relaxation.problem)
    problem.yardstick = relaxation.yardstick
    if problem.objective.limits:
        certificate = without_lift(certificate)
        problem.yardstick += ", within the limits"
    certificate = replace(certificate, problem=problem, is_for_points=False, caps=relaxation.caps)
    is_known = certificate.method is not Method.CUT_SHORT and solver.best.level > -math.inf
    return certificate, certificate.upper - solver.best.level if is_known else 0.0


def _relaxations(
    task: Task, design: Particles, limited: Problem | None, settings: Settings
) -> Iterator[Relaxation]:
    def within_limits(problem: Problem) -> Problem:
        if task.limits is None or limited is None:
            return problem
        return task.limits.stiffened(limited, problem)

    if (structure := task.structure) is not None:
        problem = within_limits(task.scoring)
        for layout in _nestings(structure):
            shapes = shapes_of(problem, structure, layout, design.points, settings)
            yield Relaxation(problem, shapes, _yardstick(structure, layout))
    if (caps := _caps(task)) is not None:
        problem, own = within_limits(task.problem), task.new_runs(design).as_runs(caps.runs)
        single = Structure(Layout(), problem.space.factors, 1, own, total=caps.runs)
        offer = listed_offer(problem, caps.points)
        shape = Selected(single, own[:, None], offer, caps.room, True, settings)
        words = "the best weights of at most one run each"
        if structure is not None:
            words += ", as if the runs were independent"
        yield Relaxation(problem, [shape], words, caps)


def _caps(task: Task) -> Caps | None:
    """Return the room at each point of a finite space, if runs may not repeat."""
    listed, runs = task.problem.space.listed_points(), task.request.runs
    if task.request.rules.allow_repeats or listed is None or runs is None:
        return None
    if runs > MAX_DISTINCT_RUNS:
        return None
    points = distinct(task.problem.here(listed))[0]
    room = apart_rule(task).room(points)
    return Caps(points, room, runs) if room.sum() >= runs else None


def _nestings(structure: Structure) -> list[Layout]:
    """Return the layout if it is nested, and else the nested layouts that ignore some strata.

    Ignoring a stratum can only add information, and frees the factors that it holds. Only a layout
    without blocks keeps each of a choice of units from being used twice.
    """
    layout = structure.layout
    strata = [stratum for stratum in layout.strata if stratum.ratio or stratum.hold]
    chains: dict[tuple[Stratum, ...], None] = {}
    for seed in strata:
        chain = [seed]
        for other in strata:
            if all(other.lies_within(link) or link.lies_within(other) for link in chain):
                chain.append(other)
        chains[tuple(stratum for stratum in strata if stratum in chain)] = None
    if not chains or structure.choices is not None:
        chains[()] = None
    return [replace(layout, strata=chain) for chain in chains]


def _yardstick(structure: Structure, nested: Layout) -> str:
    whole, named = structure.layout, [stratum for stratum in nested.strata if stratum.name]
    outermost = min(named, key=lambda stratum: stratum.count, default=None)
    words = "the best weights" + (f" on whole {plural(outermost.name)}" if outermost else "")
    if whole.covariates:
        words += " with these covariates" if outermost else " on the settings of each unit"
    ignored = [s for s in whole.strata if s.name and s not in nested.strata and (s.ratio or s.hold)]
    if ignored:
        words += f", as if there were no {listing(plural(s.name) for s in ignored)}"
    return words
