"""E-optimal weights: our call against the best of many set-ups of cvxpy."""

import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torchdesign as td

from ..problems import ball, cube, logistic
from . import scoring
from .cvxpy_peer import Region, Run, Solver, on_grid, on_working_set
from .timing import Line, timed

Method = Callable[..., Iterator[Run]]
METHODS: dict[str, Method] = {"grid": on_grid, "working set": on_working_set}
# Each solver's accuracies, loosest first. The rounds of a working set need good duals.
ACCURACIES = {
    on_grid: (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12),
    on_working_set: (1e-3, 1e-5, 1e-8, 1e-11),
}
# No set-up gets more seconds than this, nor a grid more points.
LIMIT, MOST_POINTS = 40, 1_000_000


class Case(NamedTuple):
    """A problem as each side takes it, the `levels` to try, and the `losses` to get within."""

    problem: tuple[Any, td.Space]
    features: scoring.Features
    region: Region
    levels: tuple[int, ...]
    optimum: float | None = None
    losses: tuple[float, ...] = (1e-2, 1e-4, 1e-6)


CENTRE = (0.3, -0.2, 0.1, 0.45)
CURVE = td.Nonlinear("e0 + emax*x^h/(ed50^h + x^h)", {"e0": 0, "emax": 1, "ed50": 25, "h": 2})
CASES = {
    "5-cube": Case(cube(5), scoring.second_order, Region((0,) * 5, 1), (3, 4, 5), 0.2),
    "5-ball": Case(ball(5), scoring.second_order, Region((0,) * 5, 1, True), (3, 4, 5, 7), 1 / 37),
    "8-cube": Case(cube(8), scoring.second_order, Region((0,) * 8, 1), (3,), 0.2),
    "logistic": Case(logistic(), scoring.logistic, Region((0,) * 7, 3), (2, 3, 4, 5, 6, 7)),
    "4-ball off centre": Case(
        (td.ResponseSurface(4), td.Ball(4, center=CENTRE)),
        scoring.second_order,
        Region(CENTRE, 1, True),
        (3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 15, 17),
        losses=(1e-2, 1e-4, 2e-6, 1e-6),
    ),
    "sigmoid Emax": Case(
        (CURVE, td.Box({"x": (0, 150)})),
        scoring.sigmoid_emax,
        Region((75,), 75),
        (11, 16, 31, 51, 101, 151, 301, 1001, 3001, 10_001, 100_001),
    ),
}


class Trial(NamedTuple):
    """What one set-up of the peer had reached, after so many seconds."""

    seconds: float
    loss: float
    levels: int
    solver: Solver


def value_of(case: Case, result: td.Result) -> float:
    design = result.design
    return scoring.smallest_eigenvalue(case.features, design.points.numpy(), design.weights.numpy())


def fastest(trials: list[Trial], loss: float) -> Trial | None:
    return min((trial for trial in trials if trial.loss <= loss), default=None)


def search(case: Case, optimum: float, method: Method) -> list[Trial]:
    """Try every set-up that could still be the fastest to some accuracy."""
    trials: list[Trial] = []
    for name in ("Clarabel", "SCS"):
        for levels in (n for n in case.levels if n ** len(case.region.centre) <= MOST_POINTS):
            reached, is_first = math.inf, True
            for solver in (Solver(name, accuracy) for accuracy in ACCURACIES[method]):
                best = fastest(trials, case.losses[-1])
                limit = LIMIT if best is None else min(LIMIT, 1.5 * best.seconds)
                runs = list(method(case.features, case.region, levels, solver, limit))
                trials += [Trial(s, 1 - value / optimum, levels, solver) for s, value in runs]
                assert all(run.value < optimum * (1 + 1e-8) for run in runs)
                before, reached = reached, min((1 - r.value / optimum for r in runs), default=1.0)
                is_late = not runs or runs[-1].seconds > limit
                # Once the solver is far more accurate than the grid, a finer grid must follow.
                is_spent = reached > 0.9 * before and solver.accuracy < 1e-3 * optimum * reached
                if is_late or is_spent or reached <= case.losses[-1]:
                    break
                is_first = False
            if is_late and is_first:
                break
    return trials


def again(case: Case, optimum: float, method: Method, trial: Trial, loss: float) -> float:
    """Return the seconds that a set-up takes to `loss`. It is stopped the moment it is there."""
    runs = method(case.features, case.region, trial.levels, trial.solver, LIMIT)
    return next((run.seconds for run in runs if 1 - run.value / optimum <= loss), trial.seconds)


def case_lines(name: str, case: Case) -> Iterator[Line]:
    solve = functools.partial(td.optimal_design, *case.problem, "E")
    optimum = case.optimum or value_of(case, solve(tolerance=2e-9, prove=False))
    trials = {title: search(case, optimum, method) for title, method in METHODS.items()}
    curves = {title: [t[:2] for t in found] for title, found in trials.items()}
    curves["torchdesign"] = []
    for loss in case.losses:
        best = {title: fastest(found, loss) for title, found in trials.items()}
        ours, peers, losses = [], {title: [] for title in best}, []
        # The sides take turns, so that a slow spell of the machine falls on all of them.
        for seed in range(7):
            seconds, (result,) = timed(lambda _, s=seed, t=loss: solve(seed=s, tolerance=t), 1)
            losses.append(1 - value_of(case, result) / optimum)
            assert result.status is td.Status.CONVERGED and losses[-1] <= loss
            ours.append(seconds)
            for title, trial in best.items():
                if trial is None or sum(peers[title]) < 10:
                    peers[title].append(
                        math.inf
                        if trial is None
                        else again(case, optimum, METHODS[title], trial, loss)
                    )
        curves["torchdesign"].append((statistics.median(ours), loss))
        for title, trial in best.items():
            yield Line(
                f"{name}, {loss:.0e}, {title}".replace("e-0", "e-"),
                statistics.median(ours),
                statistics.median(peers[title]),
                "" if trial is None else f"{trial.levels:,} levels, {trial.solver}",
                (name, curves),
            )


def lines() -> Iterator[Line]:
    # The first solves load libraries, and are not timed.
    for name in ("Clarabel", "SCS"):
        list(on_grid(scoring.second_order, Region((0, 0), 1), 3, Solver(name, 1e-3), LIMIT))
    for name, case in CASES.items():
        yield from case_lines(name, case)
