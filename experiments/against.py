"""Time the large problems here and in another checkout of the library, taking turns."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import torch

ROOT = Path(__file__).resolve().parent.parent


def serve(checkout: str, threads: int) -> None:
    """Solve the problems that are named on standard input, with the library of a `checkout`."""
    sys.path.insert(0, checkout)
    import torchdesign as td

    from .large_problems import PROBLEMS

    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", td.DesignWarning)
    # The first solve loads libraries, and is not timed.
    td.optimal_design(**PROBLEMS["I, 6 factors, 40 runs"]())
    for line in sys.stdin:
        name, options = json.loads(line)
        request, start = PROBLEMS[name](), time.perf_counter()
        result = td.optimal_design(**request, **options, progress=False)
        answer = {
            "seconds": time.perf_counter() - start,
            "value": result.value,
            "bound": result.efficiency_bound,
            "sign": 1 if result.criterion.maximized else -1,
            "history": list(zip(result.history.seconds, result.history.value, strict=True)),
        }
        print(json.dumps(answer), flush=True)


class Side:
    """A process that has one checkout's library loaded."""

    def __init__(self, checkout: Path, threads: int) -> None:
        code = f"from experiments.against import serve; serve({str(checkout)!r}, {threads})"
        self._process = subprocess.Popen(
            [sys.executable, "-c", code],
            cwd=ROOT,
            env=os.environ | {"OMP_NUM_THREADS": str(threads)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def solve(self, name: str, **options: Any) -> dict[str, Any]:
        print(json.dumps([name, options]), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


def line(name: str, theirs: list[dict[str, Any]], ours: list[dict[str, Any]]) -> str:
    def median(runs: list[dict[str, Any]], key: str) -> float:
        return statistics.median(run[key] for run in runs)

    def until(run: dict[str, Any], value: float) -> float:
        passed = (at for at, own in run["history"] if run["sign"] * (own - value) >= -1e-6)
        return next(passed, float("inf"))

    before, after, value = (
        median(theirs, "seconds"),
        median(ours, "seconds"),
        median(theirs, "value"),
    )
    sooner = statistics.median(until(run, value) for run in ours)
    return (
        f"{name:37} {before:6.2f} s to {after:6.2f} s ({before / after:4.1f} times)  "
        f"value {value:.6g} to {median(ours, 'value'):.6g}, passed at {sooner:.2f} s  "
        f"bound {median(theirs, 'bound'):.4f} to {median(ours, 'bound'):.4f}"
    )


def main() -> None:
    from .large_problems import PROBLEMS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the folder that holds the other torchdesign")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--threads", type=int, default=1, help="for this checkout; the other has 1")
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the problems' names")
    options = parser.parse_args()
    sides = Side(options.checkout.resolve(), 1), Side(ROOT, options.threads)
    for name in (name for name in PROBLEMS if any(part in name for part in options.only)):
        pairs = [[side.solve(name, seed=seed) for side in sides] for seed in options.seeds]
        print(line(name, *map(list, zip(*pairs, strict=True))), flush=True)


if __name__ == "__main__":
    main()
