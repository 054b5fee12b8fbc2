"""Designs that meet the limits, by linear programming; and the limits that clash, if none does."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from ...criteria.objectives.protocol import Objective
from ...criteria.objectives.terrain import terrain_of
from ...errors import ClashError, InputError, OutOfTimeError, listing
from ...runtime import clock
from ...runtime.tensors import distinct, in_chunks
from ...spaces.search.maximizer import Maximizer
from ...spaces.search.peaks import Peaks
from .loads import Loads

#: A mean load, scaled to a size of 1, that is this far above 0 is rounding.
MET = 1e-10
# The programme starts from so many points, and so many more are sought in at most so many rounds.
_FIRST, _ADDED, _ROUNDS = 2000, 64, 30
# Programmes in one repair, each of which cuts off the last answer or sharpens it.
_REPAIRS = 40
# Taking in a point that the design lacks costs so many times as much as shifting a weight.
_OUTSIDE = 10.0
# In a smaller unit, rounding would make quotas that add up to all the runs contradict each other.
_LEAST_UNIT = 1e-7


class Floor(NamedTuple):
    """A `problem` whose log information must reach `level`. Its `best` has about `upper`."""

    name: str
    at_least: float
    problem: Problem
    level: float
    upper: float
    best: Particles

    def under(self, objective: Objective) -> "Floor":
        """Return this floor with more of its worst cases listed."""
        return self._replace(problem=self.problem.with_objective(objective))


def feasible_design(
    problem: Problem, loads: Loads, sites: Tensor, generator: np.random.Generator
) -> Particles:
    """Return weights that meet all rows, or refuse them with a small set that clashes."""
    if not loads.rows:
        return Particles.equal(sites[:1])
    terrain = terrain_of(problem.objective.bases[-1:], 8.0 + len(loads.rows), problem.unit)
    search = Maximizer(problem.space, sites, generator, terrain)
    points = sites[:: 1 + len(sites) // _FIRST]
    every = list(range(len(loads.rows)))
    for _ in range(_ROUNDS):
        table = loads(points).cpu().numpy()
        weights, excess, prices = _least_excess(table, loads, every)
        if excess <= MET:
            shares = problem.here(torch.from_numpy(weights))
            return Particles(points, shares).keep(shares > 0)
        factors = problem.here(torch.from_numpy(prices))

        def relief(where: Tensor, factors: Tensor = factors, excess: float = excess) -> Tensor:
            return 2 + excess - loads(where) @ factors

        known = Peaks(sites, in_chunks(relief, sites, len(every)))
        peaks = search(relief, known, known.highest(8).points, 1e-11).peaks
        is_least = bool(peaks.values[0] <= 2 + min(excess / 100, 1e-9))
        if is_least:
            break
        points = distinct(torch.cat([points, peaks.points[:_ADDED]]))[0]
    clashing = [row for row in every if abs(prices[row]) > 1e-9]
    for row in list(clashing)[: 4 * _ROUNDS]:
        rest = [other for other in clashing if other != row]
        # Fewer rows are kept only where the search has seen every point.
        if (
            rest
            and problem.space.size is not None
            and _least_excess(loads(sites).cpu().numpy(), loads, rest)[1] > MET
        ):
            clashing = rest
    is_sure = problem.space.listed_points() is not None and is_least
    raise clash([str(loads.rows[row]) for row in clashing], is_sure)


def clash(names: Sequence[str], is_sure: bool) -> InputError:
    """Return the error for limits that no design meets: for sure, or among those searched."""
    limits = f"limits {listing(names, 30)} together" if names[1:] else f"limit {listing(names)}"
    if is_sure:
        return ClashError(f"no design on this space meets the {limits}")
    if clock.should_stop():
        return OutOfTimeError(f"the time ran out before a design was found that meets the {limits}")
    return ClashError(f"as far as a search can tell, no design on this space meets the {limits}")


def _least_excess(
    table: np.ndarray, loads: Loads, rows: list[int]
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the weights of least excess over some rows, that excess, and the duals."""
    from scipy.optimize import linprog

    twice = [row for row in rows if loads.rows[row].sign == 0]
    sides = np.hstack([table[:, rows], -table[:, twice]]).T
    answer = linprog(
        np.r_[np.zeros(len(table)), 1],
        np.hstack([sides, -np.ones((len(sides), 1))]),
        np.zeros(len(sides)),
        np.r_[np.ones(len(table)), 0][None],
        [1],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    prices = np.zeros(table.shape[1])
    np.add.at(
        prices,
        [*rows, *twice],
        -answer.ineqlin.marginals * np.r_[np.ones(len(rows)), -np.ones(len(twice))],
    )
    return answer.x[:-1].clip(min=0), float(answer.fun), prices


def is_met(design: Particles, loads: Loads, floors: Sequence[Floor], well: bool = False) -> bool:
    """Say whether a design meets every limit; if `well`, with almost no allowance for rounding."""
    over, under = (MET / 1e4, 0.0) if well else (MET, MET)
    is_within = (loads.excess(design.weights @ loads(design.points)) <= over).all()
    return bool(is_within) and all(
        floor.problem.score(design) >= floor.level - under for floor in floors
    )


def repaired(
    design: Particles, loads: Loads, floors: Sequence[Floor], spare: Tensor
) -> Particles | None:
    """Return the nearest weights that meet the limits, on its points and the `spare` ones."""
    from scipy.optimize import linprog

    points, weights = (
        torch.cat([design.points, spare]),
        torch.cat([design.weights, 0 * spare[:, 0]]),
    )
    table, is_equality = loads(points).cpu().numpy().T, loads.is_equality.cpu().numpy()
    costs = np.r_[np.ones(len(design.points)), np.full(len(spare), _OUTSIDE), np.ones(len(points))]
    cuts = table[~is_equality]
    level = np.vstack([table[is_equality], np.zeros(len(points))])
    for _ in range(_REPAIRS):
        trial = Particles(points, weights).keep(weights > 0)
        if is_met(trial, loads, floors, well=True):
            return trial
        cuts = np.vstack([cuts, *(_cut(floor, points, weights) for floor in floors)])
        now = weights.cpu().numpy()
        # In units of the excess, the programme's own tolerance is far below that.
        size = max((cuts @ now).max(initial=0), np.abs(level @ now).max(), _LEAST_UNIT)
        equal = np.vstack([level[:-1], np.ones(len(points))])
        answer = linprog(
            costs,
            np.hstack([cuts, -cuts]),
            -cuts @ now / size,
            np.hstack([equal, -equal]),
            -level @ now / size,
            [*[(0, None)] * len(now), *((0, own) for own in now / size)],
        )
        if answer.x is None:
            break
        shifted = (now + size * np.subtract(*np.split(answer.x, 2))).clip(min=0)
        weights = torch.from_numpy(shifted * (shifted > 1e-15) / shifted.sum()).to(weights)
    trial = Particles(points, weights).keep(weights > 0)
    return trial if is_met(trial, loads, floors) else None


def _cut(floor: Floor, points: Tensor, weights: Tensor) -> np.ndarray:
    """Return loads whose mean is at most 0 wherever a floor is kept with a little to spare."""
    problem, features = floor.problem, floor.problem.features(points)
    matrix = problem.matrix(
        features, weights.lerp(torch.full_like(weights, 1 / len(weights)), 1e-9)
    )
    expansion = problem.objective.expand(matrix, 1e-10)
    needed = math.exp(min(floor.level + 10 * MET - float(expansion.ceiling), 50))
    row = needed - problem.sensitivity(features, expansion.gradient).cpu().numpy()
    return row / max(1.0, np.abs(row).max())
