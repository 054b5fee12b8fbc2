import pytest
import torch
from torch.distributions import Normal, Uniform

import torchdesign as td
from tests.support import DOSE, EMAX, LINE, cube


class LogDeterminant(td.Criterion):
    def information(self, matrix):
        return torch.logdet(matrix) + 100


class LargestEigenvalue(td.Criterion):
    def information(self, matrix):
        return torch.linalg.eigvalsh(matrix)[-1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: "Q", "unknown criterion"),
        (lambda: "c", "COptimality"),
        (lambda: td.LOptimality([[1, 2], [2, 1]]), "semidefinite.*-1"),
        (lambda: td.LOptimality([[1, 1], [0, 1]]), "symmetric"),
        (lambda: td.COptimality([1, 2]), "2 parameters, but the model has 3"),
        (lambda: td.COptimality("ed5"), "Did you mean 'ed50'"),
        (lambda: td.COptimality("log(e0)"), "undefined"),
        (lambda: td.DsOptimality([3]), "no parameter 3"),
        (lambda: td.PhiOptimality(-1), "above -1"),
        (LogDeterminant, "must double"),
        (LargestEigenvalue, "concave"),
        (lambda: td.Bayesian("D", {"ec50": Uniform(1.0, 2.0)}), "unknown parameter 'ec50'.*ed50"),
        (lambda: td.Bayesian("D", {"ed50": Normal(5.0, 20.0)}), "infinite.*when ed50 = -"),
        (lambda: td.Bayesian("D", {"ed50": (1, 2)}), "Uniform"),
        (lambda: td.Bayesian("D", {"emax": [1.0, 0.0, 2.0]}), "ed50 cannot be estimated.*emax = 0"),
        (lambda: td.Maximin("D", {"ed50": (30, 10)}), "low 30 above high 10"),
        (
            lambda: td.Maximin(td.Bayesian("D", {"ed50": [1, 2]}), {"emax": (1, 2)}),
            "cannot stand inside",
        ),
    ],
)
def test_bad_criteria_name_the_cause(make, words):
    with pytest.raises(td.InputError, match=words):
        td.optimal_design(EMAX, DOSE, make())


def test_a_prior_needs_guessed_parameters():
    with pytest.raises(td.InputError, match="guessed parameters"):
        td.optimal_design("x", LINE, td.Bayesian("D", {"x": Uniform(0.0, 1.0)}))


def test_a_prior_whose_far_end_is_undefined_is_refused():
    model = td.Nonlinear("a + b*log(dose + c)", {"a": 1, "b": 1, "c": 5}, DOSE)
    with pytest.raises(td.ModelError, match=r"NaN at dose = 0 when c = -0\.0"):
        td.optimal_design(model, DOSE, td.Bayesian("D", {"c": Uniform(-0.01, 10.0)}))


def test_a_target_may_be_estimable_where_the_model_is_not():
    space = td.Levels({"x": [-1, 1]})
    assert td.optimal_design("x + x^2", space, td.COptimality("x")).value == pytest.approx(
        1, rel=1e-6
    )
    with pytest.raises(td.NotEstimableError, match="the target 'x\\^2' cannot be estimated"):
        td.optimal_design("x + x^2", space, td.COptimality("x^2"))


@pytest.mark.parametrize("criterion", [td.DOptimality(), td.AOptimality(), td.EOptimality()])
def test_a_loss_refuses_too_few_particles(criterion):
    model, space = cube(2)
    with pytest.raises(td.NotEstimableError, match="too few"):
        criterion.loss(td.information_matrix(model, space.sample(5)))
