"""Time torchdesign and its peers in one run, with the same threads, to the same accuracy.

Every design is scored here with numpy, against an optimum that is known or certified.
"""

import argparse
import copy
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchdesign as td

from . import kinetics, peers, populations
from .problems import ROWS, Row, ball, cube, logistic

ROOT = Path(__file__).resolve().parent.parent
ACCURACY = 1e-6
# The 10-cube's grid takes minutes; a peer that has not finished by this many seconds is stopped.
PEER_LIMIT = 400


class Line(NamedTuple):
    """One comparison. `target` is the ratio of the peer's time to ours that we aim at."""

    problem: str
    ours: float
    peer: float | None
    target: float | None
    note: str


def timed(function: Callable[[int], td.Result], repeats: int) -> tuple[float, list[td.Result]]:
    """Return the median seconds over seeds, and the results."""
    times, results = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(function(seed))
        times.append(time.perf_counter() - start)
    return statistics.median(times), results


def matrix_of(result: td.Result, features: peers.Features) -> np.ndarray:
    return peers.information(features, result.design.points.numpy(), result.design.weights.numpy())


def best_grid_time(
    features: peers.Features, points: np.ndarray, optimum: float
) -> tuple[float, str]:
    """Return the peer's best: Clarabel, or the loosest SCS that is accurate enough."""
    entries, answers = len(points) * features(points[:1]).size ** 2, []

    def attempt(name: str, solver: str, **options: float) -> bool:
        seconds, value = peers.grid_sdp(features, points, solver, **options)
        if seconds < 1:
            repeats = [peers.grid_sdp(features, points, solver, **options)[0] for _ in range(5)]
            seconds = statistics.median(repeats)
        missed = value < optimum * (1 - ACCURACY)
        note = f", short by {1 - value / optimum:.0e}" if missed else ""
        answers.append((missed, -value if missed else 0, seconds, name + note))
        return not missed

    # Clarabel fails on the larger cubes, after four times as long as SCS needs.
    limit = answers[0][2] if entries < 1e7 and attempt("Clarabel", "CLARABEL") else PEER_LIMIT
    # A try on the 10-cube takes minutes, so it gets only the setting that the 8-cube needs.
    for eps in (1e-6,) if entries > 1e8 else (1e-5, 1e-6, 1e-7, 1e-8):
        if (
            attempt(f"SCS at {eps:.0e}", "SCS", eps=eps, time_limit_secs=limit)
            or answers[-1][2] > limit
        ):
            break
    return min(answers)[2:]


def grid_lines() -> Iterator[Line]:
    for name, problem, features, points, optimum, target in [
        ("E, 5-cube", cube(5), peers.second_order, (3, 5, 1, False), 0.2, 0.5),
        (
            "E, logistic",
            logistic(),
            peers.logistic,
            (4, 7, 3, False),
            ROWS["e-logistic"].optimum,
            None,
        ),
        ("E, 5-ball", ball(5), peers.second_order, (5, 5, 1, True), 1 / 37, None),
        ("E, 8-cube", cube(8), peers.second_order, (3, 8, 1, False), 0.2, 3),
        ("E, 10-cube", cube(10), peers.second_order, (3, 10, 1, False), 0.2, 10),
    ]:
        ours, results = timed(lambda seed, p=problem: td.optimal_design(*p, "E", seed=seed), 5)
        for result in results:
            assert np.linalg.eigvalsh(matrix_of(result, features))[0] >= optimum * (1 - ACCURACY)
        peer, note = best_grid_time(features, peers.grid(*points), optimum)
        yield Line(name, ours, peer, target, f"{points[0]} levels, {note}")


def exact_lines() -> Iterator[Line]:
    for factors, runs in [(2, 6), (3, 10), (4, 15), (5, 21), (6, 40), (5, 100)]:
        ours, results = timed(
            lambda seed, k=factors, n=runs: td.optimal_design(*cube(k), runs=n, seed=seed), 3
        )
        worst = min(np.linalg.slogdet(matrix_of(r, peers.second_order))[1] for r in results)
        peer, value = peers.coordinate_exchange(factors, runs)
        note = f"log det {worst:.4f} at worst; pyoptex {value:.4f}"
        yield Line(
            f"Exact D, {factors} factors, {runs} runs", ours, peer, 5 if peer > 2 else None, note
        )


