import itertools
import math
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchdesign as td
from tests.support import DOSE, EMAX, LINE, Diamond, Harmonic, cube, matrix_of
from torchdesign.runtime import clock, progress
from torchdesign.solvers.weights.interior_point import InteriorPoint


def test_cubic_regression_gives_exactly_four_sorted_points():
    design = td.optimal_design("poly(x, 3)", LINE).design
    assert design.points.flatten().tolist() == pytest.approx([-1, -(5**-0.5), 5**-0.5, 1], abs=2e-6)
    assert design.weights.tolist() == pytest.approx([0.25] * 4, abs=1e-6)


def test_every_field_describes_the_design_returned():
    model, space = cube(4)
    result = td.optimal_design(model, space, "E")
    assert len(result.design.points) <= 15 * 16 / 2
    assert result.value == pytest.approx(
        np.linalg.eigvalsh(matrix_of(model, result.design))[0], rel=1e-10
    )
    assert result.history.value[-1] == result.value
    assert result.efficiency_bound <= result.value / 0.2
    assert torch.equal(pickle.loads(pickle.dumps(result)).design.points, result.design.points)


def test_the_summary_is_a_short_table():
    text = str(td.optimal_design(EMAX, DOSE))
    assert "dose" in text and "18.75" in text and "at least 99.9999% efficient" in text
    assert len(text.splitlines()) == 7


@pytest.mark.long
def test_the_same_seed_gives_the_same_design_and_no_global_state_changes(capfd):
    td.optimal_design("quadratic", td.Ball(3), "E", runs=12)
    state = (
        torch.get_rng_state(),
        np.random.get_state()[1].copy(),
        list(warnings.filters),
        torch.get_num_threads(),
    )
    first, second = (
        td.optimal_design("quadratic", td.Ball(3), "E", runs=12, seed=5).design for _ in range(2)
    )
    assert torch.equal(first.points, second.points) and torch.equal(first.weights, second.weights)
    assert (
        torch.equal(state[0], torch.get_rng_state())
        and (state[1] == np.random.get_state()[1]).all()
    )
    assert state[2:] == (warnings.filters, torch.get_num_threads())
    assert torch.get_default_dtype() == torch.float32 and torch.is_grad_enabled()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("runs", [None, 30])
def test_a_time_limit_returns_a_design_with_a_true_bound(runs):
    with pytest.warns(td.DesignWarning, match="time ran out"):
        result = td.optimal_design(*cube(4), "E", runs=runs, time_limit=0)
    assert result.status is td.Status.TIME_LIMIT and result.design.runs == runs
    assert 0 < result.efficiency_bound <= result.value / 0.2 < 1 - 1e-6
    assert "time ran out" in str(result)


@pytest.mark.parametrize(("runs", "after"), [(None, 0), (None, 9), (30, 3), (30, 40)])
def test_ctrl_c_returns_the_best_design_so_far(monkeypatch, runs, after):
    calls, original = itertools.count(), clock.should_stop

    def interrupt(*ahead):
        if next(calls) == after:
            raise KeyboardInterrupt
        return original(*ahead)

    monkeypatch.setattr(clock, "should_stop", interrupt)
    with pytest.warns(td.DesignWarning, match="interrupted"):
        result = td.optimal_design(*cube(4), "E", runs=runs)
    assert result.status is td.Status.INTERRUPTED and result.design.runs == runs
    assert 0 < result.efficiency_bound <= result.value / 0.2


@pytest.mark.long
@pytest.mark.parametrize("runs", [None, 5])
@pytest.mark.parametrize(
    "criterion",
    ["G", td.Maximin("D", {"k": (1, 4)}), td.Bayesian("D", {"k": Uniform(1.0, 4.0)})],
    ids=repr,
)
def test_ctrl_c_inside_the_model_at_any_stage_returns_a_design(criterion, runs):
    calls, fatal = itertools.count(), -1

    def mean(x, a, k):
        if next(calls) == fatal:
            raise KeyboardInterrupt
        return a * torch.exp(-k * x)

    problem = (td.Nonlinear(mean, {"a": 1, "k": 2}), td.Box({"x": (0, 3)}), criterion)
    td.optimal_design(*problem, runs=runs)
    total = next(calls)
    # The first few calls check the problem, before there is any design to return.
    for fatal in np.linspace(9, total - 1, 7).astype(int):  # noqa: B007
        calls = itertools.count()
        with pytest.warns(td.DesignWarning, match="interrupted"):
            assert td.optimal_design(*problem, runs=runs).efficiency_bound > 0


def test_a_solver_that_makes_no_progress_says_so(monkeypatch):
    monkeypatch.setattr(InteriorPoint, "_search", lambda *_: (None, 0.0))
    monkeypatch.setattr("torchdesign.solvers.weights.semidefinite._step", lambda *_: None)
    with pytest.warns(td.DesignWarning, match="short of the tolerance"):
        result = td.optimal_design(*cube(2), "E")
    assert result.status is td.Status.STALLED and result.efficiency_bound <= result.value / 0.2


