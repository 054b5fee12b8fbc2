"""The gain that the exchange predicts for each move is the change of a recomputed M."""

import numpy as np
import pytest
import torch

from tests.engine.enumeration import level, request
from torchdesign.api.reading import read_request
from torchdesign.api.refusals import Options
from torchdesign.criteria.names import as_criterion
from torchdesign.solvers.answer import posed
from torchdesign.solvers.problem.request import Effort
from torchdesign.solvers.sheets.improver import Improver
from torchdesign.solvers.solving import guide_for


def improver_of(model, space, criterion, subject_to, **options):
    effort = Effort(1e-6)
    task = posed(read_request(model, space, Options(as_criterion(criterion), **options)), effort)
    return Improver(task, guide_for(task, effort), np.random.default_rng(0))


@pytest.mark.parametrize("letter", ["D", "A"])
@pytest.mark.parametrize(
    "names",
    [
        set(),
        {"existing", "precision"},
        {"blocks"},
        {"blocks", "existing"},
        {"fixed blocks"},
        {"split plot"},
        {"ratios"},
        {"blocks", "GLM"},
        {"fixed blocks", "varying noise"},
        {"covariates"},
        {"prior"},
    ],
    ids=lambda names: ", ".join(sorted(names)),
)
def test_each_move_gains_what_was_predicted(names, letter):
    options = request(names) | {"runs": 4 if "covariates" in names else 8}
    if "prior" not in names:
        options["criterion"] = letter
    improver = improver_of(**options)
    sheets = improver.places.random(12, improver.settings)
    old, own = improver.places.structure.old, None if "prior" in names else letter
    before = level(sheets.points[:, old:].numpy(), names, own)
    is_regular = torch.from_numpy(before > before.max() - 3)
    sheets, before = sheets.take(is_regular), before[is_regular]
    exchange = improver.exchange(sheets, improver.settings)
    chains = exchange._chains(sheets)
    standing = exchange.appraiser.standing(chains)
    window, checked = exchange.appraiser.window(chains, standing, exchange._new), 0
    for kind in exchange._moves:
        trials = kind.propose(chains, window)
        # With varying weights, a swap's gain is an estimate, which the exchange then checks.
        if kind.has_pairs and not exchange.appraiser.is_exact:
            continue
        gains = standing.gains(trials.forms)[0]
        chain, row, option = (~trials.is_void.expand_as(gains)).nonzero().unbind(1)
        if len(chain) == 0:
            continue
        every = torch.cartesian_prod(*map(torch.arange, gains.shape[1:])).expand(len(gains), -1, -1)
        changes = kind.changes(chains, window, every[..., 0], every[..., 1])
        move, points = row * gains.shape[2] + option, sheets.points[chain]
        moved = torch.arange(len(chain))[:, None], changes.places[chain, move]
        points[moved] = changes.points[chain, move]
        rises = level(points[:, old:].numpy(), names, own) - before[chain]
        is_sound = rises > -2
        assert gains[chain, row, option][is_sound] == pytest.approx(rises[is_sound], abs=2e-3)
        checked += is_sound.sum()
    assert checked > 100
