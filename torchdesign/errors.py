"""The library's errors and warnings."""

import difflib
from collections.abc import Iterable


class DesignError(Exception):
    """Base of every error that torchdesign raises.

    >>> try:
    ...     td.optimal_design("x + y", td.Box({"x": (0, 1)}))
    ... except td.DesignError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(DesignError, ValueError):
    """An argument, table or text cannot be used as given.

    >>> try:
    ...     td.optimal_design("x", td.Box({"x": (-1, 1)}), runs=2.5)
    ... except td.InputError as error:
    ...     print(type(error).__name__)
    InputError
    """


class CrowdedError(InputError):
    """So many runs cannot obey the rules of a run sheet."""


class ClashError(InputError):
    """No weights were found that meet the limits."""


class SpaceError(InputError):
    """A space is empty, badly stated, or of a kind that the method cannot use.

    >>> try:
    ...     td.Box({"x": (-1, 1)}).where("x >= 2")
    ... except td.SpaceError as error:
    ...     print(type(error).__name__)
    SpaceError
    """


class ModelError(InputError):
    """A model has the wrong shape, or is undefined somewhere.

    >>> try:
    ...     td.optimal_design("log(x)", td.Box({"x": (-1, 1)}))
    ... except td.ModelError as error:
    ...     print(type(error).__name__)
    ModelError
    """


class UntestableError(InputError):
    """A design leaves no degrees of freedom for the error of a test."""


class OutOfTimeError(ModelError):
    """The time limit ended a calculation that has no rough answer to give."""


class NotEstimableError(InputError):
    """The runs at hand cannot estimate what the criterion asks for.

    >>> try:
    ...     td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}), runs=2)
    ... except td.NotEstimableError as error:
    ...     print(type(error).__name__)
    NotEstimableError
    """


class SolverError(DesignError, RuntimeError):
    """A numerical solver gave no answer that passed its checks.

    Catch it around a step of `optim.CWSA`, whose particles have then not moved.

    >>> issubclass(td.SolverError, td.DesignError) and issubclass(td.SolverError, RuntimeError)
    True
    """


class UntraceableError(Exception):
    """Something has no tree of known operations. It is caught inside the library.

    The message completes a sentence such as "the model ...".
    """


class DesignWarning(UserWarning):
    """A result is usable, but less accurate than was asked for.

    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = td.optimal_design("quadratic", td.Ball(5), "E", time_limit=1e-6)
    >>> caught[-1].category.__name__
    'DesignWarning'
    """


def unknown_name(name: object, known: Iterable[str], kind: str = "name") -> str:
    """Return a sentence that rejects `name` and offers the nearest of the `known` names."""
    names = list(known)
    folded = {option.casefold(): option for option in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.4)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return f"unknown {kind} {name!r}.{hint} Known: {listing(names) or 'none'}"


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names as a sentence would, cutting a long list short."""
    items = list(names)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
