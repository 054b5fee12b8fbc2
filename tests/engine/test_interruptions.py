"""Ctrl-C and the time limit, at any call of the model, on every kind of sheet."""

import types

import pytest
import torch

import torchdesign as td
from torchdesign.runtime import clock

SPACE = td.Box({"x": (0, 3), "w": (-1, 1)})
KINDS = {
    "budget": {"runs": td.Budget("1 + x", 20)},
    "limit": {"runs": 8, "subject_to": td.Total("x", at_most=5)},
    "blocks": {"runs": 8, "blocks": td.Blocks(4, hold="w")},
    "blocks and a budget": {"runs": td.Budget("1 + x", 20), "blocks": td.Blocks(size=2, cost=1)},
    "units": {"runs": 5, "covariates": {"w": [-1, -0.5, 0, 0.2, 0.3, 0.8, 1]}},
    "groups": {"groups": {"w": [-1, 0, 1], "runs": [2, 2, 2]}},
    "few points": {"max_points": 3, "snap": 0.5},
    "distance": {"runs": 8, "min_distance": 0.5},
}


def model_that(happens):
    """Return a model that tells `happens` the number of each call."""
    calls = []

    def mean(x, w, a, b, k):
        calls.append(None)
        happens(len(calls))
        return a + b * w**2 * x + w * torch.exp(-k * x)

    return td.Nonlinear(mean, {"a": 1, "b": 2, "k": 1}), calls


def check(result, kind):
    frame = result.design.to_frame()
    assert result.value > -100 and 0 < result.efficiency_bound <= 1
    assert result.limits.met.all()
    if "budget" in kind:
        assert (1 + frame.x).sum() + (frame.block.nunique() if "blocks" in kind else 0) <= 20 + 1e-8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "when", [12, *(pytest.param(n, marks=pytest.mark.long) for n in (20, 35, 60, 90))]
)
def test_ctrl_c_returns_a_valid_design(kind, when):
    def happens(call):
        if call == when:
            raise KeyboardInterrupt

    model, _ = model_that(happens)
    with pytest.warns(td.DesignWarning):
        result = td.optimal_design(model, SPACE, prove=False, **KINDS[kind])
    assert result.status is td.Status.INTERRUPTED
    check(result, kind)


@pytest.fixture
def now(monkeypatch):
    reading = [0.0]
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(time=lambda: reading[0]))
    return reading


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [0, pytest.param(0.4, marks=pytest.mark.long)])
def test_the_time_limit_returns_a_valid_design(now, kind, limit):
    def happens(call):
        now[0] += 0.01

    with pytest.warns(td.DesignWarning):
        result = td.optimal_design(model_that(happens)[0], SPACE, time_limit=limit, **KINDS[kind])
    assert result.status is td.Status.TIME_LIMIT and now[0] < limit + 2
    check(result, kind)


@pytest.mark.parametrize("seed", [1, 2])
def test_rough_weights_under_a_budget_still_give_a_sheet_of_full_rank(now, seed):
    def happens(call):
        now[0] += 0.01

    kind = "blocks and a budget"
    with pytest.warns(td.DesignWarning):
        result = td.optimal_design(
            model_that(happens)[0], SPACE, time_limit=0, seed=seed, **KINDS[kind]
        )
    check(result, kind)
    assert (result.design.to_frame().x > 0.01).sum() >= 2


def test_a_set_up_that_cannot_end_in_time_is_given_up(now):
    def happens(call):
        now[0] += 0.2

    criterion = td.Maximin("D", {"k": (0.5, 2), "b": (1, 3)}, standardized=True)
    with pytest.raises(td.DesignError, match="being set up"):
        td.optimal_design(model_that(happens)[0], SPACE, criterion, time_limit=1)
    assert now[0] < 5


def test_ctrl_c_in_a_search_for_the_fewest_runs_is_not_swallowed():
    def happens(call):
        if call == 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), pytest.warns(td.DesignWarning):
        td.fewest_runs(model_that(happens)[0], SPACE, {"b": 0.1})


def test_ctrl_c_is_not_lost_behind_a_refusal():
    def happens(call):
        if call == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        td.optimal_design(model_that(happens)[0], SPACE, runs=2, blocks=td.Blocks(2))
