"""The part of a box that counts: inside the region, and where its assumed switches hold."""

from typing import NamedTuple

import numpy as np

from ...expressions.intervals.arithmetic import Interval
from ...expressions.intervals.matrices import Ball, rounding
from ...expressions.intervals.program import IntervalProgram, Run
from ...expressions.intervals.switches import guard_range
from .boxes import Boxes
from .vectors import stacked

# A box is divided by cases while it has at most so many switches undecided, of so few values.
_FEW_SWITCHES, _FEW_VALUES = 2, 3
# Rounds of choosing each multiplier in turn.
_SWEEPS = 2


class Limits(NamedTuple):
    """j functions that must not be positive: (j, n) at the centres, (j, d, n) slopes on the boxes.

    They are `active` on the boxes that they may cut.
    """

    least: np.ndarray
    slopes: Ball
    active: np.ndarray

    def take(self, rows: np.ndarray) -> "Limits":
        """Select boxes."""
        return Limits(
            self.least[:, rows], Ball(*(p[..., rows] for p in self.slopes)), self.active[:, rows]
        )


class Switching(NamedTuple):
    """For each box: whether a jump is undecided, and its row for `by_cases`, or NaN."""

    may_jump: np.ndarray
    cases: np.ndarray


def switching(program: IntervalProgram, run: Run, boxes: Boxes) -> Switching:
    """Find the switches that are neither decided nor assumed."""
    count = len(boxes.low)
    undecided, may_jump, cases = (
        np.zeros(count, int),
        np.zeros(count, bool),
        np.full((count, 4), np.nan),
    )
    for number, switch in enumerate(program.switches):
        low, high = run.memory[switch.place]
        is_open = ~(low == high)
        if (rows := np.flatnonzero(is_open.any(0))).size:
            may_jump[rows] |= switch.jumps
            first = rows[undecided[rows] == 0]
            scenario = is_open[:, first].argmax(0)
            cases[first] = np.array(
                [0 * first + number, scenario, low[scenario, first], high[scenario, first]]
            ).T
            undecided += is_open.sum(0)
    is_few = (undecided <= _FEW_SWITCHES) & (cases[:, 3] - cases[:, 2] < _FEW_VALUES)
    cases[~(is_few & (boxes.switch < 0).any(1))] = np.nan
    return Switching(may_jump, cases)


def limits_on(
    program: IntervalProgram, first: int, boxes: Boxes, whole: Run, centre: Run
) -> tuple[Limits, np.ndarray]:
    """Return the trees from `first` on and the assumed switches as limits; and the empty boxes.

    A switch that is decided as it was assumed gives up its slot.
    """
    count, dim = boxes.low.shape
    zero, places = np.zeros((2, 1, 1)), program.values[first:]
    on_box, at_centre = (
        stacked([run.memory[p] for p in places], 1, count) for run in (whole, centre)
    )
    entries = [
        zero if p is None else whole.memory[p] for row in program.slopes[first:] for p in row
    ]
    slopes = [Ball(*(part.reshape(len(places), dim, count) for part in stacked(entries, 1, count)))]
    least, active = [_least(at_centre)[0]], [~(on_box.middle + on_box.radius <= 0)[0]]
    is_empty = np.zeros(count, bool)
    for place in places:
        is_empty |= whole.memory[place][0, 0] > 0
    for slot in np.flatnonzero((boxes.switch >= 0).any(0)):
        value, guards, gradient = (
            boxes.value[:, slot],
            np.zeros((2, count)),
            np.zeros((2, dim, count)),
        )
        outcomes, tie, is_floor = np.zeros((2, count)), np.zeros(count), np.zeros(count, bool)
        for number in np.unique(boxes.switch[boxes.switch[:, slot] >= 0, slot]):
            switch, rows = program.switches[number], np.flatnonzero(boxes.switch[:, slot] == number)
            where, (possible, reach) = (
                (boxes.scenario[rows, slot], rows),
                whole.outcomes[switch.place],
            )
            shape = possible.shape
            outcomes[:, rows], is_floor[rows] = _picked(possible, shape, where), switch.is_floor
            tie[rows] = np.broadcast_to(reach, shape[1:])[where]
            guards[:, rows] = _picked(centre.memory[switch.guard], shape, where)
            for axis, slope in enumerate(switch.slopes):
                gradient[:, axis, rows] = (
                    0 if slope is None else _picked(whole.memory[slope], shape, where)
                )
        is_used = boxes.switch[:, slot] >= 0
        is_empty |= is_used & ((value < outcomes[0]) | (value > outcomes[1]))
        boxes.switch[outcomes[0] == outcomes[1], slot] = -1
        (low, high), (middle, radius) = guard_range(is_floor, value, tie), Ball.of(gradient)
        sides = np.array([low - guards[1], guards[0] - high])
        least.append(sides - rounding(1) * np.abs(guards).max(0))
        active.append((boxes.switch[:, slot] >= 0) & np.isfinite([low, high]))
        slopes.append(Ball(np.array([-middle, middle]), np.array([radius, radius])))
    joined = Ball(*map(np.concatenate, zip(*slopes, strict=True)))
    return Limits(np.concatenate(least), joined, np.concatenate(active)), is_empty


