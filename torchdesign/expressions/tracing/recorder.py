"""Running a function once, while a tree is kept for each number that depends on its input.

Trees are kept by storage, so views and changes in place need no rules of their own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ...errors import UntraceableError
from ..operations import Node
from .dtypes import cast, flaw_in, name_in, truths, working_type
from .elementwise import ELEMENTWISE
from .reductions import REDUCTIONS, each, looked_up

#: Stands for a result that has no tree, such as the position of a maximum.
UNKNOWN = "`unknown`"
#: Operations that only copy entries from these arguments, and fill the rest with zeros.
COPIES = frozenset(
    {"cat", "stack", "clone", "repeat", "flip", "roll", "tril", "triu", "diag_embed", "take"}
    | {"index", "index_select", "gather", "embedding", "index_put", "index_copy"}
    | {"select_scatter", "slice_scatter", "select_backward", "slice_backward", "constant_pad_nd"}
)
_SOURCES = ("self", "tensors", "src", "source", "values", "weight", "grad_output")
# Arguments that say how an operation works, and are not among the numbers that it works on.
_OPTIONS = ("dim", "keepdim", "ord", "right", "out_int32", "half_to_float")
# Each number of a result costs some microseconds and a few hundred bytes.
_MAX_ENTRIES = 200_000


class Recorder(TorchDispatchMode):
    """Follows torch's operations. `decide` is asked for the outcome of each `if` on a value."""

    def __init__(self, decide: Callable[[Node], bool]) -> None:
        super().__init__()
        self._decide, self._entries = decide, 0
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}
        #: Why there is no tree, in case the function catches the error itself.
        self.flaw = ""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise torch loads its compiler, which takes seconds.
        return False

    def refuse(self, reason: str) -> UntraceableError:
        """Return the error that ends the recording."""
        self.flaw = self.flaw or reason
        return UntraceableError(reason)

    def follows(self, tensor: Any) -> bool:
        """Say whether `tensor` is one that may depend on the input."""
        return isinstance(tensor, Tensor) and tensor.numel() > 0 and _key(tensor) in self._shadows

    def read(self, tensor: Tensor) -> np.ndarray:
        """Return the trees of a tensor's entries."""
        if self.follows(tensor):
            return self._shadows[_key(tensor)][1][_places(tensor).ravel()].reshape(tensor.shape)
        return np.array(tensor.tolist(), dtype=float).reshape(tensor.shape).astype(object)

    def write(self, tensor: Tensor, trees: np.ndarray) -> None:
        """Set the trees of a tensor's entries."""
        self._entries += tensor.numel()
        if self._entries > _MAX_ENTRIES:
            raise self.refuse("is too large to follow")
        if tensor.numel() and not self.follows(tensor):
            count = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[_key(tensor)] = tensor, self.read(tensor.as_strided((count,), (1,), 0))
        if tensor.numel():
            self._shadows[_key(tensor)][1][_places(tensor).ravel()] = trees.ravel()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__.removesuffix("_"), kwargs or {}
        followed = [t for t in tree_leaves((args, kwargs)) if self.follows(t)]
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.refuse("draws random numbers")
        if not followed or _ignores_values(func, name):
            return func(*args, **kwargs)
        if name == "_local_scalar_dense":
            return self.value_of(args[0])
        given = dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
        named = {a.name: given.get(a.name, a.default_value) for a in func._schema.arguments}
        if named.pop("out", None) is not None and name not in COPIES:
            # The rule needs the type of the work, which that of `out` need not be.
            options = {key: value for key, value in kwargs.items() if key != "out"}
            with self:
                value = func.overloadpacket(*args, **options)
                return kwargs["out"].resize_(value.shape).copy_(value)
        # An operation in place would overwrite the constants that the rule needs.
        if func._schema.is_mutable and not self.follows(args[0]) and isinstance(args[0], Tensor):
            self.write(args[0], self.read(args[0]))
        result = func(*args, **kwargs)
        first, *others = tree_leaves(result)
        if not isinstance(first, Tensor):
            raise self.refuse(f"uses the operation {name.strip('_')}")
        trees = self._trees(func, name, named, first)
        self.write(
            first, np.broadcast_to(trees, first.shape) if trees.size != first.numel() else trees
        )
        for other in others:
            self.write(other, np.full(other.shape, UNKNOWN, dtype=object))
        return result

    def value_of(self, tensor: Tensor) -> Any:
        """Return the Python value of a tensor's one entry, if it is a constant or a condition."""
        tree = self.read(tensor).item()
        if tensor.dtype == torch.bool:
            return bool(tree) if isinstance(tree, float) else self._decide(tree)
        if not isinstance(tree, float):
            raise self.refuse("turns a tensor into a plain number")
        return tree if tensor.is_floating_point() else int(tree)

    def _trees(self, func: Any, name: str, named: dict[str, Any], result: Tensor) -> np.ndarray:
        dtype = working_type(name, named, result)
        is_conversion = name in ("copy", "_to_copy")
        source = named.get("src", named.get("self")) if is_conversion else None
        # A truth value is the same in every real type.
        is_exact = getattr(source, "dtype", None) == torch.bool and not dtype.is_complex
        if not is_exact and (flaw := flaw_in(dtype, name, named)):
            raise self.refuse(flaw)
        if is_conversion:
            return self._operand(source, dtype)
        if name in COPIES and not (named.get("accumulate") or named.get("value")):
            return self._copied(name, func, named, dtype)
        name = name_in(dtype, name)
        arguments = [
            _option(value) if key in _OPTIONS else self._operand(value, dtype)
            for key, value in named.items()
            if key != "dtype"
        ]
        if name in ELEMENTWISE:
            trees = each(ELEMENTWISE[name], *arguments)
        elif name in REDUCTIONS and named.get("sorter") is None and _are_filled(arguments):
            trees = REDUCTIONS[name](*arguments)
        else:
            raise self.refuse(f"uses the operation {name.strip('_')}")
        # True + True is True.
        return truths(trees) if dtype == torch.bool else trees

    def _operand(self, value: Any, dtype: torch.dtype) -> Any:
        """Return the trees of a tensor or of a Python number, converted to `dtype`."""
        if isinstance(value, Tensor):
            return cast(self.read(value), value.dtype, dtype)
        if isinstance(value, int | float):
            return cast(np.array(float(value), dtype=object), torch.float64, dtype).item()
        return value

    def _copied(
        self, name: str, func: Any, named: dict[str, Any], dtype: torch.dtype
    ) -> np.ndarray:
        """Run the operation on the positions of the entries, in place of their values."""
        sources = {key: named[key] for key in _SOURCES if key in named}
        options = tree_leaves([value for key, value in named.items() if key not in sources])
        if any(map(self.follows, options)):
            return self._chosen(name, named)
        pool: list[Any] = [0.0]

        def numbered(tensor: Tensor) -> Tensor:
            pool.extend(self._operand(tensor, dtype).ravel())
            places = np.arange(len(pool) - tensor.numel(), len(pool))
            return torch.from_numpy(places).view(tensor.shape).to(tensor.device)

        places = func(**named | tree_map_only(Tensor, numbered, sources))
        return np.array(pool, dtype=object)[np.ravel(places.tolist()).astype(int)].reshape(
            places.shape
        )

    def _chosen(self, name: str, named: dict[str, Any]) -> np.ndarray:
        """Return the result of indexing by values, along the first axis."""
        index, *rest = tree_leaves(named.get("indices", named.get("index")))
        table = self.read(named["weight" if name == "embedding" else "self"])
        if not rest and not named.get("dim") and name in ("index", "index_select", "embedding"):
            if index.dtype != torch.bool:
                return looked_up(table, self.read(index))
        elif not rest and name == "index_put" and index.dtype == torch.bool:
            mask, values = self.read(index), self.read(named["values"])
            if mask.shape == table.shape and values.size == 1:
                return each(ELEMENTWISE["where"], mask, values.item(), table)
        raise self.refuse("picks entries by their values")


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _places(tensor: Tensor) -> np.ndarray:
    """Return where each entry lies in its storage."""
    steps = zip(np.indices(tensor.shape, sparse=True), tensor.stride(), strict=True)
    start = np.full(tensor.shape, tensor.storage_offset())
    return np.asarray(sum((axis * stride for axis, stride in steps), start))


def _ignores_values(func: Any, name: str) -> bool:
    is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags
    is_fresh = name.startswith("new_") or name.endswith("_like")
    return (is_view and func._overloadname != "dtype") or is_fresh


def _option(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def _are_filled(arguments: list[Any]) -> bool:
    return all(argument.size for argument in arguments if isinstance(argument, np.ndarray))
