"""Doses: what is added to a state of a differential equation, and when."""

import math
import warnings
from dataclasses import KW_ONLY, dataclass

from ..errors import DesignWarning, ModelError
from ..runtime.tensors import as_count, as_number


@dataclass(frozen=True)
class Dose:
    """An `amount` added to `state` at the time `at`: at once, or evenly over `duration`.

    It is given `count` times, `every` so long; `count=math.inf` goes on to the last sample. Each
    number may be an expression in factors and parameters, as in `Dose("gut", "F*dose", at="lag")`.
    A sample at the very time of a bolus is taken just after it.

    >>> hours, tablets = td.Box({"t": (0, 48)}), td.Dose("c", 100, every=12, count=3)
    >>> td.ODE({"c": "-k*c"}, {"c": 0}, {"k": 0.1}, hours, doses=tablets).parameter_names
    ('k',)
    """

    state: str
    amount: float | str
    _: KW_ONLY
    at: float | str = 0
    duration: float | str = 0
    every: float | str | None = None
    count: float | str = 1

    def __post_init__(self) -> None:
        if not isinstance(self.state, str):
            raise ModelError(
                f"a dose names its state first, as in Dose('gut', 100), not {self.state!r}"
            )
        for name in ("amount", "at", "duration", "every"):
            value = getattr(self, name)
            if not isinstance(value, str) and (value is not None or name != "every"):
                number = as_number(value, f"{name}, in a dose,")
                if (number < 0 and name != "amount") or (number == 0 and name == "every"):
                    least = "positive" if name == "every" else "0 or more"
                    raise ModelError(f"{name}, in a dose, must be {least}, not {value}")
        if not isinstance(self.count, str) and self.count != math.inf:
            as_count(self.count, "count, in a dose,", 0)
        if self.every is None and self.count not in (0, 1):
            raise ModelError("a repeated dose needs every=, the time from one to the next")
        if self.every is not None and self.count == 1:
            warnings.warn(
                f"the dose into {self.state} is given once, so every= has no effect. Give count=, "
                "or count=math.inf for doses until the last sample",
                DesignWarning,
                stacklevel=3,
            )
