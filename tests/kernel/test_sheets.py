"""Whole calls that the kernel serves: their sheets, threads, clock and first use."""

import dataclasses
import itertools
import logging
import os
import subprocess
import sys
import types

import numpy as np
import pytest
import torch

import torchdesign as td
from experiments.large_problems import PROBLEMS
from tests.kernel.oracle import GRID, KINDS, LEVELS, NAMES, is_allowed, level, name_of, request
from torchdesign.runtime import clock
from torchdesign.solvers.sheets.compiled import annealing, chains, loading


@pytest.fixture
def brief(monkeypatch):
    """Anneal for a twentieth of the usual work, and count the calls of the kernel."""
    short = dataclasses.replace(annealing.ANNEALING, sweeps=1, least_work=6e7, least_sweeps=20)
    monkeypatch.setattr(annealing, "ANNEALING", short)
    advance, calls = chains.Runner._advance, types.SimpleNamespace(count=0, happens=lambda: None)

    def counted(*arguments):
        calls.count += 1
        calls.happens()
        return advance(*arguments)

    monkeypatch.setattr(chains.Runner, "_advance", counted)
    return calls


def runs_of(result):
    return result.design.to_frame()[NAMES].to_numpy(float)


def neighbours(runs):
    for run, factor, value in itertools.product(range(len(runs)), range(runs.shape[1]), (-1, 0, 1)):
        if runs[run, factor] != value:
            other = runs.copy()
            other[run, factor] = value
            yield other


@pytest.mark.parametrize(
    ("letter", "names"),
    [
        kind
        if kind[1] <= {"quota", "budget", "listed"}
        else pytest.param(*kind, marks=pytest.mark.long)
        for kind in KINDS
    ],
    ids=name_of,
)
def test_a_sheet_keeps_its_rules_and_no_change_of_one_setting_improves_it(brief, letter, names):
    result = td.optimal_design(**request(letter, names), prove=False)
    runs = runs_of(result)
    assert brief.count > 0 and is_allowed(runs, names)
    best = max(
        (level(n, letter, names) for n in neighbours(runs) if is_allowed(n, names)), default=-np.inf
    )
    assert best <= level(runs, letter, names) + 1e-7
    assert 0.5 < result.efficiency_bound <= 1


def test_a_seed_gives_one_sheet_on_any_number_of_threads(brief):
    before, sheets = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            sheets.append(runs_of(td.optimal_design("quadratic", LEVELS, runs=41, seed=5)))
    finally:
        torch.set_num_threads(before)
    assert all((sheet == sheets[0]).all() for sheet in sheets)
    assert (runs_of(td.optimal_design("quadratic", LEVELS, runs=41, seed=6)) != sheets[0]).any()


def test_each_restart_anneals_for_longer(brief, monkeypatch):
    monkeypatch.setattr(annealing, "_agree", lambda runners: False)
    works, run = [], chains.Runner.run
    monkeypatch.setattr(chains.Runner, "run", lambda *given: works.append(given[2]) or run(*given))
    one = td.optimal_design("quadratic", LEVELS, runs=41)
    alone = sum(works)
    three = td.optimal_design("quadratic", LEVELS, runs=41, restarts=3)
    assert sum(works) - alone > 3.5 * alone and three.value >= one.value


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("call", [3, 90])
def test_ctrl_c_in_the_kernel_returns_a_good_sheet(brief, monkeypatch, call, threads):
    def happens():
        if brief.count == call:
            raise KeyboardInterrupt

    brief.happens = happens
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    with pytest.warns(td.DesignWarning):
        result = td.optimal_design(**request("D", {"quota"}))
    assert result.status is td.Status.INTERRUPTED and is_allowed(runs_of(result), {"quota"})
    assert result.efficiency_bound > 0.75


def test_the_kernel_heeds_the_time_limit(brief, monkeypatch):
    td.optimal_design("quadratic", LEVELS, runs=41)
    usual, brief.count = brief.count, 0
    ticking = types.SimpleNamespace(time=lambda: brief.count / 100)
    monkeypatch.setattr(clock, "time", ticking)
    monkeypatch.setattr(annealing, "time", ticking)
    with pytest.warns(td.DesignWarning):
        result = td.optimal_design("quadratic", LEVELS, runs=41, time_limit=1.5)
    assert result.status is td.Status.TIME_LIMIT and brief.count < min(250, usual)
    assert result.efficiency_bound > 0.9


