"""Sizes beyond the limits, and settings that are unusual but sound."""

import numpy as np
import pytest
import torch

import torchdesign as td
from tests.support import LINE


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: td.Box([(0, 1)] * 2000), "limit is 300"),
        (lambda: td.Simplex(500), "limit is 300"),
        (lambda: td.Ball(10**9), "limit is 300"),
        (lambda: td.Levels({"n": range(10**12)}), "too many levels"),
        (lambda: td.optimal_design("x", LINE, runs=10**9), "runs is 1,000,000,000; the limit"),
        (lambda: td.optimal_design("x", LINE, runs=2, restarts=10**9), "restarts is"),
        (lambda: td.Design([0, 1]).round(10**9).to_frame(), "limit is 10,000,000"),
        (lambda: td.Formula("poly(x, 100000000)", LINE), "degree"),
        (lambda: td.particle_swarm("x", LINE, "D", swarm=10**7), "swarm of 10,?000,?000"),
        (lambda: td.optimal_design("x", LINE, runs=2, replicates="no"), "replicates must be"),
        (lambda: td.sweep({"model": "x", "space": LINE}), "list of mappings"),
        (lambda: td.sweep([{"model": "x", "space": LINE, "run": 3}]), "problem 1 .* 'run'"),
    ],
)
def test_refused_at_once(call, words):
    with pytest.raises(td.InputError, match=words):
        call()


def test_things_made_in_inference_mode_work_outside_it():
    """The I-optimal quadratic design on an interval has a mean variance of 32/15."""
    with torch.inference_mode():
        space = td.Box({"x": (0, 3)}).where("x^2 <= 4")
        models = [td.Formula("x + x^2", space), td.GLM("x + x^2", [0, 0, 0], "gaussian")]
        models += [td.Nonlinear(lambda x, a, b, c: a + b * x + c * x**2, dict.fromkeys("abc", 1))]
    for model in models:
        assert td.optimal_design(model, space, "I").value == pytest.approx(32 / 15, rel=1e-4)


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_old_runs_far_outside_the_space(far):
    """An old run far to the right is best matched by a new one at the left end."""
    result = td.optimal_design("x", LINE, runs=1, existing=[far])
    assert result.design.points.item() == -1
    assert result.value == pytest.approx(2 * np.log((far + 1) / 2))


def test_a_device_without_float64_is_named(monkeypatch):
    zeros = torch.zeros

    def single_only(*shape, dtype=None, **options):
        if dtype == torch.float64 and options.get("device") == torch.device("meta"):
            raise TypeError("Cannot convert a Tensor to float64")
        return zeros(*shape, dtype=dtype, **options)

    monkeypatch.setattr(torch, "zeros", single_only)
    with pytest.raises(td.InputError, match="the device meta has no float64"):
        td.optimal_design(torch.nn.Linear(1, 2, device="meta"), LINE)
