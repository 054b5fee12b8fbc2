"""Regions in which experiments can be run."""

from . import either_or, product, sparse  # noqa: F401 (they give `Space` its ways to combine)
from .ball import Ball
from .base import Space
from .box import Box
from .candidates import Candidates
from .levels import Levels
from .schedule import Schedule
from .simplex import Simplex

__all__ = ["Ball", "Box", "Candidates", "Levels", "Schedule", "Simplex", "Space"]
