"""Settings that are easier to dial, where they cost next to nothing."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...bounds.solution import Solution
from ...criteria.objectives.problem import Particles
from ...runtime import clock
from ...runtime.tensors import distinct
from ..limits.feasibility import MET
from ..problem.rules import Rules
from ..problem.task import Task

# Rounder settings may lose this much log information, which is under 0.1% in efficiency.
_ALLOWED = 9.99e-4
# Steps go from half of a factor's range down to this share of it.
_FINEST = 1e-3
# Sheets with more coordinates than this get no advice.
_MAX_COORDINATES = 4000
# Entries of features up to which one call of the model costs little more for many sheets.
_AT_ONCE = 2**16
# Settings that differ by this share of their factor's range print alike.
_ALIKE = 2e-6


def without_lookalikes(task: Task, design: Particles) -> Particles:
    """Merge the runs that print alike, unless the model or a limit tells them apart."""
    problem, (points, weights) = task.problem, design
    space, may_merge = problem.space, task.request.rules.allow_repeats and task.structure is None
    if space.size is not None or not may_merge or points.numel() > _MAX_COORDINATES:
        return design
    unit = (points - space.low.to(points)) / space.scale.to(points)
    leaders = (torch.cdist(unit, unit, p=torch.inf) <= 2 * _ALIKE).long().argmax(1)
    kept, members = leaders.unique(return_inverse=True)
    merged = Particles(points[kept], members.bincount(weights))
    if len(kept) == len(points) or (task.excess(merged) > MET).any():
        return design
    return merged if problem.score(merged) > problem.score(design) - _ALIKE else design


def advice(sheet: Solution, rules: Rules) -> str:
    """Say which levels or which `snap` would give rounder settings, if any would do as well."""
    space, points = sheet.problem.space, sheet.design.points
    free = ~space.discrete & (space.low < space.high)
    free &= True if rules.steps is None else rules.steps == 0
    columns = free.nonzero()[:, 0].tolist()
    is_futile = not columns or points.numel() > _MAX_COORDINATES or sheet.level == -math.inf
    if is_futile or clock.should_stop():
        return ""
    marks = torch.stack([space.low, (space.low + space.high) / 2, space.high]).to(points)
    nearest = marks.gather(0, (points - marks[:, None]).abs().argmin(0))
    on_marks = torch.where(free.to(points.device), nearest, points)
    if _is_same(sheet, on_marks):
        return ""
    sampling = space.factors.sampling
    if sampling is None and _will_do(sheet, rules, on_marks, confirm=True):
        levels = {space.names[c]: [_typed(v) for v in marks[:, c].tolist()] for c in columns}
        return f"Ends and middles alone would cost under 0.1% in efficiency: use Levels({levels})."
    ladders = {space.names[c]: list(_steps(2 * float(space.scale[c]))) for c in columns}
    if sampling is not None and sampling.names[0] in ladders:
        # The times of a schedule share one step.
        own = max((ladders.pop(name, []) for name in sampling.names), key=len)
        ladders = {sampling.time: own} | ladders
    steps = _coarsest(sheet, rules, ladders)
    moved = None if steps is None else _snapped(sheet, rules, steps)
    if moved is None or _is_same(sheet, moved) or not _will_do(sheet, rules, moved, confirm=True):
        return ""
    snap = _with_given(rules, space.names, steps or {})
    return f"Rounder settings would cost under 0.1% in efficiency: use snap={snap}."


def _typed(value: float) -> float:
    value = float(f"{value:.15g}")
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _steps(width: float) -> Iterator[float]:
    """Yield 1, 2 and 5 times powers of ten, coarsest first."""
    for power in itertools.count(math.ceil(math.log10(width)), -1):
        for step in (float(f"{digit}e{power}") for digit in (5, 2, 1)):
            if step < _FINEST * width * (1 - 1e-9):
                return
            if step <= width / 2:
                yield _typed(step)


def _coarsest(
    sheet: Solution, rules: Rules, ladders: dict[str, list[float]]
) -> dict[str, float] | None:
    """Refine all steps together until they will do, then coarsen each one as far as it goes."""

    def will_do(steps: dict[str, float]) -> bool:
        moved = None if clock.should_stop() else _snapped(sheet, rules, steps)
        return moved is not None and _will_do(sheet, rules, moved, confirm=False)

    rungs = range(max(map(len, ladders.values())))
    even = [{name: own[min(rung, len(own) - 1)] for name, own in ladders.items()} for rung in rungs]
    steps = next(filter(will_do, _hopeful(sheet, even)), None)
    for name, own in ladders.items() if len(ladders) > 1 else ():
        if steps is not None:
            trials = [steps | {name: step} for step in own if step > steps[name]]
            steps = next(filter(will_do, _hopeful(sheet, trials)), steps)
    return steps


def _hopeful(sheet: Solution, trials: list[dict[str, float]]) -> list[dict[str, float]]:
    """Drop the steps that plainly lose too much, where one call of the model can try them all."""
    problem, (points, weights) = sheet.problem, sheet.design
    factors, count = problem.space.factors, len(trials)
    if count < 2 or count * len(points) * problem.cost > _AT_ONCE or factors.sampling is not None:
        return trials
    steps = points.new_tensor([[[own.get(name, 0) for name in factors.names]] for own in trials])
    moved = ((points / steps + 0.5).floor() * steps).where(steps > 0, points)
    inside = problem.space.contains(moved.flatten(0, 1)).view(count, -1, 1).all(1, keepdim=True)
    features = problem.features(problem.space.project(moved.where(inside, points).flatten(0, 1)))
    matrices = problem.matrix(features.unflatten(1, (count, -1)).transpose(0, 1), weights)
    levels = problem.objective.log_information(matrices)[:, 0]
    return list(itertools.compress(trials, (levels > sheet.level - 2 * _ALLOWED).tolist()))


def _with_given(rules: Rules, names: tuple[str, ...], steps: dict[str, float]) -> dict[str, float]:
    given = () if rules.steps is None else zip(names, rules.steps.tolist(), strict=True)
    return {name: _typed(step) for name, step in given if step} | steps


def _snapped(sheet: Solution, rules: Rules, steps: dict[str, float]) -> Tensor | None:
    space = sheet.problem.space
    snapper = Rules(space, snap=_with_given(rules, space.names, steps))
    if space.contains(nearest := snapper.on_steps(sheet.design.points, 0.5)).all():
        return nearest
    points, feasible = snapper.snap(sheet.design.points, np.random.default_rng(0))
    return points[:, 0] if feasible[:, 0].all() else None


def _is_same(sheet: Solution, points: Tensor) -> bool:
    shift = (points - sheet.design.points) / sheet.problem.space.scale.to(points)
    return bool(shift.abs().max() < _ALIKE / 10)


def _will_do(sheet: Solution, rules: Rules, points: Tensor, confirm: bool) -> bool:
    """Say whether the sheet may move to `points`; to `confirm` that, seek its worst cases too."""
    problem, design = sheet.problem, Particles(points, sheet.design.weights)
    if not problem.space.contains(points).all():
        return False
    everything = problem.all_runs(design).points.flip(0)
    if rules.metric is not None:
        if rules.clashes(everything[: len(points)], everything).triu(1).any():
            return False
    elif not rules.replicates and len(distinct(everything)[0]) < len(everything):
        return False
    floor = sheet.level - _ALLOWED
    if problem.score(design) > floor and confirm:
        return problem.sharpened(design).score(design) > floor and not clock.should_stop()
    return problem.score(design) > floor
