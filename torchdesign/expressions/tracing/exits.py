"""The ways in which numbers leave a tensor without an operation that the recorder would see."""

from collections.abc import Sequence
from typing import Any

from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from .recorder import Recorder

_EXITS = frozenset({"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "__reduce_ex__"})
# Old constructors, as in torch.Tensor([x]), call these with the recorder switched off.
_CONVERSIONS = {"__float__": float, "__int__": int, "__index__": int, "__bool__": bool}
# These read the tensors in a list as plain numbers. So does an index that is a list.
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor", "new"})
_INDEXING = frozenset({"__getitem__", "__setitem__"})


class ExitGuard(TorchFunctionMode):
    """Refuses to let followed numbers leave torch unseen."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, kwargs, recorder = getattr(func, "__name__", ""), kwargs or {}, self._recorder
        if name in _EXITS and recorder.follows(args[0]):
            raise recorder.refuse("leaves torch")
        if name in _CONVERSIONS and recorder.follows(args[0]) and args[0].numel() == 1:
            return _CONVERSIONS[name](recorder.value_of(args[0]))
        if name in _CONSTRUCTORS:
            self._refuse_lists([*args, *kwargs.values()])
        if name in _INDEXING:
            self._refuse_lists(args[1] if isinstance(args[1], tuple) else [args[1]])
        return func(*args, **kwargs)

    def _refuse_lists(self, arguments: Sequence[Any]) -> None:
        lists = [list(argument) for argument in arguments if isinstance(argument, Sequence)]
        if any(map(self._recorder.follows, tree_leaves(lists))):
            raise self._recorder.refuse("reads a list of tensors as plain numbers")
