"""The paths that particles take to the E-optimal designs on the square and the disc."""

from pathlib import Path

import numpy as np
import torch

import torchdesign as td

from .problems import ROWS

# A short step draws a smooth path.
_LR, _STEPS = 0.01, 300


def trace(key: str) -> tuple[np.ndarray, float]:
    """Return the (steps, 100, 2) positions under CWSA, and the value reached."""
    model, space, criterion = ROWS[key].problem
    x = torch.nn.Parameter(space.sample(100, seed=0))
    optimizer = td.optim.CWSA([x], space, model, criterion, _LR, solver="torch")
    path = [x.detach().clone()]
    for _ in range(_STEPS):
        optimizer.step()
        path.append(x.detach().clone())
    return torch.stack(path).numpy(), optimizer.value


def draw(folder: Path) -> None:
    """Draw each particle from its start, a ring, to its end, a dot."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle, Rectangle

    figure = Figure(figsize=(9, 4.7), layout="constrained")
    outlines = {"e-square": Rectangle((-1, -1), 2, 2), "e-disc": Circle((0, 0), 1)}
    for (key, outline), ax in zip(outlines.items(), figure.subplots(1, 2), strict=True):
        path, value = trace(key)
        outline.set(fill=False, edgecolor="0.6")
        ax.add_patch(outline)
        ax.plot(path[..., 0], path[..., 1], color="#0072B2", linewidth=0.7, alpha=0.7)
        ax.scatter(*path[0].T, s=10, facecolor="white", edgecolor="#0072B2", zorder=3)
        ax.scatter(*path[-1].T, s=28, color="#D55E00", zorder=4)
        title = f"{ROWS[key].title}: {value:.3f}, against an optimum of {ROWS[key].optimum:.3f}"
        ax.set(title=title, aspect="equal", xlabel="x1", ylabel="x2")
        ax.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    figure.savefig(folder / "paths.png", dpi=100)
