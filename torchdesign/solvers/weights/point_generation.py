"""Column generation whose columns are points of the space, which can also be moved."""

from ...bounds.sensitivity import SensitivitySearch
from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from .column_generation import ColumnGeneration
from .first_order import thin, weigh_lattice
from .iterate import Iterate
from .pricing import Columns, Phase, among_scattered, by_climbing, in_list, on_lattice
from .schedule import Schedule
from .starts import completed, lattice_start, widened
from .support_update import moved
from .tuning import TUNING, Goal, suits_newton


class PointGeneration(ColumnGeneration):
    """Starts from a lattice, unless it is given a `start`."""

    def __init__(
        self,
        search: SensitivitySearch,
        goal: Goal,
        start: Particles | None,
        schedule: Schedule,
        listener: Listener = ignore,
        certifies: bool = True,
    ) -> None:
        first, self._search = start or lattice_start(search), search
        super().__init__(search, goal, completed(search, first), schedule, listener, certifies)
        self._is_fresh = start is None and (search.is_complete or self.best.design is first)
        self._phases: list[Phase] = (
            [in_list] if search.is_complete else [among_scattered, by_climbing]
        )
        if self._is_fresh and certifies and not (search.is_complete or search.is_sample):
            self._phases.insert(0, on_lattice)

    def run(self) -> None:
        lattice = self.best.design.points if self._is_fresh else None
        try:
            super().run()
        finally:
            if self.best.design.points is lattice:
                self.best.thin(self.target / 2)

    def first_support(self) -> Particles:
        """Return the start; a large lattice is first weighed by L-BFGS, and thinned."""
        search, schedule, design = self._search, self.schedule, self.best.design
        schedule.restart(1.0 if self._is_fresh else schedule.first_gap, self.target)
        schedule.check_below = TUNING.rough_gap * search.is_sample
        if not self._is_fresh or suits_newton(self.problem, len(design.points)):
            # Weights that are all but zero would take the barrier many steps to lift.
            return Particles(
                design.points,
                design.weights.lerp(Particles.equal(design.points).weights, schedule.barrier),
            )
        state = weigh_lattice(
            self.problem, self.best.dual, search.is_sample, self.target / 2, search.generator
        )
        if self._goal.may_spread and state.gap() <= self.target:
            # A new value of `points` tells `run` that the lattice has been dealt with.
            state = state._replace(
                design=Particles(state.design.points.clone(), state.design.weights)
            )
            self.best.restart(state.design, state)
            self.certify(self.price(state, may_move=False))
            if self.is_done():
                return self.best.design
        core = thin(self.problem, state, self.target / 2)
        self.best.restart(core, state)
        if state.gap() <= self.target and not clock.should_stop():
            self.certify(self.price(state, may_move=False))
        # A sample of a lattice shows too small a gap.
        gap = max(state.gap(), TUNING.rough_gap * search.is_sample)
        schedule.aim(gap, self.target, least_barrier=TUNING.poor_start)
        return core if self.is_done() or clock.should_stop() else widened(search, core, state)

    def price(self, state: Iterate, may_move: bool = True) -> Columns:
        """Maximise the sensitivity in the first phase that still has points to offer."""
        while True:
            guide = self._move(state) if may_move and self._climbs else state
            if (
                self._certifies
                and self._climbs
                and (guide is not state or self.schedule.has_tightened)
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
        self.schedule.forget()

    def _move(self, state: Iterate) -> Iterate:
        """Return the iterate after Newton's method has moved its points, if that is better."""
        final = self.target / 2
        reached = (
            moved(self.problem, state, self.schedule.accuracy, final)
            if self.schedule.may_move
            else None
        )
        if reached is None:
            return state
        self.schedule.has_moved = True
        self.best.offer(reached, is_polished=reached.gap() <= final)
        is_better = reached.level >= state.level and reached.gap() <= max(state.gap(), final)
        return reached if is_better else state

    def _distrust(self) -> None:
        self._enter(self._phases[-1:])

    def certify(self, columns: Columns) -> Columns:
        """Also refuse a model whose sensitivity has no maximum."""
        columns = super().certify(columns)
        is_stuck = self.schedule.cycles > 0 and columns.gap > TUNING.rough_gap
        is_suspicious = is_stuck or columns.peaks.values[0] > TUNING.suspicious
        if is_suspicious and self.problem.space.size is None:
            self._search.refuse_pole(columns.peaks.points[0])
        return columns
