"""The benchmark's figures."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .timing import Curves, Line

_STYLES = {
    "grid": {"color": "#e08214", "linestyle": "--"},
    "working set": {"color": "#4d9221", "linestyle": ":"},
    "torchdesign": {"color": "#08306b", "marker": "o"},
}
_FLOOR = 2e-7


def draw_efficiency(curves: dict[str, Curves], path: Path) -> None:
    """Draw, for each side, the least loss of efficiency that any set-up had reached in time."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots(2, math.ceil(len(curves) / 2), sharey=True, squeeze=False)
    for ax, (name, sides) in zip(axes.flat, curves.items(), strict=False):
        for side, pairs in sides.items():
            if side == "torchdesign":
                ax.plot(*zip(*pairs, strict=True), label=side, **_STYLES[side])
                continue
            seconds, losses = np.array(sorted(pairs)).T
            losses = np.minimum.accumulate(losses).clip(_FLOOR, 1)
            kept = slice(int(losses.argmin()) + 1)
            ax.step(
                seconds[kept], losses[kept], where="post", label=f"cvxpy, {side}", **_STYLES[side]
            )
        ax.set(title=name, xscale="log", yscale="log", ylim=(_FLOOR, 1.5), xlim=(3e-3, 60))
    figure.supxlabel("seconds")
    figure.supylabel("1 - efficiency")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=110)


def draw_ratios(lines: list[Line], path: Path) -> None:
    """Draw the peer's time over ours, for every row in which both arrived."""
    lines = [line for line in lines if 0 < line.ratio < math.inf][::-1]
    figure = Figure(figsize=(8, 0.2 * len(lines) + 0.8), layout="constrained")
    ax, ratios = figure.subplots(), np.array([line.ratio for line in lines])
    colours = np.where(ratios < 1, "#fdb863", "#9ecae1")
    ax.barh(
        [line.problem for line in lines], ratios - 1, left=1, color=colours, edgecolor="#333333"
    )
    ax.axvline(1, color="black", linewidth=1)
    ax.set(
        xscale="log",
        xlim=(ratios.min() / 1.5, ratios.max() * 1.5),
        ylim=(-1, len(lines)),
        xlabel="the peer's time divided by ours (above 1: we are faster)",
    )
    ax.tick_params("y", labelsize=8)
    figure.savefig(path, dpi=110)
