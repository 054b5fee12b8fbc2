"""Threads neither lose nor gain each other's warnings, and solve differential equations at once."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import pytest
import torch

import torchdesign as td
from torchdesign.runtime.thread_warnings import recorded, silenced

# Seconds after which a thread that waits for another gives up.
PATIENCE = 60


def texts(caught):
    return [str(getattr(warning, "message", warning)) for warning in caught]


def test_a_thread_silences_only_itself_and_only_what_it_names():
    with warnings.catch_warnings(record=True, action="always") as shown:
        with silenced(UserWarning), ThreadPoolExecutor(1) as pool:
            warnings.warn("dropped", stacklevel=1)
            warnings.warn("of another class", RuntimeWarning, stacklevel=1)
            pool.submit(warnings.warn, "of another thread").result()
        warnings.warn("afterwards", stacklevel=1)
    assert texts(shown) == ["of another class", "of another thread", "afterwards"]


def test_silence_overrides_a_later_filter_of_the_user_only_while_it_lasts():
    with silenced(Warning):
        pass
    with warnings.catch_warnings(action="error"):
        with silenced(UserWarning):
            warnings.warn("dropped", stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("raised", stacklevel=1)


def test_records_that_overlap_keep_their_own_warnings():
    second_began, first_ended = threading.Event(), threading.Event()

    def second():
        with recorded(td.DesignWarning) as caught:
            second_began.set()
            assert first_ended.wait(PATIENCE)
            warnings.warn("second", td.DesignWarning, stacklevel=1)
        return caught

    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        display = warnings.showwarning
        with recorded(td.DesignWarning) as first:
            other = pool.submit(second)
            assert second_began.wait(PATIENCE)
            warnings.warn("first", td.DesignWarning, stacklevel=1)
        warnings.warn("between", stacklevel=1)
        first_ended.set()
        assert (texts(first), texts(other.result())) == (["first"], ["second"])
        assert texts(shown) == ["between"] and warnings.showwarning is display


def test_a_threaded_sweep_gives_each_warning_once_and_hides_no_later_one():
    problem = {"model": "quadratic", "space": td.Ball(5), "criterion": "E", "time_limit": 1e-6}
    with warnings.catch_warnings(record=True, action="always") as alone:
        td.sweep([problem])
    with warnings.catch_warnings(record=True, action="always") as shown:
        with joblib.parallel_config(backend="threading"):
            td.sweep([problem] * 3, n_jobs=3)
        warnings.warn("later", stacklevel=1)
    assert len(shown) == 3 * len(alone) + 1 > 1 and texts(shown)[-1] == "later"


def test_the_library_never_saves_and_restores_the_filters():
    package = Path(td.__file__).parent
    lines = [line.strip() for f in package.rglob("*.py") for line in f.read_text().splitlines()]
    assert not [line for line in lines if "catch_warnings(" in line and line[:3] != ">>>"]


def test_threads_solve_differential_equations_at_once():
    pytest.importorskip("casadi")
    hours, times = td.Box({"t": (0, 12)}), torch.linspace(1, 12, 5, dtype=torch.float64)

    def solved(rate):
        return td.ODE({"c": "-k*c"}, {"c": 1}, {"k": rate}, hours)(times[:, None])[:, 0]

    rates, usual = [0.1 * n for n in range(1, 9)], sys.getswitchinterval()
    # Threads then change places many times within each solution.
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(solved, rates))
    finally:
        sys.setswitchinterval(usual)
    for rate, slopes in zip(rates, found, strict=True):
        assert torch.allclose(slopes, -times * torch.exp(-rate * times), rtol=1e-7, atol=0)
