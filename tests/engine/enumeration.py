"""One small problem under any options, solved by scoring every sheet in numpy."""

import itertools
import math

import numpy as np
import pandas as pd

import torchdesign as td

X, W = [-1.5, 0, 1.5, 3], [-1, 0, 1]
POINTS = np.array(list(itertools.product(X, W)), float)
FINE = np.array(list(itertools.product(np.linspace(-1.5, 3, 91), W)))
RUNS, GUESS, DRAWS, RANGE = 4, 0.3, [0.1, 0.3, 0.8], (0.1, 0.7)
OLD = np.array([[1.5, 1], [1.5, -1]])
COVARIATES, UNITS, GROUPS = [-1, 0, 1, 1], [-1, -1, 0, 0, 0, 1], [-1, 0, 0, 1]
RATIOS = {"blocks": [1], "split plot": [1], "fixed blocks": [1e9], "ratios": [0.1, 10]}
FLOOR, BUDGET = 0.4, 11.5
MEAN = "a + b*w^2*(x + 2) + w*exp(k*x)"

# The argument that each feature sets.
FEATURES = {
    **dict.fromkeys(RATIOS, "blocks"),
    **dict.fromkeys(["covariates", "units", "groups"], "given"),
    **dict.fromkeys(["G", "prior", "worst case"], None),
    **dict.fromkeys(["GLM", "varying noise"], "model"),
    **dict.fromkeys(["limit", "floor", "budget", "replicates", "min_distance"], None),
    **dict.fromkeys(["max_points", "snap", "existing", "precision"], None),
}


def request(names):
    """Return the arguments of `optimal_design`."""
    space = td.Levels({"x": X, "w": W})
    if "snap" in names:
        space = td.Box({"x": (X[0], X[-1])}) * td.Levels({"w": W})
    guess, criterion = {"a": 0.2, "b": -0.3, "k": GUESS}, "G" if "G" in names else "D"
    model = td.Nonlinear(MEAN, guess, space)
    if "varying noise" in names:
        model = td.Nonlinear(MEAN, guess, space, variance="1 + x^2/2")
    if "GLM" in names:
        model = td.GLM(td.Formula("x + w", space), [0.2, GUESS, -0.8])
    unsure, known = ("x", "w") if "GLM" in names else ("k", "b")
    robust = {
        "prior": td.Bayesian(criterion, pd.DataFrame({unsure: DRAWS})),
        "worst case": td.Maximin(criterion, {unsure: RANGE}),
    }
    parts = [robust[name] for name in robust if name in names] or [criterion]
    options = {"model": model, "space": space, "runs": RUNS}
    options["criterion"] = parts[0] if len(parts) == 1 else td.Compound(parts)
    limits = {"limit": td.Average("x", at_most=0.4), "floor": td.Efficiency("A", FLOOR)}
    options["subject_to"] = [limits[name] for name in limits if name in names]
    each = {
        "blocks": {"blocks": td.Blocks(size=2)},
        "split plot": {"blocks": td.Blocks(size=2, hold="x")},
        "fixed blocks": {"blocks": td.Blocks(size=2, ratio=math.inf)},
        "ratios": {"blocks": td.Blocks(size=2, ratio=RATIOS["ratios"])},
        "covariates": {"covariates": {"w": COVARIATES}},
        "units": {"covariates": {"w": UNITS}},
        "groups": {"groups": {"w": W, "runs": [1, 2, 1]}},
        "budget": {"runs": td.Budget("2 + x^2/6", BUDGET)},
        "replicates": {"replicates": False},
        "min_distance": {"min_distance": 1.2},
        "max_points": {"max_points": 3},
        "snap": {"snap": {"x": 1.5}},
        "existing": {"existing": pd.DataFrame(OLD, columns=["x", "w"])},
        "precision": {"prior_precision": {known: 9}},
    }
    for name in names:
        options |= each.get(name, {})
    return options


def gradient(points, k, names):
    """Return the gradients of the predictor, and the roots of the runs' weights."""
    x, w = points[..., 0], points[..., 1]
    if "GLM" in names:
        chance = 1 / (1 + np.exp(-(0.2 - 0.8 * w + k * x)))
        return np.stack([np.ones_like(x), w, x], -1), np.sqrt(chance * (1 - chance))
    rows = np.stack([np.ones_like(x), w**2 * (x + 2), w * x * np.exp(k * x)], -1)
    return rows, (1 + x**2 / 2) ** -0.5 if "varying noise" in names else np.ones_like(x)


def with_old(sheets, names):
    old = np.broadcast_to(OLD, (len(sheets), *OLD.shape))
    return np.concatenate([old, sheets], 1) if "existing" in names else sheets


