"""Each public name says what its arguments are, and has an example that runs as shown."""

import doctest
import enum
import inspect
import pathlib
import re
import warnings

import pytest
import torch

import torchdesign as td

PUBLIC = {name: getattr(td, name) for name in td.__all__ if name not in ("optim", "plot")}
for module in ("optim", "plot"):
    home = getattr(td, module)
    PUBLIC |= {f"{module}.{name}": getattr(home, name) for name in home.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"td": td, "torch": torch, "pathlib": pathlib, "warnings": warnings}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"Result", "Evaluation"}))
def test_every_argument_is_described(name):
    thing = PUBLIC[name]
    is_plain = not (inspect.isclass(thing) and issubclass(thing, Exception | enum.Enum))
    words = set(re.findall(r"\w+", thing.__doc__.partition(">>>")[0]))
    assert set(inspect.signature(thing).parameters if is_plain else ()) <= words
