"""Imports point one way, down the list in docs/architecture.md."""

import ast
import re

import pytest
from helpers import ROOT

LAYERS = [
    ("__init__", "__main__", "run", "eigen", "dos", "sweep", "plot"),
    ("command", "case_arguments"),
    ("campaign",),
    ("pictures",),
    ("drivers",),
    ("cases",),
    ("spectrum",),
    ("dirac",),
    ("surfaces",),
    ("evolution",),
    ("storage",),
    ("prescribed",),
    ("transform",),
    ("harmonics",),
    ("parallel",),
    ("arrays",),
    ("errors", "machine", "_version"),
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
SOURCES = sorted((ROOT / "parswsh").rglob("*.py"))


def place(path):
    return path.relative_to(ROOT / "parswsh").parts[0].removesuffix(".py")


def imported(path):
    """The places in the package that a file imports, even inside a function or by name."""
    text = path.read_text(encoding="utf-8")
    names = re.findall(r'import_module\("([\w.]+)"', text)
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("parswsh.")}


def test_imports_point_down():
    upwards = [(path, name) for path in SOURCES for name in imported(path) if DEPTH[name] < DEPTH[place(path)]]
    assert upwards == []


def test_the_mathematics_knows_no_mpi():
    assert [path for path in SOURCES if place(path) == "harmonics" and "parallel" in imported(path)] == []


def test_the_manual_has_the_layers_in_this_order():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    packages = [layer[0] for layer in LAYERS if (ROOT / "parswsh" / layer[0]).is_dir()]
    assert re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE) == packages


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT / "parswsh")))
def test_every_class_has_a_docstring(path):
    classes = [node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if not ast.get_docstring(node)] == []
