"""Requests for run sheets of every kind, on which a change to the search is judged."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from torch.distributions import LogNormal, Uniform

import torchdesign as td

Request = dict[str, Any]
DOSE = td.Box({"dose": (0, 150)})
HOURS = td.Box({"t": (0, 48)})


def request(model: Any, space: td.Space, criterion: Any = "D", **options: Any) -> Request:
    return {"model": model, "space": space, "criterion": criterion, **options}


def cube(factors: int) -> td.Space:
    return td.Box([(-1, 1)] * factors)


def levels(factors: int, values: tuple[int, ...] = (-1, 0, 1)) -> td.Space:
    return td.Levels({f"x{i + 1}": list(values) for i in range(factors)})


def emax() -> td.Nonlinear:
    return td.Nonlinear("e0 + emax*dose/(ed50 + dose)", {"e0": 0, "emax": 2 / 3, "ed50": 25}, DOSE)


def compartment() -> td.Nonlinear:
    guess = {"ka": 4.298, "ke": 0.05884, "s": 21.8}
    return td.Nonlinear("s*(exp(-ke*t) - exp(-ka*t))", guess, HOURS)


def logistic(factors: int) -> td.GLM:
    model = td.Formula("linear", cube(factors))
    return td.GLM(model, np.linspace(0.5, 2.5, factors + 1).tolist())


def table(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(rows, columns))


def units(rows: int) -> pd.DataFrame:
    return pd.DataFrame(table(rows, 2).round(2), columns=["u", "v"])


def population(**options: Any) -> Request:
    space = td.Schedule(td.Box({"t": (0.25, 48)}), 3)
    mean = "100*ka/(v*ka - cl)*(exp(-cl/v*t) - exp(-ka*t))"
    curve = td.Nonlinear(mean, {"ka": 1.2, "cl": 3, "v": 30})
    between = {"ka": 0.3, "cl": 0.09, "v": 0.04}
    model = td.Population(curve, space, between, proportional=0.02, additive=0.001)
    return request(model, space, **options)


def in_groups() -> Request:
    space = td.Schedule(td.Box({"t": (0.25, 48)}) * td.Levels({"dose": [50, 200]}), 4)
    curve = td.Nonlinear("dose/v*exp(-cl/v*t)", {"cl": 3, "v": 30})
    model = td.Population(curve, space, {"cl": 0.09, "v": 0.04}, proportional=0.02, additive=0.05)
    return request(model, space, groups=pd.DataFrame({"dose": [50, 200], "subjects": [12, 8]}))


MIXED = td.Levels({"a": [*"uvw"], "b": [*"wxyz"], "c": [-1, 1], "d": [-1, 0, 1], "e": [-1, 1]})
BLEND = td.Simplex([(0.1, 0.6), (0.1, 0.5), (0.05, 0.4), (0, 0.3), (0, 0.2)])
CUT = cube(3).where("x1 + x2 + x3 <= 1")
ED50 = {"ed50": (5, 80)}
SPLIT = td.Blocks(6, hold=["x1", "x2"])

PROBLEMS: dict[str, Callable[[], Request]] = {
    "D, 2 factors, 7 runs": lambda: request("quadratic", cube(2), runs=7),
    "D, 4 factors, 17 runs": lambda: request("quadratic", cube(4), runs=17),
    "I, 4 factors, 20 runs": lambda: request("quadratic", cube(4), "I", runs=20),
    "A, 5 factors, 26 runs": lambda: request("quadratic", levels(5), "A", runs=26),
    "I, 6 factors, 40 runs": lambda: request("quadratic", levels(6), "I", runs=40),
    "D, 8 factors, 54 runs": lambda: request("quadratic", levels(8), runs=54),
    "D, screening, 18 runs": lambda: request("linear", levels(14, (-1, 1)), runs=18),
    "D, interactions, 32 runs": lambda: request("interaction", levels(7, (-1, 1)), runs=32),
    "D, text levels, 30 runs": lambda: request("a + b + c + d + e + a:c + d^2", MIXED, runs=30),
    "D, supersaturated": lambda: request("linear", levels(16, (-1, 1)), runs=10, prior_precision=1),
    "E, 3 factors, 14 runs": lambda: request("quadratic", cube(3), "E", runs=14),
    "E, 2 factors, 47 runs": lambda: request("quadratic", cube(2), "E", runs=47),
    "G, 2 factors, 9 runs": lambda: request("quadratic", cube(2), "G", runs=9),
    "c, area under a curve": lambda: request(
        compartment(), HOURS, td.COptimality("s*(1/ke - 1/ka)"), runs=9
    ),
    "Ds, squares": lambda: request(
        "quadratic", cube(3), td.DsOptimality(["x1^2", "x2^2", "x3^2"]), runs=15
    ),
    "compound": lambda: request("quadratic", cube(3), td.Compound(["D", "I"]), runs=13),
    "D, ball": lambda: request("quadratic", td.Ball(3), runs=13),
    "I, bounded mixture": lambda: request("scheffe_quadratic", BLEND, "I", runs=21),
    "D, cut cube": lambda: request("quadratic", CUT, runs=14),
    "D, logistic": lambda: request(logistic(4), cube(4), runs=12),
    "Bayesian D, logistic": lambda: request(
        logistic(2), cube(2), td.Bayesian("D", {"x1": Uniform(0.0, 4.0)}), runs=10
    ),
    "Bayesian A, curve": lambda: request(
        compartment(), HOURS, td.Bayesian("A", {"ke": LogNormal(-2.8, 0.4)}), runs=11
    ),
    "maximin, doses": lambda: request(emax(), DOSE, td.Maximin("D", ED50, True), runs=11),
    "D, 1,003 runs": lambda: request("quadratic", cube(3), runs=1003),
    "existing runs": lambda: request("quadratic", cube(4), runs=9, existing=cube(4).sample(10, 1)),
    "table, no replicates": lambda: request(
        "linear", td.Candidates(table(5000, 8)), "A", runs=30, replicates=False
    ),
    "min_distance, curve": lambda: request(compartment(), HOURS, runs=12, min_distance=0.5),
    "min_distance, square": lambda: request("quadratic", cube(2), runs=20, min_distance=0.3),
    "snap, mixture": lambda: request("scheffe_quadratic", BLEND, runs=18, snap=0.05),
    "snap, curve": lambda: request(compartment(), HOURS, "I", runs=8, snap=0.25),
    "max_points, weights": lambda: request("quadratic", cube(2), max_points=7),
    "max_points, runs": lambda: request("quadratic", cube(3), "I", runs=40, max_points=12),
    "population": lambda: population(runs=30, max_points=2),
    "population, free": lambda: population(runs=24),
    "groups": in_groups,
    "random blocks": lambda: request("quadratic", cube(3), runs=16, blocks=td.Blocks(4)),
    "fixed blocks": lambda: request(
        "quadratic", levels(5), runs=32, blocks=td.Blocks(4, ratio=math.inf)
    ),
    "split plot": lambda: request("quadratic", cube(4), "I", runs=30, blocks=SPLIT),
    "split plot, cut cube": lambda: request(
        "quadratic", CUT, runs=16, blocks=td.Blocks(4, hold="x1")
    ),
    "covariates": lambda: request("x1*x2 + x3 + u + v + x1:u", cube(3), covariates=units(24)),
    "average": lambda: request(emax(), DOSE, runs=20, subject_to=td.Average("dose", at_most=30)),
    "quota": lambda: request(
        "quadratic", levels(4), runs=24, subject_to=td.Total("x1", exactly=[8, 8, 8])
    ),
    "floor": lambda: request("quadratic", cube(2), runs=14, subject_to=td.Efficiency("I", 0.9)),
    "budget, doses": lambda: request(emax(), DOSE, runs=td.Budget("20 + dose", 1000)),
    "budget, factors": lambda: request(
        "interaction", levels(4, (-1, 1)), runs=td.Budget("4 + x1 + 2*x2", 70)
    ),
}
