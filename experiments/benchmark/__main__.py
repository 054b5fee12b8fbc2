"""Print the benchmark's tables, and redraw its figures."""

import argparse
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

import torchdesign as td

from ..problems import cube
from . import drawing, features, sheets, weights

FIGURES = Path(__file__).resolve().parents[2] / "figures"
GROUPS = {
    "weights": weights.lines,
    "exact": sheets.exact_lines,
    "algdesign": sheets.algdesign_lines,
    "split": sheets.split_plot_lines,
    "swarm": sheets.swarm_lines,
    "ode": features.ode_lines,
    "population": features.population_lines,
    "proof": features.proof_lines,
    "step": features.step_lines,
    "solo": features.solo_lines,
}
# The groups of run sheets whose peer is another tool or method.
RIVALS = ("exact", "algdesign", "split", "swarm")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(GROUPS), help="run some groups")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    # The first solves load libraries and the kernel, as the peers' first do, and are not timed.
    td.optimal_design(*cube(6), runs=30)
    td.optimal_design("quadratic", cube(4)[1], "E")
    found = {group: [] for group in options.only or GROUPS}
    print("| Problem | Ours, s | Peer, s | Ratio | Note |\n" + "|---" * 5 + "|")
    with threadpool_limits(options.threads):
        for group, lines in found.items():
            for line in GROUPS[group]():
                lines.append(line)
                print(line, flush=True)
    if "weights" in found:
        drawing.draw_efficiency(
            dict(line.figure for line in found["weights"]), FIGURES / "efficiency.png"
        )
    if set(RIVALS) <= set(found):
        rivals = [line for group in RIVALS for line in found[group]]
        drawing.draw_ratios(rivals, FIGURES / "benchmark.png")


if __name__ == "__main__":
    main()
