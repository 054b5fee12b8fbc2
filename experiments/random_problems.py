"""Solve random problems, and report the share that reach the tolerance.

Each bound is also checked against an independent one: the largest sensitivity over 60,000 fresh
points of the space must not exceed the one that the solver found.
"""

import argparse
import collections
import time
import warnings

import joblib
import numpy as np
import torch
from torch.distributions import Uniform

import torchdesign as td

CURVES = [
    ("a + b*x1/(c + x1)", {"a": 1, "b": 2, "c": 0.2}),
    ("a + b*x1^h/(c^h + x1^h)", {"a": 1, "b": 2, "c": 0.3, "h": 2}),
    ("a*(exp(-b*x1) - exp(-c*x1))", {"a": 5, "b": 2, "c": 60}),
    ("a*exp(-b*x1) + c*exp(-d*x1)", {"a": 1, "b": 2, "c": 1, "d": 30}),
    ("a*exp(-b*exp(-c*x1))", {"a": 3, "b": 5, "c": 6}),
    ("a + b*exp(-((x1 - c)/d)^2)", {"a": 1, "b": 1, "c": 0.4, "d": 0.05}),
    ("a + b*sin(c*x1 + d)", {"a": 1, "b": 1, "c": 15, "d": 0.5}),
    ("a*x1/(b*(1 + x2/c) + x1)", {"a": 1, "b": 0.2, "c": 0.3}),
]


def random_region(rng: np.random.Generator) -> tuple[td.Space, str]:
    """Return a region and a formula that can be estimated on it."""
    d = int(rng.integers(1, 5))
    box = td.Box([(-rng.uniform(0.5, 2), rng.uniform(0.5, 2)) for _ in range(d)])
    formula = str(rng.choice(["linear", "interaction", "quadratic"]))
    plane = " + ".join(f"{rng.normal():.2f}*x{i + 1}" for i in range(d))
    match int(rng.integers(8)):
        case 0:
            return td.Ball(d), formula
        case 1:
            ranges = [(rng.uniform(0, 0.1), rng.uniform(0.6, 1)) for _ in range(max(d, 2))]
            return td.Simplex(ranges), str(rng.choice(["scheffe_linear", "scheffe_quadratic"]))
        case 2:
            return box.where(f"{plane} <= {rng.uniform(0.1, 1):.2f}"), formula
        case 3:
            squares = " + ".join(f"{rng.uniform(0.5, 2):.2f}*x{i + 1}^2" for i in range(d))
            return box.where(f"{squares} {rng.choice(['<= 1', '>= 0.1'])}"), formula
        case 4:
            return box * td.Levels({"g": list("abc")[: rng.integers(2, 4)]}), formula
        case 5:
            return td.Candidates(rng.normal(size=(int(10 ** rng.uniform(1.7, 4)), d))), formula
    return box, formula


def random_problem(seed: int) -> tuple[object, td.Space, object]:
    """Return a model, a space and a criterion."""
    rng, uncertain = np.random.default_rng(seed), None
    if rng.random() < 0.35:
        text, guess = CURVES[rng.integers(len(CURVES))]
        values = {name: value * rng.uniform(0.6, 1.6) for name, value in guess.items()}
        space = td.Box([(0, rng.uniform(0.8, 5))] * (1 + ("x2" in text)))
        model = td.Nonlinear(text, values, space)
        uncertain = {"c": (0.8 * values["c"], 1.25 * values["c"])}
    else:
        space, formula = random_region(rng)
        model = td.Formula(formula, space)
        if rng.random() < 0.5:
            names = model.parameter_names
            values = rng.normal(0, 0.7, len(names))
            kinds = [("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")]
            model = td.GLM(model, values, *kinds[rng.integers(3)])
            uncertain = {names[-1]: (values[-1] - 0.5, values[-1] + 0.5)}
    m = len(model.parameter_names)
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
    if uncertain and m <= 6 and rng.random() < 0.3:
        inner = [*"DAE", criteria[8]][rng.integers(4)]
        prior = {name: Uniform(*map(float, pair)) for name, pair in uncertain.items()}
        wrappers = [td.Bayesian(inner, prior), td.Maximin(inner, uncertain, rng.random() < 0.3)]
        criterion = wrappers[rng.integers(2)]
    return model, space, criterion


def solve(seed: int) -> tuple[str, float, str]:
    """Return the outcome, the seconds taken, and a line that describes both."""
    model, space, criterion = random_problem(seed)
    start, detail = time.perf_counter(), ""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", td.DesignWarning)
            result = td.optimal_design(model, space, criterion, time_limit=60, progress=False)
        seconds, outcome = time.perf_counter() - start, result.status.name
        detail = f"gap {1 - result.efficiency_bound:.1e}, {len(result.design.points)} points"
        inside = space.sample(30_000, seed + 1)
        fresh = torch.cat([inside, space.project(inside + 2 * (inside - inside.roll(1, 0)))])
        if result.sensitivity(fresh).max() * result.efficiency_bound > 1 + 1e-7:
            outcome = "OVERSTATED"
        if not space.contains(result.design.points).all():
            outcome = "INFEASIBLE"
    except td.DesignError as error:
        seconds, outcome, detail = time.perf_counter() - start, "REFUSED", str(error)
    name = f"{type(model).__name__} with {len(model.parameter_names)} parameters"
    return (
        outcome,
        seconds,
        f"{seed} {outcome} {seconds:.1f} s: {name}, {space}, {criterion}; {detail}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers (default: all cores)")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    parallel = joblib.Parallel(n_jobs=options.jobs, return_as="generator")
    outcomes, times = collections.Counter(), []
    for outcome, seconds, line in parallel(joblib.delayed(solve)(seed) for seed in seeds):
        outcomes[outcome] += 1
        times.append(seconds)
        if outcome != "CONVERGED" or seconds > 5:
            print(line, flush=True)
    print(
        dict(outcomes),
        "seconds: median {:.2f}, 90% {:.2f}, most {:.1f}".format(
            *np.quantile(times, [0.5, 0.9, 1])
        ),
    )


if __name__ == "__main__":
    main()
