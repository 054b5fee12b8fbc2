import numpy as np
import pytest

import torchdesign as td
from experiments import paper
from experiments.problems import ROWS
from tests.support import cube, matrix_of

# What 100 equal weights must reach, to three decimals.
TARGETS = {**{key: row.flow for key, row in ROWS.items()}, "d-cube5": -14.45}


@pytest.mark.long
@pytest.mark.parametrize(
    ("key", "solver"), [*((key, "torch") for key in ROWS), ("e-disc", "cvxpylayers")]
)
def test_the_flow_reaches_the_papers_table(key, solver):
    row = ROWS[key]
    result = td.particle_flow(*row.problem, solver=solver)
    sign = -1 if row.problem[2] == "SP" else 1
    assert sign * round(result.value, 3) >= sign * TARGETS[key]
    truth = (
        np.exp((result.value - row.optimum) / 21)
        if row.problem[2] == "D"
        else (result.value / row.optimum) ** sign
    )
    assert result.efficiency_bound == pytest.approx(truth, abs=2e-6)
    assert result.design.points.shape == (100, row.problem[1].dim)


def test_the_flow_alone_is_trapped_and_says_how_badly():
    result = td.particle_flow(*cube(5), "D", relocate=False)
    assert result.status is td.Status.STATIONARY and result.efficiency_bound < 0.99


def test_running_out_of_steps_is_not_success():
    result = td.particle_flow(*cube(2), "E", steps=3, relocate=False)
    assert result.status is td.Status.STEP_LIMIT and len(result.history) == 4
    assert "steps ran out" in str(result)


@pytest.mark.parametrize("loop", [td.particle_flow, td.particle_swarm])
def test_too_few_particles(loop):
    with pytest.raises(td.NotEstimableError, match="5 particles are too few"):
        loop(*cube(2), "D", particles=5)


def test_the_swarm_follows_the_papers_appendix():
    """The appendix, member by member, with the same random numbers."""
    model, rng, shape, steps = td.ResponseSurface(2), np.random.default_rng(4), (6, 10, 2), 12

    def value(member):
        inside = member / np.linalg.norm(member, axis=1, keepdims=True).clip(min=1)
        return np.linalg.eigvalsh(matrix_of(model, td.Design(inside)))[0]

    position, velocity = 2 * rng.random(shape) - 1, 0.2 * (2 * rng.random(shape) - 1)
    own, history = position.copy(), []
    for step in range(steps):
        best = max(own, key=value).copy()
        inertia = 0.9 - 0.5 * step / (steps - 1)
        velocity = (
            inertia * velocity
            + 2 * rng.random(shape) * (own - position)
            + 2 * rng.random(shape) * (best - position)
        )
        velocity = velocity.clip(-0.2, 0.2)
        position = (position + velocity).clip(-1, 1)
        own = np.array([max(pair, key=value) for pair in zip(own, position, strict=True)])
        history.append(max(map(value, own)))
    result = td.particle_swarm(model, td.Ball(2), "E", particles=10, swarm=6, steps=steps, seed=4)
    assert result.history.value[1 : steps + 1] == pytest.approx(history, rel=1e-9)
    assert result.efficiency_bound == pytest.approx(history[-1] / 0.1, rel=2e-6)


def test_the_study_resumes_from_its_store(tmp_path, monkeypatch):
    first = paper.run("e-square", "swarm", 0, 5, tmp_path)
    monkeypatch.delattr(td, "particle_swarm")
    assert paper.run("e-square", "swarm", 0, 5, tmp_path) == first


@pytest.mark.long
def test_annealing_passes_the_papers_value_on_the_cube():
    row = ROWS["d-cube5"]
    result = td.particle_flow(*row.problem, anneal=True, relocate=False, steps=1500)
    assert row.flow < result.value < row.optimum
    assert result.design.runs == 100


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("d-cube5", {"anneal": True, "relocate": False, "particles": 300}),
        ("e-square", {"relocate": False}),
        # An optimum can need as many points as M has distinct entries, which is 126.
        ("d-cube5", {"relocate": True, "particles": 126}),
    ],
)
def test_a_weighted_flow_reaches_the_optimum(key, options):
    row = ROWS[key]
    result = td.particle_flow(*row.problem, weights=True, **options)
    assert abs(paper.loss(row, result.value)) < 1e-5
    assert result.design.runs is None
    assert 1 - 1e-5 < result.efficiency_bound <= 1 - paper.loss(row, result.value) + 1e-8
