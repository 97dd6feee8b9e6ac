"""Every constant of the planning layer has a name."""

import ast
from pathlib import Path

import pytest

import gmfdist

PLAIN = (0, 1, 2)
"""Indices, counts, halves and squares."""


@pytest.mark.parametrize("package", ["spectrum", "stopping", "planning"])
def test_no_function_holds_a_bare_number(package):
    trees = {
        path.name: ast.parse(path.read_text())
        for path in (Path(gmfdist.__file__).parent / package).rglob("*.py")
    }
    assert trees
    bare = {
        f"{name}:{node.lineno}: {node.value}"
        for name, tree in trees.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value not in PLAIN
    }
    assert not bare
