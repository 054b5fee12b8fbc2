"""A quantity of each run, and the places at which it jumps."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, UntraceableError
from ...expressions.algebra import add, subtract
from ...expressions.expression import Expression
from ...expressions.gradient_check import TRIED
from ...expressions.operations import Call, Node
from ...expressions.program import Program
from ...expressions.trees import is_affine, variables
from ...runtime.tensors import TINY, as_number, indices, row_gradient
from ...spaces.base import Space
from ...spaces.constraint import Programmed
from .statements import describe

_COMPARISONS = ("Lt", "LtE", "Gt", "GtE", "Eq", "NotEq")
# Newton's steps onto a jump; and the distances, in unit coordinates, of points on it and beside it.
_STEPS, _ARRIVED, _BESIDE = 4, 1e-17, 1e-9
# Jumps can meet in exponentially many ways, so only so many are followed from each point.
_MEETINGS = 8


class Quantity:
    """Text, a function or a number, as (n,) values at (n, d) points, plus any `overhead`.

    A condition gives 1 or 0.
    """

    def __init__(self, source: Any, space: Space, overhead: float = 0.0) -> None:
        self.text, self._space, self._overhead = describe(source), space, overhead
        if overhead:
            self.text += " and of the blocks"
        self._function, self._expression = None, None
        #: Its formula, unless it is a function that cannot be traced.
        self.tree: Node | None = None
        if callable(source):
            self._function = Programmed(source, space.factors, f"the quantity {self.text}", True)
            if space.listed_points() is None:
                with contextlib.suppress(UntraceableError):
                    self.tree = self._function.tree(space.sample(TRIED))
        elif isinstance(source, str | numbers.Real):
            text = source if isinstance(source, str) else repr(as_number(source, "the quantity"))
            self._expression = Expression(
                f"`{text}`" if text in space.names else text, space.names, space.factors
            )
            self.tree = self._expression.tree
        else:
            raise InputError(
                f"a quantity is text, a number or a function of the factors, not {source!r}"
            )
        self._edges: list[Program] = []
        #: Whether it is linear in the continuous factors, and so adds no peak to a polynomial.
        self.is_plain = False
        if self.tree is not None:
            self.tree = add(self.tree, overhead)
            moving = {n for n, fixed in zip(space.names, space.discrete, strict=True) if not fixed}
            edges = dict.fromkeys(_edges(self.tree))
            self._edges = [Program([edge]) for edge in edges if variables(edge) & moving]
            self.is_plain = is_affine(self.tree) or not variables(self.tree) & moving

    @property
    def has_jumps(self) -> bool:
        """Whether its formula compares continuous factors."""
        return bool(self._edges)

    def __call__(self, points: Tensor) -> Tensor:
        if self._function is not None:
            values = self._function(points)
        else:
            assert self._expression is not None
            values = self._expression(self._space.factors.columns(points), points[:, 0]).to(points)
        if not torch.isfinite(values.detach().sum()):
            # Runs that were made already may lie where it has no meaning, and do not count.
            wrong = ~values.isfinite() & self._space.contains(points.detach())
            if wrong.any():
                place = self._space.factors.describe(points[wrong][0].tolist())
                raise InputError(f"the quantity {self.text} is undefined at {place}")
            values = values.nan_to_num(0.0, 0.0, 0.0)
        return values + self._overhead

    def beside_jumps(self, points: Tensor, reach: float = math.inf) -> tuple[Tensor, Tensor]:
        """Return points on each jump and on both sides, moved there from these; and their rows.

        Points on one jump go on to the next, and so reach the places where several meet. With a
        `reach`, in unit coordinates, points beyond it or already there are left out.
        """
        space, found, owners = self._space, [points[:0]], [indices(0, points)]
        moved, moved_rows = points[:0].detach(), indices(0, points)
        for edge in self._edges:
            here = torch.cat([points.detach(), moved])
            rows = torch.cat([indices(len(points), points), moved_rows])
            for count in range(_STEPS):
                distance, normal = self._way_to(edge, here)
                if count == 0:
                    is_there = distance.abs() < 2 * _BESIDE * (reach < math.inf)
                    is_near = ((distance.abs() < reach) & ~is_there)[:, 0]
                    here, rows, distance, normal = (
                        t[is_near] for t in (here, rows, distance, normal)
                    )
                if not (distance.abs() > _ARRIVED).any():
                    break
                here = space.slide_within(here, distance * normal)
            if len(here):
                sides = space.slide_within(
                    here.repeat(2, 1), _BESIDE * torch.cat([normal, -normal])
                )
                found, owners = [*found, here, sides], [*owners, rows.repeat(3)]
                # The latest are kept, since they lie on the most jumps.
                latest = slice(-_MEETINGS * len(points), None)
                moved = torch.cat([moved, here])[latest]
                moved_rows = torch.cat([moved_rows, rows])[latest]
        return torch.cat(found), torch.cat(owners)

    def _way_to(self, edge: Program, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return Newton's step onto a jump, as an (n, 1) length times a unit's (n, d) step."""
        scale = (self._space.scale * ~self._space.discrete).to(points)
        with torch.enable_grad():
            leaf = points.clone().requires_grad_()
            (height,) = edge(self._space.factors.columns(leaf))
            assert isinstance(height, Tensor)
            slope = row_gradient(height, leaf) * scale
        length = slope.norm(dim=1, keepdim=True).clamp_min(TINY)
        return (-height.detach()[:, None] / length).nan_to_num(0.0).clamp(
            -4, 4
        ), slope / length * scale


def _edges(node: Node) -> Iterator[Node]:
    """Yield the difference of the two sides of each comparison."""
    if isinstance(node, Call):
        if node.operation in _COMPARISONS:
            yield subtract(*node.arguments)
        for argument in node.arguments:
            yield from _edges(argument)
