"""Noise, cooling, and parameters that must not move."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchdesign as td
from tests.support import cube

MODEL, SQUARE = cube(2)


def shaken(space, steps, stiffness=0.0, count=4000, **options):
    """Return unit coordinates after a flow from the centre, in the potential stiffness u^2 / 2."""
    centre = (space.low + space.high) / 2
    x = torch.nn.Parameter(centre.repeat(count, 1))
    optimizer = td.optim.WGF([x], space, **options)
    for _ in range(steps):
        optimizer.zero_grad()
        (stiffness / 2 * ((x - centre) / space.scale).square().sum(1).mean()).backward()
        optimizer.step()
    return ((x - centre) / space.scale).detach()


def test_particles_settle_in_the_gibbs_distribution():
    # The Euler scheme's variance is T / k / (1 - h k / 2); 8,000 draws estimate it to 1.6%.
    unit = shaken(SQUARE, 60, stiffness=4.0, lr=0.025, temperature=0.04)
    assert float(unit.var()) == pytest.approx(0.01 / 0.95, rel=0.05)


def test_noise_is_seeded_free_of_units_and_leaves_the_global_generators_alone():
    before, options = torch.get_rng_state(), {"lr": 0.1, "temperature": 0.01, "count": 50}
    first = shaken(SQUARE, 3, **options)
    assert torch.allclose(shaken(td.Box([(0, 1e-6), (1990, 2020)]), 3, **options), first)
    assert not torch.allclose(shaken(SQUARE, 3, seed=1, **options), first)
    assert torch.equal(torch.get_rng_state(), before)


def test_annealing_is_linear_and_resumes():
    def make():
        optimizer = td.optim.WGF([torch.nn.Parameter(SQUARE.sample(9))], SQUARE, temperature=2)
        return optimizer.param_groups[0], td.optim.Annealing(optimizer, 4)

    (group, cooling), (other, resumed), seen = make(), make(), []
    cooling.step()
    resumed.load_state_dict(cooling.state_dict())
    for _ in range(5):
        seen.append((group["temperature"], other["temperature"]))
        cooling.step()
        resumed.step()
    assert seen == [(t, t) for t in (1.5, 1.0, 0.5, 0.0, 0.0)]


@pytest.mark.parametrize("temperature", [-1, float("nan"), float("inf"), "hot"])
def test_a_bad_temperature_is_refused(temperature):
    with pytest.raises(td.InputError, match="temperature"):
        td.optim.CWSA([SQUARE.sample(9)], SQUARE, MODEL, temperature=temperature)


@pytest.mark.parametrize("temperature", [0, 0.05])
def test_frozen_particles_count_and_stay(temperature):
    free = torch.nn.Parameter(SQUARE.sample(3))
    fixed = torch.nn.Parameter(SQUARE.sample(8, 2), requires_grad=False)
    optimizer = td.optim.CWSA([free, fixed], SQUARE, MODEL, solver="torch", temperature=temperature)
    for _ in range(5):
        optimizer.step()
    assert torch.equal(fixed, SQUARE.sample(8, 2)) and not torch.equal(free, SQUARE.sample(3))
    rows = MODEL(torch.cat([free, fixed])).detach().numpy()
    assert optimizer.value == pytest.approx(np.linalg.eigvalsh(rows.T @ rows / 11)[0])


def test_a_zero_gradient_leaves_float32_particles_where_they_are():
    x = torch.nn.Parameter(SQUARE.sample(5).float())
    optimizer = td.optim.WGF([x], SQUARE)
    torch.relu(x.abs() - 2).sum().backward()
    for _ in range(3):
        optimizer.step()
    assert torch.equal(x, SQUARE.sample(5).float())


def test_a_stored_checkpoint_of_a_hot_weighted_flow_loads_whole():
    """The file must never be written again."""
    stored = torch.load(Path(__file__).parents[1] / "data" / "checkpoint-1-wfr.pt")
    tensors = [torch.nn.Parameter(stored[name]) for name in ("points", "logits")]
    optimizer = td.optim.WFR(tensors, SQUARE, MODEL, "E")
    optimizer.load_state_dict(stored["optimizer"])
    loaded, old = optimizer.state_dict(), stored["optimizer"]
    assert old["param_groups"][0].items() <= loaded["param_groups"][0].items()
    torch.testing.assert_close(loaded["state"], old["state"], rtol=0, atol=0)
    optimizer.step()
    assert optimizer.state[tensors[0]]["draws"] == old["state"][0]["draws"] + 1


@pytest.mark.parametrize("lr", [-1.0, float("nan")])
def test_a_bad_rate_set_by_a_loop_is_refused_before_anything_moves(lr):
    x = torch.nn.Parameter(SQUARE.sample(9))
    x.grad = torch.ones_like(x)
    for optimizer in (td.optim.WGF([x], SQUARE), td.optim.CWSA([x], SQUARE, MODEL)):
        optimizer.param_groups[0]["lr"] = lr
        with pytest.raises(td.InputError, match="lr must"):
            optimizer.step()
    assert torch.equal(x, SQUARE.sample(9))
