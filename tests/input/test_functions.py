"""Users' functions: levels compare by name, and a cut gradient is noticed."""

import math

import numpy as np
import pytest
import torch

import torchdesign as td
from tests.support import tensor

MACHINES = td.Box({"speed": (1, 6)}) * td.Levels({"machine": ["A", "B"]})
TIMES = td.Box({"t": (0, 9)})


@pytest.mark.parametrize(
    "constraint",
    [
        lambda speed, machine: speed - (5 if machine == "A" else 6),
        lambda speed, machine: speed - torch.where(machine != "A", 6, 5),
        lambda speed, machine: speed - {"A": 5, "B": 6}[machine],
        lambda speed, machine: speed - (6 if machine in ("B",) else 5),
        lambda speed, machine: speed - 5 - machine,
        lambda points: points[:, 0] - 5 - 1 * (points[:, 1] == "B"),
        "speed <= where(machine == 'A', 5, 6)",
        "machine != 'A' or speed <= 5",
        "not (machine in ('A',) and speed > 5)",
    ],
)
def test_a_limit_that_depends_on_a_level(constraint):
    frame = td.optimal_design("speed*machine", MACHINES.where(constraint)).to_frame()
    tops = frame.groupby("machine", observed=True).speed.max()
    assert tops.to_dict() == pytest.approx({"A": 5, "B": 6})


@pytest.mark.parametrize(
    "mean",
    [
        lambda speed, machine, a, b: (a if machine == "A" else b) * speed,
        lambda speed, machine, a, b: torch.where(machine == "A", a, b) * speed,
        lambda x, theta: torch.where(x[:, 1] == "A", theta["a"], theta["b"]) * x[:, 0],
        "where(machine == 'A', a, b)*speed",
    ],
)
def test_a_mean_that_depends_on_a_level(mean):
    model = td.Nonlinear(mean, {"a": 1, "b": 2}, MACHINES)
    assert model(tensor([[2, 0], [3, 1]])).tolist() == [[2, 0], [0, 3]]


@pytest.mark.parametrize(
    "use",
    [
        lambda: MACHINES.where(lambda speed, machine: speed - 5 - 1 * (machine == "C")),
        lambda: MACHINES.where("machine != 'C'"),
        lambda: td.Nonlinear(lambda machine, a: a * (machine == "C"), {"a": 1}, MACHINES)(
            tensor([[2, 0]])
        ),
    ],
)
def test_an_unknown_level_is_an_error(use):
    with pytest.raises(td.InputError, match="unknown level"):
        use()


@pytest.mark.parametrize(
    "cut",
    [math.exp, lambda k: k.item(), lambda k: k.detach(), np.exp, lambda k: k + k.detach()],
)
def test_a_cut_gradient_names_its_parameter(cut):
    with pytest.raises(td.ModelError, match=r"\brate\b"):
        model = td.Nonlinear(
            lambda t, top, rate: top * torch.exp(-t * cut(rate)), {"top": 1, "rate": 0.5}, TIMES
        )
        td.optimal_design(model, TIMES)


def test_a_cut_gradient_names_its_factor():
    square = td.Box({"u": (0, 1), "v": (0, 1)})
    with pytest.raises(td.InputError, match=r"\bv\b"):
        square.where(lambda u, v: u + v.detach() - 1)
    with pytest.raises(td.ModelError, match="in v as"):
        td.optimal_design(lambda x: torch.stack([x[:, 0], x[:, 1].detach()], 1), square)


@pytest.mark.parametrize(
    "mean",
    [
        lambda t, a, k: a * (t - k).clamp_min(0) + k,
        lambda t, a, k: (a * torch.exp(-k * t)).float(),
        lambda t, a, k: a * torch.floor(t) + k * 1e-9,
        lambda t, a, k: a * torch.sin(40 * k * t),
    ],
)
def test_kinks_steps_and_rounding_are_not_taken_for_a_cut(mean):
    model = td.Nonlinear(mean, {"a": 1, "k": 3}, TIMES)
    assert td.evaluate([0.3, 1, 4.2, 9], model, td.Levels({"t": [0.3, 1, 4.2, 9]})).value > -np.inf


def test_a_pair_of_levels_can_be_ruled_out():
    space = td.Levels({"line": ["L1", "L2"], "mix": ["M1", "M2"]})
    frame = td.optimal_design(
        "linear", space.where("not (line == 'L2' and mix == 'M1')")
    ).to_frame()
    assert set(frame.line.astype(str) + frame.mix.astype(str)) == {"L1M1", "L1M2", "L2M2"}


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("mod(n, 3) == 1", [1, 4, 7]),
        ("floor(n/4) == 1", [4, 5, 6, 7]),
        ("n in (2, 3) or n > 7", [2, 3, 8]),
        ("n not in [0, 1, 2] and not 4 <= n < 8", [3, 8]),
    ],
)
def test_conditions_on_numbers(text, kept):
    points = torch.arange(9.0).double()[:, None]
    assert points[td.Levels({"n": range(9)}).where(text).contains(points), 0].tolist() == kept


def test_either_of_two_ranges():
    """Without its middle, a quadratic's third point moves to the nearer edge of the gap."""
    space = td.Box({"x": (-1, 1)}).where("x <= -0.9 or x >= 0.2")
    points = td.optimal_design("x + x^2", space).design.points
    assert points.flatten().tolist() == pytest.approx([-1, 0.2, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("levels", "top"),
    [
        ([10, 20], lambda m: {10: 5}.get(m, 6)),
        ([0.1, 0.2], lambda m: 5 if m in {0.1} else 6),
        (["A", "B"], lambda m: 5 if str(m) == f"{m}" == "A" else 6),
        (["A", "B"], lambda m: 6 if m.item() != "A" else 5),
        ([True, False], lambda m: torch.where(m, 5.0, 6.0)),
    ],
)
def test_levels_as_keys_text_and_conditions(levels, top):
    space = td.Box({"t": (1, 6)}) * td.Levels({"m": levels})
    points = tensor([[5.5, space.low[1]], [5.5, space.high[1]]])
    assert space.where(lambda t, m: t - top(m)).contains(points).tolist() == [False, True]
    model = td.Nonlinear(lambda t, m, a: a * t * top(m), {"a": 1}, space)
    assert model(points).flatten().tolist() == [27.5, 33]
    growth = td.ODE(lambda m, a: [a * top(m)], {"y": 0}, {"a": 1}, space)
    assert growth(points).flatten().tolist() == pytest.approx([27.5, 33])


def test_a_lookup_that_cannot_tell_its_factor_is_refused():
    with pytest.raises(td.InputError, match="name its factor"):
        MACHINES.where(lambda points: points[:, 0] - {"A": 5}.get(points[0, 1], 6))


@pytest.mark.parametrize("text", ["mod(b, 0.1) == 0", "floor(b/0.1) == 3"])
def test_whole_multiples_are_seen_through_rounding(text):
    space = td.Levels({"b": [0.25, 0.3]}).where(text)
    assert space.contains([[0.25], [0.3]]).tolist() == [False, True]


def test_a_bare_number_is_no_condition():
    with pytest.raises(td.SpaceError, match="a == 1 or a == 2"):
        td.Levels({"n": [1, 2, 3]}).where("n == 1 or 2")
