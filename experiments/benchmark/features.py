"""What our own features cost: each is timed against the same solve without it."""

import copy
import statistics
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
import torch

import torchdesign as td

from .. import kinetics, populations
from ..problems import ROWS, cube, logistic
from . import scoring
from .cvxpy_peer import Region
from .timing import Line, timed


def step_lines() -> Iterator[Line]:
    model, space = cube(5)
    x = torch.nn.Parameter(space.sample(100))
    warm = td.optim.CWSA([x], space, model, "E", solver="torch")
    for _ in range(40):
        warm.step()
    seconds = {}
    for solver in ("torch", "cvxpylayers"):
        optimizer = td.optim.CWSA(
            [torch.nn.Parameter(x.detach().clone())], space, model, "E", solver=solver
        )
        optimizer.load_state_dict(copy.deepcopy(warm.state_dict()))
        seconds[solver] = timed(lambda _, step=optimizer.step: step(), 21)[0]
    yield Line(
        "One CWSA step",
        seconds["torch"],
        seconds["cvxpylayers"],
        f"multiplicity {warm.multiplicity}",
    )


def solo_lines() -> Iterator[Line]:
    """Problems for which no peer is run."""
    for factors in (5, 8, 10):
        ours, results = timed(lambda seed, k=factors: td.optimal_design(*cube(k), seed=seed), 3)
        # The equivalence theorem, checked on the three levels that hold the optimum.
        rows = scoring.second_order(Region((0,) * factors, 1).grid(3))
        for points, weights in ((r.design.points, r.design.weights) for r in results):
            matrix = scoring.information(scoring.second_order, points.numpy(), weights.numpy())
            assert (rows @ np.linalg.inv(matrix) * rows).sum(1).max() * (1 - 1e-6) <= len(matrix)
        yield Line(f"D, {factors}-cube", ours)
    ours, (result,) = timed(lambda _: td.optimal_design(*cube(10), "E"), 1)
    assert result.value >= 0.2 * (1 - 1e-6)
    yield Line("E, 10-cube", ours)
    first = "td.optimal_design(td.ResponseSurface(2), td.Box([(-1, 1)] * 2))"
    for name, work in (("Import", "td"), ("Import and a first small design", first)):
        code = f"import time, torch; t = time.time(); import torchdesign as td; {work}"
        command = [sys.executable, "-c", f"{code}; print(time.time() - t)"]
        seconds = statistics.median(float(subprocess.check_output(command)) for _ in range(5))
        yield Line(f"{name}, after torch", seconds)


def ode_lines() -> Iterator[Line]:
    """The peer is our solve of the closed form, with no proof. Making the model is timed too."""
    kinetics.oral(closed=False)
    yield from closed_form_lines("ODE", kinetics.PAIRS, repeats=3)
    for name, make in kinetics.SOLO.items():
        ours, results = timed(lambda seed, m=make: td.optimal_design(*m(), seed=seed), 3)
        assert all(result.status is td.Status.CONVERGED for result in results)
        yield Line(f"ODE: {name}", ours)


def population_lines() -> Iterator[Line]:
    yield from closed_form_lines("Population ODE", populations.PAIRS, repeats=1)


def closed_form_lines(title: str, pairs: dict, repeats: int) -> Iterator[Line]:
    for name, (make, options) in pairs.items():
        (ours, results), (peer, exact) = (
            timed(
                lambda seed, m=make, c=closed, o=options: td.optimal_design(
                    *m(c), seed=seed, prove=False, **o
                ),
                repeats,
            )
            for closed in (False, True)
        )
        assert all(abs(a.value - b.value) < 1e-4 for a, b in zip(results, exact, strict=True))
        yield Line(f"{title}: {name}", ours, peer)


def proof_lines() -> Iterator[Line]:
    """The peer is our own solve with `prove=False`."""
    dose, both = td.Box({"x": (0, 150)}), td.Box({"x": (0, 30), "y": (0, 60)})
    guess = {"e0": 0, "m": 1, "c": 25}
    slopes = logistic()[0].nominal.tolist()
    cases = {
        "Emax": (td.Nonlinear("e0 + m*x/(c + x)", guess), dose, "D"),
        "sigmoid Emax": (td.Nonlinear("e0 + m*x^h/(c^h + x^h)", guess | {"h": 2}), dose, "D"),
        "oral dose": (*kinetics.oral(closed=True), "D"),
        "enzyme inhibition": (
            td.Nonlinear("m*x/(c*(1 + y/k) + x)", {"m": 7, "c": 4, "k": 3}, both),
            both,
            "D",
        ),
        **{
            f"{criterion}, logistic in 4 factors": (
                td.GLM("linear", slopes[:5]),
                td.Box([(-3, 3)] * 4),
                criterion,
            )
            for criterion in "DE"
        },
        **{row.title: row.problem for row in ROWS.values()},
    }
    for name, problem in cases.items():
        (ours, results), (peer, _) = (
            timed(
                lambda seed, p=problem, v=prove: td.optimal_design(
                    *p, seed=seed, prove=v, time_limit=60
                ),
                5,
            )
            for prove in (True, False)
        )
        gap = 1 - min(result.proved_bound for result in results)
        yield Line(f"Proof: {name}", ours, peer, f"proved to {gap:.1e}")
