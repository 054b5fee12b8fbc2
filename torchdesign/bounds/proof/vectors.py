"""The regression vectors of a problem's models, enclosed at points and on boxes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.whitening import Basis
from ...errors import UntraceableError
from ...expressions.algebra import substituted
from ...expressions.callables import is_overridden
from ...expressions.intervals.arithmetic import Interval
from ...expressions.intervals.matrices import Ball, rounding
from ...expressions.intervals.program import IntervalProgram, Run
from ...expressions.operations import Node
from ...models.base import parameter_symbol

# Trees and model must give the same information to this, in whitened units,
# beyond the model's own rounding.
_AGREE = 1e-6
# Anchors at which that is checked.
_CHECKED = 32
# Relative rounding in the root of a prior precision, and in the coding.
_PRIOR_ROUNDING = 2e-14
#: Near zero, powers overflow and underflow. Below this size a coordinate gets the wider exponents
#: of `np.longdouble`.
SMALL = 1e-12


class Vectors:
    """The coded vectors of several `bases`, as `trees` in the factors and the `constants`.

    On a finite space, a model that has no trees is taken as it computes.
    """

    def __init__(self, bases: Sequence[Basis]) -> None:
        self.bases, self.space = bases, bases[0].space
        self.coordinates = [basis.coordinates() for basis in bases]
        self.constants: dict[str, np.ndarray] = {}
        self.trees: list[list[Node]] | None = None
        try:
            self.trees = [self._read(position) for position in range(len(bases))]
            flat = [tree for trees in self.trees for tree in trees]
            self._program = IntervalProgram(flat, self.space.names, self.constants, False)
            for basis in bases:
                self.at(basis.anchors[:: 1 + len(basis.anchors) // _CHECKED])
        except (UntraceableError, RecursionError) as flaw:
            self.trees = None
            is_solved = any(c.model.second_opinion() is not None for c in self.coordinates)
            if is_solved or self.space.listed_points() is None:
                reason = flaw if isinstance(flaw, UntraceableError) else "is nested too deeply"
                raise UntraceableError(f"the model {reason}") from None

    def _read(self, position: int) -> list[Node]:
        model, values = self.coordinates[position].model, self.bases[position].values
        if is_overridden(type(model), "vectors_at"):
            raise UntraceableError("replaces a built-in one's vectors")
        values = values if values is not None or model.nominal is None else model.nominal[None]
        symbols: dict[str, Node] = {}
        for index, column in enumerate([] if values is None else values.T.cpu().double().numpy()):
            name = symbols[parameter_symbol(index)] = f"{parameter_symbol(index)} of {position}"
            # What all scenarios share is then computed once.
            self.constants[name] = column[:1] if (column == column[0]).all() else column
        return substituted([tree for row in model.trees(self.space) for tree in row], symbols)

    def gathered(self, run: Run, places: Sequence[int], count: int) -> list[Ball]:
        """Return each basis's (k, r, m, n) vectors, which a run has left at `places`."""
        balls, start = [], 0
        for basis in self.bases:
            shape = (basis.count, basis.responses, basis.size, count)
            entries = [run.memory[place] for place in places[start : start + shape[1] * shape[2]]]
            balls.append(
                Ball(*(part.reshape(shape) for part in stacked(entries, basis.count, count)))
            )
            start += len(entries)
        return balls

    def at(self, points: Tensor) -> list[Ball]:
        """Return each basis's (k, r, m, n) vectors at (n, d) points."""
        pairs = zip(self.bases, self.coordinates, strict=True)
        computed = [
            c.model.vectors_at(points.to(basis.anchors), basis.values)
            .permute(0, 2, 3, 1)
            .cpu()
            .numpy()
            for basis, c in pairs
        ]
        if self.trees is None:
            errors = (16 * c.model.rounding_error for c in self.coordinates)
            return [
                Ball.near(values, error) for values, error in zip(computed, errors, strict=True)
            ]
        where = np.ascontiguousarray(points.cpu().numpy().T)
        balls = self._enclosed(where)
        if (is_singular := _is_void(balls)).any():
            # At a removable singularity the model takes its limit, which the next number has too.
            middle = ((self.space.low + self.space.high) / 2).numpy()[:, None]
            ends = (where == self.space.low.numpy()[:, None]) | (
                where == self.space.high.numpy()[:, None]
            )
            inward = np.nextafter(where, np.where(where == middle, np.inf, middle))
            balls = self._enclosed(np.where(is_singular & (ends | (where == 0)), inward, where))
        for ball, values, basis, c in zip(
            balls, computed, self.bases, self.coordinates, strict=True
        ):
            excess = np.abs(values - ball.middle) - ball.radius
            if not (excess > 0).any():
                continue
            excess = np.maximum(excess, 0)
            whitener = np.abs(c.whitener.cpu().numpy()).mT[:, None]
            # Information is a square. So a vector may lose its digits where it is next to nothing,
            # as it does where a probability rounds to 1.
            error, size = whitener @ excess, np.abs(whitener @ values)
            if (error * (size + error) > (_AGREE + 100 * basis.noise) * (1 + size**2)).any():
                raise UntraceableError("computes other values than its formula has")
        return balls

    def with_prior(self, points: Tensor, weights: np.ndarray) -> tuple[list[Ball], np.ndarray]:
        """Return a design's vectors and weights, followed by the rows of any prior precision."""
        balls, count = self.at(points), max(len(basis.prior) for basis in self.bases)
        for position, basis in enumerate(self.bases if count else ()):
            rows = Ball.near(basis.prior.T.cpu().numpy(), _PRIOR_ROUNDING)
            if (coding := self.coordinates[position].coding) is not None:
                rows = Ball.near(coding.T.cpu().numpy(), _PRIOR_ROUNDING).times(rows)
            extra = np.zeros((2, *balls[position].middle.shape[:3], count))
            extra[:, :, 0, :, : len(basis.prior)] = np.array(rows)[:, None]
            balls[position] = Ball(*np.concatenate([np.array(balls[position]), extra], -1))
        return balls, np.r_[weights, np.ones(count)]

    def _enclosed(self, where: np.ndarray) -> list[Ball]:
        where = where.astype(np.longdouble) if is_small(where.T).any() else where
        run = self._program(np.array([where, where]))
        return self.gathered(run, self._program.values, where.shape[1])

    def points_of(self, rows: np.ndarray) -> Tensor:
        """Return rows of an array as points on the device of the work."""
        return torch.from_numpy(rows).to(self.bases[0].anchors)


