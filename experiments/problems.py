"""The problems of the paper's Table 1, with the figures that it reports."""

from typing import Any, NamedTuple

import torchdesign as td

LOGISTIC = (-0.4926, -0.6280, -0.3283, 0.4378, 0.5283, -0.6120, -0.6837, -0.2061)


class Row(NamedTuple):
    """A problem, its optimum, and the paper's values: flow, and best, mean and worst swarm."""

    title: str
    problem: tuple[Any, td.Space, str]
    optimum: float
    flow: float
    swarm: tuple[float, float, float]


def cube(k: int, orthonormal: bool = False) -> tuple[Any, td.Space]:
    """Return the second-order model on [-1, 1]^k."""
    return td.ResponseSurface(k, orthonormal), td.Box([(-1, 1)] * k)


def ball(k: int) -> tuple[Any, td.Space]:
    """Return the second-order model on the unit ball."""
    return td.ResponseSurface(k), td.Ball(k)


def logistic() -> tuple[Any, td.Space]:
    """Return the paper's logistic model on [-3, 3]^7."""
    return td.GLM("linear", LOGISTIC), td.Box([(-3, 3)] * 7)


# The paper prints SP with a minus sign; here it is the largest variance.
ROWS = {
    "d-cube5": Row("D, 5-cube", (*cube(5), "D"), -14.2699826, -14.716, (-14.845, -19.564, -25.471)),
    "d-ball5": Row("D, 5-ball", (*ball(5), "D"), -60.6792373, -60.681, (-60.695, -61.019, -62.808)),
    "e-square": Row("E, square", (*cube(2), "E"), 0.2, 0.200, (0.199, 0.193, 0.183)),
    "e-disc": Row("E, disc", (*ball(2), "E"), 0.1, 0.100, (0.099, 0.096, 0.093)),
    "e-ball5": Row("E, 5-ball", (*ball(5), "E"), 1 / 37, 0.027, (0.025, 0.024, 0.023)),
    "e-cube5": Row("E, 5-cube", (*cube(5), "E"), 0.2, 0.192, (0.167, 0.153, 0.062)),
    "e-logistic": Row("E, logistic", (*logistic(), "E"), 0.1539814, 0.154, (0.153, 0.152, 0.150)),
    "sp-cube5": Row("SP, 5-cube", (*cube(5, True), "SP"), 1.0, 1.000, (1.045, 1.144, 1.275)),
}
