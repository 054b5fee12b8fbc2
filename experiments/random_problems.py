"""Solve random problems, audit each result with numpy, and report the share that hold."""

import argparse
import collections
import time
import warnings

import joblib
import numpy as np

import torchdesign as td

from . import audit, families


def faults(case: families.Case, result: td.Result, seed: int) -> list[str]:
    """Return what the audit finds wrong with a result."""
    twin, points = case.twin(), result.design.points.numpy()
    others = twin.region.candidates(np.random.default_rng(seed), points, 15_000)
    weights, bound = result.design.weights.numpy(), result.efficiency_bound
    # `proved_bound` is capped by the searched one, so the proof is audited before that cap.
    proof = result._solution.certificate.proof
    proved = 0.0 if proof is None else proof.efficiency(result._solution.design)
    found = audit.faults(twin, points, weights, result.value, max(bound, proved), others)
    # The solver's own H is a sharper test of its search than any rival design, but of nothing else.
    if float(result.sensitivity(others).max()) * bound > 1 + 1e-6:
        found.append("the search missed a peak")
    return found


def solve(
    family: str, seed: int, time_limit: float, tolerance: float = 1e-6
) -> tuple[str, float, str]:
    """Return the outcome, the seconds taken, and a line that describes both."""
    case, start = getattr(families, family)(seed), time.perf_counter()
    model, space, criterion = case.problem
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", td.DesignWarning)
            result = td.optimal_design(
                *case.problem, time_limit=time_limit, tolerance=tolerance, progress=False
            )
        seconds, outcome = time.perf_counter() - start, result.status.name
        detail = f"gap {1 - result.efficiency_bound:.1e}, {len(result.design.points)} points"
        if result.proof_note.startswith("That"):
            detail += f"; {result.proof_note}"
        is_proved = outcome == "CONVERGED" and result.proved_bound >= 1 - tolerance
        outcome = "PROVED" if is_proved else outcome
        if found := faults(case, result, seed):
            outcome, detail = "WRONG", "; ".join([outcome, detail, *found])
    except td.DesignError as error:
        seconds, outcome, detail = time.perf_counter() - start, "REFUSED", str(error)
    name = f"{type(model).__name__} with {len(model.parameter_names)} parameters"
    line = f"{family} {seed} {outcome} {seconds:.1f} s: {name}, {space}, {criterion}; {detail}"
    return outcome, seconds, line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=200, help="ordinary problems")
    parser.add_argument("--hard", type=int, default=8, help="problems of each hard family")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--tolerance", type=float, default=1e-6)
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers (default: all cores)")
    options = parser.parse_args()
    counts = {"ordinary": options.count} | {f.__name__: options.hard for f in families.HARD}
    parallel = joblib.Parallel(n_jobs=options.jobs, return_as="generator")
    for family, count in counts.items():
        seeds = range(options.first, options.first + count)
        outcomes, times = collections.Counter(), []
        tasks = (
            joblib.delayed(solve)(family, seed, options.time_limit, options.tolerance)
            for seed in seeds
        )
        for outcome, seconds, line in parallel(tasks):
            outcomes[outcome] += 1
            times.append(seconds)
            if outcome not in ("CONVERGED", "PROVED") or seconds > 10 or "reached only" in line:
                print(line, flush=True)
        if times:
            summary = "median {:.2f} s, 90% {:.2f} s, most {:.1f} s"
            print(
                family,
                dict(outcomes),
                summary.format(*np.quantile(times, [0.5, 0.9, 1])),
                flush=True,
            )


if __name__ == "__main__":
    main()
