"""Whole proofs: what they reach, what they find, and that they never claim too much."""

import itertools
import time

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchdesign as td
from tests.support import DOSE, EMAX, Diamond, Harmonic, cube
from torchdesign.bounds.proof import branch_and_bound
from torchdesign.bounds.proof.boxes import Boxes, Cover
from torchdesign.bounds.proof.listed import listed_proof
from torchdesign.bounds.proof.proof import Prover
from torchdesign.expressions.algebra import substituted
from torchdesign.expressions.expression import Expression
from torchdesign.expressions.tracing.elementwise import ELEMENTWISE
from torchdesign.solvers.weights.posing import pose

LINE, SQUARE = td.Box({"x": (0, 100)}), td.Box({"x": (0, 1), "y": (0, 1)})
CURVE = {"e": 0, "m": 1, "c": 20}
PRIOR = {"ed50": Uniform(10.0, 40.0)}


def network(*layers):
    generator = torch.Generator().manual_seed(0)
    module = torch.nn.Sequential(*layers)
    for parameter in module.parameters():
        parameter.data = 2 * torch.randn(parameter.shape, generator=generator)
    return module


def by_level(x, g, a, k):
    return a * torch.exp(-k * x * {"old": 1, "new": 2}[g] / 30)


LEVELLED = LINE * td.Levels({"g": ["old", "new"]})
PROBLEMS = {
    "root at zero": (td.Nonlinear("e + m*x^h/(c^h + x^h)", CURVE | {"h": 0.3}), LINE),
    "overflow at zero": (td.Nonlinear("e + m/(1 + (c/x)^h)", CURVE | {"h": 8}), LINE),
    "log at zero": (td.Nonlinear("m/(1 + exp(-h*(log(x) - c)))", {"m": 1, "c": 3, "h": 2}), LINE),
    "root at an end": (td.Nonlinear("a*(x - 1)^b", {"a": 1, "b": 0.6}), td.Box({"x": (1, 2)})),
    "no variance at zero": (td.Nonlinear("m*x/(c + x)", {"m": 1, "c": 9}, family="poisson"), LINE),
    "variance": (td.Nonlinear("e + m*x/(c + x)", CURVE, variance=lambda mu: 0.1 + mu**2), LINE),
    "two responses": (
        td.Nonlinear(["m*x/(c + x)", "e + m/(c + x)"], CURVE, covariance=[[1, 0.5], [0.5, 2]]),
        LINE,
    ),
    "hinge": (td.Nonlinear("a + b*max(x - k, 0)", {"a": 1, "b": 2, "k": 37.3}), LINE),
    "kink across factors": ("x + y + abs(x - y)", SQUARE),
    "spline": ("bs(x, df=6)", LINE),
    "far from zero": ("x + x^2 + x^3", td.Box({"x": (1990, 2020)}), "E"),
    **{
        link: (td.GLM("x + y + x:y", [-2, 5, 3, 1], "binomial", link), SQUARE)
        for link in ("logit", "probit", "cloglog", "loglog", "cauchit")
    },
    "gamma": (td.GLM("x + y", [1, 2, 3], "gamma"), SQUARE),
    "function of levels": (td.Nonlinear(by_level, {"a": 1, "k": 1}), LEVELLED),
    "network": (
        td.Nonlinear(network(torch.nn.Linear(1, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1))),
        td.Box([(-2, 2)]),
    ),
    "module": (network(torch.nn.Linear(2, 6), torch.nn.Softplus(), torch.nn.Linear(6, 3)), SQUARE),
    "disc": (
        td.Nonlinear("a*exp(b*x1 + c*x2)", {"a": 1, "b": 0.5, "c": 1}, td.Ball(2)),
        td.Ball(2),
    ),
    "flat on a sphere": ("quadratic", td.Ball(3), "A"),
    "ring": ("quadratic", td.Ball(2).where("x1^2 + x2^2 >= 0.25")),
    "mixture": (
        "scheffe_quadratic",
        td.Simplex([(0.1, 0.6), (0.1, 0.7), (0, 0.5)]).where(lambda x1, x3: x1 + 2 * x3 - 1.2),
    ),
    "either or": ("linear", td.Box([(0, 1)] * 3).where("x1 <= 0.3 or x2 <= 0.2")),
    "many levels": ("x + n + n^2 + g", LEVELLED * td.Levels({"n": range(1000)})),
    "table": ("x1 + x2 + x", td.Candidates(np.random.default_rng(0).normal(size=(40, 2))) * LINE),
    "finite": (lambda x: torch.special.i0(x) ** torch.arange(3), td.Levels({"x": [0, 1, 2, 3]})),
}
CRITERIA = [
    *["D", "A", "E", "SP", "I"],
    td.COptimality("ed50"),
    td.COptimality([1, 0, 0]),
    td.LOptimality(np.diag([1.0, 2.0, 0])),
    td.DsOptimality(["emax", "ed50"]),
    td.PhiOptimality(2),
    td.PhiOptimality(-0.5),
    td.Compound(["D", "E"], [0.3, 0.7]),
    td.Compound("D", models=[None, "dose + dose^2 + dose^3"]),
    *(td.Bayesian(inner, PRIOR) for inner in ("D", "A", "E", td.PhiOptimality(0))),
]


