"""Silencing or recording the warnings of one thread, and leaving those of all others alone.

`warnings.catch_warnings` saves the process's filters and puts them back, so two threads that
overlap restore each other's. The two filters here are never taken out. Instead each matches a
warning only in a thread that has asked for it.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

_LOCK = threading.Lock()
_RECORD: ContextVar[list[Warning] | None] = ContextVar("record", default=None)


class _ChosenByThread(type):
    """A filter asks if a warning's class is a subclass of its own. Here the thread answers."""

    chosen: ContextVar[tuple[type[Warning], ...]]

    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, cls.chosen.get())


class _Silenced(Warning, metaclass=_ChosenByThread):
    chosen = ContextVar[tuple[type[Warning], ...]]("silenced", default=())


class _Repeated(Warning, metaclass=_ChosenByThread):
    chosen = ContextVar[tuple[type[Warning], ...]]("repeated", default=())


_FILTERS: list[tuple[Literal["ignore", "always"], type[Warning]]] = [
    ("ignore", _Silenced),
    ("always", _Repeated),
]


@contextmanager
def _matching(ours: _ChosenByThread, categories: tuple[type[Warning], ...]) -> Iterator[None]:
    """Put our filters before the user's, and let one of them match `categories` in this thread."""
    with _LOCK:
        if [(entry[0], entry[2]) for entry in warnings.filters[: len(_FILTERS)]] != _FILTERS:
            for action, category in reversed(_FILTERS):
                warnings.simplefilter(action, category)
    token = ours.chosen.set(ours.chosen.get() + categories)
    try:
        yield
    finally:
        ours.chosen.reset(token)


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Drop the warnings of these `categories` that this thread gives inside the block."""
    with _matching(_Silenced, categories):
        yield


class _Display:
    """Stands in for `warnings.showwarning` while any thread records."""

    def __init__(self) -> None:
        self.usual, self.threads = warnings.showwarning, 0

    def __call__(self, message: Any, *details: Any, **options: Any) -> None:
        record = _RECORD.get()
        if record is not None and isinstance(message, Warning):
            record.append(message)
        else:
            self.usual(message, *details, **options)


@contextmanager
def recorded(*always: type[Warning]) -> Iterator[list[Warning]]:
    """Collect the warnings that this thread would show, and every one of the classes `always`."""
    with _LOCK:
        display = warnings.showwarning if isinstance(warnings.showwarning, _Display) else _Display()
        display.threads += 1
        warnings.showwarning = display
    record: list[Warning] = []
    token = _RECORD.set(record)
    try:
        with _matching(_Repeated, always):
            # This adds nothing new, but makes Python forget which warnings it has shown once.
            warnings.simplefilter("always", _Repeated, append=True)
            yield record
    finally:
        _RECORD.reset(token)
        with _LOCK:
            display.threads -= 1
            if display.threads == 0 and warnings.showwarning is display:
                warnings.showwarning = display.usual
