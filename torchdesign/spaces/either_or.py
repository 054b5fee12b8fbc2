"""Constraints that say "one of these factors is zero", which are searched face by face."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, SpaceError
from ..expressions.expression import Expression
from ..expressions.operations import Call, Node
from .base import Space
from .constrained import Constrained
from .quadrature import Chart, Rule, sobol
from .sparse import Group, Sparse

# Each face takes a few tenths of a second to set up for an average.
_MAX_AVERAGED = 64
# A factor is zero on a face if it is below this, in unit coordinates, at so many random points.
_ZERO, _CHECKED = 1e-7, 32


class EitherOr(Sparse):
    """The result of `start.where(*sources)`, in which some of the sources are `groups`.

    An average gives each face an equal share, since their sizes may be in different units.
    """

    def __init__(
        self, start: Space, sources: Sequence[Any], base: Space, groups: Sequence[Group]
    ) -> None:
        self.start, self.sources = start, list(sources)
        super().__init__(base, groups)

    @functools.cached_property
    def _pieces(self) -> dict[frozenset[int], Space]:
        """Each face that has points and lies in no other, by its zeros; none if they are many."""
        zeros, pieces = self.zero_sets(_MAX_AVERAGED) or [], dict[frozenset[int], Space]()
        for columns in (own for own in zeros if not any(other < own for other in zeros)):
            with contextlib.suppress(SpaceError):
                texts = [f"`{self.names[column]}` == 0" for column in columns]
                pieces[columns] = Constrained(self.base, texts)
        # Other constraints can force further factors to zero, and so one face into another.
        for columns, piece in list(pieces.items()):
            sizes = (piece.sample(_CHECKED) / self.scale).abs().amax(0)
            if any(other != columns and (sizes[list(other)] < _ZERO).all() for other in pieces):
                del pieces[columns]
        return pieces

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        rules, count = [], len(self._pieces)
        for piece in self._pieces.values():
            if (rule := piece.quadrature_rule(order, most // count)) is None:
                return None
            rules.append(Rule(rule.nodes, rule.weights / count))
        return Rule(*map(torch.cat, zip(*rules, strict=True))) if rules else None

    def cube_chart(self) -> Chart | None:
        return None

    def even_points(self, count: int, seed: int) -> Tensor:
        if not self._pieces:
            return self.sample(count, seed)
        share, blocks = -(-count // len(self._pieces)), []
        for columns, piece in self._pieces.items():
            points = self.in_bounding_box(sobol(2 * share, self.dim, seed))
            points[:, list(columns)] = 0
            points = points[piece.contains(points)]
            blocks.append(
                points if 16 * len(points) >= share else piece.sample(share // 8 + 1, seed)
            )
        return torch.cat([block[: min(map(len, blocks))] for block in blocks])

    def __repr__(self) -> str:
        return f"{self.start}.where({', '.join(map(repr, self.sources))})"


def where(base: Space, sources: Sequence[Any]) -> Space:
    """Return `base.where(*sources)`."""
    if isinstance(base, EitherOr):
        return where(base.start, [*base.sources, *sources])
    found = [_group(base, source) for source in sources]
    others = [source for source, group in zip(sources, found, strict=True) if group is None]
    if len(others) == len(sources):
        if type(base) is Sparse and base.size is None:
            return Sparse(where(base.base, sources), base.groups)
        return Constrained(base, sources)
    try:
        inner = where(base, others) if others else base
        return EitherOr(base, sources, inner, [group for group in found if group is not None])
    except SpaceError:
        # As written, the error names the constraints that clash.
        return Constrained(base, sources)


def _group(space: Space, source: Any) -> Group | None:
    """Read "a*b == 0" or "a == 0 or b == 0", in any number of continuous factors."""
    try:
        is_text = isinstance(source, str)
        names = _zeros(Expression(source, space.names, space.factors).tree) if is_text else None
    except InputError:
        return None
    columns = sorted({space.names.index(name) for name in names or ()})
    if len(columns) < 2 or space.discrete[columns].any():
        return None
    return Group(len(columns) - 1, tuple(columns))


def _zeros(node: Node, operation: str = "Or") -> list[str] | None:
    """Return the variables of which the condition `node` wants one to be zero, if it says that."""
    if not isinstance(node, Call):
        return [node] if isinstance(node, str) and operation == "Mult" else None
    if node.operation == operation:
        first, second = (_zeros(part, operation) for part in node.arguments)
        return first + second if first and second else None
    if operation == "Or" and node.operation == "Eq" and 0.0 in node.arguments:
        return _zeros(node.arguments[node.arguments[0] == 0.0], "Mult")
    return None


Space._constrained = where
