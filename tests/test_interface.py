"""A program written against a release keeps working."""

import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import torchdesign as td

ROOT = Path(__file__).parents[1]


def arguments(function):
    """Return each argument's name, kind and default, or `None` for a plain attribute."""
    if not callable(function) or (
        inspect.isclass(function)
        and issubclass(function, BaseException | td.Status | td.Result | td.Evaluation)
    ):
        return None
    found = inspect.signature(function).parameters.values()
    return [[a.name, a.kind.name, None if a.default is a.empty else repr(a.default)] for a in found]


def interface():
    found = {}
    for prefix, module in (("", td), ("optim.", td.optim), ("plot.", td.plot)):
        for name in module.__all__:
            thing = getattr(module, name)
            found[prefix + name] = arguments(thing)
            for owner in thing.__mro__ if inspect.isclass(thing) else ():
                if owner.__module__.startswith("torchdesign"):
                    fields = (
                        [f.name for f in dataclasses.fields(owner)]
                        if dataclasses.is_dataclass(owner)
                        else []
                    )
                    for member in [*vars(owner), *fields]:
                        if not member.startswith("_"):
                            found[f"{prefix}{name}.{member}"] = arguments(
                                getattr(thing, member, None)
                            )
    return found


@pytest.mark.parametrize("release", ["interface.json", "interface-2.json"])
def test_no_released_name_or_argument_has_gone(release):
    current = interface()
    for name, released in json.loads((ROOT / "tests" / "data" / release).read_text()).items():
        assert name in current
        now, released = current[name] or [], released or []
        positional = [a for a in released if a[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert now[: len(positional)] == positional, name
        assert all(argument in now for argument in released), name
        assert all(a in released or a[2] is not None or "VAR" in a[1] for a in now), name


@pytest.mark.parametrize("module", [td, td.optim, td.plot])
def test_every_public_name_is_in_the_reference_and_has_a_docstring(module):
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in module.__all__:
        assert f"`{name}" in reference and getattr(module, name).__doc__


def test_a_first_design_loads_no_heavy_library():
    code = (
        "import sys, torchdesign as td; "
        "td.optimal_design(td.ResponseSurface(2), td.Box([(-1, 1)] * 2), runs=7); "
        "print(*{'sympy', 'pandas', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