def information(sheets, k, ratio, names):
    """Return the total information of (s, n, 2) sheets. Each pair of runs is a block."""
    rows, roots = gradient(with_old(sheets, names), k, names)
    rows = rows * roots[..., None]
    total = rows.transpose(0, 2, 1) @ rows
    if ratio:
        sums = (rows * roots[..., None]).reshape(len(rows), -1, 2, 3).sum(2)
        sizes = (roots**2).reshape(len(rows), -1, 2).sum(2) + 1 / ratio
        total -= sums.transpose(0, 2, 1) @ (sums / sizes[..., None])
    total += np.diag([0, 9, 0]) * ("precision" in names)
    return total[:, 1:, 1:] if "fixed blocks" in names else total


def textbook(sheets, k, ratio, names, letter):
    """Return log det over m, or minus a variance, so that more is better."""
    total = information(sheets, k, ratio, names)
    size, is_regular = total.shape[-1], np.linalg.det(total) > 1e-6
    total = np.where(is_regular[:, None, None], total, np.eye(size))
    if letter == "D":
        value = np.linalg.slogdet(total)[1] / size
    elif letter == "A":
        value = -np.trace(np.linalg.inv(total), axis1=1, axis2=2)
    else:
        rows, roots = gradient(FINE if "snap" in names else POINTS, k, names)
        rows = rows * roots[:, None] ** 2 if "GLM" in names else rows
        rows = (rows - rows.mean(0))[:, 1:] if "fixed blocks" in names else rows
        squares = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        value = -(np.linalg.inv(total).reshape(len(total), -1) @ squares.T).max(1)
    return np.where(is_regular, value, -np.inf)


def level(sheets, names, letter=None):
    """Return the log information of all the runs together, up to a constant."""
    plain, letter = letter is not None, letter or ("G" if "G" in names else "D")
    ratios = next((RATIOS[name] for name in RATIOS if name in names), [0])
    summaries = {"prior": (DRAWS, np.mean), "worst case": (np.linspace(*RANGE, 7), np.min)}
    chosen = [summaries[name] for name in summaries if name in names and not plain]
    parts = []
    for values, summary in chosen or [([GUESS], np.mean)]:
        each = [[textbook(sheets, k, ratio, names, letter) for k in values] for ratio in ratios]
        mean = summary(each, 1).mean(0)
        parts.append(mean if letter == "D" else -np.log(-mean))
    return np.mean(parts, 0)


def is_allowed(sheets, names):
    """Say which sheets keep the rules and the linear limits."""
    x, w, count = sheets[..., 0], sheets[..., 1], sheets.shape[1]
    is_given = bool({"covariates", "units", "groups"} & names)
    chosen = with_old(sheets, names)[..., : 2 - is_given]
    distances = np.linalg.norm(chosen[:, :, None] - chosen[:, None], axis=3)[:, -count:]
    earlier = np.tri(count, chosen.shape[1], chosen.shape[1] - count - 1, bool)
    nearest = np.where(earlier, distances, np.inf).min((1, 2))
    repeats = ((distances == 0) & earlier)[:, :, -count:].any(2).sum(1)

    def among(supply):
        return np.all([(w == own).sum(1) <= supply.count(own) for own in W], 0)

    tests = {
        "split plot": lambda: (x[:, ::2] == x[:, 1::2]).all(1),
        "covariates": lambda: (w == COVARIATES).all(1) if count == RUNS else among(COVARIATES),
        "units": lambda: among(UNITS),
        "groups": lambda: among(GROUPS) & (x == x[:, :1]).all(1),
        "limit": lambda: x.mean(1) <= 0.4,
        "budget": lambda: (2 + x**2 / 6).sum(1) <= BUDGET,
        "replicates": lambda: nearest > 0,
        "min_distance": lambda: nearest >= 1.2,
        "max_points": lambda: count - repeats <= 3,
    }
    return np.all([np.ones(len(sheets), bool), *(tests[n]() for n in names & tests.keys())], 0)


def allowed_sheets(names):
    """Yield the allowed sheets of each size."""
    has_blocks = bool(names & RATIOS.keys())
    sizes = range(1, 6) if "budget" in names and "groups" not in names else [RUNS]
    for size in (size for size in sizes if size % 2 == 0 or not has_blocks):
        picks = itertools.combinations_with_replacement(range(len(POINTS)), size)
        if size <= RUNS:
            picks = itertools.product(range(len(POINTS)), repeat=size)
        sheets = POINTS[np.array(list(picks))]
        if (is_kept := is_allowed(sheets, names)).any():
            yield sheets[is_kept]
