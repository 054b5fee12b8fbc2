"""The mean of an objective over a prior."""

import copy
from typing import Protocol

from torch import Tensor

from ...errors import InputError
from ...models.base import Model
from ...spaces.quadrature import Rule
from .correlation import Weighing
from .protocol import Objective
from .regression import ObjectiveMaker, Regression
from .scenarios import Mean

# Draws times parameters squared: above this, the blocks of M and their temporaries outgrow 4 GB.
MAX_ENTRIES = 2**19
# The nodes of a finer rule, if each needs a search for its own worst case.
_MAX_SEARCHED = 32


class Prior(Protocol):
    """A law of some parameters, as a sequence of ever finer rules of integration."""

    def nodes(self, model: Model, level: int) -> Rule:
        """Return whole (k, m) parameter vectors with their weights. The first level is 0."""

    def has_level(self, level: int, check: bool) -> bool:
        """Say whether there is such a rule. One beyond the finest serves as a `check`."""

    def with_ends(self) -> "Prior":
        """Return the law whose rules all have nodes at its very ends, too light to count."""


class PriorMean(Mean):
    """The mean over the rule of one `level`. With `points`, it is only good for designs on them."""

    def __init__(
        self,
        inner: ObjectiveMaker,
        prior: Prior,
        regression: Regression,
        level: int = 0,
        points: Tensor | None = None,
    ) -> None:
        self._source, self._level = (inner, prior, regression), level
        self._is_light = points is not None
        values, weights = prior.nodes(regression.model, level)
        if values.numel() * values.shape[1] > MAX_ENTRIES:
            raise InputError(
                f"{len(values)} draws of {values.shape[1]} parameters are too many: use at most "
                f"{MAX_ENTRIES // values.shape[1] ** 2}"
            )
        basis = (
            regression.basis(values) if points is None else regression.scoring_basis(values, points)
        )
        super().__init__(inner(basis), weights.to(regression.anchors))
        self.has_unlisted_cases = self.inner.has_unlisted_cases

    @property
    def has_searched_cases(self) -> bool:
        return self.inner.has_searched_cases

    def sharpened(self, points: Tensor, weights: Weighing, thorough: bool = True) -> Objective:
        if (inner := self.inner.sharpened(points, weights, thorough)) is self.inner:
            return self
        twin = copy.copy(self)
        twin.inner, twin._source = inner, (inner.on, *self._source[1:])
        return twin

    def finer(self, points: Tensor | None = None, check: bool = False) -> Objective | None:
        prior, basis = self._source[1], self.bases[0]
        if not prior.has_level(self._level + 1, check):
            return None
        nodes = len(prior.nodes(basis.model, self._level + 1).nodes)
        if nodes * basis.size**2 > MAX_ENTRIES:
            return None
        if self.has_unlisted_cases and nodes > _MAX_SEARCHED and not check:
            return None
        return PriorMean(*self._source, self._level + 1, points)

    def in_full(self) -> Objective:
        return PriorMean(*self._source, self._level) if self._is_light else self

    def guarded(self) -> Objective:
        inner, prior, regression = self._source
        ended = prior.with_ends()
        return self if ended is prior else PriorMean(inner, ended, regression)
