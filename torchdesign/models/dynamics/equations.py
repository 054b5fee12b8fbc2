"""A system of differential equations as trees, and the ways in which solving it can fail."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...expressions.operations import Node


class Dosing(NamedTuple):
    """Doses into the state at position `state`."""

    state: int
    amount: Node
    at: Node
    duration: Node
    every: Node
    repeats: Node


class Opaque(NamedTuple):
    """Rates that have no trees: a `function` from the (k,) values of `arguments` to (n,) rates."""

    function: Callable[[Tensor], Tensor]
    arguments: tuple[str, ...]


class Equations(NamedTuple):
    """States start at `initial` at time 0. A setting gives the values of the `inputs`.

    The solution is differentiated in the `parameters`, and all of that in the `factors`. Both are
    among the inputs.
    """

    time: str
    states: tuple[str, ...]
    rates: list[Node] | Opaque
    initial: list[Node]
    doses: list[Dosing]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    factors: tuple[str, ...]
    #: For rates that were read from a function: at which of n places, given as (n,) values of the
    #: time, the states and the inputs, the two differ.
    differing: Callable[[dict[str, np.ndarray]], np.ndarray] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The layout of a solution, in which position 0 of an axis means no derivative."""
        return 1 + len(self.factors), 1 + len(self.parameters), len(self.states)


class IntegrationError(Exception):
    """The solution ends at `time`, at these `states`. The message says why."""

    def __init__(self, reason: str, time: float = 0.0, states: np.ndarray | None = None) -> None:
        super().__init__(reason)
        self.time, self.states = time, states
        #: The values of the inputs, once the solver has added them.
        self.setting = np.zeros(0)


class MisreadRatesError(IntegrationError):
    """Along a solution, the trees differ from the function that they were read from."""