def test_a_bar_shows_on_request_and_on_a_terminal(capsys, monkeypatch):
    td.optimal_design(*cube(2), progress=True)
    assert "step" in capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET", 0)
    td.optimal_design(*cube(2))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    td.optimal_design(*cube(2))
    assert "step" in capsys.readouterr().err


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_any_grad_mode(mode):
    with mode():
        space = td.Box({"dose": (0, 150)}).where("dose^2 <= 10000")
        model = td.Nonlinear("emax*dose/(ed50 + dose)", {"emax": 1, "ed50": 25})
        result = td.optimal_design(model, space, runs=4)
        errors = td.evaluate(result, model, space).standard_errors
    assert result.design.points.flatten().tolist() == pytest.approx([50 / 3, 100], rel=1e-5)
    assert np.isfinite(errors).all()


@pytest.mark.parametrize(
    "convert", [list, np.array, torch.tensor, lambda v: torch.tensor(v).float()]
)
def test_any_kind_of_array(convert):
    space, points = td.Box(convert([[-1, 1]])), convert([[-1], [0], [1]])
    evaluation = td.evaluate(
        td.Design(points, convert([1, 2, 1])),
        "x1 + x1^2",
        space,
        td.COptimality(convert([0, 0, 1])),
    )
    assert evaluation.value == pytest.approx(4) and evaluation.efficiency_bound > 0.999999
    assert (
        td.optimal_design(
            td.GLM("x1", convert([0, 1])), td.Candidates(points), runs=1, existing=points
        ).design.runs
        == 1
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"runs": 2}, "2 runs are too few"),
        ({"runs": 3.5}, "whole number"),
        ({"tolerance": 0}, "tolerance"),
        ({"time_limit": -1}, "time_limit"),
        ({"existing": [[1]]}, "need runs="),
        ({"runs": 3, "existing": td.Design([[1], [2]], [0.3, 0.7])}, "whole runs"),
        ({"runs": 3, "replicates": False}, "finite space"),
        ({"runs": 5, "min_distance": 50}, "no 5 runs were found"),
        ({"runs": 3, "snap": {"dos": 5}}, "Did you mean 'dose'"),
    ],
)
def test_bad_options_name_the_cause(options, words):
    with pytest.raises(td.InputError, match=words):
        td.optimal_design(EMAX, DOSE, **options)


def test_sizes_beyond_the_limits_are_refused_at_once():
    with pytest.raises(td.InputError, match="limit is 200"):
        td.optimal_design(*cube(20))
    with pytest.raises(td.InputError, match="particles are too many"):
        td.particle_flow(*cube(5), "E", particles=10**8)
    with pytest.raises(td.InputError, match="draws of 3 parameters are too many"):
        td.optimal_design(EMAX, DOSE, td.Bayesian("D", {"ed50": np.arange(1.0, 10**5)}))


def test_importing_loads_no_heavy_library():
    code = "import sys, torchdesign; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"cvxpy", "pandas", "scipy", "matplotlib", "formulaic", "joblib"} & set(loaded)


SQUARE = cube(2)[1]
SPACES = {
    "box": SQUARE,
    "ball": td.Ball(2),
    "simplex": td.Simplex(2) * td.Levels({"z": [0, 1]}),
    "levels": td.Levels({"x1": [-1, 0, 1], "x2": [-1, 0.5, 1]}),
    "table": td.Candidates(SQUARE.sample(40)),
    "cut": SQUARE.where("x1 + x2 <= 1"),
    "own": Diamond(),
}
MODELS = {
    "formula": "x1 + x2^2",
    "function": lambda x: torch.stack([x[:, 0] ** 0, x[:, 0], x[:, 1].exp()], 1),
    "glm": td.GLM("x1 + x2^2", {"Intercept": 0.2, "x1": 1, "x2^2": -1}),
    "responses": td.Nonlinear(
        ["Intercept + b*x1", "c*exp(Intercept*x2)"], {"Intercept": 0.5, "b": 1, "c": 2}
    ),
}
CRITERIA = [
    *("D", "A", "E", "SP", "I", "G"),
    td.COptimality([0, 1, 1]),
    td.DsOptimality([1, 2]),
    td.LOptimality(np.diag([1, 2, 0])),
    td.PhiOptimality(2),
    Harmonic(),
    td.Compound(["D", "E"]),
    td.Bayesian("A", {"Intercept": Uniform(0.1, 1.0)}),
    td.Maximin("D", {"Intercept": (0.1, 1)}),
]
# Every pair of a criterion with a space, and with a model, occurs, with and without a run count.
TABLE = [
    (list(MODELS)[(i + j) % 4], space, criterion, [None, 5][(i + j // 4 + j) // 2 % 2])
    for i, criterion in enumerate(CRITERIA)
    for j, space in enumerate(SPACES)
]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "space", "criterion", "runs"), TABLE, ids=lambda v: getattr(v, "name", v)
)
def test_each_combination_works_or_is_refused_with_a_reason(model, space, criterion, runs):
    problem = (MODELS[model], SPACES[space], criterion)
    if isinstance(criterion, td.Bayesian | td.Maximin) and model in ("formula", "function"):
        with pytest.raises(td.InputError, match="guessed parameters"):
            td.optimal_design(*problem, runs=runs)
        return
    result = td.optimal_design(*problem, runs=runs, restarts=1)
    assert SPACES[space].contains(result.design.points).all() and result.design.runs == runs
    assert result.efficiency_bound >= (0.6 if runs else 1 - 1e-6)
    assert math.isclose(
        td.evaluate(result, *problem).value, result.value, rel_tol=1e-6, abs_tol=1e-6
    )
