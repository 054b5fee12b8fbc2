"""Every pair of features gives the best of all sheets, or is refused for a listed reason."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest

import torchdesign as td
from tests.engine import enumeration
from tests.engine.enumeration import FEATURES, FLOOR, allowed_sheets, is_allowed, level, request
from torchdesign.api.refusals import REFUSALS

MEANINGLESS = [
    {"groups", "replicates"},
    {"groups", "min_distance"},
    {"max_points", "replicates"},
    {"max_points", "min_distance"},
    {"budget", "floor"},
]
NAMES = list(FEATURES)
# The quick suite meets each feature once.
QUICK = [{one, two} for one, two in zip(NAMES[:11], NAMES[:9:-1], strict=True)]
PAIRS = [
    pytest.param(
        {one, two}, id=f"{one}, {two}", marks=[pytest.mark.long] * ({one, two} not in QUICK)
    )
    for one, two in itertools.combinations(NAMES, 2)
    if (FEATURES[one] or one) != (FEATURES[two] or two) and {one, two} not in MEANINGLESS
]


@pytest.mark.parametrize("names", PAIRS)
def test_a_pair_of_features_gives_the_best_of_all_sheets(names):
    every = list(allowed_sheets(names))
    if not any(np.isfinite(level(sheets, names)).any() for sheets in every):
        with pytest.raises(td.InputError):
            td.optimal_design(**request(names))
        return
    result = td.optimal_design(**request(names))
    sheet = result.design.to_frame()[["x", "w"]].to_numpy(float)[None]
    assert np.isin(sheet[..., 0], enumeration.X).all() and is_allowed(sheet, names).all()
    if "floor" in names:
        efficiency = result.limits.used.iloc[-1]
        least = level(sheet, names, "A")[0] + math.log(FLOOR / efficiency)
        assert efficiency >= FLOOR
        every = [sheets[level(sheets, names, "A") >= least] for sheets in every]
    own, runs = level(sheet, names)[0], result.combined.runs
    assert own == pytest.approx(max(level(sheets, names).max() for sheets in every), abs=1e-6)
    if {"prior", "worst case"} - names:
        size = 2 if "fixed blocks" in names else 3
        value = runs * math.exp(-own) if "G" in names else size * (own - math.log(runs))
        assert result.value == pytest.approx(value, rel=1e-3 if "snap" in names else 1e-6)
    assert 0 < result.efficiency_bound <= 1


@pytest.mark.parametrize("names", MEANINGLESS, ids=lambda names: ", ".join(sorted(names)))
def test_a_pair_without_meaning_is_refused_from_the_table(names):
    with pytest.raises(td.InputError) as caught:
        td.optimal_design(**request(names))
    assert str(caught.value) in [refusal.reason for refusal in REFUSALS]


def test_the_manual_shows_every_refusal():
    manual = (Path(__file__).parents[2] / "docs/reference.md").read_text().replace("`", "")
    assert all(f"| {refusal.options} |" in manual for refusal in REFUSALS)