def squares_at_points(balls: list[Ball], roots: list[np.ndarray]) -> np.ndarray:
    """Bound the (n,) sum of |L'f|^2 over bases and scenarios, for (k, m, s) `roots` L.

    At a point the radii are tiny, so one bound on the length of L' times the error will do.
    """
    total = np.zeros(1)
    for (middle, radius), root in zip(balls, roots, strict=True):
        error, values = rounding(sum(root.shape[1:])), root.mT[:, None] @ middle
        lengths = np.sqrt(np.einsum("krsn,krsn->krn", values, values))
        reach = np.linalg.norm(root, axis=2)[:, None, None]
        slack = (reach @ radius + error * reach @ np.abs(middle))[:, :, 0]
        total = total + (1 + 4 * error) * np.square(lengths + slack).sum((0, 1))
    return (1 + rounding(sum(ball.middle[..., 0, 0].size for ball in balls))) * total


def is_small(rows: np.ndarray) -> np.ndarray:
    """Say which (n, d) rows have a coordinate that is tiny, and not zero."""
    return ((np.abs(rows) < SMALL) & (rows != 0)).any(1)


def stacked(entries: Sequence[Interval], scenarios: int, count: int) -> Ball:
    """Return j intervals as one (k, j, n) ball."""
    ends = np.empty(
        (2, scenarios, len(entries), count), np.result_type(float, *{e.dtype for e in entries})
    )
    for position, entry in enumerate(entries):
        ends[:, :, position] = entry
    return Ball.of(ends)


def _is_void(balls: list[Ball]) -> np.ndarray:
    return ~np.isfinite(sum(ball.radius.sum((0, 1, 2)) for ball in balls))
