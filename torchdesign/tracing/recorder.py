"""Running a function once, while a tree is kept for each number that depends on its input.

Trees are kept by storage, so views and changes in place need no rules of their own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..errors import UntraceableError
from ..text.algebra import call
from ..text.operations import Node
from .elementwise import ELEMENTWISE, truncated
from .reductions import REDUCTIONS, each, looked_up

#: Stands for a result that has no tree, such as the position of a maximum.
UNKNOWN = "`unknown`"
# Operations that only copy entries from these arguments, and fill the rest with zeros.
_COPIES = frozenset(
    {"cat", "stack", "clone", "repeat", "flip", "roll", "tril", "triu", "diag_embed", "take"}
    | {"index", "index_select", "gather", "embedding", "index_put", "index_copy"}
    | {"select_scatter", "slice_scatter", "select_backward", "slice_backward", "constant_pad_nd"}
)
_SOURCES = ("self", "tensors", "src", "source", "values", "weight", "grad_output")
# Ways out of torch that no operation reports.
_EXITS = frozenset({"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"})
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
            return self._value_of(args[0])
        given = dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
        named = {a.name: given.get(a.name, a.default_value) for a in func._schema.arguments}
        named.pop("out", None)
        # An operation in place would overwrite the constants that the rule needs.
        trees = self._trees(func, name, named)
        result = func(*args, **kwargs)
        first, *others = tree_leaves(result)
        if first.is_complex():
            raise self.refuse("uses complex numbers")
        self.write(
            first, np.broadcast_to(trees, first.shape) if trees.size != first.numel() else trees
        )
        for other in others:
            self.write(other, np.full(other.shape, UNKNOWN, dtype=object))
        return result

    def _value_of(self, tensor: Tensor) -> Any:
        tree = self.read(tensor).item()
        if isinstance(tree, float):
            return tensor.tolist() if tensor.ndim == 0 else tensor.flatten().tolist()[0]
        if tensor.dtype != torch.bool:
            raise self.refuse("turns a tensor into a plain number")
        return self._decide(tree)

    def _trees(self, func: Any, name: str, named: dict[str, Any]) -> np.ndarray:
        if name in _COPIES and not (named.get("accumulate") or named.get("value")):
            return self._copied(name, func, named)
        if name in ("copy", "_to_copy"):
            source: Tensor = named["src" if name == "copy" else "self"]
            return _cast(self.read(source), source.dtype, named.get("dtype") or named["self"].dtype)
        kinds = {t.dtype for t in named.values() if isinstance(t, Tensor)}
        if kinds == {torch.bool}:
            name = {"add": "logical_or", "bitwise_xor": "logical_xor"}.get(name, name)
            name = name.replace("bitwise", "logical")
            named.pop("alpha", None)
        named.pop("dtype", None)
        arguments = [self.read(a) if isinstance(a, Tensor) else _number(a) for a in named.values()]
        if name in ELEMENTWISE:
            return each(ELEMENTWISE[name], *arguments)
        if name in REDUCTIONS and all(a.size for a in arguments if isinstance(a, np.ndarray)):
            return REDUCTIONS[name](*arguments)
        raise self.refuse(f"uses the operation {name.strip('_')}")

    def _copied(self, name: str, func: Any, named: dict[str, Any]) -> np.ndarray:
        """Run the operation on the positions of the entries, in place of their values."""
        sources = {key: named[key] for key in _SOURCES if key in named}
        options = tree_leaves([value for key, value in named.items() if key not in sources])
        if any(map(self.follows, options)):
            return self._chosen(name, named)
        pool: list[Any] = [0.0]

        def numbered(tensor: Tensor) -> Tensor:
            pool.extend(self.read(tensor).ravel())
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


class ExitGuard(TorchFunctionMode):
    """Refuses to let followed numbers leave torch unseen."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") in _EXITS and self._recorder.follows(args[0]):
            raise self._recorder.refuse("leaves torch")
        return func(*args, **(kwargs or {}))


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


def _number(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def _cast(trees: np.ndarray, source: torch.dtype, target: torch.dtype) -> np.ndarray:
    if target == torch.bool != source:
        return each(call, "NotEq", trees, 0.0)
    return each(truncated, trees) if source.is_floating_point > target.is_floating_point else trees
