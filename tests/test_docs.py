import re
import runpy

import pytest

from experiments.docs import PAGES, ROOT, run_page

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?")


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_runs_and_prints_what_the_page_shows(page, tmp_path):
    shown, actual = page.read_text(), run_page(page, tmp_path)
    assert NUMBER.sub("", actual).split() == NUMBER.sub("", shown).split()
    numbers = [[float(number) for number in NUMBER.findall(text)] for text in (actual, shown)]
    # Only a printed zero has an absolute tolerance, and that is rounding.
    assert numbers[0] == pytest.approx(numbers[1], rel=2e-3, abs=1e-12)
    for target in re.findall(r"\]\((?!http)([^)#]+)", shown):
        assert (page.parent / target).exists()


@pytest.mark.long
@pytest.mark.parametrize(
    "script", sorted((ROOT / "experiments" / "loops").glob("*.py")), ids=lambda s: s.name
)
def test_the_example_loops_end_near_their_optimum(script, capsys):
    runpy.run_path(str(script))
    assert re.search(r"at least 0\.9|eigenvalue 0\.10000", capsys.readouterr().out)
