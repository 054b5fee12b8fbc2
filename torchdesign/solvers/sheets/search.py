"""The one search for sheets: rounds of exchanges and flows in a population, and then a polish."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from ...runtime.tensors import indices
from ...spaces.search.maximizer import Method
from ...spaces.search.peaks import spread_out
from ..limits.feasibility import repaired
from ..problem.task import Task
from .compiled.annealing import Annealing
from .exchange import Exchange
from .held import settled
from .improver import Improver
from .information import Sheets
from .newton import finished
from .record import Record
from .rounding import rounded
from .sections import has_no_ties
from .starts import Starts
from .tuning import ANNEALING, TIE, TUNING

# A sheet this close to the bound, in log information, cannot be improved usefully.
_IDEAL = 1e-6
# A tidier design may be worse by this much, which no printed digit shows.
_TIDINESS = 2e-8
# Settings this near an end or a middle, in unit coordinates, are tried on it.
_RADII = (1e-2, 1e-3, 1e-5)


class SheetSearch:
    """Searches the sheets of a `task`. `guide` holds its best weights, if they are known.

    `record` always holds the best design so far that keeps all limits and rules. Annealing gets
    `effort` times its usual work.
    """

    def __init__(
        self,
        task: Task,
        guide: Solution | None,
        generator: np.random.Generator,
        listener: Listener = ignore,
        effort: float = 1.0,
    ) -> None:
        self._effort = effort
        self._guide, self._generator, self.record = guide, generator, Record(task, listener)
        self._goal = math.inf if guide is None else guide.certificate.upper - _IDEAL
        self._is_prepared = False

    def _prepare(self) -> None:
        """Choose the sites. That can take long, so it waits until it is needed."""
        if self._is_prepared:
            return
        task, guide = self.record.task, self._guide
        self._improver = Improver(task, guide, self._generator)
        self._places, self._settings = self._improver.places, self._improver.settings
        weights = None if guide is None else guide.design
        self._starts = Starts(task, weights, self._places, self._improver.sites, self._settings)
        #: The best sheets so far, one of each merit and best first. They may break demands.
        self._elite = self._places.random(1, self._settings)
        self._is_prepared = True

    def random_sheets(self, count: int) -> Sheets:
        """Return sheets that lie in the space."""
        self._prepare()
        return self._places.random(count, self._settings)

    @property
    def keeps_rules(self) -> bool:
        """Whether the best sheet met breaks no rule, whatever it does to the limits."""
        return self.record.best is not None or self._obeys(self._elite)

    def _obeys(self, sheet: Sheets) -> bool:
        new = sheet.points[:1, self._places.structure.old :]
        return not any(rule.breaches(new).any() for rule in self._improver.judge.demands.rules)

    def begin(self) -> None:
        """Find a first design as quickly as can be, so that the clock may stop all later work."""
        task = self.record.task
        if self._guide and task.request.runs and task.structure is None and task.has_free_runs:
            self.record.offer(rounded(task.problem, self._guide.design, task.request.runs))
        if self.record.level == -math.inf:
            self._start()

    def _start(self) -> None:
        self._prepare()
        improver = self._improver
        self._add(self._starts.rounded())
        if not self.keeps_rules:
            self._add(self._starts.packed())
        self._add(self._starts.within_limits(improver.slack))
        is_rough = self._guide is not None and self._guide.certificate.method is Method.CUT_SHORT
        if is_rough and improver.task.limits is not None:
            self._add(self._starts.drawn())
        if self.record.level == -math.inf:
            self._keep(improver.flow.pushed(self._elite))
        for _ in range(TUNING.patience):
            if self.record.level == -math.inf:
                sheets = Sheets.joined(self._elite.take(slice(1)), self.random_sheets(1))
                self._keep(improver.descended(sheets, sheets.points.shape[1]))

    def begin_at(self, design: Particles) -> None:
        """Take a design that keeps all rules as the first."""
        self._prepare()
        self._elite = self._places.sheet(design)
        self.record.offer(design)
        self._learn()

    def run(self) -> None:
        """Anneal a large sheet in the kernel, or exchange runs in torch; then polish."""
        if not self._is_prepared:
            if clock.should_stop():
                return
            self._start()
        end = clock.current().work + TUNING.work
        self._add(self._starts.algebraic())
        if self._is_over():
            return
        if not self._is_nearly_ideal():
            annealing = self._improver.annealing(self._elite, self._gap, self._effort)
            if annealing is None:
                self._scan_single_run()
                self._exchange_until(end)
            else:
                self._anneal(annealing)
        self.polish()

    def _is_nearly_ideal(self) -> bool:
        """Say whether a polish is all that the best sheet needs.

        That holds for very many rounded runs. Without a guide, the sheet's sensitivity shows it.
        """
        task = self._improver.task
        if self._guide is not None:
            is_many = self._places.units > ANNEALING.guided_runs * task.problem.size
            return is_many and self._gap < TUNING.gain
        if task.structure is not None or self.record.level == -math.inf:
            return False
        highest = self._improver.promise_for(self._elite)(self._settings.sites).max()
        return bool(highest < 1 + TUNING.gain)

    def _anneal(self, annealing: Annealing) -> None:
        for sheets in annealing.sheets():
            clock.insist(self._keep, sheets)
            if self._is_over() or self._is_nearly_ideal():
                return
        space = self._improver.task.problem.space
        if space.size is not None:
            return
        sheets = self._improver.judge.leaders(sheets, self._flowing)
        if has_no_ties(space):
            self._flown(sheets)
        else:
            # Among slanted faces the sites are too few, and a long flow from anywhere may win.
            sheets = Sheets.joined(sheets, self.random_sheets(self._flowing))
            self._flown(sheets, TUNING.long_flow_steps)

    def _scan_single_run(self) -> None:
        """Climb from the best points of all regions, if the sheet is one run or one shared setting.

        Sites are chosen by sensitivity, which says little of a run that stands alone.
        """
        task = self._improver.task
        if self._places.units > 1 or task.structure is not None or task.problem.space.size:
            return
        points = self._improver.sites.scattered()
        sheets = Sheets.equal(points[:, None])
        merits = self._improver.judge.merits(sheets)
        self._flown(sheets.take(spread_out(points, merits, self._flowing, task.problem.space)))

    def _exchange_until(self, end: float) -> None:
        """Improve a population until it agrees, idles or has spent its work."""
        idle = 0
        exchange = self._improver.exchange(self._elite, gap=self._gap)
        chains = self._first_chains(exchange)
        for count in itertools.count():
            before = self._elite.take(slice(1))
            chains, agree = self._round(exchange, chains, count)
            judge = self._improver.judge
            has_gained = judge.merits(self._elite)[0] > judge.merits(before)[0] + TUNING.gain
            idle = 0 if has_gained and not agree else idle + (TUNING.patience - 1 if agree else 1)
            is_spent = idle >= TUNING.patience or clock.current().work > end
            if is_spent or self._gap < TUNING.gain or self._is_over():
                break
            exchange = self._improver.exchange(self._elite, gap=self._gap)
            chains = self._next_chains(exchange, chains)

    @property
    def _gap(self) -> float:
        """How far the best design may be below the best weights."""
        return self._goal + _IDEAL - self.record.level

    def _is_over(self) -> bool:
        return self.record.level >= self._goal or clock.should_stop()

    def _size_of_round(self, exchange: Exchange) -> tuple[int, int]:
        """Return the number of chains, and their steps in one round."""
        share, structure = TUNING.work / TUNING.rounds, self._places.structure
        places = structure.runs - structure.old
        steps = max(min(TUNING.least_steps, TUNING.steps_per_place * places), places)
        affordable = int((share / steps - TUNING.step_work) / exchange.work)
        chains = max(1, min(TUNING.most_chains, exchange.most_chains, affordable))
        longest = int(TUNING.work / 2 / (TUNING.step_work + exchange.work))
        return chains, max(TUNING.least_steps // 4, min(steps, longest))

    def _first_chains(self, exchange: Exchange) -> Sheets:
        """Return the best starts, and random sheets unless they have too many runs to catch up."""
        count, steps = self._size_of_round(exchange)
        is_hopeless = steps < self._places.structure.runs - self._places.structure.old or (
            self._places.step is not None and self._improver.task.request.rules.max_points is None
        )
        given = count if is_hopeless else math.ceil(count * TUNING.culled)
        good = self._elite.take(
            indices(given, self._elite.points) % min(len(self._elite.points), 3)
        )
        return good if given == count else Sheets.joined(good, self.random_sheets(count - given))

    def _next_chains(self, exchange: Exchange, chains: Sheets) -> Sheets:
        """Let the worst chains give way to the best sheets so far."""
        count = min(self._size_of_round(exchange)[0], len(chains.points))
        order = self._improver.judge.merits(chains).argsort(descending=True, stable=True)
        best = self._elite.take(slice(math.ceil(count * TUNING.culled)))
        return Sheets.joined(best, chains.take(order[: count - len(best.points)]))

    def _round(self, exchange: Exchange, chains: Sheets, count: int) -> tuple[Sheets, bool]:
        """Return the chains after an exchange, and whether many of them reached the same best."""
        improver, judge = self._improver, self._improver.judge
        # Rounds with and without the slack take turns.
        judge.slack.copy_(improver.slack * (1 - count % 2))
        trials = improver.kicked(chains) if count else chains
        trials = improver.exchanged(exchange, trials, self._size_of_round(exchange)[1], self._goal)
        merits, chains = judge.merits(trials), judge.better(trials, chains)
        agree = int((merits > merits.max() - 10 * TIE).sum()) > TUNING.most_chains / 2
        leaders = judge.leaders(trials, self._flowing)
        judge.slack.zero_()
        self._keep(trials)
        if improver.task.problem.space.size is None and not self._is_over():
            shaken = improver.shaken(chains.take(slice(self._flowing)))
            flown = self._flown(Sheets.joined(leaders, shaken))
            # The leaders come from one grid, so only the shaken sheets are independent witnesses.
            merits = judge.merits(Sheets.joined(self._elite.take(slice(1)), flown))
            is_best = merits[1 + len(leaders.points) :] > merits[0] - TUNING.gain
            agree |= int(is_best.sum()) > TUNING.flowing / 2
        if improver.task.request.runs is None:
            self._reweigh(leaders.take(slice(1)))
        return chains, agree

    @property
    def _flowing(self) -> int:
        """The number of sheets whose flow one round can afford."""
        affordable = TUNING.work / TUNING.rounds / TUNING.flow_steps / self._improver.flow.work
        return max(1, min(TUNING.flowing, int(affordable)))

    def _flown(self, sheets: Sheets, steps: int = TUNING.flow_steps) -> Sheets:
        """Let sheets flow off the grid, and keep them."""
        sheets = self._improver.flowed(sheets, steps, TUNING.flow_smoothings)
        self._keep(sheets)
        return sheets

    def polish(self) -> None:
        """Alternate descents from the best sheet with moves off the grid."""
        end = clock.current().work + TUNING.work
        while not self._is_over() and clock.current().work < end:
            before, task, sheet = self.record.level, self.record.task, self._elite.take(slice(1))
            self._keep(self._improver.descended(sheet, 4 * sheet.points.shape[1], complete=True))
            self._settle()
            # A flow against limits creeps, and each repeat of it gains a little more.
            enough = TUNING.gain if self._improver.flow.moves else _IDEAL
            if self.record.level <= before + enough and self.record.task is task:
                break
        if self._improver.task.structure is not None and not clock.should_stop():
            self._tidy()

    def _settle(self) -> None:
        """Finish the positions of the best sheets: by Newton's method, if they are free to move."""
        improver, task = self._improver, self._improver.task
        rules, is_smooth = task.request.rules, task.problem.objective.is_smooth
        sheets = self._elite.take(slice(1 if is_smooth else TUNING.finishing))
        if task.request.runs is None:
            self._reweigh(self._elite.take(slice(TUNING.finishing)))
        elif not improver.flow.moves or self._is_over():
            return
        elif task.structure is None and rules.steps is None and rules.metric is None:
            for row in range(len(sheets.points)):
                for design in self._finished(sheets.take(slice(row, row + 1)), reweigh=False):
                    sheet = improver.flow.pushed(self._places.sheet(design))
                    if self._offer_tidier(sheet):
                        break
        else:
            sheets = improver.flow(sheets, 4 * TUNING.flow_steps, TUNING.last_smoothings)
            self._keep(sheets)

    def _finished(self, sheet: Sheets, reweigh: bool) -> Iterable[Particles]:
        task, problem = self.record.task, self.record.task.problem
        if task.limits is not None and self._guide is not None:
            problem = task.limits.stiffened(self._guide.problem, problem)
        design = self._places.design(sheet)
        if clock.should_stop() or problem.score(design) == -math.inf:
            return ()
        move = problem.space.size is None and task.request.rules.steps is None
        return finished(problem, design, move, reweigh and len(design.points) > 1)

    def _reweigh(self, sheets: Sheets) -> None:
        """Offer designs with real weights on the points of some sheets."""
        limits = self.record.task.limits
        for row in range(len(sheets.points)):
            for design in self._finished(sheets.take(slice(row, row + 1)), reweigh=True):
                if limits is not None:
                    design = (
                        repaired(design, limits.loads, limits.floors, design.points[:0]) or design
                    )
                if self.record.offer(design, -_TIDINESS):
                    break
        self._learn()

    def _tidy(self) -> None:
        """Put settings that are all but at an end or a middle exactly there."""
        if self.record.best is None or not self._improver.flow.moves:
            return
        for radius in _RADII:
            sheet = self._places.sheet(self.record.best.design)
            near = self._settings.at_marks(sheet.points, radius)
            near, is_good = settled(
                self._settings.sections, self._places.structure, near, sheet.points
            )
            if is_good.all() and self._offer_tidier(sheet._replace(points=near)):
                return

    def _offer_tidier(self, sheet: Sheets) -> bool:
        is_taken = self._obeys(sheet) and self.record.offer(self._places.design(sheet), -_TIDINESS)
        self._learn()
        self._elite = self._improver.judge.leaders(
            Sheets.joined(sheet, self._elite), TUNING.flowing
        )
        return is_taken

    def _add(self, designs: Iterable[Particles]) -> None:
        """Keep designs of the new runs as starts."""
        sheets = [self._places.laid_out(design, self._settings) for design in designs]
        if any(len(sheet.points) for sheet in sheets):
            self._keep(Sheets.joined(*sheets))

    def _keep(self, sheets: Sheets) -> None:
        """Let sheets join the elite, and offer the best of them to the record.

        A sheet can owe its lead to worst cases that are not listed yet, so this goes on until none
        does.
        """
        waiting = sheets
        for _ in range(TUNING.flowing):
            merits, order = self._improver.judge.merits(waiting).sort(descending=True, stable=True)
            # Of equally good sheets, the record takes the least aliased.
            ties = int((merits[: TUNING.shortlist] >= merits[0] - TIE).sum())
            is_taken = False
            for sheet in map(waiting.take, order[:ties, None]):
                is_taken |= self._obeys(sheet) and self.record.offer(self._places.design(sheet))
            waiting, has_learnt = waiting.take(order[ties:]), self._learn()
            # The quick merit flatters a singular sheet, whose target may not be estimable.
            is_flattered = not is_taken and self._improver.task.problem.objective.allows_singular
            if len(waiting.points) == 0 or not (has_learnt or is_flattered) or clock.should_stop():
                break
        self._elite = self._improver.judge.leaders(
            Sheets.joined(self._elite, sheets), TUNING.flowing
        )

    def _learn(self) -> bool:
        """Take over the worst cases that the record has met, and say whether there were any."""
        if self.record.task is self._improver.task:
            return False
        self._improver.adopt(self.record.task)
        return True
