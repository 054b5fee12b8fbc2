"""A schedule for the temperature."""

from typing import Any

import torch

from ..errors import InputError
from ..runtime.tensors import as_count


class Annealing:
    """Lowers each group's `temperature` in a straight line, to 0 after `steps` calls of `step`.

    `optimizer` is a `WGF`, `CWSA` or `WFR`.

    >>> x = torch.nn.Parameter(td.Ball(2).sample(30))
    >>> optimizer = td.optim.WGF([x], td.Ball(2), temperature=1.0)
    >>> td.optim.Annealing(optimizer, 4).step()
    >>> optimizer.param_groups[0]["temperature"]
    0.75
    """

    def __init__(self, optimizer: torch.optim.Optimizer, steps: int) -> None:
        if not all("temperature" in group for group in getattr(optimizer, "param_groups", [{}])):
            raise InputError("Annealing needs an optimizer with a temperature: WGF, CWSA or WFR")
        self.optimizer, self._steps, self._done = optimizer, as_count(steps, "steps"), 0
        self._first = [float(group["temperature"]) for group in optimizer.param_groups]

    def step(self) -> None:
        """Set the temperatures for the optimizer's next step."""
        self._done += 1
        self._apply()

    def _apply(self) -> None:
        for group, first in zip(self.optimizer.param_groups, self._first, strict=False):
            group["temperature"] = first * max(1 - self._done / self._steps, 0.0)

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs."""
        return {"steps": self._steps, "done": self._done, "first": list(self._first)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""
        self._steps, self._done = state_dict["steps"], state_dict["done"]
        self._first = list(state_dict["first"])
        self._apply()