def assert_proved(result):
    assert 1 - 1e-6 <= result.proved_bound <= result.efficiency_bound
    assert "proved to be at least 99.9999%" in str(result) and not result.proof_note


@pytest.mark.long
@pytest.mark.parametrize("name", PROBLEMS)
def test_models_and_regions_are_proved_by_default(name):
    assert_proved(td.optimal_design(*PROBLEMS[name]))


@pytest.mark.parametrize("name", PROBLEMS)
def test_with_no_help_from_a_search_a_proof_is_above_every_point(name):
    """H is random and the known maximum is too low, so the proof must find the true one itself."""
    model, space, *_ = PROBLEMS[name]
    problem = pose(model, space, td.DOptimality())
    root = torch.from_numpy(np.random.default_rng(0).normal(size=(1, problem.size, problem.size)))
    points = torch.cat([space.sample(20_000), problem.regression.anchors])
    values, gradient = problem.sensitivity_at(points, root @ root.mT), root @ root.mT
    if (listed := space.listed_points()) is not None:
        proof, peaks = listed_proof(problem, listed, gradient, gradient, None), None
    else:
        proof, peaks = Prover(problem, True)(gradient, gradient, 0.9 * float(values.max()), 1e-7)
    polar = np.log(problem.size) + float(gradient.logdet()) / problem.size
    assert (
        values.max()
        <= np.exp(proof.upper + polar)
        <= 1.02 * (peaks.values if peaks else values).max()
    )


@pytest.mark.parametrize("criterion", CRITERIA, ids=repr)
def test_every_criterion_is_proved_tightly_and_no_higher(criterion):
    """The proof's own value and ceiling, which `proved_bound` caps, give the true efficiency."""
    best = td.optimal_design(EMAX, DOSE, criterion)
    assert_proved(best)
    poor = td.evaluate([0, 10, 40, 40, 150], EMAX, DOSE, criterion)._solution
    uncapped = poor.certificate.proof.efficiency(poor.design)
    truth = np.exp(poor.level - best._solution.level)
    assert truth * (1 - 2e-6) <= uncapped <= truth * (1 + 1e-8)
    has_rule = criterion == "I" or isinstance(criterion, td.Bayesian)
    assert ("rule of integration" in str(best)) == has_rule


def test_a_proved_efficiency_matches_a_closed_form():
    """Five evenly spaced runs for a parabola have det M = 0.0875, against 4/27 at best."""
    found = td.evaluate([-1, -0.5, 0, 0.5, 1], "quadratic", td.Box([(-1, 1)]))
    assert 0 <= (0.0875 * 27 / 4) ** (1 / 3) - found.proved_bound < 1e-6
    assert found.bound_method == "proved"


def test_run_sheets_and_existing_runs():
    result = td.optimal_design("quadratic", SQUARE, "A", runs=5, existing=[[0, 0], [0.5, 0.2]])
    assert result.proved_bound == pytest.approx(result.efficiency_bound, rel=1e-6)
    uncapped = result._solution.certificate.proof.efficiency(result._solution.design)
    assert uncapped == pytest.approx(result.efficiency_bound, rel=1e-6)


@pytest.mark.parametrize("criterion", "DE")
def test_the_papers_cube_and_a_flat_ridge_of_a_logistic_model(criterion):
    assert_proved(td.optimal_design(*cube(5), criterion, prove=True))
    model = td.GLM("linear", [-0.5, -0.6, -0.3, 0.2, 0.5])
    assert_proved(td.optimal_design(model, td.Box([(-3, 3)] * 4), criterion, prove=True))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "width"), [(1, 1e-7), (2, 1e-4), (3, 1e-3)])
@pytest.mark.parametrize("has_own_parameter", [False, True])
def test_needles_are_found(dim, width, seed, has_own_parameter):
    place, space = (
        np.random.default_rng([dim, seed]).uniform(0.05, 0.95, dim),
        td.Box([(0, 1)] * dim),
    )
    squares = " + ".join(f"((x{i + 1} - {float(x)!r})/{width})^2" for i, x in enumerate(place))
    if has_own_parameter:
        # Equal weights on the needle and off it give det M = 1/4.
        model, best = td.Nonlinear(f"a + b*exp(-({squares}))", {"a": 1, "b": 1}, space), 1 / 4
    else:
        # The slope's vector runs from 0 to just over 3 + x1 at the needle.
        model = td.Nonlinear(f"a + b*(x1 + 3*exp(-({squares})))", {"a": 1, "b": 1}, space)
        best = (3 + place[0]) ** 2 / 4
    result = td.optimal_design(model, space)
    assert_proved(result)
    assert result.value == pytest.approx(np.log(best), abs=3e-6)


