"""Time limits and Ctrl-C. Time here passes only in the model, so no test depends on the machine."""

import subprocess
import sys
import time
import types

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchdesign as td
from tests.support import DOSE, EMAX
from torchdesign.runtime import clock

SQUARE = td.Box([(0, 3)] * 2)


@pytest.fixture
def slow_model(monkeypatch):
    """Return a model of which each call takes 10 ms, and the clock's reading."""
    now = [time.time()]
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(time=lambda: now[0]))

    def mean(x1, x2, a, b, k):
        now[0] += 0.01
        return a * torch.exp(-k * x1) + torch.sin(b * x2)

    return td.Nonlinear(mean, {"a": 1, "b": 2, "k": 2}), now


@pytest.mark.parametrize("limit", [0, 0.15])
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "E"},
        {"criterion": "G"},
        {"criterion": td.Bayesian("A", {"k": Uniform(1.0, 4.0), "b": Uniform(1.0, 2.0)})},
        {"criterion": td.Maximin("D", {"k": (1, 4), "b": (1, 3)})},
        {"criterion": td.Maximin("D", {"k": (1, 4)}, standardized=True)},
        {"criterion": td.Maximin("D", {"k": (1, 4)}), "runs": 7, "restarts": 50},
        {"runs": 9, "min_distance": 0.4},
    ],
    ids=str,
)
def test_the_limit_holds_in_every_phase(slow_model, options, limit):
    (model, now), began = slow_model, slow_model[1][0]
    with pytest.warns(td.DesignWarning) as caught:
        result = td.optimal_design(model, SQUARE, time_limit=limit, **options)
    assert now[0] - began <= limit + 2
    assert result.status is td.Status.TIME_LIMIT and "time ran out" in str(caught[-1].message)


def test_a_search_that_was_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(clock, "_GRACE", 0)
    with pytest.warns(td.DesignWarning, match="cut short"):
        result = td.optimal_design("x1 + x2", SQUARE, time_limit=0)
    assert result.bound_method == "cut short" and result.status is td.Status.TIME_LIMIT
    assert "may be too high" in str(result) and "at least" not in str(result)
    with pytest.warns(td.DesignWarning) as caught:
        evaluation = td.evaluate(result, "x1 + x2", SQUARE, time_limit=0)
    assert "cut short" in str(caught[0].message) and "cut short" in str(evaluation)


def test_the_value_is_the_worst_case_when_the_time_runs_out(monkeypatch):
    monkeypatch.setattr(clock, "_GRACE", 600)
    space = td.Levels({"x": [1, 2.3, 3.7, 5.2, 7.1]})
    with pytest.warns(td.DesignWarning, match="time ran out"):
        result = td.optimal_design(
            td.Nonlinear("sin(k*x)", {"k": 5}), space, td.Maximin("D", {"k": (3, 28)}), time_limit=0
        )
    x, k = result.design.points.numpy().T, np.linspace(3, 28, 1_000_001)[:, None]
    worst = np.log((x * np.cos(k * x)) ** 2 @ result.design.weights.numpy()).min()
    assert result.value == pytest.approx(worst, abs=1e-5)


def test_ctrl_c_ends_a_sweep_and_keeps_what_was_finished():
    calls = []

    def fatal(x):
        calls.append(len(x))
        if len(calls) == 8:
            raise KeyboardInterrupt
        return torch.cat([x**0, x, x.sqrt()], 1)

    problems = [{"model": model, "space": DOSE} for model in (EMAX, fatal, EMAX, EMAX)]
    with pytest.warns(td.DesignWarning) as caught:
        results = td.sweep(problems)
    assert [result.status.name for result in results] == ["CONVERGED", "INTERRUPTED"]
    assert "first 2 of its 4" in str(caught[-1].message)


SWEEP = """
import os, pathlib, signal, sys, time, torch
import torchdesign as td

parent, marker, space = os.getpid(), pathlib.Path(sys.argv[1]), td.Box([(0, 1)])

def stuck(x):
    while os.getpid() != parent:
        time.sleep(1)
    return torch.cat([x**0, x], 1)

def fatal(x):
    # One worker is stuck, so the other has finished the two problems before this one.
    if os.getpid() != parent and not marker.exists():
        marker.touch()
        time.sleep(1)
        os.kill(parent, signal.SIGINT)
    return stuck(x)

signal.signal(signal.SIGINT, signal.default_int_handler)
models = [stuck, "x1", "x1 + x1^2", fatal, stuck, stuck]
results = td.sweep([{"model": model, "space": space} for model in models], n_jobs=2)
print(*(result.status.name for result in results), len(results[2].design.points))
"""


@pytest.mark.long
def test_ctrl_c_ends_a_sweep_of_several_workers(tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", SWEEP, str(tmp_path / "sent")]
    output = subprocess.check_output(command, text=True, timeout=300)
    assert output.split() == ["INTERRUPTED", "CONVERGED", "CONVERGED", "3"]
