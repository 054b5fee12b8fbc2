"""Column generation: weigh the support, maximise the sensitivity, certify, update the support."""

import math

from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from ...spaces.search.maximizer import Method
from .incumbent import Incumbent
from .iterate import Iterate
from .pricing import Columns, Pricer, search_from
from .schedule import Schedule
from .semidefinite import weigher
from .support_update import exchanged
from .tuning import TUNING, Goal


class ColumnGeneration:
    """Improves `best` for one fixed objective, until it is within the `goal`.

    A subclass says how the weights start, and where new columns are sought. Unless it `certifies`,
    a quick search is enough to say that the goal is met.
    """

    def __init__(
        self,
        pricer: Pricer,
        goal: Goal,
        start: Particles,
        schedule: Schedule,
        listener: Listener = ignore,
        certifies: bool = True,
    ) -> None:
        self.problem, self.pricer, self._goal = pricer.problem, pricer, goal
        self.schedule, self._certifies = schedule, certifies
        self.best = Incumbent(pricer, start, listener)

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
        support, schedule, method = self.first_support(), self.schedule, weigher(self.problem)
        while not (self.is_done() or schedule.has_stalled or clock.should_stop()):
            state = method.run(support, schedule.barrier, schedule.accuracy)
            if state.level == -math.inf:
                return
            self.best.offer(state)
            columns = self.certify(self.price(state))
            support = support if self.is_done() else self._update(state, columns)

    def first_support(self) -> Particles:
        """Return the weights to start from, and prepare the schedule for them."""
        raise NotImplementedError

    def price(self, state: Iterate) -> Columns:
        """Return columns of high sensitivity, from a quick search."""
        raise NotImplementedError

    @property
    def _climbs(self) -> bool:
        """Whether new columns come from climbs, and so may be all but equal to old ones."""
        return False

    def _distrust(self) -> None:
        """Take note that a thorough search has stopped at a column far above the quick ones."""

    def is_done(self) -> bool:
        return self.best.is_within(
            self.allowance if self._certifies else self.target, self._certifies
        )

    def certify(self, columns: Columns) -> Columns:
        """Search thoroughly if the gap seems closed, or if the quick searches are due a check."""
        guide, level = columns.guide, self.best.level
        if self._certifies and (
            columns.upper <= level + self.target or columns.gap < self.schedule.check_below
        ):
            enough = math.exp(level + self.allowance - float(guide.expansion.ceiling))
            maximum = search_from(self.pricer, guide, self.target, thorough=True, enough=enough)
            quick, columns = columns, Columns(guide, maximum.peaks)
            self.schedule.plan_check(max(quick.gap, self.target), columns.gap)
            if maximum.method is Method.CUT_SHORT:
                self._distrust()
            else:
                self.best.confirm(guide, maximum)
        self.best.promise(columns)
        return columns

    def _update(self, state: Iterate, columns: Columns) -> Particles:
        """Return the next support: the same, if only its weights need to be more accurate."""
        schedule, climbs = self.schedule, self._climbs
        schedule.note(columns.gap, self.best.level, self.target)
        is_patient = not (climbs and self.problem.objective.is_smooth)
        if columns.guide is state and schedule.tighten(state, columns.gap, self.target, is_patient):
            return state.design
        schedule.aim(columns.gap, self.target)
        radius = math.sqrt(min(max(columns.gap, self.target), TUNING.rough_gap)) if climbs else 0.0
        support = exchanged(self.problem, state, columns, schedule, radius)
        if columns.guide is state and self.best.level > state.level + state.gap():
            # A move has found better points, whose H was of no use. New ones only creep there.
            return self.best.design.blend(support, schedule.barrier)
        return support
