"""The semidefinite programme for E, against cvxpy and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchdesign as td
from torchdesign.solvers.weights import semidefinite
from torchdesign.solvers.weights.central_path import DualEquations, Equations


def best_smallest_eigenvalue(vectors):
    count, _, size = vectors.shape
    products = np.einsum("nri,nrj->ijn", vectors, vectors).reshape(-1, count)
    weights, level = cp.Variable(count, nonneg=True), cp.Variable()
    matrix = cp.reshape(products @ weights, (size, size), order="C")
    limits = [matrix >> level * np.eye(size), cp.sum(weights) == 1]
    return cp.Problem(cp.Maximize(level), limits).solve(solver="CLARABEL")


@pytest.mark.parametrize("form", [Equations, DualEquations])
@pytest.mark.parametrize("responses", [1, 3])
def test_either_form_alone_reaches_cvxpys_optimum(form, responses, monkeypatch):
    vectors = np.random.default_rng(responses).normal(size=(120, responses, 5)) * [1, 1, 9, 3, 0.5]
    monkeypatch.setattr(semidefinite, "equations_for", form)
    monkeypatch.setattr(semidefinite, "InteriorPoint", None)
    rows = td.Candidates(np.arange(120.0)[:, None])
    result = td.optimal_design(lambda x: torch.from_numpy(vectors)[x[:, 0].long()], rows, "E")
    best = best_smallest_eigenvalue(vectors)
    assert result.value == pytest.approx(best, rel=2e-6)
    assert 1 - 1e-6 <= result.efficiency_bound <= result.value / best * (1 + 1e-7)


def test_the_general_method_takes_over_where_rounding_stops_it(monkeypatch):
    monkeypatch.setattr(semidefinite, "_step", lambda *_: None)
    result = td.optimal_design(td.ResponseSurface(3), td.Box([(-1, 1)] * 3), "E")
    assert result.value == pytest.approx(0.2, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The time ran out")
@pytest.mark.parametrize("options", [{}, {"tolerance": 0.05}, {"time_limit": 1e-4}])
def test_a_whole_lattice_is_never_returned(options):
    result = td.optimal_design(td.ResponseSurface(6), td.Box([(-1, 1)] * 6), "E", **options)
    assert len(result.design.points) <= 28 * 29 // 2
    assert result.efficiency_bound <= result.value / 0.2


@pytest.mark.parametrize("seed", range(4))
def test_shortening_a_long_list_keeps_the_bound(seed):
    rows = td.Candidates(np.random.default_rng(seed).uniform(-4, 4, (9000, 1)))
    assert td.optimal_design("x1 + x1^2", rows, "E").efficiency_bound >= 1 - 1e-6
