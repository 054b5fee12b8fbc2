"""Reproduce the paper's Table 1 and its convergence figures, and add our own two flows.

Each finished run is kept in experiments/output, so an interrupted study resumes where it stopped.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

import torchdesign as td

from . import paths
from .problems import ROWS, Row

ROOT = Path(__file__).resolve().parent.parent
METHODS = {"relocation": "Flow with relocation", "flow": "Flow alone", "swarm": "Particle swarm"}
EXTENSIONS = {"weighted": "Weighted and annealed", "annealed": "Annealed"}
#: What each flow adds to `particle_flow(..., relocate=False)`.
FLOWS: dict[str, dict[str, Any]] = {
    "flow": {},
    "relocation": {"relocate": True},
    "annealed": {"anneal": True},
    "weighted": {"anneal": True, "weights": True, "particles": 300, "steps": 400},
}
UNITS = {"D": "log det M", "E": "smallest eigenvalue of M", "SP": "largest variance"}
FIGURES = {
    "paper-d": ["d-cube5", "d-ball5"],
    "paper-e": ["e-disc", "e-square", "e-ball5", "e-cube5"],
    "paper-logistic-sp": ["e-logistic", "sp-cube5"],
}


def run(key: str, method: str, seed: int, steps: int | None, store: Path) -> td.History:
    """Return the history of one run, from the store if it is there."""
    path = store / f"{key}-{method}-{steps or 'full'}-{seed}.json"
    if not path.exists():
        options: dict[str, Any] = {"seed": seed, "progress": False}
        options |= {"steps": steps} if steps else {}
        if method == "swarm":
            result = td.particle_swarm(*ROWS[key].problem, **options)
        else:
            options = {"relocate": False} | FLOWS[method] | options
            result = td.particle_flow(*ROWS[key].problem, **options)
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
            ax.set(title=ROWS[key].title, ylabel=UNITS[ROWS[key].problem[2]])
            ax.set_xscale("symlog", linthresh=10)
            ax.set_xlim(left=0)
            ax.get_legend().set_loc("upper right" if key.startswith("sp") else "lower right")
        figure.savefig(folder / f"{name}.png", dpi=110)


def loss(row: Row, values: Any) -> np.ndarray:
    """Return 1 less the efficiency of some values of a row's criterion."""
    model, _, criterion = row.problem
    if criterion == "D":
        return 1 - np.exp((np.asarray(values) - row.optimum) / len(model.parameter_names))
    return 1 - (np.asarray(values) / row.optimum) ** (1 if criterion == "E" else -1)


def extension_table(histories: dict[tuple[str, str], list[td.History]]) -> str:
    """Return the figures of the annealed and weighted flows, as Markdown."""
    lines = [
        "| Problem | Paper's flow | Annealed: median, worst | Seeds that reach the paper | Seconds "
        "| Weighted, 1 - efficiency: median, worst | Seconds |",
        "|---" * 7 + "|",
    ]
    for key, row in ROWS.items():
        equal, free = (
            np.array([h.value[-1] for h in histories[key, m]]) for m in ("annealed", "weighted")
        )
        times = {m: np.median([h.seconds[-1] for h in histories[key, m]]) for m in EXTENSIONS}
        gaps = [np.median(loss(row, free)), loss(row, free).max()]
        cells = [
            row.title,
            f"{row.flow:.3f}",
            f"{np.median(equal):.4f}, {equal[loss(row, equal).argmax()]:.4f}",
            str((loss(row, equal.round(3)) <= loss(row, row.flow)).sum()),
            f"{times['annealed']:.1f}",
            ", ".join(f"{gap:.0e}" if gap > 1e-6 else "< 1e-06" for gap in gaps),
            f"{times['weighted']:.1f}",
        ]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def draw_extensions(histories: dict[tuple[str, str], list[td.History]], folder: Path) -> None:
    """Draw how far the best design so far is from the optimum, for our two flows."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    for (key, row), ax in zip(ROWS.items(), figure.subplots(2, 4).flat, strict=True):
        runs = {
            label: [
                np.log10(np.minimum.accumulate(loss(row, h.value)).clip(1e-6)).tolist()
                for h in histories[key, method]
            ]
            for method, label in EXTENSIONS.items()
        }
        td.plot.convergence(runs, ax=ax)
        ax.set(title=row.title, ylabel="log10(1 - efficiency)", ylim=(-6.3, 0.1))
        if key != next(iter(ROWS)):
            ax.get_legend().remove()
    figure.savefig(folder / "paper-extensions.png", dpi=100)


#: Each part's methods, with their numbers of seeds, its figures and its table.
PARTS = {
    "published": ({"swarm": 100, "flow": 10, "relocation": 10}, draw, table),
    "extensions": (dict.fromkeys(EXTENSIONS, 10), draw_extensions, extension_table),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 short runs a row, drawn to --store")
    parser.add_argument("--only", choices=PARTS, help="one part of the study")
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers (default: all cores)")
    parser.add_argument("--store", type=Path, default=ROOT / "experiments" / "output" / "paper")
    options = parser.parse_args()
    options.store.mkdir(parents=True, exist_ok=True)
    folder = options.store if options.quick else ROOT / "figures"
    for part in [options.only] if options.only else PARTS:
        repeats, draw_part, tabulate = PARTS[part]
        tasks = [
            (key, method, seed, 50 if options.quick else None)
            for method, count in repeats.items()
            for seed in range(2 if options.quick else count)
            for key in ROWS
        ]
        parallel = joblib.Parallel(n_jobs=options.jobs, return_as="generator")
        finished = parallel(joblib.delayed(run)(*task, options.store) for task in tasks)
        histories: dict[tuple[str, str], list[td.History]] = {}
        for task, found in zip(tasks, tqdm(finished, total=len(tasks), disable=None), strict=True):
            histories.setdefault(task[:2], []).append(found)
        draw_part(histories, folder)
        print(tabulate(histories), end="\n\n")
    paths.draw(folder)


if __name__ == "__main__":
    main()
