"""How the parts of the kernel are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

Function = TypeVar("Function", bound=Callable[..., Any])

# The kernel allocates nothing, so it can do without numba's reference counts, which would take most
# of its time. Sums may be reordered, so that they use vector instructions.
OPTIONS = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


def part(function: Function) -> Function:
    """Compile a function that only other compiled ones call."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **OPTIONS))


def inlined(function: Function) -> Function:
    """Compile a function as a part of its one caller. Each level of calls is optimised anew."""
    return cast(Function, numba.njit(function, inline="always", **OPTIONS))


class _Reference(types.Type):
    """The address of a named tuple, whose fields can be read through it."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference to {target}")


@register_model(_Reference)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.target[kind.target.fields.index(name)]


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, address, 0, kind.target.fields.index(name)))


@intrinsic
def reference(_: Any, kind: Any) -> Any:
    """Stand in for a named tuple, or `None`, until the calling function returns.

    numba copies every field of every array of a tuple in each call. That would take most of the
    time of compiling the kernel, and much of running it.
    """
    if kind == types.none:
        return kind(kind), lambda context, *_: context.get_dummy_value()
    return _Reference(kind)(kind), lambda _, builder, __, given: cgutils.alloca_once_value(
        builder, given[0]
    )
