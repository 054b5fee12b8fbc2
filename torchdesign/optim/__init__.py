"""Torch optimizers that move particles as the paper does."""

from .cwsa import CWSA
from .wgf import WGF

__all__ = ["CWSA", "WGF"]
