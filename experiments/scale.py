"""Measure time and peak memory as problems grow. Each size runs in a process of its own."""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np

import torchdesign as td

from .populations import RATES, WARFARIN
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


def blocks(size: int) -> td.Result:
    """D, a second-order split plot in 1 + 3 factors, with this many plots of 4 runs."""
    return td.optimal_design(*cube(4), runs=4 * size, blocks=td.Blocks(size, hold="x1"))


def subjects(size: int) -> td.Result:
    """D, warfarin with 4 samples from each of this many subjects, in at most 3 groups."""
    curve = td.Nonlinear(WARFARIN, {"cl": 0.15, "v": 8, "ka": 1})
    schedule = td.Schedule(td.Box({"t": (0.25, 120)}), 4)
    between = {"cl": 0.07, "v": 0.02, "ka": 0.6}
    model = td.Population(curve, schedule, between, proportional=0.01, additive=0.25)
    return td.optimal_design(model, schedule, runs=size, max_points=3)


def doses(size: int) -> td.Result:
    """D, sampling times for an ODE with this many doses, 12 hours apart."""
    space, guess = td.Box({"t": (0, 12 * size + 24)}), {"cl": 3.75, "v": 72.8, "ka": 0.25}
    given = td.Dose("gut", 20, every=12, count=size)
    model = td.ODE(RATES, {"gut": 0, "c": 0}, guess, space, observe="c", doses=given)
    return td.optimal_design(model, space)


def limits(size: int) -> td.Result:
    """D, second order on a table of 1,000 rows, with this many limits on averages."""
    generator = np.random.default_rng(0)
    rows = generator.uniform(-1, 1, (1000, 3))
    caps = [
        td.Average(f"({a:.4f}*x1 + {b:.4f}*x2 + {c:.4f}*x3 + {d:.4f})^2", at_most=0.5)
        for a, b, c, d in (
            v / np.linalg.norm(v) for v in generator.normal(size=(size, 4)) * [1, 1, 1, 0.3]
        )
    ]
    return td.optimal_design(td.ResponseSurface(3), td.Candidates(rows), subject_to=caps)


STUDIES = {
    factors: (5, 10, 15),
    logistic: (3, 10, 30),
    particles: (1000, 10_000, 100_000),
    candidates: (10_000, 100_000, 1_000_000),
    draws: (100, 1000, 10_000),
    blocks: (10, 100),
    subjects: (32, 320),
    doses: (10, 100),
    limits: (5, 50),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--one", nargs=2, metavar=("STUDY", "SIZE"), help="run one size in this process"
    )
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in STUDIES])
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
        for size in sizes if options.only is None or study.__name__ in options.only else ():
            command = [sys.executable, "-m", __spec__.name, "--one", study.__name__, str(size)]
            print(
                f"| {study.__name__} | {size:,} | "
                f"{subprocess.check_output(command, text=True).strip()} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
