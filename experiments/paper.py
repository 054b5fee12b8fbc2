"""Reproduce the paper's Table 1 and its convergence figures.

Each finished run is kept in experiments/output, so an interrupted study resumes where it stopped.
"""

import argparse
import json
from pathlib import Path

import joblib
import numpy as np
from tqdm import tqdm

import torchdesign as td

from .problems import ROWS

ROOT = Path(__file__).resolve().parent.parent
METHODS = {"relocation": "Flow with relocation", "flow": "Flow alone", "swarm": "Particle swarm"}
FIGURES = {
    "paper-d": ["d-cube5", "d-ball5"],
    "paper-e": ["e-disc", "e-square", "e-ball5", "e-cube5"],
    "paper-logistic-sp": ["e-logistic", "sp-cube5"],
}


def run(key: str, method: str, seed: int, steps: int, store: Path) -> td.History:
    """Return the history of one run, from the store if it is there."""
    path = store / f"{key}-{method}-{steps}-{seed}.json"
    if not path.exists():
        if method == "swarm":
            result = td.particle_swarm(*ROWS[key].problem, steps=steps, seed=seed, progress=False)
        else:
            options = {"steps": steps, "seed": seed, "relocate": method == "relocation"}
            result = td.particle_flow(*ROWS[key].problem, **options, progress=False)
        # Renaming is atomic, so an interruption leaves no half-written run.
        path.with_suffix(".part").write_text(json.dumps(vars(result.history)))
        path.with_suffix(".part").replace(path)
    return td.History(**json.loads(path.read_text()))


def table(histories: dict[tuple[str, str], list[td.History]]) -> str:
    """Return the paper's figures beside ours, as Markdown."""
    lines = [
        "| Problem | Optimum | Paper's flow | Flow alone: median, worst | With relocation: median, "
        "worst | Its seconds: median, most | Paper's swarm: best, mean, worst | Our swarm |",
        "|---" * 8 + "|",
    ]
    for key, row in ROWS.items():
        best, worst = (np.min, np.max) if row.problem[2] == "SP" else (np.max, np.min)
        final = {method: [h.value[-1] for h in histories[key, method]] for method in METHODS}
        seconds = [history.seconds[-1] for history in histories[key, "relocation"]]
        cells = [
            row.title,
            f"{row.optimum:.4f}",
            f"{row.flow:.3f}",
            *(f"{np.median(final[m]):.4f}, {worst(final[m]):.4f}" for m in ("flow", "relocation")),
            f"{np.median(seconds):.1f}, {max(seconds):.1f}",
            ", ".join(f"{value:.3f}" for value in row.swarm),
            ", ".join(f"{summary(final['swarm']):.3f}" for summary in (best, np.mean, worst)),
        ]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def draw(histories: dict[tuple[str, str], list[td.History]], folder: Path) -> None:
    """Draw the paper's three groups of convergence plots."""
    from matplotlib.figure import Figure

    for name, keys in FIGURES.items():
        figure = Figure(figsize=(10, 1.8 * len(keys)), layout="constrained")
        for key, ax in zip(keys, figure.subplots(len(keys) // 2, 2).flat, strict=True):
            runs = {label: histories[key, method] for method, label in METHODS.items()}
            td.plot.convergence(runs, optimum=ROWS[key].optimum, ax=ax)
            units = {"D": "log det M", "E": "smallest eigenvalue of M", "SP": "largest variance"}
            ax.set(title=ROWS[key].title, ylabel=units[ROWS[key].problem[2]])
            ax.set_xscale("symlog", linthresh=10)
            ax.set_xlim(left=0)
            ax.get_legend().set_loc("upper right" if key.startswith("sp") else "lower right")
        figure.savefig(folder / f"{name}.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 short runs a row, drawn to --store")
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers (default: all cores)")
    parser.add_argument("--store", type=Path, default=ROOT / "experiments" / "output" / "paper")
    options = parser.parse_args()
    options.store.mkdir(parents=True, exist_ok=True)
    repeats = {"swarm": 100, "flow": 10, "relocation": 10}
    tasks = [
        (key, method, seed, 50 if options.quick else 1000)
        for method, count in repeats.items()
        for seed in range(2 if options.quick else count)
        for key in ROWS
    ]
    parallel = joblib.Parallel(n_jobs=options.jobs, return_as="generator")
    finished = parallel(joblib.delayed(run)(*task, options.store) for task in tasks)
    histories: dict[tuple[str, str], list[td.History]] = {}
    for task, history in zip(tasks, tqdm(finished, total=len(tasks), disable=None), strict=True):
        histories.setdefault(task[:2], []).append(history)
    draw(histories, options.store if options.quick else ROOT / "figures")
    print(table(histories))


if __name__ == "__main__":
    main()
