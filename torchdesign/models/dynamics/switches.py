"""The places at which rates jump, bend or peak, found in their trees.

Each switch is replaced by a mode: a number that stays fixed until a guard crosses a limit. Between
those events the rates are smooth, as the solver assumes.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...expressions.algebra import add, call, negative, over, subtract, times, where
from ...expressions.derivatives import derivative
from ...expressions.operations import CONDITIONS, Call, Node
from ...expressions.trees import variables

_LINEAR = ("Add", "Sub", "USub", "UAdd", "Mult", "where", *CONDITIONS)
# Operations whose result can pass through zero though the states do not.
_CROSSING = ("Sub", "Add", "log", "ln", "log2", "log10", "sin", "cos")
#: The time since the solver's last start, which is kept apart for the sake of its digits.
ELAPSED = "`elapsed"


class Switch(NamedTuple):
    """A mode that is 1 if `guard` is ">" or ">=" zero, and else 0; or that is its "floor".

    A "mark" is in no rate. It only stops the solver where an input may have a narrow peak.
    """

    guard: Node
    kind: str


def mode_name(position: int) -> str:
    """Return the variable that stands for a mode. No user's name can hold a backtick."""
    return f"`mode {position}"


class Switches:
    """The smooth `rates`, and the switches `found`, each after those that its guard holds."""

    def __init__(self, rates: Sequence[Node], time: str, states: Collection[str]) -> None:
        self._time, self._states = time, frozenset(states)
        self.found: dict[Switch, str] = {}
        #: Whether a rate tests for one instant, which has no effect on a solution.
        self.has_instants = False
        self._powers: list[Call] = []
        self._frozen = functools.cache(self._freeze)
        self.rates = [self._frozen(rate) for rate in rates]
        seen: set[tuple[Node, bool]] = set()
        for switch in list(self.found):
            self._mark_peaks(switch.guard, True, seen)
        for rate in self.rates:
            self._mark_peaks(rate, False, seen)
        #: What must not be negative, being raised to a power that may not be whole.
        self.bases = [
            where(_is_used(power, self.rates), power.arguments[0], 0.0) for power in self._powers
        ]
        self._timed = functools.cache(self._with_elapsed)
        self.rates = [self._timed(rate) for rate in self.rates]

    def follows_states(self, node: Node) -> bool:
        """Say whether `node` needs the solution, and not just the time."""
        return not self._states.isdisjoint(variables(node))

    def _moves(self, node: Node) -> bool:
        return self._time in variables(node) or self.follows_states(node)

    def _mode(self, guard: Node, kind: str) -> Node:
        return self.found.setdefault(Switch(guard, kind), mode_name(len(self.found)))

    def _freeze(self, node: Node) -> Node:
        if not isinstance(node, Call):
            return node
        if node.operation == "Gate":
            return self._frozen(node.arguments[1])
        node = Call(node.operation, tuple(map(self._frozen, node.arguments)))
        a, b = node.arguments[0], node.arguments[-1]
        match node.operation if self._moves(node) else None:
            case "Gt" | "GtE":
                return self._mode(subtract(a, b), ">" if node.operation == "Gt" else ">=")
            case "Lt" | "LtE":
                return self._mode(subtract(b, a), ">" if node.operation == "Lt" else ">=")
            case "max":
                return where(self._mode(subtract(a, b), ">="), a, b)
            case "min":
                return where(self._mode(subtract(b, a), ">="), a, b)
            case "abs":
                return where(self._mode(a, ">="), a, negative(a))
            case "Sign":
                return subtract(add(self._mode(a, ">"), self._mode(a, ">=")), 1.0)
            case "floor" | "Floor":
                return self._mode(a, "floor")
            case "Quotient":
                return self._mode(over(a, b), "floor")
            case "Mod" | "mod" | "Remainder":
                return subtract(a, times(b, self._mode(over(a, b), "floor")))
            case "Eq" if not self.follows_states(node):
                self.has_instants |= 0.0 not in (a, b)
            case "sqrt":
                return self._frozen(call("Pow", a, 0.5))
            case "Pow" | "pow" if self._moves(a) and not (isinstance(b, float) and b % 1 == 0):
                self._powers.append(node)
        return node

    def _is_known(self, guard: Node) -> bool:
        return any(Switch(guard, kind) in self.found for kind in (">", ">=", "floor"))

    def _with_elapsed(self, node: Node) -> Node:
        """Add the elapsed time last, so that t - lag is exact just after the lag."""
        if self._time not in variables(node):
            return node
        if not self.follows_states(node) and not self._moves(slope := derivative(node, self._time)):
            return add(node, times(slope, ELAPSED))
        assert isinstance(node, Call)
        return Call(node.operation, tuple(map(self._timed, node.arguments)))

    def _mark_peaks(self, node: Node, is_inside: bool, seen: set[tuple[Node, bool]]) -> None:
        """Mark the zeros and turning points of each function of time that a nonlinear one takes.

        A pulse made of smooth functions lies at one of those, however narrow it is. One that a
        state passes through lies at a zero of a difference.
        """
        if (node, is_inside) in seen or not self._moves(node):
            return
        seen.add((node, is_inside))
        if (
            is_inside
            and self.follows_states(node)
            and _may_cross(node)
            and not self._is_known(node)
        ):
            self._mode(node, "mark")
        if is_inside and not self.follows_states(node):
            for guard in (node, derivative(node, self._time)):
                if isinstance(guard, Call) and self._moves(guard) and not self._is_known(guard):
                    self._mode(guard, "mark")
        if isinstance(node, Call):
            for position, argument in enumerate(node.arguments):
                is_linear = node.operation in _LINEAR or (node.operation, position) == ("Div", 0)
                self._mark_peaks(argument, is_inside or not is_linear, seen)


def _may_cross(node: Node) -> bool:
    """A plain sum, such as km + c, is taken to keep its sign."""
    if not isinstance(node, Call) or node.operation not in _CROSSING:
        return False
    return node.operation != "Add" or any(map(_is_negated, node.arguments))


def _is_negated(node: Node) -> bool:
    if isinstance(node, Call):
        return node.operation == "USub" or (
            node.operation in ("Mult", "Div") and any(map(_is_negated, node.arguments))
        )
    return isinstance(node, float) and node < 0


def _is_used(part: Node, trees: Sequence[Node]) -> Node:
    """Return the condition under which `trees` need the value of their `part`."""

    def either(a: Node, b: Node) -> Node:
        return 1.0 if 1.0 in (a, b) else b if a == 0.0 else a if b == 0.0 else call("Or", a, b)

    @functools.cache
    def by(node: Node) -> Node:
        if not isinstance(node, Call) or node == part:
            return float(node == part)
        uses = [by(argument) for argument in node.arguments]
        if node.operation == "where" and uses[1:] != [0.0, 0.0]:
            return either(uses[0], where(node.arguments[0], *uses[1:]))
        return functools.reduce(either, uses)

    return functools.reduce(either, map(by, trees))
