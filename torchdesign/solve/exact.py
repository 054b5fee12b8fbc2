"""The best design of n runs, from independent searches."""

import math

import numpy as np
import torch

from .._tensors import own_grad_mode
from ..errors import InputError, NotEstimableError
from .monitor import Monitor
from .optimum import Solution
from .parallel import run_tasks
from .problem import Problem
from .relocation import Relocation
from .rules import Rules

# Each run of a table without replicates is placed one at a time, against a list of candidates.
MAX_DISTINCT_RUNS = 2000


def check_runs(problem: Problem, runs: int, rules: Rules, noun: str = "runs") -> None:
    """Refuse a number of runs that can never do."""
    if not problem.objective.allows_singular:
        known = (
            0
            if problem.base is None
            else int(torch.linalg.matrix_rank(problem.base, rtol=1e-13).min())
        )
        needed = math.ceil((problem.size - known) / problem.responses)
        if runs < needed:
            old = " beyond the existing ones" if problem.base is not None else ""
            raise NotEstimableError(
                f"{runs} {noun} are too few: the model's {problem.size} parameters need "
                f"at least {needed}{old}"
            )
    if (not rules.replicates or rules.metric is not None) and runs > MAX_DISTINCT_RUNS:
        raise InputError(f"without replicates, the limit is {MAX_DISTINCT_RUNS} runs")


def _search(
    optimum: Solution, runs: int, rules: Rules, seed: tuple[int, int], monitor: Monitor
) -> tuple[Solution | None, Monitor]:
    with own_grad_mode():
        relocation = Relocation(optimum, runs, rules, monitor, np.random.default_rng(seed))
        with monitor:
            relocation.from_scratch()
        if relocation.best is None:
            # Interrupted before any design obeyed the rules: the quickest search still finds one.
            relocation.from_scratch()
    return relocation.best, monitor


def best_runs(
    optimum: Solution,
    runs: int,
    rules: Rules,
    monitor: Monitor,
    seed: int,
    restarts: int,
    n_jobs: int,
) -> Solution:
    """Return the best of `restarts` searches. Which process runs each does not change it."""
    tasks = [
        (optimum, runs, rules, (seed, restart), monitor if n_jobs == 1 else monitor.for_worker())
        for restart in range(restarts)
    ]
    best = None
    with monitor:
        for found, clock in run_tasks(_search, tasks, n_jobs):
            monitor.timed_out |= clock.timed_out
            if found is not None and (best is None or found.level > best.level + 1e-7):
                best = found
            if monitor.interrupted or (best is not None and best.efficiency_bound > 1 - 2e-6):
                break
    best = best or _search(optimum, runs, rules, (seed, 0), monitor)[0]
    if best is None or best.level == -math.inf:
        raise NotEstimableError(
            f"no design of {runs} runs was found that can estimate what the criterion asks "
            "for: allow more runs"
        )
    return best
