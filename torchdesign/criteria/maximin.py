"""The worst case of a criterion over a box of parameters."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

from ..errors import InputError
from ..runtime.tensors import as_flag
from ..spaces.box import Box
from ..tables.labelled import as_ranges
from .composite import Composite, inner_criterion
from .objectives.protocol import Objective
from .objectives.regression import Regression
from .objectives.worst_case import Adversary, WorstCase


class Maximin(Composite):
    """Optimise a criterion's worst value over `ranges`, a mapping of parameter to (low, high).

    With `standardized`, optimise the worst efficiency against each parameter value's own optimum,
    which keeps the values that are hard for every design from deciding the answer.

    `criterion` is any plain one.

    >>> curve = td.Nonlinear("top*x/(half + x)", {"top": 1, "half": 2})
    >>> doses = td.Box({"x": (0, 10)})
    >>> result = td.optimal_design(curve, doses, td.Maximin("D", {"half": (1, 3)}))
    >>> [round(case["half"], 3) for case in result.worst_parameters]
    [3.0]
    """

    def __init__(
        self, criterion: Any, ranges: Mapping[str, Sequence[float]], standardized: bool = False
    ) -> None:
        ranges, standardized = as_ranges(ranges), as_flag(standardized, "standardized")
        if not isinstance(ranges, Mapping) or any(
            isinstance(pair, Sized) and len(pair) != 2 for pair in ranges.values()
        ):
            raise InputError("ranges must map each uncertain parameter to (low, high)")
        self.criterion, self.standardized = inner_criterion(criterion, "Maximin"), standardized
        self._box = Box(ranges)
        self.name = f"{'standardized ' * standardized}maximin {self.criterion.name}"
        self.meaning = "worst efficiency" if standardized else f"worst {self.criterion.meaning}"
        self.maximized = standardized or self.criterion.maximized

    def bind_objective(self, regression: Regression) -> Objective:
        inner = self.criterion.make_objective
        return WorstCase(Adversary(inner, regression, self._box, self.standardized))

    def __repr__(self) -> str:
        return f"Maximin({self.criterion!r}, ..., standardized={self.standardized})"
