"""What makes one design better than another."""

from .base import Criterion
from .bayesian import Bayesian
from .compound import Compound
from .determinant import DOptimality, DsOptimality
from .maximin import Maximin
from .prediction import GOptimality, IOptimality
from .spectral import EOptimality, PhiOptimality
from .variance import AOptimality, COptimality, LOptimality, MinimaxVariance

__all__ = [
    "AOptimality",
    "Bayesian",
    "COptimality",
    "Compound",
    "Criterion",
    "DOptimality",
    "DsOptimality",
    "EOptimality",
    "GOptimality",
    "IOptimality",
    "LOptimality",
    "Maximin",
    "MinimaxVariance",
    "PhiOptimality",
]
