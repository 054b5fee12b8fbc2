"""The optimizers behave as torch users expect."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch

import torchdesign as td
from tests.support import Diamond, cube

MODEL, SQUARE = cube(2)
KINDS = {
    "WGF": lambda params, space: td.optim.WGF(params, space),
    "WGF fixed": lambda params, space: td.optim.WGF(params, space, lr=0.01),
    "CWSA": lambda params, space: td.optim.CWSA(params, space, MODEL, "E", solver="torch"),
    "CWSA layers": lambda params, space: td.optim.CWSA(params, space, MODEL, "E"),
    "CWSA SP": lambda params, space: td.optim.CWSA(params, space, MODEL, "SP", solver="torch"),
    "WGF hot": lambda params, space: td.optim.WGF(params, space, temperature=0.1, seed=3),
    "CWSA hot": lambda params, space: td.optim.CWSA(
        params, space, MODEL, "E", solver="torch", temperature=0.02, seed=3
    ),
    "CWSA published": lambda params, space: td.optim.CWSA(
        params, space, MODEL, "E", 0.1, multiplicity_tolerance=0.3, solver="torch"
    ),
}


def run(optimizer, steps, scheduler=None):
    parts = [x for group in optimizer.param_groups for x in group["params"]]

    def closure():
        optimizer.zero_grad()
        loss = td.DOptimality().loss(td.information_matrix(MODEL, torch.cat(parts)))
        loss.backward()
        return loss

    for _ in range(steps):
        assert optimizer.step(closure).ndim == 0
        if scheduler:
            scheduler.step()
    return torch.cat(parts).detach().clone()


@pytest.mark.long
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", KINDS)
def test_a_resumed_run_continues_identically(kind, dtype):
    first = KINDS[kind]([torch.nn.Parameter(SQUARE.sample(30).to(dtype))], SQUARE)
    middle, stored = run(first, 15), io.BytesIO()
    torch.save(first.state_dict(), stored)
    twins = [copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    twins.append(KINDS[kind]([torch.nn.Parameter(middle.clone())], SQUARE))
    twins[-1].load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    end = run(first, 10)
    assert not torch.equal(end, middle) and end.dtype == dtype
    assert all(torch.equal(run(twin, 10), end) for twin in twins)


@pytest.mark.parametrize("kind", ["WGF", "CWSA"])
def test_a_checkpoint_of_format_1_still_loads(kind):
    """The file was written by version 0.1.0 and must never be written again."""
    stored = torch.load(Path(__file__).parents[1] / "data" / "checkpoint-1.pt", weights_only=True)[
        kind
    ]
    optimizer = KINDS[kind]([torch.nn.Parameter(stored["points"])], SQUARE)
    optimizer.load_state_dict(stored["optimizer"])
    loaded = optimizer.state_dict()
    for group, old in zip(loaded["param_groups"], stored["optimizer"]["param_groups"], strict=True):
        assert old.items() <= group.items()
    assert stored["optimizer"]["state"][0]
    for name, old in stored["optimizer"]["state"][0].items():
        assert torch.equal(torch.as_tensor(loaded["state"][0][name]), torch.as_tensor(old))
    # It resumes: the stored state shapes the next step, and the run goes on uphill.
    fresh = KINDS[kind]([torch.nn.Parameter(stored["points"].clone())], SQUARE)
    criterion = td.DOptimality() if kind == "WGF" else td.EOptimality()
    before = criterion.value(td.information_matrix(MODEL, stored["points"].clone()))
    assert not torch.equal(run(optimizer, 1), run(fresh, 1))
    assert criterion.value(td.information_matrix(MODEL, run(optimizer, 10))) > before


def test_a_foreign_checkpoint_is_refused():
    x = torch.nn.Parameter(SQUARE.sample(30))
    with pytest.raises(td.InputError, match="checkpoint"):
        KINDS["CWSA"]([x], SQUARE).load_state_dict(KINDS["WGF"]([x], SQUARE).state_dict())


@pytest.mark.parametrize("kind", KINDS)
def test_groups_and_schedulers_set_the_step(kind):
    start = SQUARE.sample(30)
    groups = [
        {"params": [torch.nn.Parameter(start[:10].clone())], "lr": 0.0},
        {"params": [torch.nn.Parameter(start[10:].clone())]},
    ]
    optimizer = KINDS[kind](groups, SQUARE)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step < 3))
    moved = run(optimizer, 3, scheduler)
    assert torch.equal(moved[:10], start[:10]) and not torch.equal(moved[10:], start[10:])
    assert torch.equal(run(optimizer, 2, scheduler), moved)


@pytest.mark.parametrize("ranges", [(0, 1e-9), (1990, 2020), (-1e9, 1e9)])
@pytest.mark.parametrize("kind", ["WGF", "CWSA"])
def test_defaults_work_in_any_units(kind, ranges):
    space = td.Box([ranges])
    x, criterion = torch.nn.Parameter(space.sample(2)), td.DOptimality().bind("x1", space)
    optimizer = td.optim.WGF([x], space) if kind == "WGF" else td.optim.CWSA([x], space, "x1", "D")
    for _ in range(60):
        optimizer.zero_grad()
        criterion.loss(x).backward()
        optimizer.step()
    assert sorted(x.flatten().tolist()) == list(ranges)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["WGF", "CWSA", "CWSA layers"])
@pytest.mark.parametrize(
    "space",
    [
        SQUARE.where("x1 + x2 <= 1"),
        SQUARE.where("x1^2 + 2*x2^2 <= 1"),
        td.Ball(1) * td.Box([(0, 1)]),
        Diamond(),
    ],
    ids=repr,
)
def test_particles_improve_and_stay_in_any_convex_space(kind, space):
    start = space.sample(30)
    end = run(KINDS[kind]([torch.nn.Parameter(start.clone())], space), 25)
    assert space.contains(end).all()
    before, after = (td.EOptimality().value(td.information_matrix(MODEL, x)) for x in (start, end))
    assert after > 1.5 * before


@pytest.mark.parametrize("kind", ["WGF", "CWSA"])
@pytest.mark.parametrize(
    ("space", "words"),
    [
        (SQUARE.where("x1^2 + x2^2 >= 0.5"), "not convex"),
        (td.Levels({"a": [0, 1], "b": [0, 1]}), "discrete"),
    ],
)
def test_other_spaces_are_refused(kind, space, words):
    with pytest.raises(td.SpaceError, match=words):
        KINDS[kind]([torch.nn.Parameter(space.sample(30))], space)


def test_the_safeguarded_step_never_lowers_the_criterion():
    optimizer, values = KINDS["CWSA"]([torch.nn.Parameter(SQUARE.sample(40))], SQUARE), []
    for _ in range(60):
        values.append(
            float(td.EOptimality().value(td.information_matrix(MODEL, run(optimizer, 1))))
        )
        assert optimizer.value == pytest.approx(values[-1], rel=1e-10)
    assert (torch.tensor(values).diff() > -1e-7).all() and values[-1] > 0.18


@pytest.mark.long
def test_cwsa_climbs_a_maximin_criterion():
    space, ranges = td.Box({"x": (-1, 4)}), {"a": (0, 2.5), "b": (1, 3)}
    model = td.Nonlinear("1/(1 + exp(-b*(x - a)))", {"a": 1, "b": 2}, space, family="binomial")
    x = torch.nn.Parameter(torch.tensor([[-0.9], [0.2], [1.0], [3.5]]).double())
    optimizer = td.optim.CWSA([x], space, model, td.Maximin("D", ranges), solver="torch")
    for _ in range(40):
        optimizer.step()
    # The optimum with free weights, -4.22539, has four nearly equal ones.
    assert -4.23 < optimizer.value < -4.22538


def test_a_failed_step_leaves_the_particles_as_they_were():
    start = SQUARE.sample(30)
    good, bad = torch.nn.Parameter(start[:15].clone()), torch.nn.Parameter(start[15:].clone())
    good.grad, bad.grad = torch.ones_like(good), torch.full_like(bad, torch.nan)
    with pytest.raises(td.ModelError, match="NaN"):
        td.optim.WGF([good, bad], SQUARE).step()
    options = {"multiplicity_tolerance": 50.0, "solver_options": {"max_iters": 2}}
    with pytest.raises(td.SolverError, match="cvxpylayers"):
        td.optim.CWSA([good, bad], SQUARE, MODEL, "E", **options).step()
    assert torch.equal(torch.cat([good, bad]), start)
    with pytest.raises(td.NotEstimableError, match="too few"):
        td.optim.CWSA([torch.nn.Parameter(start[:5].clone())], SQUARE, MODEL, "E").step()
