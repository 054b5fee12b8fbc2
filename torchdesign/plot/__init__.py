"""Figures. Each function takes `ax=None`, returns its axes, and never calls `show`."""

from .by_block import blocks
from .by_subject import population
from .certificate import sensitivity
from .layout import design
from .progress import convergence, efficiency_by_runs
from .quality import correlations, fraction_of_design_space, robustness

__all__ = [
    "blocks",
    "convergence",
    "correlations",
    "design",
    "efficiency_by_runs",
    "fraction_of_design_space",
    "population",
    "robustness",
    "sensitivity",
]
