"""The kernel, the general search and numpy agree on what each move gains."""

import dataclasses

import numpy as np
import pytest
import torch

import torchdesign as td
from tests.kernel.oracle import KINDS, level, name_of, request
from torchdesign.api.reading import read_request
from torchdesign.api.refusals import Options
from torchdesign.criteria.names import as_criterion
from torchdesign.runtime.tensors import own_grad_mode
from torchdesign.solvers.answer import posed
from torchdesign.solvers.problem.request import Effort
from torchdesign.solvers.sheets.compiled import pieces
from torchdesign.solvers.sheets.compiled.arrays import LEVEL, UPDATES, WEAR
from torchdesign.solvers.sheets.compiled.chains import Runner
from torchdesign.solvers.sheets.compiled.encoding import encoded
from torchdesign.solvers.sheets.compiled.loading import kernel_for
from torchdesign.solvers.sheets.compiled.scope import suits_kernel
from torchdesign.solvers.sheets.improver import Improver
from torchdesign.solvers.sheets.tuning import RIDGE
from torchdesign.solvers.solving import guide_for


@dataclasses.dataclass
class Chain:
    """One chain of the kernel, at a sheet that is far from singular."""

    letter: str
    names: set

    def __post_init__(self):
        options, effort = request(self.letter, self.names), Effort(1e-2)
        model, space, criterion = (options.pop(name) for name in ("model", "space", "criterion"))
        limits = tuple(options.pop("subject_to", ()))
        asked = read_request(
            model, space, Options(as_criterion(criterion), limits=limits, **options)
        )
        task, generator = posed(asked, effort), np.random.default_rng(0)
        assert suits_kernel(task)
        self.improver = own = Improver(task, guide_for(task, effort), generator)
        sheet = own.places.random(1, own.settings)
        self.problem = encoded(task, own.judge, own.settings, sheet, lambda: own.sites.fixed)
        assert (self.problem.listed is not None) == ("listed" in self.names)
        self.runner = Runner(self.problem, generator)
        self.kernel = kernel_for(self.runner.arguments(0, 0, 0))
        self.visit(4 * self.runner.sweep, 0.002)
        self.runner.chain.figures[WEAR] = np.inf
        self.visit(0, 0)

    def visit(self, visits, temperature):
        self.runner._advance(self.kernel, visits, temperature, 1.0)

    def levels(self, options):
        """Return the log information of some sheets by the general search, and by numpy."""
        judge, sheets = self.improver.judge, self.problem.sheets(options)
        general = judge.score.values(judge.information.matrices(sheets))[:, 0]
        new = sheets.points[:, judge.structure.old :].numpy()
        if "budget" in self.names:
            new = [points[points[:, -1] == 1, :-1] for points in new]
        return general.numpy(), np.array([level(p, self.letter, self.names) for p in new])


@pytest.fixture(autouse=True)
def same_ridge(monkeypatch):
    monkeypatch.setattr(pieces, "_RIDGE", RIDGE)
    with own_grad_mode():
        yield


@pytest.mark.parametrize(("letter", "names"), KINDS, ids=name_of)
def test_the_level_follows_hundreds_of_moves_of_every_kind(letter, names):
    chain = Chain(letter, names)
    state, visited, levels = chain.runner.chain, [], []
    before = state.counts[UPDATES]
    for _ in range(12):
        visited.append(state.options.copy())
        levels.append(state.figures[LEVEL])
        # The kernel alone, without the fresh start that its driver would give it.
        chain.kernel(*chain.runner.arguments(chain.runner.sweep, 0.004, 1.0))
    assert state.counts[UPDATES] - before > 200
    for others in chain.levels(np.array(visited)):
        assert np.diff(levels) == pytest.approx(np.diff(others), abs=2e-5)


@pytest.mark.parametrize(
    ("letter", "names"),
    [kind for kind in KINDS if not kind[1] & {"limit", "quota", "budget"}],
    ids=name_of,
)
def test_each_option_gains_what_was_predicted(letter, names):
    chain = Chain(letter, names)
    state, menu, checked = chain.runner.chain, chain.problem.menu, 0
    # At a local optimum a visit changes nothing, and leaves the gains of the last axis behind.
    chain.runner.quench(chain.kernel, lambda: False)
    axis, first, end = menu.free[-1], *menu.starts[-2:]
    for _ in range(chain.runner.sweep):
        place, updates = state.counts[0] % chain.runner.sweep, state.counts[UPDATES]
        chain.visit(1, 0)
        if place >= len(state.options) or state.counts[UPDATES] > updates or place % 4:
            continue
        others = np.setdiff1d(np.arange(first, end), state.options[place, axis])[:: 1 + end // 30]
        trials = np.repeat(state.options[None], 1 + len(others), 0)
        trials[1:, place, axis] = others
        for levels in chain.levels(trials):
            is_sound = levels[1:] > levels[0] - 0.1
            gains = chain.runner.workspace.gains[others - first]
            assert gains[is_sound] == pytest.approx((levels[1:] - levels[0])[is_sound], abs=1e-5)
            checked += is_sound.sum()
    assert checked >= 20


def test_several_responses_are_scored_exactly_before_a_move_is_made():
    space = td.Levels({f"x{i}": [-1, 0, 1] for i in range(1, 6)})
    surface = td.ResponseSurface(5)

    def model(x):
        return torch.stack([surface(x), surface(x.flip(1)) * (1 + x[:, :1] / 2)], 1)

    task = posed(read_request(model, space, Options(as_criterion("A"), runs=30)), Effort(1e-2))
    own = Improver(task, None, generator := np.random.default_rng(0))
    sheet = own.places.random(1, own.settings)
    problem = encoded(task, own.judge, own.settings, sheet, space.listed_points)
    runner, levels, expected = Runner(problem, generator), [], []
    kernel = kernel_for(runner.arguments(0, 0, 0))
    for _ in range(6):
        runner._advance(kernel, runner.sweep, 0.005, 1.0)
        rows = model(problem.sheets(runner.chain.options[None]).points[0]).flatten(0, 1).numpy()
        levels.append(runner.chain.figures[LEVEL])
        expected.append(-np.log(np.trace(np.linalg.inv(rows.T @ rows))))
    assert np.ptp(levels) > 1e-3
    assert np.diff(levels) == pytest.approx(np.diff(expected), abs=1e-5)
