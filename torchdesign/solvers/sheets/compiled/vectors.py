"""The vectors of all possible runs as arrays: as products over the axes, or as one list."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....models.base import Factored
from ....runtime.tensors import TINY, distinct, indices
from ..information import SheetInformation
from .arrays import Listed, Products
from .axes import Axis, sheet_of

# Values of a GLM's predictor between which its weight is interpolated, to about five digits.
_PREDICTORS = 2**14


def array(tensor: Tensor) -> np.ndarray:
    """Return a tensor in the one layout that the kernel is compiled for."""
    return np.array(tensor.numpy(), order="C")


def products_of(axes: Sequence[Axis], model: Factored, blocks: int) -> Products:
    """Return the products of a `model`, for vectors that go on with so many `blocks`."""
    tables = [model.parts(axis.options, axis.columns) for axis in axes]
    values, atom_starts, atoms_of = [], [0], [list[int]() for _ in range(tables[0].shape[1])]
    for table in tables:
        # Entries that depend on an axis in the same way share an atom.
        entries = (table != 1).any(0).nonzero()[:, 0]
        own, kinds = distinct(table.T[entries]) if len(entries) else (table.T[:0], entries)
        for entry, kind in zip(entries.tolist(), kinds.tolist(), strict=True):
            atoms_of[entry].append(atom_starts[-1] + kind)
        values.append(own.T.numpy())
        atom_starts.append(atom_starts[-1] + len(own))
    one, depth = atom_starts[-1], max(2, *map(len, atoms_of))
    uses = sorted((atom, entry) for entry, atoms in enumerate(atoms_of) for atom in atoms)
    others = [[other for other in atoms_of[entry] if other != atom] for atom, entry in uses]
    most = max(own.shape[1] for own in values)
    return Products(
        np.array(atom_starts),
        np.array(
            np.vstack([np.pad(v, [(0, 0), (0, most - v.shape[1])]) for v in values]), order="C"
        ),
        _padded(atoms_of, depth, one),
        np.searchsorted([atom for atom, _ in uses], np.arange(one + 1)).astype(np.uint64),
        np.array([entry for _, entry in uses], np.uint32),
        _padded(others, depth - 1, one),
        *_weights(model, tables, blocks),
    )


def _padded(rows: list[list[int]], length: int, filler: int) -> np.ndarray:
    # Unsigned positions spare the kernel a test for counting from the end.
    padded = [row + [filler] * (length - len(row)) for row in rows]
    return np.array(padded, np.uint32).reshape(len(rows), length)


def _weights(
    model: Factored, tables: list[Tensor], blocks: int
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return a GLM's coefficients, and its root weights over the range of its predictor."""
    if model.coefficients is None or model.root_weight is None:
        return np.zeros((0, 0)), np.zeros(0), 0.0, 1.0
    ends = torch.ones_like(tables[0][:1])
    for table in tables:
        ends = (ends[:, None] * torch.stack(table.aminmax(dim=0))).flatten(0, 1)
        ends = torch.stack(ends.aminmax(dim=0))
    least, most = (ends[:, None] * model.coefficients).aminmax(dim=0)
    low, high = float(least.sum(1).min()), float(most.sum(1).max())
    step = max(high - low, TINY) / (_PREDICTORS - 1)
    scales = model.root_weight(low + step * indices(_PREDICTORS, ends).to(ends))
    coefficients = torch.nn.functional.pad(model.coefficients, (0, blocks))
    # The range is a bound, and can reach predictors that no run has and that have no weight.
    return array(coefficients), array(scales.nan_to_num(0.0, 0.0)), low, step


def listed_of(axes: Sequence[Axis], information: SheetInformation) -> Listed:
    """Return the whitened vectors of all combinations of the options."""
    counts, like = [len(axis.options) for axis in axes], axes[0].options
    choices = torch.stack(torch.unravel_index(indices(math.prod(counts), like), counts), 1)
    vectors, scales = information.rows(sheet_of(axes, choices))
    if scales is None:
        scales = torch.ones_like(vectors[..., 0])
    vectors = (vectors / scales[..., None]).nan_to_num(0.0, 0.0, 0.0)
    sections = (-1, counts[-1])
    return Listed(array(vectors.unflatten(2, sections).mT), array(scales.unflatten(2, sections)))
