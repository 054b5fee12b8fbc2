"""Run sheets: the time until we hold one as good as the best of pyoptex, AlgDesign or the swarm."""

import functools
from collections.abc import Callable, Iterator

import torchdesign as td

from ..problems import ROWS, cube
from ..sheet_problems import levels
from . import algdesign_peer, pyoptex_peer, scoring
from .timing import Line, time_to, timed

SEEDS = 3


def _line(
    title: str,
    peer: pyoptex_peer.Best,
    sign: int,
    solve: Callable[..., td.Result],
    score: Callable[[td.Result], float],
) -> Line:
    whole, results = timed(lambda seed: solve(seed=seed), SEEDS)
    worst = min((score(result) for result in results), key=lambda value: sign * value)
    note = f"theirs {peer.value:.5g}; ours {worst:.5g} after {whole:.2g} s"
    return Line(title, time_to(results, peer.value, sign), peer.seconds, note)


def exact_lines() -> Iterator[Line]:
    for factors, runs in [(2, 6), (3, 10), (4, 15), (5, 21), (6, 40), (5, 100)]:
        yield _line(
            f"D, {factors} factors, {runs} runs",
            pyoptex_peer.coordinate_exchange(factors, runs),
            1,
            functools.partial(td.optimal_design, *cube(factors), runs=runs),
            lambda r: scoring.log_determinant(
                r.design.points.repeat_interleave(r.design.counts.long(), 0).numpy()
            ),
        )


def algdesign_lines() -> Iterator[Line]:
    """These rows are left out where R or its package is missing."""
    if not algdesign_peer.is_present():
        return
    for factors, runs, criterion in [
        (3, 20, "D"),
        (6, 40, "D"),
        (7, 50, "I"),
        (9, 70, "I"),
        (10, 100, "D"),
    ]:
        yield _line(
            f"AlgDesign: {criterion}, {factors} factors, {runs} runs",
            algdesign_peer.federov(factors, runs, criterion),
            1 if criterion == "D" else -1,
            functools.partial(
                td.optimal_design, "quadratic", levels(factors), criterion, runs=runs
            ),
            lambda r, c=criterion: algdesign_peer.value(r.design.to_frame().to_numpy(float), c),
        )


def split_plot_lines() -> Iterator[Line]:
    for held, free, plots, size, criterion in [
        (1, 2, 9, 3, "D"),
        (1, 4, 6, 5, "I"),
        (2, 3, 10, 4, "D"),
        (2, 4, 12, 5, "I"),
        (3, 5, 20, 5, "D"),
    ]:
        model, space = cube(held + free)
        layout = {"runs": plots * size, "blocks": td.Blocks(plots, hold=space.names[:held])}
        yield _line(
            f"{criterion}, {held} + {free} factors, {plots} plots of {size}",
            pyoptex_peer.split_plot(held, free, plots, size, criterion),
            1 if criterion == "D" else -1,
            functools.partial(td.optimal_design, model, space, criterion, **layout),
            lambda r, n=size, c=criterion: scoring.split_plot_value(r.design.points.numpy(), n, c),
        )


def swarm_lines() -> Iterator[Line]:
    """Both sides have 100 runs of equal weight."""
    for row in ROWS.values():
        swarm, sign = td.particle_swarm(*row.problem), -1 if row.problem[2] == "SP" else 1
        peer = pyoptex_peer.Best(swarm.value, time_to([swarm], swarm.value, sign))
        solve = functools.partial(td.optimal_design, *row.problem, runs=100)
        yield _line(f"Swarm: {row.title}", peer, sign, solve, lambda result: result.value)
