"""Column generation: weigh the support, maximise the sensitivity, certify, update the support."""

import math

from ...bounds.sensitivity import SensitivitySearch
from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from ...spaces.search.maximizer import Method
from .first_order import thin, weigh_lattice
from .incumbent import Incumbent
from .iterate import Iterate
from .pricing import Columns, Phase, among_scattered, by_climbing, in_list, on_lattice, search_from
from .schedule import Schedule
from .semidefinite import weigher
from .starts import completed, lattice_start, widened
from .support_update import exchanged, moved
from .tuning import TUNING, Goal, suits_newton


class ColumnGeneration:
    """Improves `best` for one fixed objective, until it is within the `goal`.

    Unless it `certifies`, a quick search is enough to say so.
    """

    def __init__(
        self,
        search: SensitivitySearch,
        goal: Goal,
        start: Particles | None,
        schedule: Schedule,
        listener: Listener = ignore,
        certifies: bool = True,
    ) -> None:
        self.problem, self._search, self._goal = search.problem, search, goal
        self._schedule, self._certifies = schedule, certifies
        first = start or lattice_start(search)
        self.best = Incumbent(search, completed(search, first), listener)
        self._is_fresh = start is None and (search.is_complete or self.best.design is first)
        self._phases: list[Phase] = (
            [in_list] if search.is_complete else [among_scattered, by_climbing]
        )
        if self._is_fresh and certifies and not (search.is_complete or search.is_sample):
            self._phases.insert(0, on_lattice)

    @property
    def target(self) -> float:
        """The gap to aim at. The other half of the goal is left for tidying."""
        return self._goal.loss(self.problem) / 2

    @property
    def allowance(self) -> float:
        """The gap that a certificate may show: a near miss is not worth another search."""
        return TUNING.near_miss * self.target

    def run(self) -> None:
        """Go on until the target is met, the solve stalls, or the clock stops it."""
        lattice = self.best.design.points if self._is_fresh else None
        support, schedule, method = self._first_support(), self._schedule, weigher(self.problem)
        try:
            while not (self._is_done() or schedule.has_stalled or clock.should_stop()):
                state = method.run(support, schedule.barrier, schedule.accuracy)
                if state.level == -math.inf:
                    return
                self.best.offer(state)
                columns = self._certify(self._price(state))
                support = support if self._is_done() else self._update(state, columns)
        finally:
            if self.best.design.points is lattice:
                self.best.thin(self.target / 2)

    def _is_done(self) -> bool:
        return self.best.is_within(
            self.allowance if self._certifies else self.target, self._certifies
        )

    def _first_support(self) -> Particles:
        """Return the start; a large lattice is first weighed by L-BFGS, and thinned."""
        search, schedule, design = self._search, self._schedule, self.best.design
        schedule.restart(1.0 if self._is_fresh else schedule.first_gap, self.target)
        schedule.check_below = TUNING.rough_gap * search.is_sample
        if not self._is_fresh or suits_newton(self.problem, len(design.points)):
            # Weights that are all but zero would take the barrier many steps to lift.
            return Particles(
                design.points,
                design.weights.lerp(Particles.equal(design.points).weights, schedule.barrier),
            )
        state = weigh_lattice(
            self.problem, design.points, search.is_sample, self.target / 2, search.generator
        )
        core = thin(self.problem, state, self.target / 2)
        self.best.restart(core, state)
        if state.gap() <= self.target and not clock.should_stop():
            self._certify(self._price(state, may_move=False))
        # A sample of a lattice shows too small a gap.
        gap = max(state.gap(), TUNING.rough_gap * search.is_sample)
        schedule.aim(gap, self.target, least_barrier=TUNING.poor_start)
        return core if self._is_done() or clock.should_stop() else widened(search, core, state)

    def _price(self, state: Iterate, may_move: bool = True) -> Columns:
        """Maximise the sensitivity in the first phase that still has points to offer."""
        while True:
            guide = self._move(state) if may_move and self._climbs else state
            if (
                self._certifies
                and self._climbs
                and (guide is not state or self._schedule.has_tightened)
            ):
                # Points that have come to rest are their own peaks, and those that were only
                # weighed again have been climbed from. Neither need a quick search.
                columns = Columns(
                    guide, self._search.scattered(guide.expansion.gradient).highest(1)
                )
                if columns.upper <= self.best.level + self.target:
                    return columns
            if (found := self._phases[0](self._search, guide, self.target)) is not None:
                return found
            self._enter(self._phases[1:])

    @property
    def _climbs(self) -> bool:
        return self._phases[0] is by_climbing and self.problem.space.size is None

    def _enter(self, phases: list[Phase]) -> None:
        """Gaps that a weaker search found were too low, and say nothing about progress."""
        self._phases = phases
        self.best.doubt()
        self._schedule.forget()

    def _move(self, state: Iterate) -> Iterate:
        """Return the iterate after Newton's method has moved its points, if that is better."""
        final = self.target / 2
        reached = (
            moved(self.problem, state, self._schedule.accuracy, final)
            if self._schedule.may_move
            else None
        )
        if reached is None:
            return state
        self._schedule.has_moved = True
        self.best.offer(reached, is_polished=reached.gap() <= final)
        is_better = reached.level >= state.level and reached.gap() <= max(state.gap(), final)
        return reached if is_better else state

    def _certify(self, columns: Columns) -> Columns:
        """Search thoroughly if the gap seems closed, or if the quick searches are due a check."""
        guide, level = columns.guide, self.best.level
        if self._certifies and (
            columns.upper <= level + self.target or columns.gap < self._schedule.check_below
        ):
            enough = math.exp(level + self.allowance - float(guide.expansion.ceiling))
            maximum = search_from(self._search, guide, self.target, thorough=True, enough=enough)
            quick, columns = columns, Columns(guide, maximum.peaks)
            self._schedule.plan_check(max(quick.gap, self.target), columns.gap)
            if maximum.method is Method.CUT_SHORT:
                self._enter(self._phases[-1:])
            else:
                self.best.confirm(guide, maximum)
        is_stuck = self._schedule.cycles > 0 and columns.gap > TUNING.rough_gap
        is_suspicious = is_stuck or columns.peaks.values[0] > TUNING.suspicious
        if is_suspicious and self.problem.space.size is None:
            for basis in self.problem.objective.bases:
                basis.refuse_pole(columns.peaks.points[0])
        self.best.promise(columns)
        return columns

    def _update(self, state: Iterate, columns: Columns) -> Particles:
        """Return the next support: the same, if only its weights need to be more accurate."""
        schedule, climbs = self._schedule, self._climbs
        schedule.note(columns.gap, self.best.level, self.target)
        is_patient = not (climbs and self.problem.objective.is_smooth)
        if columns.guide is state and schedule.tighten(state, columns.gap, self.target, is_patient):
            return state.design
        schedule.aim(columns.gap, self.target)
        radius = math.sqrt(min(max(columns.gap, self.target), TUNING.rough_gap)) * climbs
        support = exchanged(self.problem, state, columns, schedule, radius)
        if columns.guide is state and self.best.level > state.level + state.gap():
            # A move has found better points, whose H was of no use. New ones only creep there.
            return self.best.design.blend(support, schedule.barrier)
        return support
