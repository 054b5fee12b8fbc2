"""How results improve with steps, time and runs."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..report.result import Result
from ..runtime.progress import History
from ..runtime.tensors import as_tensor
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    runs: Any, *, optimum: float | None = None, by: str = "step", ax: "Axes | None" = None
) -> "Axes":
    """Draw the criterion's value `by` "step" or "time", with a line at the `optimum`.

    `runs` is a `Result`, a `History` or a list of values. A list of those is drawn as their mean,
    in a band from worst to best. A mapping draws each of its entries under its name.

    It draws on `ax`, or on a new figure, and returns the axes.

    >>> ax = td.plot.convergence({"flow": [0.1, 0.18, 0.2]}, optimum=0.2)
    """
    if by not in ("step", "time"):
        raise InputError(f"by must be 'step' or 'time', not {by!r}")
    ax, entries, meaning = canvas.axes(ax), [], "value"
    for index, (name, group) in enumerate(
        runs.items() if isinstance(runs, Mapping) else [("", runs)]
    ):
        repeated = (
            isinstance(group, list | tuple)
            and group
            and isinstance(group[0], Result | History | list | tuple)
        )
        members = list(group) if repeated else [group]
        curves = [_curve(run, by) for run in members]
        grid = np.unique(np.concatenate([x for x, _ in curves]))
        grid = (
            grid[np.unique(np.linspace(0, len(grid) - 1, 4000).astype(int))]
            if len(curves) > 1
            else grid
        )
        # A run that has ended keeps its last value.
        values = np.stack([y[(np.searchsorted(x, grid, "right") - 1).clip(0)] for x, y in curves])
        (line,) = ax.plot(grid, values.mean(0), **canvas.style(index))
        if len(curves) > 1:
            ax.fill_between(
                grid, values.min(0), values.max(0), color=line.get_color(), alpha=0.15, linewidth=0
            )
        entries.append((line, str(name)))
        meaning = members[0].criterion.meaning if isinstance(members[0], Result) else meaning
    if optimum is not None:
        entries.append((ax.axhline(optimum, color="black", linestyle=":", linewidth=1), "Optimum"))
    canvas.label(ax, "step" if by == "step" else "seconds", meaning)
    canvas.legend(ax, entries)
    return ax


def _curve(run: Any, by: str) -> tuple[np.ndarray, np.ndarray]:
    history = run.history if isinstance(run, Result) else run
    if isinstance(history, History):
        return np.array(history.step if by == "step" else history.seconds), np.array(history.value)
    if by == "time":
        raise InputError("a list of values has no times: pass a Result or a History")
    values = as_tensor(run, "a run's values").flatten().numpy()
    return np.arange(len(values)), values


def efficiency_by_runs(
    results: Iterable[Result] | Mapping[str, Iterable[Result]], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the efficiency bounds of exact designs against their numbers of runs.

    `results` come from `optimal_design` or `sweep`. It draws on `ax`, or on a new figure, and
    returns the axes.

    >>> results = [td.optimal_design("x", td.Box({"x": (-1, 1)}), runs=n) for n in (2, 3)]
    >>> ax = td.plot.efficiency_by_runs(results)
    """
    from matplotlib.ticker import MaxNLocator

    ax, entries = canvas.axes(ax), []
    for index, (name, group) in enumerate(
        results.items() if isinstance(results, Mapping) else [("", results)]
    ):
        pairs = sorted((result.design.runs or 0, result.efficiency_bound) for result in group)
        if not pairs or not pairs[0][0]:
            raise InputError("each result must come from optimal_design(..., runs=n)")
        (line,) = ax.plot(*zip(*pairs, strict=True), marker="o", **canvas.style(index))
        entries.append((line, str(name)))
    ax.axhline(1, color="black", linestyle=":", linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.label(ax, "runs", "efficiency, at least")
    canvas.legend(ax, entries)
    return ax