def test_a_call_that_cannot_wait_for_the_compiler_searches_without_it(brief, monkeypatch, caplog):
    started = []
    monkeypatch.setattr(loading, "_is_loaded", lambda kinds: False)
    monkeypatch.setattr(loading, "_compilers", {})
    done = types.SimpleNamespace(poll=lambda: 1)
    monkeypatch.setattr(loading, "_started", lambda kinds: started.append(kinds) or done)
    with caplog.at_level(logging.WARNING, "torchdesign"):
        result = td.optimal_design("quadratic", LEVELS, runs=41, time_limit=1000)
    assert brief.count == 0 and len(started) == 1 and "compiling" in caplog.text
    assert result.efficiency_bound > 0.9


def in_new_process(code, **variables):
    command = [sys.executable, "-c", f"import sys, torchdesign as td; {code}"]
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=True
    )


def test_an_orthogonal_sheet_needs_no_annealing(brief):
    space = td.Levels({f"x{i}": [-1, 1] for i in range(7)})
    result = td.optimal_design("interaction", space, runs=64)
    assert result.value == pytest.approx(0, abs=1e-9) and brief.count == 0
    assert result.status is td.Status.CONVERGED


def test_a_small_sheet_does_not_load_the_compiler():
    call = "td.optimal_design('quadratic', td.Box([(-1, 1)] * 3), runs=14)"
    assert in_new_process(f"{call}; print('numba' in sys.modules)").stdout.split() == ["False"]


@pytest.mark.long
def test_the_kernel_is_compiled_once_and_says_so(tmp_path):
    call = "td.optimal_design('quadratic', td.Box([(-1, 1)] * 6), runs=30, time_limit=1000)"
    first, second = (
        in_new_process(f"print({call}.value)", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)
    )
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert first.stdout == second.stdout


def test_the_bound_of_a_large_sheet_is_close_to_its_efficiency(brief):
    # Kiefer's optimum for the second-order model on the 6-cube, by the multiplicative algorithm.
    rows, weights = td.ResponseSurface(6)(torch.from_numpy(GRID)).numpy(), np.ones(len(GRID))
    for _ in range(2000):
        matrix = rows.T * weights / weights.sum() @ rows
        weights *= (rows @ np.linalg.inv(matrix) * rows).sum(1) / len(matrix)
    result = td.optimal_design("quadratic", LEVELS, runs=41)
    efficiency = np.exp((result.value - np.linalg.slogdet(matrix)[1]) / len(matrix))
    assert efficiency - 2e-3 < result.efficiency_bound <= efficiency + 1e-9


# The best values of an independent annealer after one second, and the median of three seeds.
@pytest.mark.long
@pytest.mark.parametrize(
    ("factors", "runs", "letter", "value"),
    [
        (6, 40, "I", 26.7816),
        (9, 70, "D", -35.7584),
        (10, 100, "D", -38.5418),
        (10, 100, "I", 62.1435),
    ],
)
def test_large_second_order_sheets_reach_known_values(factors, runs, letter, value):
    space = td.Levels({f"x{i}": [-1, 0, 1] for i in range(factors)})
    found = np.median(
        [td.optimal_design("quadratic", space, letter, runs=runs, seed=s).value for s in range(3)]
    )
    size = (factors + 1) * (factors + 2) / 2
    assert (np.exp((found - value) / size) if letter == "D" else value / found) > 0.995


@pytest.mark.long
def test_singular_optima_are_found(brief):
    corner = td.ResponseSurface(6)(torch.tensor([[1.0, 0, 0, 1, -1, 0]], dtype=torch.float64))[0]
    mean = td.optimal_design(td.ResponseSurface(6), LEVELS, td.COptimality(corner), runs=35)
    slopes = td.optimal_design("quadratic", LEVELS, td.DsOptimality(NAMES), runs=32)
    # All runs at the point of interest; and a half fraction, whose main effects have variance 1.
    assert mean.value == pytest.approx(1) and slopes.value == pytest.approx(0, abs=1e-9)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the average over the space")
def test_a_large_mixture_sheet_leaves_the_sites_of_the_kernel():
    # Annealing on the sites alone ends near 25, and release a5e62c7 has a sheet of 22.41.
    result = td.optimal_design(**PROBLEMS["mixture of 10, 70 snapped runs"]())
    assert result.value < 22.41 * 1.02
