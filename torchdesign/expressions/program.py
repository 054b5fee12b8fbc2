"""Trees of operations as one flat list of steps, in which equal parts are computed once."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .operations import OPERATIONS, Call, Node


class Program:
    """Evaluates several `trees` together, on tensors that broadcast against each other."""

    def __init__(self, trees: Sequence[Node]) -> None:
        self._places: dict[Node, int] = {}
        self._leaves: list[str | float] = []
        self._steps: list[tuple[str, tuple[int, ...]]] = []
        self._outputs = [self._place(tree) for tree in trees]
        self._places = {}

    def __len__(self) -> int:
        return len(self._steps)

    def _place(self, node: Node) -> int:
        """Return where the node's value is kept: leaves count down from -1, and steps up from 0."""
        if node not in self._places:
            if isinstance(node, Call):
                self._steps.append((node.operation, tuple(map(self._place, node.arguments))))
                self._places[node] = len(self._steps) - 1
            else:
                self._leaves.append(node)
                self._places[node] = -len(self._leaves)
        return self._places[node]

    def __call__(self, values: Mapping[str, Tensor]) -> list[Tensor | float]:
        """Return the value of each tree, given those of its variables."""
        memory: list[Any] = [None] * len(self._steps)
        memory += [
            values[leaf] if isinstance(leaf, str) else leaf for leaf in reversed(self._leaves)
        ]
        for place, (operation, arguments) in enumerate(self._steps):
            memory[place] = OPERATIONS[operation](*[memory[index] for index in arguments])
        return [memory[place] for place in self._outputs]
