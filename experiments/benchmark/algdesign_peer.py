"""Run sheets from Federov's exchange in R's AlgDesign, one start at a time."""

import functools
import itertools
import shutil
import subprocess

import numpy as np

from .pyoptex_peer import STARTS, Best
from .scoring import log_determinant, second_order

# No further start is begun after so many seconds.
SECONDS = 30
_PROGRAM = """
suppressMessages(library(AlgDesign)); set.seed(0)
grid <- expand.grid(rep(list(c(-1, 0, 1)), {factors})); spent <- 0
for (start in 1:{starts}) {{
  begun <- Sys.time()
  found <- try(optFederov(~quad(.), grid, {runs}, criterion="{criterion}", nRepeats=1), TRUE)
  spent <- spent + as.numeric(Sys.time() - begun, units="secs")
  if (!inherits(found, "try-error")) cat(spent, t(found$design), "\\n")
  if (spent > {seconds}) break
}}
"""


@functools.cache
def is_present() -> bool:
    """Say whether `Rscript` is on the path, and has the package."""
    command = ["Rscript", "-e", "library(AlgDesign)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def value(points: np.ndarray, criterion: str) -> float:
    """Return log det M, or the mean prediction variance over all combinations of three levels."""
    if criterion == "D":
        return log_determinant(points)
    rows = second_order(points)
    grid = second_order(np.array(list(itertools.product((-1, 0, 1), repeat=points.shape[1]))))
    return float(np.trace(np.linalg.solve(rows.T @ rows / len(rows), grid.T @ grid / len(grid))))


def federov(factors: int, runs: int, criterion: str) -> Best:
    """Search for a second-order sheet on three levels. Starting R is not timed."""
    program = _PROGRAM.format(
        factors=factors, runs=runs, criterion=criterion, starts=STARTS, seconds=SECONDS
    )
    output = subprocess.run(
        ["Rscript", "-"], input=program, capture_output=True, text=True, check=True
    ).stdout
    lines = np.array([line.split() for line in output.splitlines()], float)
    sign = 1 if criterion == "D" else -1
    values = np.array([sign * value(line[1:].reshape(runs, -1), criterion) for line in lines])
    return Best(sign * values.max(), lines[-1, 0] / (values >= values.max() - 1e-9).sum())
