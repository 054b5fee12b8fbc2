import numpy as np
import pytest
import statsmodels.api as sm
import torch

import torchdesign as td
from tests.support import DOSE, EMAX, LINE, tensor

GUESS = {"e0": 0, "emax": 2 / 3, "ed50": 25}
DOSES = tensor([[0], [10], [150]])


class Emax(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = torch.nn.Parameter(tensor(list(GUESS.values())))

    def forward(self, x):
        return self.theta[0] + self.theta[1] * x / (self.theta[2] + x)


def branching(dose, e0, emax, ed50):
    return e0 + emax * dose / (ed50 + dose) if ed50 > 0 else e0


@pytest.mark.parametrize(
    "model",
    [
        EMAX,
        td.Nonlinear("e0 + emax*dose/(ed50 + dose)", GUESS),
        td.Nonlinear(lambda dose, e0, emax, ed50: e0 + emax * dose / (ed50 + dose), GUESS, DOSE),
        td.Nonlinear(lambda x, p: p["e0"] + p["emax"] * x[:, 0] / (p["ed50"] + x[:, 0]), GUESS),
        td.Nonlinear(lambda x, p: p[0] + p[1] * x / (p[2] + x), list(GUESS.values())),
        td.Nonlinear(branching, GUESS, DOSE),
        td.Nonlinear(Emax()),
    ],
)
def test_every_form_of_mean_gives_the_closed_form_gradient_and_its_derivative(model):
    x = DOSES.clone().requires_grad_()
    features, d = model(x), DOSES[:, 0]
    assert torch.allclose(
        features, torch.stack([d**0, d / (25 + d), -2 / 3 * d / (25 + d) ** 2], 1)
    )
    assert torch.allclose(torch.autograd.grad(features[:, 1].sum(), x)[0], 25 / (25 + DOSES) ** 2)


LINKS = sm.families.links


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("binomial", None, sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(LINKS.Probit())),
        ("binomial", "cloglog", sm.families.Binomial(LINKS.CLogLog())),
        ("binomial", "loglog", sm.families.Binomial(LINKS.LogLog())),
        ("binomial", "cauchit", sm.families.Binomial(LINKS.Cauchy())),
        ("binomial", "identity", sm.families.Binomial(LINKS.Identity())),
        ("poisson", None, sm.families.Poisson()),
        ("poisson", "sqrt", sm.families.Poisson(LINKS.Sqrt())),
        ("gamma", None, sm.families.Gamma()),
        ("gamma", "log", sm.families.Gamma(LINKS.Log())),
        ("gaussian", "log", sm.families.Gaussian(LINKS.Log())),
    ],
)
def test_glm_weights_match_statsmodels(family, link, theirs):
    points = LINE.sample(9)
    features = td.GLM(td.Formula("x", LINE), {"x": 0.3, "Intercept": 0.5}, family, link)(points)
    expected = theirs.weights(theirs.link.inverse(0.5 + 0.3 * points[:, 0].numpy()))
    assert features[:, 0].square().numpy() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog"])
def test_glm_is_finite_far_into_the_tails(link):
    x = tensor([[-5000], [-40], [40], [5000]]).requires_grad_()
    features = td.GLM(td.Formula("x", LINE), [0, 1], link=link)(x)
    assert features.abs().max() < 1e-6
    assert torch.autograd.grad(features.sum(), x)[0].isfinite().all()


@pytest.mark.long
@pytest.mark.parametrize("width", [5, 1e4])
@pytest.mark.parametrize(
    "model",
    [
        td.GLM("x", [-1, 1]),
        td.Nonlinear("1/(1 + exp(-a - b*x))", {"a": -1, "b": 1}, family="binomial"),
        td.Nonlinear(
            lambda x, a, b: 1 / (1 + torch.exp(-a - b * x)), {"a": -1, "b": 1}, family="binomial"
        ),
    ],
)
def test_logistic_optimum_is_at_the_classical_logits_however_wide_the_range(model, width):
    points = td.optimal_design(model, td.Box({"x": (-width, width)})).design.points
    assert points.flatten().tolist() == pytest.approx([1 - 1.5434, 1 + 1.5434], abs=2e-4)


@pytest.mark.parametrize("h", [0.4, 1, 3])
@pytest.mark.parametrize(
    "text",
    ["dose^h/(ed50^h + dose^h)", "1/(1 + (ed50/dose)^h)", "1/(1 + exp(h*(log(ed50) - log(dose))))"],
)
def test_sigmoid_emax_works_with_dose_zero(text, h):
    model = td.Nonlinear(f"e0 + emax*{text}", {**GUESS, "h": h}, DOSE)
    design = td.optimal_design(model, DOSE).design
    assert design.points[[0, -1], 0].tolist() == [0, 150]
    assert design.weights.tolist() == pytest.approx([0.25] * 4, abs=1e-5)


def test_correlated_responses_use_the_inverse_covariance():
    covariance = np.array([[2, 0.6], [0.6, 1]])
    model = td.Nonlinear(["a + b*x", "a*x^2"], {"a": 1, "b": 1}, LINE, covariance=covariance)
    jacobian = np.array([[1, 0.5], [0.25, 0]])
    assert td.information_matrix(model, [[0.5]]).numpy() == pytest.approx(
        jacobian.T @ np.linalg.inv(covariance) @ jacobian
    )


@pytest.mark.parametrize(
    "options", [{"variance": "mu^2"}, {"variance": lambda mu: mu**2}, {"family": "gamma"}]
)
def test_variance_functions(options):
    model = td.Nonlinear("a*exp(b*x)", {"a": 2, "b": 3}, LINE, **options)
    assert model(tensor([[0.4]]))[0].tolist() == pytest.approx([0.5, 0.4])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: td.Nonlinear("a + b*x", {"a": 0.5, "b": 1}, family="binomial"),
            r"at x = -1, but a probability",
        ),
        (lambda: td.GLM("x", [0.5, 1], link="identity"), r"at x = -1, but a probability"),
        (lambda: td.GLM("x", [1, 2, 3]), "3 coefficients"),
        (lambda: td.GLM("x", [1, 2], link="logti"), "Did you mean 'logit'"),
        (lambda: td.Nonlinear("a + b*log(x + 1)", {"a": 1, "b": 1}), "infinite at x = -1"),
        (lambda: td.Nonlinear("a*x", {"a": 1}, variance="x"), "variance is -1"),
        (lambda: td.Nonlinear("a*x", {"a": 1, "x": 2}), "both a factor and a parameter"),
        (lambda: td.Nonlinear("a*x"), "guessed values"),
    ],
)
def test_bad_models_name_the_cause(make, words):
    with pytest.raises(td.InputError, match=words):
        td.optimal_design(make(), LINE)
