"""Record the value, bound and time of each sheet problem for some seeds, or compare two records.

Record once with an earlier version of the library first on the path, and once with this one.
"""

import argparse
import json
import math
import statistics
import time
import warnings
from pathlib import Path

import torchdesign as td

from .sheet_problems import PROBLEMS


def measure(name: str, seed: int) -> dict[str, float]:
    """Return the log information of all the runs together, its bound, and the CPU seconds."""
    request, start = PROBLEMS[name](), time.process_time()
    with warnings.catch_warnings(action="ignore", category=td.DesignWarning):
        result = td.optimal_design(**request, seed=seed, progress=False)
    return {
        "information": result._solution.level + math.log(result.combined.runs or 1),
        "bound": result.efficiency_bound,
        "seconds": time.process_time() - start,
    }


def medians(runs: list[dict[str, float]]) -> dict[str, float]:
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def line(name: str, before: dict[str, float], after: dict[str, float]) -> str:
    gain = math.expm1(after["information"] - before["information"])
    return (
        f"{name:26} {gain:+8.3%}  bound {before['bound']:.4f} to {after['bound']:.4f}  "
        f"{before['seconds']:5.2f} s to {after['seconds']:5.2f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path, help="the JSON file to write")
    parser.add_argument("--against", type=Path, help="an earlier record")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the problems' names")
    options = parser.parse_args()
    earlier = json.loads(options.against.read_text()) if options.against else {}
    record, gains = {}, []
    for name in (name for name in PROBLEMS if any(part in name for part in options.only)):
        record[name] = [measure(name, seed) for seed in range(options.seeds)]
        options.record.write_text(json.dumps(record))
        after = medians(record[name])
        before = medians(earlier.get(name, record[name]))
        gains.append(after["information"] - before["information"])
        print(line(name, before, after), flush=True)
    print(f"Mean change in efficiency: {statistics.mean(gains):+.3%}")


if __name__ == "__main__":
    main()
