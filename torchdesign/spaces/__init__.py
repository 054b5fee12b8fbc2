"""Regions in which experiments can be run."""

from . import either_or, product, sparse
from .ball import Ball
from .base import Space
from .box import Box
from .candidates import Candidates
from .levels import Levels
from .schedule import Schedule
from .simplex import Simplex

__all__ = ["Ball", "Box", "Candidates", "Levels", "Schedule", "Simplex", "Space"]
