"""Users' code: functions called by the names of their arguments, and overridden methods."""

import functools
import gc
import inspect
import types
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import DesignError, InputError, unknown_name


class ByName:
    """A function whose arguments are filled by name, from the `factors` and `others`.

    If it names no factor, its first argument gets the whole (n, d) points tensor. With `spare`,
    one more argument may have any name. So `lambda dose, emax: ...`, `lambda dose, theta: ...`
    and `lambda x, theta: ...` all work.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        what: str,
        factors: Collection[str],
        others: Collection[str] = (),
        spare: bool = False,
    ) -> None:
        self._function = function
        known = [*factors, *others]
        try:
            listed = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            listed = [inspect.Parameter("_", inspect.Parameter.VAR_POSITIONAL)]
        used = [
            a
            for a in listed
            if a.kind is not a.VAR_KEYWORD and (a.name in known or a.default is a.empty)
        ]
        self._keywords = [
            a.name for a in used if a.kind is a.KEYWORD_ONLY or a.default is not a.empty
        ]
        self._order = [a.name for a in used if a.name not in self._keywords]
        self.named = [a.name for a in used if a.name in known]
        unknown = [a.name for a in used if a.name not in known]
        columns = [name for name in self.named if name in factors]
        #: The arguments that get the points and the spare value, if any do.
        self.points = (
            unknown.pop(0)
            if unknown[:1] == self._order[:1] != [] and factors and not columns
            else None
        )
        self.spare = unknown.pop(0) if spare and unknown else None
        if unknown:
            raise InputError(f"{what} has an " + unknown_name(unknown[0], known, "argument"))
        self._ambiguous = columns == ["x"]

    def __call__(self, named: Mapping[str, Any], points: Tensor | None, spare: Any = None) -> Any:
        values = {**named, self.points or "": points, self.spare or "": spare}
        try:
            keywords = {name: values[name] for name in self._keywords}
            return self._function(*(values[name] for name in self._order), **keywords)
        except IndexError:
            # Beside a factor named x, only the use of x[:, 0] tells that the points are meant.
            if not self._ambiguous or self.points is not None:
                raise
            self.points = "x"
            return self(named, points, spare)


def is_overridden(kind: type, name: str) -> bool:
    """Say whether the member `name` of a class is a user's, and not this library's."""
    owner = next((base for base in kind.__mro__ if name in vars(base)), None)
    return owner is not None and not any(
        _is_ours(base) and vars(base).get(name, base) is vars(owner)[name]
        for base in (kind.__mro__ if callable(vars(owner)[name]) else [owner])
    )


def holds_user_code(thing: Any) -> bool:
    """Say whether `thing` leads to a user's function, or to an object of a user's class."""
    waiting, seen = [thing], set()
    while waiting:
        if id(item := waiting.pop()) in seen or isinstance(item, type | Tensor):
            continue
        seen.add(id(item))
        if isinstance(item, dict | list | tuple | set | frozenset):
            waiting += item.values() if isinstance(item, dict) else item
        elif isinstance(item, functools.partial | types.MethodType):
            waiting += gc.get_referents(item)
        elif isinstance(item, types.FunctionType) and _is_ours(item):
            waiting += [cell.cell_contents for cell in item.__closure__ or ()]
        elif _is_ours(type(item)):
            waiting += getattr(item, "__dict__", {}).values()
        elif any(map(_is_ours, type(item).__mro__)) or _is_foreign_function(item):
            return True
    return False


def _is_foreign_function(item: Any) -> bool:
    """The functions that this library itself keeps from its dependencies do not change."""
    source = item if isinstance(item, types.FunctionType) else type(item)
    is_fixed = source.__module__.partition(".")[0] in ("torch", "numpy", "casadi", "builtins")
    return callable(item) and (isinstance(item, torch.nn.Module) or not is_fixed)


def inherit(kind: type, members: Mapping[str, Any]) -> None:
    """Give a user's class those of the `members` that it has not overridden."""
    for name, member in members.items():
        if not is_overridden(kind, name):
            setattr(kind, name, member)


def _is_ours(kind: type | types.FunctionType) -> bool:
    return kind.__module__.partition(".")[0] == __name__.partition(".")[0]


class Fallbacks:
    """Ways to call a user's function, fastest first. The first that works is kept."""

    def __init__(self) -> None:
        self._first = 0

    def __call__(
        self, ways: Sequence[Callable[[], Tensor]], failure: Callable[[Exception], Exception]
    ) -> Tensor:
        for position in range(self._first, len(ways)):
            try:
                output = ways[position]()
            except DesignError:
                raise
            except (RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
                last = error
            else:
                self._first = position
                return output
        raise failure(last) from last
