"""Small and odd requests for run sheets: each must give a sound sheet, or a `DesignError`.

They have one factor or one level, too few runs or just enough, and any mix of options.
"""

import argparse
import collections
import traceback
import warnings
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
import torch
from torch.distributions import Uniform

import torchdesign as td


class Request(NamedTuple):
    """The arguments of `optimal_design`."""

    model: Any
    space: td.Space
    criterion: Any
    options: dict[str, Any]


def pick(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def odd_space(rng: np.random.Generator) -> tuple[td.Space, str]:
    """Return a small space whose first factor is the number x1, and a formula for it."""
    names = [f"x{i + 1}" for i in range(rng.integers(1, 4))]
    formula = pick(rng, "linear", "linear", "interaction", "quadratic", "x1", "0 + x1", "1")
    box = td.Box(dict.fromkeys(names, (-1, 1)))
    match int(rng.integers(8)):
        case 0:
            return td.Simplex(max(2, len(names))), pick(rng, "scheffe_linear", "scheffe_quadratic")
        case 1:
            return td.Levels({n: [-1, 1, 0][: rng.integers(1, 4)] for n in names}), formula
        case 2:
            return td.Levels({name: [-1, 1] for name in names}), formula
        case 3:
            return box * td.Levels({"g": [*"abc"][: rng.integers(1, 4)]}), formula
        case 4:
            return td.Candidates(rng.uniform(-1, 1, (rng.integers(1, 12), len(names)))), formula
        case 5:
            return box.where(f"{' + '.join(names)} <= 0.5"), formula
    return box, formula


def odd_request(seed: int) -> Request:
    """Return a request with up to three options, which need not make sense together."""
    rng = np.random.default_rng(seed)
    space, text = odd_space(rng)
    model, names = text, td.Formula(text, space).parameter_names
    criterion = pick(rng, *"DDDDAIEG", td.COptimality(np.eye(len(names))[-1]))
    if rng.random() < 0.2:
        model = td.GLM(text, dict(zip(names, rng.normal(0, 0.5, len(names)), strict=True)))
        prior, ranges = {names[-1]: Uniform(0.0, 1.0)}, {names[-1]: (0, 1)}
        criterion = pick(rng, criterion, td.Bayesian("D", prior), td.Maximin("D", ranges))
    runs = max(1, len(names) + int(rng.integers(-1, 6)))
    first = runs // 2
    menu = [
        {"existing": space.sample(len(names) + 1, seed), "runs": int(rng.integers(1, 5))},
        {"existing": space.sample(1, seed)},
        {"replicates": False},
        {"min_distance": pick(rng, 0.05, 0.5)},
        {"snap": pick(rng, 0.25, 1)},
        {"max_points": int(rng.integers(1, len(names) + 2))},
        {"prior_precision": 1},
        {"restarts": 2},
        {"blocks": td.Blocks(pick(rng, 1, runs), ratio=pick(rng, 0, 1))},
        {"blocks": td.Blocks([first, runs - first][first == 0 :], ratio=pick(rng, 1, np.inf))},
        {"blocks": td.Blocks([2] * max(first, 1), hold="x1"), "runs": 2 * max(first, 1)},
        {"covariates": pd.DataFrame({"age": rng.normal(size=runs)})},
        {"subject_to": [td.Average("x1", at_most=pick(rng, 0.2, 0.6, 5))]},
        {"subject_to": [td.Total("x1 > 0.3", at_least=1)]},
        {"subject_to": [td.Efficiency("A", at_least=0.5)]},
        {"runs": td.Budget("2 + x1", 2.0 * runs)},
    ]
    options: dict[str, Any] = {"runs": runs}
    for choice in rng.choice(len(menu), rng.integers(4), replace=False):
        options |= menu[choice]
    if "covariates" in options and "existing" in options:
        old = td.Design(options["existing"], space=space).to_frame()
        options["existing"] = old.assign(age=rng.normal(size=len(old)))
    return Request(model, space, criterion, options)


def log_determinant(request: Request, sheet: td.Design, model: Any) -> float | None:
    """Return log det M by numpy, or nothing if fixed blocks leave parameters out."""
    rows = model(sheet.points.repeat_interleave(sheet.counts, 0)).numpy()
    covariance = np.eye(len(rows))
    for stratum in sheet.layout.strata:
        if stratum.ratio == np.inf:
            return None
        covariance += stratum.ratio * np.equal.outer(stratum.labels, stratum.labels)
    prior = [name != "Intercept" for name in model.parameter_names]
    total = rows.T @ np.linalg.solve(covariance, rows)
    total += request.options.get("prior_precision", 0) * np.diag(prior)
    return float(np.linalg.slogdet(total / len(rows))[1])


def faults(request: Request, result: td.Result) -> list[str]:
    """Return the promises that a sheet breaks."""
    options, design = request.options, result.design
    runs = design.points.repeat_interleave(design.counts, 0)
    own = runs[:, : request.space.dim]
    holds = {
        "the space": bool(request.space.contains(own).all()),
        "the bound": 0 <= result.proved_bound <= result.efficiency_bound <= 1,
        "the limits": bool(result.limits.met.all()),
        "max_points": len(own.unique(dim=0)) <= options.get("max_points", np.inf),
        "replicates": options.get("replicates", True) or len(runs.unique(dim=0)) == len(runs),
    }
    if isinstance(budget := options["runs"], td.Budget):
        holds["the budget"] = float((2 + own[:, 0]).sum()) <= budget.total + 1e-6
    else:
        holds["the number of runs"] = len(runs) == options["runs"]
    if "snap" in options:
        steps = own[:, ~request.space.discrete] / options["snap"]
        holds["snap"] = torch.allclose(steps, steps.round())
    if "min_distance" in options and len(own) > 1 and not request.space.factors.labels:
        holds["min_distance"] = bool(torch.pdist(own).min() >= options["min_distance"] - 1e-9)
    for stratum in design.layout.strata:
        settings = result.design.to_frame().groupby(stratum.name)[list(stratum.hold)].nunique()
        holds["the held factors"] = bool((settings == 1).all(axis=None))
    if request.criterion == "D":
        value = log_determinant(request, result.combined, result.model)
        holds["the value"] = value is None or abs(value - result.value) < 1e-6
    return [name for name, is_kept in holds.items() if not is_kept]


def outcome_of(seed: int, time_limit: float = 30) -> tuple[str, str]:
    """Return "SOUND", "REFUSED", "WRONG" or "CRASHED", and the details."""
    request = None
    try:
        with warnings.catch_warnings(action="ignore", category=td.DesignWarning):
            request = odd_request(seed)
            result = td.optimal_design(
                *request[:3], **request.options, time_limit=time_limit, progress=False
            )
            str(result)
            broken = faults(request, result)
    except td.DesignError as error:
        return "REFUSED", str(error)
    except Exception:
        return "CRASHED", f"{request}\n{traceback.format_exc(-3)}"
    return ("WRONG", f"{request} breaks {broken}") if broken else ("SOUND", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first request's seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers (default: all cores)")
    parser.add_argument("--refusals", action="store_true", help="print the refusals too")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    parallel = joblib.Parallel(n_jobs=options.jobs, return_as="generator")
    counts: collections.Counter[str] = collections.Counter()
    outcomes = parallel(joblib.delayed(outcome_of)(seed) for seed in seeds)
    for seed, (outcome, details) in zip(seeds, outcomes, strict=True):
        counts[outcome] += 1
        if outcome in ("WRONG", "CRASHED") or (options.refusals and details):
            print(seed, outcome, details, flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
