"""Requests that take seconds, on which a change to the speed is judged."""

import functools
import math
from collections.abc import Callable

import numpy as np

import torchdesign as td

from . import populations
from .sheet_problems import Request, cube, levels, request, table


def second_order(factors: int, runs: int, criterion: str, **options: object) -> Request:
    return request("quadratic", levels(factors), criterion, runs=runs, **options)


def rows(count: int, columns: int, criterion: str) -> Request:
    return request(lambda x: x, td.Candidates(table(count, columns)), criterion)


def population(name: str, closed: bool) -> Request:
    make, options = next(pair for title, pair in populations.PAIRS.items() if name in title)
    return request(*make(closed), prove=False, **options)


def mixture(components: int, criterion: str = "D", **options: object) -> Request:
    """Return a quadratic model on a mixture whose ranges are multiples of 0.01."""
    rng = np.random.default_rng(components)
    low, width = rng.integers(0, 4, components), rng.integers(10, 35, components)
    space = td.Simplex(np.column_stack([low, low + width]) / 100)
    return request("scheffe_quadratic", space, criterion, **options)


def fenced_logistic() -> Request:
    """Return a steep logistic model in 7 factors, within 14 planes and a ball."""
    rng, space = np.random.default_rng(0), cube(7)
    sums = [
        " + ".join(f"{a:.2f}*{x}" for a, x in zip(normal, space.names, strict=True))
        for normal in rng.normal(size=(14, 7))
    ]
    ball = " + ".join(f"{x}^2" for x in space.names)
    space = space.where(*(f"{text} <= 1.5" for text in sums), f"{ball} <= 3")
    return request(td.GLM(td.Formula("linear", space), rng.normal(0, 4, 8)), space)


def standardized_logistic() -> Request:
    space, ranges = cube(2), {"Intercept": (-2, 2), "x1": (1, 6), "x2": (-3, 3)}
    model = td.GLM(td.Formula("linear", space), [0, 2, 2])
    return request(model, space, td.Maximin("D", ranges, standardized=True), runs=12)


SHEETS: dict[str, Callable[[], Request]] = {
    f"{criterion}, {factors} factors, {runs} runs": functools.partial(
        second_order, factors, runs, criterion
    )
    for factors, runs, criterion in [
        (6, 40, "I"),
        (7, 50, "I"),
        (9, 70, "I"),
        (9, 70, "D"),
        (10, 100, "D"),
        (10, 100, "I"),
    ]
} | {
    "D, 48 runs in 6 fixed blocks": lambda: second_order(
        6, 48, "D", blocks=td.Blocks(6, ratio=math.inf)
    ),
    "I, split plot of 60 runs": lambda: second_order(
        6, 60, "I", blocks=td.Blocks(12, hold=["x1", "x2"])
    ),
}

PROBLEMS: dict[str, Callable[[], Request]] = SHEETS | {
    "A, 9 factors, 80 runs": lambda: second_order(9, 80, "A"),
    "D, 11 factors, 110 runs, on the cube": lambda: request("quadratic", cube(11), runs=110),
    "D, interactions of 12, 96 runs": lambda: request("interaction", levels(12, (-1, 1)), runs=96),
    **{
        f"{criterion}, 100,000 rows of {columns}": functools.partial(
            rows, 100_000, columns, criterion
        )
        for columns in (20, 50)
        for criterion in "DA"
    },
    "warfarin": lambda: population("warfarin", True),
    "warfarin, as an ODE": lambda: population("warfarin", False),
    "daily doses, as an ODE": lambda: population("daily", False),
    "E, 10-cube": lambda: request("quadratic", cube(10), "E"),
    "mixture of 10": lambda: mixture(10),
    "mixture of 12": lambda: mixture(12),
    "mixture of 10, 70 snapped runs": lambda: mixture(10, "I", runs=70, snap=0.01),
    "fenced logistic": fenced_logistic,
    "standardized maximin in 3 parameters": standardized_logistic,
}