def split_plot_lines() -> Iterator[Line]:
    """Time `optimal_design` until it holds a split plot as good as the peer's final one."""
    for held, free, plots, size, criterion in [
        (1, 2, 9, 3, "D"),
        (1, 4, 6, 5, "I"),
        (2, 3, 10, 4, "D"),
        (2, 4, 12, 5, "I"),
        (3, 5, 20, 5, "D"),
    ]:
        peer, value = peers.split_plot(held, free, plots, size, criterion, starts=50)
        model, space = cube(held + free)
        layout = {"runs": plots * size, "blocks": td.Blocks(plots, hold=space.names[:held])}
        whole, results = timed(
            lambda seed, p=(model, space, criterion), o=layout: td.optimal_design(
                *p, seed=seed, **o
            ),
            3,
        )
        sign, times = 1 if criterion == "D" else -1, []
        for history in (result.history for result in results):
            pairs = zip(history.seconds, history.value, strict=True)
            times.append(next((s for s, v in pairs if sign * (v - value) >= -1e-9), math.inf))
        values = [peers.split_plot_value(r.design.points.numpy(), size, criterion) for r in results]
        worst = min(values, key=lambda v: sign * v)
        yield Line(
            f"Split plot {criterion}, {held} + {free} factors, {plots} plots of {size}",
            statistics.median(times),
            peer,
            3 if peer > 2 else None,
            f"pyoptex {value:.4f}; we end at {worst:.4f} at worst, after {whole:.2g} s",
        )


def swarm_lines() -> Iterator[Line]:
    """Time `optimal_design` until it holds a design that beats the swarm's final one."""

    def passing_time(row: Row, value: float, **options: int) -> float:
        history, sign = (
            td.optimal_design(*row.problem, **options).history,
            -1 if row.problem[2] == "SP" else 1,
        )
        pairs = zip(history.seconds, history.value, strict=True)
        return next(seconds for seconds, reached in pairs if sign * reached > sign * value)

    for row in ROWS.values():
        swarm = td.particle_swarm(*row.problem)
        ours = statistics.median(passing_time(row, swarm.value, seed=seed) for seed in range(3))
        note = f"with 100 equal weights, {passing_time(row, swarm.value, runs=100):.2g} s"
        yield Line(f"Pass the swarm: {row.title}", ours, swarm.history.seconds[1000], 20, note)


def step_lines() -> Iterator[Line]:
    model, space = cube(5)
    x = torch.nn.Parameter(space.sample(100))
    warm = td.optim.CWSA([x], space, model, "E", solver="torch")
    for _ in range(40):
        warm.step()
    seconds = {}
    for solver in ("torch", "cvxpylayers"):
        optimizer = td.optim.CWSA(
            [torch.nn.Parameter(x.detach().clone())], space, model, "E", solver=solver
        )
        optimizer.load_state_dict(copy.deepcopy(warm.state_dict()))
        seconds[solver] = timed(lambda _, step=optimizer.step: step(), 21)[0]
    yield Line(
        "One CWSA step",
        seconds["torch"],
        seconds["cvxpylayers"],
        None,
        f"multiplicity {warm.multiplicity}",
    )


def solo_lines() -> Iterator[Line]:
    """Problems with an aim in seconds, for which no peer installs here."""
    for factors, aim in [(5, 0.15), (8, 2), (10, 15)]:
        ours, results = timed(lambda seed, k=factors: td.optimal_design(*cube(k), seed=seed), 3)
        for result in results:
            # The equivalence theorem, checked on the three levels that hold the optimum.
            rows, matrix = (
                peers.second_order(peers.grid(3, factors, 1, False)),
                matrix_of(result, peers.second_order),
            )
            assert (rows @ np.linalg.inv(matrix) * rows).sum(1).max() <= len(matrix) / (
                1 - ACCURACY
            )
        yield Line(f"D, {factors}-cube", ours, None, None, f"aim {aim} s")
    dose = td.Box({"dose": (0, 150)})
    curve = td.Nonlinear(
        "e0 + emax*dose^h/(ed50^h + dose^h)", {"e0": 0, "emax": 1, "ed50": 25, "h": 2}
    )
    for criterion in "DE":
        ours = timed(lambda seed, c=criterion: td.optimal_design(curve, dose, c, seed=seed), 5)[0]
        yield Line(f"{criterion}, sigmoid Emax", ours, None, None, "aim 0.1 s")
    for name, work in (("Import", "td"), ("Import and load the solver", "td.optimal_design")):
        code = f"import time, torch; t = time.time(); import torchdesign as td; {work}"
        command = [sys.executable, "-c", f"{code}; print(time.time() - t)"]
        seconds = statistics.median(float(subprocess.check_output(command)) for _ in range(5))
        yield Line(f"{name}, after torch", seconds, None, None, "with cached bytecode")


def ode_lines() -> Iterator[Line]:
    """The peer is our solve of the closed form, with no proof. Making the model is timed too."""
    kinetics.oral(closed=False)
    yield from closed_form_lines("ODE", kinetics.PAIRS, repeats=3)
    for name, make in kinetics.SOLO.items():
        ours, results = timed(lambda seed, m=make: td.optimal_design(*m(), seed=seed), 3)
        assert all(result.status is td.Status.CONVERGED for result in results)
        yield Line(f"ODE: {name}", ours, None, None, "aim a few seconds")