def _least(ball: Ball) -> np.ndarray:
    return ball.middle - ball.radius - rounding(1) * ball.size


def _picked(
    ends: Interval, shape: tuple[int, ...], where: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    return np.broadcast_to(ends, shape)[:, where[0], where[1]]


def limited_rise(slopes: Ball, radii: np.ndarray, limits: Limits) -> tuple[np.ndarray, Ball]:
    """Bound how far a function with (d, n) `slopes` rises from each centre, within the limits.

    Any nonnegative multiples of the limits may be subtracted from it. Good ones make the bound's
    error quadratic in the `radii` at a peak on a boundary. Also returns the slopes that remain.
    """
    usable = limits.active & np.isfinite(limits.least + limits.slopes.radius.sum(1))
    normals, blur = (np.where(usable[:, None], part, 0) for part in limits.slopes)
    least = np.where(usable, limits.least, 0)
    scaled, target, prices = normals * radii, slopes.middle * radii, (blur * radii).sum(1) - least

    def cost(rest: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return np.abs(rest).sum(-2) + multipliers

    # Where two oblique limits meet, only a joint choice finds the way along their edge.
    multipliers = np.zeros_like(least)
    if (several := usable.sum(0) > 1).any():
        rows = np.moveaxis(scaled[..., several], 2, 0)
        gram = rows @ rows.mT
        ridge = (1e-10 * gram.diagonal(0, 1, 2) + 1e-300)[:, None] * np.eye(len(least))
        wanted = np.nan_to_num(rows @ target.T[several, :, None])
        multipliers[:, several] = np.maximum(
            np.nan_to_num(np.linalg.solve(gram + ridge, wanted)[..., 0].T), 0
        )
        joint = cost(target - (multipliers[:, None] * scaled).sum(0), (multipliers * prices).sum(0))
        multipliers *= joint < cost(target, 0 * joint)
    for j in list(np.flatnonzero(usable.any(1))) * (_SWEEPS if several.any() else 1):
        multipliers[j] = 0
        rest = target - (multipliers[:, None] * scaled).sum(0)
        trials = np.concatenate(
            [0 * rest[:1], np.nan_to_num(rest / scaled[j], posinf=0).clip(0, 1e200)]
        )
        costs = cost(rest - trials[:, None] * scaled[j], trials * prices[j])
        multipliers[j] = np.take_along_axis(
            trials, np.nan_to_num(costs, nan=np.inf).argmin(0)[None], 0
        )[0]
    weights, error = multipliers[:, None], rounding(len(least) + len(radii))
    remaining = Ball(
        slopes.middle - (weights * normals).sum(0),
        slopes.radius
        + (weights * (blur + error * np.abs(normals))).sum(0)
        + error * np.abs(slopes.middle),
    )
    gains = (multipliers * (error * np.abs(least) - least)).sum(0)
    return (1 + error) * (remaining.size * radii).sum(0) + gains, remaining
