"""The interval interpreter: trees and their gradients, on many boxes at once."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import UntraceableError
from ..algebra import negative, subtract
from ..derivatives import derivatives
from ..operations import Call, Node
from .arithmetic import SMOOTH, Interval, outward, point, whole_power
from .switches import FLOORS, LOGIC, SWITCHES, outcomes

_ALIASES = {"ln": "log", "expit": "sigmoid", "pow": "Pow", "mod": "Mod"}
# Beyond this many steps, one pass over a few boxes takes seconds.
_MAX_STEPS = 60_000


class Assumed(NamedTuple):
    """For each of n boxes, a few `switches` (-1 for none), each in a `scenario` at a `value`."""

    switch: np.ndarray
    scenario: np.ndarray
    value: np.ndarray


class Switch(NamedTuple):
    """The places of a switch, of its guard, and of that guard's gradient."""

    place: int
    guard: int
    slopes: list[int | None]
    is_floor: bool
    #: Whether the trees may jump there, and not just bend.
    jumps: bool


class Run(NamedTuple):
    """The interval at each place; and for each switch, its unassumed outcomes and its tie."""

    memory: list[Interval]
    outcomes: dict[int, tuple[Interval, np.ndarray | float]]


class IntervalProgram:
    """Encloses `trees` in the `variables`. Other names are `constants`, (k,) over scenarios."""

    def __init__(
        self,
        trees: Sequence[Node],
        variables: Sequence[str],
        constants: Mapping[str, np.ndarray],
        differentiate: bool = True,
    ) -> None:
        self._constants = constants
        self._initial: list[Interval | None] = [None] * len(variables)
        self._steps: list[tuple[int, str, tuple[int, ...], int]] = []
        self._guards: dict[int, Node] = {}
        self._known: dict[Node, int] = {name: place for place, name in enumerate(variables)}
        self._is_blurred, self._jumping = False, set[int]()
        try:
            with np.errstate(all="ignore"):
                #: The place of each tree, and of its slope in each variable unless that is zero.
                self.values = [self._place(tree) for tree in trees]
                self._value_steps, jumps, self._is_blurred = (
                    len(self._steps),
                    set(self._jumping),
                    True,
                )
                self.slopes = self._gradients(trees, variables if differentiate else ())
                guards = self._gradients(
                    [*self._guards.values()], variables if differentiate else ()
                )
        except RecursionError:
            raise UntraceableError("is nested too deeply") from None
        steps = {place: (operation, arguments) for place, operation, arguments, _ in self._steps}
        self.switches = [
            Switch(place, steps[place][1][0], slopes, steps[place][0] in FLOORS, place in jumps)
            for place, slopes in zip(self._guards, guards, strict=False)
        ]
        self._known, self._guards = {}, {}

    def __len__(self) -> int:
        return len(self._steps)

    def _gradients(self, trees: Sequence[Node], variables: Sequence[str]) -> list[list[int | None]]:
        try:
            columns = [derivatives(trees, name) for name in variables]
        except KeyError as error:
            raise UntraceableError(f"needs a derivative of {error}") from None
        rows = [[column[i] for column in columns] for i in range(len(trees))]
        return [[None if slope == 0.0 else self._place(slope) for slope in row] for row in rows]

    def _place(self, node: Node, jumps: bool = True) -> int:
        if node not in self._known:
            self._known[node] = self._new(node)
        if jumps and isinstance(node, Call) and node.operation in SWITCHES:
            self._jumping.add(self._known[node])
        return self._known[node]

    def _new(self, node: Node) -> int:
        if isinstance(node, str):
            return self._keep(point(self._constants[node][:, None]))
        if not isinstance(node, Call):
            # The constants of a derivative were folded with ordinary rounding.
            is_rounded = self._is_blurred and node % 1 != 0
            return self._keep(outward(point(node), 1e-15) if is_rounded else point(node))
        if (simpler := _fused(node) or self._rewritten(node)) is not None:
            return self._place(simpler)
        operation, exponent = _ALIASES.get(node.operation, node.operation), 0
        a, b = node.arguments[0], node.arguments[-1]
        if operation == "Pow" and isinstance(b, float) and b % 1 == 0 and 0 < abs(b) < 1e6:
            operation, exponent = "Whole", int(b)
        elif operation == "Mult" and a == b:
            operation, exponent = "Whole", 2
        is_kink = operation in ("Larger", "Absolute")
        arguments = tuple(
            self._place(argument, jumps=not (is_kink and position == 0))
            for position, argument in enumerate((a,) if exponent else node.arguments)
        )
        fixed = [self._initial[index] for index in arguments]
        if all(value is not None for value in fixed):
            return self._keep(_apply(operation, exponent, fixed))  # type: ignore[arg-type]
        if len(self._steps) == _MAX_STEPS:
            raise UntraceableError("is too large")
        place = self._keep(None)
        self._steps.append((place, operation, arguments, exponent))
        if operation in SWITCHES:
            self._guards[place] = a
        return place

    def _rewritten(self, node: Call) -> Node | None:
        """Return an operation in terms of switches and inverses, which others can then share."""
        a, b = node.arguments[0], node.arguments[-1]
        match _ALIASES.get(node.operation, node.operation):
            case "Gate" | "UAdd":
                return b
            case "Div":
                # Slopes divide by the same few numbers again and again.
                return Call("Mult", (a, Call("Inverse", (b,))))
            case "abs":
                return Call("Absolute", (Call("Sign", (a,)), a))
            case "max":
                return Call("Larger", (Call("Sign", (subtract(a, b),)), a, b))
            case "min":
                return Call(
                    "USub",
                    (Call("Larger", (Call("Sign", (subtract(b, a),)), negative(a), negative(b))),),
                )
            case "Quotient":
                return Call("Floor", (Call("Div", (a, b)),))
            case "Remainder":
                return Call("Sub", (a, Call("Mult", (b, Call("Quotient", (a, b))))))
            case "Mod":
                return Call("Sub", (a, Call("Mult", (b, Call("floor", (Call("Div", (a, b)),))))))
            case "Gt" | "Lt" | "GtE" | "LtE" | "Eq" | "NotEq" as test:
                order, names = Call("Order", (subtract(a, b), a, b)), ["Above", "Below"]
                if (mirror := Call("Order", (subtract(b, a), b, a))) in self._known:
                    order, names = mirror, names[::-1]
                above, below = (Call(name, (order,)) for name in names)
                strict = {"Gt": above, "Lt": below, "NotEq": Call("Or", (above, below))}
                opposite = {"GtE": "Lt", "LtE": "Gt", "Eq": "NotEq"}
                return strict.get(test) or Call("Not", (strict[opposite[test]],))
        return None

    def _keep(self, value: Interval | None) -> int:
        self._initial.append(value)
        return len(self._initial) - 1

    def __call__(
        self, boxes: Interval, assumed: Assumed | None = None, slopes: bool = False
    ) -> Run:
        """Enclose the trees, and if asked their slopes, on (2, d, n) `boxes`."""
        memory: list = list(self._initial)
        memory[: boxes.shape[1]] = np.moveaxis(boxes, 1, 0)[:, :, None]
        found, numbers = {}, {} if assumed is None else set(np.unique(assumed.switch).tolist())
        wanted = {self.switches[number].place: number for number in numbers if number >= 0}
        for place, operation, arguments, exponent in self._steps[
            : None if slopes or wanted else self._value_steps
        ]:
            values = [memory[index] for index in arguments]
            if operation not in SWITCHES:
                memory[place] = _apply(operation, exponent, values)
                continue
            found[place] = outcomes(operation, *values)
            memory[place] = found[place][0]
            if place in wanted and assumed is not None:
                rows, slots = np.nonzero(assumed.switch == wanted[place])
                memory[place] = memory[place].copy()
                memory[place][:, assumed.scenario[rows, slots], rows] = assumed.value[rows, slots]
        return Run(memory, found)


def _fused(node: Call) -> Call | None:
    """Return one operation for two that, enclosed apart, would lose every digit beside a zero."""
    match node:
        case Call("Sub", (1.0, Call("exp", arguments))):
            return Call("USub", (Call("expm1", arguments),))
        case Call("Sub", (Call("exp", arguments), 1.0)):
            return Call("expm1", arguments)
        case Call("Mult", (Call("Pow" | "pow", arguments), Call("LogBase", (base,)))):
            return Call("PowerLog", (*arguments, *node.arguments)) if base == arguments[0] else None
    return None


def _apply(operation: str, exponent: int, values: list[Interval]) -> Interval:
    if exponent:
        return whole_power(values[0], exponent)
    if operation in SWITCHES:
        return outcomes(operation, *values)[0]
    return _function(operation)(*values)


@functools.cache
def _function(operation: str) -> Callable[..., Interval]:
    return SMOOTH.get(operation) or LOGIC[operation]
