"""Trees against the function that they were read from, on both sides of every condition."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ...runtime.thread_warnings import silenced
from ..algebra import over, subtract
from ..operations import CONDITIONS, Call, Node
from ..program import Program
from ..trees import variables

# Trees and function must agree to this share, which allows for float32 inside the function.
_AGREE = 1e-5
# Distances from a condition's edge, as shares of the input's size. The outer pair lies beyond the
# rounding of float32, and the inner pair inside all but the narrowest windows.
_SIDES = (-1e-5, -1e-11, 1e-11, 1e-5)
# Each edge costs four calls of the function, so a network with more has only some of them tried.
_MAX_EDGES = 256
# Newton's method halves its distance to a narrow window in each step, until it is inside.
_MAX_STEPS = 50
# Operations in all those steps together, which take about a second.
_MAX_OPERATIONS = 200_000
# The step of a difference quotient, as a share of the input's size.
_DIFFERENCE = 1e-8


class Comparison:
    """Compares `trees` in `names` with a `function` from (k,) values of those to any tensor."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], trees: Sequence[Node], names: Sequence[str]
    ) -> None:
        self._function, self._trees, self._names = function, trees, names
        self._program = Program(trees)

    def differing(self, points: Tensor) -> Tensor:
        """Say at which (n, k) points the two differ. Where the function is undefined, none do."""
        ours = _values(self._program, self._names, points)
        with torch.no_grad():
            theirs = torch.stack([self._function(x.clone()).flatten().to(ours) for x in points])
        sizes = _sizes(theirs).amax(0)
        if not _is_between(theirs, ours, ours, sizes).all():
            sizes = sizes + self._term_sizes(points, ours)
        return ~_is_between(theirs, ours, ours, sizes).all(1)

    def _term_sizes(self, points: Tensor, values: Tensor) -> Tensor:
        """Return the sum of |x df/dx|, which shows the size of terms that cancel, as at rest."""
        factors = 1 + _DIFFERENCE * torch.eye(len(self._names)).to(points)
        nudged = _values(self._program, self._names, (factors[:, None] * points).flatten(0, 1))
        return _sizes(nudged.view(-1, *values.shape) - values).sum(0) / _DIFFERENCE

    def differs_at_an_edge(self, examples: Tensor, moving: Sequence[str]) -> bool:
        """Say whether they differ beside an edge that the `moving` inputs of an example reach."""
        points = _beside_edges(self._trees, self._names, examples, moving)
        if not len(points):
            return False
        usual = _sizes(_values(self._program, self._names, examples)).amax(0)
        ours, theirs = (
            part.unflatten(0, points.shape[:2])
            for part in self._where_defined(points.flatten(0, 1))
        )
        # Rounding may move the edge past the inner points, which then have the other side's value.
        low, high = ours.clone(), ours.clone()
        low[:, 1:-1] = ours.nan_to_num(torch.inf).amin(1, keepdim=True)
        high[:, 1:-1] = ours.nan_to_num(-torch.inf).amax(1, keepdim=True)
        return not _is_between(theirs, low, high, usual + _sizes(theirs)).all()

    def _where_defined(self, points: Tensor) -> tuple[Tensor, Tensor]:
        ours = _values(self._program, self._names, points)
        theirs = torch.full_like(ours, torch.nan)
        with torch.no_grad(), silenced(Warning):
            for row, point in enumerate(points):
                try:
                    theirs[row] = self._function(point.clone()).flatten()
                except Exception:
                    # The point may lie outside the space, where a function is free to fail.
                    continue
        return ours, theirs


def _values(program: Program, names: Sequence[str], points: Tensor) -> Tensor:
    found = program(dict(zip(names, points.T, strict=True)))
    return torch.stack([value + points.new_zeros(len(points)) for value in found], 1)


def _sizes(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0).abs()


def _is_between(values: Tensor, low: Tensor, high: Tensor, sizes: Tensor) -> Tensor:
    is_inside = (values >= low - _AGREE * sizes) & (values <= high + _AGREE * sizes)
    return is_inside | ~values.isfinite()


def _guards(trees: Sequence[Node]) -> Iterator[tuple[Node, bool]]:
    """Yield each tree at whose zeros the `trees` jump or bend; or, with True, at whole values."""
    waiting, seen = list(trees), set[Node]()
    while waiting:
        node = waiting.pop()
        if not isinstance(node, Call) or node in seen:
            continue
        seen.add(node)
        waiting.extend(node.arguments)
        a, b = node.arguments[0], node.arguments[-1]
        if node.operation in ("abs", "Sign"):
            yield a, False
        elif node.operation == "Floor":
            yield a, True
        elif node.operation in ("Quotient", "Remainder"):
            yield over(a, b), True
        elif node.operation in {"min", "max", *CONDITIONS} - {"And", "Or", "Not"}:
            yield subtract(a, b), False


def _beside_edges(
    trees: Sequence[Node], names: Sequence[str], examples: Tensor, moving: Sequence[str]
) -> Tensor:
    """Return (e, 4, k) points on both sides of e edges, found by Newton's method in one input."""
    searches = [
        (guard, is_whole, names.index(name), start)
        for guard, is_whole in dict.fromkeys(_guards(trees))
        for name in moving
        if name in variables(guard)
        # From both ends of the input's range, since a window has two edges.
        for start in (
            examples[:, names.index(name)].argmin(),
            examples[:, names.index(name)].argmax(),
        )
    ]
    if not searches:
        return examples.new_zeros(0, len(_SIDES), len(names))
    guards, wholes, columns, starts = zip(
        *searches[:: 1 + len(searches) // _MAX_EDGES], strict=True
    )
    program, points = Program(guards), examples[torch.stack(starts)]
    axes = torch.eye(len(names)).to(examples)[list(columns)]
    spreads = axes @ (examples.amax(0) - examples.amin(0))

    def guards_at(rows: Tensor) -> Tensor:
        return _values(program, names, rows).diagonal()

    targets = guards_at(points).round().where(examples.new_tensor(wholes) != 0, 0.0)
    for _ in range(min(_MAX_STEPS, 1 + _MAX_OPERATIONS // (1 + 2 * len(program)))):
        sizes = spreads + (points * axes).sum(1).abs()
        here, nudges = guards_at(points), _DIFFERENCE * sizes
        slopes = (guards_at(points + nudges[:, None] * axes) - here) / nudges
        # A guard that is flat here, or undefined, stays where it is.
        steps = ((targets - here) / slopes).nan_to_num(0.0, 0.0, 0.0).clamp(-sizes, sizes)
        points = points + steps[:, None] * axes
        if (steps.abs() <= _SIDES[2] * sizes / 10).all():
            break
    return points[:, None] + examples.new_tensor(_SIDES)[:, None] * (sizes[:, None] * axes)[:, None]
