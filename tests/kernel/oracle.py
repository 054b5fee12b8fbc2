"""Large sheets of many kinds, each with its criterion in numpy."""

import itertools
import math

import numpy as np
import pandas as pd

import torchdesign as td

FACTORS = 6
NAMES = [f"x{i + 1}" for i in range(FACTORS)]
LEVELS = td.Levels(dict.fromkeys(NAMES, (-1, 0, 1)))
GRID = np.array(list(itertools.product([-1.0, 0, 1], repeat=FACTORS)))
PAIRS = list(itertools.combinations(range(FACTORS), 2))
SIZE, RUNS, BLOCK = 1 + 2 * FACTORS + len(PAIRS), 48, 4
SLOPES = np.linspace(-0.5, 0.4, SIZE)
DRAWS = [-0.8, 0.1, 1.2]
OLD = GRID[np.random.default_rng(0).choice(len(GRID), 2 * BLOCK)]
OLD[:, 0] = np.repeat([-1, 1], BLOCK)
TARGETS = np.random.default_rng(1).normal(size=(SIZE, 3))
RATIOS = {"blocks": [1], "split plot": [1], "fixed blocks": [math.inf], "ratios": [0.1, 10]}


def quadratic(x):
    products = [x[:, i] * x[:, j] for i, j in PAIRS]
    return np.column_stack([np.ones(len(x)), x, x**2, *products])


def request(letter, names):
    """Return the arguments of `optimal_design`."""
    surface = td.ResponseSurface(FACTORS)
    # A function of the user's shows no terms, so its vectors are listed.
    model = (lambda x: surface(x)) if "listed" in names else surface
    if "GLM" in names:
        model = td.GLM(model, SLOPES)
    criterion = {
        "Ds": td.DsOptimality(list(range(1, 1 + 2 * FACTORS))),
        "L": td.LOptimality(TARGETS @ TARGETS.T),
        "c": td.COptimality(TARGETS[:, 0]),
    }.get(letter, letter)
    if "prior" in names:
        unsure = "theta2" if "listed" in names else "x1"
        criterion = td.Bayesian(criterion, pd.DataFrame({unsure: DRAWS}))
    old = pd.DataFrame(OLD, columns=NAMES)
    if names & RATIOS.keys():
        old["block"] = np.repeat([1, 2], BLOCK)
    each = {
        "blocks": {"blocks": td.Blocks(size=BLOCK)},
        "split plot": {"blocks": td.Blocks(size=BLOCK, hold="x1")},
        "fixed blocks": {"blocks": td.Blocks(size=BLOCK, ratio=math.inf)},
        "ratios": {"blocks": td.Blocks(size=BLOCK, ratio=RATIOS["ratios"])},
        "covariates": {"covariates": {"x6": np.resize([-1, 0, 1], RUNS)}},
        "existing": {"existing": old},
        "precision": {"prior_precision": 2 * np.eye(SIZE)},
        "replicates": {"replicates": False},
        "limit": {"subject_to": [td.Average("x1 + x2*x3", at_most=-0.4)]},
        "quota": {"subject_to": [td.Total("x2", exactly=[16, 16, 16])]},
        "budget": {"runs": td.Budget("4 + x1 + x2^2", 200)},
    }
    options = {"model": model, "space": LEVELS, "criterion": criterion, "runs": RUNS}
    for name in names:
        options |= each.get(name, {})
    return options


def information(new, names, slope, ratio):
    """Return the total information of the new runs, and of any old ones."""
    points = np.vstack([OLD, new]) if "existing" in names else new
    rows, variances = quadratic(points), np.ones(len(points))
    if "GLM" in names:
        variances = 4 * np.cosh(rows @ np.r_[SLOPES[0], slope, SLOPES[2:]] / 2) ** 2
    precision = np.diag(1 / variances)
    if ratio:
        blocks = np.eye(len(points) // BLOCK).repeat(BLOCK, 0) / variances[:, None]
        precision -= blocks / (blocks.sum(0) + 1 / ratio) @ blocks.T
    total = rows.T @ precision @ rows + 2 * np.eye(SIZE) * ("precision" in names)
    return total[1:, 1:] if ratio == math.inf else total


def textbook(total, letter):
    """Return a log determinant over its size, or minus a sum of variances."""
    inverse = np.linalg.inv(total)
    if letter in ("D", "Ds"):
        part = inverse if letter == "D" else inverse[1 : 1 + 2 * FACTORS, 1 : 1 + 2 * FACTORS]
        return -np.linalg.slogdet(part)[1] / len(part)
    targets = {"A": np.eye(len(total)), "I": quadratic(GRID).T, "L": TARGETS, "c": TARGETS[:, :1]}
    return -np.trace(targets[letter].T @ inverse @ targets[letter])


def level(new, letter, names):
    """Return the log information of all the runs together, up to a constant."""
    ratios = next((RATIOS[name] for name in RATIOS if name in names), [0])
    slopes = DRAWS if "prior" in names else [SLOPES[1]]
    cases = itertools.product(slopes, ratios)
    mean = np.mean([textbook(information(new, names, *case), letter) for case in cases])
    return mean if letter in ("D", "Ds") else -np.log(-mean)


def is_allowed(new, names):
    tests = {
        "split plot": lambda: (np.ptp(new[:, 0].reshape(-1, BLOCK), axis=1) == 0).all(),
        "covariates": lambda: (new[:, 5] == np.resize([-1, 0, 1], RUNS)).all(),
        "replicates": lambda: len(np.unique(new, axis=0)) == len(new),
        "limit": lambda: (new[:, 0] + new[:, 1] * new[:, 2]).mean() <= -0.4 + 1e-9,
        "quota": lambda: all((new[:, 1] == value).sum() == 16 for value in (-1, 0, 1)),
        "budget": lambda: (4 + new[:, 0] + new[:, 1] ** 2).sum() <= 200,
    }
    return all(tests[name]() for name in names & tests.keys())


KINDS = [
    *((letter, set()) for letter in ("D", "Ds", "A", "I", "L")),
    ("c", {"precision"}),
    ("D", {"existing", "precision"}),
    ("I", {"blocks", "existing"}),
    ("A", {"fixed blocks"}),
    ("D", {"fixed blocks", "GLM"}),
    ("I", {"split plot"}),
    ("Ds", {"split plot", "existing", "GLM"}),
    ("A", {"ratios"}),
    ("D", {"ratios"}),
    ("D", {"covariates", "blocks"}),
    ("D", {"GLM", "prior"}),
    ("A", {"GLM", "prior", "blocks"}),
    ("D", {"replicates"}),
    ("D", {"limit"}),
    ("I", {"quota"}),
    ("D", {"budget"}),
    ("D", {"budget", "blocks"}),
    ("D", {"listed", "replicates"}),
    ("I", {"listed", "split plot", "existing"}),
    ("D", {"listed", "GLM", "prior", "blocks"}),
    ("A", {"listed", "budget"}),
]


def name_of(value):
    return value if isinstance(value, str) else ", ".join(sorted(value))