def population_lines() -> Iterator[Line]:
    yield from closed_form_lines("Population ODE", populations.PAIRS, repeats=1)


def closed_form_lines(title: str, pairs: dict, repeats: int) -> Iterator[Line]:
    for name, (make, options) in pairs.items():
        (ours, results), (peer, exact) = (
            timed(
                lambda seed, m=make, c=closed, o=options: td.optimal_design(
                    *m(c), seed=seed, prove=False, **o
                ),
                repeats,
            )
            for closed in (False, True)
        )
        assert all(abs(a.value - b.value) < 1e-4 for a, b in zip(results, exact, strict=True))
        yield Line(f"{title}: {name}", ours, peer, 0.1, "the peer is the closed form")


def proof_lines() -> Iterator[Line]:
    """The peer is our own solve with `prove=False`."""
    dose, both = td.Box({"x": (0, 150)}), td.Box({"x": (0, 30), "y": (0, 60)})
    guess = {"e0": 0, "m": 1, "c": 25}
    slopes = logistic()[0].nominal.tolist()
    cases = {
        "Emax": (td.Nonlinear("e0 + m*x/(c + x)", guess), dose, "D"),
        "sigmoid Emax": (td.Nonlinear("e0 + m*x^h/(c^h + x^h)", guess | {"h": 2}), dose, "D"),
        "oral dose": (*kinetics.oral(closed=True), "D"),
        "enzyme inhibition": (
            td.Nonlinear("m*x/(c*(1 + y/k) + x)", {"m": 7, "c": 4, "k": 3}, both),
            both,
            "D",
        ),
        **{
            f"{criterion}, logistic in 4 factors": (
                td.GLM("linear", slopes[:5]),
                td.Box([(-3, 3)] * 4),
                criterion,
            )
            for criterion in "DE"
        },
        **{row.title: row.problem for row in ROWS.values()},
    }
    for name, problem in cases.items():
        (ours, results), (peer, _) = (
            timed(
                lambda seed, p=problem, v=prove: td.optimal_design(
                    *p, seed=seed, prove=v, time_limit=60
                ),
                5,
            )
            for prove in (True, False)
        )
        gap = 1 - min(result.proved_bound for result in results)
        target = 0.5 if isinstance(problem[0], td.Nonlinear) else None
        yield Line(
            f"Proof: {name}", ours, peer, target, f"proved to {gap:.1e}; the peer has no proof"
        )


def draw(lines: list[Line], path: Path) -> None:
    from matplotlib.figure import Figure

    lines = [line for line in lines if line.peer][::-1]
    figure = Figure(figsize=(10, 0.3 * len(lines) + 1.2), layout="constrained")
    ax = figure.subplots()
    ratios = np.array([line.peer / line.ours for line in lines])
    ax.barh(
        [line.problem for line in lines],
        ratios - 1,
        left=1,
        color="#9ecae1",
        edgecolor="#08306b",
        label="measured",
    )
    aims = [(line.target, index) for index, line in enumerate(lines) if line.target]
    ax.scatter(*zip(*aims, strict=True), marker="|", s=160, color="black", zorder=3, label="target")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(
        xscale="log",
        xlim=(min(*ratios, *(target for target, _ in aims)) / 1.5, None),
        xlabel="the peer's time divided by ours (above 1: we are faster)",
    )
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=110)


GROUPS = {
    "solo": solo_lines,
    "ode": ode_lines,
    "population": population_lines,
    "proof": proof_lines,
    "step": step_lines,
    "swarm": swarm_lines,
    "exact": exact_lines,
    "split": split_plot_lines,
    "grid": grid_lines,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=list(GROUPS), help="run some groups, and draw nothing"
    )
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    # The first solve loads libraries, as the peers' first does, and is not timed.
    td.optimal_design("quadratic", cube(4)[1], "E")
    peers.grid_sdp(peers.second_order, peers.grid(3, 2, 1, False), "SCS")
    lines = []
    print("| Problem | Ours, s | Peer, s | Ratio | Target | Note |\n" + "|---" * 6 + "|")
    with threadpool_limits(options.threads):
        for group in options.only or GROUPS:
            for line in GROUPS[group]():
                lines.append(line)
                ratio = (
                    (f"{line.peer:.3g}", f"{line.peer / line.ours:.3g}") if line.peer else ("", "")
                )
                cells = [
                    line.problem,
                    f"{line.ours:.3g}",
                    *ratio,
                    f"{line.target or ''}",
                    line.note,
                ]
                print("| " + " | ".join(cells) + " |", flush=True)
    if not options.only:
        draw(lines, ROOT / "figures" / "benchmark.png")


if __name__ == "__main__":
    main()