def test_a_narrow_line_is_found_for_an_integral_too():
    space = td.Box({"x": (50, 2000)})
    model = td.Nonlinear(
        "b + A*(x/1000 + 1e3*exp(-((x - 609.28)/0.01)^2))", {"b": 1, "A": 5}, space
    )
    assert np.abs(td.optimal_design(model, space, "I").design.points.numpy() - 609.28).min() < 1e-3


def test_the_highest_of_many_jumps_is_found():
    """Each tooth of the saw ends a little higher than the last, and the last ends at 97.3."""
    result = td.optimal_design("I(mod(x, 0.7)*(1 + x/1e4))", LINE.where("x <= 97.5"))
    assert_proved(result)
    assert result.value == pytest.approx(np.log((0.7 * (1 + 97.3 / 1e4)) ** 2 / 4), abs=3e-6)


def test_a_number_plus_a_condition_is_a_sum_in_a_proof():
    space = td.Box({"x": (0, 10)})
    model = td.Nonlinear(lambda x, a: a * x * (1 + ((x - 6.1234).abs() < 1e-5)), {"a": 1}, space)
    ends = td.evaluate(td.Design([[10.0]]), model, space)
    assert ends.proved_bound == pytest.approx((10 / (2 * 6.1234)) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    ("space", "width"),
    [(td.Box({"x": (0, 10)}), 3e-3), (td.Levels({"x": np.linspace(0, 10, 1001)}), 1e-4)],
)
def test_trees_that_are_wrong_where_a_proof_looks_prove_nothing(space, width, monkeypatch):
    """The tree of exp has a dent at the best point, which is too narrow for a sample to show."""
    model = td.Nonlinear(lambda x, a: a * x * (-x / 3.21).exp(), {"a": 1}, space)
    dent = Expression(f"exp(u)*(1 - 0.001*exp(-((u + 1)/{width})^2))", "u").tree
    monkeypatch.setitem(ELEMENTWISE, "exp", lambda u: substituted([dent], {"u": u})[0])
    result = td.evaluate(td.Design([[1.0]]), model, space)
    assert result.proved_bound == 0 and "other values" in result.proof_note


def test_a_probability_that_rounds_to_one_does_not_stop_a_proof():
    space = td.Box({"x": (-5, 5)})
    model = td.Nonlinear("expit(b*(x - m))", {"b": 2, "m": 0}, space, family="binomial")
    draws = {"b": np.linspace(7, 8, 5), "m": np.linspace(-0.1, 0.1, 5)}
    assert_proved(td.optimal_design(model, space, criterion=td.Bayesian("D", draws)))


def branching(x):
    return torch.stack([torch.cat([row**0, row if row[0] > 50 else -row]) for row in x])


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (
            lambda: (td.ODE({"y": "-k*y"}, {"y": 1}, {"k": 0.1}, LINE, time="x"), LINE),
            "differential",
        ),
        (
            lambda: (lambda x: torch.special.i0e(x) ** torch.arange(2), LINE),
            "operation special_i0e",
        ),
        (lambda: (branching, LINE), "branches"),
        (lambda: ("linear", Diamond()), "own projection"),
        (lambda: (EMAX, DOSE, Harmonic()), "concavity"),
        (lambda: (EMAX, DOSE, td.Maximin("D", {"ed50": (20, 30)})), "worst case"),
        (lambda: cube(4), "prove=True"),
    ],
)
def test_what_cannot_be_proved_gets_zero_and_the_reason(problem, words):
    result = td.optimal_design(*problem(), tolerance=1e-3)
    assert result.proved_bound == 0 and result.bound_method == "searched"
    assert words in result.proof_note and result.proof_note in str(result)
    assert "proved" not in str(result)


def test_a_proof_can_be_skipped_and_changes_no_design():
    proved, plain = (td.optimal_design(EMAX, DOSE, runs=7, prove=prove) for prove in (None, False))
    assert plain.proved_bound == 0 < proved.proved_bound and "pro" not in str(plain)
    assert torch.equal(proved.design.points, plain.design.points)
    with pytest.raises(td.InputError, match="prove"):
        td.optimal_design(EMAX, DOSE, prove="no")


