"""The limits that users state."""

from collections.abc import Sequence
from typing import Any

from ...criteria.names import as_criterion
from ...errors import InputError
from ...runtime.tensors import as_number


class Linear:
    """Base of the limits on a sum over the runs."""

    #: What is added to the quantity of each run.
    overhead = 0.0
    #: Whether the user stated it. The others follow from a layout, and are not reported.
    is_stated = True

    def __init__(
        self,
        quantity: Any,
        *,
        at_least: Any = None,
        at_most: Any = None,
        exactly: Any = None,
        by: str | Sequence[str] | None = None,
    ) -> None:
        if (exactly is None) == (at_least is None and at_most is None):
            raise InputError(
                f"{type(self).__name__} needs at_least, at_most or both, or else exactly"
            )
        self.quantity, self.by = quantity, (by,) if isinstance(by, str) else tuple(by or ())
        self.at_least, self.at_most, self.exactly = at_least, at_most, exactly

    def __repr__(self) -> str:
        return f"{type(self).__name__}({describe(self.quantity)}, ...)"


class Average(Linear):
    """Limits the mean of a `quantity` over the runs: text, or a function of the factors.

    A condition counts as 1 or 0, so its mean is a share. Bounds for each level of a factor, or for
    each row of a table, are given as for `Total`.

    The mean must be `at_least` or `at_most` so much, or `exactly`; with `by`, at each level.

    >>> limit = td.Average("x == 0", at_least=0.5)
    >>> space = td.Levels({"x": [-1, 0, 1]})
    >>> td.optimal_design("x", space, subject_to=limit).design.weights.numpy().round(3)
    array([0.25, 0.5 , 0.25])
    """


class Total(Linear):
    """Limits the sum of a `quantity` over the runs: text, or a function of the factors.

    With `by`, the limit holds for each level of those factors. A bound may then be a mapping by
    level, or a list in their order. It may also be a table of factors with one column of bounds.
    If `quantity` is 1, or just the name of a factor that has such bounds, runs are counted.

    The sum must be `at_least` or `at_most` so much, or `exactly`.

    >>> sites = td.Levels({"site": ["north", "south"]})
    >>> quota = td.Total("site", at_most={"north": 3})
    >>> td.optimal_design("site", sites, runs=10, subject_to=quota).design.counts.tolist()
    [3, 7]
    """


class Efficiency:
    """Keeps the efficiency under another `criterion` `at_least` so high, for any other `model`.

    It is measured against that criterion's best weights without limits.

    >>> floor = td.Efficiency("D", 0.9, model="x + x^2")
    >>> result = td.optimal_design("x", td.Box({"x": (-1, 1)}), subject_to=floor)
    >>> len(result.design.points)
    3
    """

    def __init__(self, criterion: Any, at_least: float, *, model: Any = None) -> None:
        self.criterion, self.model = as_criterion(criterion), model
        self.at_least = as_number(at_least, "at_least")
        if not 0 < self.at_least < 1:
            raise InputError(
                f"an efficiency lies between 0 and 1, as in 0.9; it cannot be {at_least}"
            )

    def __repr__(self) -> str:
        model = f" for {describe(self.model)}" * (self.model is not None)
        if getattr(self.criterion, "standardized", False):
            # Its value is itself an efficiency, of which this is only a share.
            return f"share of the best {self.criterion.name} value{model}"
        return f"{self.criterion.name}-efficiency{model}"


class Budget:
    """As `runs`, takes as many runs as `total` pays for. `cost` is that of one, as for `Total`.

    >>> space = td.Levels({"x": [0, 1]})
    >>> td.optimal_design("x", space, runs=td.Budget("1 + 3*x", 40)).design.counts.tolist()
    [20, 5]
    """

    def __init__(self, cost: Any, total: float) -> None:
        self.cost, self.total = cost, as_number(total, "the budget's total")
        if self.total <= 0:
            raise InputError(f"a budget must be positive, not {total}")

    def __repr__(self) -> str:
        return f"Budget({describe(self.cost)}, {self.total:g})"


class Spending(Total):
    """A budget as a limit. Blocks add an `overhead` to each run, and take `fixed` from it all."""

    def __init__(self, budget: Budget, overhead: float = 0.0, fixed: float = 0.0) -> None:
        if fixed >= budget.total:
            raise InputError(f"the blocks cost {fixed:g}, which leaves nothing of {budget!r}")
        super().__init__(budget.cost, at_most=budget.total - fixed)
        self.overhead = overhead


class RunCount(Total):
    """Says that `runs` of the places are taken."""

    is_stated = False

    def __init__(self, runs: int) -> None:
        super().__init__(1, exactly=runs)


class GroupShare(Average):
    """Says that a `share` of the runs meet the condition of being in one group."""

    is_stated = False

    def __init__(self, condition: Any, share: float) -> None:
        super().__init__(condition, exactly=share)


def describe(quantity: Any) -> str:
    """Return a short name for text, a number, a function or a model."""
    if isinstance(quantity, str | int | float):
        return str(quantity)
    name = getattr(quantity, "text", None) or getattr(quantity, "__name__", type(quantity).__name__)
    return "function" if name == "<lambda>" else str(name)


def as_limits(given: Any) -> list[Linear | Efficiency]:
    """Return `subject_to` as a list."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for limit in listed:
        if not isinstance(limit, Linear | Efficiency):
            hint = ". A Budget is given as runs=" * isinstance(limit, Budget)
            hint += ". A rule for each run belongs in space.where" * isinstance(limit, str)
            raise InputError(f"subject_to takes Average, Total and Efficiency, not {limit!r}{hint}")
    return listed
