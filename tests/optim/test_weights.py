"""The Wasserstein-Fisher-Rao flow."""

import copy

import pytest
import torch

import torchdesign as td
from tests.support import cube

MODEL, SQUARE = cube(2)


def start(space=SQUARE, count=60, dtype=torch.float64):
    tensors = (space.sample(count), torch.zeros(count))
    return [torch.nn.Parameter(tensor.to(dtype)) for tensor in tensors]


def flow(optimizer, steps):
    values = []
    for _ in range(steps):
        optimizer.step()
        values.append(optimizer.log_information)
        if optimizer.relative_stationarity < 1e-5:
            break
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.long
@pytest.mark.parametrize(
    ("criterion", "solver", "shares"),
    [
        # The known weights of the centre, all edges and all corners.
        ("D", "torch", [0.0962, 0.3206, 0.5832]),
        ("E", "torch", [0.4, 0.4, 0.2]),
        ("E", "cvxpylayers", [0.4, 0.4, 0.2]),
    ],
)
def test_weights_reach_the_optimum_and_never_descend(criterion, solver, shares):
    x, logits = start()
    levels = flow(td.optim.WFR([x, logits], SQUARE, MODEL, criterion, solver=solver), 150)
    assert levels.diff().min() > -1e-13
    found = x.detach().abs().round().sum(1).long().bincount(logits.detach().softmax(0))
    assert found.tolist() == pytest.approx(shares, abs=1e-3)


@pytest.mark.parametrize("solver", ["torch", "cvxpylayers"])
def test_the_largest_variance_of_a_parabola(solver):
    # The curvature's variance is at least 4, with half of the weight in the middle.
    line = td.Box([(-1, 1)])
    optimizer = td.optim.WFR(start(line, 13), line, "quadratic", "SP", solver=solver)
    flow(optimizer, 150)
    assert optimizer.value == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_hot_run_resumes_identically(dtype):
    tensors = start(dtype=dtype)
    first = td.optim.WFR(tensors, SQUARE, MODEL, "E", temperature=0.02, seed=5)
    flow(first, 10)
    twins = copy.deepcopy(tensors)
    second = td.optim.WFR(twins, SQUARE, MODEL, "E")
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert torch.equal(flow(first, 10), flow(second, 10))
    assert all(map(torch.equal, tensors, twins))


@pytest.mark.parametrize("frozen", [0, 1])
def test_positions_or_weights_can_be_frozen(frozen):
    tensors = start()
    tensors[frozen].requires_grad_(False)
    flow(td.optim.WFR(tensors, SQUARE, MODEL, temperature=0.01), 5)
    assert list(map(torch.equal, tensors, start())) == [frozen == 0, frozen == 1]


@pytest.mark.parametrize("tensors", [start()[:1], start()[1:], [start()[0], torch.zeros(7)]])
def test_positions_and_logits_must_match(tensors):
    with pytest.raises(td.InputError, match="positions, logits"):
        td.optim.WFR(tensors, SQUARE, MODEL)


def test_a_narrow_peak_does_not_hold_back_the_weights():
    # The compartment model of Atkinson, Chaloner, Herzberg and Juritz, with its published optimum.
    space = td.Box({"t": (0, 48)})
    model = td.Nonlinear("a*(exp(-b*t) - exp(-c*t))", {"a": 21.8, "b": 0.05884, "c": 4.298})
    optimizer = td.optim.WFR(start(space, 100), space, model)
    flow(optimizer, 300)
    assert optimizer.value == pytest.approx(7.3887, abs=3e-3)


def test_steps_recover_as_soon_as_a_scheduler_lets_them():
    def after(pause):
        optimizer = td.optim.WFR(start(), SQUARE, MODEL)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step >= pause))
        for _ in range(pause + 10):
            optimizer.step()
            scheduler.step()
        return optimizer.value

    assert after(3) == pytest.approx(after(0), abs=1e-6)
