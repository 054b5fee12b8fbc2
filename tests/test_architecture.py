"""Imports run one way, no files form a circle, and folders keep to each other's public names."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchdesign"
LAYERS = [
    "errors",
    "runtime",
    "expressions",
    "tables",
    "designs",
    "spaces",
    "models",
    "criteria",
    "optim",
    "bounds",
    "solvers",
    "report",
    "api",
    "plot",
    "__init__",
]
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def folder(path):
    return path.parent


def imports(path):
    """Yield the file and the name of every relative import, wherever in the file it stands."""
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            stem = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = (stem / alias.name, stem)
                files = [f for p in places for f in (p.with_suffix(".py"), p / "__init__.py")]
                yield next(file for file in files if file in TREES), alias.name


def test_imports_run_one_way():
    for path in TREES:
        for target, _ in imports(path):
            assert LAYERS.index(layer(target)) <= LAYERS.index(layer(path)), (path, target)


def test_no_files_form_a_circle():
    graph = {path: {target for target, _ in imports(path)} for path in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def private_names(path, defined):
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.Attribute):
            name, defines = node.attr, isinstance(node.ctx, ast.Store)
        elif isinstance(node, ast.Name | ast.FunctionDef):
            name = getattr(node, "id", None) or node.name
            defines = not isinstance(getattr(node, "ctx", None), ast.Load)
        else:
            continue
        if defines == defined and name.startswith("_") and not name.startswith("__"):
            yield name


def test_no_folder_uses_another_folders_private_names():
    owners = {}
    for path in TREES:
        for name in private_names(path, defined=True):
            owners.setdefault(name, set()).add(folder(path))
    for path in TREES:
        assert not [name for _, name in imports(path) if name.startswith("_")], path
        for name in private_names(path, defined=False):
            assert folder(path) in owners.get(name, {folder(path)}), (path, name)
