"""The best design and the best dual so far, which outlive the deadline and Ctrl-C."""

import math

import torch

from ...bounds.certificate import Certificate
from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.progress import Listener
from ...spaces.search.maximizer import Maximum, Method
from .caratheodory import reduce
from .first_order import thin
from .iterate import Iterate, iterate_at
from .pricing import Columns, Pricer, heaviest
from .tuning import TUNING


class Incumbent:
    """Starts from a `design` that can estimate the model, and tells `listener` of better ones."""

    def __init__(self, search: Pricer, design: Particles, listener: Listener) -> None:
        self._search, self._problem, self._listener = search, search.problem, listener
        # The iterate whose H promises the lowest bound, that bound, and where its peak was seen.
        self._dual = iterate_at(self._problem, design, TUNING.first_accuracy)
        self.promised, self._peak = math.inf, design.points[:0]
        self._certificate: Certificate | None = None
        self.design, self.level = design, self._level_of(self._dual)
        #: Whether Newton's method has finished the positions of `design`.
        self.is_polished = False

    @property
    def dual(self) -> Iterate:
        """The iterate whose H promises the lowest bound."""
        return self._dual

    def _level_of(self, state: Iterate) -> float:
        # The expansion of a criterion with singular optima is flattered by its ridge.
        singular = self._problem.objective.allows_singular
        return self._problem.score(state.design) if singular else state.level

    def offer(self, state: Iterate, is_polished: bool = False) -> None:
        """Keep the design of `state` if it is the best."""
        level = self._level_of(state)
        if level > self.level:
            self.design, self.level, self.is_polished = state.design, level, is_polished
            self._listener(self._problem.value(level))

    def restart(self, design: Particles, dual: Iterate) -> None:
        """Replace a start that is too large to keep by its core, and its H."""
        level = self._level_of(dual) if design is dual.design else self._problem.score(design)
        self.design, self.level, self._dual = design, level, dual
        self._listener(self._problem.value(self.level))

    def thin(self, accuracy: float) -> None:
        """Replace a best design that is still a large lattice, whole, by its core."""
        problem = self._problem
        if len(self.design.points) <= TUNING.first_order_above:
            return
        self.design = reduce(problem, self.design)
        if clock.should_stop():
            self.design = thin(problem, iterate_at(problem, self.design, accuracy), accuracy)
        self.level = problem.score(self.design)

    def promise(self, columns: Columns) -> None:
        """Keep the H behind `columns` if it gives the lowest bound, as far as they show."""
        if columns.upper <= self.promised or columns.guide is self._dual:
            self._dual, self.promised = columns.guide, columns.upper
            self._peak = columns.peaks.points[:1]

    def doubt(self) -> None:
        """Forget the bounds that a weaker search promised."""
        self.promised = math.inf

    def confirm(self, state: Iterate, maximum: Maximum) -> None:
        """Keep the certificate of a thorough search, unless a finished one is lower."""
        new, old = (
            Certificate.of(self._problem, state.matrix, state.expansion, maximum),
            self._certificate,
        )
        if old is None or (new.method is not Method.CUT_SHORT and new.upper < old.upper):
            self._certificate = new

    def is_within(self, target: float, certified: bool = True) -> bool:
        """Say whether the gap is within `target`: by a certificate, or else by a quick search."""
        if not certified:
            return self.promised - self.level <= target
        return self._certificate is not None and self._certificate.upper - self.level <= target

    def certificate(self, target: float) -> Certificate:
        """Return the best certificate, searching thoroughly now if a better one is promised."""
        if self._certificate is None or (
            not self.is_within(target) and self.promised < self._certificate.upper
        ):
            dual, starts = self._dual, heaviest(self._problem, self.design)
            gap = self.promised - self.level if self.promised < math.inf else 0.0
            accuracy = TUNING.search_share * max(target, TUNING.search_share * min(gap, 1))
            starts = torch.cat([starts, self._peak])
            self.confirm(dual, self._search.maximum(dual.expansion.gradient, starts, accuracy))
        assert self._certificate is not None
        return self._certificate
