"""A space in terms that a proof can use."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from ..expressions.operations import Node


class Region(NamedTuple):
    """The points of the bounding box at which no tree of `limits` is positive."""

    limits: tuple[Node, ...] = ()
    #: Factors that the others determine.
    solved: Mapping[str, Node] = {}
    #: Groups of factors, each with the rows of values that it can take.
    choices: Mapping[tuple[str, ...], Tensor] = {}

    def within(self, other: "Region") -> "Region":
        """Return the points that lie in both."""
        return Region(
            self.limits + other.limits,
            {**self.solved, **other.solved},
            {**self.choices, **other.choices},
        )
