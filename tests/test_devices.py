"""Under a default device of `meta`, a tensor made without a device breaks the first operation."""

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchdesign as td
from tests.support import DOSE, EMAX, Harmonic, cube

PRIOR, TIME = {"ed50": Uniform(5.0, 50.0)}, td.Box({"t": (0, 2)})
PAIRS = td.Schedule(TIME, 2, gap=0.1)
SOLVES = {
    "E": lambda: td.optimal_design(*cube(6), "E"),
    "exact": lambda: td.optimal_design(*cube(2), "SP", runs=19, existing=[[0, 0]]),
    "rules": lambda: td.optimal_design(EMAX, DOSE, runs=5, min_distance=3),
    "steps": lambda: td.optimal_design(EMAX, DOSE, runs=5, snap=5, replicates=False),
    "mixture": lambda: td.optimal_design("scheffe", td.Simplex(3).where("x1 <= 2*x2"), "I"),
    "mixed": lambda: td.optimal_design(
        td.GLM("linear", [0, 1, 1]), td.Ball(1) * td.Levels({"g": ["a", "b"]}), "G"
    ),
    "table": lambda: td.optimal_design("x1", td.Candidates(np.arange(9.0)), td.PhiOptimality(2)),
    "own": lambda: td.optimal_design(EMAX, DOSE, td.Compound([Harmonic(), td.COptimality("ed50")])),
    "ODE": lambda: td.optimal_design(td.ODE({"y": "-k*y"}, {"y": 1}, {"k": 1}, TIME), TIME),
    "Bayesian": lambda: td.optimal_design(EMAX, DOSE, td.Bayesian("D", PRIOR)),
    "maximin": lambda: td.optimal_design(EMAX, DOSE, td.Maximin("D", {"ed50": (5, 50)}, True)),
    "flow": lambda: td.particle_flow(*cube(2), "D", particles=20, steps=30),
    "ascent": lambda: td.particle_flow(*cube(2), "E", steps=20, relocate=False),
    "layers": lambda: td.particle_flow(
        *cube(2), "E", steps=20, relocate=False, solver="cvxpylayers"
    ),
    "swarm": lambda: td.particle_swarm(*cube(2), "E", swarm=5, steps=5),
    "blocks": lambda: td.optimal_design(
        "quadratic", cube(2)[1], blocks=td.Blocks(4, hold="x1"), covariates={"u": range(12)}
    ),
    "fixed": lambda: td.optimal_design(
        "linear", td.Ball(2), "I", runs=4, blocks=td.Blocks(2, ratio=float("inf")), snap=0.1
    ),
    "subjects": lambda: td.optimal_design(
        td.Population(td.Nonlinear("exp(-k*t)", {"k": 1}), PAIRS, {"k": 0.1}, additive=0.1),
        PAIRS,
        runs=4,
        max_points=1,
    ),
    "limits": lambda: td.optimal_design(
        EMAX, DOSE, runs=td.Budget("9 + dose", 400), subject_to=td.Average("dose", at_most=20)
    ),
    "floor": lambda: td.optimal_design(
        "scheffe", td.Simplex(3).at_most(2), "I", subject_to=td.Efficiency("D", 0.99)
    ),
    "evaluate": lambda: td.evaluate([0, 20, 150], EMAX, DOSE),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SOLVES)
def test_no_tensor_is_made_on_the_default_device(name):
    expected = SOLVES[name]().value
    with torch.device("meta"):
        assert SOLVES[name]().value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: td.ResponseSurface(1, orthonormal=True),
        lambda: td.GLM(td.Formula("t + log(1 + t)", TIME), [0, 1, 1]),
        lambda: td.Nonlinear(["a*t", "a"], {"a": 1}, TIME, covariance=np.eye(2)),
    ],
)
def test_every_tensor_of_a_model_moves_with_it(make):
    model = make().to("meta")
    assert model.device.type == "meta"
    assert not [
        v for part in model.modules() for v in vars(part).values() if isinstance(v, torch.Tensor)
    ]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("solver", ["torch", "cvxpylayers"])
def test_cuda(solver):
    model, space = cube(2)
    for loop, options in ((td.optimal_design, {}), (td.particle_flow, {"solver": solver})):
        result = loop(model.cuda(), space, "E", **options)
        assert result.design.points.is_cuda and result.value == pytest.approx(0.2, abs=5e-4)
