"""What torch's types do to an operation. Trees know only real numbers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import call
from ..operations import Node
from ..trees import is_condition
from .elementwise import COMPARISONS, truncated
from .reductions import each

# Arithmetic in any other type wraps round, or loses its digits, at numbers that models do reach.
_WIDE = (torch.bool, torch.int32, torch.int64, torch.float32, torch.float64)
# Operations that only ask whether each of their arguments is zero.
_LOGICAL = ("logical_and", "logical_or", "logical_xor", "logical_not", "any", "all")
# What arithmetic means if its result is a truth value.
_ON_TRUTHS = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}


def working_type(name: str, named: dict[str, Any], result: Tensor) -> torch.dtype:
    """Return the type to which an operation converts its operands."""
    if name in COMPARISONS:
        return torch.result_type(named["self"], named["other"])
    if name in _LOGICAL:
        return torch.bool
    if name in ("searchsorted", "bucketize"):
        return torch.float64
    return result.dtype


def name_in(dtype: torch.dtype, name: str) -> str:
    """Return the name of the rule for an operation that works in `dtype`."""
    return _ON_TRUTHS.get(name, name) if dtype == torch.bool else name


def flaw_in(dtype: torch.dtype, name: str, named: dict[str, Any]) -> str:
    """Say why an operation in `dtype` is not the same one on real numbers, if it is not."""
    if dtype.is_complex:
        return "uses complex numbers"
    if dtype not in _WIDE:
        return f"computes in {dtype}"
    if name == "pow" and not dtype.is_floating_point and isinstance(named["exponent"], Tensor):
        return "raises whole numbers to powers that may be negative"
    return ""


def cast(trees: np.ndarray, source: torch.dtype, target: torch.dtype) -> np.ndarray:
    """Return `trees` of the type `source` as they are in `target`."""
    if source == target:
        return trees
    if target == torch.bool:
        return truths(trees)
    if source.is_floating_point and not target.is_floating_point:
        return each(truncated, trees)
    return each(_in_single_precision, trees) if target == torch.float32 else trees


def truths(trees: np.ndarray) -> np.ndarray:
    """Return 1 for each tree that is not zero, and else 0."""
    return each(lambda tree: tree if is_condition(tree) else call("NotEq", tree, 0.0), trees)


def _in_single_precision(tree: Node) -> Node:
    """Constants are rounded as torch rounds them. Other trees stand for real numbers."""
    return float(np.float32(tree)) if isinstance(tree, float) else tree
