"""Getting the kernel: from memory, from numba's cache on disk, or by compiling it.

Products and lists each have their own compiled form, which is made when a call first needs it.
"""

import functools
import hashlib
import logging
import math
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ....runtime import clock
from .jit import OPTIONS, reference
from .sweeps import sweep

_NOTICE = (
    "torchdesign is compiling its search for large sheets, which takes about 20 s. This happens "
    "once for each kind of model, and the result is kept on disk."
)
_SOURCES = ("arrays", "jit", "options", "sweeps", "updates")
# Seconds between two looks at a process that compiles.
_POLL = 0.02
_IN_BACKGROUND = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"import {__name__} as loading; loading.compile_for(pickle.load(sys.stdin.buffer))"
)
# A listener hears the compilers of all threads, so they take turns.
_lock = threading.Lock()
# The processes that were started, by the types of the arguments that they compile for.
_compilers: dict[tuple[Any, ...], "subprocess.Popen[bytes]"] = {}


@functools.cache
def _kernel() -> Any:
    # numba renews its cache when this file or a closure changes, and knows of no other source.
    sources = [Path(__file__).with_name(f"{name}.py") for name in _SOURCES]
    stamp = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()[0:7]
    version = int.from_bytes(stamp)

    def kernel(menu, limits, products, listed, chain, work, orders):  # type: ignore[no-untyped-def]
        sweep(
            reference(menu),
            reference(limits),
            reference(products),
            reference(listed),
            reference(chain),
            reference(work),
            orders,
        )
        return version

    try:
        return numba.njit(kernel, cache=True, **OPTIONS)
    except RuntimeError:
        # No folder can be written to, so each process compiles for itself.
        return numba.njit(kernel, **OPTIONS)


class _NotCached(Exception):
    pass


class _OnCompiling(event.Listener):
    """Calls an `action` when numba is about to compile the kernel, having found none on disk."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is _kernel():
            self._action()

    def on_end(self, ended: Any) -> None:
        pass


def compile_for(types: tuple[Any, ...]) -> None:
    """Load or compile the kernel for arguments of these `types`."""
    _kernel().compile(types)


def _is_loaded(types: tuple[Any, ...]) -> bool:
    """Load the kernel if that needs no compiling, and say whether it did."""

    def give_up() -> None:
        raise _NotCached

    try:
        with _lock, event.install_listener("numba:compile", _OnCompiling(give_up)):
            compile_for(types)
    except _NotCached:
        return False
    return True


def kernel_for(arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
    """Return the kernel for such arguments, or nothing if the clock cannot wait for it.

    A compiler cannot be stopped at a deadline. Under one, it works in a process of its own, which
    goes on if half the time passes, so that a later call finds the kernel on disk.
    """
    types = tuple(map(numba.typeof, arguments))
    if _is_loaded(types):
        return _kernel()
    if types not in _compilers:
        logging.getLogger("torchdesign").warning(_NOTICE)
    has_deadline, can_start = clock.time_left() < math.inf, not getattr(sys, "frozen", False)
    if has_deadline and types not in _compilers and sys.executable and can_start:
        _compilers[types] = _started(types)
    end = time.time() + clock.time_left() / 2
    while types in _compilers and _compilers[types].poll() is None and time.time() < end:
        time.sleep(_POLL)
    if has_deadline:
        return _kernel() if _is_loaded(types) else None
    with _lock:
        compile_for(types)
    return _kernel()


def _started(types: tuple[Any, ...]) -> "subprocess.Popen[bytes]":
    silent = subprocess.DEVNULL
    command = [sys.executable, "-I", "-c", _IN_BACKGROUND]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent)
    assert process.stdin is not None
    with process.stdin:
        process.stdin.write(pickle.dumps(sys.path) + pickle.dumps(types))
    return process
