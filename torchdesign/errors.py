"""The library's errors and warnings."""

import difflib
from collections.abc import Iterable


class DesignError(Exception):
    """Base of every error that torchdesign raises."""


class InputError(DesignError, ValueError):
    """An argument, table or text cannot be used as given."""


class CrowdedError(InputError):
    """So many runs cannot obey the rules of a run sheet."""


class SpaceError(InputError):
    """A space is empty, badly stated, or of a kind that the method cannot use."""


class ModelError(InputError):
    """A model has the wrong shape, or is undefined somewhere."""


class OutOfTimeError(ModelError):
    """The time limit ended a calculation that has no rough answer to give."""


class NotEstimableError(InputError):
    """The runs at hand cannot estimate what the criterion asks for."""


class SolverError(DesignError, RuntimeError):
    """A numerical solver gave no answer that passed its checks."""


class UntraceableError(Exception):
    """Something has no tree of known operations. It is caught inside the library.

    The message completes a sentence such as "the model ...".
    """


class DesignWarning(UserWarning):
    """A result is usable, but less accurate than was asked for."""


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