@pytest.mark.parametrize("limit", ["memory", "time", "Ctrl-C"])
def test_an_unfinished_proof_says_how_far_it_came(limit, monkeypatch):
    model, steps = td.GLM("interaction", [0.5, 1, -1, 2, 1, 1, -1]), itertools.count()
    step, now = branch_and_bound.BranchAndBound.step, [time.time()]

    def counted(search):
        if next(steps) == 3 and limit != "memory":
            now[0] += 100
            if limit == "Ctrl-C":
                raise KeyboardInterrupt
        return step(search)

    monkeypatch.setattr(branch_and_bound.BranchAndBound, "step", counted)
    monkeypatch.setattr(branch_and_bound, "_MEMORY", 10_000 if limit == "memory" else 2**25)
    monkeypatch.setattr(time, "time", lambda: now[0])
    with pytest.warns(td.DesignWarning) if limit == "Ctrl-C" else np.errstate():
        result = td.optimal_design(
            model, td.Box([(-1, 1)] * 3), prove=True, time_limit=50 if limit == "time" else None
        )
    assert 0 < result.proved_bound < 0.9999 < result.efficiency_bound
    assert "reached only" in str(result) and "proved" not in str(result)


def test_a_narrow_line_is_found_on_a_background_that_has_a_nonlinear_parameter():
    guess = {"a": 5, "c": 1234.567, "w": 0.02, "b": 0.1, "k": 500}
    model = td.Nonlinear("a*exp(-((x - c)/w)^2) + b*exp(-x/k)", guess)
    x = td.optimal_design(model, td.Box({"x": (400, 4000)})).design.points[:, 0]
    # A decay is measured at its start and one lifetime later.
    assert x[:2].tolist() == pytest.approx([400, 900], rel=1e-3)
    assert ((x[2:] - 1234.567).abs() < 0.02).tolist() == [True] * 3


def test_an_isolated_jump_is_no_pole():
    result = td.optimal_design("x + I(x^2 + 5*(x == 0.3))", td.Box({"x": (0, 1)}))
    assert result.design.points[:, 0].tolist() == pytest.approx([0, 0.3, 1], abs=1e-6)
    assert result.value == pytest.approx(np.log((5.09 - 0.3) ** 2 / 27), abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_halves_cover_their_box_at_every_scale(sign):
    ends = 10.0 ** np.array(list(itertools.combinations([-320, -100, -13, -12, -11, -9, 0], 2)))
    low, high = np.sort(sign * ends).T[:, :, None]
    cover = Cover(td.Box([(-1, 1)]))
    halves = cover.halved(Boxes.between(low.copy(), high.copy()), np.zeros(len(low), int))
    (first, second), (middle, last) = np.split(halves.low, 2), np.split(halves.high, 2)
    assert (first == low).all() and (middle == second).all() and (last == high).all()
    assert ((low < middle) & (middle < high)).all()


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize(
    "ends", [(0, 0.1), (-0.1, 0), (-0.1, 0.2), (-1e-13, 0.1), (0, 1e-12), (0.9, 1), (-1, -0.9)]
)
def test_a_peeled_box_loses_no_number_and_gains_none(ends, is_bounded):
    box = Boxes.between(*np.array(ends, float)[:, None, None])
    edge, beside, _ = Cover(td.Box([(-1, 1)])).peeled(box, np.zeros(1, int), np.array([is_bounded]))
    parts = Boxes.joined([edge, beside])
    low, high = np.sort(parts.low[:, 0]), np.sort(parts.high[:, 0])
    assert (low[0], high[-1]) == ends and len(low) > 1
    assert (low[1:] <= np.nextafter(high[:-1], np.inf)).all()
    assert edge.is_edge == (edge.low == edge.high)


@pytest.mark.parametrize(
    ("text", "least"),
    [("a*(1 - exp(-b*x))^h", 1 - 2e-6), ("a + b*(1 - x/10)^h", 0.999)],
)
@pytest.mark.parametrize("h", [0.7, 2])
def test_a_power_whose_base_cancels_at_an_end_is_proved(text, least, h):
    model = td.Nonlinear(text, {"a": 30, "b": 0.5, "h": h})
    assert td.optimal_design(model, td.Box({"x": (0, 10)})).proved_bound > least


@pytest.mark.parametrize("shape", ["sqrt(max(x - c, 0))", "max(x - c, 0)^0.8", "abs(x - c)^0.7"])
def test_a_slope_that_is_infinite_at_a_threshold_is_a_pole(shape):
    model = td.Nonlinear(f"b + a*{shape}", {"a": 1, "b": 1, "c": 3.21})
    with pytest.raises(td.ModelError, match=r"infinite at or beside x = 3\.21"):
        td.optimal_design(model, td.Box({"x": (0, 10)}))
