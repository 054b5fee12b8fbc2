"""Measure time and peak memory as problems grow. Each size runs in a process of its own."""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np

import torchdesign as td

from .problems import cube


def factors(size: int) -> td.Result:
    """D, second order on the cube, to efficiency 0.999."""
    return td.optimal_design(*cube(size), tolerance=1e-3)


def logistic(size: int) -> td.Result:
    """D, logistic in this many factors on the cube."""
    coefficients = np.random.default_rng(0).normal(0, 0.5, size + 1)
    return td.optimal_design(td.GLM("linear", coefficients), td.Box([(-1, 1)] * size))


def particles(size: int) -> td.Result:
    """E, 20 steps of the flow on the 5-cube."""
    return td.particle_flow(*cube(5), "E", particles=size, steps=20, relocate=False)


def candidates(size: int) -> td.Result:
    """D, second order on random rows of five columns."""
    rows = np.random.default_rng(0).uniform(-1, 1, (size, 5))
    return td.optimal_design(td.ResponseSurface(5), td.Candidates(rows))


def draws(size: int) -> td.Result:
    """Bayesian D for a compartment model, from a table of draws."""
    spread = np.exp(np.random.default_rng(0).normal(0, 0.3, (2, size)))
    model = td.Nonlinear("s*(exp(-ke*t) - exp(-ka*t))", {"ka": 4.3, "ke": 0.06, "s": 22})
    prior = {"ka": 4.3 * spread[0], "ke": 0.06 * spread[1]}
    return td.optimal_design(model, td.Box({"t": (0, 48)}), td.Bayesian("D", prior))


STUDIES = {
    factors: (5, 10, 15),
    logistic: (3, 10, 30),
    particles: (1000, 10_000, 100_000),
    candidates: (10_000, 100_000, 1_000_000),
    draws: (100, 1000, 10_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--one", nargs=2, metavar=("STUDY", "SIZE"), help="run one size in this process"
    )
    options = parser.parse_args()
    if options.one:
        study = next(study for study in STUDIES if study.__name__ == options.one[0])
        study(STUDIES[study][0])
        start = time.perf_counter()
        result = study(int(options.one[1]))
        seconds, peak = (
            time.perf_counter() - start,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        print(
            f"{seconds:.2f} | {peak / 2**20:.2f} | {result.status.name}, "
            f"{np.floor(result.efficiency_bound * 1e7) / 1e7:.7f}"
        )
        return
    print("| Study | Size | Seconds | Peak GB | Status and bound |\n" + "|---" * 5 + "|")
    for study, sizes in STUDIES.items():
        for size in sizes:
            command = [sys.executable, "-m", __spec__.name, "--one", study.__name__, str(size)]
            print(
                f"| {study.__name__} | {size:,} | "
                f"{subprocess.check_output(command, text=True).strip()} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
