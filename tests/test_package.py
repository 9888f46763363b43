"""The package's structure."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import mrstats as mr

LAYERS = [
    "_ext",
    "data",
    "design",
    "estimate",
    "storage",
    "problem",
    "results",
    "models",
    "selection",
    "planning",
    "export",
]
ROOT = Path(mr.__file__).parent


def imports(node, in_function=False):
    """Yield the modules that a file imports at run time, and whether it does so inside a function."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield from ((f"{node.module}.{alias.name}", in_function) for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from ((alias.name, in_function) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, in_function or isinstance(node, ast.FunctionDef))


@pytest.mark.parametrize("layer", [layer for layer in LAYERS if (ROOT / layer).is_dir()])
def test_a_package_imports_only_those_above_it(layer):
    below = LAYERS[LAYERS.index(layer) + 1 :]
    found = [
        (file.name, module.split(".")[1], lazy)
        for file in (ROOT / layer).rglob("*.py")
        for module, lazy in imports(ast.parse(file.read_text(encoding="utf-8")))
        if module.startswith("mrstats.")
    ]
    assert found
    # A report is the one exception, imported when it is called.
    assert [entry for entry in found if entry[1] in below and entry != ("base.py", "export", True)] == []


def test_import_leaves_slow_libraries_for_first_use():
    slow = ["matplotlib", "joblib", "nutpie", "arviz", "distributed", "statsmodels.api", "tqdm"]
    code = f"import sys, mrstats; print([name for name in {slow} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("name", [name for name in mr.__all__ if not name.startswith("_")])
def test_public_names_are_documented(name):
    value = getattr(mr, name)
    assert inspect.getdoc(value)
    for key, member in vars(value).items() if inspect.isclass(value) else ():
        if not key.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
            assert inspect.getdoc(getattr(value, key)), key
