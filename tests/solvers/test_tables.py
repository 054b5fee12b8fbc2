"""Weights on long tables, checked by the equivalence theorem in numpy."""

import numpy as np
import pytest
import torch

import torchdesign as td
from torchdesign.solvers.weights import active_set


def rows_of(kind):
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(20_000, 7))
    return {
        "normal": rows,
        "scaled": rows * 10.0 ** np.arange(-3, 4),
        "on a sphere": rows / np.linalg.norm(rows, axis=1, keepdims=True),
        "repeated": np.tile(rows[:5000], (4, 1)),
        # One short row holds all that is known of the last column.
        "one rare row": np.vstack([rows * (np.arange(7) < 6), np.eye(7)[6] / 100]),
    }[kind]


@pytest.mark.parametrize("letter", ["D", "A"])
@pytest.mark.parametrize("kind", ["normal", "scaled", "on a sphere", "repeated", "one rare row"])
def test_the_row_of_highest_sensitivity_gains_no_more_than_the_bound_allows(kind, letter):
    rows = rows_of(kind)
    result = td.optimal_design(lambda x: x, td.Candidates(rows), letter)
    points, weights = result.design.points.numpy(), result.design.weights.numpy()
    matrix = points.T * weights @ points
    inverse = np.linalg.inv(matrix)
    gradient = inverse if letter == "D" else inverse @ inverse
    best = rows[(rows @ gradient * rows).sum(1).argmax()]
    shares = np.r_[0, np.geomspace(1e-8, 0.1, 50)][:, None, None]
    mixed = (1 - shares) * matrix + shares * np.outer(best, best)
    variances = np.trace(np.linalg.inv(mixed), axis1=1, axis2=2)
    levels = np.linalg.slogdet(mixed)[1] / 7 if letter == "D" else -np.log(variances)
    assert levels.max() - levels[0] < 1 - result.efficiency_bound + 1e-10
    assert result.proved_bound > 1 - 1e-6 and len(points) <= 28
    scaled = result.sensitivity(torch.from_numpy(rows)).max() * result.efficiency_bound
    assert float(scaled) == pytest.approx(1, abs=1e-7)


def test_the_active_set_needs_no_barrier_on_an_ordinary_table(monkeypatch):
    monkeypatch.setattr(active_set, "InteriorPoint", None)
    result = td.optimal_design("linear", td.Candidates(rows_of("normal")), "I")
    assert result.status is td.Status.CONVERGED


def test_a_limit_on_a_long_table_does_not_compare_every_row_with_every_other(monkeypatch):
    space, project, seen = td.Candidates(rows_of("normal")[:, :2]), td.Candidates.project, [0]
    assert space.contains(space.rows[:2] + torch.tensor([[1e-13], [0.5]])).tolist() == [True, False]
    monkeypatch.setattr(
        td.Candidates, "project", lambda self, x: seen.append(len(x)) or project(self, x)
    )
    result = td.optimal_design("linear", space, subject_to=td.Average("x1", at_most=-1))
    assert result.status is td.Status.CONVERGED and sum(seen) < 1000
