"""Random problems, each stated twice: for the library, and in numpy for the audit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch.distributions import Uniform

import torchdesign as td

from .audit import Region, Twin
from .twins import Model, box, curve, generalised, linear, mixture, rows, twin, with_levels

exp = np.exp
# The text, the guessed parameters, and the same mean as a function.
CURVES = [
    ("a + b*x1/(c + x1)", {"a": 1, "b": 2, "c": 0.2}, lambda x, a, b, c: a + b * x[0] / (c + x[0])),
    (
        "a + b*x1^h/(c^h + x1^h)",
        {"a": 1, "b": 2, "c": 0.3, "h": 2},
        lambda x, a, b, c, h: a + b / (1 + (c / x[0].clip(1e-30)) ** h),
    ),
    (
        "a*(exp(-b*x1) - exp(-c*x1))",
        {"a": 5, "b": 2, "c": 60},
        lambda x, a, b, c: a * (exp(-b * x[0]) - exp(-c * x[0])),
    ),
    (
        "a*exp(-b*x1) + c*exp(-d*x1)",
        {"a": 1, "b": 2, "c": 1, "d": 30},
        lambda x, a, b, c, d: a * exp(-b * x[0]) + c * exp(-d * x[0]),
    ),
    (
        "a*exp(-b*exp(-c*x1))",
        {"a": 3, "b": 5, "c": 6},
        lambda x, a, b, c: a * exp(-b * exp(-c * x[0])),
    ),
    (
        "a + b*exp(-((x1 - c)/d)^2)",
        {"a": 1, "b": 1, "c": 0.4, "d": 0.05},
        lambda x, a, b, c, d: a + b * exp(-(((x[0] - c) / d) ** 2)),
    ),
    (
        "a + b*sin(c*x1 + d)",
        {"a": 1, "b": 1, "c": 15, "d": 0.5},
        lambda x, a, b, c, d: a + b * np.sin(c * x[0] + d),
    ),
    (
        "a*x1/(b*(1 + x2/c) + x1)",
        {"a": 1, "b": 0.2, "c": 0.3},
        lambda x, a, b, c: a * x[0] / (b * (1 + x[1] / c) + x[0]),
    ),
]


class Case(NamedTuple):
    """The arguments of `optimal_design`, and a maker of their twin."""

    problem: tuple[Any, td.Space, Any]
    twin: Callable[[], Twin]


def random_region(rng: np.random.Generator) -> tuple[td.Space, Region, str]:
    """Return a region, its twin, and a formula that can be estimated on it."""
    d = int(rng.integers(1, 5))
    ranges = [(-rng.uniform(0.5, 2), rng.uniform(0.5, 2)) for _ in range(d)]
    space, formula = td.Box(ranges), str(rng.choice(["linear", "interaction", "quadratic"]))
    normal = rng.normal(size=d).round(2)
    match int(rng.integers(8)):
        case 0:
            return td.Ball(d), box([(-1, 1)] * d, lambda x: (x**2).sum(1) - 1), formula
        case 1:
            ranges = [(rng.uniform(0, 0.1), rng.uniform(0.6, 1)) for _ in range(max(d, 2))]
            return (
                td.Simplex(ranges),
                mixture(ranges),
                str(rng.choice(["scheffe_linear", "scheffe_quadratic"])),
            )
        case 2:
            plane, limit = (
                " + ".join(f"{a}*x{i + 1}" for i, a in enumerate(normal)),
                round(rng.uniform(0.1, 1), 2),
            )
            return (
                space.where(f"{plane} <= {limit}"),
                box(ranges, lambda x: x @ normal - limit),
                formula,
            )
        case 3:
            axes, side = rng.uniform(0.5, 2, d).round(2), rng.choice(["<= 1", ">= 0.1"])
            squares = " + ".join(f"{a}*x{i + 1}^2" for i, a in enumerate(axes))
            low, high = (0, 1) if side == "<= 1" else (0.1, np.inf)
            region = box(
                ranges,
                lambda x: np.maximum(low - x**2 @ axes, x**2 @ axes - high),
            )
            return space.where(f"{squares} {side}"), region, formula
        case 4:
            count = int(rng.integers(2, 4))
            return (
                space * td.Levels({"g": list("abc")[:count]}),
                with_levels(box(ranges), count),
                formula,
            )
        case 5:
            points = rng.normal(size=(int(10 ** rng.uniform(1.7, 4)), d))
            return td.Candidates(points), rows(points), formula
    return space, box(ranges), formula


def ordinary(seed: int) -> Case:
    """Return a small model on any kind of region, under any criterion."""
    rng, ranges = np.random.default_rng(seed), None
    if rng.random() < 0.35:
        text, guess, mean = CURVES[rng.integers(len(CURVES))]
        values = {name: value * rng.uniform(0.6, 1.6) for name, value in guess.items()}
        sides = [(0, rng.uniform(0.8, 5))] * (1 + ("x2" in text))
        space, region = td.Box(sides), box(sides)
        model, ranges = (
            curve(text, values, mean, space),
            {"c": (0.8 * values["c"], 1.25 * values["c"])},
        )
    else:
        space, region, formula = random_region(rng)
        model = linear(td.Formula(formula, space))
        if rng.random() < 0.5:
            values = rng.normal(0, 0.7, len(model.guess))
            kinds = [("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")]
            ranges = {model.model.parameter_names[-1]: (values[-1] - 0.5, values[-1] + 0.5)}
            model = generalised(model, values, *kinds[rng.integers(3)])
    m = len(model.guess)
    contrasts = rng.normal(size=(rng.integers(1, m + 1), m))
    criteria = [
        *("D", "D", "A", "E", "E", "SP", "I", "G"),
        td.COptimality(rng.normal(size=m)),
        td.COptimality(np.eye(m)[rng.integers(m)]),
        td.LOptimality(contrasts.T @ contrasts),
        td.DsOptimality(rng.permutation(m)[: max(1, m // 2)]),
        td.PhiOptimality(rng.choice([-0.5, 0.5, 2, 6])),
        td.Compound(["D", "E"]),
    ]
    criterion = criteria[rng.integers(len(criteria))]
    if ranges and m <= 6 and rng.random() < 0.3:
        inner = [*"DAE", criteria[8]][rng.integers(4)]
        prior = {name: Uniform(*map(float, pair)) for name, pair in ranges.items()}
        wrappers = [td.Bayesian(inner, prior), td.Maximin(inner, ranges, rng.random() < 0.3)]
        criterion = wrappers[rng.integers(2)]
    return Case((model.model, space, criterion), lambda: twin(model, region, criterion, ranges))


def _case(
    model: Model, space: td.Space, region: Region, criterion: Any, ranges: Any = None
) -> Case:
    return Case((model.model, space, criterion), lambda: twin(model, region, criterion, ranges))


def peak(seed: int) -> Case:
    """Return a line or a spot that fills from a hundredth to a thousandth of the window."""
    rng, sides = np.random.default_rng(seed), [(0, 1)] * (1 + seed % 2)
    space, (text, _, mean) = td.Box(sides), CURVES[5]
    guess = {"a": 1, "b": 2, "c": rng.uniform(0.1, 0.9), "d": 10 ** rng.uniform(-2.5, -2)}
    if space.dim == 2:
        text, guess = (
            "a + b*exp(-((x1 - c)/d)^2 - ((x2 - e)/d)^2)",
            guess | {"d": 5 * guess["d"], "e": rng.uniform(0.1, 0.9)},
        )

        def mean(x, a, b, c, d, e):
            return a + b * exp(-(((x[0] - c) / d) ** 2) - ((x[1] - e) / d) ** 2)

    return _case(curve(text, guess, mean, space), space, box(sides), str(rng.choice([*"DAIG"])))


def oscillation(seed: int) -> Case:
    """Return a wave of unknown frequency, whose worst case is one of many narrow dips."""
    rng = np.random.default_rng(seed)
    points = np.sort(rng.uniform(1, 10, (rng.integers(6, 12), 1)), 0)
    space, low = td.Candidates(points), rng.uniform(1, 4)
    model, ranges = (
        curve("a*sin(k*x1)", {"a": 1, "k": low}, lambda x, a, k: a * np.sin(k * x[0]), space),
        {"k": (low, low * rng.uniform(2, 6))},
    )
    return _case(model, space, rows(points), td.Maximin(str(rng.choice([*"DA"])), ranges), ranges)


def bounded_mixture(seed: int) -> Case:
    """Return five to ten components with ranges of very different widths."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(5, 11))
    blend = rng.dirichlet(np.ones(count))
    ranges = np.column_stack(
        [blend * rng.uniform(0, 0.9, count), (blend * rng.uniform(1.3, 3, count)).clip(max=1)]
    )
    space, degree = td.Simplex(ranges), "quadratic" if count < 8 else "linear"
    return _case(linear(td.Formula(f"scheffe_{degree}", space)), space, mixture(ranges), "D")


def steep_glm(seed: int) -> Case:
    """Return a logistic model in six to twelve factors, informative only in a thin slab."""
    rng = np.random.default_rng(seed)
    sides = [(-1, 1)] * int(rng.integers(6, 13))
    space, values = td.Box(sides), rng.normal(0, rng.uniform(2, 5), len(sides) + 1)
    model = generalised(linear(td.Formula("linear", space)), values, "binomial", "logit")
    return _case(model, space, box(sides), str(rng.choice([*"DA"])))


def wide_range(seed: int) -> Case:
    """Return a dose curve whose midpoint is known only to within two or three decades."""
    rng, sides, (text, guess, mean) = np.random.default_rng(seed), [(0, 100)], CURVES[seed % 2]
    space, low = td.Box(sides), 10 ** rng.uniform(-1.5, -0.5)
    ranges = {"c": (low, low * 10 ** rng.uniform(2, 3))}
    return _case(
        curve(text, guess, mean, space),
        space,
        box(sides),
        td.Maximin("D", ranges, rng.random() < 0.5),
        ranges,
    )


HARD = [peak, oscillation, bounded_mixture, steep_glm, wide_range]
