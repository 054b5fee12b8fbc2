"""Torch optimizers that move particles as the paper does."""

from .annealing import Annealing
from .cwsa import CWSA
from .wfr import WFR
from .wgf import WGF

__all__ = ["CWSA", "WFR", "WGF", "Annealing"]
