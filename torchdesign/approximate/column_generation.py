"""Column generation: weigh the support, maximise the sensitivity, certify, update the support."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..certify.sensitivity import SensitivitySearch
from ..objectives.problem import Particles
from ..runtime import clock
from ..runtime.progress import Listener, ignore
from ..search.maximizer import Method
from ..search.peaks import Peaks, spread_out
from .first_order import thin, weigh_lattice
from .incumbent import Incumbent, search_starts
from .interior_point import MAX_PARTICLES, InteriorPoint
from .iterate import Iterate
from .schedule import Schedule
from .starts import completed, lattice_start, widened
from .support_reduction import essential, merge, without_repeats
from .tuning import TUNING, Goal, batch_size, capacity, is_movable


class Columns(NamedTuple):
    """High points of the sensitivity at the iterate `guide`, highest first."""

    guide: Iterate
    peaks: Peaks

    @property
    def gap(self) -> float:
        """The most that log information can rise, as far as these points show."""
        return self.guide.gap(self.peaks.values[0])


#: A place to look for new points. It returns `None` once the next place has more to offer.
Phase = Callable[[Iterate], Columns | None]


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
        self._search, self.problem, self._goal = search, search.problem, goal
        self._certifies, self._schedule = certifies, schedule
        # Where quick searches may miss much, a thorough one checks them before the gap is closed.
        self._check_below = TUNING.rough_gap * search.is_sample
        self._has_climbed = False
        first = start or lattice_start(search)
        self.best = Incumbent(search, completed(search, first), listener)
        self._phases: list[Phase] = [self._on_lattice, self._at_hand, self._anywhere]
        if search.is_complete:
            self._phases = [self._in_list]
        elif start is not None or self.best.design is not first or search.is_sample:
            del self._phases[0]
        self._starts_on_lattice = start is None and (
            search.is_complete or self.best.design is first
        )

    @property
    def target(self) -> float:
        """The gap to reach. The other half of the goal is left for tidying."""
        return self._goal.loss(self.problem) / 2

    def run(self) -> None:
        """Go on until the target is met, the solve stalls, or the clock stops it."""
        support, schedule = self._first_support(), self._schedule
        while not (self._is_done() or schedule.has_stalled or clock.should_stop()):
            state = InteriorPoint(self.problem).run(support, schedule.barrier, schedule.accuracy)
            if state.level == -math.inf:
                return
            self.best.offer(state)
            columns = self._price(state)
            if self._is_done():
                return
            needs_points = schedule.advance(
                state,
                columns.guide,
                columns.gap,
                self.best.level,
                self.target,
                not self._is_off_lattice,
            )
            support = self._exchange(state, columns) if needs_points else state.design

    @property
    def _is_off_lattice(self) -> bool:
        return len(self._phases) == 1 and self.problem.space.size is None

    def _is_done(self) -> bool:
        searched = self._certifies or len(self._phases) == 1
        return searched and self.best.is_within(self.target, self._certifies)

    def _first_support(self) -> Particles:
        """Return the start; a large lattice is first weighed by L-BFGS, and thinned."""
        problem, search, design = self.problem, self._search, self.best.design
        self._schedule.restart(
            1.0 if self._starts_on_lattice else self._schedule.first_gap, self.target
        )
        if not self._starts_on_lattice or len(design.points) <= TUNING.first_order_above:
            # Weights that are all but zero would take the barrier many steps to lift.
            share = self._schedule.barrier
            return design._replace(
                weights=(1 - share) * design.weights + share / len(design.weights)
            )
        state = weigh_lattice(
            problem, design.points, search.is_sample, self.target / 2, search.generator
        )
        core = thin(problem, state, self.target / 2)
        self.best.restart(core, state)
        if state.gap() <= self.target and not clock.should_stop():
            self._price(state)
        self._schedule.aim(state.gap(), self.target, least_barrier=TUNING.poor_start)
        return core if self._is_done() or clock.should_stop() else widened(search, core, state)

    def _price(self, state: Iterate) -> Columns:
        """Maximise the sensitivity in the first phase that still has points to offer."""
        while (columns := self._phases[0](state)) is None:
            del self._phases[0]
            self._start_afresh()
        if columns.peaks.values[0] > TUNING.suspicious and self.problem.space.size is None:
            for basis in self.problem.objective.bases:
                basis.refuse_pole(columns.peaks.points[0])
        self.best.promise(*columns)
        return columns

    def _start_afresh(self) -> None:
        """Gaps that a weaker search found were too low, and say nothing about progress."""
        self.best.doubt()
        self._schedule.forget()

    def _in_list(self, state: Iterate) -> Columns:
        """Score every point of a finite space."""
        maximum = self._search.maximum(state.expansion.gradient, state.design.points, 0.0)
        peaks, count = maximum.peaks, batch_size(self.problem)
        if self._certifies and self._would_do(state, maximum.ceiling):
            self.best.confirm(state, maximum)
        if len(self._search.lattice.points) > len(peaks.values):
            # The top of a long list is one cluster; cells bring in the other peaks.
            spread = peaks.take(spread_out(*peaks, count, self.problem.space))
            peaks = Peaks.ranked(*Peaks.joined(peaks.take(slice(count // 4)), spread))
        return Columns(state, peaks.take(slice(2 * count)))

    def _on_lattice(self, state: Iterate) -> Columns | None:
        """Keep to ends and middles, which hold many an optimum exactly."""
        search, gradient, count = self._search, state.expansion.gradient, batch_size(self.problem)
        peaks = search.lattice(gradient).highest(count)
        elsewhere = search.scattered(gradient).values.max()
        gap = max(state.gap(peaks.values[0]), state.gap())
        leeway = TUNING.leeway if gap <= TUNING.leeway * state.gap() else TUNING.lattice_leeway
        stays = gap > self.target and state.gap(elsewhere) <= leeway * gap
        return Columns(state, peaks) if stays else None

    def _at_hand(self, state: Iterate) -> Columns | None:
        """Draw on the scattered points, which cost no call of the model."""
        known = self._search.scattered(state.expansion.gradient)
        if state.gap(known.values.max()) <= max(TUNING.rough_gap, TUNING.leeway * state.gap()):
            return None
        spread = known.take(spread_out(*known, batch_size(self.problem), self.problem.space))
        return Columns(state, Peaks.ranked(*spread))

    def _anywhere(self, state: Iterate) -> Columns:
        """Move the support, and climb to the peaks; thoroughly, once the gap seems closed."""
        is_first, self._has_climbed = not self._has_climbed, True
        guide = state if is_first and self._seems_closed(state) else self._moved(state)
        gradient, starts = guide.expansion.gradient, search_starts(self.problem, guide.design)
        quick = None
        if not (self._certifies and is_first and self._seems_closed(guide)):
            accuracy = TUNING.search_share * max(self.target, guide.gap())
            maximum = self._search.maximum(gradient, starts, accuracy, thorough=False)
            quick = Columns(guide, maximum.peaks)
            if not (
                self._certifies
                and (quick.gap < self._check_below or self._would_do(guide, maximum.ceiling))
            ):
                return quick
        enough = math.exp(self.best.level + self.target - float(guide.expansion.ceiling))
        accuracy = TUNING.search_share * max(self.target, guide.gap())
        maximum = self._search.maximum(gradient, starts, accuracy, enough=enough)
        columns = Columns(guide, maximum.peaks)
        missed = columns.gap > TUNING.leeway * max(self.target, quick.gap if quick else 0)
        self._check_below = TUNING.rough_gap * columns.gap * (missed and columns.gap > TUNING.rough_gap**2)
        if maximum.method is Method.CUT_SHORT:
            self._start_afresh()
        else:
            self.best.confirm(guide, maximum)
        return columns

    def _would_do(self, state: Iterate, highest: float) -> bool:
        return float(state.expansion.ceiling) + math.log(highest) - self.best.level <= self.target

    def _seems_closed(self, state: Iterate) -> bool:
        if state.gap() > self.target:
            return False
        return self._would_do(
            state, float(self._search.at_hand(state.expansion.gradient).values.max())
        )

    def _moved(self, state: Iterate) -> Iterate:
        """Merge the support and let it move by Newton's method; return that if it is better."""
        problem, accuracy = self.problem, self._schedule.accuracy
        if problem.space.size is not None or not self._schedule.may_move:
            return state
        design = essential(problem, state.design, accuracy)
        if not is_movable(problem, design, accuracy):
            return state
        final = self.target / 2
        moved = InteriorPoint(problem, move=True).run(
            design, 3 * accuracy, final, TUNING.move_steps
        )
        self.best.offer(moved, is_polished=moved.gap() <= final)
        self._schedule.has_moved = True
        is_better = moved.level >= state.level and moved.gap() <= max(state.gap(), final)
        return moved if is_better else state

    def _exchange(self, state: Iterate, columns: Columns) -> Particles:
        """Drop the points that are far from useful, and add the highest new ones."""
        problem, (guide, peaks), share = self.problem, columns, self._schedule.barrier
        weights, count = state.design.weights, batch_size(problem)
        useful = weights * len(weights) > min(TUNING.light, self._schedule.accuracy**0.5)
        reach = TUNING.nearly_useful[not problem.objective.is_smooth] * share
        useful |= (state.sensitivity >= 1 - reach) | (self._schedule.cycles > 0)
        room = min(capacity(problem) + self._schedule.cycles * count, MAX_PARTICLES) - count
        order = weights.masked_fill(~useful, 0).argsort(descending=True)
        kept = state.design.keep(order[: min(int(useful.sum()), room)])
        radius = TUNING.twin_radius * math.sqrt(
            min(max(columns.gap, self.target), TUNING.rough_gap)
        )
        if self._is_off_lattice and not problem.objective.allows_singular:
            # The weights of a point and of its peak say how far it should move.
            kept = merge(problem, kept, radius)
        if guide is not state:
            kept = guide.design.blend(kept, share)
        new = peaks.points[peaks.values > guide.sensitivity @ guide.design.weights][
            : max(3 * count, len(weights) * 2)
        ]
        if len(new) > 1 and self._is_off_lattice:
            new = without_repeats(problem, new, radius)
        return kept.blend(Particles.equal(torch.cat([kept.points, new[:count]])), share)
